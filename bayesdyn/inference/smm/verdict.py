"""What a calibration says of itself: its misses, what its targets identify, and its errors."""

from collections.abc import Iterable
from copy import copy
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.core import summary
from bayesdyn.core.caution import Caution
from bayesdyn.core.description import duration
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.core.space import SearchSpace
from bayesdyn.data.panel import Panel
from bayesdyn.inference import asymptotic
from bayesdyn.inference.minimum_distance import noise_of, variances_of
from bayesdyn.inference.smm.search import REACH, Solution
from bayesdyn.inference.smm.simulation import Population, Simulation, Statistics
from bayesdyn.moments.base import Statistic

#: Targets without errors are taken to be known to this share, but only to judge what they identify.
NOMINAL_ERROR = 0.02
_KEYS = ["kind", "horizon", "lag", "threshold", "period", "age_from", "age_to", "rank"]
_LEAST_LEARNT = 0.5  # an identified parameter's error is under this share of what it is without targets
_LEVEL = 0.05
_QUOTED = 3
_STEP = 1e-5
_USUAL_MINIMUM = 0.05  # of typical earnings: about that of US men, for 260 hours at the minimum wage
_MOVED_BY_THRESHOLD = 0.05


class Calibration(NamedTuple):
    """All that went into an estimate."""

    statistics: Statistics
    design: Population
    like: Panel
    space: SearchSpace
    solution: Solution
    weights: np.ndarray


def describe(estimate: Estimate, calibration: Calibration, run: Run) -> None:
    """Add the tables, errors, cautions and notes."""
    estimate.notes += _notes(calibration)
    estimate.details["years per period"] = calibration.design.years
    _add_misses(estimate, calibration)
    if estimate.problems:
        return
    jacobian = calibration.solution.distance.jacobian(calibration.solution.x)
    _add_identification(estimate, calibration, jacobian)
    _add_draws(estimate, calibration, jacobian, run.draws_rng())
    if np.isnan(calibration.statistics.minimum):
        _try_a_threshold(estimate, calibration)


def _notes(calibration: Calibration) -> list[str]:
    statistics, design, moments = calibration.statistics, calibration.design, calibration.statistics.moments
    how = (
        "their relative misses"
        if variances_of(moments) is None
        else "their misses over their standard errors"
    )
    notes = [
        f"Fitted to {np.count_nonzero(calibration.weights):,} targets by {how}, on {calibration.like.n_people:,} "
        f"simulated people of ages {design.ages[0]:g} to {design.ages[1]:g}. The model's moments are from "
        f"{len(calibration.solution.fresh)} further simulations, which the search did not see."
    ]
    if "years_per_period" not in moments.frame:
        notes.append(
            f"The targets do not say how long a period is, and it is taken to be {duration(design.years)}. "
            "A column years_per_period would say."
        )
    if statistics.minimum > 0:
        notes.append(
            f"As in the targets, earnings count from {statistics.minimum:.1%} of their geometric mean."
        )
    table = statistics.table
    if table is not None and np.isnan(table.minimum) and "percentile" in table.names:
        notes.append(
            "Percentiles are matched as distances from the middle one, since the threshold shifts them all."
        )
    raw_levels = table is not None and any(
        row.cells.of == "level" and not row.cells.residual for row in table.rows
    )
    if raw_levels and not statistics.outline().has_means:
        notes.append(
            "No target gives mean earnings by age, so any age profile in the level variance counts as risk."
        )
    return notes


def _listed(names: Iterable[str]) -> str:
    return ", ".join(names)


def _add_misses(estimate: Estimate, calibration: Calibration) -> None:
    moments, fresh = calibration.statistics.moments, calibration.solution.fresh
    sizes, variances = calibration.statistics.sizes(), variances_of(moments)
    table = moments.frame.filter(_KEYS).assign(data=moments.frame["value"], model=fresh.mean(axis=0))
    table["relative_miss"] = (table["model"] - table["data"]) / sizes
    if variances is not None:
        table["se"] = np.sqrt(variances)
    table["simulation_se"] = fresh.std(axis=0, ddof=1) / np.sqrt(len(fresh))
    table["fitted"] = calibration.weights > 0
    table = estimate.tables["moments"] = table.set_axis(pd.Index(moments.labels, name="moment"))
    used = calibration.weights > 0
    importance = calibration.weights * sizes**2 if variances is None else 1.0
    estimate.details["relative miss"] = float(
        np.sqrt(np.mean((importance * table["relative_miss"] ** 2)[used]))
    )

    errors = np.hypot(table.get("se", 0.0), table["simulation_se"])
    significant = (table["model"] - table["data"]).abs() > NormalDist().inv_cdf(
        1 - _LEVEL / 2 / used.sum()
    ) * errors
    material = table["relative_miss"].abs() > Statistic.material_share
    missed = table[used & significant & material].sort_values("relative_miss", key=abs, ascending=False)
    if len(missed):
        worst = "; ".join(
            f"{label} is {row['data']:.3g} in the data and {row['model']:.3g} in the model"
            for label, row in missed.head(_QUOTED).iterrows()
        )
        text = (
            f"The fit misses {len(missed):,} of its {used.sum():,} targets by over {Statistic.material_share:.0%}: "
            f"{worst}. Raise starts, take a richer model, or give less weight to targets that "
            "this one cannot produce."
        )
        estimate.cautions.append(Caution(text, "targets_missed"))


