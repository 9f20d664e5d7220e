r"""The Kalman filter of the error-components model, with its exact gradient by a backward pass.

The state is :math:`s = (\alpha + \beta h + u,\ \beta,\ z,\ \theta\epsilon_{-1})`, with mean :math:`x` and
covariance :math:`P` given the past. With :math:`Z = (p_t, 0, 1, \phi_t)`, :math:`q = var(\epsilon)` and the
transition :math:`T`, which adds the slope to the level, shrinks :math:`z` by :math:`\rho` and forgets the rest:

    g = P Z               the state's covariance with y
    w = 1 / (Z'g + φ²q)   the precision of y, or 0 in a gap
    m = T g + θφq e₄      the next state's covariance with y
    v = y - Z'x           the surprise, which adds (log w - w v² - log 2π) / 2 to the log-likelihood
    x⁺ = T x + w v m,     P⁺ = T P T' - w m m' + diag(var Δu, 0, λ² var ξ, θ²q)

A partial year adds a mean of its own to Z'x, and a variance of its own to 1 / w.

Only x and v depend on y, so people who share their entry and their gaps share the rest: they form a group.

The backward pass carries r, the derivative of a person's remaining log-likelihood in x⁺, and B, that of her
group's weighted sum in P⁺. Writing Σ for the weighted sum over the group, and d for derivatives:

    dv = w (r'm - v),     r⁻ = T'r - dv Z
    dF = w (w (Σv²/2 - m'Σrv + m'Bm) - Σ1/2),  where F = 1/w
    dm = w (Σrv - 2Bm),   dg = T'dm + dF Z
    dZ = P dg + dF g - Σ dv x,   B⁻ = T'BT + (dg Z' + Z dg') / 2

Each parameter then collects its part from the line of the forward pass in which it stands.
"""

from functools import partial
from typing import NamedTuple

import numba
import numpy as np

from bayesdyn.components.parameters import ALPHA, BETA, COV, INITIAL, ONE, RHO, THETA
from bayesdyn.inference.kernel_cache import cached_kernel

FIRST_SHOCK = ONE + 1  # the shocks follow the fixed slots of theta
WALK, AR, NOISE = 0, 1, 2  # the shocks, and in the same order the loadings of their parts
BY_Y, PERMANENT, PERSISTENT, SLOPE = 0, 1, 2, 3  # what `run` can record
MEAN, VARIANCE = 0, 1  # of an added noise
LOG_2PI = np.log(2 * np.pi)

_compiled = partial(cached_kernel, fastmath={"contract"})
# Inlined and without reference counts, which would cost more than the arithmetic that a helper does.
_helper = numba.njit(
    error_model="numpy",
    fastmath={"contract"},
    forceinline=True,
    _nrt=False,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)
_inlined = numba.njit(error_model="numpy", inline="always")  # for those that take lists


class Groups(NamedTuple):
    """People who share their entry and their gaps, and the calendar on which they live."""

    seen: np.ndarray  # (group, period)
    experience: np.ndarray  # (group,): in the first period of the panel
    members: np.ndarray  # rows of y, group after group
    bounds: np.ndarray  # (group + 1,): where each group starts in `members`
    slots: np.ndarray  # (part, period): each loading's place in theta, reaching back to the earliest entry
    ends: np.ndarray  # (shock + 1,): where each variance polynomial starts in theta
    oldest: np.ndarray  # (1,): the experience at which the polynomials level off
    marks: np.ndarray  # (group, period): bit k is set where the k-th added noise reaches y
    noises: np.ndarray  # (noise, 2): the places in theta of its mean, or -1, and of its variance


class State(NamedTuple):
    """A vector over the state."""

    level: float
    slope: float
    ar: float
    carried: float


class Matrix(NamedTuple):
    """A symmetric matrix over the state, named by the initials of row and column."""

    ll: float
    ls: float
    la: float
    lc: float
    ss: float
    sa: float
    sc: float
    aa: float
    ac: float
    cc: float


class KalmanStep(NamedTuple):
    """What a group shares in one period, in the notation above."""

    p: Matrix
    z: State
    g: State
    m: State
    w: float
    q: float
    offset: float  # the mean of the added noises


class Trail(NamedTuple):
    """One person's expected state in one period, and her surprise."""

    x: State
    v: float


