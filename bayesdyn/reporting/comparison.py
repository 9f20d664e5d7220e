"""Ranking fits by how well they predict people they have not seen."""

import warnings
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayesdyn.core import refit
from bayesdyn.core.errors import ConvergenceWarning
from bayesdyn.core.estimate import PLAIN_POSTERIOR
from bayesdyn.core.fit import Fit
from bayesdyn.core.process import as_panel
from bayesdyn.core.run import Workers
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.inference.workers import run_tasks
from bayesdyn.reporting.checks import distances, predictive_checks, require_same_data, shared_panel

_DEFAULT_FOLDS = 5
_SCORED_DRAWS = 200


def compare(
    fits: Mapping[str, Fit],
    *,
    holdout: Panel | float | None = None,
    folds: int | None = None,
    by: str = "likelihood",
    seed: int = 0,
    workers: Workers = 1,
) -> pd.DataFrame:
    r"""Rank fits of the same data, best first.

    The score is :math:`\sum_i \log p(y_i \mid \text{other people})`, the expected log predictive density of a
    new person's whole history. With survey weights, each term is weighted. If all fits are
    unweighted posteriors, it is estimated by Pareto-smoothed importance
    sampling (PSIS-LOO); otherwise by refitting in five folds, which keep a survey's clusters whole.

    Parameters
    ----------
    fits
        Fits by name.
    holdout
        A panel of people whom no fit has seen, to score instead. Or a share of the people, who are then left
        out of a refit and scored.
    folds
        Refit this many times, leaving out another share of the people each time. A posterior is refitted by
        its mode. This is the way out when PSIS-LOO warns.
    by
        ``"likelihood"``, or ``"simulation"``, which any fit can enter: it ranks by the mean over the
        :func:`predictive_checks` of the root mean square miss, in standard errors of the data.
    seed
        Fixes the folds and the simulations.
    workers
        A number of local processes, or a ``dask.distributed.Client``.

    Returns
    -------
    pandas.DataFrame
        By name: ``rank`` (0 is best), ``elpd`` with its ``se``, ``elpd_diff`` from the best with its standard
        error ``dse``, and ``converged``. PSIS-LOO adds ``p``, the effective number of parameters, and
        ``high_k``, the number of people for whom it is unreliable. By simulation: ``distance``, and the miss
        in each check. ``attrs`` holds the ``method`` in words and any ``notes``.

    Raises
    ------
    DataError
        If the likelihoods are not of the same outcome for the same people.
    """
    check_fits(fits)
    check_choice("by", by, ("likelihood", "simulation"))
    if folds is not None and (holdout is not None or by == "simulation"):
        raise ValueError("Give folds= without holdout=, and only for a comparison by likelihood.")
    if by == "simulation":
        data = None if holdout is None else as_panel(holdout)
        return rank_by_simulation(fits, predictive_checks(fits, data, seed=seed, workers=workers))
    require_comparable(fits)
    extra = pd.DataFrame(index=list(fits))
    notes: list[str] = []
    if isinstance(holdout, Panel):
        scores = pd.DataFrame({name: _score(name, fit, holdout) for name, fit in fits.items()})
        method = f"the log score on {holdout.n_people:,} held-out people"
    elif holdout is None and folds is None and all(map(_allows_loo, fits.values())):
        scores, extra, notes = _leave_one_out(fits)
        method = f"leave-one-person-out cross-validation (PSIS-LOO) on {len(scores):,} people"
    else:
        scores, method, notes = _refit_and_score(fits, holdout, folds, seed, workers)
    for name in scores.columns[~np.isfinite(scores).all()]:
        person = scores.index[~np.isfinite(scores[name])][0]
        raise DataError(f"{name!r} gives person {person} no finite log density, so it cannot be ranked.")
    scored = holdout if isinstance(holdout, Panel) else next(iter(fits.values())).data
    scores = _weighted(scores, scored)
    gaps = scores.sub(scores[scores.sum().idxmax()], axis=0)
    table = pd.DataFrame(
        {
            "elpd": scores.sum(),
            "se": _errors(scores, scored),
            "elpd_diff": gaps.sum(),
            "dse": _errors(gaps, scored),
        }
    )
    return _ranked(table.join(extra).sort_values("elpd", ascending=False, kind="stable"), fits, method, notes)


