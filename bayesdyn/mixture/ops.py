"""The filter's likelihood as a PyTensor Op."""

import numpy as np

from bayesdyn.inference.kernel_cache import cached_kernel
from bayesdyn.inference.person_op import PersonLoglik
from bayesdyn.mixture.kernel import run


@cached_kernel
def _loglik_and_gradient(
    table: np.ndarray,
    y: np.ndarray,
    classes: np.ndarray,
    dates: np.ndarray,
    spans: np.ndarray,
    order: np.ndarray,
    nodes: np.ndarray,
    shape: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    # Copies have one type whatever the graph hands over, so the filter is compiled only once.
    layout = (classes.copy(), dates.copy(), spans.copy(), order.copy(), nodes.copy(), shape.copy())
    results = run(table.copy(), y.copy(), *layout, weights.copy(), np.zeros((0, 0, 0)), np.int64(0))
    return results[0], results[1]


class MixtureLoglik(PersonLoglik):
    """Each person's log-likelihood, from the table, y and the rest of the arguments of ``kernel.run``."""

    kernel = staticmethod(_loglik_and_gradient)
