"""Partial insurance by minimum distance on the second moments of the changes."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from bayesdyn.consumption import insurance_process as linear
from bayesdyn.consumption.insurance_process import LEAST_COUNT, InsuranceProcess
from bayesdyn.core import summary
from bayesdyn.core.caution import Caution
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.data.errors import DataError
from bayesdyn.inference import asymptotic, distance

_MOST_CELLS = 5_000_000  # of people by moments, at a time
_MATERIAL = 0.5  # standard errors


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
    ends = np.cumsum([value.size for value in start.params.values()])[:-1]

    def unpack(x: np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(start.params.items(), np.split(x, ends, axis=-1), strict=True)
        return {name: part.reshape(x.shape[:-1] + value.shape) for (name, value), part in parts}

    def misses(x: np.ndarray) -> np.ndarray:
        return root * (linear.covariance(unpack(x), shares, start.model)[moments.cells] - moments.values)

    limits = start.parameter_bounds()
    lower, upper = np.transpose([limits.get(label.split("[")[0], (-np.inf, np.inf)) for label in first.index])
    # The moments are polynomials, so complex steps give their derivatives exactly.
    result = optimize.least_squares(
        misses, first.to_numpy(), "cs", (lower, upper), x_scale="jac", ftol=1e-13, xtol=1e-13, gtol=None
    )
    if flat := distance.collinear_parameters(result.jac, list(first.index)):
        raise DataError(
            f"These data cannot tell apart {', '.join(flat)}. Try stationary=True or simple=True."
        )
    estimate = Estimate(start.with_params(unpack(result.x)), 2 * result.cost, details={"moments": len(root)})
    if not result.success:
        estimate.problems.append("The search did not converge. Try stationary=True or simple=True.")
    if run.replicate:
        return estimate
    covariance = asymptotic.sandwich(result.jac.T @ result.jac, moments.noise(root[:, None] * result.jac))
    asymptotic.attach(
        estimate,
        result.x,
        covariance,
        run.draws_rng(),
        unpack=unpack,
        repair=lambda x: np.clip(x, lower, upper),
    )
    on_bound = np.minimum(result.x - lower, upper - result.x) < 1e-4 * np.sqrt(np.diag(covariance))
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
