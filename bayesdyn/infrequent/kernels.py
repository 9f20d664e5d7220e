"""Distribution functions of growth, and their gradients.

The characteristic function of growth is a product over the shocks. Once the mass at zero is taken out it
decays, so a short Fourier series gives the distribution. Where it does not decay, as when a shock has a mean
but no variance, the rows are left to ``enumeration.py``.

``theta`` is in the order of ``parameters.NAMES``. The last axis of a "dual" array holds a value and then, if
its width is 13 and not 1, the derivatives with respect to ``theta``.
"""

import math

import numpy as np
from numba import njit

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
# Helpers go without Python wrappers, which halves the time to compile.
_compile = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
type Array = np.ndarray

P_PHI, P_PSI, P_ETA, P_XI, S_PHI, S_PSI, S_ETA, S_XI, RHO, MU_PHI, MU_XI, S_EPS = range(12)
MARGINAL, JOINT, CONDITIONAL = 1, 2, 3
_TIE = 1e-13  # a point mass this close to a threshold is at it
_RARE = 1e-3  # the least weight at which a shock is resolved, for the derivative at a probability of 0
_MAX_NODES = 60_000


@_compile
def _arrivals(p: float, rho: float, k: int) -> Array:
    """By count n: its binomial probability and 1 + rho + ... + rho^(n-1), each with its derivative."""
    out = np.zeros((k + 1, 4))
    out[0, 0] = 1.0
    for trial in range(1, k + 1):
        for n in range(trial, -1, -1):
            gain = (out[n - 1, 0] if n else 0.0) - out[n, 0]
            out[n, 0], out[n, 1] = out[n, 0] + p * gain, trial * gain
        out[trial, 2], out[trial, 3] = (
            1 + rho * out[trial - 1, 2],
            out[trial - 1, 2] + rho * out[trial - 1, 3],
        )
    return out


@_compile
def _shock(theta: Array, j: int) -> tuple[float, float, float, float]:
    """The chance that shock j leaves y alone, a bound on the chance that it does not, its mean and s.d."""
    p, sigma = theta[j], theta[4 + j]
    mu = theta[MU_PHI] if j == P_PHI else theta[MU_XI] if j == P_XI else 0.0
    if sigma == 0 and mu == 0 and (p == 0 or j == P_PSI or j == P_ETA):  # noqa: SIM109
        return 1.0, 0.0, 0.0, 0.0
    return 1 - p, max(p, _RARE), mu, sigma


@_compile
def _support(theta: Array, k: int, counts: Array, tol: float) -> tuple[float, float]:
    """Limits with at most ``tol`` of the mass of growth beyond each, by Chernoff's bound."""
    half = theta[S_PSI] ** 2 / (1 + theta[RHO])
    widest = k * theta[S_PHI] ** 2 + 2 * half * counts[k, 2] + (k * theta[MU_PHI]) ** 2 + theta[MU_XI] ** 2
    widest += 2 * (theta[S_ETA] ** 2 + theta[S_XI] ** 2 + theta[S_EPS] ** 2)
    s, low, high = math.sqrt(-2 * math.log(tol) / max(widest, 1e-200)), -np.inf, np.inf
    for _ in range(12):
        total = 0.0
        for n in range(k + 1):
            total += (abs(counts[n, 0]) + _RARE * abs(counts[n, 1])) * math.exp(half * counts[n, 2] * s * s)
        up = down = math.log(total / tol) + (theta[S_EPS] * s) ** 2
        for j in (P_PHI, P_ETA, P_XI):
            quiet, p, mu, sigma = _shock(theta, j)
            a = math.log(quiet + p * math.exp(s * mu + (sigma * s) ** 2 / 2))
            b = math.log(quiet + p * math.exp(-s * mu + (sigma * s) ** 2 / 2))
            up, down = up + (k * a if j == P_PHI else a + b), down + (k * b if j == P_PHI else a + b)
        if up + down < np.inf:
            low, high = max(low, -down / s), min(high, up / s)
        s *= 1.3
    return low, high


