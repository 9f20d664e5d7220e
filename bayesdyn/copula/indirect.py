"""The correction for individual effects, by indirect inference.

Taking out each person's mean makes ranks look more mobile than they are. So residuals are simulated on the
data's own people and gaps, demeaned and ranked like the data, and their law is moved until they have the data's
statistics. The model is then fitted to those residuals as they were before demeaning. So the result is what the
data would give if each person's effect were known.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from bayesdyn.copula import first_stage, projection, sieve_ml
from bayesdyn.copula.covariates import whitener
from bayesdyn.copula.matched import MEMORY, MatchedStatistics
from bayesdyn.copula.paths import DEMEANED
from bayesdyn.copula.process import CopulaProcess
from bayesdyn.copula.projection import OneStep, Projection, SimulatedRanks, WithNoise
from bayesdyn.copula.ranking import RESAMPLES, Ranked
from bayesdyn.copula.replicas import Copies, Replicas
from bayesdyn.copula.search import MOST_PERSISTENT, Coordinates, Miss, Root, jacobian, root_at, search
from bayesdyn.copula.sieve_ml import Free
from bayesdyn.copula.simulator import BURN_IN, EXTRAS, Simulator
from bayesdyn.core.caution import Caution
from bayesdyn.core.process import Process

_ROWS = 80_000  # to simulate, within the bounds on the number of copies
_COPIES = (3, 20)
# Demeaning turns skewed shocks into a bend, so the uncorrected one is no guide. This one moves the slope at the
# 10th percentile 0.15 from that at the median; a slope of 0.8 has room for little more.
_BEND = 0.06
_SKEWS = ("shock_skew", "shock_lean", "level_skew")
_SKEW_LEVEL = 0.05
_NOISY_PERSISTENCE = 0.9
_NOISY_START = {"noise_variance": 0.5, "noise_tails": 1.0, "shock_tails": 1.0, "volatility_variance": 0.1}
_ROUGH = 4  # the search begins on so many times fewer
_ROUGHLY_SETTLED = 0.1  # in squared standard errors
_EVIDENT = 2.0  # standard errors, short of which noise is taken to be absent
_SURE = 4.0  # times the threshold, past which the simpler law is not even fitted
_LINEAR = 5.0  # in units of `Chart.reach`: nothing is known of the miss further away
# A miss in a correlation of demeaned ranks is cautioned past both: in standard errors, and as it is.
_SIGNIFICANT = 3.0
_MATERIAL = 0.03
# And a miss in all the statistics together: at this level, and in standard deviations of one person's.
_LEVEL = 0.001
_MATERIAL_DISTANCE = 0.5


class Correction:
    """The process whose simulations, once demeaned, look like the data.

    Parameters
    ----------
    uncorrected
        The estimate from the demeaned ranks.
    shocks
        In a bootstrap, the generator of the shocks, so that the bands hold their noise. Otherwise the shocks
        are always the same, and so is the estimate.
    original
        An estimate whose index sets the sign of this one's.
    mode
        If ``uncorrected`` is a posterior mean, the mode, from which the search then starts. On real earnings the
        noise of a mean is enough to send it to another optimum.
    """

    def __init__(
        self,
        uncorrected: CopulaProcess,
        ranked: Ranked,
        shocks: np.random.Generator | None = None,
        original: Process | None = None,
        mode: CopulaProcess | None = None,
    ) -> None:
        self.uncorrected = uncorrected
        self.ranked = ranked
        self.original = original
        self.statistics = MatchedStatistics(mode or uncorrected, ranked)
        free = sieve_ml.free_of(mode or uncorrected)
        chart = Coordinates(uncorrected.model.copula, free, EXTRAS)
        self.chart, centre = chart.straightened(chart.point(free), _BEND)
        self._symmetric = chart.without(_SKEWS)
        copies = int(np.clip(round(_ROWS / len(ranked.y)), *_COPIES))
        rng = shocks or np.random.default_rng(0)
        self.replicas = Replicas(ranked, copies, rng, BURN_IN)
        self.simulator = Simulator(self.replicas, self.chart)

        if shocks is not None:  # so that a bootstrap holds the weak prior's share of the uncertainty too
            centre = np.where(centre == 0, shocks.normal(0, self.chart.reach), centre)
        rough = Simulator(Replicas(ranked, max(copies // _ROUGH, 1), rng, BURN_IN), self.chart)
        self.root = self._solve(centre, rough)
        self._simulated = self.simulator(self.root.point)

    def _solve(self, centre: np.ndarray, rough: Simulator) -> Root:
        """Search on a few copies first, and then on them all."""
        chart = self.chart
        persistence = min(centre[0] + nickell_bias(centre[0], self.ranked), max(centre[0], 0.9))
        start = chart.start(centre, persistence)
        self._drop_gradient_if_wild(rough, start)
        quick = self._miss(rough, start)
        near = search(quick, root_at(quick, start, chart), centre, chart, settled=_ROUGHLY_SETTLED)
        if near.miss @ near.miss > chdtri(self.statistics.count, _LEVEL):
            # Real earnings can leave a second optimum, with more noise about a more persistent chain.
            start = chart.start(centre, max(persistence, _NOISY_PERSISTENCE))
            start[chart.size :] = [_NOISY_START.get(name, 0.0) for name in EXTRAS]
            other = search(quick, root_at(quick, start, chart), centre, chart, settled=_ROUGHLY_SETTLED)
            near = min(near, other, key=lambda end: end.cost(centre, chart))
        if self.statistics.is_gradient_matched:
            self._drop_gradient_if_wild(self.simulator, near.point)
            if not self.statistics.is_gradient_matched:
                return self._solve(centre, rough)
        miss = self._miss(self.simulator, near.point)
        root = search(miss, root_at(miss, near.point, chart), centre, chart, jacobians=0)

        def unless_evident(
            root: Root, chart: Coordinates, simpler: Coordinates, threshold: float
        ) -> tuple[Root, Coordinates]:
            """Move to a chart that holds more of the extras at zero, unless the data speak against that."""
            rescaled = root._replace(slopes=root.slopes * simpler.reach / chart.reach)
            step, cost = rescaled.linearised(centre, simpler)
            newly_held = (simpler.lower == simpler.upper) & (chart.lower < chart.upper)
            # Where the statistics miss by more than their errors, any extra gains that much more by chance.
            allowed = threshold * max(1.0, np.mean(root.miss**2))
            before = root.cost(centre, chart) + np.sum((centre / chart.reach)[newly_held] ** 2)
            if cost - before > _SURE * allowed or np.abs(step[~newly_held]).max() > _LINEAR:
                return root, chart
            point = simpler.bounded(root.point + step * simpler.reach)
            is_in_doubt = cost - before > allowed  # by a straight line, which a heavy tail does not follow
            first = (
                root_at(miss, point, simpler) if is_in_doubt else Root(point, miss(point), rescaled.slopes)
            )
            refitted = search(miss, first, centre, simpler, jacobians=0)
            is_evident = is_in_doubt and refitted.cost(centre, simpler) - before > allowed
            return (root, chart) if is_evident else (refitted, simpler)

        # Noise cannot be negative, so where there is none its error could only raise persistence. The estimate
        # therefore has noise only where the data show it. The draws allow for noise and skewness always.
        noises = [name for name in EXTRAS if name.startswith("noise")]
        if chart.extras_at(root.point)["noise_variance"] > 0:
            root, chart = unless_evident(root, chart, chart.without(noises), _EVIDENT**2)
        # Skewness passes for a bend, and noise blurs it. Where the data show neither, the bend is not shrunk.
        if chart.kind == "sieve" and chart.extras_at(root.point)["noise_variance"] == 0:
            plain = self._symmetric.without(noises)
            root, chart = unless_evident(root, chart, plain, chdtri(len(_SKEWS), _SKEW_LEVEL))
        return root

    def _drop_gradient_if_wild(self, simulator: Simulator, point: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            simulated = self._statistics_of(simulator.rows, simulator(point)) - self._luck(simulator, point)
        self.statistics.drop_gradient_if_wild(simulated)

    def _statistics_of(self, rows: Copies, residual: np.ndarray) -> np.ndarray:
        return self.statistics(rows, residual - rows.person_means(residual))

    def _luck(self, simulator: Simulator, near: np.ndarray) -> np.ndarray:
        """Where the law is symmetric, any difference from the mirror image is the luck of these random numbers."""
        residual = simulator(simulator.symmetric(near))
        own, mirrored = (self._statistics_of(simulator.rows, sign * residual) for sign in (1, -1))
        return (own - mirrored) / 2

    def _miss(self, simulator: Simulator, near: np.ndarray) -> Miss:
        """The simulations' statistics less the data's, whitened. Luck would pass for a bend, so it is taken out."""
        rows = simulator.rows
        target = self.statistics.seen + self._luck(simulator, near)

        def miss(point: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return self.statistics.whitening @ (self._statistics_of(rows, simulator(point)) - target)

        return miss

    def _sample(self, point: np.ndarray) -> SimulatedRanks:
        return SimulatedRanks(
            self.replicas, self.replicas.ranks(self.simulator(point)), self.simulator.score(point)
        )

    @cached_property
    def _projection(self) -> Projection:
        kind = self.chart.kind
        point = self.root.point.copy()
        if self.uncorrected.model.transitory:
            return WithNoise(kind, self.chart.copula(point), self._sample(self.root.point))
        point[0] /= 1 + self.chart.extras_at(point)["noise_variance"]
        return OneStep(kind, self.chart.copula(point), self._sample(self.root.point))

    @cached_property
    def _sign(self) -> float:
        direction = self.chart.copula(self.root.point).get("direction")
        if direction is None:
            return 1.0
        if (along := sieve_ml.direction_of(self.original, "mobility")) is not None:
            return float(np.copysign(1, along @ direction))
        fitted = self._projection
        return sieve_ml.orientation(
            fitted.chart.copula(fitted.chart.bounded(fitted.point)) | {"direction": direction}
        )

    def _copula_params(self, simulated: np.ndarray, fitted: np.ndarray) -> Free:
        """From a point of the simulator, which has the index, and the point that is fitted to its ranks."""
        params = projection.parameters(self._projection, fitted, self._sign)
        if (direction := self.chart.copula(simulated).get("direction")) is not None:
            params["mobility_index"] = self._sign * whitener(self.uncorrected.context, "mobility") @ direction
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
        standard = self._simulated / self.simulator.row_scale
        quantiles = np.sort(standard - standard.mean())[rows.copies // 2 :: rows.copies]
        spread = np.abs(quantiles).mean()
        scale = np.interp(self.uncorrected.context["times"], ranked.dates, self.simulator.scale)
        return {
            "period_scale": units * spread * scale,
            "residual_mixture": first_stage.fit_mixture(quantiles / spread, np.ones(len(quantiles))),
            "effect_sd": np.sqrt(np.maximum(self.uncorrected.params["effect_sd"] ** 2 - noise, 0)),
        }

    @cached_property
    def process(self) -> CopulaProcess:
        """The corrected process, which keeps the uncorrected values too."""
        changed = self._copula_params(self.root.point, self._projection.point) | self._earnings_params()
        return self.uncorrected._superseded(changed, DEMEANED)

    def _misses_jointly(self) -> bool:
        squared = self.root.miss @ self.root.miss / (1 + 1 / self.replicas.copies)
        material = _MATERIAL_DISTANCE**2 * len(self.ranked.turn)
        return bool(squared > max(chdtri(self.statistics.count, _LEVEL), material))

    def cautions(self) -> list[Caution]:
        """Say so if no stationary process reproduces the data."""
        statistics = self.statistics
        seen, simulated, errors = (
            statistics.memory(self.ranked, values)
            for values in (
                statistics.seen,
                self._statistics_of(self.replicas, self._simulated),
                statistics.errors,
            )
        )
        severity = np.abs(simulated - seen) / np.maximum(_SIGNIFICANT * errors, _MATERIAL)
        worst = np.argmax(severity)
        if abs(self.root.point[0]) > MOST_PERSISTENT - 1e-6:
            cause = (
                "stopped at the greatest persistence it allows: these data cannot tell a person's effect from "
                "shocks that last, so mobility net of that effect is not determined"
            )
        elif severity[worst] > 1 or self._misses_jointly():
            cause = (
                "finds no stationary process that reproduces the data: together its statistics miss by "
                f"{np.linalg.norm(self.root.miss):.0f} standard errors. Where its search ends can then depend on "
                "where it began, which the intervals do not show"
            )
        else:
            return []
        return [
            Caution(
                f"The correction for individual effects {cause}. Demeaned ranks {MEMORY[worst]} period(s) apart "
                f"correlate at {simulated[worst]:.3f} in its simulations, and at {seen[worst]:.3f} in the data. "
                "individual_effects=False ranks earnings with the effects left in, and needs no correction.",
                "correction_misses",
                {"individual_effects": False},
            )
        ]

    def draws(self, uncorrected: Iterable[Process], rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Carry draws of the uncorrected copula through the correction, to first order.

        A draw stands for another value of the likelihood's gradient. To it are added the sampling error of the
        other statistics, the noise of the simulations, and the weak prior's share of the uncertainty.
        """
        chart = self.chart
        root = self.root.point
        # No statistic depends on the index's length, so the prior alone would move it, at times past zero.
        tangent = chart.tangent(root)
        slopes = root_at(self._miss(self.simulator, root), root, chart).slopes @ tangent
        pulls = self._pulls(uncorrected, self.statistics.whitening.T @ slopes, rng)
        pulls += rng.standard_normal(pulls.shape) @ tangent
        factor = np.linalg.cholesky(slopes.T @ slopes + np.eye(len(root)))
        steps = [chart.step(root, factor.T, target) for target in np.linalg.solve(factor, pulls.T).T]

        def shift(point: np.ndarray) -> np.ndarray:
            return self._projection.shift(self._sample(point))

        moves = jacobian(shift, root, shift(root), chart)
        rows = [
            self._copula_params(
                chart.bounded(root + step * chart.reach), self._projection.moved(moves @ step)
            )
            for step in steps
        ]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def _pulls(
        self, uncorrected: Iterable[Process], weights: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """For each draw, the error of the statistics times ``weights``."""
        gradient = self.statistics.gradient
        moves = np.array([gradient.chart.ravel(sieve_ml.free_of(process)) for process in uncorrected])
        drawn = (moves - moves.mean(axis=0)) @ (gradient.whitening @ gradient.curvature).T

        resampled = [
            self.statistics(Copies(sample), sample.regression.residual)
            for sample in self.ranked.resamples(RESAMPLES, rng)
        ]
        errors = (resampled - np.mean(resampled, axis=0)) / np.sqrt(RESAMPLES - 1)
        pulls = errors @ weights
        gradients = errors[:, : gradient.chart.size] @ gradient.whitening.T
        ridge = 0.05 * np.eye(gradient.chart.size)  # some directions of the gradient never vary
        regression = np.linalg.solve(gradients.T @ gradients + ridge, gradients.T @ pulls)

        sampling, simulation = rng.standard_normal((2, len(moves), RESAMPLES))
        given_the_draw = sampling @ pulls + (drawn - sampling @ gradients) @ regression
        return given_the_draw + simulation @ pulls / np.sqrt(self.replicas.copies)


def nickell_bias(persistence: float, ranked: Ranked) -> float:
    """Roughly how far demeaning has lowered an estimate of persistence: (1 + rho) / (T - 1)."""
    lengths = np.bincount(ranked.person)[ranked.person[ranked.later]]
    return float((1 + persistence) * np.mean(1 / np.maximum(lengths - 1.5, 2)))
