"""The likelihood of the nonlinear process as a PyTensor Op."""

from bayesdyn.inference.person_op import PersonLoglik
from bayesdyn.nonlinear.kernels import loglik_and_gradient


class GridLoglik(PersonLoglik):
    """Each person's log-likelihood with eta integrated out; see ``kernels.loglik_and_gradient``."""

    kernel = staticmethod(loglik_and_gradient)
    n_parameters = 7