@_compile
def _reach(theta: Array, k: float, ends: float, step: float, tol: float, calm: float) -> int:
    """The frequencies needed until the characteristic function, less its constant, stays below ``tol``.

    It has ``ends`` transitory factors. Paths without a persistent shock count if ``calm`` is 1, not if it is 0.
    """
    nodes = 4.0
    while nodes < _MAX_NODES:
        u2 = (nodes * step) ** 2
        bound, atom = math.exp(-ends * theta[S_EPS] ** 2 * u2 / 2), 1.0 if theta[S_EPS] == 0 else 0.0
        for j in range(4):
            quiet, p, _, sigma = _shock(theta, j)
            power = k if j <= P_PSI else ends
            if j == P_PSI:  # 3/4, because its two growth rates have a correlation of at most 1/2
                rest = (1 - (1 - p) ** power) * math.exp(-0.75 * sigma**2 * u2 / (1 + theta[RHO]))
                bound *= rest + calm * quiet**power
            else:
                bound *= (quiet + p * math.exp(-(sigma**2) * u2 / 2)) ** power
            atom *= quiet**power
        if bound - calm * atom < tol:
            return int(nodes)
        nodes *= 1.15
    return _MAX_NODES


@_compile
def _atom(theta: Array, k: float, ends: float, width: int) -> Array:
    """The dual chance of no shock in k periods and at ``ends`` dates."""
    out = np.zeros(13)
    out[0] = 1.0 if theta[S_EPS] == 0 else 0.0
    for j in range(4):
        quiet, p, _, _ = _shock(theta, j)
        power = k if j <= P_PSI else ends
        if p > 0 and power > 0:
            slope = -power * quiet ** (power - 1) * out[0]
            for c in range(13):
                out[c] *= quiet**power
            out[1 + j] = slope
    return out[:width]


@_compile
def _times(a: Array, b: Array, count: int, sign: float) -> Array:
    """The first rows of a dual product, with ``b`` conjugated if ``sign`` is -1 and repeated if it is one row."""
    out = np.empty((count, a.shape[1]), np.complex128)
    for i in range(count):
        j = i if len(b) > 1 else 0
        first = complex(b[j, 0].real, sign * b[j, 0].imag)
        out[i, 0] = a[i, 0] * first
        for c in range(1, a.shape[1]):
            out[i, c] = a[i, c] * first + a[i, 0] * complex(b[j, c].real, sign * b[j, c].imag)
    return out


@_compile
def _factors(theta: Array, k: int, step: float, count: int, width: int) -> tuple[Array, Array]:
    """Dual characteristic functions of k periods of permanent shocks, and of one date's transitory ones."""
    z, t = np.zeros((count, width), np.complex128), np.zeros((count, width), np.complex128)
    turn_phi = complex(math.cos(step * theta[MU_PHI]), math.sin(step * theta[MU_PHI]))
    turn_xi = complex(math.cos(step * theta[MU_XI]), math.sin(step * theta[MU_XI]))
    angle_phi = angle_xi = 1 + 0j
    for i in range(count):
        u = i * step
        phi = angle_phi * math.exp(-((theta[S_PHI] * u) ** 2) / 2)
        xi = angle_xi * math.exp(-min((theta[S_XI] * u) ** 2 / 2, 100.0))
        eta = math.exp(-min((theta[S_ETA] * u) ** 2 / 2, 100.0))
        noise = math.exp(-((theta[S_EPS] * u) ** 2) / 2)
        angle_phi, angle_xi = angle_phi * turn_phi, angle_xi * turn_xi
        one, x, e = 1 + theta[P_PHI] * (phi - 1), 1 + theta[P_XI] * (xi - 1), 1 + theta[P_ETA] * (eta - 1)
        power, square, left = 1 + 0j, one, k - 1
        while left:
            power, square, left = power * square if left & 1 else power, square * square, left >> 1
        z[i, 0], t[i, 0] = power * one, x * e * noise
        if width > 1:
            a, b = k * power * theta[P_PHI] * phi * u, e * noise * theta[P_XI] * xi * u
            z[i, 1 + P_PHI], t[i, 1 + P_XI] = k * power * (phi - 1), e * noise * (xi - 1)
            z[i, 1 + MU_PHI], z[i, 1 + S_PHI] = 1j * a, -a * theta[S_PHI] * u
            t[i, 1 + MU_XI], t[i, 1 + S_XI] = 1j * b, -b * theta[S_XI] * u
            t[i, 1 + P_ETA] = x * noise * (eta - 1)
            t[i, 1 + S_ETA] = -x * noise * theta[P_ETA] * eta * theta[S_ETA] * u * u
            t[i, 1 + S_EPS] = -t[i, 0] * theta[S_EPS] * u * u
    return z, t


