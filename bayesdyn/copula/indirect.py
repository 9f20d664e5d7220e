"""The correction for individual effects, by indirect inference.

Taking out each person's mean makes ranks look more mobile than they are. So the process is simulated on the
data's own people and gaps, demeaned and ranked like the data, and moved until the simulations have the data's
statistics. These are the gradient of the copula's likelihood at the uncorrected estimate, and the skewness and
tail weight of the residuals. No simulation is ever refitted.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayesdyn.copula import first_stage, sieve_ml
from bayesdyn.copula.copulas import make_copula
from bayesdyn.copula.covariates import whitener
from bayesdyn.copula.paths import DEMEANED
from bayesdyn.copula.process import CopulaProcess
from bayesdyn.copula.ranking import Ranked
from bayesdyn.copula.replicas import Replicas
from bayesdyn.copula.sieve_ml import Free
from bayesdyn.core.caution import Caution
from bayesdyn.core.process import Process
from bayesdyn.data.regression import group_means
from bayesdyn.data.statistics import mid_ranks
from bayesdyn.inference.mode import inverse_root

MOST_PERSISTENT = 0.99
_ROWS = 80_000  # to simulate, within the bounds on the number of copies
_COPIES = (3, 20)
_SCORE_GROUPS = 8
_SHAPE = 2  # the residuals' skewness and log tail weight end the vector of unknowns
_NUDGE = 0.03  # for derivatives, in units of `Chart.reach`
_SETTLED = 0.01  # in squared standard errors
_MAX_STEPS = 30
_MAX_JACOBIANS = 3  # each costs a simulation for every unknown
_MISSED = 3.0  # standard errors
_RESAMPLES = 100


class Chart:
    """Coordinates in which the bias is nearly linear. The first is like a correlation.

    ``reach`` says how far a correction may plausibly move each. It acts as a weak prior, which settles what
    demeaned ranks say little about, such as the high orders of a sieve.
    """

    def __init__(self, kind: str, like: Free) -> None:
        self.kind = kind
        self.lead = "rho" if kind == "sieve" else "dependence"
        self.link_scale = 3.0 if kind == "plackett" else 1.0
        self.shapes = {self.lead: like[self.lead].shape} | {name: value.shape for name, value in like.items()}
        reaches = []
        for shape in self.shapes.values():
            orders = np.indices(shape).sum(axis=0) if len(shape) == 2 else np.zeros(shape)
            reaches.append(0.6 * 0.5 ** orders.ravel())
        self.reach = np.concatenate([*reaches, np.full(_SHAPE, 0.4)])
        self.reach[0] = 1.0

    def ravel(self, free: Mapping[str, np.ndarray]) -> np.ndarray:
        """Lay parameters, or a gradient in them, end to end."""
        return np.concatenate([free[name].ravel() for name in self.shapes])

    def unravel(self, vector: np.ndarray) -> Free:
        """Undo :meth:`ravel`."""
        ends = np.cumsum([np.prod(shape) for shape in self.shapes.values()]).tolist()
        pieces = zip(self.shapes.items(), np.split(vector.copy(), ends), strict=False)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}

    def point(self, free: Free) -> np.ndarray:
        """The coordinates of a copula, with normal residuals."""
        lead = free[self.lead]
        if self.kind == "sieve":
            lead = lead / np.hypot(1, lead[0, 0])
        else:
            lead = np.r_[np.tanh(lead[0] / self.link_scale), lead[1:] / self.link_scale]
        return self.bounded(np.r_[self.ravel(free | {self.lead: lead}), np.zeros(_SHAPE)])

    def copula(self, point: np.ndarray) -> Free:
        """Undo :meth:`point`."""
        free = self.unravel(point)
        if self.kind == "sieve":
            free["rho"] /= np.sqrt(1 - point[0] ** 2)
        else:
            free["dependence"][0] = np.arctanh(point[0])
            free["dependence"] *= self.link_scale
        if "direction" in free:
            free["direction"] /= np.linalg.norm(free["direction"])
        return free

    def tangent(self, point: np.ndarray) -> np.ndarray:
        """The projection on the moves that leave the length of the index as it is, to first order."""
        free = self.copula(point)
        only_index = {name: value * (name == "direction") for name, value in free.items()}
        along = np.r_[self.ravel(only_index), np.zeros(_SHAPE)]
        return np.eye(len(point)) - np.outer(along, along)

    def bounded(self, point: np.ndarray) -> np.ndarray:
        """The nearest point that is a stationary process."""
        return np.r_[np.clip(point[0], -MOST_PERSISTENT, MOST_PERSISTENT), point[1:]]


def _shaped(z: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Residuals of the sinh-arcsinh family; the normal is at zero."""
    skewness, log_tails = point[-_SHAPE:]
    return np.sinh(np.exp(log_tails) * np.arcsinh(z) + skewness)


