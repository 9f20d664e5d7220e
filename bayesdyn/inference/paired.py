"""One bootstrap of two fits whose samples share people or clusters."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from bayesdyn.core import refit
from bayesdyn.core.fit import Fit
from bayesdyn.core.process import Process
from bayesdyn.core.run import Workers
from bayesdyn.data import clusters
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel
from bayesdyn.data.readers.keys import as_text
from bayesdyn.inference.bootstrap import reestimated
from bayesdyn.inference.replicates import Replicates, run_replicates

_SIDES = ("first", "second")


def _names(ids: pd.Index) -> pd.Index:
    """Ids as text, so that two files may store them differently."""
    return pd.Index(as_text(ids.to_series()))


def share_clusters(a: Panel, b: Panel) -> bool:
    """Whether two panels are parts of one survey, and have people in the same cluster."""
    if not a.cluster or (a.cluster, a.clusters_by_stratum) != (b.cluster, b.clusters_by_stratum):
        return False
    return not a.sampling_units.drop_duplicates().merge(b.sampling_units.drop_duplicates()).empty


def _design(a: Panel, b: Panel, people: pd.Index) -> clusters.Independent:
    """How the people of either panel were sampled."""
    if (a.cluster, a.strata) != (b.cluster, b.strata):
        raise DataError(
            "The samples share people, but not their design. Read both with the same cluster= and strata=."
        )
    if not a.clustered:
        return clusters.BY_PERSON
    units = pd.concat([each.sampling_units.set_axis(_names(each.sampling_units.index)) for each in (a, b)])
    own = a.clusters_by_stratum
    counts = own | {name: max(n, own.get(name, 0)) for name, n in b.clusters_by_stratum.items()}
    return clusters.build(units[~units.index.duplicated()].loc[people], counts, str(a.clusters))


def _replicate(
    fits: list[Fit],
    places: list[np.ndarray],
    draw: Callable[[np.random.Generator], np.ndarray],
    seed: np.random.SeedSequence,
) -> Mapping[str, np.ndarray]:
    data_seed, *seeds = seed.spawn(3)
    counts = draw(np.random.default_rng(data_seed))
    found: dict[str, np.ndarray] = {}
    for side, fit, place, own_seed in zip(_SIDES, fits, places, seeds, strict=True):
        params = reestimated(fit, refit.repeated(fit.records(), counts[place]), own_seed)
        found |= {f"{side} {name}": value for name, value in params.items()}
    return found


def bootstrap(a: Fit, b: Fit, n: int, seed: int | None, workers: Workers) -> Replicates:
    """Draw from the people of either sample, and refit each model to those who are in its own."""
    for fit in (a, b):
        fit.require_alone("A paired bootstrap")
        if fit.point_estimator()[0] not in fit.model.methods:
            raise ValueError(
                "The samples overlap, so both are refitted. Give the result of model.fit, not of sample."
            )
    ids = [_names(fit.records().everybody) for fit in (a, b)]
    people = ids[0].union(ids[1])
    draw = partial(_design(a.records(), b.records(), people).counts, len(people))
    replicate = partial(_replicate, [a.bare(), b.bare()], [people.get_indexer(own) for own in ids], draw)
    return run_replicates(replicate, n, seed, workers, "Resampling both")


def processes(a: Fit, b: Fit, result: Mapping[str, np.ndarray]) -> list[Process]:
    """Return the two estimates of one replicate."""
    return [
        fit.process.with_params({name: result[f"{side} {name}"] for name in fit.process.params})
        for side, fit in zip(_SIDES, (a, b), strict=True)
    ]