class GroupSums(NamedTuple):
    """The weighted sums over a group that the backward pass needs from its members, in one period."""

    vv: float
    rv: State
    dv_level: float
    dv_carried: float
    dv: float
    r_ar: float  # r times x, in the AR(1)


# Small linear algebra, written out so that it stays in registers.


@_helper
def _dot(a: State, b: State) -> float:
    return a.level * b.level + a.slope * b.slope + a.ar * b.ar + a.carried * b.carried


@_helper
def _plus(a: State, factor: float, b: State) -> State:
    return State(
        a.level + factor * b.level,
        a.slope + factor * b.slope,
        a.ar + factor * b.ar,
        a.carried + factor * b.carried,
    )


@_helper
def _zero() -> State:
    return State(0.0, 0.0, 0.0, 0.0)


@_helper
def _times(p: Matrix, a: State) -> State:
    return State(
        _dot(State(p.ll, p.ls, p.la, p.lc), a),
        _dot(State(p.ls, p.ss, p.sa, p.sc), a),
        _dot(State(p.la, p.sa, p.aa, p.ac), a),
        _dot(State(p.lc, p.sc, p.ac, p.cc), a),
    )


@_helper
def _plus_outer(p: Matrix, factor: float, a: State, b: State) -> Matrix:
    """p + factor (a b' + b a') / 2."""
    half = factor / 2
    return Matrix(
        p.ll + factor * a.level * b.level,
        p.ls + half * (a.level * b.slope + a.slope * b.level),
        p.la + half * (a.level * b.ar + a.ar * b.level),
        p.lc + half * (a.level * b.carried + a.carried * b.level),
        p.ss + factor * a.slope * b.slope,
        p.sa + half * (a.slope * b.ar + a.ar * b.slope),
        p.sc + half * (a.slope * b.carried + a.carried * b.slope),
        p.aa + factor * a.ar * b.ar,
        p.ac + half * (a.ar * b.carried + a.carried * b.ar),
        p.cc + factor * a.carried * b.carried,
    )


@_helper
def _ahead(x: State, rho: float) -> State:
    """T x."""
    return State(x.level + x.slope, x.slope, rho * x.ar, 0.0)


@_helper
def _behind(r: State, rho: float) -> State:
    """T' r."""
    return State(r.level, r.level + r.slope, rho * r.ar, 0.0)


@_helper
def _matrix_ahead(p: Matrix, rho: float, shocks: State) -> Matrix:
    """T P T' plus the variances of the shocks."""
    level = p.ll + 2 * p.ls + p.ss + shocks.level
    ar = rho * rho * p.aa + shocks.ar
    return Matrix(
        level, p.ls + p.ss, rho * (p.la + p.sa), 0.0, p.ss, rho * p.sa, 0.0, ar, 0.0, shocks.carried
    )


@_helper
def _matrix_behind(b: Matrix, rho: float) -> Matrix:
    """T' B T."""
    slope = b.ll + 2 * b.ls + b.ss
    return Matrix(
        b.ll, b.ll + b.ls, rho * b.la, 0.0, slope, rho * (b.la + b.sa), 0.0, rho * rho * b.aa, 0.0, 0.0
    )


# The parameters.


@_helper
def _variance(theta: np.ndarray, groups: Groups, shock: int, experience: float) -> float:
    """A shock's variance: a polynomial in experience, by Horner's rule."""
    h = min(experience, groups.oldest[0])
    value = 0.0
    slot = groups.ends[shock + 1]
    while slot > groups.ends[shock]:
        slot -= 1
        value = value * h + theta[np.uintp(slot)]
    return value


@_helper
def _collect_variance(score: np.ndarray, groups: Groups, shock: int, experience: float, slope: float) -> None:
    """Pass the derivative in a shock's variance on to the coefficients of its polynomial."""
    h = min(experience, groups.oldest[0])
    slot = groups.ends[shock]
    while slot < groups.ends[shock + 1]:
        score[np.uintp(slot)] += slope
        slope *= h
        slot += 1


@_helper
def _slot(groups: Groups, part: int, period: int) -> np.uintp:
    """The place in theta of a loading. Periods before the panel's first are negative."""
    return np.uintp(groups.slots[part, np.uintp(period + groups.slots.shape[1] - groups.seen.shape[1])])