def _errors(scores: pd.DataFrame, panel: object) -> pd.Series:
    """The standard error of each column's sum."""
    if not (isinstance(panel, Panel) and panel.clustered):
        return np.sqrt(len(scores)) * scores.std()
    people = panel.wide().ids.astype(str).get_indexer(scores.index.astype(str))
    shares = panel.person_weights[people] / panel.person_weights[people].sum()
    deviations = scores.to_numpy() - np.outer(shares, scores.sum())
    return pd.Series(panel.clusters.of(people).errors(deviations), scores.columns)


def _weighted(scores: pd.DataFrame, panel: object) -> pd.DataFrame:
    """Multiply each person's scores by her survey weight."""
    if not (isinstance(panel, Panel) and panel.weighted):
        return scores
    weights = pd.Series(panel.person_weights, panel.wide().ids.astype(str))
    return scores.mul(weights[scores.index.astype(str)].to_numpy(), axis=0)


def check_fits(fits: Mapping[str, Fit]) -> None:
    """Raise unless this is a dict of fits."""
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError("Give the fits as a dict by name, such as {'rip': fit, 'nonlinear': other_fit}.")


def rank_by_simulation(fits: Mapping[str, Fit], checks: pd.DataFrame) -> pd.DataFrame:
    """Rank the result of ``predictive_checks``."""
    table = distances(checks).rename_axis(columns=None)
    table.insert(0, "distance", table.mean(axis=1))
    return _ranked(
        table.sort_values("distance"), fits, "the distance of simulated statistics from the data", []
    )


def _ranked(table: pd.DataFrame, fits: Mapping[str, Fit], method: str, notes: list[str]) -> pd.DataFrame:
    table.insert(0, "rank", np.arange(len(table)))
    table["converged"] = [fits[name].converged for name in table.index]
    notes = [*(f"The fit {name!r} has not converged." for name in table.index[~table["converged"]]), *notes]
    for note in notes:
        warnings.warn(note, ConvergenceWarning, stacklevel=3)
    table = table.rename_axis("model")
    table.attrs = {"method": method, "notes": notes}
    return table


def require_comparable(fits: Mapping[str, Fit]) -> None:
    """Raise unless the likelihoods are of the same outcome for the same people."""
    way_out = "Use by='simulation', which needs no likelihood."
    outcomes = {name: fit.process.outcome() for name, fit in fits.items()}
    for name, fit in fits.items():
        if outcomes[name] is None or "people" not in fit.provenance["data"]:
            reason = "has no likelihood" if outcomes[name] is None else "was fitted to moments, not to people"
            raise DataError(f"{name!r} ({type(fit.model).__name__}) {reason}. {way_out}")
    if len(set(outcomes.values())) > 1:
        listed = "; ".join(f"{name!r} of {outcome}" for name, outcome in outcomes.items())
        raise DataError(f"These likelihoods are not of the same outcome: {listed}. {way_out}")
    require_same_data(fits)


def _require_unseen(name: str, fit: Fit, holdout: Panel) -> None:
    def rows(panel: Panel) -> pd.DataFrame:
        return panel.frame[["id", "time", "y"]].astype({"id": str}).round(9)

    shared = holdout.n_people if fit.provenance["data"]["fingerprint"] == holdout.fingerprint else 0
    if isinstance(fit.data, Panel):  # ids alone may coincide by chance, as between two simulated panels
        matches = rows(holdout).merge(rows(fit.data)).groupby("id").size()
        sizes = rows(holdout).groupby("id").size()[matches.index]
        shared = int((2 * matches > sizes).sum())
    if shared:
        raise DataError(f"{shared:,} people of the holdout were used to fit {name!r}. Hold out other people.")


