"""What a rank copula says about mobility, for any covariate profile."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from bayesdyn.copula import covariates, disclosure, first_stage, forecast, noise
from bayesdyn.copula.copulas import Sieve
from bayesdyn.copula.marginal import normal_pdf
from bayesdyn.copula.paths import PanelProcess
from bayesdyn.data.errors import check_count
from bayesdyn.data.panel import Panel

type Profile = Mapping[str, Any]

RANKS = np.linspace(-2, 2, 17)
TAUS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
_MAX_POINTS, _MAX_HORIZON = 100_000, 200


def _axis(name: str, values: ArrayLike | None, default: ArrayLike, unit: bool = False) -> np.ndarray:
    array = np.asarray(default if values is None else values, dtype=float)
    inside = (array > 0) & (array < 1) if unit else np.abs(array) <= 7
    if array.ndim > 1 or not 0 < array.size <= _MAX_POINTS or not inside.all():
        kind = "probabilities strictly between 0 and 1" if unit else "Gaussian ranks, between -7 and 7"
        raise ValueError(f"{name} must be a number or a list of {kind}.")
    return array


def _labelled(name: str, values: np.ndarray, **axes: np.ndarray) -> xr.DataArray:
    """Label values on a grid; an axis given as a number becomes a scalar coordinate."""
    dims = [dim for dim, axis in axes.items() if axis.ndim]
    return xr.DataArray(np.reshape(values, [len(axes[d]) for d in dims]), axes, dims, name)


class CopulaProcess(PanelProcess):
    r"""Gaussian ranks :math:`Z_t` that follow a copula Markov chain, and the earnings behind them.

    Ranks are on the standard normal scale: 0 is the median and -1.28 the tenth percentile.

    ``at`` is a profile: a dict of this period's covariates, such as ``{"age": 40, "educ": 12}``. It may give
    ``marginal_score`` or ``mobility_score`` directly, and by default both are at their mean, 0. A dict of
    named profiles, or a DataFrame with one in each row, adds a first dimension ``profile``. ``before`` is the
    last period's profile, by default the same person one period younger.

    ``simulate`` gives ``y`` on the data's scale and the true ``rank``; with ``n`` and ``periods``, covariates are
    drawn independently of each other. ``forecast`` allows for the uncertainty of a person's effect; age advances up
    to the fit's oldest, and other covariates stay as they last were. ``ranks(panel)`` gives empirical ranks and
    scores by row, and ``copula_loglik(panel)`` the pairs' log-likelihood by person. Without individual effects
    ``loglik`` is the joint density of a person's ``y``. With them it is that of her demeaned uniform ranks, under
    ``demeaned()``.
    """

    def forecast_paths(self, panel: Panel, horizon: int, draws: int, rng: np.random.Generator) -> np.ndarray:
        return forecast.paths(self, panel, horizon, draws, rng)

    def disclosed(self, panel: Panel, min_cell: int) -> Self:
        return type(self)(self.model, *disclosure.disclosed(self, panel, min_cell))

    def _each(self, at: Any, compute: Callable[[Profile], xr.DataArray]) -> xr.DataArray:
        if isinstance(at, pd.DataFrame):
            at = dict(zip(at.index, at.to_dict("records"), strict=True))
        if isinstance(at, Mapping) and at and all(isinstance(p, Mapping) for p in at.values()):
            results = [compute(covariates.check_profile(self.context, p)) for p in at.values()]
            first = results[0]
            coords = {"profile": list(at)} | {k: v.variable for k, v in first.coords.items()}
            return xr.DataArray(np.stack(results), coords, ("profile", *first.dims), first.name)
        return compute(covariates.check_profile(self.context, {} if at is None else at))

    def _at(self, role: str, profile: Profile, periods: int = 0) -> float:
        if role not in self.context["designs"]:
            return 0.0
        if f"{role}_score" in profile:
            return float(profile[f"{role}_score"])
        row = covariates.profile_row(self.context, role, covariates.shifted(self.context, profile, periods))
        return float(self._score(role, row[None])[0])

    def _last_score(self, profile: Profile, before: Any) -> float:
        if before is None:
            return self._at("marginal", profile, -1)
        return self._at("marginal", covariates.check_profile(self.context, before))

    def _quantiles(
        self, past: np.ndarray, shock: np.ndarray, profile: Profile, before: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Quantiles of the rank by past rank and shock, and their derivatives in the past rank."""
        within, inner = self._marginal.within(past.reshape(-1, 1), self._last_score(profile, before))
        rank, middle = self._observed_copula.quantile(
            shock.reshape(1, -1), within, self._at("mobility", profile)
        )
        z, outer = self._marginal.overall(rank, self._at("marginal", profile))
        return z, outer * middle * inner

    def _mean(self, past: np.ndarray, profile: Profile, before: Any, order: int) -> np.ndarray:
        step = 0.1 if self.model.copula == "plackett" or self.model.innovations == "flexible" else 0.25
        shock = np.arange(-6, 6.01, step)
        return self._quantiles(past, shock, profile, before)[order] @ (step * normal_pdf(shock))

    def scores(self, at: Any = None) -> xr.DataArray:
        r"""Return both scores, :math:`x'\beta`, which have mean 0 and variance 1 in the data."""
        names = np.array(covariates.SCORES)
        return self._each(
            at,
            lambda p: _labelled("score", np.array([self._at(r, p) for r in covariates.SCORES]), kind=names),
        )

    def expected_rank(
        self, rank: ArrayLike | None = None, at: Any = None, *, before: Any = None
    ) -> xr.DataArray:
        r"""Return :math:`E[Z_t \mid Z_{t-1}, x]` by past ``rank``."""
        past = _axis("rank", rank, RANKS)
        return self._each(at, lambda p: _labelled("expected_rank", self._mean(past, p, before, 0), rank=past))

    def mobility(
        self,
        rank: ArrayLike | None = None,
        at: Any = None,
        *,
        tau: ArrayLike | None = None,
        before: Any = None,
    ) -> xr.DataArray:
        r"""Return :math:`\partial E[Z_t \mid Z_{t-1}, x] / \partial Z_{t-1}` by past ``rank``.

        This measures immobility: 0 means that the past rank does not matter, 1 that it carries over in full.
        Given ``tau``, it is the derivative of those conditional quantiles instead, by ``rank`` and ``tau``.
        """
        past = _axis("rank", rank, RANKS)
        if tau is None:
            return self._each(at, lambda p: _labelled("mobility", self._mean(past, p, before, 1), rank=past))
        taus = _axis("tau", tau, TAUS, unit=True)
        return self._each(
            at,
            lambda p: _labelled(
                "mobility", self._quantiles(past, ndtri(taus), p, before)[1], rank=past, tau=taus
            ),
        )

    def quantiles(
        self,
        rank: ArrayLike | None = None,
        at: Any = None,
        *,
        tau: ArrayLike | None = None,
        before: Any = None,
    ) -> xr.DataArray:
        r"""Return quantiles of :math:`Z_t` given :math:`Z_{t-1}, x`, by ``rank`` and ``tau``."""
        past, taus = _axis("rank", rank, RANKS), _axis("tau", tau, TAUS, unit=True)
        return self._each(
            at,
            lambda p: _labelled(
                "quantile", self._quantiles(past, ndtri(taus), p, before)[0], rank=past, tau=taus
            ),
        )

    def marginal_density(self, rank: ArrayLike | None = None, at: Any = None) -> xr.DataArray:
        r"""Return :math:`g(z \mid x)`, which averages to the standard normal density over the data."""
        z = np.asarray(np.linspace(-4, 4, 81) if rank is None else rank, dtype=float)
        if z.ndim > 1 or not np.isfinite(z).all():
            raise ValueError("rank must be a finite number or a list of them.")

        def compute(profile: Profile) -> xr.DataArray:
            ratio = self._marginal.evaluate(z, self._at("marginal", profile))[0]
            return _labelled("marginal_density", ratio * normal_pdf(z), rank=z)

        return self._each(at, compute)

    def copula_density(self, u: ArrayLike, v: ArrayLike, at: Any = None) -> xr.DataArray:
        """Return :math:`c(u, v)` for this period's uniform rank ``u`` and the last one's, ``v``.

        Numbers and lists span a grid with dims ``u`` and ``v``. Arrays of more dimensions are broadcast.
        """
        first, second = np.asarray(u, dtype=float), np.asarray(v, dtype=float)
        if not all(((a > 0) & (a < 1)).all() for a in (first, second)):
            raise ValueError("u and v must be strictly between 0 and 1.")
        grid = max(first.ndim, second.ndim) <= 1
        now, past = ndtri(first.reshape(-1, 1) if grid else first), ndtri(np.atleast_1d(second))

        def compute(profile: Profile) -> xr.DataArray:
            values = np.exp(
                self._observed_copula.log_density(np.atleast_1d(now), past, self._at("mobility", profile))
            )
            name = "copula_density"
            return _labelled(name, values, u=first, v=second) if grid else xr.DataArray(values, name=name)

        return self._each(at, compute)

    def autoregression(self, rank: ArrayLike | None = None, at: Any = None) -> xr.DataArray:
        r"""Return the sieve's :math:`\rho(\xi, w)`, where :math:`\xi` is the past rank among one's like.

        With ``transitory=True`` it is that of the chain, before the noise.
        """
        copula, past = self._copula, _axis("rank", rank, RANKS)
        if not isinstance(copula, Sieve):
            raise ValueError(
                f"Only the sieve has an autoregressive function, not copula={self.model.copula!r}."
            )
        return self._each(
            at, lambda p: _labelled("rho", copula.curves(past.ravel(), self._at("mobility", p))[0], rank=past)
        )

    def _cells(
        self, cuts: np.ndarray, score: float, width: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gauss-Legendre nodes and weights in the rank among one's like, and the group of each node."""
        edges = np.clip(np.r_[-6.5, self._marginal.within(cuts, score)[0], 6.5], -6.5, 6.5)
        pieces = np.maximum(np.ceil(np.diff(edges) / np.clip(3 * width, 0.15, 0.8)).astype(int), 1)
        group = np.repeat(np.arange(len(pieces)), pieces)
        length = (np.diff(edges) / pieces)[group]
        left = edges[0] + np.cumsum(length) - length
        x, w = np.polynomial.legendre.leggauss(6)
        nodes = left[:, None] + length[:, None] * (x + 1) / 2
        return nodes.ravel(), (length[:, None] * w / 2 * normal_pdf(nodes)).ravel(), np.repeat(group, len(x))

    def _chain(self, cuts: np.ndarray, horizon: int, profile: Profile, before: Any, stay: bool) -> np.ndarray:
        """Transition matrices up to ``horizon``; with ``stay``, leaving the first group is final."""
        if self._noisy:
            return self._noisy_chain(self._noisy, cuts, horizon, profile, before, stay)
        scores = [self._at("mobility", profile, k) for k in range(horizon)]
        width = self._copula.width(np.array(scores))
        past, weight, group = self._cells(cuts, self._last_score(profile, before), width)
        mass = (group == np.arange(len(cuts) + 1)[:, None]) * (weight + 1e-300)
        mass /= mass.sum(axis=1, keepdims=True)
        matrices = []
        for k, score in enumerate(scores):
            level = self._at("marginal", profile, k)
            below = self._copula.cdf(self._marginal.within(cuts, level)[0], past[:, None], score)
            shares = np.diff(np.maximum.accumulate(below, axis=1), prepend=0, append=1)
            matrices.append(mass @ shares)
            if k + 1 < horizon:
                now, weight, group = self._cells(cuts, level, width)
                move = np.exp(self._copula.log_density(now, past[:, None], score)) * weight + 1e-300
                # Within each group, scale the nodes' masses to the group's exact probability.
                member = group[:, None] == np.arange(len(cuts) + 1)
                move *= (shares / (move @ member))[:, group]
                past, mass = now, mass @ move * (group == 0 if stay else 1)
        return np.array(matrices)

    def _noisy_chain(
        self, copula: noise.Noisy, cuts: np.ndarray, horizon: int, profile: Profile, before: Any, stay: bool
    ) -> np.ndarray:
        def seen_in(score: float) -> np.ndarray:
            return copula.groups(self._marginal.within(cuts, score)[0])

        mass = noise.PRIOR * seen_in(self._last_score(profile, before)).T + 1e-300
        mass /= mass.sum(axis=1, keepdims=True)
        matrices = []
        for k in range(horizon):
            mass = mass @ copula.transition(self._at("mobility", profile, k))
            groups = seen_in(self._at("marginal", profile, k))
            matrices.append(mass @ groups)
            if stay:
                mass = mass * groups[:, 0]
        return np.array(matrices)

    def transition_matrix(
        self, groups: int = 5, at: Any = None, *, horizon: int = 1, before: Any = None
    ) -> xr.DataArray:
        """Return the probability of each ``destination`` group, ``horizon`` periods on, by ``origin``.

        Groups are equal shares of the whole population, numbered from 1 at the bottom. ``at`` describes the
        first period after the origin, and age and time advance from there.
        """
        groups, horizon = (
            check_count("groups", groups, 2, 100),
            check_count("horizon", horizon, 1, _MAX_HORIZON),
        )
        cuts, labels = ndtri(np.arange(1, groups) / groups), np.arange(1, groups + 1)

        def compute(profile: Profile) -> xr.DataArray:
            matrix = self._chain(cuts, horizon, profile, before, False)[-1]
            return _labelled("probability", matrix, origin=labels, destination=labels)

        return self._each(at, compute)

    def stay_probability(
        self,
        at: Any = None,
        *,
        horizon: int = 10,
        share: float = 0.2,
        unbroken: bool = True,
        before: Any = None,
    ) -> xr.DataArray:
        """Return the chance that someone in the bottom ``share`` stays there, for 1 to ``horizon`` periods.

        With ``unbroken=False`` she may leave and come back.
        """
        horizon, cuts = (
            check_count("horizon", horizon, 1, _MAX_HORIZON),
            ndtri([_axis("share", share, 0, True)]),
        )

        def compute(profile: Profile) -> xr.DataArray:
            chances = self._chain(cuts, horizon, profile, before, unbroken)[:, 0, 0]
            return _labelled("stay_probability", chances, horizon=np.arange(1, horizon + 1))

        return self._each(at, compute)

    def _wage(
        self, z: np.ndarray, profile: Profile, effect: float, time: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The wage rank of someone with residual rank z, and its derivative."""
        times, mixture = self.context["times"], self.params["residual_mixture"]
        time = profile.get("time", times[len(times) // 2]) if time is None else time
        standard, scale = first_stage.mixture_value(z, mixture), self._dated("period_scale", time)
        y = self._dated("period_effect", time) + self._at("controls", profile) + effect + scale * standard
        rank, density = self._wage_rank(y, time)
        log_slope = density - first_stage.mixture_rank(standard, mixture)[1] + (rank**2 - z**2) / 2
        return rank, scale * np.exp(log_slope)

    def wage_rank(
        self, rank: ArrayLike | None = None, at: Any = None, *, effect: float = 0.0, time: int | None = None
    ) -> xr.DataArray:
        r"""Return the Gaussian rank of :math:`y` itself for someone whose residual has the given ``rank``.

        This is :math:`\Phi^{-1} F_{y,t}(\alpha'x + \eta + \lambda_t + F_{\varepsilon,t}^{-1}(\Phi(z)))`, with
        ``effect`` as :math:`\eta`, in the period ``time``, by default the middle one.
        """
        z = _axis("rank", rank, RANKS)
        return self._each(at, lambda p: _labelled("wage_rank", self._wage(z, p, effect, time)[0], rank=z))

    def wage_quantiles(
        self,
        rank: ArrayLike | None = None,
        at: Any = None,
        *,
        tau: ArrayLike | None = None,
        effect: float = 0.0,
        time: int | None = None,
        before: Any = None,
        derivative: bool = False,
    ) -> xr.DataArray:
        """Return quantiles of :meth:`wage_rank` by the residual's past ``rank`` and ``tau``.

        With ``derivative=True``, return their derivatives in the past rank: the immobility of wages.
        """
        past, taus = _axis("rank", rank, RANKS), _axis("tau", tau, TAUS, unit=True)

        def compute(profile: Profile) -> xr.DataArray:
            z, inner = self._quantiles(past, ndtri(taus), profile, before)
            wage, outer = self._wage(z, profile, effect, time)
            return _labelled("wage_quantile", outer * inner if derivative else wage, rank=past, tau=taus)

        return self._each(at, compute)

    def paths(
        self,
        n: int = 100,
        periods: int = 10,
        at: Any = None,
        *,
        start: float | None = None,
        effect: float = 0.0,
        seed: int | np.random.Generator | None = None,
    ) -> xr.DataArray:
        """Simulate people of one profile: ``rank``, ``percentile``, ``y`` and ``wage_rank`` by period.

        ``at`` describes period 0, whose date is its ``time`` or else the first of the data. The rank there is
        ``start``, or by default drawn from the profile's marginal.
        """
        periods = check_count("periods", periods, 1, _MAX_HORIZON)
        n, rng = check_count("n", n, 1, 50_000_000 // periods), np.random.default_rng(seed)
        names = np.array(["rank", "percentile", "y", "wage_rank"])

        def compute(profile: Profile) -> xr.DataArray:
            within, z = rng.standard_normal(n), np.empty((n, periods))
            if start is not None:
                within[:] = self._marginal.within(_axis("start", start, 0), self._at("marginal", profile))[0]
            chain = within
            if self._noisy and start is not None:
                chain = self._noisy.behind(within[0], n, rng)
            elif self._noisy:
                within = self._with_noise(chain, rng)
            for k in range(periods):
                if k:
                    chain = self._copula.draw(chain, self._at("mobility", profile, k), rng)
                    within = self._with_noise(chain, rng)
                z[:, k] = self._marginal.overall(within, self._at("marginal", profile, k))[0]
            time = profile.get("time", self.context["times"][0]) + self.context["step"] * np.arange(periods)
            y = self._dated("period_scale", time) * first_stage.mixture_value(
                z, self.params["residual_mixture"]
            )
            y += self._dated("period_effect", time) + effect
            y += [self._at("controls", profile, k) for k in range(periods)]
            values = np.stack([z, 100 * ndtr(z), y, self._wage_rank(y, time)[0]])
            return _labelled("paths", values, variable=names, person=np.arange(n), period=np.arange(periods))

        return self._each(at, compute)