class Statistics:
    """What the simulations must reproduce, in units of roughly one standard error."""

    def __init__(self, process: CopulaProcess, ranked: Ranked) -> None:
        self.kind = process.model.copula
        self.free = sieve_ml.free_of(process)
        self.chart = Chart(self.kind, self.free)
        self.steps = sieve_ml.steps_for(self.kind, self.free)
        self.groups = None
        if (direction := sieve_ml.direction_of(process, "marginal")) is not None:
            self.groups = (_SCORE_GROUPS * mid_ranks(ranked.x["marginal"] @ direction)).astype(int)
        self.data = Replicas(ranked, 1, np.random.default_rng(0))
        residual = ranked.regression.residual

        pairs = self.pairs(self.data, residual)
        centre = self.chart.ravel(self.free)
        reach = self.chart.reach[:-_SHAPE]
        gradient = self._gradient(pairs, self.free)
        moved = [self._gradient(pairs, self.chart.unravel(centre + move)) for move in np.diag(1e-5 * reach)]
        slopes = (np.array(moved) - gradient) / (1e-5 * reach[:, None])
        self.curvature = -(slopes + slopes.T) / 2
        self.whitening = inverse_root(self.curvature + np.diag(reach**-2.0))[0].T

        terms = self._shape_terms(self.data, residual)
        terms -= np.average(terms, axis=1, weights=ranked.row_weights)[:, None]
        by_person = [np.bincount(ranked.person, ranked.row_weights * term) for term in terms]
        self.shape_errors = np.maximum(np.linalg.norm(by_person, axis=1), 1e-6)
        self.seen = self(self.data, residual)

    def pairs(self, rows: Replicas, residual: np.ndarray) -> sieve_ml.Pairs:
        """Consecutive ranks. Ranking again within groups of the marginal score stands in for the marginal."""
        z = rows.ranks(residual)
        if self.groups is not None:
            group = rows.copy * _SCORE_GROUPS + rows.tiled(self.groups)
            z = first_stage.empirical_ranks(z, group, rows.row_weights, rows.ranked.unit)
        x = rows.tiled(rows.ranked.x["mobility"][rows.ranked.later])
        return sieve_ml.Pairs(z[rows.later], z[rows.later - 1], x, rows.person_weights[rows.later])

    def _gradient(self, pairs: sieve_ml.Pairs, free: Free) -> np.ndarray:
        return self.chart.ravel(sieve_ml.loglik(self.kind, free, pairs, self.steps)[1])

    def _shape_terms(self, rows: Replicas, residual: np.ndarray) -> np.ndarray:
        """By row, terms whose means measure skewness and tail weight, and that no outlier can rule."""
        scale = group_means(np.abs(residual), rows.period, rows.row_weights)
        standard = residual / np.maximum(scale, 1e-300)[rows.period]
        # The linear parts have known means. Taking them out leaves each term its true sampling error.
        return np.array([np.tanh(standard) - standard / 2, np.sqrt(np.abs(standard)) - np.abs(standard) / 2])

    def __call__(self, rows: Replicas, residual: np.ndarray) -> np.ndarray:
        residual = residual - group_means(residual, rows.period, rows.row_weights)[rows.period]
        gradient = self.whitening @ self._gradient(self.pairs(rows, residual), self.free)
        shape = self._shape_terms(rows, residual) @ rows.row_weights / self.shape_errors
        return np.r_[gradient, shape] / rows.copies


class Root(NamedTuple):
    """Where a search ended, by how much the statistics miss there, and whether it had settled."""

    point: np.ndarray
    miss: np.ndarray
    settled: bool


def _jacobian(miss: Callable[[np.ndarray], np.ndarray], at: Root, chart: Chart) -> np.ndarray:
    """Derivatives in units of ``chart.reach``."""
    nudges = np.where(at.point > 0, -_NUDGE, _NUDGE)
    nudges[0] *= 1 - at.point[0] ** 2 / 1.2
    moved = [miss(at.point + move) for move in np.diag(nudges * chart.reach)]
    return np.nan_to_num((np.array(moved) - at.miss).T / nudges)


