"""Minimum distance on autocovariances (Hoffmann, appendices B to D)."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayesdyn.components import bounds, slopes, trade_off
from bayesdyn.components.criterion import CovarianceCriterion
from bayesdyn.components.objective import SandwichParts
from bayesdyn.components.parameters import ParameterVector
from bayesdyn.components.standard_errors import add_errors, point_estimate
from bayesdyn.components.targets import CovarianceTargets, SampleCovariances
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.data.clusters import BY_PERSON
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.inference.distance import Minimum
from bayesdyn.inference.minimum_distance import best

if TYPE_CHECKING:
    from bayesdyn.components.model import ErrorComponents

WEIGHTS = ("equal", "counts", "diagonal", "optimal")
ERRORS = ("records", "replicates", "jackknife", "cohort")
ESTIMATED = ("diagonal", "optimal")
MAX_OPTIMAL = 3000


class DistanceSettings(NamedTuple):
    """The options of ``method="md"`` that bear on the criterion, as ``ErrorComponents.fit`` describes them."""

    weights: str
    errors: str | None
    min_count: int | None
    constrained: bool
    max_iterations: int


def checked_settings(
    weights: str = "equal",
    errors: str | None = None,
    min_count: int | None = None,
    constrained: bool = True,
    max_iterations: int = 1000,
) -> DistanceSettings:
    """Return the settings, or say which is wrong."""
    check_choice("weights", weights, WEIGHTS)
    check_choice("errors", errors or "cohort", ERRORS)
    check_choice("value of constrained", constrained, (True, False))
    min_count = None if min_count is None else check_count("min_count", min_count, 1)
    return DistanceSettings(
        weights, errors, min_count, constrained, check_count("max_iterations", max_iterations, 1)
    )


class CovarianceDistance:
    """The criterion on one sample, with its weights and the source of its errors."""

    def __init__(
        self, vector: ParameterVector, sample: SampleCovariances, run: Run, settings: DistanceSettings
    ) -> None:
        self.vector = vector
        self.run = run
        self.settings = settings
        self.errors = _source_of_errors(sample, settings.errors)
        self.targets = targets = CovarianceTargets(sample, not vector.model.loadings, settings.min_count)
        self.criterion = CovarianceCriterion(vector, targets, _root_of_weights(targets, settings.weights))
        if run.start is None:
            self.criterion.require_identified()
        self.notes = _notes(targets, settings.weights, pooled=not vector.model.loadings)
        self.tolerance = self.criterion.absolute
        # Weights that are not estimated leave out the size of the sample and the scale of y.
        precision = float(targets.count.mean() / vector.context["variance"] ** 2)
        self.importance = 1.0 if settings.weights in ESTIMATED else precision

    def of_model(self, model: "ErrorComponents") -> Self:
        """Return the distance of another model from the same moments."""
        return type(self)(
            ParameterVector(model, self.vector.context), self.targets.sample, self.run, self.settings
        )

    def __call__(self, x: np.ndarray) -> float:
        return self.criterion(x)

    def reported(self, x: np.ndarray) -> float:
        """Return the weighted sum of squared misses."""
        return 2 * self.criterion(x)

    def convex(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Gauss-Newton curvature."""
        return self.criterion.derivatives(x)

    def sandwich_parts(self, x: np.ndarray, notes: list[str] | None = None) -> SandwichParts:
        """Return what standard errors are made of. ``notes`` is told where they come from."""
        jacobian = self.criterion.jacobian(x)
        bound = bounds.binding(self.vector, x) if self.settings.constrained else bounds.unbound(x)
        noise = _noise(
            self.criterion, jacobian, bound._replace(x=x), self.errors, [] if notes is None else notes
        )
        return SandwichParts(*self.criterion.derivatives(x, jacobian), noise)

    def information(self, x: np.ndarray) -> np.ndarray:
        """Return the Gauss-Newton curvature, which does not depend on the misses."""
        return self.convex(x)[1]

    def move_means(self, x: np.ndarray) -> bool:
        """Autocovariances are about the sample's means."""
        return False

    def searches(self, max_iterations: int) -> tuple[Minimum, Minimum]:
        """Return the estimate, and the minimum without the constraints, which is sought first."""
        vector, criterion, start = self.vector, self.criterion, self.run.start
        constrained = self.settings.constrained
        starts = criterion.starts() if start is None else [vector.reduce(vector.pack(start.params))]
        if self.run.rough and constrained:
            minimum = criterion.minimise(starts[0], vector.possible, max_iterations)
            return minimum, minimum
        # Unconstrained variances can run off in opposite directions, so that search is cut short.
        limit = min(max_iterations, 100) if constrained else max_iterations
        free = best(lambda x: criterion.minimise(x, None, limit), starts)
        if not constrained or (free.converged and _is_possible(vector, free.x)):
            return free, free
        return best(lambda x: criterion.minimise(x, vector.possible, max_iterations), [*starts, free.x]), free

    def solve(self, max_iterations: int) -> Minimum:
        """Return the estimate."""
        return self.searches(max_iterations)[0]


