"""Equally weighted minimum distance for the models of Stata's gmmcovearn."""

from copy import copy
from functools import partial

import numpy as np

from bayesdyn.components import parameters, pooled_process, wald
from bayesdyn.components.pooled_moments import Pooled
from bayesdyn.components.pooled_process import PooledProcess
from bayesdyn.core import summary
from bayesdyn.core.caution import Caution
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.core.space import Layout
from bayesdyn.data.errors import DataError
from bayesdyn.inference import asymptotic
from bayesdyn.inference.distance import Minimum, box, normal_draws
from bayesdyn.inference.minimum_distance import WeightedDistance, best, complex_steps, shorten

_PROFILE_RHOS = (0.2, 0.45, 0.7, 0.9)
_ONE_IN_TWENTY = 1.645
_FAR = 4.0  # standard errors
_CLOSE = 1e-8
_PROBES = 100
_PROFILE_ITERATIONS = 30
_TOO_NARROW = 1.3  # a 95% interval then covers 87% of the time


class PooledDistance(WeightedDistance):
    """Half the sum of squared misses, in coordinates that are the parameters over their starting sizes."""

    def __init__(self, guess: PooledProcess, moments: Pooled) -> None:
        self.guess = guess
        self.cells = moments.columns
        data = moments.cells["value"].to_numpy()
        super().__init__(
            self._moments, self._slopes, data, np.ones(len(data)), 1e-20 * float(data @ data), 1e-11
        )
        self.layout = Layout(guess.params)
        first = summary.estimates(guess)
        self.labels = first.index
        names = self.layout.names.tolist()
        self.units = np.where([name.startswith("var_") for name in names], first, 1.0)
        self.lower, self.upper = self.layout.limits(guess.parameter_bounds())
        self.lower[[name.startswith("loading_") for name in names]] = parameters.LEAST_LOADING
        self.cone = None
        if "cov_alpha_beta" in names:
            alpha, cov, beta = map(names.index, ("var_alpha", "cov_alpha_beta", "var_beta"))
            self.units[cov] = np.sqrt(self.units[alpha] * self.units[beta])
            self.cone = np.array([[alpha, cov], [cov, beta]])
        self.start = first.to_numpy() / self.units

    def unpack(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return the parameters of one vector, or of one in each row."""
        return self.layout.unpack(x * self.units)

    def _moments(self, x: np.ndarray) -> np.ndarray:
        return pooled_process.parts(self.unpack(x), self.guess.context, self.cells).sum(axis=0)

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        """A part of a moment is in proportion to the loadings of its two dates, which are most of the parameters."""
        context, names, params = self.guess.context, self.layout.names, self.unpack(x)
        jacobian = np.zeros((len(self.data), len(x)))
        others = ~np.isin(names, pooled_process.BY_PERIOD) | (x == 0)
        latest = np.searchsorted(context["dated"], context["periods"], side="right") - 1
        parts = pooled_process.parts(params, context, self.cells)
        for name, part in zip(pooled_process.BY_PERIOD, parts, strict=True):
            for date in ("earlier", "later"):
                rows = np.flatnonzero(free := latest[self.cells[date]])  # the first loading is 1
                columns = np.flatnonzero(names == name)[free[rows] - 1]
                jacobian[rows, columns] += part[rows] / np.where(x == 0, 1, x)[columns]
        jacobian[:, others] = complex_steps(self._moments, x, others)
        return jacobian

    def repair(self, x: np.ndarray) -> np.ndarray:
        """Return a possible point near ``x``, or near each of its rows."""
        return parameters.into_box_and_cone(x, self.lower, self.upper, self.cone)

    def given_rho(self, rho: float) -> Minimum:
        """Descend with rho held at a value."""
        held = copy(self)
        is_rho = self.labels == "rho"
        held.lower = np.where(is_rho, rho - 1e-4, self.lower)
        held.upper = np.where(is_rho, rho + 1e-4, self.upper)
        return held.search(self.start, True, _PROFILE_ITERATIONS)

    def search(self, start: np.ndarray, constrained: bool, max_iterations: int) -> Minimum:
        """Descend from one start."""
        cut = partial(parameters.cone_cut, cone=self.cone)
        within = box(self.lower, self.upper)._replace(cut=cut, repair=self.repair)
        return self.minimise(start, within if constrained else None, max_iterations)


def fit(guess: PooledProcess, moments: Pooled, run: Run, constrained: bool, max_iterations: int) -> Estimate:
    """Estimate from ``guess``, which has the right shapes and rough sizes."""
    distance = PooledDistance(guess, moments)
    if run.start is None:
        generic = 0.5 + 0.3 * np.sin(np.arange(1.0, len(distance.start) + 1) ** 2)
        if flat := distance.not_identified(generic, list(distance.labels)):
            raise DataError(
                f"These {len(distance.data)} covariances cannot tell apart {shorten(flat)}. Take a simpler "
                "model, more years, or cohorts that differ in experience."
            )
        # A persistent v can stand in for the permanent part, which makes for several minima along rho.
        profile = [distance.given_rho(rho) for rho in _PROFILE_RHOS]
        starts = [point.x for point in profile]
    else:
        starts = [summary.estimates(run.start).to_numpy() / distance.units]
    x, value, converged = best(lambda start: distance.search(start, constrained, max_iterations), starts)
    estimate = Estimate(
        guess.with_params(distance.unpack(x)), 2 * value, details={"moments": len(distance.data)}
    )
    if not converged:
        estimate.problems.append("The search did not converge. Raise max_iterations or simplify the model.")
    if not np.allclose(distance.repair(x), x, rtol=0, atol=_CLOSE):
        estimate.problems.append("The estimate is outside the constraints. Fit with constrained=True.")
    if not run.replicate:
        estimate.flags = dict.fromkeys(_on_bounds(distance, x), "on its bound")
        estimate.notes.append(
            f"Fitted with equal weights to {len(distance.data)} covariances of pairs of years."
        )
        _add_errors(estimate, distance, x, moments, profile, run)
    return estimate


def _on_bounds(distance: PooledDistance, x: np.ndarray) -> list[str]:
    bound = np.abs(np.minimum(x - distance.lower, distance.upper - x)) < _CLOSE
    if distance.cone is not None:
        bound[distance.cone[0, 1]] = abs(np.linalg.det(x[distance.cone])) < _CLOSE
    return distance.labels[bound].tolist()


def _add_errors(
    estimate: Estimate,
    distance: PooledDistance,
    x: np.ndarray,
    moments: Pooled,
    profile: list[Minimum],
    run: Run,
) -> None:
    covariance = distance.covariance(distance.jacobian(x), moments.noise)
    gradient, curvature = distance.derivatives(x)
    inverse, flat = asymptotic.invert(curvature)
    if flat.size:
        names = shorten(distance.labels[np.abs(flat).max(axis=1) > 0.05].tolist())
        estimate.problems.append(f"At the estimate the data cannot tell apart {names}. Simplify the model.")
    elif covariance is None:
        estimate.notes.append("Standard errors need the records, or replicates of the table.")
    else:
        asymptotic.attach(
            estimate, x, covariance, run.draws_rng(), unpack=distance.unpack, repair=distance.repair
        )
        if not _check_profile(estimate, distance, x, moments, profile):
            _check_linearity(estimate, distance, x, covariance)
        units = distance.units
        wald.store(
            estimate,
            wald.basis(
                list(distance.labels),
                (x - inverse @ gradient) * units,
                covariance * np.outer(units, units),
            ),
        )


def _could_win(distance: PooledDistance, moments: Pooled, x: np.ndarray, rival: Minimum) -> bool:
    """Whether in one sample of twenty the rival would fit better. The gap in fit is linear in the moments."""
    noise = moments.noise((distance.misses(rival.x) - distance.misses(x))[:, None])
    return noise is not None and rival.value - distance(x) < _ONE_IN_TWENTY * np.sqrt(noise.item())


def _check_profile(
    estimate: Estimate, distance: PooledDistance, x: np.ndarray, moments: Pooled, profile: list[Minimum]
) -> bool:
    """Caution if a value of rho far outside its interval fits as well; return whether one does."""
    at = distance.labels.get_loc("rho")
    rho = float(estimate.process.params["rho"])
    error = float(estimate.se["rho"])
    far = [point for point in profile if abs(point.x[at] - rho) > _FAR * error]
    rivals = [point.x[at] for point in far if _could_win(distance, moments, x, point)]
    if rivals:
        rival = max(rivals, key=lambda value: abs(value - rho))
        estimate.cautions.append(
            Caution(
                f"The data identify this model only weakly: rho = {rival:.2f} fits about as well as the estimate, "
                f"{rho:.2f}, though it is {abs(rival - rho) / error:.0f} standard errors away. The errors "
                "are too small. Use a simpler model, or more years.",
                "weak_identification",
            )
        )
    return bool(rivals)


def _check_linearity(
    estimate: Estimate, distance: PooledDistance, x: np.ndarray, covariance: np.ndarray
) -> None:
    """Caution if the moments bend within the estimate's own errors, which take them to be straight.

    What a straight line misses at a draw is taken back to the parameters, as the next step of a search would.
    """
    jacobian = distance.jacobian(x)
    moves = distance.repair(normal_draws(x, covariance, np.random.default_rng(0), _PROBES)) - x
    bends = np.array([distance.misses(x + move) for move in moves]) - distance.misses(x) - moves @ jacobian.T
    corrections = np.linalg.lstsq(jacobian, bends.T)[0]
    ratios = np.sqrt(1 + np.mean(corrections**2, axis=1) / np.diag(covariance))
    if ratios.max() > _TOO_NARROW:
        estimate.cautions.append(
            Caution(
                "The data identify this model only weakly: its covariances bend so much within the standard errors "
                f"that these may be too small, by a factor of about {ratios.max():.1f} for "
                f"{distance.labels[ratios.argmax()]}. Use fit.bootstrap, a simpler model, or more years.",
                "weak_identification",
            )
        )