@_compile
def _persistent(theta: Array, counts: Array, step: float, count: int, width: int, terms: int) -> Array:
    """Duals ``A[j](u)``. Two adjacent changes have the characteristic function sum(A[j](u) A[j](v) kappa^j).

    Here kappa = (1 - rho) / (1 + rho), and ``A[0]`` is the characteristic function of a single change.
    """
    out = np.zeros((terms, count, width), np.complex128)
    sigma, shrink = theta[S_PSI], 1 / (1 + theta[RHO])
    for n in range(len(counts)):
        w, dw, total, slope = counts[n, 0], counts[n, 1], counts[n, 2], counts[n, 3]
        for i in range(count if abs(w) + abs(dw) > 1e-15 else 0):
            u = i * step
            decay = total * shrink * (sigma * u) ** 2
            if decay > 50:
                break
            term = math.exp(-decay) if n else 1.0
            for j in range(terms if n else 1):
                out[j, i, 0] += w * term
                if width > 1:
                    out[j, i, 1 + P_PSI] += dw * term
                    if n and sigma > 0:
                        out[j, i, 1 + S_PSI] += w * term * (j - 2 * decay) / sigma
                        out[j, i, 1 + RHO] += w * term * ((j - decay) * slope / total + decay * shrink)
                term *= sigma * total * u / math.sqrt(j + 1.0)
    return out


@_compile
def _integral(cf: Array, x: Array, start: float, low: float, high: float) -> Array:
    """The dual mass from ``start`` to each x of a measure on (low, high), from its Fourier coefficients."""
    n, width, step = len(x) + 1, cf.shape[1], 2 * math.pi / (high - low)
    sums, waves = np.zeros((width, n)), np.zeros((4, n))
    for j in range(n):
        at = min(max(x[j] if j < n - 1 else start, low), high)
        waves[0, j], waves[2, j], waves[3, j] = 1.0, math.cos(step * at), math.sin(step * at)
        for c in range(width):
            sums[c, j] = cf[0, c].real * at / (high - low)
    cos, sin, turn_cos, turn_sin = waves[0], waves[1], waves[2], waves[3]
    for i in range(1, len(cf)):
        for j in range(n):
            a, b = cos[j], sin[j]
            cos[j], sin[j] = a * turn_cos[j] - b * turn_sin[j], b * turn_cos[j] + a * turn_sin[j]
        scale = 1 / (math.pi * i)
        for c in range(width):
            real, imag = cf[i, c].real * scale, cf[i, c].imag * scale
            for j in range(n):
                sums[c, j] += real * sin[j] - imag * cos[j]
    out = np.empty((n - 1, width))
    for j in range(n - 1):
        for c in range(width):
            out[j, c] = sums[c, j] - sums[c, n - 1]
    return out


@_compile
def _add(target: Array, term: Array, factor: float) -> None:
    """Add a multiple of ``term`` to the first rows of ``target``, or to all if ``term`` has one row."""
    for i in range(len(term) if len(term) > 1 else len(target)):
        for c in range(target.shape[1]):
            target[i, c] += factor * term[i if len(term) > 1 else 0, c]


@_compile
def _row(values: Array) -> Array:
    out = np.empty((1, len(values)), np.complex128)
    for c in range(len(values)):
        out[0, c] = values[c]
    return out


