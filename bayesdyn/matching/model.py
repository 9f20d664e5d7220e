"""Linear models with independent factors of unknown distribution, estimated by matching."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Never, Self

import numpy as np

from bayesdyn.core.checks import Check
from bayesdyn.core.description import Description
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Model, Run, announce, given
from bayesdyn.core.process import Process
from bayesdyn.core.run import Workers
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.inference.replicates import run_replicates
from bayesdyn.matching import (
    constraints,
    description,
    designs,
    estimator,
    fitting,
    shrinkage,
    supplied_distributions,
    windows,
)
from bayesdyn.matching.process import FactorProcess, as_table
from bayesdyn.matching.transport import EXACT_LIMIT
from bayesdyn.moments import variances
from bayesdyn.moments.arrays import PanelArrays

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMS = ("permanent-transitory", "ar1", "repeated", "deconvolution")
_STARTS = ("mixture", "moments")
_POINTS = 2000
_LEAST_PERMUTATIONS = 10
_MOST_PERMUTATIONS = 60
_LEFT_OUT = 1e-9  # the weight of a cluster that a draw leaves out
_MAX_DRAWN = 250_000_000


@dataclass(frozen=True, repr=False, eq=False)
class LatentMatching(Model[FactorProcess]):
    r"""The model :math:`Y = AX` with independent factors, after Arellano and Bonhomme.

    Each factor is a sorted vector of pseudo-observations. They minimise the Wasserstein distance
    :math:`\min_\pi \sum_i \| Y_{\pi(i)} - \sum_k A_k X_{\sigma_k(i), k} \|^2`, in which the
    :math:`\sigma_k` are random permutations.

    Loadings are refused unless the matrices :math:`A_k A_k'` are linearly independent. Factors have mean zero,
    except the ``signal`` of a deconvolution. A shock that two subpanels estimate gets the mean of their quantiles.
    Where the outcomes reveal over 95% of a factor's variance, its pseudo-observations would be close to people's
    own values; they are then smoothed over groups of ten, and a noise sample over groups of four.

    Parameters
    ----------
    loadings
        The T by K matrix :math:`A`, or a form that adapts to the data: ``"permanent-transitory"``,
        ``"ar1"``, ``"repeated"`` or ``"deconvolution"``.
    starts
        Starting values: by default 10, or 1 for the two earnings processes. The best is kept, and averaged
        with any whose objective is within two standard errors of it.
    permutations
        Draws of the :math:`\sigma_k` over which the estimates are averaged. By default 10, and for the
        earnings processes as many more as it takes to make the Monte Carlo error small.
    constraint
        Bounds on each quantile function: ``"weak"``, ``"strong"``, ``"rule"`` or ``"none"``, which scale
        with the factor; or, in the factor's own units, the paper's pair (lower, upper) or
        (level, least slope, greatest slope, curvature).
    periods
        The length of the balanced subpanels of an earnings process, 4 to 8.
    noise
        For a deconvolution, the noise: see :meth:`deconvolution`.
    max_permutations
        Draws are added, up to this number, until the Monte Carlo error is 15% of the sampling error. By default
        60 for an earnings process whose ``permutations`` are not given; otherwise none are added.

    Examples
    --------
    >>> bd.LatentMatching.permanent_transitory().max_permutations
    60
    """

    loadings: Any = "permanent-transitory"
    starts: Any = None
    permutations: Any = None
    constraint: Any = "weak"
    periods: int = 4
    noise: Any = None
    max_permutations: Any = None

    methods: ClassVar[tuple[str, ...]] = ("matching", "mallows")
    process_type = FactorProcess

    def __post_init__(self) -> None:
        super().__post_init__()
        put = partial(object.__setattr__, self)
        if isinstance(self.loadings, str):
            check_choice("form of loadings", self.loadings, _FORMS)
        else:
            put("loadings", constraints.check_loadings(self.loadings))
            constraints.check_identified(self.loadings)
        default = 1 if self._rolling else 10
        put("starts", check_count("starts", default if self.starts is None else self.starts, 1, 1000))
        adaptive = self._rolling and self.permutations is None
        least = _LEAST_PERMUTATIONS if self.permutations is None else self.permutations
        put("permutations", check_count("permutations", least, 1, 1000))
        if self.max_permutations is None:
            put("max_permutations", _MOST_PERMUTATIONS if adaptive else least)
        check_count("max_permutations", self.max_permutations, least, 1000)
        check_count("periods", self.periods, 4, 8)
        put("constraint", constraints.check_constraint(self.constraint))
        if self._form == "deconvolution":
            put("noise", supplied_distributions.noise_points(1.0 if self.noise is None else self.noise))
        elif self.noise is not None:
            raise ValueError("noise= belongs to a deconvolution. Use LatentMatching.deconvolution(noise).")

    @classmethod
    def permanent_transitory(cls, periods: int = 4, **settings: Any) -> Self:
        r"""Return :math:`\Delta y_t = v_t + \epsilon_t - \epsilon_{t-1}`, to be fitted to levels of y.

        Every run of ``periods`` consecutive dates is fitted on the people seen throughout it, which gives
        each date its own distributions of :math:`v` and :math:`\epsilon`.
        """
        return cls("permanent-transitory", periods=periods, **settings)

    @classmethod
    def ar1(cls, periods: int = 4, **settings: Any) -> Self:
        r"""Return :math:`y_t = \eta_t + \epsilon_t` with :math:`\eta_t = \rho \eta_{t-1} + v_t`.

        A first step estimates :math:`\rho`, with :math:`y_{t-2}` as the instrument for :math:`y_{t-1}`. Then
        :math:`y_t - \rho y_{t-1}` is matched as in :meth:`permanent_transitory`.
        """
        return cls("ar1", periods=periods, **settings)

    @classmethod
    def repeated_measurements(cls, **settings: Any) -> Self:
        r"""Return :math:`Y_t = \alpha + \epsilon_t`, for as many measurements as the data have."""
        return cls("repeated", **settings)

    @classmethod
    def deconvolution(cls, noise: Any = 1.0, **settings: Any) -> Self:
        """Return Y = signal + noise, for one outcome.

        ``noise`` is a sample of any size, a distribution with a ``ppf`` such as ``scipy.stats.laplace()``,
        or the standard deviation of a normal. The model keeps a smoothed summary, never the sample.
        """
        return cls("deconvolution", noise=noise, **settings)

    def process(self, **params: Any) -> FactorProcess:
        """Return the process with given distributions, each as a sample.

        An earnings process takes ``permanent`` and ``transitory``, and optionally ``initial`` and, for an
        AR(1), ``rho``. Any other takes ``factors``, a sample for each, and optionally ``mean``.
        """
        needed = ["permanent", "transitory"] if self._rolling else ["factors"]
        optional = ["initial", *["rho"] * (self._form == "ar1")] if self._rolling else ["mean"]
        for name in params:
            check_choice("parameter", name, needed + optional)
        if missing := [name for name in needed if name not in params]:
            raise ValueError(f"Give {' and '.join(missing)}.")
        context: dict[str, Any] = {"step": 1}
        if self._rolling:
            v, e, first = supplied_distributions.factors(
                [params["permanent"], params["transitory"], params.get("initial", [0, 0])]
            )
            rho, count, rng = float(params.get("rho", 1.0)), self.periods, np.random.default_rng(0)
            ends = [np.sort(v + sign * rng.permutation(e)) for sign in (-rho, 1)]
            factors = np.array([ends[0], *[v] * (count - 3), ends[1], *[e] * (count - 2)])
            values = {"initial": first} | ({"rho": rho} if self._form == "ar1" else {})
            names = list(windows.factor_sources([0], count, 1))
            context |= {"windows": [0], "years": 1.0}
        else:
            samples = params["factors"]
            factors, values = (
                supplied_distributions.factors([samples] if np.ndim(samples[0]) == 0 else samples),
                {},
            )
            count = len(self._matrix(len(factors) - 1))
            names = self._names(count)
            if len(names) != len(factors):
                raise ValueError(f"The model has {len(names)} factor(s), and {len(factors)} were given.")
        values |= {"factors": factors, "mean": np.broadcast_to(params.get("mean", 0.0), count)}
        context |= {"times": list(range(count)), "factors": names, "sizes": [factors.shape[1]] * len(names)}
        return FactorProcess(self, values, context)

    def fit(
        self,
        data: Any,
        *,
        method: str | None = None,
        seed: int | None = None,
        workers: Workers = 1,
        start: str | None = None,
        starts: int | None = None,
        repeats: int | None = None,
        weights: str | None = None,
        rescale: bool | None = None,
        tolerance: float | None = None,
        iterations: int | None = None,
        points: int | None = None,
        exact_limit: int | None = None,
        exhaustive: bool | None = None,
        balanced: bool | None = None,
        ties: float | None = None,
        **options: Never,
    ) -> Fit[FactorProcess]:
        """Estimate the distribution of each factor.

        The paper's own settings are ``permutations=10`` and ``start="moments", repeats=1, ties=0, balanced=False``,
        though the first start is ours. Further starts are random mixtures, and below 200 people the first is
        normal. Mallows' algorithm redraws the permutations at each of 100 iterations, and averages the second half.
        With weights, each run samples people by theirs.

        ``fit.tables["errors"]`` gives the error of each factor's dispersion and skewness that comes from the seed
        (a jackknife over the runs), beside a rough sampling error from the first start.

        Parameters
        ----------
        data
            A ``Panel``, or an array with a row for each person and a column for each outcome.
        method
            ``"matching"`` (the default), or ``"mallows"``, which takes only ``weights`` and ``iterations``.
        seed, workers
            What fixes the permutations, and the processes that share them.
        start
            The first start, from 200 people on: ``"mixture"`` (the default), mixtures of normals fitted to the
            characteristic function; or ``"moments"``, which has the sample's third moments and follows outliers.
        starts
            In place of the model's number of starts.
        repeats
            Predictions for each observation: 1, or 2 below 200 people.
        weights
            A column of survey weights, for a panel that was read without them.
        rescale
            Stretch each factor to the variance that the covariances imply.
        tolerance, iterations
            Stop when a step gains less than this share (0.001) of the objective, or after so many (500).
        points
            The most pseudo-observations for a factor (2,000).
        exact_limit
            Samples larger than this (5,000) are matched in batches.
        exhaustive
            Keep all the starts and permutations even above 20,000 predictions.
        balanced
            If False, draw independent permutations, as the paper does.
        ties
            Starts within this many standard errors (2) of the best objective are averaged.
        """
        chosen = given(
            start=start,
            starts=starts,
            repeats=repeats,
            weights=weights,
            rescale=rescale,
            tolerance=tolerance,
            iterations=iterations,
            points=points,
            exact_limit=exact_limit,
            exhaustive=exhaustive,
            balanced=balanced,
            ties=ties,
        )
        return super().fit(data, method=method, seed=seed, workers=workers, **chosen, **options)

    def sample(
        self,
        data: Any,
        *,
        draws: int = 1000,
        chains: int = 1,
        tune: int = 0,
        seed: int | None = None,
        workers: Workers = 1,
        permutations: int = 2,
        weights: str | None = None,
        rescale: bool = False,
    ) -> Fit[FactorProcess]:
        """Return the estimate with Bayesian-bootstrap draws. There is no likelihood, and no Markov chain.

        Each draw gives the people Dirichlet(1, ..., 1) weights and matches again from one start.

        Parameters
        ----------
        draws, chains
            The draws are independent; ``chains`` times ``draws`` of them are laid out as ArviZ expects.
        tune
            Accepted for the sake of a common interface. Independent draws need no warm-up.
        permutations
            Sets of permutations in each draw. Fewer than the model's make the bands somewhat wider.
        weights, rescale
            As in ``fit``.
        """
        check_count("draws", draws, 2, 100_000)
        check_count("chains", chains, 1, 100)
        check_count("tune", tune, 0)
        check_count("permutations", permutations, 1, 1000)
        options = {"draws": draws, "chains": chains, "permutations": permutations}
        options_of_fit = {"weights": weights, "rescale": rescale}
        settings = options | options_of_fit
        return announce(self.run_estimator(self._sample, data, "bayesian bootstrap", seed, workers, settings))

    def _sample(
        self, data: Panel, run: Run, *, draws: int, chains: int, permutations: int, **options: Any
    ) -> Estimate:
        point = self.estimate_matching(data, run, **options)
        process = point.process
        if draws * chains * process.params["factors"].size > _MAX_DRAWN:
            most = _MAX_DRAWN // process.params["factors"].size
            raise ValueError(f"{draws * chains:,} draws would not fit in memory. Ask for at most {most:,}.")
        survey = designs.person_weights(data, options["weights"])
        replicate = partial(_draw, data, process, survey, permutations, options["rescale"])
        seed = int(run.draws_rng().integers(2**31))
        results, failures, _ = run_replicates(replicate, draws * chains, seed, run.workers, "Reweighting")
        each = len(results) // chains
        if each < 2:
            raise ValueError(f"{len(failures)} draws failed: {next(iter(failures.values()))}")
        if failures:
            (point.problems if len(failures) > 0.1 * draws * chains else point.notes).append(
                f"{len(failures)} of {draws * chains} draws failed and are left out, so the intervals may be "
                f"too narrow. The first reason: {next(iter(failures.values()))}"
            )
        kept = list(results.values())[: each * chains]
        arrays = {
            name: np.reshape([draw[name] for draw in kept], (chains, each, *value.shape))
            for name, value in process.params.items()
        }
        point.notes.append(
            f"Intervals come from {len(kept):,} Bayesian-bootstrap draws, which reweight the people and match "
            "again. They are not the posterior of a likelihood."
        )
        point.draws = process.label(arrays, ("chain", "draw"))
        point.draws_kind = "bayesian bootstrap"
        point.notes += self.correct_draws(point)
        return point

    def correct_draws(self, estimate: Estimate) -> list[str]:
        return shrinkage.reflect(estimate)

    def estimate_matching(
        self,
        data: Panel,
        run: Run,
        *,
        start: str | None = None,
        starts: int | None = None,
        repeats: int | None = None,
        weights: str | None = None,
        rescale: bool = False,
        tolerance: float = 1e-3,
        iterations: int = 500,
        points: int = _POINTS,
        exact_limit: int = EXACT_LIMIT,
        exhaustive: bool = False,
        balanced: bool = True,
        ties: float = estimator.TIES,
    ) -> Estimate:
        if not 0 <= tolerance < 1:
            raise ValueError(f"tolerance must be at least 0 and below 1, not {tolerance!r}.")
        if not 0 <= ties < np.inf:
            raise ValueError(f"ties must be a number of standard errors, 0 or more, not {ties!r}.")
        starts = self.starts if starts is None else check_count("starts", starts, 1, 1000)
        effort = fitting.Effort(starts, self.permutations, self.max_permutations)
        if run.start is not None:  # a replicate starts as its fit did, and adds no permutations
            effort = fitting.Effort(1, self.permutations, self.permutations)
            start = run.start.context.get("start", "moments")
        start = _STARTS[0] if start is None else start
        check_choice("start", start, _STARTS)
        return fitting.estimate(
            self,
            data,
            run,
            estimator.solve,
            designs.person_weights(data, weights),
            effort,
            start=start,
            rescale=rescale,
            exhaustive=exhaustive,
            repeats=None if repeats is None else check_count("repeats", repeats, 1, 100),
            balanced=balanced,
            ties=ties,
            tolerance=tolerance,
            iterations=check_count("iterations", iterations, 1, 100_000),
            points=check_count("points", points, 10, 1_000_000),
            exact_limit=check_count("exact_limit", exact_limit, 1, 200_000),
        )

    def estimate_mallows(
        self, data: Panel, run: Run, *, weights: str | None = None, iterations: int = 100
    ) -> Estimate:
        check_count("iterations", iterations, 2, 100_000)
        survey = designs.person_weights(data, weights)
        result = fitting.estimate(
            self, data, run, estimator.mallows, survey, fitting.Effort(), repeats=1, iterations=iterations
        )
        result.notes.append(
            f"Mallows' algorithm is a random chain with no bounds and no test of convergence. The estimate is "
            f"the mean of the last {iterations - iterations // 2} of its {iterations} steps."
        )
        return result

    @property
    def _form(self) -> str:
        return self.loadings if isinstance(self.loadings, str) else "given"

    @property
    def _rolling(self) -> bool:
        return self._form in _FORMS[:2]

    def _matrix(self, outcomes: int) -> np.ndarray:
        """The loadings of the unknown factors, where the form is not an earnings process."""
        if self._form == "repeated":
            if not 2 <= outcomes <= 30:
                raise DataError(f"Repeated measurements need 2 to 30 periods in 'time', not {outcomes}.")
            return np.hstack([np.ones((outcomes, 1)), np.eye(outcomes)])
        return np.ones((1, 1)) if self._form == "deconvolution" else self.loadings

    def _names(self, outcomes: int) -> list[str]:
        if self._form == "repeated":
            return ["common", *(f"error {t + 1}" for t in range(outcomes))]
        count = self._matrix(outcomes).shape[1]
        return ["signal"] if self._form == "deconvolution" else [f"X{k + 1}" for k in range(count)]

    def prepare(self, data: Any) -> Panel:
        known = self._form in ("given", "deconvolution")
        return as_table(data, len(self._matrix(0)) if known else None)

    def honours(self, method: str) -> frozenset[str]:
        return frozenset({"weights", "clusters"})

    def checks(self, fit: Fit, arrays: PanelArrays) -> list[Check]:
        if not self._rolling:  # the outcomes are then no periods, and the fit compares their variances itself
            return []
        check = Check(
            "variances",
            variances.of_growth(arrays),
            "The model's shocks are permanent or last one period, so its simulations and chains are off by as much.",
            otherwise="Quote the shapes of the shocks from this fit, and their persistence from ErrorComponents.",
            explained_by=["shrunken_factors"],
        )
        return [check]

    def description(self) -> Description:
        return description.BY_FORM[self._form]

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        from bayesdyn.matching import plots

        figures = {"densities": plots.densities, "quantiles": plots.quantiles, "outcomes": plots.outcomes}
        return figures | ({"risk": plots.risk} if self._rolling else {})

    def findings(self, fit: Fit) -> list[str]:
        from bayesdyn.matching import plots

        return plots.findings(fit)

    def specification(self) -> dict[str, Any]:
        spec = super().specification()
        return spec | ({} if self.noise is None else {"noise": {"points": self.noise}})

    def __repr__(self) -> str:
        loadings = self.loadings.tolist() if self._form == "given" else self.loadings
        extra = f", periods={self.periods}" if self._rolling else ""
        if self.noise is not None:
            extra = f", noise=<mean {self.noise.mean():.3f}, s.d. {self.noise.std():.6g}>"
        if self.max_permutations > self.permutations:
            extra += f", max_permutations={self.max_permutations}"
        return (
            f"LatentMatching(loadings={loadings!r}, starts={self.starts}, permutations={self.permutations}, "
            f"constraint={self.constraint!r}{extra})"
        )

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, LatentMatching) and repr(self) == repr(other)
        return same and np.array_equal(self.noise, vars(other)["noise"])

    def __hash__(self) -> int:
        return hash(repr(self))


def _draw(
    data: Panel,
    process: Process,
    survey: np.ndarray | None,
    permutations: int,
    rescale: bool,
    seed: np.random.SeedSequence,
) -> Mapping[str, np.ndarray]:
    run = Run(seed, start=process, replicate=True)
    result = fitting.estimate(
        process.model,
        data,
        run,
        estimator.solve,
        survey,
        fitting.Effort(1, permutations, permutations),
        start=process.context["start"],
        reweighting=_reweighting(data, run.rng()),
        rescale=rescale,
    )
    if result.problems:
        raise ArithmeticError(result.problems[0])
    return result.process.params


def _reweighting(panel: Panel, rng: np.random.Generator) -> np.ndarray:
    """Weights of mean and variance 1. Those of a survey follow its design, and leave everybody a little."""
    if panel.clustered:
        return np.maximum(panel.clusters.counts(panel.n_people, rng), _LEFT_OUT)
    return rng.exponential(size=panel.n_people)
