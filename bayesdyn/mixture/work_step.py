r"""What it tells the filter that someone has earnings or has none, forwards and backwards.

In a component the log odds are :math:`N(\mu, V)`. If :math:`Z(\mu, V)` is the chance of the status seen, the mean and
covariance of the state move with the first two derivatives of :math:`\log Z` in :math:`\mu`. Since
:math:`2 \partial_V Z = \partial^2_\mu Z`, the backward pass needs only two derivatives more. In a gap the state learns
nothing, and :math:`Z` is the chance that she was out, which next period's logit may depend on.
"""

from typing import Any

import numpy as np

from bayesdyn.mixture import columns as col
from bayesdyn.mixture.columns import PULL
from bayesdyn.mixture.earnings_step import CENTRE, COVARIANCE, KNOWN, OUT, WEIGHT
from bayesdyn.mixture.lanes import compiled, full, normal, sqrt

# The logistic function is within 0.00005 of this mixture of normal ones (Monahan and Stefanski, 1992). Z then has a
# closed form, where quadrature fails on a logit as steep as the benchmark's.
_SHARES = np.array([0.252201578098282, 0.585225059235736, 0.162573362665982])
_VARIANCES = np.array([0.907930837449693, 0.577787276140136, 0.364037729479770]) ** -2
ORDERS = 5  # Z and its derivatives
_BLENDED = 2  # the row of Z after those for last period's two statuses
_LEAST_CHANCE = 1e-30
_WITH_ODDS, _D_WITH_ODDS = range(2)  # rows of scratch space


@compiled
def _log_odds(mixture: Any, slot: int, row: Any, states: int, scratch: Any) -> tuple[Any, Any]:
    """Their mean and variance in a component. Their covariance with the state goes into the scratch space."""
    mean, variance = row[col.ODDS], full(0.0)
    for a in range(states):
        with_odds = full(0.0)
        for b in range(states):
            with_odds += mixture[slot, COVARIANCE + a, b] * row[PULL + 3 * b]
        scratch[_WITH_ODDS, a] = with_odds
        mean += row[PULL + 3 * a] * mixture[slot, CENTRE, a]
        variance += row[PULL + 3 * a] * with_odds
    return mean, variance


@compiled
def forward(
    mixture: Any, row: Any, data: Any, was_out: Any, sizes: Any, new: Any, z: Any, scratch: Any
) -> Any:
    """Fill in the new mixture and ``z``, by component, last status and order. Return the chance that she is out."""
    known = data[KNOWN]
    sign = 1.0 - 2.0 * (known - data[OUT])
    is_out = data[OUT]
    for slot in range(sizes.components):
        mean, variance = _log_odds(mixture, slot, row, len(sizes.states), scratch)
        for status in range(sizes.statuses):
            z0 = full(_LEAST_CHANCE)
            z1 = z2 = z3 = z4 = full(0.0)
            for k in range(len(_SHARES)):
                rate = sign / sqrt(_VARIANCES[k] + variance)
                x = rate * (mean + status * row[col.WAS_OUT])
                below, density = normal(x)
                slope = _SHARES[k] * density * rate
                z0 += _SHARES[k] * below
                z1 += slope
                z2 -= slope * rate * x
                z3 += slope * rate * rate * (x * x - 1.0)
                z4 += slope * rate * rate * rate * x * (3.0 - x * x)
            for order, value in enumerate((z0, z1, z2, z3, z4)):
                z[slot, status, order] = value
        for order in range(ORDERS):
            z[slot, _BLENDED, order] = (1.0 - was_out) * z[slot, 0, order] + was_out * z[
                slot, sizes.statuses - 1, order
            ]

        chance = z[slot, _BLENDED, 0]
        first = known * z[slot, _BLENDED, 1] / chance
        second = known * z[slot, _BLENDED, 2] / chance - first * first
        is_out += (1.0 - known) * mixture[slot, WEIGHT, 0] * chance
        new[slot, WEIGHT, 0] = mixture[slot, WEIGHT, 0] * (known * chance + (1.0 - known))
        for a in range(len(sizes.states)):
            new[slot, CENTRE, a] = mixture[slot, CENTRE, a] + first * scratch[_WITH_ODDS, a]
            for b in range(len(sizes.states)):
                change = second * scratch[_WITH_ODDS, a] * scratch[_WITH_ODDS, b]
                new[slot, COVARIANCE + a, b] = mixture[slot, COVARIANCE + a, b] + change
    return is_out


@compiled
def backward(
    mixture: Any, row: Any, data: Any, was_out: Any, sizes: Any, z: Any, scratch: Any, derivatives: Any
) -> Any:
    """Turn the derivative in the new mixture into that in the old, add to ``d_row``, and return ``d_was_out``."""
    d_mixture, d_row, d_is_out = derivatives
    known, after_none = data[KNOWN], sizes.statuses - 1
    d_is_out *= 1.0 - known
    d_was_out = full(0.0)
    for slot in range(sizes.components):
        _log_odds(mixture, slot, row, len(sizes.states), scratch)
        chance = z[slot, _BLENDED, 0]
        inverse = known / chance
        first = z[slot, _BLENDED, 1] * inverse
        curvature = z[slot, _BLENDED, 2] * inverse
        d_first = d_second = full(0.0)
        for a in range(len(sizes.states)):
            by_covariance = full(0.0)
            for b in range(len(sizes.states)):
                by_covariance += d_mixture[slot, COVARIANCE + a, b] * scratch[_WITH_ODDS, b]
            d_first += d_mixture[slot, CENTRE, a] * scratch[_WITH_ODDS, a]
            d_second += by_covariance * scratch[_WITH_ODDS, a]
            scratch[_D_WITH_ODDS, a] = (
                d_mixture[slot, CENTRE, a] * first + 2.0 * (curvature - first * first) * by_covariance
            )
        d_first -= 2.0 * first * d_second

        d_weight = d_mixture[slot, WEIGHT, 0]
        d_chance = (known * d_weight + d_is_out) * mixture[slot, WEIGHT, 0]
        d_chance -= (d_first * first + d_second * curvature) * inverse
        d_mixture[slot, WEIGHT, 0] = d_weight * (known * chance + (1.0 - known)) + d_is_out * chance
        d_mean = d_variance = full(0.0)
        for order, d_z in enumerate((d_chance, d_first * inverse, d_second * inverse)):
            d_mean += d_z * z[slot, _BLENDED, order + 1]
            d_variance += 0.5 * d_z * z[slot, _BLENDED, order + 2]
            d_was_out += d_z * (z[slot, after_none, order] - z[slot, 0, order])
            d_row[col.WAS_OUT] += after_none * was_out * d_z * z[slot, after_none, order + 1]

        d_row[col.ODDS] += d_mean
        for a in range(len(sizes.states)):
            scratch[_D_WITH_ODDS, a] += d_variance * row[PULL + 3 * a]
        for a in range(len(sizes.states)):
            d_pull = d_mean * mixture[slot, CENTRE, a] + d_variance * scratch[_WITH_ODDS, a]
            for b in range(len(sizes.states)):
                d_pull += mixture[slot, COVARIANCE + a, b] * scratch[_D_WITH_ODDS, b]
                pulled = (
                    scratch[_D_WITH_ODDS, a] * row[PULL + 3 * b]
                    + scratch[_D_WITH_ODDS, b] * row[PULL + 3 * a]
                )
                d_mixture[slot, COVARIANCE + a, b] += 0.5 * pulled
            d_mixture[slot, CENTRE, a] += d_mean * row[PULL + 3 * a]
            d_row[PULL + 3 * a] += d_pull
    return d_was_out