def _search(
    miss: Callable[[np.ndarray], np.ndarray], start: np.ndarray, centre: np.ndarray, chart: Chart
) -> Root:
    """Minimise the squared miss and distance from ``centre``: Levenberg-Marquardt with Broyden's updates."""

    def cost(at: Root) -> float:
        return float(at.miss @ at.miss + np.sum(((at.point - centre) / chart.reach) ** 2))

    best = Root(start, miss(start), False)
    slopes = _jacobian(miss, best, chart)
    fresh = True
    jacobians = 1
    damping = 0.0
    for _ in range(_MAX_STEPS):
        gradient = slopes.T @ best.miss + (best.point - centre) / chart.reach
        curvature = slopes.T @ slopes + (1 + damping) * np.eye(len(start))
        step = -np.linalg.solve(curvature, gradient)
        if abs(best.point[0] + step[0]) > MOST_PERSISTENT:
            step[0] = chart.bounded(best.point + step)[0] - best.point[0]
            step[1:] = -np.linalg.solve(curvature[1:, 1:], gradient[1:] + curvature[1:, 0] * step[0])
        if -step @ (2 * gradient + curvature @ step) < _SETTLED * max(1, cost(best) / 4):
            return best._replace(settled=True)
        step /= max(1, np.abs(step).max())
        point = chart.bounded(best.point + step * chart.reach)
        trial = Root(point, miss(point), False)
        if cost(trial) < cost(best):
            slopes += np.outer(trial.miss - best.miss - slopes @ step, step) / (step @ step)
            best = trial
            fresh = False
            damping /= 4
        elif fresh or jacobians == _MAX_JACOBIANS:
            damping = max(6 * damping, 0.5 * step @ curvature @ step / (step @ step))
        else:
            slopes = _jacobian(miss, best, chart)
            fresh = True
            jacobians += 1
    return best


