"""The emissions of earnings, consumption and assets together, for the grid filter.

Given the data, the standardised residual e of each rule is linear in the six terms of ``basis.latent_terms``, which
depend on one period's eta, and in the household's traits: 1, and any individual effect and xi. ``residuals`` holds the
coefficients, (trait, row, rule, term); they are all 0 where a rule does not apply. A row's emission at a node is the
density of earnings times exp(-misfit), where the misfit is minus the log density of each e, less its constant. The
derivative of the log-likelihood in a coefficient is therefore minus the posterior mean of the misfit's.
"""

from typing import NamedTuple

import numpy as np

from bayesdyn.nonlinear import grid_filter
from bayesdyn.nonlinear.compiled import jit, loop
from bayesdyn.nonlinear.emission import Noise, emit
from bayesdyn.nonlinear.grid_filter import PERSON, ROW, HiddenChain, Path, Schedule, ScheduleBlock

TERMS = 6
ETA_OFFSET, EPSILON_OFFSET = range(2)  # columns of `offsets`
NONE = -1
EFFECT = 1  # among the traits, if there is one
_NEGLIGIBLE = 1e-16  # a type this unlikely is skipped in the gradient
_LONGEST_DECAY = 100.0


class Latent(NamedTuple):
    """What the rules take of a hidden state. Each type that earnings have is split into one for each xi."""

    z: np.ndarray  # the nodes, standardised
    offsets: np.ndarray  # (row, 2): add z to one for standardised eta, and take z from the other for epsilon
    hold: np.ndarray  # one number: where both are held in nonlinear terms
    traits: np.ndarray  # (effect, xi, trait)


class Errors(NamedTuple):
    """The distribution of each rule's standardised error: given by quantiles if there are knots, else by ``df``."""

    df: np.ndarray  # (rule,): Student's degrees of freedom, or 0 for a normal
    knots: np.ndarray  # (rule, knot)
    misfits: np.ndarray  # (rule, knot + 1): between the knots, and where each tail begins
    rates: np.ndarray  # (rule, 2)


class Factors(NamedTuple):
    """Further factors of some rows' emissions."""

    place: np.ndarray  # (row,): among the values, or NONE
    values: np.ndarray  # (effect, place, node)


class _Scratch(NamedTuple):
    """One row's arrays, with the nodes last."""

    terms: np.ndarray
    parts: np.ndarray  # of one rule's residual, by trait
    error: np.ndarray
    posterior: np.ndarray  # by xi
    pulls: np.ndarray  # by trait


@jit
def _scratch(latent: Latent) -> _Scratch:
    _, xis, traits = latent.traits.shape
    size = len(latent.z)
    return _Scratch(
        np.empty((TERMS, size)),
        np.empty((traits, size)),
        np.empty(size),
        np.empty((xis, size)),
        np.empty((traits, size)),
    )


@loop
def _decay(x: float) -> float:
    """Return exp(-min(x, 100)) for x >= 0, to 12 digits. Unlike a call to exp, a loop of these is vectorised."""
    small = min(x, _LONGEST_DECAY) / -(2**8)
    value = 1.0
    for k in range(12, 0, -1):
        value = 1.0 + value * small * (1 / k)
    for _ in range(8):
        value *= value
    return value


@loop
def _latent_terms(latent: Latent, row: int, effect: int, terms: np.ndarray) -> None:
    z, offsets, limit, traits = latent
    hold = limit[0]
    own = traits[effect, 0, EFFECT] if len(traits) > 1 else 0.0
    for j in range(len(z)):
        eta = z[j] + offsets[row, ETA_OFFSET]
        epsilon = offsets[row, EPSILON_OFFSET] - own - z[j]
        eta_held = min(max(eta, -hold), hold)
        epsilon_held = min(max(epsilon, -hold), hold)
        square = eta_held * eta_held - 1.0
        terms[0, j] = 1.0
        terms[1, j] = epsilon
        terms[2, j] = eta
        terms[3, j] = eta_held * epsilon_held
        terms[4, j] = square
        terms[5, j] = square * epsilon_held


@loop
def _parts(residuals: np.ndarray, row: int, rule: int, scratch: _Scratch) -> bool:
    """Write each trait's part of a rule's residual, and return whether the rule applies."""
    terms, parts = scratch.terms, scratch.parts
    applies = False
    for trait in range(len(parts)):
        for j in range(parts.shape[1]):
            parts[trait, j] = 0.0
        for k in range(TERMS):
            coefficient = residuals[trait, row, rule, k]
            applies |= coefficient != 0
            for j in range(parts.shape[1] if coefficient else 0):
                parts[trait, j] += coefficient * terms[k, j]
    return applies