@_helper
def _span(groups: Groups, group: int) -> tuple[int, int]:
    """The first and the last period in which a group is seen."""
    first = 0
    last = groups.seen.shape[1] - 1
    while first < last and not groups.seen[group, first]:
        first += 1
    while last > first and not groups.seen[group, last]:
        last -= 1
    return first, last


# From entry to the first observation. A career may open with a fraction of a period, and then with a whole one
# at each later date.


@_helper
def _career_so_far(experience: float) -> tuple[int, float]:
    whole = int(experience + 1e-9)
    return whole, max(experience - whole, 0.0)


@_helper
def _early_ar_shock(theta: np.ndarray, groups: Groups, step: int, fraction: float) -> float:
    """The variance that reaches the AR(1) at one step since entry, before its loading."""
    variance = _variance(theta, groups, AR, fraction + step)
    if step > 0:
        return variance
    return fraction * variance + (1 - fraction * (1 - theta[RHO] ** 2)) * theta[INITIAL]


@_helper
def _enter(theta: np.ndarray, groups: Groups, h: float, first: int, early: np.ndarray) -> Matrix:
    """The state's covariance at experience h in period ``first``. ``early`` keeps the AR(1)'s on the way."""
    steps, fraction = _career_so_far(h)
    walk = 0.0
    ar = 0.0
    for step in range(steps + 1):
        early[step] = ar
        walk += (1.0 if step else fraction) * _variance(theta, groups, WALK, fraction + step)
        loading = theta[_slot(groups, AR, first - steps + step)]
        ar = theta[RHO] ** 2 * ar + loading**2 * _early_ar_shock(theta, groups, step, fraction)
    level = theta[ALPHA] + h * (2 * theta[COV] + h * theta[BETA]) + walk
    carried = theta[THETA] ** 2 * _variance(theta, groups, NOISE, max(h - 1, 0.0))
    return Matrix(level, theta[COV] + h * theta[BETA], 0.0, 0.0, theta[BETA], 0.0, 0.0, ar, 0.0, carried)


@_helper
def _collect_entry(
    score: np.ndarray, b: Matrix, theta: np.ndarray, groups: Groups, h: float, first: int, early: np.ndarray
) -> None:
    """The backward pass of ``_enter``."""
    rho = theta[RHO]
    before = max(h - 1, 0.0)
    score[ALPHA] += b.ll
    score[COV] += 2 * (h * b.ll + b.ls)
    score[BETA] += h * (h * b.ll + 2 * b.ls) + b.ss
    score[THETA] += 2 * theta[THETA] * _variance(theta, groups, NOISE, before) * b.cc
    _collect_variance(score, groups, NOISE, before, theta[THETA] ** 2 * b.cc)
    steps, fraction = _career_so_far(h)
    d_ar = b.aa
    for step in range(steps, -1, -1):
        length = 1.0 if step else fraction
        slot = _slot(groups, AR, first - steps + step)
        d_shock = d_ar * theta[slot] ** 2
        _collect_variance(score, groups, WALK, fraction + step, length * b.ll)
        _collect_variance(score, groups, AR, fraction + step, length * d_shock)
        score[slot] += 2 * d_ar * theta[slot] * _early_ar_shock(theta, groups, step, fraction)
        score[RHO] += 2 * rho * early[step] * d_ar
        if step == 0:
            score[INITIAL] += d_shock * (1 - fraction * (1 - rho * rho))
            score[RHO] += 2 * rho * fraction * theta[INITIAL] * d_shock
        d_ar *= rho * rho


# What a group shares.


@_helper
def _observe(p: Matrix, theta: np.ndarray, groups: Groups, group: int, period: int) -> KalmanStep:
    z = State(theta[_slot(groups, WALK, period)], 0.0, 1.0, theta[_slot(groups, NOISE, period)])
    q = _variance(theta, groups, NOISE, groups.experience[group] + period)
    g = _times(p, z)
    offset = 0.0
    added = 0.0
    for noise in range(len(groups.noises)):
        if groups.marks[group, period] >> noise & 1:
            offset += theta[groups.noises[noise, MEAN]] if groups.noises[noise, MEAN] >= 0 else 0.0
            added += theta[groups.noises[noise, VARIANCE]]
    w = 1 / (_dot(z, g) + z.carried**2 * q + added) if groups.seen[group, period] else 0.0
    m = _plus(_ahead(g, theta[RHO]), theta[THETA] * z.carried * q, State(0.0, 0.0, 0.0, 1.0))
    return KalmanStep(p, z, g, m, w, q, offset)