class Correction:
    """The process whose simulations, once demeaned, look like the data.

    Parameters
    ----------
    uncorrected
        The estimate from the demeaned ranks.
    replicate
        In a bootstrap, the generator of the shocks, so that the bands hold their noise. Otherwise the shocks
        are always the same, and so is the estimate.
    original
        In a bootstrap, the corrected estimate from the whole sample, whose index sets the sign of this one's.
    """

    def __init__(
        self,
        uncorrected: CopulaProcess,
        ranked: Ranked,
        replicate: np.random.Generator | None = None,
        original: CopulaProcess | None = None,
    ) -> None:
        self.uncorrected = uncorrected
        self.ranked = ranked
        self.original = original
        self.statistics = Statistics(uncorrected, ranked)
        self.chart = self.statistics.chart
        copies = int(np.clip(round(_ROWS / len(ranked.y)), *_COPIES))
        self.replicas = Replicas(ranked, copies, replicate or np.random.default_rng(0))

        # Demeaning swells the first and last periods' residuals, but leaves changes as they are.
        later = ranked.later
        change = np.tile(np.diff(ranked.regression.residual)[later - 1], 2)
        ends = np.r_[later - 1, later]
        self.scale = first_stage.period_scales(
            change, ranked.period[ends], ranked.row_weights[ends], len(ranked.dates)
        )

        centre = self.chart.point(self.statistics.free)
        start = centre.copy()
        start[0] = min(centre[0] + nickell_bias(centre[0], ranked), max(centre[0], 0.9))
        self.root = _search(self._miss, start, centre, self.chart)

    def _residual(self, point: np.ndarray) -> np.ndarray:
        free = self.chart.copula(point)
        copula = make_copula(self.chart.kind, sieve_ml.natural(free))
        score = self.ranked.x["mobility"] @ free.get("direction", np.zeros(0))
        return self.replicas.tiled(self.scale[self.ranked.period]) * _shaped(
            self.replicas.chain(copula, score), point
        )

    def _miss(self, point: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            residual = self._residual(point)
            if not np.isfinite(residual).all():
                return np.full(len(point), np.nan)
            residual -= self.replicas.person_means(residual)
            return self.statistics(self.replicas, residual) - self.statistics.seen

    @cached_property
    def _simulated(self) -> np.ndarray:
        return self._residual(self.root.point)

    @cached_property
    def _sign(self) -> float:
        free = self.chart.copula(self.root.point)
        along = sieve_ml.direction_of(self.original, "mobility")
        return (
            sieve_ml.orientation(free) if along is None else float(np.copysign(1, along @ free["direction"]))
        )

    def _copula_params(self, point: np.ndarray) -> Free:
        free = sieve_ml.turned(self.chart.copula(point), self._sign)
        params = sieve_ml.natural(free)
        if "direction" in free:
            params["mobility_index"] = whitener(self.uncorrected.context, "mobility") @ free["direction"]
        return params

    def _earnings_params(self) -> Free:
        """The distribution of the residuals, and the spread of the effects, before demeaning."""
        ranked = self.ranked
        rows = self.replicas
        means = rows.person_means(self._simulated)
        size = np.average(np.abs(ranked.regression.residual), weights=ranked.row_weights)
        units = size / np.average(np.abs(self._simulated - means), weights=rows.row_weights)
        first = rows.lag == 0
        noise = units**2 * np.cov(means[first], aweights=rows.person_weights[first], ddof=0)
        quantiles = _shaped(ndtri((np.arange(len(ranked.y)) + 0.5) / len(ranked.y)), self.root.point)
        quantiles -= quantiles.mean()
        spread = np.abs(quantiles).mean()
        scale = np.interp(self.uncorrected.context["times"], ranked.dates, self.scale)
        return {
            "period_scale": units * spread * scale,
            "residual_mixture": first_stage.fit_mixture(quantiles / spread, np.ones(len(quantiles))),
            "effect_sd": np.sqrt(np.maximum(self.uncorrected.params["effect_sd"] ** 2 - noise, 0)),
        }

    @cached_property
    def process(self) -> CopulaProcess:
        """The corrected process, which keeps the uncorrected values too."""
        before = self.uncorrected
        changed = self._copula_params(self.root.point) | self._earnings_params()
        kept = {DEMEANED + name: before.params[name] for name in changed}
        return CopulaProcess(before.model, before.params | changed | kept, before.context)

    def cautions(self) -> list[str]:
        """Say so if no stationary process reproduces the data."""
        miss = float(np.linalg.norm(self.root.miss[:-_SHAPE]))
        at_bound = abs(self.root.point[0]) > MOST_PERSISTENT - 1e-6
        if not at_bound and miss < (_MISSED if self.root.settled else _MISSED / 2):
            return []
        demeaned = self._simulated - self.replicas.person_means(self._simulated)
        seen = self.statistics.pairs(self.statistics.data, self.ranked.regression.residual)
        simulated = self.statistics.pairs(self.replicas, demeaned)
        cause = (
            "stopped at the greatest persistence it allows"
            if at_bound
            else "does not reach the estimate seen"
        )
        return [
            Caution(
                f"The correction for individual effects {cause}. Its simulations miss the uncorrected estimate by "
                f"{miss:.1f} standard errors: consecutive demeaned ranks correlate at {_correlation(simulated):.3f} "
                f"in them, and at {_correlation(seen):.3f} in the data. Use individual_effects=False, a simpler "
                "copula or a longer panel.",
                "correction_misses",
            )
        ]

    def draws(self, uncorrected: Iterable[Process], rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Carry draws of the uncorrected copula through the correction, to first order.

        A draw stands for other values of the statistics. To it are added the sampling error of the residuals'
        shape, the noise of the simulations, and the weak prior's share of the uncertainty.
        """
        statistics = self.statistics
        moves = np.array([self.chart.ravel(sieve_ml.free_of(process)) for process in uncorrected])
        gradients = (moves - moves.mean(axis=0)) @ (statistics.whitening @ statistics.curvature).T

        resampled = [
            statistics(Replicas(sample, 1, rng), sample.regression.residual)
            for sample in self.ranked.resamples(_RESAMPLES, rng)
        ]
        errors = np.array(resampled) - np.mean(resampled, axis=0)

        def sampling_errors() -> np.ndarray:
            return rng.standard_normal((len(moves), _RESAMPLES)) @ errors / np.sqrt(_RESAMPLES - 1)

        gram = errors.T @ errors / _RESAMPLES
        ridge = 0.05 * np.eye(gradients.shape[1])  # some directions of the gradient never vary
        regression = np.linalg.solve(gram[:-_SHAPE, :-_SHAPE] + ridge, gram[:-_SHAPE, -_SHAPE:])
        fresh = sampling_errors()
        shapes = fresh[:, -_SHAPE:] + (gradients - fresh[:, :-_SHAPE]) @ regression
        targets = np.hstack([gradients, shapes]) + sampling_errors() / np.sqrt(self.replicas.copies)

        # No statistic depends on the index's length, so the prior alone would move it, at times past zero.
        tangent = self.chart.tangent(self.root.point)
        slopes = _jacobian(self._miss, self.root, self.chart) @ tangent
        pulls = targets @ slopes + rng.standard_normal(targets.shape) @ tangent
        steps = np.linalg.solve(slopes.T @ slopes + np.eye(len(slopes)), pulls.T).T
        rows = [
            self._copula_params(self.chart.bounded(self.root.point + step * self.chart.reach))
            for step in steps
        ]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _correlation(pairs: sieve_ml.Pairs) -> float:
    covariance = np.cov(pairs.now, pairs.past, aweights=pairs.weights)
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))


def nickell_bias(persistence: float, ranked: Ranked) -> float:
    """Roughly how far demeaning has lowered an estimate of persistence: (1 + rho) / (T - 1)."""
    lengths = np.bincount(ranked.person)[ranked.person[ranked.later]]
    return float((1 + persistence) * np.mean(1 / np.maximum(lengths - 1.5, 2)))
