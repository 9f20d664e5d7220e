"""The likelihood of earnings: quantile functions are projected on the grid, and handed to its filter.

A person's hidden type is her volatility and her individual effect. Her status is whether she works and, changing
fastest, her propensity not to. A process that lacks one of these has a single value of it.
"""

from typing import NamedTuple

import numpy as np

from bayesdyn.nonlinear import grid_filter
from bayesdyn.nonlinear.compiled import TINY, jit
from bayesdyn.nonlinear.emission import Noise, emit, emit_back
from bayesdyn.nonlinear.grid_filter import ROW, HiddenChain, Schedule
from bayesdyn.nonlinear.projection import make_projector, project_back, project_rows

WORKING, OUT = range(2)
INITIAL, TRANSITION, EPSILON, EFFECT = range(4)  # rows of `rates`
_HUGE = 1e100


class GridResults(NamedTuple):
    """Results beside the likelihood. One with no rows is not computed."""

    smoothed: np.ndarray  # (spell row, node): eta given all of a person's data; starts from zeros
    last: np.ndarray  # (person, type, propensity, node): her type and last state given the same


@jit
def hidden_chain(
    entry: np.ndarray, moves: np.ndarray, effect: np.ndarray, shares: np.ndarray, chance_out: np.ndarray,
    switches: np.ndarray,
) -> HiddenChain:  # fmt: skip
    """Put together the chain of eta.

    ``entry`` is (volatility, class, node), ``moves`` has the next node too, and ``shares`` holds the people at each
    volatility. ``effect`` (class, node, effect) is given eta on entry. ``chance_out`` is (propensity, class, last
    period's work and then entry, node), and ``switches`` (last status and then entry, propensity).
    """
    volatilities, classes, size = entry.shape
    effects = effect.shape[2]
    initial = np.empty((volatilities * effects, classes, size))
    for v, e, c, j in np.ndindex(volatilities, effects, classes, size):
        initial[v * effects + e, c, j] = shares[v] * entry[v, c, j] * effect[c, j, e]
    count = len(chance_out)
    chance = np.empty((chance_out.shape[1], 2 * count + 1, 2 * count, size))
    for c, last, p in np.ndindex(len(chance), 2 * count + 1, count):
        before = last // count
        for j in range(size):
            out = chance_out[p, c, before, j]
            chance[c, last, WORKING * count + p, j] = switches[last, p] * (1.0 - out + TINY)
            chance[c, last, OUT * count + p, j] = switches[last, p] * (out + TINY)
    return HiddenChain(initial, moves, chance)


@jit
def _chance_back(
    chance_out: np.ndarray,
    switches: np.ndarray,
    d_chance: np.ndarray,
    d_out: np.ndarray,
    d_switches: np.ndarray,
) -> None:
    """Differentiate the chances of :func:`hidden_chain`: add to the derivatives in its last two arguments."""
    count = len(chance_out)
    for c, last, p in np.ndindex(len(d_chance), 2 * count + 1, count):
        before = last // count
        for j in range(d_chance.shape[3]):
            if_working = d_chance[c, last, WORKING * count + p, j]
            gain = d_chance[c, last, OUT * count + p, j] - if_working
            d_out[p, c, before, j] += switches[last, p] * gain
            d_switches[last, p] += if_working + chance_out[p, c, before, j] * gain


@jit
def forward_backward(
    chain: HiddenChain,
    noise: Noise,
    y: np.ndarray,
    schedule: Schedule,
    weights: np.ndarray,
    results: GridResults,
) -> tuple[np.ndarray, HiddenChain, np.ndarray, np.ndarray]:
    """Return each person's log-likelihood, and the gradient in the chain and in epsilon's knots and rates.

    ``y`` is by spell row. If all weights are 0 there is no backward pass. Smoothing needs weights of 1, and fills
    ``results`` in place of the gradient.
    """
    smoothing = len(results.smoothed) > 0
    backward = np.count_nonzero(weights) > 0
    work = grid_filter.workspace(schedule, chain, len(weights))
    emission = np.empty((len(noise.knots) * len(noise.effects), work.scale.shape[1], len(noise.grid)))
    d_emission = np.empty(emission.shape)
    gradient = grid_filter.zero_gradient(chain, backward and not smoothing)
    d_knots = np.zeros(noise.knots.shape)
    d_rates = np.zeros(noise.rates.shape)
    for number in range(len(schedule.blocks) - 1):
        block = grid_filter.block_of(schedule, number)
        emit(noise, y, block, emission)
        grid_filter.forward(chain, emission, block, work)
        if len(results.last):
            grid_filter.last_states(block, work, results.last)
        if backward:
            grid_filter.backward(chain, emission, block, work, weights, gradient, d_emission)
        if smoothing:
            for version, i, j in np.ndindex(len(emission), len(block.steps), len(noise.grid)):
                results.smoothed[block.steps[i, ROW], j] += (
                    emission[version, i, j] * d_emission[version, i, j]
                )
        elif backward:
            emit_back(noise, y, block, d_emission, d_knots, d_rates)
    return work.loglik, gradient, d_knots, d_rates


