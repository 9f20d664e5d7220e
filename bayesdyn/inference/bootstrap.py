"""The bootstrap, for every family."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayesdyn.core import bands, summary
from bayesdyn.core.caution import Caution
from bayesdyn.core.design_checks import CLUSTERS_IGNORED
from bayesdyn.core.errors import ConvergenceWarning, ModelWarning, warn
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Model
from bayesdyn.core.run import Workers, keyed
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import check_choice, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference.replicates import run_replicates

_TOLERATED_SHARE = 0.1
_ENOUGH = 100  # replicates, with which a 95% interval covers 93%
_PREFIX = "Bootstrap: "  # marks what a bootstrap says, which a second one replaces
# By release, oldest first. A checkpoint holds a digest of the printed model, which then lacked these.
_ADDED_ARGUMENTS: tuple[dict[str, tuple[str, ...]], ...] = (
    {
        "ErrorComponents": ("entry_age", "estimate_means"),
        "RankCopula": ("correct_bias",),
        "InfrequentShocks": ("months",),
        "NonlinearPersistence": ("nonemployment",),
    },
    {
        "ErrorComponents": ("partial_years", "subperiods", "fixed"),
        "RankCopula": ("transitory",),
        "PartialInsurance": ("subperiods",),
    },
)


def _replicate(fit: Fit, kind: str, seed: np.random.SeedSequence) -> Mapping[str, np.ndarray]:
    data_seed, fit_seed = seed.spawn(2)
    if kind == "parametric":  # or two samples would get the same shocks
        data_seed = keyed(data_seed, fit.provenance["data"]["fingerprint"])
    return reestimated(fit, fit.model.replicate_data(fit, kind, np.random.default_rng(data_seed)), fit_seed)


def reestimated(fit: Fit, data: Panel | Moments, seed: np.random.SeedSequence) -> Mapping[str, np.ndarray]:
    """Return the parameters of one replicate, or raise ``ArithmeticError`` if it fails."""
    estimate = fit.model.reestimate(fit, data, seed)
    if estimate.problems:
        raise ArithmeticError(estimate.problems[0])
    for name, value in fit.process.params.items():
        again = estimate.process.params[name]
        if again.shape != value.shape or not np.isfinite(again).all():
            raise ArithmeticError(f"The replicate does not determine {name}.")
    return estimate.process.params


def _too_few(count: int) -> list[str]:
    """Sample quantiles lie inside the true ones: on average, k / (n + 1) lies below the k-th of n draws."""
    if count >= _ENOUGH:
        return []
    coverage = 0.95 * (count - 1) / (count + 1)
    return [f"{_PREFIX}with so few, a 95% interval covers about {coverage:.0%}. Use 200 or more to publish."]


def _identity(fit: Fit, kind: str, printed_model: str) -> str:
    """What tells a checkpoint of this bootstrap from any other's."""
    digest = hashlib.sha256(f"{printed_model} {fit.method} {fit.provenance['options']} {kind}".encode())
    digest.update(fit.provenance["data"]["fingerprint"].encode())
    for value in fit.process.params.values():
        digest.update(value.tobytes())
    return digest.hexdigest()


def _as_earlier_releases_printed(model: Model) -> Iterator[str]:
    """Yield the model as it printed before each release added its arguments."""
    printed = repr(model)
    for added in reversed(_ADDED_ARGUMENTS):
        for name in added.get(type(model).__name__, ()):
            printed = printed.replace(f", {name}={getattr(model, name, None)!r}", "")
        yield printed


def bootstrap(
    fit: Fit, n: int, kind: str, seed: int | None, workers: Workers, checkpoint: PathLike | None
) -> Fit:
    """Carry out :meth:`Fit.bootstrap`."""
    check_count("The number of replicates", n, 2, 1_000_000)
    check_choice("kind of bootstrap", kind, ("people", "parametric"))
    if fit.method not in fit.model.estimators:
        raise ValueError("A posterior has its own draws. Bootstrap the result of model.fit instead.")
    fit.require_alone("A bootstrap")
    clustered = fit.provenance["data"].get("clustered")
    if clustered and kind == "parametric":
        raise ValueError(
            f"A parametric bootstrap simulates independent people, but these are clustered {clustered}. "
            "Use kind='people', which resamples the clusters."
        )
    fit.model.replicate_data(fit, kind, np.random.default_rng(0))  # fail now if the data do not allow it
    replicate = partial(_replicate, fit.bare(), kind)
    identity = _identity(fit, kind, repr(fit.model))
    earlier_identities = (
        _identity(fit, kind, printed) for printed in _as_earlier_releases_printed(fit.model)
    )
    results, failures, seed = run_replicates(
        replicate, n, seed, workers, "Bootstrap", checkpoint, identity, earlier_identities
    )
    if len(results) < 2:
        raise ValueError(
            f"{len(failures)} of {n} bootstrap replicates failed: {next(iter(failures.values()))}"
        )

    def earlier(sentences: Sequence[str]) -> list[str]:
        return [sentence for sentence in sentences if not sentence.startswith(_PREFIX)]

    source = "resample whole people" if kind == "people" else "are simulated from the estimate"
    source = f"resample the survey's units, {clustered}" if clustered else source
    notes = [*earlier(fit.notes), f"{_PREFIX}intervals come from {len(results)} replicates that {source}."]
    notes += _too_few(len(results))
    problems = earlier(fit.problems)
    tables = {name: table for name, table in fit.tables.items() if name != "failed replicates"}
    if failures:
        tables["failed replicates"] = pd.Series(failures, name="reason").rename_axis("replicate").to_frame()
        message = (
            f"{_PREFIX}{len(failures)} of {n} replicates failed and are left out, so the intervals may be "
            "too narrow. The reasons are in fit.tables['failed replicates']."
        )
        serious = len(failures) > _TOLERATED_SHARE * n
        (problems if serious else notes).append(message)
        warn(message, ConvergenceWarning if serious else UserWarning)
    draws = fit.process.stack({name: [r[name] for r in results.values()] for name in fit.process.params})
    estimate = replace(
        fit.result,
        draws=draws,
        draws_kind="bootstrap",
        se={},
        notes=notes,
        problems=problems,
        cautions=earlier([caution for caution in fit.cautions if caution.code != CLUSTERS_IGNORED]),
        tables=tables,
    )
    estimate.notes += [_PREFIX + note for note in fit.model.correct_draws(estimate)]
    if caution := bands.exclusion(summary.estimates(fit.process).to_numpy(), summary.drawn(estimate)):
        estimate.cautions.append(Caution(_PREFIX + caution, caution.code))
        warn(estimate.cautions[-1], ModelWarning)
    record = {"kind": kind, "replicates": n, "failed": len(failures), "seed": seed}
    return Fit(estimate, fit.data, fit.provenance | {"bootstrap": record})
