"""The model's distribution functions and moments as PyTensor graphs, for use in any PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.gradient import DisconnectedType, undefined_grad
from pytensor.graph import Apply

from bayesdyn.data.errors import check_choice, check_count
from bayesdyn.inference.kernel_op import KernelOp
from bayesdyn.infrequent import cumulants, kernels
from bayesdyn.infrequent.enumeration import JOINT, MARGINAL, enumerate_components
from bayesdyn.infrequent.model_values import MAX_HORIZON, TOLERANCE, as_moments, encode
from bayesdyn.infrequent.parameters import NAMES


class _Duals(KernelOp):
    """Each row's value followed by its gradient, and the rows still to be done."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(v).astype("float64") for v in inputs], [pt.dmatrix(), pt.dmatrix()])

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True, False], [False, False], [False, False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        gradient = cotangents[0][:, 0] @ undefined_grad(outputs[0])[:, 1:]  # no second derivatives
        return [gradient, DisconnectedType()(), DisconnectedType()()]


class FourierCdf(_Duals):
    """Distribution functions by Fourier series."""

    kernel = staticmethod(kernels.fourier)


class MixtureCdf(_Duals):
    """Distribution functions by listing the components."""

    kernel = staticmethod(enumerate_components)


class ClosedForms(_Duals):
    """Means, variances, skewness, kurtosis and covariances."""

    kernel = staticmethod(cumulants.closed_forms)


def graph(params: Mapping[str, Any], rows: np.ndarray, tol: float = TOLERANCE, data: Any = None) -> Any:
    """Return the symbolic values of the kernels' rows. ``data`` is a variable that holds them, if there is one."""
    for name in params:
        check_choice("parameter", name, NAMES)
    values = {"sigma_epsilon": 0.0, **params}
    if missing := [name for name in NAMES if name not in values]:
        raise ValueError(f"Give a value for {', '.join(missing)}.")
    theta = pt.stack([pt.as_tensor(values[name], dtype="float64").astype("float64") for name in NAMES])
    if theta.ndim != 1:
        raise ValueError("Each parameter must be a scalar. Call this once for each group of people.")
    settings = np.array([tol, 13.0])
    data = rows if data is None else data
    duals, left = FourierCdf()(theta, data, settings)
    total = duals[:, 0] + MixtureCdf()(theta, left, settings)[0][:, 0]
    if (rows[:, 0] >= cumulants.MEAN).any():
        total += ClosedForms()(theta, data, settings)[0][:, 0]
    return total


def _shares(params: Mapping[str, Any], kind: int, horizon: int, x: ArrayLike, earlier: ArrayLike) -> Any:
    horizon = check_count("horizon", horizon, 1, MAX_HORIZON)
    columns = np.broadcast_arrays(kind, horizon, np.asarray(x, float), -np.inf, np.asarray(earlier, float))
    rows = np.column_stack([column.ravel() for column in columns])
    if np.isnan(rows).any():
        raise ValueError("Thresholds must be numbers, none of them NaN.")
    values = graph(params, rows)
    return values.reshape(columns[0].shape) if columns[0].ndim else values[0]


def growth_cdf(params: Mapping[str, Any], x: ArrayLike, horizon: int = 1) -> Any:
    r"""Return :math:`\Pr[\Delta_k y_t \le x]` as a tensor of the shape of ``x``, with analytic gradients.

    Parameters
    ----------
    params
        A number or a scalar tensor for each parameter; ``sigma_epsilon`` is 0 if left out. Impossible values
        give NaN.
    x, horizon
        Thresholds, which are numbers and not tensors, and :math:`k`.
    """
    return _shares(params, MARGINAL, horizon, x, 0.0)


def joint_growth_cdf(params: Mapping[str, Any], x1: ArrayLike, x2: ArrayLike, horizon: int = 1) -> Any:
    r"""Return :math:`\Pr[\Delta_k y_{t-k} \le x_1, \Delta_k y_t \le x_2]`, as ``growth_cdf`` does.

    ``x1`` and ``x2`` are broadcast against each other. The cost grows with the distinct values of ``x1``.
    """
    return _shares(params, JOINT, horizon, x2, x1)


def model_moments(params: Mapping[str, Any], table: Any) -> Any:
    """Return the model's value of each row of a table of moments, as ``growth_cdf`` does."""
    return graph(params, encode(as_moments(table).frame))