@jit
def _project(knots: np.ndarray, rates: np.ndarray, groups: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Project knots (version, row, knot), whose rows run through the classes, with rates (version, group, 2)."""
    out = np.empty((len(knots), knots.shape[1], len(grid)))
    each = knots.shape[1] // groups[-1]
    for version, group in np.ndindex(len(knots), len(groups) - 1):
        start = groups[group] * each
        stop = groups[group + 1] * each
        projector = make_projector(grid, rates[version, group, 0], rates[version, group, 1])
        project_rows(knots[version, start:stop], projector, out[version, start:stop])
    return out


@jit
def _project_back(
    knots: np.ndarray, rates: np.ndarray, groups: np.ndarray, grid: np.ndarray, d_out: np.ndarray,
    d_knots: np.ndarray, d_rates: np.ndarray,
) -> None:  # fmt: skip
    """Differentiate :func:`_project`: write the derivative in the knots, and add to that in the rates."""
    each = knots.shape[1] // groups[-1]
    for version, group in np.ndindex(len(knots), len(groups) - 1):
        start = groups[group] * each
        stop = groups[group + 1] * each
        projector = make_projector(grid, rates[version, group, 0], rates[version, group, 1])
        project_back(
            knots[version, start:stop], projector, d_out[version, start:stop],
            d_knots[version, start:stop], d_rates[version, group],
        )  # fmt: skip


@jit
def _possible(knots: np.ndarray) -> bool:
    wrong = 0
    for version, r in np.ndindex(knots.shape[:2]):
        for k in range(1, knots.shape[2]):
            wrong += not -_HUGE < knots[version, r, k - 1] <= knots[version, r, k] < _HUGE
    return wrong == 0


@jit
def loglik_and_gradient(
    initial: np.ndarray,
    transition: np.ndarray,
    epsilon: np.ndarray,
    effect: np.ndarray,
    rates: np.ndarray,
    chance_out: np.ndarray,
    switches: np.ndarray,
    y: np.ndarray,
    grid: np.ndarray,
    effects: np.ndarray,
    shares: np.ndarray,
    groups: np.ndarray,
    steps: np.ndarray,
    batches: np.ndarray,
    blocks: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return each person's log-likelihood, and the gradient of the weighted sum in the first seven inputs.

    The knots of ``initial`` and ``epsilon`` are (volatility, class, knot), and those of ``transition`` have a row for
    each class and node. So have those of ``effect``, in one version, or in none if there is no effect. ``rates`` is
    (block, volatility, group, 2). For the rest see :func:`hidden_chain` and ``Noise``. Impossible values give minus
    infinity.
    """
    d_initial = np.zeros(initial.shape)
    d_transition = np.zeros(transition.shape)
    d_effect = np.zeros(effect.shape)
    d_rates = np.zeros(rates.shape)
    d_chance = np.zeros(chance_out.shape)
    d_switches = np.zeros(switches.shape)

    # Copies are contiguous and writable, so that what follows is compiled once.
    initial = initial.copy()
    transition = transition.copy()
    effect = effect.copy()
    rates = rates.copy()
    shares = shares.copy()
    chance_out = chance_out.copy()
    switches = switches.copy()
    noise = Noise(epsilon.copy(), rates[EPSILON], groups.copy(), effects.copy(), grid.copy())
    groups, effects, grid = noise.groups, noise.effects, noise.grid

    valid = _possible(initial) and _possible(transition) and _possible(noise.knots) and _possible(effect)
    for rate in rates.flat:
        valid = valid and 1 / _HUGE < rate < _HUGE
    if not valid:
        nothing = np.full(len(weights), -np.inf)
        return (
            nothing,
            d_initial,
            d_transition,
            np.zeros(epsilon.shape),
            d_effect,
            d_rates,
            d_chance,
            d_switches,
        )

    entry = _project(initial, rates[INITIAL], groups, grid)
    volatilities, classes, size = entry.shape
    moves = _project(transition, rates[TRANSITION], groups, grid).reshape(volatilities, classes, size, size)
    given_eta = np.ones((classes, size, 1))
    if len(effect):
        given_eta = _project(effect, rates[EFFECT], groups, effects).reshape(classes, size, len(effects))
    loglik, gradient, d_epsilon, d_noise_rates = forward_backward(
        hidden_chain(entry, moves, given_eta, shares, chance_out, switches),
        noise,
        y.copy(),
        Schedule(steps.copy(), batches.copy(), blocks.copy()),
        weights.copy(),
        GridResults(np.empty((0, 0)), np.empty((0, 0, 0, 0))),
    )
    if not len(gradient.initial):
        return loglik, d_initial, d_transition, d_epsilon, d_effect, d_rates, d_chance, d_switches

    d_entry = np.zeros(entry.shape)
    d_given_eta = np.zeros((1, classes * size, len(effects)))
    for v, e, c, j in np.ndindex(volatilities, len(effects), classes, size):
        pull = shares[v] * gradient.initial[v * len(effects) + e, c, j]
        d_entry[v, c, j] += pull * given_eta[c, j, e]
        d_given_eta[0, c * size + j, e] += pull * entry[v, c, j]
    d_moves = gradient.transition.reshape(volatilities, classes * size, size)
    _project_back(initial, rates[INITIAL], groups, grid, d_entry, d_initial, d_rates[INITIAL])
    _project_back(transition, rates[TRANSITION], groups, grid, d_moves, d_transition, d_rates[TRANSITION])
    if len(effect):
        _project_back(effect, rates[EFFECT], groups, effects, d_given_eta, d_effect, d_rates[EFFECT])
    for v, group, side in np.ndindex(d_noise_rates.shape):
        d_rates[EPSILON, v, group, side] = d_noise_rates[v, group, side]
    _chance_back(chance_out, switches, gradient.chance, d_chance, d_switches)
    return loglik, d_initial, d_transition, d_epsilon, d_effect, d_rates, d_chance, d_switches
