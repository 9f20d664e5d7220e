"""The Kalman likelihood as a PyTensor Op."""

from bayesdyn.components.kernels import loglik_and_gradient
from bayesdyn.inference.person_op import PersonLoglik


class KalmanLoglik(PersonLoglik):
    """Each person's log-likelihood, from ``theta``, deviations of y from its mean, and ``kernels.Groups``."""

    kernel = staticmethod(loglik_and_gradient)
