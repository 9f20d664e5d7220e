"""The E-step: Metropolis-Hastings draws of each person's eta, and effect, given her earnings."""

import numba
import numpy as np

_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_jit = numba.njit(**_OPTIONS)  # type: ignore[call-overload]

INITIAL, TRANSITION, EPSILON, EFFECT = 0, 1, 2, 3
_FLOOR = 1e-100  # keeps a product of three densities above zero


@_jit
def _fill(out: np.ndarray, row: int, table: np.ndarray, age: int, eta: float, scaling: np.ndarray) -> None:
    """Write the sorted knots given eta to ``out[row]``. ``table`` is (age, Hermite degree in eta, knot)."""
    count = out.shape[1]
    z = (eta - scaling[0]) / scaling[1]
    held = min(max(z, scaling[2]), scaling[3])
    for k in range(count):
        out[row, k] = table[age, 0, k] + z * table[age, 1, k]
    older, old = 1.0, held
    for degree in range(2, table.shape[1]):
        older, old = old, held * old - (degree - 1) * older
        for k in range(count):
            out[row, k] += old * table[age, degree, k]
    for k in range(1, count):
        while k > 0 and out[row, k] < out[row, k - 1]:
            out[row, k], out[row, k - 1] = out[row, k - 1], out[row, k]
            k -= 1


@_jit
def _density(knots: np.ndarray, row: int, rates: np.ndarray, block: int, x: float) -> float:
    """The density up to a constant; 1 at a missing value."""
    if np.isnan(x):
        return 1.0
    count, below = knots.shape[1], 0
    for k in range(count):
        below += knots[row, k] < x
    if below == 0:
        return rates[block, 0] * np.exp(rates[block, 0] * (x - knots[row, 0])) + _FLOOR
    if below == count:
        return rates[block, 1] * np.exp(rates[block, 1] * (knots[row, count - 1] - x)) + _FLOOR
    return 1.0 / (knots[row, below] - knots[row, below - 1])


@_jit
def _quantile(knots: np.ndarray, row: int, rates: np.ndarray, block: int, tau: float) -> float:
    count = knots.shape[1]
    scaled = tau * (count + 1)
    below = int(scaled)
    if below == 0:
        return knots[row, 0] + np.log(scaled + 1e-300) / rates[block, 0]
    if below >= count:
        return knots[row, count - 1] - np.log(count + 1 - scaled + 1e-300) / rates[block, 1]
    return knots[row, below - 1] + (scaled - below) * (knots[row, below] - knots[row, below - 1])


