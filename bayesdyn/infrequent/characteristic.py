"""The factors of the characteristic function of growth, and the grid on which a series resolves them.

``theta`` is in the order of ``parameters.NAMES``. ``dual_series.py`` describes duals.
"""

import math

import numpy as np

from bayesdyn.infrequent.dual_series import Array, compiled

P_PHI, P_PSI, P_ETA, P_XI, S_PHI, S_PSI, S_ETA, S_XI, RHO, MU_PHI, MU_XI, S_EPS = range(12)
MAX_NODES = 60_000
_RARE = (
    1e-3  # the least weight at which an outcome is resolved, for the derivative at a probability of 0 or 1
)


@compiled
def arrivals(p: float, rho: float, k: int) -> Array:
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


@compiled
def _shock(theta: Array, j: int) -> tuple[float, float, float, float]:
    """Bounds on the chances that shock j leaves y alone and that it does not, then its mean and s.d."""
    p, sigma = theta[j], theta[4 + j]
    mu = theta[MU_PHI] if j == P_PHI else theta[MU_XI] if j == P_XI else 0.0
    if sigma == 0 and mu == 0 and (p == 0 or j == P_PSI or j == P_ETA):  # noqa: SIM109
        return 1.0, 0.0, 0.0, 0.0
    return max(1 - p, _RARE), max(p, _RARE), mu, sigma


@compiled
def support(theta: Array, k: int, counts: Array, tol: float) -> tuple[float, float]:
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


@compiled
def reach(theta: Array, k: float, ends: float, step: float, tol: float, calm: float) -> int:
    """The frequencies needed until the characteristic function, less its constant, stays below ``tol``.

    It has ``ends`` transitory factors. Paths without a persistent shock count if ``calm`` is 1, not if it is 0.
    """
    nodes = 4.0
    while nodes < MAX_NODES:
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
    return MAX_NODES


@compiled
def no_shock(theta: Array, k: float, ends: float, width: int) -> Array:
    """The dual chance of no shock in k periods and at ``ends`` dates."""
    out = np.zeros(13)
    out[0] = 1.0 if theta[S_EPS] == 0 else 0.0
    for j in range(4):
        quiet = 1 - theta[j]
        moves = _shock(theta, j)[1] > 0
        power = k if j <= P_PSI else ends
        if moves and power > 0:
            slope = -power * quiet ** (power - 1) * out[0]
            for c in range(13):
                out[c] *= quiet**power
            out[1 + j] = slope
    return out[:width]


@compiled
def factors(theta: Array, k: int, step: float, count: int, width: int, kept: Array) -> tuple[Array, Array]:
    """Dual characteristic functions of k periods of permanent shocks, and of one date's transitory ones.

    Paths on which shock j arrives count if ``kept[j]`` is 1, and not if it is 0. One period of one shock gives
    f = 1 + p (g - 1), with g = exp(i mu u - sigma^2 u^2 / 2). So df/dp = g - 1, df/dmu = i u p g and
    df/dsigma = -sigma u^2 p g, and k periods multiply each of these by k f^(k - 1).
    """
    z, t = np.zeros((count, width), np.complex128), np.zeros((count, width), np.complex128)
    turn_phi = complex(math.cos(step * theta[MU_PHI]), math.sin(step * theta[MU_PHI]))
    turn_xi = complex(math.cos(step * theta[MU_XI]), math.sin(step * theta[MU_XI]))
    angle_phi = angle_xi = 1 + 0j
    for i in range(count):
        u = i * step
        phi = kept[P_PHI] * angle_phi * math.exp(-((theta[S_PHI] * u) ** 2) / 2)
        xi = kept[P_XI] * angle_xi * math.exp(-min((theta[S_XI] * u) ** 2 / 2, 100.0))
        eta = kept[P_ETA] * math.exp(-min((theta[S_ETA] * u) ** 2 / 2, 100.0))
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


@compiled
def persistent(theta: Array, counts: Array, step: float, count: int, width: int, terms: int) -> Array:
    """Duals ``A[j](u)``. Two adjacent changes have the characteristic function sum(A[j](u) A[j](v) kappa^j).

    Here kappa = (1 - rho) / (1 + rho), and ``A[0]`` is the characteristic function of a single change. After n
    arrivals, with S = 1 + ... + rho^(n-1) and decay = S sigma^2 u^2 / (1 + rho), the term is
    exp(-decay) (sigma S u)^j / sqrt(j!). Its logarithm has the derivative (j - 2 decay) / sigma in sigma, and
    (j - decay) S' / S + decay / (1 + rho) in rho.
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
