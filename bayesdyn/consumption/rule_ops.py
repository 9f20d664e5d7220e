"""The likelihood of the consumption and asset rules as a PyTensor Op."""

from bayesdyn.consumption import rule_kernels
from bayesdyn.inference.person_op import PersonLoglik


class RulesLoglik(PersonLoglik):
    """Each person's log-likelihood with eta integrated out; see ``rule_kernels.loglik_and_gradient``."""

    kernel = staticmethod(rule_kernels.loglik_and_gradient)
    n_parameters = 2
