"""Compiled simulations of the process, and of a chain that stands for it. Random numbers are passed in."""

import numba
import numpy as np

# Gauss and Legendre's rule of three points, on the interval from 0 to 1.
_NODES = (0.5 - np.sqrt(0.15), 0.5, 0.5 + np.sqrt(0.15))
_WEIGHTS = (5 / 18, 8 / 18)  # of the outer ones, and of the middle one
_NEGLIGIBLE = 0.005  # a component this near zero no longer sets the length of a step
_LONGEST_STEP = 0.75  # over a component's rate of decay
_ROUNDING = 1e-12

_compiled = numba.njit(cache=True, nogil=True, error_model="numpy")
_inlined = numba.njit(inline="always")


@_inlined
def _fill(kept: np.ndarray, row: int, decay: np.ndarray, span: float) -> None:
    """Store the share of each component that is left at each node of a span, and then at its end."""
    for c in range(len(decay)):
        kept[row, c, 0] = np.exp(-decay[c] * span * _NODES[0])
        kept[row, c, 1] = np.exp(-decay[c] * span * _NODES[1])
        kept[row, c, 3] = kept[row, c, 1] ** 2
        kept[row, c, 2] = kept[row, c, 3] / kept[row, c, 0]


@_inlined
def _drift(z: np.ndarray, kept: np.ndarray, row: int) -> float:
    """Let the components decay over a span without jumps. Return mean earnings in it."""
    early = middle = late = 0.0
    for c in range(len(z)):
        early += z[c] * kept[row, c, 0]
        middle += z[c] * kept[row, c, 1]
        late += z[c] * kept[row, c, 2]
        z[c] *= kept[row, c, 3]
    return _WEIGHTS[0] * (np.exp(early) + np.exp(late)) + _WEIGHTS[1] * np.exp(middle)


@_compiled
def mean_earnings(
    waits: np.ndarray, jumps: np.ndarray, decay: np.ndarray, length: float, periods: int
) -> np.ndarray:
    """Return mean earnings by person and period, integrated between the jumps, so that they are smooth in the rates.

    ``waits`` and ``jumps`` are by component, jump and person. The first jump came so long before the start, and each
    later one so long after the start or the last. A period is ``length`` years.
    """
    components, most, people = waits.shape
    earnings = np.zeros((people, periods))
    # A step is as long as each component in turn allows, or a whole period, or whatever is left until an event.
    whole, rest = components, components + 1
    spans = np.full(components + 1, length)
    kept = np.empty((components + 2, components, 4))
    for row in range(components + 1):
        if row < components and decay[row] * length > _LONGEST_STEP:
            spans[row] = _LONGEST_STEP / decay[row]
        _fill(kept, row, decay, spans[row])
    z, due, count = np.empty(components), np.empty(components), np.empty(components, np.int64)
    for person in range(people):
        for c in range(components):
            z[c] = jumps[c, 0, person] * np.exp(-decay[c] * waits[c, 0, person])
            due[c], count[c] = waits[c, 1, person], 1
        now = 0.0
        for period in range(periods):
            end = (period + 1) * length
            while now < end - _ROUNDING:
                row, first = whole, 0
                for c in range(components):
                    if abs(z[c]) > _NEGLIGIBLE and spans[c] < spans[row]:
                        row = c
                    if due[c] < due[first]:
                        first = c
                span = min(spans[row], end - now, max(due[first] - now, 0.0))
                if span < spans[row] - _ROUNDING:
                    row = rest
                    _fill(kept, rest, decay, span)
                earnings[person, period] += _drift(z, kept, row) * span / length
                now += span
                if now >= due[first] - _ROUNDING:
                    z[first] = jumps[first, count[first], person]
                    count[first] += 1
                    due[first] += waits[first, count[first], person] if count[first] < most else np.inf
    return earnings


@_compiled
def walk(first: np.ndarray, moves: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Return states by period and person, from cumulative chances of the first state and of each move."""
    states = np.empty(uniforms.shape, np.int16)
    for period in range(len(uniforms)):
        for person in range(uniforms.shape[1]):
            chances = moves[states[period - 1, person]] if period else first
            state = 0
            while state < len(chances) - 1 and chances[state] < uniforms[period, person]:
                state += 1
            states[period, person] = state
    return states
