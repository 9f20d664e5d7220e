"""Partial insurance by minimum distance on the second moments of the changes."""

from collections.abc import Callable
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
_RELATIVE = 1e-13
_LONGEST_LAG = 2  # between changes that share a transitory shock, with its moving average


#: Sums a function of the changes over the blocks of a register.
type Summed = Callable[[Callable[[linear.Changes], np.ndarray]], np.ndarray]


def _sums(changes: linear.Changes) -> np.ndarray:
    """For each pair of changes: the households, and the weighted sums of the product's powers 0 to 2."""
    seen, filled = 1.0 - np.isnan(changes.values), np.nan_to_num(changes.values)
    return np.array(
        [seen.T @ seen, *((each.T * changes.weights) @ each for each in (seen, filled, filled**2))]
    )


def _noise(
    cells: tuple[np.ndarray, ...], values: np.ndarray, loadings: np.ndarray, changes: linear.Changes
) -> np.ndarray:
    rows, columns = cells
    everyone = np.arange(len(changes.values))

    def terms(people: np.ndarray) -> np.ndarray:
        own = changes.values[people]
        return changes.weights[people, None] * (
            np.nan_to_num(own[:, rows] * own[:, columns] - values) @ loadings
        )

    parts = np.array_split(everyone, 1 + len(everyone) * len(rows) // _MOST_CELLS)
    return changes.clusters.covariance((people, terms(people)) for people in parts)


class SecondMoments:
    """The weighted means of the products of changes that enough households have: in a panel, or in all blocks."""

    def __init__(self, changes: linear.Changes, summed: Summed | None = None) -> None:
        self.summed: Summed = summed or (lambda function: function(changes))
        counts, *sums = self.summed(_sums)
        self.cells = np.nonzero(np.triu(counts >= LEAST_COUNT))
        self.totals, products, squares = (matrix[self.cells] for matrix in sums)
        self.values = products / self.totals
        self.variances = (squares / self.totals - self.values**2) / self.totals

    def noise(self, used: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """Return the sampling variance of ``values[used] @ loadings``."""
        cells = tuple(index[used] for index in self.cells)
        return self.summed(partial(_noise, cells, self.values[used], loadings / self.totals[used, None]))


def fit(
    start: InsuranceProcess, changes: linear.Changes, run: Run, weights: str, summed: Summed | None = None
) -> Estimate:
    """Carry out ``method="md"``. With ``summed``, the changes are a sample of the register that is fitted."""
    moments = SecondMoments(changes, summed)
    shares = linear.sharing(start.model, start.context, changes.dates)
    root = (
        np.maximum(moments.variances, 1e-300) ** -0.5
        if weights == "diagonal"
        else np.ones(len(moments.values))
    )
    first = summary.estimates(start)
    layout = Layout(start.params)

    # Changes that are far apart have no shock in common. Their moments add only a constant to the distance.
    date = np.tile(np.arange(len(changes.dates)), 2)
    near = np.abs(date[moments.cells[0]] - date[moments.cells[1]]) <= _LONGEST_LAG
    rows, columns = (index[near] for index in moments.cells)
    constant = float(np.sum((root * moments.values)[~near] ** 2))

    def implied(x: np.ndarray) -> np.ndarray:
        return linear.covariance(layout.unpack(x), shares, start.model)[rows, columns]

    def slopes(x: np.ndarray) -> np.ndarray:
        """The moments are linear in the variances, which are most of the parameters."""
        jacobian = np.zeros((len(rows), len(x)))
        for shock, effect in linear.loadings(layout.unpack(x), len(changes.dates), start.model):
            jacobian[:, layout.names == f"var_{shock}"] += (effect[rows] * effect[columns]) @ shares[shock]
        others = ~np.isin(layout.names, [f"var_{shock}" for shock in shares])
        jacobian[:, others] = complex_steps(implied, x, others)
        return jacobian

    floor = 1e-20 * float(np.sum((root * moments.values) ** 2)) + _RELATIVE * constant / 2
    distance = WeightedDistance(implied, slopes, moments.values[near], root[near], floor, _RELATIVE)
    lower, upper = layout.limits(start.parameter_bounds())
    within = box(lower, upper)
    x, value, converged = distance.minimise(first.to_numpy(), within, _ITERATIONS)
    if flat := distance.not_identified(x, list(first.index)):
        raise DataError(
            f"These data cannot tell apart {', '.join(flat)}. Try stationary=True or simple=True."
        )
    estimate = Estimate(
        start.with_params(layout.unpack(x)), 2 * value + constant, details={"moments": len(root)}
    )
    if not converged:
        estimate.problems.append("The search did not converge. Try stationary=True or simple=True.")
    if run.replicate:
        return estimate
    covariance = distance.covariance(distance.jacobian(x), partial(moments.noise, near))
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
