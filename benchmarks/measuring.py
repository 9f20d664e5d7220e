"""The clock and the memory gauge of the benchmarks."""

import time
import tracemalloc

import numpy as np


def timed(function, repeats=1):
    """Return the median CPU seconds of a call, and its result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return float(np.median(times)), result


def peak_megabytes(function):
    """Return the most that a call holds at once, in Python, NumPy and numba. Tracing is slow, so time it apart."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