@_jit
def draw_eta(
    eta: np.ndarray,
    effects: np.ndarray,
    y: np.ndarray,
    bounds: np.ndarray,
    ages: np.ndarray,
    initial: np.ndarray,
    transition: np.ndarray,
    epsilon: np.ndarray,
    effect: np.ndarray,
    rates: np.ndarray,
    scaling: np.ndarray,
    sweeps: int,
    step: float,
    walk_only: bool,
    rng: np.random.Generator,
) -> float:
    """Update ``eta`` and ``effects`` in place, and return the share of random-walk proposals accepted.

    Both shocks are sharply peaked, so a random walk rarely moves between "this change was persistent" and
    "it was transitory". Each sweep therefore proposes, for every period, a value from the transition and one
    from epsilon, and then a random-walk shift of a random stretch of periods together. ``walk_only`` gives the
    paper's sampler instead: a random-walk step for each period. ``effect`` has no rows if the model has none.
    """
    longest, count = 0, initial.shape[1]
    for i in range(len(effects)):
        longest = max(longest, bounds[i + 1] - bounds[i])
    # Row t holds the knots of eta in period t, given the period before; the last, those of the effect.
    knots, trial = np.empty((longest + 1, count)), np.empty((longest + 1, count))
    move, noise = np.empty(longest + 1), np.empty(longest)
    new_move, new_noise = np.empty(longest + 1), np.empty(longest)
    has_effect, accepted, proposed = len(effect) > 0, 0, 0
    for i in range(len(effects)):
        at, length = bounds[i], bounds[i + 1] - bounds[i]
        for k in range(count):
            knots[0, k] = initial[ages[at], k]
        for t in range(length):
            if t:
                _fill(knots, t, transition, ages[at + t], eta[at + t - 1], scaling)
            move[t] = _density(knots, t, rates, min(t, TRANSITION), eta[at + t])
            noise[t] = _density(epsilon, ages[at + t], rates, EPSILON, y[at + t] - effects[i] - eta[at + t])
        if has_effect:
            _fill(knots, longest, effect, ages[at], eta[at], scaling)
            move[longest] = _density(knots, longest, rates, EFFECT, effects[i])
        single = length if walk_only else 2 * length
        total = single + (0 if walk_only else (length + 1) // 2) + 2 * has_effect
        for _ in range(sweeps):
            for proposal in range(total):
                # Every proposal adds `change` to eta in periods first to last, and `jump` to the effect.
                u, ratio, jump = rng.random(), 1.0, 0.0
                first = last = proposal - length * (proposal >= length)
                walking = walk_only or proposal >= single
                from_move = not walking and (proposal < length or np.isnan(y[at + first]))
                if from_move:
                    change = _quantile(knots, first, rates, min(first, TRANSITION), u) - eta[at + first]
                elif not walking:
                    draw = _quantile(epsilon, ages[at + first], rates, EPSILON, u)
                    change = y[at + first] - effects[i] - draw - eta[at + first]
                else:
                    u = 2.0 * u - 1.0
                    change = step * u * abs(u)  # mostly small steps, some large
                    if has_effect and proposal >= total - 2:
                        first, last, jump = 0, length - 1, change
                        if proposal == total - 1:  # trade eta for the effect, leaving epsilon as it is
                            jump = 4.0 * change
                        change = -jump * (proposal == total - 1)
                    elif not walk_only:
                        one, other = int(rng.random() * length), int(rng.random() * length)
                        first, last = min(one, other), max(one, other)
                new_move[first] = _density(
                    knots, first, rates, min(first, TRANSITION), eta[at + first] + change
                )
                if not from_move:  # a proposal's own density cancels
                    ratio *= new_move[first] / move[first]
                for t in range(first, last + 1):
                    value = eta[at + t] + change
                    residual = y[at + t] - effects[i] - jump - value
                    new_noise[t] = _density(epsilon, ages[at + t], rates, EPSILON, residual)
                    if walking or from_move:
                        ratio *= new_noise[t] / noise[t]
                    if t + 1 < length:
                        _fill(trial, t + 1, transition, ages[at + t + 1], value, scaling)
                        following = eta[at + t + 1] + change * (t < last)
                        new_move[t + 1] = _density(trial, t + 1, rates, TRANSITION, following)
                        ratio *= new_move[t + 1] / move[t + 1]
                if has_effect and first == 0:
                    _fill(trial, longest, effect, ages[at], eta[at] + change, scaling)
                    new_move[longest] = _density(trial, longest, rates, EFFECT, effects[i] + jump)
                    ratio *= new_move[longest] / move[longest]
                proposed += walking
                if ratio >= 1.0 or rng.random() < ratio:
                    accepted += walking
                    effects[i] += jump
                    move[first] = new_move[first]
                    for t in range(first, last + 1):
                        eta[at + t] += change
                        noise[t] = new_noise[t]
                        if t + 1 < length:
                            move[t + 1] = new_move[t + 1]
                            for k in range(count):
                                knots[t + 1, k] = trial[t + 1, k]
                    if has_effect and first == 0:
                        move[longest] = new_move[longest]
                        for k in range(count):
                            knots[longest, k] = trial[longest, k]
    return accepted / max(proposed, 1)


@_jit
def density_given_eta(table: np.ndarray, rates: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the density of ``x[i]`` under the knots ``table[i, 0] + z[i, j] * table[i, 1]``; 1 if it is NaN."""
    knots, out = np.empty((1, table.shape[2])), np.ones(z.shape)
    scaling, tails = np.array([0.0, 1.0, 0.0, 0.0]), rates.reshape(1, 2)
    for i in range(len(x)):
        for j in range(0 if np.isnan(x[i]) else z.shape[1]):
            _fill(knots, 0, table, i, z[i, j], scaling)
            out[i, j] = _density(knots, 0, tails, 0, x[i]) / (table.shape[2] + 1)
    return out