def _slopes_of_parameters(space: SearchSpace, x: np.ndarray) -> pd.DataFrame:
    """The derivatives of the summary's rows in the unconstrained vector."""
    here = summary.estimates(space.process(x))
    moved = [summary.estimates(space.process(x + _STEP * move)) for move in np.eye(len(x))]
    return pd.concat(moved, axis="columns").sub(here, axis="index") / _STEP


def _add_identification(estimate: Estimate, calibration: Calibration, jacobian: np.ndarray) -> None:
    solution, moments = calibration.solution, calibration.statistics.moments
    slopes = _slopes_of_parameters(calibration.space, solution.x)
    is_free = slopes.abs().max(axis="columns") > 1e-9
    estimate.flags |= dict.fromkeys(slopes.index[~is_free], "fixed")
    labels, slopes = slopes.index[is_free], slopes[is_free].to_numpy()
    inverse = np.linalg.inv(jacobian.T @ jacobian)
    left = np.sqrt(np.sum(slopes @ inverse * slopes, axis=1)) / (REACH * np.linalg.norm(slopes, axis=1))
    # The derivative of each estimate in each target (Andrews, Gentzkow and Shapiro, 2017).
    influence = slopes @ inverse @ solution.distance.loadings(jacobian)[: len(moments)].T
    sensitivity = pd.DataFrame(influence * calibration.statistics.sizes() / 100, labels, moments.labels)
    variances = variances_of(moments)
    pull = (
        sensitivity.abs()
        if variances is None
        else pd.DataFrame(np.abs(influence) * np.sqrt(variances), labels, moments.labels)
    )
    estimate.tables["identification"] = pd.DataFrame(
        {
            "identified": left < _LEAST_LEARNT,
            "simulation_se": np.sqrt(np.diag(solution.simulation_noise(influence.T))),
            "moved most by": [_listed(row.nlargest(_QUOTED).index) for _, row in pull.iterrows()],
        },
        labels,
    )
    estimate.tables["sensitivity"] = sensitivity.T.rename_axis(index="moment", columns=None)
    if len(loose := labels[left >= _LEAST_LEARNT]):
        estimate.flags |= dict.fromkeys(loose, "not identified")
        text = (
            f"These targets do not identify {_listed(loose)}: quite different values fit about as well, and the "
            "estimates stay near where the search started. Use the process, but do not quote those "
            "values. Add targets, such as variances by age or over more horizons, or fix or drop those parameters."
        )
        estimate.cautions.append(Caution(text, "not_identified"))


def _add_draws(
    estimate: Estimate, calibration: Calibration, jacobian: np.ndarray, rng: np.random.Generator
) -> None:
    solution, moments = calibration.solution, calibration.statistics.moments

    def noise(loadings: np.ndarray) -> np.ndarray | None:
        of_targets, of_start = np.split(loadings, [len(moments)])
        if (sampling := noise_of(moments, of_targets)) is None:
            return None
        return sampling + solution.simulation_noise(of_targets) + REACH**2 * of_start.T @ of_start

    if (covariance := solution.distance.covariance(jacobian, noise)) is None:
        estimate.notes.append(
            "The targets have no variances or replicates, so the estimates have no standard errors. "
            "fit.tables['identification'] has the error of simulation."
        )
        return
    points = asymptotic.possible_draws(solution.x, covariance, rng, lambda points: points)
    drawn = [calibration.space.process(point).params for point in points]
    estimate.draws = estimate.process.stack({name: [each[name] for each in drawn] for name in drawn[0]})
    independent = " Without replicates the targets count as independent, which may misstate them."
    estimate.notes.append(
        "Intervals allow for the targets' sampling error and for simulation, but not for misfit."
        + independent * (moments.replicates is None)
    )


def _try_a_threshold(estimate: Estimate, calibration: Calibration) -> None:
    """Caution if cutting low earnings, as was done in the targets at a level that they do not state, would matter."""
    cut = copy(calibration.statistics)
    cut.minimum = _USUAL_MINIMUM
    without, with_cut = (
        Simulation(calibration.space, statistics, calibration.like).of_process(estimate.process, 0)
        for statistics in (calibration.statistics, cut)
    )
    moves = np.abs(with_cut - without) / cut.sizes()
    opening = "The targets leave out low earnings, but do not say how low, so the simulation keeps all."
    if moves.max() <= _MOVED_BY_THRESHOLD:
        estimate.notes.append(
            f"{opening} A cut at {_USUAL_MINIMUM:.0%} of typical earnings would hardly move it."
        )
        return
    worst = int(moves.argmax())
    text = (
        f"{opening} A cut at {_USUAL_MINIMUM:.0%} of typical earnings, about that of US men, would take "
        f"{cut.moments.labels[worst]} from {without[worst]:.3g} to {with_cut[worst]:.3g}, so the process understates "
        "the risk of very low earnings. Give minimum= the threshold as a share of typical earnings."
    )
    estimate.cautions.append(Caution(text, "unknown_threshold", {"minimum": _USUAL_MINIMUM}))
