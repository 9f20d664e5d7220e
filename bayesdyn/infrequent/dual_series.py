"""Arithmetic on Fourier series that carry their derivatives.

The last axis of a "dual" array holds a value and then, if its width is 13 and not 1, the derivatives with
respect to ``theta``. A linear step acts on every column alike. A product or a convolution is linear in each
factor, so its derivative is d(a b) = da b + a db. Row i of a series is its coefficient at frequency i * step;
those at negative frequencies are the conjugates, and are not stored.
"""

import math

import numpy as np
from numba import njit

OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
# Helpers go without Python wrappers, which halves the time to compile.
compiled = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
type Array = np.ndarray


@compiled
def times(a: Array, b: Array, count: int, sign: float) -> Array:
    """The first rows of a dual product, with ``b`` conjugated if ``sign`` is -1 and repeated if it is one row."""
    out = np.empty((count, a.shape[1]), np.complex128)
    for i in range(count):
        j = i if len(b) > 1 else 0
        first = complex(b[j, 0].real, sign * b[j, 0].imag)
        out[i, 0] = a[i, 0] * first
        for c in range(1, a.shape[1]):
            out[i, c] = a[i, c] * first + a[i, 0] * complex(b[j, c].real, sign * b[j, c].imag)
    return out


@compiled
def integral(cf: Array, x: Array, start: float, low: float, high: float) -> Array:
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


@compiled
def add(target: Array, term: Array, factor: float) -> None:
    """Add a multiple of ``term`` to the first rows of ``target``, or to all if ``term`` has one row."""
    for i in range(len(term) if len(term) > 1 else len(target)):
        for c in range(target.shape[1]):
            target[i, c] += factor * term[i if len(term) > 1 else 0, c]


@compiled
def as_row(values: Array) -> Array:
    out = np.empty((1, len(values)), np.complex128)
    for c in range(len(values)):
        out[0, c] = values[c]
    return out


@compiled
def unit_roots(least: int) -> Array:
    """The upper half of the roots of unity, for a transform of at least this length."""
    size = 4
    while size < least:
        size *= 2
    out = np.empty(size // 2, np.complex128)
    for i in range(size // 2):
        out[i] = complex(math.cos(2 * math.pi * i / size), math.sin(2 * math.pi * i / size))
    return out


@compiled
def transform(half: Array, turn: complex, roots: Array) -> Array:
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


@compiled
def convolve(half: Array, turn: complex, spectrum: Array, roots: Array) -> Array:
    """The dual sum over u of s(u) R(v - u), at the frequencies v of ``half``, given the transform of R."""
    a, out = transform(half, turn, roots), np.empty_like(half)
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
