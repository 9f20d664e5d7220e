"""Identification in closed form: lemmas 2 and 3 of the paper."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdyn.data.errors import DataError, check_count
from bayesdyn.infrequent import cumulants
from bayesdyn.infrequent.model_values import as_moments, encode
from bayesdyn.infrequent.parameters import checked


def lemma_inputs(rows: np.ndarray, values: np.ndarray, k: int) -> np.ndarray | None:
    """The mean at horizon k, variances at k, 2k and 3k, and autocovariances at those lags, if all are there."""
    known = {tuple(row): value for row, value in zip(rows[:, :3].tolist(), values, strict=True)}
    wanted = [(cumulants.MEAN, k, 0), *((cumulants.VARIANCE, j * k, 0) for j in (1, 2, 3))]
    wanted += [(cumulants.COVARIANCE, k, j * k) for j in (1, 2, 3)]
    return np.array([known[key] for key in wanted]) if all(key in known for key in wanted) else None


def implied_sizes(inputs: np.ndarray, given: Mapping[str, float], k: int) -> dict[str, float]:
    """Lemma 2, with NaN for whatever these moments do not determine."""
    mean, v1, v2, v3, c1, c2, c3 = inputs
    p_phi, p_xi = given["p_phi"], given["p_xi"]
    with np.errstate(all="ignore"):
        mu_phi, decay = mean / (k * p_phi), c3 / c2
        rho = 1 - (1 - decay ** (1 / k)) / given["p_psi"]
        level = (2 * v2 - v1 - v3) / (2 * decay * (1 - decay) ** 2)  # the variance of the persistent part
        walk = (v2 - v1 - 2 * level * decay * (1 - decay)) / k
        xi = p_xi * (given["sigma_xi"] ** 2 + (1 - p_xi) * given["mu_xi"] ** 2)
        sizes = {
            "mu_phi": mu_phi,
            "rho": rho,
            "sigma_psi": np.sqrt(level * (1 - rho**2)),
            "sigma_phi": np.sqrt(walk / p_phi - (1 - p_phi) * mu_phi**2),
            "sigma_eta": np.sqrt(-(c1 + level * (1 - decay) ** 2 + xi) / given["p_eta"]),
        }
    return {name: float(value) if np.isfinite(value) else np.nan for name, value in sizes.items()}


def closed_form_sizes(
    moments: Any,
    *,
    p_phi: float,
    p_psi: float,
    p_eta: float,
    p_xi: float,
    sigma_xi: float,
    mu_xi: float,
    horizon: int = 12,
) -> dict[str, float]:
    r"""Return ``mu_phi``, ``rho``, ``sigma_psi``, ``sigma_phi`` and ``sigma_eta`` given the rest (lemma 2).

    With :math:`k` the horizon, the ratio of the autocovariances at lags :math:`3k` and :math:`2k` is
    :math:`(1 - p_\psi (1 - \rho))^k`. The curvature of the variance over :math:`k, 2k, 3k` then gives
    :math:`\sigma_\psi`, its slope :math:`\sigma_\phi`, and the first autocovariance :math:`\sigma_\eta`, taking
    :math:`\sigma_\epsilon = 0`. On noisy moments ``rho`` can leave (0, 1), and a negative variance gives NaN.
    """
    table, k = as_moments(moments).frame, check_count("horizon", horizon, 1)
    given = {
        "p_phi": p_phi,
        "p_psi": p_psi,
        "p_eta": p_eta,
        "p_xi": p_xi,
        "sigma_xi": sigma_xi,
        "mu_xi": mu_xi,
    }
    inputs = lemma_inputs(encode(table), table["value"].to_numpy(), k)
    if inputs is None:
        raise DataError(
            f"Lemma 2 needs the mean at horizon {k}, the variance at {k}, {2 * k} and {3 * k}, and the "
            f"autocovariance at horizon {k} for those three lags. Add the missing rows."
        )
    return implied_sizes(inputs, {name: checked(name, value) for name, value in given.items()}, k)


def closed_form_probabilities(
    *, zero: float, zero_twice: float, one_raise: float, up: float, down: float, horizon: int = 12
) -> dict[str, float]:
    r"""Return the four arrival probabilities from point masses, if :math:`\sigma_\phi = \sigma_\xi = 0` (lemma 3).

    Parameters
    ----------
    zero, zero_twice
        The chance of no change over the horizon, and over twice the horizon.
    one_raise
        The chance of a change of exactly :math:`\mu_\phi` over the horizon.
    up, down
        The chances of changes of exactly :math:`\mu_\xi` and :math:`-\mu_\xi`, after a horizon without change.
    horizon
        In periods.
    """
    k, masses = check_count("horizon", horizon, 1), (zero, zero_twice, one_raise, up, down)
    if not (all(0 <= mass <= 1 for mass in masses) and zero > 0 and zero_twice > 0):
        raise ValueError("The masses must be probabilities, and those at zero must be positive.")
    p_phi, p_xi = one_raise / (k * zero + one_raise), down / (up + down) if down else 0.0
    p_eta = 1 - np.sqrt(zero**2 / zero_twice / ((1 - p_xi) ** 2 + p_xi**2))
    p_psi = 1 - (zero_twice / zero) ** (1 / k) / (1 - p_phi)
    return {"p_phi": p_phi, "p_psi": p_psi, "p_eta": float(p_eta), "p_xi": p_xi}
