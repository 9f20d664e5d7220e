"""Distribution functions of growth from its characteristic function.

Two adjacent changes are A + M and B - M, where M is the transitory part of the date that they share. A and B
share only the persistent level, which Mehler's expansion splits, so the pair has the characteristic function

    sum over j of kappa^j A[j](u) B[j](v) M(u - v).

Let box(u) be the Fourier coefficients of an interval's indicator. On the event that the earlier change is in
that interval, the later one has the coefficients

    sum over j of kappa^j B[j](v) (sum over u of box(u) A[j](u) M(u - v)).

The inner sum is a convolution. The series converges only for paths on which at least two of A, M and B are
smooth, so the others are taken out and added back exactly.

The gradient: ``theta`` enters through A, B, M and kappa, whose derivatives are in ``characteristic.py``. Each
later step is linear in each of them, so the product rule of ``dual_series.py`` carries those to the result. The
grid moves with ``theta`` too, but changes the result by less than the tolerance, so it is held fixed.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.infrequent.characteristic import P_PSI, RHO, S_EPS, factors, no_shock, persistent, reach
from bayesdyn.infrequent.dual_series import (
    Array,
    add,
    as_row,
    compiled,
    convolve,
    integral,
    times,
    transform,
    unit_roots,
)
from bayesdyn.infrequent.enumeration import TIE


class Inversion(NamedTuple):
    """A process at one horizon, and the range on which its growth is expanded."""

    theta: Array
    horizon: int
    counts: Array  # from ``characteristic.arrivals``
    low: float
    high: float
    step: float  # between frequencies
    tol: float
    width: int  # of a dual


class Series(NamedTuple):
    """Dual coefficients of the parts of two changes, without the persistent shock."""

    earlier: Array  # box(u) A(u)
    middle: Array  # of -M
    later: Array  # B(v)


@compiled
def _product(a: Array, b: Array) -> Array:
    return times(a, b, len(a), 1.0)


@compiled
def _less(a: Array, b: Array) -> Array:
    out = a.copy()
    add(out, b, -1.0)
    return out


@compiled
def _conjugate(series: Array) -> Array:
    out = np.empty_like(series)
    for i in range(len(series)):
        for c in range(series.shape[1]):
            out[i, c] = series[i, c].conjugate()
    return out


@compiled
def _clip(problem: Inversion, x: float) -> float:
    return min(max(x, problem.low), problem.high)


@compiled
def _box(problem: Inversion, interval: Array, count: int) -> Array:
    """The Fourier coefficients of the interval's indicator."""
    lower = _clip(problem, interval[0])
    upper = _clip(problem, interval[1])
    box = np.zeros((count, problem.width), np.complex128)
    box[0, 0] = (upper - lower) / (problem.high - problem.low)
    for i in range(1, count):
        angle = i * problem.step * (lower + upper) / 2
        height = math.sin(i * problem.step * (upper - lower) / 2) / (math.pi * i)
        box[i, 0] = complex(math.cos(angle), -math.sin(angle)) * height
    return box


@compiled
def _series(problem: Inversion, box: Array, length: int, kept: Array) -> Series:
    """A and B at the frequencies of ``box`` and M at ``length`` of them, on the paths that ``kept`` allows."""
    lasting, date = factors(problem.theta, problem.horizon, problem.step, length, problem.width, kept)
    earlier = _product(times(lasting, date, len(box), -1.0), box)
    return Series(earlier, _conjugate(date), times(lasting, date, len(box), 1.0))


@compiled
def _mehler(problem: Inversion, count: int, terms: int, kept: Array) -> Array:
    counts = problem.counts[: len(problem.counts) if kept[P_PSI] else 1]
    return persistent(problem.theta, counts, problem.step, count, problem.width, terms)


@compiled
def _first_term(problem: Inversion, count: int, kept: Array) -> Array:
    """The characteristic function of the persistent part of one change."""
    return _mehler(problem, count, np.int64(1), kept)[0]


@compiled
def _terms_needed(problem: Inversion) -> int:
    """The length of Mehler's expansion after which the next term is under the tolerance."""
    counts = problem.counts
    terms = np.int64(1)
    size = 1.0
    while size**2 > problem.tol:
        terms += 1
        size = 0.0
        for n in range(len(counts)):
            size += abs(counts[n, 0]) * (counts[n, 2] * (1 - problem.theta[RHO]) / 2) ** (terms / 2)
    return int(terms)


@compiled
def _kappa_power(problem: Inversion, j: int) -> Array:
    rho = problem.theta[RHO]
    kappa = (1 - rho) / (1 + rho)
    dual = np.zeros(13)
    dual[0] = kappa**j
    dual[1 + RHO] = -2 * j * kappa ** max(j - 1, 0) / (1 + rho) ** 2
    return as_row(dual[: problem.width])