@loop
def _error(traits: np.ndarray, scratch: _Scratch) -> None:
    parts, error = scratch.parts, scratch.error
    for j in range(len(error)):
        error[j] = parts[0, j]
    for trait in range(1, len(parts)):
        for j in range(len(error)):
            error[j] += traits[trait] * parts[trait, j]


@loop
def _add_misfit(errors: Errors, rule: int, error: np.ndarray, misfit: np.ndarray) -> None:
    df = errors.df[rule]
    count = errors.knots.shape[1]
    if count:
        knots = errors.knots[rule]
        for j in range(len(error)):
            below = 0
            for k in range(count):
                below += knots[k] < error[j]
            misfit[j] += errors.misfits[rule, below]
            misfit[j] += errors.rates[rule, 0] * max(knots[0] - error[j], 0.0)
            misfit[j] += errors.rates[rule, 1] * max(error[j] - knots[count - 1], 0.0)
    elif df:
        for j in range(len(error)):
            misfit[j] += 0.5 * (df + 1) * np.log(1 + error[j] ** 2 / df)
    else:
        for j in range(len(error)):
            misfit[j] += 0.5 * error[j] ** 2


@loop
def _misfits(
    residuals: np.ndarray, errors: Errors, latent: Latent, row: int, scratch: _Scratch, out: np.ndarray
) -> float:
    """Write a row's misfit (effect, xi, node), and return the least."""
    effects, xis, size = out.shape
    least = np.inf
    for effect in range(effects):
        _latent_terms(latent, row, effect, scratch.terms)
        for xi in range(xis):
            for j in range(size):
                out[effect, xi, j] = 0.0
        for rule in range(residuals.shape[2]):
            for xi in range(xis if _parts(residuals, row, rule, scratch) else 0):
                _error(latent.traits[effect, xi], scratch)
                _add_misfit(errors, rule, scratch.error, out[effect, xi])
        for xi in range(xis):
            for j in range(size):
                least = min(least, out[effect, xi, j])
    return least


@loop
def _emit(
    residuals: np.ndarray, errors: Errors, latent: Latent, factors: Factors, block: ScheduleBlock, earned: np.ndarray,
    scratch: _Scratch, misfit: np.ndarray, emission: np.ndarray, loglik: np.ndarray,
) -> None:  # fmt: skip
    """Write a block's emissions, given those of earnings, over a factor for each row that goes to ``loglik``."""
    effects, xis, size = misfit.shape
    for i in range(len(block.steps)):
        person = block.steps[i, PERSON]
        least = _misfits(residuals, errors, latent, block.steps[i, ROW], scratch, misfit)
        loglik[person] -= least
        place = factors.place[block.steps[i, ROW]]
        for effect in range(effects):
            for xi in range(xis):
                factor = misfit[effect, xi]
                for j in range(size):
                    factor[j] = _decay(factor[j] - least)
                for j in range(0 if place == NONE else size):
                    factor[j] *= factors.values[effect, place, j]
                for version in range(effect, len(earned), effects):
                    for j in range(size):
                        emission[version * xis + xi, i, j] = earned[version, i, j] * factor[j]


@loop
def _rule_back(df: float, traits: np.ndarray, scratch: _Scratch) -> float:
    """Write the derivative in each trait's part of a residual, and return that in the degrees of freedom."""
    _, _, error, posterior, pulls = scratch
    size = len(error)
    d_df = 0.0
    for trait in range(len(pulls)):
        for j in range(size):
            pulls[trait, j] = 0.0
    for xi in range(len(traits)):
        _error(traits[xi], scratch)
        for j in range(size if df else 0):
            slope = (df + 1) * error[j] / (df + error[j] ** 2)
            if posterior[xi, j] > _NEGLIGIBLE or posterior[xi, j] < -_NEGLIGIBLE:
                d_df -= 0.5 * posterior[xi, j] * (np.log(1 + error[j] ** 2 / df) - slope * error[j] / df)
            error[j] = slope
        for trait in range(len(pulls)):
            for j in range(size):
                pulls[trait, j] -= traits[xi, trait] * posterior[xi, j] * error[j]
    return d_df