@_compile
def _roots(least: int) -> Array:
    """The upper half of the roots of unity, for a transform of at least this length."""
    size = 4
    while size < least:
        size *= 2
    out = np.empty(size // 2, np.complex128)
    for i in range(size // 2):
        out[i] = complex(math.cos(2 * math.pi * i / size), math.sin(2 * math.pi * i / size))
    return out


@_compile
def _transform(half: Array, turn: complex, roots: Array) -> Array:
    """The fast Fourier transform, in bit-reversed order, of s = turn * half with s(-u) = conj(s(u)).

    It is real, so each column of the result holds two, as its real and imaginary parts.
    """
    size, width = 2 * len(roots), (half.shape[1] + 1) // 2
    a = np.zeros((size, width), np.complex128)
    for i in range(len(half)):
        for c in range(width):
            even, odd = turn * half[i, 2 * c], turn * half[i, 2 * c + 1] if 2 * c + 1 < half.shape[1] else 0j
            a[-i, c], a[i, c] = even.conjugate() + 1j * odd.conjugate(), even + 1j * odd
    span = size // 2
    while span:
        stride = size // (2 * span)
        for block in range(stride):
            for i in range(span):
                p, q = np.uint64(2 * span * block + i), np.uint64((2 * block + 1) * span + i)
                root = roots[i * stride]
                for c in range(width):
                    a[p, c], a[q, c] = a[p, c] + a[q, c], (a[p, c] - a[q, c]) * root
        span //= 2
    return a


@_compile
def _convolve(half: Array, turn: complex, spectrum: Array, roots: Array) -> Array:
    """The dual sum over u of s(u) R(v - u), at the frequencies v of ``half``, given the transform of R."""
    a, out = _transform(half, turn, roots), np.empty_like(half)
    size, width, span = len(a), a.shape[1], 1
    for i in range(size):
        own, other = a[i, 0].real, spectrum[i, 0].real
        for c in range(width):
            a[i, c] = a[i, c] * other + own * spectrum[i, c] - (0.0 if c else own * other)
    while span < size:
        stride = size // (2 * span)
        for block in range(stride):
            for i in range(span):
                p, q = np.uint64(2 * span * block + i), np.uint64((2 * block + 1) * span + i)
                root = roots[i * stride].conjugate()
                for c in range(width):
                    turned = a[q, c] * root
                    a[p, c], a[q, c] = a[p, c] + turned, a[p, c] - turned
        span *= 2
    back = turn.conjugate() / (2 * size)
    for i in range(len(half)):
        for c in range(half.shape[1]):
            ahead, behind = a[i, c // 2], a[-i, c // 2].conjugate()
            out[i, c] = back * ((behind - ahead) * 1j if c % 2 else ahead + behind)
    return out


@_compile
def _joint(
    theta: Array, k: int, x: Array, row: Array, counts: Array, grid: Array, tol: float, width: int
) -> Array:
    """Dual chances that growth is at most x and earlier growth is in the row's interval.

    The two share the transitory shocks of the middle date, which makes the sum over the earlier frequency a
    convolution, and the persistent level, which Mehler's expansion splits into a few products.
    """
    low, high, count = grid[0], grid[1], int(grid[2])
    step, a, b = 2 * math.pi / (high - low), min(max(row[3], low), high), min(max(row[4], low), high)
    band = _reach(theta, 0.0, 1.0, step, tol, 1.0)
    side, quiet = _row(_atom(theta, float(k), 1.0, width)), _row(_atom(theta, 0.0, 1.0, width))
    count += min(band, count) if theta[S_EPS] == 0 else 0
    band = min(band, 2 * count)
    short, terms, size = min(_reach(theta, float(k), 1.0, step, tol, 0.0), count), np.int64(1), 1.0
    while size**2 > tol:  # the size of the next term
        terms, size = terms + 1, 0.0
        for n in range(k + 1):
            size += abs(counts[n, 0]) * (counts[n, 2] * (1 - theta[RHO]) / 2) ** (terms / 2)
    length = max(count, band, 2 * short)
    z, t = _factors(theta, k, step, length, width)
    box, unit = np.zeros((count, width), np.complex128), np.zeros((length, width), np.complex128)
    for i in range(length):
        unit[i, 0] = 1.0
    box[0, 0] = (b - a) / (high - low)
    for i in range(1, count):
        middle = i * step * (a + b) / 2
        box[i, 0] = (
            complex(math.cos(middle), -math.sin(middle)) * math.sin(i * step * (b - a) / 2) / (math.pi * i)
        )
    earlier, later = _times(_times(z, t, count, -1.0), box, count, 1.0), _times(z, t, count, 1.0)
    mirrored = _times(unit, t, length, -1.0)

    # Terms of the expansion past the first, which have no point mass and decay fast.
    cf, roots = np.zeros((count, width), np.complex128), _roots(4 * short)
    spectrum = _transform(mirrored[: 2 * short], 1 + 0j, roots)
    mehler = _persistent(theta, counts, step, short, width, terms)
    power, kappa = unit[:1], np.zeros(13)
    kappa[0], kappa[1 + RHO] = (1 - theta[RHO]) / (1 + theta[RHO]), -2 / (1 + theta[RHO]) ** 2
    for j in range(1, terms):
        power = _times(power, _row(kappa[:width]), len(power), 1.0)
        summed = _convolve(_times(earlier, mehler[j], short, 1.0), 1j if j % 2 else 1 + 0j, spectrum, roots)
        _add(cf, _times(_times(summed, mehler[j], short, 1.0), power, short, 1.0), 1.0)
    cf = _times(cf, later, count, 1.0)

    # The first term, with the point masses taken out.
    first = _persistent(theta, counts, step, count, width, np.int64(1))[0]
    earlier, later = _times(earlier, first, count, 1.0), _times(later, first, count, 1.0)
    _add(mirrored, quiet, -1.0)
    _add(t, quiet, -1.0)
    roots, both = _roots(2 * count + band), _times(side, side, len(side), 1.0)
    spectrum = _transform(mirrored[:band], 1 + 0j, roots)
    _add(cf, _times(_convolve(earlier, 1 + 0j, spectrum, roots), later, count, 1.0), 1.0)
    _add(cf, _times(_convolve(box, 1 + 0j, spectrum, roots), both, count, 1.0), -1.0)
    inside, missed = np.zeros(width), 1.0 if row[3] - _TIE <= 0 <= row[4] + _TIE else 0.0
    for i in range(count):
        missed -= (2 if i else 1) * box[i, 0].real
        for c in range(width):
            inside[c] += (2 if i else 1) * earlier[i, c].real
    for c in range(width):
        inside[c] += missed * side[0, c].real
    alone = _times(quiet, _row(inside), len(side), 1.0)  # no shock at the middle date
    atom = _times(alone, side, len(side), 1.0)
    _add(cf, _times(later, alone, count, 1.0), 1.0)
    _add(cf, atom, -1.0)
    out, starts = _integral(cf, x, low, low, high), np.empty(len(x))
    for i in range(len(x)):
        starts[i] = min(max(a, -x[i]), b)
    spike = _integral(t[:band], starts, b, low, high)  # only the middle date has a shock
    for i in range(len(x)):
        for c in range(width):
            out[i, c] -= both[0, 0].real * spike[i, c] + (both[0, c].real * spike[i, 0] if c else 0.0)
            out[i, c] += atom[0, c].real if x[i] >= -_TIE else 0.0
    return out


@_compile
def _marginal(theta: Array, k: int, x: Array, counts: Array, grid: Array, width: int) -> Array:
    low, high, count = grid[0], grid[1], int(grid[2])
    step, atom = 2 * math.pi / (high - low), _atom(theta, float(k), 2.0, width)
    z, t = _factors(theta, k, step, count, width)
    cf = _times(_times(z, t, count, 1.0), t, count, -1.0)
    cf = _times(cf, _persistent(theta, counts, step, count, width, np.int64(1))[0], count, 1.0)
    _add(cf, _row(atom), -1.0)
    out = _integral(cf, x, low, low, high)
    for i in range(len(x)):
        for c in range(width if x[i] >= -_TIE else 0):
            out[i, c] += atom[c]
    return out


@njit(cache=True, **_OPTIONS)
def fourier(theta: Array, rows: Array, settings: Array) -> tuple[Array, Array]:
    """Return a dual for each row (kind, horizon, x, lower, upper), and the rows with those done set to kind 0.

    ``settings`` holds the tolerance and the width of a dual. Impossible parameters give NaN.
    """
    theta, rows, tol, width = theta.copy(), rows.copy(), settings[0], int(settings[1])
    out, seen, members = np.zeros((len(rows), width)), np.zeros(len(rows)), np.zeros(len(rows), np.int64)
    for j in range(12):
        low, high = -1e100 if MU_PHI <= j <= MU_XI else 0.0, 1.0 if j <= P_XI or j == RHO else 1e100
        for i in range(0 if low <= theta[j] <= high else len(rows)):
            out[i, 0], rows[i, 0] = np.nan, 0
    for first in range(len(rows)):
        row, size = rows[first].copy(), 0
        if seen[first] or not MARGINAL <= row[0] <= CONDITIONAL:
            continue
        for i in range(first, len(rows)):
            if (
                rows[i, 0] == row[0]
                and rows[i, 1] == row[1]
                and rows[i, 3] == row[3]
                and rows[i, 4] == row[4]
            ):
                members[size], seen[i], size = i, 1, size + 1
        k, x, grid = int(row[1]), np.empty(size + 1), np.empty(3)
        for i in range(size + 1):
            x[i] = rows[members[i], 2] if i < size else np.inf
        counts = _arrivals(theta[P_PSI], theta[RHO], k)
        grid[0], grid[1] = _support(theta, k, counts, tol)
        grid[2] = _reach(
            theta, float(k), 2.0 if row[0] == MARGINAL else 1.0, 2 * math.pi / (grid[1] - grid[0]), tol, 1.0
        )
        if grid[2] >= min(_MAX_NODES, 3000 * (k + 1)) or not 1e-50 < grid[1] - grid[0] < np.inf:
            continue  # listing the components is cheaper
        if row[0] == MARGINAL:
            duals = _marginal(theta, k, x, counts, grid, width)
        else:
            duals = _joint(theta, k, x, row, counts, grid, tol, width)
        given = max(duals[size, 0], tol) if row[0] == CONDITIONAL else 1.0
        for i in range(size):
            rows[members[i], 0], value = 0, duals[i, 0] / given
            for c in range(1, width):
                out[members[i], c] = (
                    duals[i, c] - (value * duals[size, c] if row[0] == CONDITIONAL else 0)
                ) / given
            out[members[i], 0] = min(max(value, 0.0), 1.0)
    return out, rows
