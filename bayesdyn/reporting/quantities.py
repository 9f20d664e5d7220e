"""Parameters, or any function of a process, as rows with standard errors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.core import bands
from bayesdyn.core.fit import Fit

_MOST_DRAWS = 1000


def with_errors(fit: Fit, fn: Callable[[Any], object] | None) -> pd.DataFrame:
    """Return ``estimate`` and ``se`` by parameter, or by cell of ``fn(process)``. Without draws, ``se`` is missing."""
    if fn is None:
        return fit.summary()[["estimate", "se"]]
    point = bands.as_labelled(fn(fit.process))
    index = point.to_series().index if point.ndim else pd.Index([point.name or "value"], name="quantity")
    table = pd.DataFrame({"estimate": np.ravel(point), "se": np.nan}, index)
    if fit.n_draws > 1:
        draws = [np.ravel(bands.as_labelled(fn(process))) for process in fit.processes(_MOST_DRAWS)]
        table["se"] = np.std(draws, axis=0, ddof=1)
    return table