@loop
def _emit_back(
    residuals: np.ndarray, df: np.ndarray, latent: Latent, block: ScheduleBlock, emission: np.ndarray,
    d_emission: np.ndarray, scratch: _Scratch, d_residuals: np.ndarray, d_df: np.ndarray,
) -> None:  # fmt: skip
    """Differentiate :func:`_emit`, for normal or Student's errors."""
    terms, _, _, posterior, pulls = scratch
    effects, xis, traits = latent.traits.shape
    size = len(latent.z)
    for i in range(len(block.steps)):
        row = block.steps[i, ROW]
        for effect in range(effects):
            _latent_terms(latent, row, effect, terms)
            for xi in range(xis):
                for j in range(size):
                    posterior[xi, j] = 0.0
                for version in range(effect * xis + xi, len(emission), effects * xis):
                    for j in range(size):
                        posterior[xi, j] += emission[version, i, j] * d_emission[version, i, j]
            for rule in range(len(df)):
                if not _parts(residuals, row, rule, scratch):
                    continue
                d_df[rule] += _rule_back(df[rule], latent.traits[effect], scratch)
                for trait in range(traits):
                    for k in range(TERMS):
                        total = 0.0
                        for j in range(size):
                            total += pulls[trait, j] * terms[k, j]
                        d_residuals[trait, row, rule, k] += total


class Data(NamedTuple):
    """A panel under one earnings process."""

    y: np.ndarray
    latent: Latent
    chain: HiddenChain
    noise: Noise
    schedule: Schedule


@jit
def run(
    residuals: np.ndarray, errors: Errors, factors: Factors, data: Data, weights: np.ndarray, uniforms: Path
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Path]:
    """Return each person's log-likelihood, less the errors' constants, its weighted gradient, and a draw.

    The gradient is in ``residuals`` and the degrees of freedom; it is left at 0 if all weights are. The draw needs
    ``uniforms``.
    """
    y, latent, chain, noise, schedule = data
    effects, xis, _ = latent.traits.shape
    work = grid_filter.workspace(schedule, chain, len(weights))
    earned = np.empty((len(noise.knots) * effects, work.scale.shape[1], len(latent.z)))
    emission = np.empty((len(earned) * xis, earned.shape[1], earned.shape[2]))
    d_emission = np.empty(emission.shape)
    misfit = np.empty((effects, xis, len(latent.z)))
    scratch = _scratch(latent)
    unwanted = grid_filter.zero_gradient(chain, False)
    d_residuals = np.zeros(residuals.shape)
    d_df = np.zeros(len(errors.df))
    path = Path(np.empty(len(uniforms.types), np.int64), np.empty(len(uniforms.nodes), np.int64))
    for number in range(len(schedule.blocks) - 1):
        block = grid_filter.block_of(schedule, number)
        emit(noise, y, block, earned)
        _emit(residuals, errors, latent, factors, block, earned, scratch, misfit, emission, work.loglik)
        grid_filter.forward(chain, emission, block, work)
        if len(path.nodes):
            grid_filter.draw(chain, block, work, uniforms, path)
        if np.count_nonzero(weights):
            grid_filter.backward(chain, emission, block, work, weights, unwanted, d_emission)
            _emit_back(residuals, errors.df, latent, block, emission, d_emission, scratch, d_residuals, d_df)
    return work.loglik, d_residuals, d_df, path


@jit
def loglik_and_gradient(
    residuals: np.ndarray, df: np.ndarray, y: np.ndarray,
    z: np.ndarray, offsets: np.ndarray, hold: np.ndarray, traits: np.ndarray,
    initial: np.ndarray, transition: np.ndarray, chance: np.ndarray,
    knots: np.ndarray, rates: np.ndarray, groups: np.ndarray, effects: np.ndarray, grid: np.ndarray,
    steps: np.ndarray, batches: np.ndarray, blocks: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """Return the value and the gradient of :func:`run` from plain arrays: after y, a line for each part of ``Data``."""
    # Copies are contiguous and writable, so that `run` is compiled once.
    data = Data(
        y.copy(),
        Latent(z.copy(), offsets.copy(), hold.copy(), traits.copy()),
        HiddenChain(initial.copy(), transition.copy(), chance.copy()),
        Noise(knots.copy(), rates.copy(), groups.copy(), effects.copy(), grid.copy()),
        Schedule(steps.copy(), batches.copy(), blocks.copy()),
    )
    none = np.empty((0, 0))
    errors = Errors(df.copy(), none, none, none)
    no_draw = Path(np.empty(0), np.empty(0))
    factors = Factors(np.full(len(y), NONE), np.empty((0, 0, 0)))
    return run(residuals.copy(), errors, factors, data, weights.copy(), no_draw)[:3]
