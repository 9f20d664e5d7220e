"""The density of earnings given eta, as the grid filter takes it: that of y - epsilon, averaged over a node's hat."""

from typing import NamedTuple

import numpy as np

from bayesdyn.nonlinear.compiled import TINY, jit, loop
from bayesdyn.nonlinear.grid_filter import CLASS, FIRST_STEP, ROW, ScheduleBlock
from bayesdyn.nonlinear.projection import make_projector, project_back, project_rows, with_ghosts


class Noise(NamedTuple):
    """What lies between eta and y. There is a type of person for each volatility and, within it, each effect."""

    knots: np.ndarray  # (volatility, class, knot) of epsilon
    rates: np.ndarray  # (volatility, group, 2)
    groups: (
        np.ndarray
    )  # group g, whose classes share their covariates, has those from groups[g] to groups[g + 1]
    effects: np.ndarray
    grid: np.ndarray


@loop
def _implied(y: np.ndarray, steps: np.ndarray, effect: float, epsilon: np.ndarray, knots: np.ndarray) -> None:
    """Write the knots of the eta that each step's y implies; the first is NaN without a y."""
    count = len(epsilon)
    for i in range(len(steps)):
        value = y[steps[i, ROW]] - effect
        for k in range(count):
            knots[i, k] = value - epsilon[count - 1 - k]
        if value == -np.inf:
            knots[i, 0] = np.nan


@jit
def _scratch(noise: Noise, block: ScheduleBlock) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The grid with its ghosts, one over the area of each hat, and the knots and the hats of the longest batch."""
    wide = with_ghosts(noise.grid)
    height = np.empty(len(noise.grid))
    for j in range(len(height)):
        height[j] = 2 / (wide[j + 2] - wide[j])
    longest = 0
    for batch in range(len(block.batches) - 1):
        longest = max(longest, block.batches[batch + 1, FIRST_STEP] - block.batches[batch, FIRST_STEP])
    return wide, height, np.empty((longest, noise.knots.shape[2])), np.zeros((longest, len(wide)))


@loop
def _as_densities(knots: np.ndarray, hats: np.ndarray, height: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        if np.isnan(knots[i, 0]):
            for j in range(len(height)):
                out[i, j] = 1.0
        else:
            for j in range(len(height)):
                out[i, j] = (hats[i, j + 1] + TINY) * height[j]


@loop
def _as_densities_back(d_densities: np.ndarray, height: np.ndarray, d_hats: np.ndarray) -> None:
    for i in range(len(d_densities)):
        for j in range(len(height)):
            d_hats[i, j + 1] = d_densities[i, j] * height[j]


@jit
def emit(noise: Noise, y: np.ndarray, block: ScheduleBlock, out: np.ndarray) -> None:
    """Write a block's emissions (type, step, node), given y by spell row. They are 1 where there is no y."""
    steps, batches, _ = block
    wide, height, knots, hats = _scratch(noise, block)
    for volatility, group in np.ndindex(noise.rates.shape[:2]):
        lower, upper = noise.rates[volatility, group]
        mirrored = make_projector(wide, upper, lower)
        for effect, batch in np.ndindex(len(noise.effects), len(batches) - 1):
            if noise.groups[group] <= batches[batch, CLASS] < noise.groups[group + 1]:
                start = batches[batch, FIRST_STEP]
                stop = batches[batch + 1, FIRST_STEP]
                epsilon = noise.knots[volatility, batches[batch, CLASS]]
                _implied(y, steps[start:stop], noise.effects[effect], epsilon, knots)
                project_rows(knots[: stop - start], mirrored, hats)
                _as_densities(knots, hats, height, out[volatility * len(noise.effects) + effect, start:stop])


@jit
def emit_back(
    noise: Noise,
    y: np.ndarray,
    block: ScheduleBlock,
    d_emission: np.ndarray,
    d_knots: np.ndarray,
    d_rates: np.ndarray,
) -> None:
    """Differentiate :func:`emit`: add to the derivatives in epsilon's knots and rates."""
    steps, batches, _ = block
    wide, height, knots, d_hats = _scratch(noise, block)
    d_implied = np.empty(knots.shape)
    count = knots.shape[1]
    for volatility, group in np.ndindex(noise.rates.shape[:2]):
        lower, upper = noise.rates[volatility, group]
        mirrored = make_projector(wide, upper, lower)
        d_mirrored = np.zeros(2)
        for effect, batch in np.ndindex(len(noise.effects), len(batches) - 1):
            own = batches[batch, CLASS]
            if noise.groups[group] <= own < noise.groups[group + 1]:
                start = batches[batch, FIRST_STEP]
                stop = batches[batch + 1, FIRST_STEP]
                _implied(y, steps[start:stop], noise.effects[effect], noise.knots[volatility, own], knots)
                version = volatility * len(noise.effects) + effect
                _as_densities_back(d_emission[version, start:stop], height, d_hats)
                project_back(knots[: stop - start], mirrored, d_hats, d_implied, d_mirrored)
                for i in range(stop - start):
                    for k in range(count):
                        d_knots[volatility, own, count - 1 - k] -= d_implied[i, k]
        d_rates[volatility, group, 0] += d_mirrored[1]
        d_rates[volatility, group, 1] += d_mirrored[0]