def _is_possible(vector: ParameterVector, x: np.ndarray) -> bool:
    return np.allclose(vector.repair(x), x, rtol=0, atol=1e-12)


def _notes(targets: CovarianceTargets, weights: str, pooled: bool) -> list[str]:
    sample = targets.sample
    cells = "experience and lag, averaged over cohorts" if pooled else "cohort, period and lag"
    notes = [
        *sample.notes,
        f"Fitted with {weights} weights to {len(targets.value):,} autocovariances of "
        f"{'growth' if sample.differences else 'levels'} by {cells}.",
    ]
    if targets.dropped:
        notes.append(
            f"{targets.dropped:,} more rest on fewer than {targets.min_count} people and are dropped."
        )
    return notes


def fit(distance: CovarianceDistance) -> Estimate:
    """Estimate the parameters, first without the constraints and then, if any is broken, with them."""
    vector, criterion, targets, run = distance.vector, distance.criterion, distance.targets, distance.run
    weights, constrained = distance.settings.weights, distance.settings.constrained
    minimum, free = distance.searches(distance.settings.max_iterations)
    bound = bounds.binding(vector, minimum.x) if constrained else bounds.unbound(minimum.x)
    estimate = point_estimate(
        vector, minimum._replace(value=distance.reported(bound.x)), bound, distance.notes
    )
    if not (constrained or _is_possible(vector, free.x)):
        estimate.problems.append(
            "The estimate is outside the constraints: a variance is negative, or a correlation, "
            "rho or theta is beyond 1. Fit with constrained=True."
        )
    if run.replicate:
        return estimate
    estimate.details |= {"moments": len(targets.value), "weights": weights, "errors": distance.errors}
    if minimum is not free and free.converged:
        _show_unconstrained(estimate, vector, free, bound.x)
    search = partial(criterion.minimise, max_iterations=trade_off.ITERATIONS) if constrained else None
    add_errors(
        estimate, vector, bound, distance.sandwich_parts(bound.x, estimate.notes), run.draws_rng(), search
    )
    slopes.test_without_ages(estimate, distance, bound.x)
    freedom = len(targets.value) - bounds.free_directions(bound).shape[1]
    if weights == "optimal" and freedom > 0:
        p_value = float(special.chdtrc(freedom, estimate.objective))
        estimate.details["overidentification"] = {
            "statistic": estimate.objective,
            "df": freedom,
            "p_value": p_value,
        }
        estimate.notes.append(
            f"The test of overidentifying restrictions gives {estimate.objective:.1f} on {freedom} degrees "
            f"of freedom (p = {p_value:.2g})."
        )
    if weights in ESTIMATED:
        estimate.notes.append("Estimated weights bias variances towards zero unless cells are large.")
    return estimate


def _show_unconstrained(estimate: Estimate, vector: ParameterVector, free: Minimum, x: np.ndarray) -> None:
    units = vector.units[vector.free]
    columns = {"constrained": x * units, "unconstrained": free.x * units}
    estimate.tables["unconstrained"] = pd.DataFrame(columns, pd.Index(vector.labels, name="parameter"))
    estimate.details["unconstrained_objective"] = 2 * free.value


def _source_of_errors(sample: SampleCovariances, errors: str | None) -> str:
    available = {
        "records": sample.people is not None,
        "replicates": sample.replicates is not None,
        "jackknife": True,
        "cohort": True,
    }
    if errors is not None and not available[errors]:
        raise DataError(f"errors={errors!r} needs {errors}, and these data have none. Use errors='cohort'.")
    return errors or next(name for name, present in available.items() if present)


