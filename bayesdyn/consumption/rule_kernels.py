"""Filtering eta on a grid given earnings, consumption and assets.

Given the data, the standardised residual e of each normal rule is linear in the six terms of
``basis.latent_terms``, which depend on one period's eta. ``residuals`` holds their coefficients,
(row, rule, term); ``density`` (row, node) holds every other factor of a row. A row's likelihood at a node is
density * exp(-sum e^2 / 2), so the derivative of the log-likelihood in a coefficient is minus the posterior
mean of e times that term. The posterior of a node is ``filtered * backward``, where

    backward before = transition @ (backward * factor)

and ``factor`` is the row's likelihood over its predicted mean.
"""

from typing import NamedTuple

import numba
import numpy as np

_jit = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})

TERMS = 6
ETA_OFFSET, EPSILON_OFFSET = range(2)  # columns of `offsets`
_NEGLIGIBLE = 1e-16  # a node this unlikely is skipped in a move
_LONGEST_DECAY = 100.0


class Earnings(NamedTuple):
    """A panel under one earnings process."""

    z: np.ndarray  # the nodes, standardised
    offsets: np.ndarray  # (row, 2): add z to one for standardised eta, and take z from the other for epsilon
    hold: np.ndarray  # one number: where both are held in nonlinear terms
    density: np.ndarray  # (row, node)
    initial: np.ndarray  # (age, node)
    transition: np.ndarray  # (age, node, next node)
    ages: np.ndarray  # the age class of each row
    bounds: np.ndarray  # person i has rows bounds[i] to bounds[i + 1]


class _Work(NamedTuple):
    """One person's arrays, by period first and node last."""

    terms: np.ndarray
    errors: np.ndarray  # by rule
    factor: np.ndarray
    filtered: np.ndarray


@_jit
def _workspace(bounds: np.ndarray, rules: int, size: int) -> _Work:
    longest = 0
    for person in range(len(bounds) - 1):
        longest = max(longest, bounds[person + 1] - bounds[person])
    by_node = np.empty((2, longest, size))
    return _Work(np.empty((longest, TERMS, size)), np.empty((longest, rules, size)), by_node[0], by_node[1])


@_jit
def _decay(x: float) -> float:
    """Return exp(-min(x, 100)) for x >= 0, to 12 digits. Unlike a call to exp, a loop of these is vectorised."""
    small = min(x, _LONGEST_DECAY) / -(2**8)
    value = 1.0
    for k in range(12, 0, -1):
        value = 1.0 + value * small * (1 / k)
    for _ in range(8):
        value *= value
    return value


@_jit
def _latent_terms(z: np.ndarray, offsets: np.ndarray, hold: float, terms: np.ndarray) -> None:
    for j in range(len(z)):
        eta = z[j] + offsets[ETA_OFFSET]
        epsilon = offsets[EPSILON_OFFSET] - z[j]
        eta_held = min(max(eta, -hold), hold)
        epsilon_held = min(max(epsilon, -hold), hold)
        square = eta_held * eta_held - 1.0
        terms[0, j] = 1.0
        terms[1, j] = epsilon
        terms[2, j] = eta
        terms[3, j] = eta_held * epsilon_held
        terms[4, j] = square
        terms[5, j] = square * epsilon_held


@_jit
def _errors(residuals: np.ndarray, terms: np.ndarray, errors: np.ndarray, misfit: np.ndarray) -> None:
    """Write each rule's residual at each node, and half the sum of their squares."""
    size = len(misfit)
    misfit[:] = 0.0
    for rule in range(len(residuals)):
        errors[rule] = residuals[rule, 0]
        for k in range(1, TERMS):
            coefficient = residuals[rule, k]
            for j in range(size if coefficient else 0):
                errors[rule, j] += coefficient * terms[k, j]
        for j in range(size):
            misfit[j] += 0.5 * errors[rule, j] ** 2


@_jit
def _predict(filtered: np.ndarray, transition: np.ndarray, out: np.ndarray) -> None:
    out[:] = 0.0
    for i in range(len(out)):
        share = filtered[i]
        if share > _NEGLIGIBLE:
            for j in range(len(out)):
                out[j] += share * transition[i, j]


