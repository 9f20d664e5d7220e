"""When to stop alternating the matching and the update."""

from collections.abc import Callable

import numpy as np

TOLERANCE, ITERATIONS = 1e-3, 200


def descend(
    step: Callable[[], float], negligible: float, tolerance: float = TOLERANCE, iterations: int = ITERATIONS
) -> tuple[np.ndarray, bool]:
    """Repeat ``step`` until it gains less than a share ``tolerance`` of the objective that it returns.

    ``negligible`` is added to the objective in that test, for runs that head for zero. Return each step's
    objective, and whether the test was met.
    """
    trace, converged = [np.inf], False
    while not converged and len(trace) <= iterations:
        trace.append(step())
        converged = trace[-2] - trace[-1] <= tolerance * (trace[-1] + negligible)
    return np.array(trace[1:]), bool(converged)