def _root_of_weights(targets: CovarianceTargets, weights: str) -> np.ndarray:
    if weights == "equal":
        return np.ones(len(targets.value))
    if weights == "counts":
        if "count" not in targets.sample.cells:
            raise DataError("weights='counts' needs a column 'count' in the table of autocovariances.")
        return np.sqrt(targets.count / targets.count.mean())
    if weights == "diagonal":
        if targets.variance is None or not (targets.variance > 0).all():
            raise DataError(
                "weights='diagonal' needs a positive 'variance' for every autocovariance. "
                "Raise min_count, or use equal weights."
            )
        return targets.variance**-0.5
    size, sample = len(targets.value), targets.sample
    if size > MAX_OPTIMAL:
        raise DataError(
            f"Optimal weights take at most {MAX_OPTIMAL:,} autocovariances, not {size:,}. "
            "Set max_lag, or use equal weights."
        )
    if sample.people is not None:
        # Any weights are consistent, and too few clusters would make their own covariance singular.
        covariance = BY_PERSON.covariance(targets.by_person(sparse.eye_array(size, format="csr")))
    elif sample.replicates is not None:
        covariance = np.atleast_2d(np.cov(targets.average @ sample.replicates.T))
    else:
        raise DataError("Optimal weights need the records, or replicates of the table. Use equal weights.")
    values, vectors = np.linalg.eigh(covariance)
    if values[0] <= 1e-12 * values[-1]:
        raise DataError(
            f"The covariance of the {size:,} autocovariances is singular, so optimal weights do not exist. "
            "Set max_lag, raise min_count, or use equal weights."
        )
    return (vectors / np.sqrt(values)).T


def _noise(
    criterion: CovarianceCriterion, jacobian: np.ndarray, bound: bounds.Binding, errors: str, notes: list[str]
) -> np.ndarray | None:
    """The sampling variance of the gradient of the criterion."""
    targets = criterion.targets
    loadings = np.ascontiguousarray(criterion.loadings(jacobian))
    if errors == "records":
        notes.append(f"Standard errors come from the records, clustered {targets.sample.clusters}.")
        return targets.sample.clusters.covariance(targets.by_person(loadings))
    if targets.sample.clusters is not BY_PERSON:
        raise DataError(f"errors={errors!r} would ignore the survey's clusters. Use errors='records'.")
    if errors == "replicates" and (replicates := targets.sample.replicates) is not None:
        notes.append(f"Standard errors come from {len(replicates)} replicates of the table.")
        return np.atleast_2d(np.cov(loadings.T @ (targets.average @ replicates.T)))
    terms = targets.by_cohort(loadings, criterion.moments(bound.x))
    if (count := len(terms)) < 3:
        notes.append("There are no standard errors: clustering needs 3 cohorts or more. Fit the records.")
        return None
    warning = ", too few to trust them" if count < 20 else ""
    how = "clustered on" if errors == "cohort" else "from a jackknife over"
    notes.append(f"Standard errors are {how} {count} cohorts{warning}.")
    if errors == "jackknife":
        slopes_of_free = criterion.slopes(bound.x)[:, ~bound.held]
        terms[:, ~bound.held] = _left_out(
            targets, loadings[:, ~bound.held], slopes_of_free, terms[:, ~bound.held]
        )
    terms -= terms.mean(axis=0)
    return terms.T @ terms * (count / (count - 1) if errors == "cohort" else (count - 1) / count)


def _left_out(
    targets: CovarianceTargets, loadings: np.ndarray, gradients: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """Enlarge each cohort's term to what it would be had the fit not been drawn towards that cohort."""
    used = np.flatnonzero(targets.cell_target >= 0)
    cohort = pd.factorize(targets.sample.cells["cohort"].to_numpy()[used])[0]
    whole = loadings.T @ gradients
    scale = np.sqrt(np.maximum(np.diag(whole), 1e-300))
    result = np.empty_like(terms)
    for position, term in enumerate(terms):
        rows = used[cohort == position]
        target = targets.cell_target[rows]
        others = whole - (loadings[target].T * targets.share[rows]) @ gradients[target]
        shift = np.linalg.lstsq(others / np.outer(scale, scale), term / scale, rcond=1e-10)[0]
        result[position] = whole @ (shift / scale)
    return result