@compiled
def _turn(j: int) -> complex:
    """A[j] is odd for odd j, and this factor gives it the symmetry of a real function's coefficients."""
    return 1j if j % 2 else 1 + 0j


@compiled
def _still(problem: Inversion, periods: int, dates: int) -> Array:
    """The dual chance of no lasting shock in so many periods and no transitory one at so many dates."""
    return as_row(no_shock(problem.theta, float(periods), float(dates), problem.width))


@compiled
def _total(half: Array, j: int) -> Array:
    """The dual sum over all frequencies of a series with the symmetry of A[j]."""
    total = np.zeros((1, half.shape[1]), np.complex128)
    for i in range(len(half)):
        for c in range(half.shape[1]):
            total[0, c] += (2 if i else 1) * (1j * half[i, c].imag if j % 2 else half[i, c].real + 0j)
    return total


@compiled
def _add_shared_level(cf: Array, problem: Inversion, series: Series, count: int) -> None:
    """Add the terms from j = 1. They need a persistent shock in both changes, so ``count`` nodes suffice."""
    still_middle = _still(
        problem, np.int64(0), np.int64(1)
    )  # without it M decays, and the transform is shorter
    band = min(reach(problem.theta, 0.0, 1.0, problem.step, problem.tol, 1.0), 2 * count)
    roots = unit_roots(2 * count + band)
    spectrum = transform(_less(series.middle[:band], still_middle), 1 + 0j, roots)
    mehler = _mehler(problem, count, _terms_needed(problem), np.ones(4))
    total = np.zeros((count, problem.width), np.complex128)
    for j in range(1, len(mehler)):
        earlier = _product(mehler[j], series.earlier)
        summed = convolve(earlier, _turn(j), spectrum, roots)
        add(summed, _product(_total(earlier, j), still_middle), 1.0)
        add(total, _product(_product(summed, mehler[j]), _kappa_power(problem, j)), 1.0)
    add(cf, _product(total, series.later), 1.0)


@compiled
def _chance_inside(earlier: Array, box: Array, still: Array, interval: Array) -> Array:
    """The dual chance that A is in the interval. The series misjudges A's mass at zero, which is put right."""
    inside = np.zeros(earlier.shape[1])
    missed = 1.0 if interval[0] - TIE <= 0 <= interval[1] + TIE else 0.0
    for i in range(len(earlier)):
        both_signs = 2 if i else 1
        missed -= both_signs * box[i, 0].real
        for c in range(len(inside)):
            inside[c] += both_signs * earlier[i, c].real
    for c in range(len(inside)):
        inside[c] += missed * still[0, c].real
    return as_row(inside)


@compiled
def _cumulate(problem: Inversion, cf: Array, x: Array) -> Array:
    return integral(cf, x, problem.low, problem.low, problem.high)


@compiled
def _add_mass_at_zero(out: Array, mass: Array, x: Array) -> None:
    for i in range(len(x)):
        for c in range(out.shape[1] if x[i] >= -TIE else 0):
            out[i, c] += mass[0, c].real


@compiled
def _add_middle_only(
    out: Array, problem: Inversion, middle: Array, weight: Array, x: Array, interval: Array
) -> None:
    """Add the paths with A = B = 0, of dual chance ``weight``: M is in the interval and at least -x."""
    lower = _clip(problem, interval[0])
    upper = _clip(problem, interval[1])
    starts = np.empty(len(x))
    for i in range(len(x)):
        starts[i] = min(max(lower, -x[i]), upper)
    backwards = integral(_conjugate(middle), starts, upper, problem.low, problem.high)
    for i in range(len(x)):
        out[i, 0] -= weight[0, 0].real * backwards[i, 0]
        for c in range(1, problem.width):
            out[i, c] -= weight[0, 0].real * backwards[i, c] + weight[0, c].real * backwards[i, 0]


