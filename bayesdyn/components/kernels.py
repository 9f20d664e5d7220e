"""The Kalman filter of the error-components model, with the exact gradient by a backward pass."""

import numba
import numpy as np

# The fixed slots of theta, as in layout.py. They are repeated because numba's cache watches only this file.
ALPHA, COV, BETA, RHO, INITIAL, THETA, FIRST_SHOCK = 0, 1, 2, 3, 4, 5, 7
LOG_2PI = np.log(2 * np.pi)

_compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
# Inlined and without reference counts, which would cost more than the arithmetic that a helper does.
_helper = numba.njit(
    error_model="numpy", forceinline=True, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


@_helper
def _polynomial(theta: np.ndarray, first: int, stop: int, h: float) -> float:
    value = theta[np.uintp(stop - 1)]
    while stop - 1 > first:
        stop -= 1
        value = value * h + theta[np.uintp(stop - 1)]
    return value


@_helper
def _spread(score: np.ndarray, person: int, first: int, stop: int, h: float, weight: float) -> None:
    """Pass the derivative with respect to a polynomial's value on to its coefficients."""
    score[person, np.uintp(first)] += weight
    while first + 1 < stop:
        first, weight = first + 1, weight * h
        score[person, np.uintp(first)] += weight


@_compiled
def kalman(
    theta: np.ndarray,
    y: np.ndarray,
    seen: np.ndarray,
    experience: np.ndarray,
    slots: np.ndarray,
    shape: np.ndarray,
    states: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each person's log-likelihood and its gradient; fill ``states`` unless it is empty.

    ``y`` and ``seen`` are (person, period), and ``experience`` is that of the first period. ``slots`` gives
    the position in theta of the three loadings, by period, reaching back to the earliest entry. ``shape``
    holds the ends of the three variance polynomials in theta, then the experience at which they level off.

    The state is (alpha + beta h + u, beta, z, the moving-average term carried over). Its mean is x, its
    covariance p, and r and b are the derivatives of the remaining log-likelihood with respect to them.
    The matrices are written out because they are small and mostly zero.
    """
    people, periods = y.shape
    back = slots.shape[1] - periods
    walk, ar, noise, end, oldest = (
        np.int64(FIRST_SHOCK),
        int(shape[0]),
        int(shape[1]),
        int(shape[2]),
        shape[3],
    )
    rho, ma = theta[RHO], theta[THETA]
    loglik, score = np.zeros(people), np.zeros((people, len(theta)))
    tape, early = np.empty((periods, 21)), np.empty(back + periods + 1)
    for i in range(people):
        first, last = 0, periods - 1
        while first < last and not seen[i, first]:
            first += 1
        while last > first and not seen[i, last]:
            last -= 1

        # Variances build up between entry and the first observation.
        h0 = experience[i] + first
        steps = int(h0 + 1e-9)
        fraction, entry = max(h0 - steps, 0.0), back + first - steps
        kept = 1 - fraction * (1 - rho * rho)
        var_u = var_z = 0.0
        for j in range(steps + 1):
            h, length = min(fraction + j, oldest), fraction if j == 0 else 1.0
            shock = length * _polynomial(theta, ar, noise, h) + (kept * theta[INITIAL] if j == 0 else 0.0)
            early[j] = var_z
            var_u += length * _polynomial(theta, walk, ar, h)
            var_z = rho * rho * var_z + theta[slots[1, entry + j]] ** 2 * shock
        h_before = min(max(h0 - 1, 0.0), oldest)
        q_before = _polynomial(theta, noise, end, h_before)
        x0 = x1 = x2 = x3 = p02 = p03 = p12 = p13 = p23 = 0.0
        p00 = theta[ALPHA] + h0 * (2 * theta[COV] + h0 * theta[BETA]) + var_u
        p01, p11, p22, p33 = theta[COV] + h0 * theta[BETA], theta[BETA], var_z, ma * ma * q_before

        total, product = 0.0, 1.0  # variances are multiplied up, since a logarithm is dear
        for t in range(first, last + 1):
            load, phi = theta[slots[0, back + t]], theta[slots[2, back + t]]
            q = _polynomial(theta, noise, end, min(experience[i] + t, oldest))
            g0, g1 = load * p00 + p02 + phi * p03, load * p01 + p12 + phi * p13
            g2, g3 = load * p02 + p22 + phi * p23, load * p03 + p23 + phi * p33
            v = w = 0.0  # the forecast error and its precision
            if seen[i, t]:
                variance = load * g0 + g2 + phi * (g3 + phi * q)
                v, w = y[i, t] - load * x0 - x2 - phi * x3, 1 / variance
                total, product = total - 0.5 * (LOG_2PI + v * v * w), product * variance
                if not 1e-100 < product < 1e100:
                    total, product = total - 0.5 * np.log(product), 1.0
            tape[t, 0], tape[t, 1], tape[t, 2], tape[t, 3] = x0, x1, x2, x3
            tape[t, 4], tape[t, 5], tape[t, 6], tape[t, 7], tape[t, 8] = p00, p01, p02, p03, p11
            tape[t, 9], tape[t, 10], tape[t, 11], tape[t, 12], tape[t, 13] = p12, p13, p22, p23, p33
            tape[t, 14], tape[t, 15], tape[t, 16], tape[t, 17] = g0, g1, g2, g3
            tape[t, 18], tape[t, 19], tape[t, 20] = v, w, q
            if t < last:
                h = min(experience[i] + t + 1, oldest)
                m0, m1, m2, m3 = g0 + g1, g1, rho * g2, ma * phi * q
                k0, k1, k2, k3 = m0 * w, m1 * w, m2 * w, m3 * w
                x0, x1, x2, x3 = x0 + x1 + k0 * v, x1 + k1 * v, rho * x2 + k2 * v, k3 * v
                p00 += 2 * p01 + p11 + _polynomial(theta, walk, ar, h) - k0 * m0
                p01, p11 = p01 + p11 - k0 * m1, p11 - k1 * m1
                p02, p12 = rho * (p02 + p12) - k0 * m2, rho * p12 - k1 * m2
                shock = theta[slots[1, back + t + 1]] ** 2 * _polynomial(theta, ar, noise, h)
                p22 = rho * rho * p22 + shock - k2 * m2
                p03, p13, p23, p33 = -k0 * m3, -k1 * m3, -k2 * m3, ma * ma * q - k3 * m3
        total -= 0.5 * np.log(product)
        if not np.isfinite(total):
            loglik[i] = -np.inf
            continue
        loglik[i] = total

        r0 = r1 = r2 = r3 = b00 = b01 = b02 = b03 = b11 = b12 = b13 = b22 = b23 = b33 = d_rho = d_ma = 0.0
        for t in range(last, first - 1, -1):
            x0, x1, x2, x3 = tape[t, 0], tape[t, 1], tape[t, 2], tape[t, 3]
            p00, p01, p02, p03, p11 = tape[t, 4], tape[t, 5], tape[t, 6], tape[t, 7], tape[t, 8]
            p12, p13, p22, p23, p33 = tape[t, 9], tape[t, 10], tape[t, 11], tape[t, 12], tape[t, 13]
            g0, g1, g2, g3 = tape[t, 14], tape[t, 15], tape[t, 16], tape[t, 17]
            v, w, q = tape[t, 18], tape[t, 19], tape[t, 20]
            load, phi = theta[slots[0, back + t]], theta[slots[2, back + t]]
            if t < last:
                h, slot = min(experience[i] + t + 1, oldest), slots[1, back + t + 1]
                _spread(score, i, walk, ar, h, b00)
                _spread(score, i, ar, noise, h, b22 * theta[slot] ** 2)
                score[i, slot] += 2 * b22 * theta[slot] * _polynomial(theta, ar, noise, h)
            m0, m1, m2, m3 = g0 + g1, g1, rho * g2, ma * phi * q
            c0, c1 = b00 * m0 + b01 * m1 + b02 * m2 + b03 * m3, b01 * m0 + b11 * m1 + b12 * m2 + b13 * m3
            c2, c3 = b02 * m0 + b12 * m1 + b22 * m2 + b23 * m3, b03 * m0 + b13 * m1 + b23 * m2 + b33 * m3
            ahead = r0 * m0 + r1 * m1 + r2 * m2 + r3 * m3
            d_v = w * (ahead - v)
            d_f = w * (w * (v * (0.5 * v - ahead) + c0 * m0 + c1 * m1 + c2 * m2 + c3 * m3) - 0.5)
            d_m0, d_m1 = w * (r0 * v - 2 * c0), w * (r1 * v - 2 * c1)
            d_m2, d_m3 = w * (r2 * v - 2 * c2), w * (r3 * v - 2 * c3)
            d_g0, d_g1, d_g2, d_g3 = d_m0 + load * d_f, d_m0 + d_m1, rho * d_m2 + d_f, phi * d_f
            d_load = d_f * g0 - d_v * x0 + d_g0 * p00 + d_g1 * p01 + d_g2 * p02 + d_g3 * p03
            d_phi = d_f * (g3 + 2 * phi * q) - d_v * x3 + d_g0 * p03 + d_g1 * p13 + d_g2 * p23 + d_g3 * p33
            score[i, slots[0, back + t]] += d_load
            score[i, slots[2, back + t]] += d_phi + d_m3 * ma * q
            d_q = phi * (d_f * phi + d_m3 * ma) + b33 * ma * ma
            _spread(score, i, noise, end, min(experience[i] + t, oldest), d_q)
            d_ma += q * (d_m3 * phi + 2 * ma * b33)
            d_rho += d_m2 * g2 + r2 * x2 + 2 * (b02 * (p02 + p12) + b12 * p12 + rho * b22 * p22)
            r0, r1, r2, r3 = r0 - d_v * load, r0 + r1, rho * r2 - d_v, -d_v * phi
            b11 += b00 + 2 * b01
            b01 += b00 + 0.5 * d_g1 * load
            b00 += d_g0 * load
            b12 = rho * (b02 + b12) + 0.5 * d_g1
            b02 = rho * b02 + 0.5 * (d_g0 + d_g2 * load)
            b22 = rho * rho * b22 + d_g2
            b03, b13 = 0.5 * (d_g0 * phi + d_g3 * load), 0.5 * d_g1 * phi
            b23, b33 = 0.5 * (d_g2 * phi + d_g3), d_g3 * phi
            if len(states):
                states[i, t, 0] = load * (x0 + p00 * r0 + p01 * r1 + p02 * r2 + p03 * r3)
                states[i, t, 1] = x2 + p02 * r0 + p12 * r1 + p22 * r2 + p23 * r3
                states[i, t, 2] = x1 + p01 * r0 + p11 * r1 + p12 * r2 + p13 * r3

        score[i, ALPHA] = b00
        score[i, COV] = 2 * (h0 * b00 + b01)
        score[i, BETA] = h0 * (h0 * b00 + 2 * b01) + b11
        score[i, THETA] = d_ma + 2 * ma * q_before * b33
        _spread(score, i, noise, end, h_before, ma * ma * b33)
        for j in range(steps, -1, -1):
            h, length, slot = min(fraction + j, oldest), fraction if j == 0 else 1.0, slots[1, entry + j]
            shock, d_shock = length * _polynomial(theta, ar, noise, h), b22 * theta[slot] ** 2
            if j == 0:
                shock += kept * theta[INITIAL]
                score[i, INITIAL] = d_shock * kept
                d_rho += 2 * rho * fraction * theta[INITIAL] * d_shock
            _spread(score, i, walk, ar, h, length * b00)
            _spread(score, i, ar, noise, h, length * d_shock)
            score[i, slot] += 2 * b22 * theta[slot] * shock
            d_rho += 2 * rho * early[j] * b22
            b22 *= rho * rho
        score[i, RHO] = d_rho
    return loglik, score


@_compiled
def loglik_and_scores(
    theta: np.ndarray,
    y: np.ndarray,
    seen: np.ndarray,
    experience: np.ndarray,
    slots: np.ndarray,
    shape: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Run :func:`kalman` without smoothing."""
    return kalman(theta, y, seen, experience, slots, shape, np.empty((0, 0, 3)))