@_helper
def _predict(step: KalmanStep, theta: np.ndarray, groups: Groups, group: int, period: int) -> Matrix:
    """The covariance of the state in ``period``, from the step before it."""
    h = groups.experience[group] + period
    ar = theta[_slot(groups, AR, period)] ** 2 * _variance(theta, groups, AR, h)
    shocks = State(_variance(theta, groups, WALK, h), 0.0, ar, theta[THETA] ** 2 * step.q)
    return _plus_outer(_matrix_ahead(step.p, theta[RHO], shocks), -step.w, step.m, step.m)


@_helper
def _collect_shocks(
    score: np.ndarray, b: Matrix, theta: np.ndarray, groups: Groups, group: int, period: int
) -> None:
    """The backward pass of ``_predict``, in the shocks to the walk and to the AR(1)."""
    h = groups.experience[group] + period
    slot = _slot(groups, AR, period)
    _collect_variance(score, groups, WALK, h, b.ll)
    _collect_variance(score, groups, AR, h, b.aa * theta[slot] ** 2)
    score[slot] += 2 * b.aa * theta[slot] * _variance(theta, groups, AR, h)


@_helper
def _collect_step(
    score: np.ndarray,
    b: Matrix,
    step: KalmanStep,
    sums: GroupSums,
    weight: float,
    theta: np.ndarray,
    groups: Groups,
    group: int,
    period: int,
) -> Matrix:
    """The backward pass of one period; returns B for the period before."""
    p, z, g, m, w, q, _ = step
    rho = theta[RHO]
    ma = theta[THETA]
    phi = z.carried
    bm = _times(b, m)
    d_f = w * (w * (sums.vv / 2 - _dot(m, sums.rv) + _dot(m, bm)) - weight / 2)
    d_m = _plus(_zero(), w, _plus(sums.rv, -2.0, bm))
    d_g = _plus(_behind(d_m, rho), d_f, z)
    d_z = _plus(_times(p, d_g), d_f, g)
    score[_slot(groups, WALK, period)] += d_z.level - sums.dv_level
    score[_slot(groups, NOISE, period)] += (
        d_z.carried - sums.dv_carried + q * (2 * phi * d_f + ma * d_m.carried)
    )
    for noise in range(len(groups.noises)):
        if groups.marks[group, period] >> noise & 1:
            score[groups.noises[noise, VARIANCE]] += d_f
            if groups.noises[noise, MEAN] >= 0:
                score[groups.noises[noise, MEAN]] -= sums.dv
    d_q = phi * (phi * d_f + ma * d_m.carried) + ma * ma * b.cc
    _collect_variance(score, groups, NOISE, groups.experience[group] + period, d_q)
    score[THETA] += q * (phi * d_m.carried + 2 * ma * b.cc)
    score[RHO] += d_m.ar * g.ar + sums.r_ar + 2 * (b.la * (p.la + p.sa) + b.sa * p.sa + rho * b.aa * p.aa)
    return _plus_outer(_matrix_behind(b, rho), 1.0, d_g, z)


@_helper
def _no_sums() -> GroupSums:
    return GroupSums(0.0, _zero(), 0.0, 0.0, 0.0, 0.0)


@_helper
def _add_member(sums: GroupSums, weight: float, x: State, v: float, r: State, d_v: float) -> GroupSums:
    return GroupSums(
        sums.vv + weight * v * v,
        _plus(sums.rv, weight * v, r),
        sums.dv_level + weight * d_v * x.level,
        sums.dv_carried + weight * d_v * x.carried,
        sums.dv + weight * d_v,
        sums.r_ar + weight * r.ar * x.ar,
    )


@_inlined
def _share(
    theta: np.ndarray, groups: Groups, group: int, steps: list[KalmanStep], early: np.ndarray
) -> float:
    """Fill in a group's steps, and return the part of the log-likelihood that does not depend on y."""
    first, last = _span(groups, group)
    p = _enter(theta, groups, groups.experience[group] + first, first, early)
    total = 0.0
    product = 1.0  # precisions are multiplied up, since a logarithm is dear
    for period in range(first, last + 1):
        step = steps[period] = _observe(p, theta, groups, group, period)
        if groups.seen[group, period]:
            total -= LOG_2PI
            product *= step.w if step.w > 0 else np.nan
            if not 1e-100 < product < 1e100:
                total += np.log(product)
                product = 1.0
        if period < last:
            p = _predict(step, theta, groups, group, period + 1)
    return (total + np.log(product)) / 2