@compiled
def joint(problem: Inversion, x: Array, interval: Array, nodes: int) -> Array:
    """Dual chances that growth is at most x and earlier growth is in the interval, if no shock is narrow."""
    theta = problem.theta
    every = np.ones(4)
    band = reach(theta, 0.0, 1.0, problem.step, problem.tol, 1.0)  # the frequencies of M
    count = nodes + (min(band, nodes) if theta[S_EPS] == 0 else 0)
    band = min(band, 2 * count)
    short = min(reach(theta, float(problem.horizon), 1.0, problem.step, problem.tol, 0.0), count)
    box = _box(problem, interval, count)
    series = _series(problem, box, max(count, band, 2 * short), every)
    cf = np.zeros((count, problem.width), np.complex128)
    _add_shared_level(cf, problem, series, short)

    first = _first_term(problem, count, every)
    earlier = _product(series.earlier, first)
    later = _product(series.later, first)
    still_side = _still(problem, problem.horizon, np.int64(1))
    still_sides = _product(still_side, still_side)
    still_middle = _still(problem, np.int64(0), np.int64(1))

    # A shock at the middle date, less the paths that have no other.
    moving_middle = _less(series.middle[:band], still_middle)
    roots = unit_roots(2 * count + band)
    spectrum = transform(moving_middle, 1 + 0j, roots)
    add(cf, _product(convolve(earlier, 1 + 0j, spectrum, roots), later), 1.0)
    add(cf, _product(convolve(box, 1 + 0j, spectrum, roots), still_sides), -1.0)

    # No shock at the middle date, which makes the changes independent, less the later one's mass at zero.
    inside = _product(still_middle, _chance_inside(earlier, box, still_side, interval))
    mass_at_zero = _product(inside, still_side)
    add(cf, _product(later, inside), 1.0)
    add(cf, mass_at_zero, -1.0)

    out = _cumulate(problem, cf, x)
    _add_middle_only(out, problem, moving_middle, still_sides, x, interval)
    _add_mass_at_zero(out, mass_at_zero, x)
    return out


@compiled
def _one_change(problem: Inversion, count: int, kept: Array) -> Array:
    lasting, date = factors(problem.theta, problem.horizon, problem.step, count, problem.width, kept)
    return _product(times(_product(lasting, date), date, count, -1.0), _first_term(problem, count, kept))


@compiled
def marginal(problem: Inversion, x: Array, nodes: int) -> Array:
    """Dual chances that growth is at most x, if no shock is narrow."""
    mass_at_zero = _still(problem, problem.horizon, np.int64(2))
    out = _cumulate(problem, _less(_one_change(problem, nodes, np.ones(4)), mass_at_zero), x)
    _add_mass_at_zero(out, mass_at_zero, x)
    return out


@compiled
def wide_marginal(problem: Inversion, x: Array, nodes: int, narrow: Array) -> Array:
    """Dual chances that growth is at most x and has a wide shock. ``narrow`` is 1 for each other shock."""
    cf = _less(_one_change(problem, nodes, np.ones(4)), _one_change(problem, nodes, narrow))
    return _cumulate(problem, cf, x)


@compiled
def _largest(series: Array) -> float:
    square = 0.0
    for i in range(len(series)):
        square = max(square, series[i, 0].real ** 2 + series[i, 0].imag ** 2)
    return math.sqrt(square)


@compiled
def wide_joint(problem: Inversion, x: Array, interval: Array, nodes: int, band: int, narrow: Array) -> Array:
    """As ``joint``, but only for the paths with a wide shock in at least two of A, M and B.

    Every wide shock has decayed after ``nodes`` frequencies, and the transitory ones after ``band``.
    """
    count = int(math.sqrt(nodes**2 + band**2))  # variances add when Gaussian curves are convolved
    every = np.ones(4)
    box = _box(problem, interval, count)
    whole = _series(problem, box, 2 * count, every)
    sharp = _series(problem, box, 2 * count, narrow)
    cf = np.zeros((count, problem.width), np.complex128)
    terms = np.int64(1)
    if narrow[P_PSI]:
        terms = _terms_needed(problem)
    else:
        short = reach(problem.theta, float(problem.horizon), 1.0, problem.step, problem.tol, 0.0)
        _add_shared_level(cf, problem, whole, min(short, count))
    mehler = _mehler(problem, count, terms, every)
    sharp_mehler = mehler if narrow[P_PSI] else _mehler(problem, count, terms, narrow)
    roots = unit_roots(4 * count)
    any_middle = transform(whole.middle, 1 + 0j, roots)
    fewer_roots = unit_roots(2 * count + band)
    wide_middle = transform(_less(whole.middle[:band], sharp.middle[:band]), 1 + 0j, fewer_roots)
    for j in range(terms):
        sharp_earlier = _product(sharp.earlier, sharp_mehler[j])
        sharp_later = _product(sharp.later, sharp_mehler[j])
        wide_earlier = _less(_product(whole.earlier, mehler[j]), sharp_earlier)
        wide_later = _less(_product(whole.later, mehler[j]), sharp_later)
        term = _product(convolve(wide_earlier, _turn(j), any_middle, roots), wide_later)
        add(term, _product(convolve(sharp_earlier, _turn(j), wide_middle, fewer_roots), wide_later), 1.0)
        add(term, _product(convolve(wide_earlier, _turn(j), wide_middle, fewer_roots), sharp_later), 1.0)
        add(cf, _product(term, _kappa_power(problem, j)), 1.0)
        if j and _largest(wide_later) * _largest(mehler[j]) < problem.tol:
            break  # a narrow persistent shock hardly shows at the frequencies of the wide ones
    return _cumulate(problem, cf, x)