def _score(name: str, fit: Fit, holdout: Panel) -> pd.Series:
    """Each person's log predictive density: averaged over a posterior, else at the estimate."""
    panel = fit.in_own_terms(holdout)
    _require_unseen(name, fit, panel)
    if fit.draws_kind != "posterior":
        return fit.process.loglik(panel)
    draws = np.array([process.loglik(panel) for process in fit.processes(_SCORED_DRAWS, plain=True)])
    return pd.Series(logsumexp(draws, axis=0) - np.log(len(draws)), index=panel.wide().ids)


def _allows_loo(fit: Fit) -> bool:
    """Importance sampling leaves out one unit of weight, not a whole weighted person or a cluster."""
    return fit.draws_kind == "posterior" and not {"weights", "clustered"} & fit.provenance["data"].keys()


def _as_sampled(fit: Fit) -> xr.DataTree:
    """The sampler's own draws, not calibrated ones, with each person's log-likelihood."""
    draws = fit.result.groups.get(PLAIN_POSTERIOR, fit.result.draws)
    return xr.DataTree.from_dict(
        {"posterior": draws, "log_likelihood": fit.idata["log_likelihood"].to_dataset()}
    )


def _leave_one_out(fits: Mapping[str, Fit]) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    import arviz as az

    scores, rows, notes = {}, {}, []
    for name, fit in fits.items():
        if "log_likelihood" not in fit.idata.children:
            raise DataError(
                f"{name!r} was saved without its microdata. Compare it on a holdout panel instead."
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*Pareto.*")  # said below, with the way out
            result = az.loo(_as_sampled(fit), pointwise=True)
        scores[name] = result.elpd_i.to_series()
        high = int((~(result.pareto_k <= result.good_k)).sum())
        rows[name] = {"p": float(result.p), "high_k": high}
        if high:
            notes.append(
                f"PSIS-LOO is unreliable for {high} people under {name!r}: their Pareto k is above "
                f"{result.good_k:.2f}. Refit instead, with folds=10."
            )
    return pd.DataFrame(scores), pd.DataFrame.from_dict(rows, orient="index"), notes


def _fold(panel: Panel, task: tuple[Fit, np.ndarray]) -> tuple[pd.Series, bool]:
    fit, held = task
    training, held_out = refit.split(panel, held)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # failures are counted by the caller
        again = fit.model.again(fit, training, *fit.point_estimator(), checked=False)
        return again.process.loglik(held_out), again.converged


def _refit_and_score(
    fits: Mapping[str, Fit], holdout: float | None, folds: int | None, seed: int, workers: Workers
) -> tuple[pd.DataFrame, str, list[str]]:
    panel = shared_panel(fits)
    place = panel.clusters.places(panel.n_people, np.random.default_rng(seed))
    units = int(place.max()) + 1
    if holdout is None:
        folds = check_count("folds", _DEFAULT_FOLDS if folds is None else folds, 2, units)
        masks = [place % folds == fold for fold in range(folds)]
        method = f"{folds}-fold cross-validation over {panel.n_people:,} people"
    elif isinstance(holdout, float) and 2 <= holdout * units <= units - 2:
        # Evenly spaced places take the same share of every stratum.
        spaced = np.floor((place + 1) * holdout) > np.floor(place * holdout)
        masks = [spaced if panel.clustered else place < round(holdout * units)]
        method = f"the log score on {masks[0].sum():,} people left out of a refit"
    else:
        raise ValueError("holdout must be a Panel of other people, or a share between 0 and 1.")
    method += f", split {panel.clusters}" * panel.clustered
    tasks = []
    for fit in fits.values():
        tasks += [(fit.bare(keep_data=False), held) for held in masks]
    results = iter(run_tasks(partial(_fold, panel), tasks, workers, "Refitting"))
    scores, notes = {}, []
    for name in fits:
        parts, converged = zip(*(next(results) for _ in masks), strict=True)
        scores[name] = pd.concat(parts)
        if not all(converged):
            notes.append(f"{converged.count(False)} of {len(masks)} refits of {name!r} did not converge.")
    return pd.DataFrame(scores), method, notes
