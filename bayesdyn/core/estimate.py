"""What an estimator hands back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.core.process import Process

#: The group that keeps a posterior's own draws when ``draws`` are calibrated.
PLAIN_POSTERIOR = "plain_posterior"
PUBLIC_GROUPS = ("posterior", PLAIN_POSTERIOR, "sample_stats")
#: The entry of ``details`` with the errors below and above, by row of the summary, where ``se`` is too small.
SIDE_ERRORS = "side_errors"
#: The entry of ``details`` that names the sampler which ran, and so the method of the fit.
SAMPLER = "sampler"


@dataclass
class Estimate:
    """The result of an estimator, before it is given its provenance and becomes a ``Fit``.

    Nothing here but ``groups`` may hold a person-level value: it is all saved under ``microdata=False``.
    """

    process: Process
    objective: float
    # Ways in which the computation failed, as sentences with a remedy. Any one makes `converged` False.
    problems: list[str] = field(default_factory=list)
    # What else a reader should know, as sentences: what was dropped, what the intervals mean.
    notes: list[str] = field(default_factory=list)
    # Draws of every parameter, dims (chain, draw, ...), as made by `Process.stack`, and their kind.
    draws: xr.Dataset | None = None
    draws_kind: str = "asymptotic"
    # Analytic standard errors by parameter. Without them the summary takes its errors from the draws.
    se: dict[str, np.ndarray] = field(default_factory=dict)
    # A remark for a row of the summary, such as {"rho": "on its bound"}.
    flags: dict[str, str] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)  # JSON values
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    # Further ArviZ groups. All but `PUBLIC_GROUPS` count as person-level.
    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    # Reasons why the answer may mislead on these data all the same, as `Caution`s or plain sentences.
    cautions: list[str] = field(default_factory=list)
    # Where `process` is a posterior mean, the mode, which does not depend on the draws. It is not saved.
    mode: Process | None = None
