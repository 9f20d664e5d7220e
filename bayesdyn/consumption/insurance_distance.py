"""Partial insurance by minimum distance on the second moments of the changes."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayesdyn.consumption import insurance_process as linear
from bayesdyn.consumption.insurance_process import LEAST_COUNT, InsuranceProcess
from bayesdyn.core import summary
from bayesdyn.core.caution import Caution
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.core.space import Layout
from bayesdyn.data.errors import DataError
from bayesdyn.inference import asymptotic
from bayesdyn.inference.distance import box
from bayesdyn.inference.minimum_distance import WeightedDistance, complex_steps

_MOST_CELLS = 5_000_000  # of people by moments, at a time
_MATERIAL = 0.5  # standard errors
_ITERATIONS = 1000


class SecondMoments:
    """The weighted means of the products of changes that enough households have."""

    def __init__(self, changes: linear.Changes) -> None:
        self.weights = changes.weights
        self.clusters = changes.clusters
        self.seen = 1.0 - np.isnan(changes.values)
        self.filled = np.nan_to_num(changes.values)
        self.cells = np.nonzero(np.triu(self.seen.T @ self.seen >= LEAST_COUNT))
        self.totals = self._sums(self.seen)
        self.values = self._sums(self.filled) / self.totals
        self.variances = (self._sums(self.filled**2) / self.totals - self.values**2) / self.totals

    def _sums(self, factors: np.ndarray) -> np.ndarray:
        return ((factors.T * self.weights) @ factors)[self.cells]

    def noise(self, loadings: np.ndarray) -> np.ndarray:
        """Return the sampling variance of ``values @ loadings``."""
        return self.clusters.covariance(self._by_household(loadings))

    def _by_household(self, loadings: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        rows, columns = self.cells
        everyone = np.arange(len(self.seen))
        for people in np.array_split(everyone, 1 + len(everyone) * len(rows) // _MOST_CELLS):
            products, both = (m[people][:, rows] * m[people][:, columns] for m in (self.filled, self.seen))
            terms = self.weights[people, None] * (((products - both * self.values) / self.totals) @ loadings)
            yield people, terms


def fit(start: InsuranceProcess, changes: linear.Changes, run: Run, weights: str) -> Estimate:
    """Carry out ``method="md"``."""
    moments = SecondMoments(changes)
    shares = linear.sharing(start.model, start.context, changes.dates)
    root = (
        np.maximum(moments.variances, 1e-300) ** -0.5
        if weights == "diagonal"
        else np.ones(len(moments.values))
    )
    first = summary.estimates(start)
    layout = Layout(start.params)

    def implied(x: np.ndarray) -> np.ndarray:
        return linear.covariance(layout.unpack(x), shares, start.model)[moments.cells]

    floor = 1e-20 * float(np.sum((root * moments.values) ** 2))
    distance = WeightedDistance(implied, partial(complex_steps, implied), moments.values, root, floor, 1e-13)
    lower, upper = layout.limits(start.parameter_bounds())
    within = box(lower, upper)
    x, value, converged = distance.minimise(first.to_numpy(), within, _ITERATIONS)
    if flat := distance.not_identified(x, list(first.index)):
        raise DataError(
            f"These data cannot tell apart {', '.join(flat)}. Try stationary=True or simple=True."
        )
    estimate = Estimate(start.with_params(layout.unpack(x)), 2 * value, details={"moments": len(root)})
    if not converged:
        estimate.problems.append("The search did not converge. Try stationary=True or simple=True.")
    if run.replicate:
        return estimate
    covariance = distance.covariance(distance.jacobian(x), moments.noise)
    assert covariance is not None
    asymptotic.attach(estimate, x, covariance, run.draws_rng(), unpack=layout.unpack, repair=within.repair)
    on_bound = np.minimum(x - lower, upper - x) < 1e-4 * np.sqrt(np.diag(covariance))
    estimate.flags = dict.fromkeys(first.index[on_bound], "on its bound")
    estimate.notes.append(
        f"Fitted with {weights} weights to {len(root)} second moments of the changes, with errors "
        f"clustered {str(changes.clusters).replace('by person', 'by household')}. A change across a gap is not used."
    )
    return estimate


def check_weights(estimate: Estimate, equally_weighted: Estimate) -> None:
    """Caution if weights estimated from the same data shrink the variances, as they do with fat tails."""
    ours, theirs = (summary.table(each, 0.95) for each in (estimate, equally_weighted))
    variances = ours.index.str.startswith(("var_permanent", "var_transitory"))
    shortfall = ((theirs["estimate"] - ours["estimate"]) / ours["se"])[variances].mean()
    if shortfall > _MATERIAL:
        share = 1 - ours["estimate"][variances].sum() / theirs["estimate"][variances].sum()
        estimate.cautions.append(
            Caution(
                f"Diagonal weights make the variances of income shocks {share:.0%} smaller than equal weights do "
                f"({shortfall:.1f} standard errors on average), a known bias with fat tails. Use weights='equal'.",
                "estimated_weights",
                {"weights": "equal"},
            )
        )