@_inlined
def _filter_member(
    y: np.ndarray, rho: float, steps: list[KalmanStep], trail: list[Trail], span: tuple[int, int]
) -> float:
    """Fill in one person's trail, and return the rest of her log-likelihood."""
    x = _zero()
    total = 0.0
    for period in range(span[0], span[1] + 1):
        step = steps[period]
        v = y[period] - step.offset - _dot(step.z, x) if step.w else 0.0
        total -= step.w * v * v / 2
        trail[period] = Trail(x, v)
        x = _plus(_ahead(x, rho), step.w * v, step.m)
    return total


@_helper
def _record(
    records: np.ndarray, person: int, period: int, step: KalmanStep, x: State, r: State, d_v: float
) -> None:
    state = _plus(x, 1.0, _times(step.p, r))
    records[person, period, BY_Y] = d_v
    records[person, period, PERMANENT] = step.z.level * state.level
    records[person, period, PERSISTENT] = state.ar
    records[person, period, SLOPE] = state.slope


@_compiled
def run(
    theta: np.ndarray, y: np.ndarray, groups: Groups, weights: np.ndarray, records: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each person's log-likelihood, and each group's weighted gradient in theta.

    Unless it is empty, ``records`` (person, period, 4) receives for people who have weight the derivative in
    each y, and the expected permanent part, persistent part and slope given all their observations.
    """
    rho = theta[RHO]
    loglik = np.zeros(len(y))
    scores = np.zeros((len(groups.experience), len(theta)))
    nothing = Matrix(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    steps = [KalmanStep(nothing, _zero(), _zero(), _zero(), 0.0, 0.0, 0.0)] * y.shape[1]
    sums = [_no_sums()] * y.shape[1]
    trail = [Trail(_zero(), 0.0)] * y.shape[1]
    early = np.empty(groups.slots.shape[1] + 1)
    for group in range(len(groups.experience)):
        first, last = _span(groups, group)
        constant = _share(theta, groups, group, steps, early)
        group_weight = 0.0
        counted = False
        for position in range(groups.bounds[group], groups.bounds[group + 1]):
            person = groups.members[position]
            total = constant + _filter_member(y[person], rho, steps, trail, (first, last))
            loglik[person] = total if np.isfinite(total) else -np.inf
            if weights[person] == 0 or not np.isfinite(total):
                continue
            group_weight += weights[person]
            r = _zero()
            for period in range(last, first - 1, -1):
                step = steps[period]
                x, v = trail[period]
                d_v = step.w * (_dot(r, step.m) - v)
                sums[period] = _add_member(
                    sums[period] if counted else _no_sums(), weights[person], x, v, r, d_v
                )
                r = _plus(_behind(r, rho), -d_v, step.z)
                if len(records):
                    _record(records, person, period, step, x, r, d_v)
            counted = True
        if counted:
            score = scores[group]
            b = nothing
            for period in range(last, first - 1, -1):
                if period < last:
                    _collect_shocks(score, b, theta, groups, group, period + 1)
                b = _collect_step(
                    score, b, steps[period], sums[period], group_weight, theta, groups, group, period
                )
            _collect_entry(score, b, theta, groups, groups.experience[group] + first, first, early)
    return loglik, scores


@_compiled
def loglik_and_gradient(
    theta: np.ndarray,
    y: np.ndarray,
    seen: np.ndarray,
    experience: np.ndarray,
    members: np.ndarray,
    bounds: np.ndarray,
    slots: np.ndarray,
    ends: np.ndarray,
    oldest: np.ndarray,
    marks: np.ndarray,
    noises: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each person's log-likelihood, and the gradient of their weighted sum."""
    groups = Groups(seen, experience, members, bounds, slots, ends, oldest, marks, noises)
    loglik, scores = run(theta, y, groups, weights, np.empty((0, 0, 4)))
    return loglik, scores.sum(axis=0)
