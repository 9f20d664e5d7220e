"""From an estimate over a register's blocks to a fit, which keeps none of the records."""

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayesdyn.core import checks, design_checks, remedies
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.provenance import record
from bayesdyn.core.run import Run, Workers
from bayesdyn.data import census
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.first_stage import PublishedFirstStage
from bayesdyn.data.panel import Panel

if TYPE_CHECKING:
    from bayesdyn.core.model import Model

#: The people times periods in the sample. A register that has no more is fitted as a panel.
SAMPLE_CELLS = checks.MOST_CELLS


def fit(
    model: "Model",
    estimator: Callable[..., Estimate],
    blocks: PanelBlocks,
    method: str,
    seed: int,
    workers: Workers,
    options: Mapping[str, Any],
    pooled: Panel | None,
) -> Fit | Panel:
    """Fit a register by ``estimator(blocks, census, run, **options)``; or return it as a panel, if it is so small."""
    started = time.perf_counter()
    honoured = model.honours(method)
    whole = census.take(blocks, SAMPLE_CELLS, workers, "zeros" in honoured)
    if whole.is_whole:
        return whole.sample
    sample = model.prepare(whole.sample)
    run = Run(np.random.SeedSequence(seed), workers, pooled=pooled, fingerprint=whole.fingerprint)
    with threadpool_limits(1):
        estimate = estimator(blocks, whole, run, **options)
        design_checks.remark(estimate, sample, honoured)
        estimate.notes.append(
            f"The estimate is that of all {int(whole.totals['people']):,} people. The checks, and what is said here "
            f"of the records, rest on a random {sample.n_people:,} of them."
        )
        recipe = {name: value for name, value in options.items() if name != "checkpoint"}
        provenance = record(sample, method, seed, recipe, 0.0)
        provenance["blocks"] = len(blocks)
        provenance["data"] |= whole.summary()
        remedies.check(Fit(estimate, sample, provenance), sample)
    provenance["seconds"] = time.perf_counter() - started
    result: Fit = Fit(estimate, None, provenance, _first_stage(sample))
    result.sample_of_register = sample
    return result


def _first_stage(sample: Panel) -> PublishedFirstStage | None:
    if (stage := sample.first_stage) is None:
        return None
    return PublishedFirstStage(stage.formula, stage.coefficients, stage.profile() if sample.has_age else None)
