r"""PyTensor functions of the rank copula, backed by numba, to reuse in any PyMC model.

All have exact first derivatives in every argument but the observed ranks ``z``.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply

from bayesdyn.copula import kernels, lambda_kernels, marginal_kernels, parametric_kernels
from bayesdyn.copula.copulas import MIXTURE_RANK_SPACING, RANK_SPACING
from bayesdyn.copula.elementary import LOG_ROOT_2PI
from bayesdyn.copula.marginal import CUMULATE, GRID, MASS
from bayesdyn.inference.kernel_op import KernelOp
from bayesdyn.inference.person_op import PersonLoglik

__all__ = [
    "GRID",
    "gaussian_loglik",
    "lambda_inverse",
    "lambda_map",
    "plackett_loglik",
    "score_shares",
    "sieve_loglik",
    "tilt",
    "tilted_marginal",
]


class _ArrayOp(KernelOp):
    """A kernel of float arrays, with the number of dimensions of each input and output stated."""

    takes: ClassVar[tuple[int, ...]]
    gives: ClassVar[tuple[int, ...]]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        if tuple(t.ndim for t in tensors) != self.takes:
            raise TypeError(f"{type(self).__name__[1:]} takes arrays with {self.takes} dimensions.")
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=(None,) * n) for n in self.gives])


def _filled(outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
    pairs = zip(outputs, cotangents, strict=True)
    return [pt.zeros_like(out) if isinstance(bar.type, DisconnectedType) else bar for out, bar in pairs]


class _SharesPullback(_ArrayOp):
    kernel, takes, gives = staticmethod(marginal_kernels.score_shares_pullback), (1, 1, 1), (1,)


class _Shares(_ArrayOp):
    kernel, takes, gives = staticmethod(marginal_kernels.score_shares), (1, 1), (1,)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [_SharesPullback()(*inputs, cotangents[0]), grad_not_implemented(self, 1, inputs[1])]


class _RankParts(_ArrayOp):
    kernel, takes, gives = staticmethod(marginal_kernels.rank_parts), (1,), (2,)


class _TiltPullback(_ArrayOp):
    kernel, takes, gives = staticmethod(marginal_kernels.tilt_pullback), (2, 1, 1, 2), (2, 1)


class _Tilt(_ArrayOp):
    kernel, takes, gives = staticmethod(marginal_kernels.tilt), (2, 1, 1), (2,)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        gradients = _TiltPullback()(outputs[0], *inputs[1:], cotangents[0])
        return [*gradients, grad_not_implemented(self, 2, inputs[2])]


class _MarginalPullback(_ArrayOp):
    kernel, takes, gives = staticmethod(marginal_kernels.marginal_pullback), (2, 2, 1, 2, 1, 1, 1), (2, 2, 1)


class _Marginal(_ArrayOp):
    kernel, takes, gives = staticmethod(marginal_kernels.marginal), (2, 2, 1, 2), (1, 1)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        gradients = _MarginalPullback()(*inputs, outputs[1], *_filled(outputs, cotangents))
        return [*gradients, grad_not_implemented(self, 3, inputs[3])]


class _LambdaPullback(_ArrayOp):
    kernel, takes, gives = staticmethod(lambda_kernels.lambda_pullback), (1,) * 6, (1, 1, 1)


class _Lambda(_ArrayOp):
    kernel, takes, gives = staticmethod(lambda_kernels.lambda_map), (1,) * 4, (1, 1)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        self.require_first_order(cotangents[1:])
        bar = cotangents[0]
        return [bar * outputs[1], *_LambdaPullback()(inputs[0], outputs[0], bar, *inputs[1:])]


class _LambdaInverse(_ArrayOp):
    kernel, takes, gives = staticmethod(lambda_kernels.lambda_inverse), (1,) * 4, (1, 1)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        self.require_first_order(cotangents[1:])
        bar = cotangents[0] / outputs[1]
        return [bar, *_LambdaPullback()(outputs[0], inputs[0], -bar, *inputs[1:])]


class _Sieve(PersonLoglik):
    kernel = staticmethod(kernels.sieve_loglik)
    n_parameters = 7


class _Gaussian(_ArrayOp):
    kernel, takes, gives = staticmethod(parametric_kernels.gaussian_loglik), (1, 1, 1), (1, 1, 1, 1)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        self.require_first_order(cotangents[1:])
        return [cotangents[0] * slope for slope in outputs[1:]]


class _Plackett(_Gaussian):
    kernel = staticmethod(parametric_kernels.plackett_loglik)


def _vectors(*values: Any) -> list[Any]:
    """Vectors of one length. The kernels check no bounds, so a mismatch must fail before it reaches them."""
    tensors = [pt.as_tensor(value) for value in values]
    length = next((t.shape[0] for t in tensors if t.ndim), 1)
    return [pt.specify_shape(t, (length,)) if t.ndim else pt.full((length,), t) for t in tensors]


def score_shares(score: Any, weights: Any = 1.0) -> Any:
    """Return the share of a sample of scores, of unit variance, at each node of ``GRID``."""
    score, weights = _vectors(score, weights)
    return _Shares()(score, weights / weights.sum())


def tilt(log_base: Any, shares: Any) -> Any:
    r"""Return :math:`g(z \mid w) / \phi(z)` on ``GRID`` by ``GRID``, the score first.

    :math:`g \propto \phi(z) \exp(\text{log\_base} + \mu(z))`, where :math:`\mu` solves the fixed point that
    makes :math:`g` average to :math:`\phi` under ``shares``. The gradient goes through that fixed point.
    """
    size = len(GRID)
    return _Tilt()(pt.specify_shape(log_base, (size, size)), pt.specify_shape(shares, (size,)), MASS)


def rank_parts(z: Any) -> Any:
    """Return a vector of observed Gaussian ranks in the form that :func:`marginal_at` takes."""
    return _RankParts()(z)


def marginal_at(ratio: Any, score: Any, parts: Any) -> list[Any]:
    r"""Return :math:`g(z \mid w) / \phi(z)` and :math:`\Phi^{-1} G(z \mid w)`."""
    ratio = pt.specify_shape(ratio, CUMULATE.shape)
    return _Marginal()(ratio, ratio @ CUMULATE, pt.specify_shape(score, (parts.shape[0],)), parts)


def tilted_marginal(ratio: Any, score: Any, z: np.ndarray) -> tuple[Any, Any]:
    r"""Return the density :math:`g(z \mid w)` and the CDF :math:`G(z \mid w)` from the result of ``tilt``.

    ``z`` is a NumPy vector of observed Gaussian ranks, and ``score`` holds the :math:`w` of each.
    """
    z = np.asarray(z, dtype=float)
    if z.ndim != 1 or not np.isfinite(z).all():
        raise ValueError("z must be a vector of finite Gaussian ranks.")
    density, rank = marginal_at(ratio, score, marginal_kernels.rank_parts(z))
    return density * np.exp(-0.5 * z**2 - LOG_ROOT_2PI), 0.5 * pt.erfc(-rank / np.sqrt(2))


def _mixture(rho: Any, mass: Any, scale: Any) -> list[Any]:
    rho, mass, scale = _vectors(rho, mass, scale)
    return [rho, scale, mass / mass.sum()]


def lambda_map(y: Any, rho: Any, mass: Any, scale: Any = 1.0) -> Any:
    r"""Return :math:`\Lambda(y) = \Phi^{-1} \sum_q m_q \Phi((y - \rho_q) / \sigma_q)` for a vector ``y``.

    ``rho`` holds the autoregressive function at quadrature nodes of the past rank, and ``mass`` their
    weights, which are normalised. Repeat the nodes with another ``scale`` for a mixture of innovations.
    """
    return _Lambda()(y, *_mixture(rho, mass, scale))[0]


def lambda_inverse(rank: Any, rho: Any, mass: Any, scale: Any = 1.0) -> Any:
    r"""Return :math:`\Lambda^{-1}` of a vector of Gaussian ranks; see :func:`lambda_map`."""
    return _LambdaInverse()(rank, *_mixture(rho, mass, scale))[0]


def sieve_loglik(
    now: Any,
    past: Any,
    score: Any,
    rho: Any,
    log_scale: Any = None,
    weight: Any = (1.0,),
    sd: Any = (1.0,),
    steps: Any = None,
) -> Any:
    """Return the sieve copula's log density, summed over pairs of Gaussian ranks.

    The parameters are those of ``RankCopula.process``; ``log_scale`` has the shape of ``rho`` here, and
    counts only with a mixture. ``steps`` are the spacings of the quadrature, and of the table of Lambda in
    the rank and in the score. The first should not exceed the narrowest innovation's standard deviation
    over the slope of rho. They default to 0.1, 0.25 and 0.4, with 0.03 in the rank for a mixture.
    """
    return sieve_by_pair(now, past, score, rho, log_scale, weight, sd, steps).sum()


def sieve_by_pair(
    now: Any,
    past: Any,
    score: Any,
    rho: Any,
    log_scale: Any = None,
    weight: Any = (1.0,),
    sd: Any = (1.0,),
    steps: Any = None,
) -> Any:
    """Return the terms of :func:`sieve_loglik`, one for each pair."""
    rho = pt.as_tensor(rho)
    if rho.ndim != 2:
        raise TypeError(
            f"rho must be a matrix, by order in the score and in the rank, not of {rho.ndim} dimensions."
        )
    mixed = log_scale is not None
    log_scale = pt.specify_shape(log_scale, tuple(rho.shape)) if mixed else pt.zeros_like(rho)
    if steps is None:
        normal = pt.as_tensor(sd).type.shape in ((), (1,))
        steps = (0.1, RANK_SPACING if normal else MIXTURE_RANK_SPACING, 0.4)
    steps = pt.specify_shape(pt.as_tensor(steps).astype("float64"), (3,))
    pairs = _vectors(now, past, score)
    return _Sieve().by_person(*pairs, rho, log_scale, *_vectors(weight, sd), steps, people=pairs[0].shape[0])


def gaussian_loglik(now: Any, past: Any, link: Any) -> Any:
    """Return by pair the log density of the Gaussian copula whose correlation is ``tanh(link)``."""
    return _Gaussian()(*_vectors(now, past, link))[0]


def plackett_loglik(now: Any, past: Any, link: Any) -> Any:
    """Return by pair the log density of the Plackett copula whose odds ratio is ``exp(link)``."""
    return _Plackett()(*_vectors(now, past, link))[0]