@_jit
def _condition(density: np.ndarray, factor: np.ndarray, state: np.ndarray) -> float:
    """Turn the misfit in ``factor`` into the factor, and filter ``state``; return the log of the total."""
    least = np.inf
    for j in range(len(state)):
        least = min(least, factor[j])
    total = 0.0
    for j in range(len(state)):
        factor[j] = density[j] * _decay(factor[j] - least)
        total += state[j] * factor[j]
    total = max(total, 1e-300)
    for j in range(len(state)):
        factor[j] /= total
        state[j] *= factor[j]
    return np.log(total) - least


@_jit
def _forward(residuals: np.ndarray, earnings: Earnings, person: int, work: _Work) -> float:
    """Filter one person into ``work``, and return her log-likelihood."""
    start = earnings.bounds[person]
    loglik = 0.0
    for t in range(earnings.bounds[person + 1] - start):
        row = start + t
        age = earnings.ages[row]
        _latent_terms(earnings.z, earnings.offsets[row], earnings.hold[()], work.terms[t])
        _errors(residuals[row], work.terms[t], work.errors[t], work.factor[t])
        if t:
            _predict(work.filtered[t - 1], earnings.transition[age], work.filtered[t])
        else:
            for j in range(len(earnings.z)):
                work.filtered[t, j] = earnings.initial[age, j]
        loglik += _condition(earnings.density[row], work.factor[t], work.filtered[t])
    return loglik


@_jit
def _backward(earnings: Earnings, person: int, weight: float, work: _Work, gradient: np.ndarray) -> None:
    """Write the gradient of her weighted log-likelihood to her rows."""
    terms, errors, factor, filtered = work
    transition = earnings.transition
    size = len(earnings.z)
    start = earnings.bounds[person]
    backward = np.full(size, weight)
    carried = np.empty(size)
    for t in range(earnings.bounds[person + 1] - start - 1, -1, -1):
        row = start + t
        for rule in range(errors.shape[1]):
            for j in range(size):
                carried[j] = filtered[t, j] * backward[j] * errors[t, rule, j]
            for k in range(TERMS):
                total = 0.0
                for j in range(size):
                    total += carried[j] * terms[t, k, j]
                gradient[row, rule, k] = -total
        for j in range(size):
            carried[j] = backward[j] * factor[t, j]
        age = earnings.ages[row]
        for i in range(size if t else 0):
            total = 0.0
            if filtered[t - 1, i] > _NEGLIGIBLE:
                for j in range(size):
                    total += transition[age, i, j] * carried[j]
            backward[i] = total


@_jit
def loglik_and_gradient(
    residuals: np.ndarray,
    z: np.ndarray,
    offsets: np.ndarray,
    hold: np.ndarray,
    density: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    ages: np.ndarray,
    bounds: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each person's log-likelihood, less the rules' normalising constants, and the weighted gradient.

    The data are the fields of :class:`Earnings`.
    """
    tight = np.ascontiguousarray
    earnings = Earnings(
        tight(z), tight(offsets), hold, tight(density), tight(initial), tight(transition), ages, bounds
    )
    work = _workspace(bounds, residuals.shape[1], len(z))
    loglik = np.empty(len(weights))
    gradient = np.zeros(residuals.shape)
    for person in np.argsort(ages[bounds[:-1]]):  # a cohort's matrices then stay in the cache
        loglik[person] = _forward(residuals, earnings, person, work)
        if weights[person]:
            _backward(earnings, person, weights[person], work, gradient)
    return loglik, gradient


@_jit
def draw_nodes(
    residuals: np.ndarray, earnings: Earnings, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each person's log-likelihood and, given a uniform for each row, an exact draw of the path of nodes."""
    size = len(earnings.z)
    bounds = earnings.bounds
    loglik = np.empty(len(bounds) - 1)
    nodes = np.empty(len(uniforms), np.int64)
    work = _workspace(bounds, residuals.shape[1], size)
    cumulative = np.empty(size)
    for person in range(len(loglik)):
        loglik[person] = _forward(residuals, earnings, person, work)
        last = bounds[person + 1] - 1
        for row in range(last, bounds[person] - 1, -1):
            total = 0.0
            for i in range(size):
                onward = earnings.transition[earnings.ages[row + 1], i, nodes[row + 1]] if row < last else 1.0
                total += work.filtered[row - bounds[person], i] * onward
                cumulative[i] = total
            node = 0
            for i in range(size - 1):
                node += cumulative[i] < uniforms[row] * total
            nodes[row] = node
    return loglik, nodes
