"""The part of the process that concerns whole panels: likelihood and simulation."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.copula import covariates, first_stage, noise
from bayesdyn.copula.copulas import Copula, bridge, make_copula
from bayesdyn.copula.elementary import SCORE_LIMIT
from bayesdyn.copula.marginal import GRID, Marginal, base_basis
from bayesdyn.copula.noise import Noisy
from bayesdyn.core.process import LifeCycle, Process, as_panel
from bayesdyn.data.errors import DataError, check_choice
from bayesdyn.data.panel import Panel
from bayesdyn.data.regression import group_means

if TYPE_CHECKING:
    from bayesdyn.copula.model import RankCopula

#: A process corrected for its individual effects keeps each uncorrected parameter under this prefix.
DEMEANED = "demeaned_"
#: One with noise that needs no such correction keeps the copula of consecutive ranks under this one.
ONE_STEP = "one_step_"
_REPORTED = (
    *("marginal_index", "marginal_shape", "mobility_index", "dependence"),
    *("rho", "log_scale", "mixture_weight", "mixture_sd"),
    *noise.PARAMETERS,
)
_FIRST_STAGE = ("period_effect", "control", "period_scale", "residual_mixture")
_GAPS_AT_ONCE = 4000


class RankedRows(NamedTuple):
    """A panel after the first stage, which all the draws of a posterior share."""

    person: np.ndarray
    lag: np.ndarray  # periods since the person's last row; 0 for her first
    z: np.ndarray
    jacobian: np.ndarray  # log density of y over that of the uniform rank
    designs: Mapping[str, np.ndarray]


class PanelProcess(Process):
    """Parameters, likelihood and simulation; ``CopulaProcess`` adds the economic quantities."""

    model: "RankCopula"
    context: covariates.CopulaContext

    @property
    def corrected(self) -> bool:
        """Whether the parameters are corrected, by indirect inference, for the individual effects."""
        return any(name.startswith(DEMEANED) for name in self.params)

    def demeaned(self) -> Self:
        """Return the uncorrected process, which describes the ranks of residuals less each person's mean."""
        return self._one_step() if self.corrected else self

    def _one_step(self) -> Self:
        """The process that the likelihood of consecutive ranks gave, which has neither correction nor noise."""
        prefix = DEMEANED if self.corrected else ONE_STEP
        if not any(name.startswith(prefix) for name in self.params):
            return self
        names = [name for name in self.params if name not in noise.PARAMETERS and not name.startswith(prefix)]
        own = {name: self.params.get(prefix + name, self.params[name]) for name in names}
        return type(self)(self.model, own, self.context)

    def _superseded(self, changed: Mapping[str, np.ndarray], prefix: str) -> Self:
        """Return the process with other parameters, which keeps those that they replace under a prefix."""
        kept = {prefix + name: self.params[name] for name in changed if name in self.params}
        return type(self)(self.model, {**self.params, **changed, **kept}, self.context)

    def replace(self, **params: ArrayLike) -> Self:
        # No correction is known for a user's own value, so `loglik` takes it as it is.
        twins = {DEMEANED + name: value for name, value in params.items() if DEMEANED + name in self.params}
        return super().replace(**params | twins | params)

    def parameter_bounds(self) -> Mapping[str, tuple[float, float]]:
        positive = [
            name
            for name in (
                "effect_sd",
                "mixture_sd",
                "period_scale",
                "wage_scale",
                "transitory_sd",
                "outlier_sd",
            )
            if name in self.params
        ]
        shares = [name for name in ("mixture_weight", "outlier_chance") if name in self.params]
        return dict.fromkeys(positive, (0.0, np.inf)) | dict.fromkeys(shares, (0.0, 1.0))

    @cached_property
    def _copula(self) -> Copula:
        """That of the chain, before any noise."""
        return make_copula(self.model.copula, self.params)

    @cached_property
    def _noisy(self) -> Noisy | None:
        present = self.params.get("transitory_sd", 0) > 0 or self.params.get("outlier_chance", 0) > 0
        return Noisy(self._copula, self.params) if present else None

    @property
    def _observed_copula(self) -> Copula:
        return self._noisy or self._copula

    def _with_noise(self, state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the observed rank given the chain's."""
        return state if self._noisy is None else self._noisy.observed(state, rng.standard_normal(state.shape))

    @cached_property
    def _marginal(self) -> Marginal:
        if "marginal_index" not in self.params:
            return Marginal()
        log_base = self.params.get("log_base")
        if log_base is None:
            score, rank = base_basis(*self.params["marginal_shape"].shape)
            log_base = score @ self.params["marginal_shape"] @ rank.T
        return Marginal(log_base, self.params["score_share"])

    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        dated = dict.fromkeys(("period_effect", "period_scale", "wage_mean", "wage_scale"), ("time",))
        dims = dated | {
            "control": ("controls_term",),
            "residual_mixture": ("property", "logistic"),
            "wage_mixture": ("property", "logistic"),
            "marginal_index": ("marginal_term",),
            "marginal_shape": ("shape_score", "shape_rank"),
            "log_base": ("score_node", "rank_node"),
            "score_share": ("score_node",),
            "mobility_index": ("mobility_term",),
            "dependence": ("link",),
            "rho": ("score_order", "rank_order"),
            "log_scale": ("score_order", "scale_order"),
            "mixture_weight": ("component",),
            "mixture_sd": ("component",),
        }
        return {prefix + name: value for prefix in ("", DEMEANED, ONE_STEP) for name, value in dims.items()}

    def parameter_coords(self) -> Mapping[str, Sequence[Any] | np.ndarray]:
        coords: dict[str, Any] = {
            f"{role}_term": design["terms"] for role, design in self.context["designs"].items()
        }
        coords |= {"time": self.context["times"], "property": ["weight", "location", "scale"]}
        coords |= {"score_node": GRID.round(1), "rank_node": GRID.round(1)}
        for name, dims in self.parameter_dims().items():
            for dim, size in zip(dims, np.shape(self.params.get(name, 0)), strict=False):
                if dim == "link":
                    coords[dim] = ["constant", "score"][:size]
                elif dim not in coords:
                    coords[dim] = np.arange(size) + (dim != "score_order")
        return coords

    def reported(self) -> Mapping[str, xr.DataArray]:
        chosen = self.label({name: self.params[name] for name in _REPORTED if name in self.params})
        return {str(name): value for name, value in chosen.items()}

    def _score(self, role: str, design: np.ndarray) -> np.ndarray:
        index = self.params.get("control" if role == "controls" else f"{role}_index")
        return np.zeros(len(design)) if index is None else design @ index

    def _dated(self, name: str, time: Any) -> np.ndarray:
        """A parameter that varies by period; at dates not in the fit, interpolated or the nearest."""
        return np.interp(time, self.context["times"], self.params[name])

    def _calendar(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        """Each row's date, and the periods since the person's last row."""
        time = panel.frame["time"].to_numpy()
        lag = np.where(np.diff(panel.person_index, prepend=-1) == 0, np.diff(time, prepend=0), 0)
        if (odd := np.flatnonzero(lag % self.context["step"])).size:
            raise DataError(
                f"Person {panel.frame['id'][odd[0]]} has dates {lag[odd[0]]} apart in column 'time', but a "
                f"period of this process is {self.context['step']} long. Keep the dates on its calendar."
            )
        return time, lag // self.context["step"]

    def _rows(self, panel: Panel, empirical: bool = False) -> RankedRows:
        (time, lag), person = self._calendar(panel), panel.person_index
        designs = covariates.panel_designs(self.context, panel)
        residual = panel.frame["y"].to_numpy() - self._dated("period_effect", time)
        residual = residual - self._score("controls", designs["controls"])
        if self.model.individual_effects:
            residual = residual - group_means(residual, person, panel.row_weights)[person]
        scale = self._dated("period_scale", time)
        z, density = first_stage.mixture_rank(residual / scale, self.params["residual_mixture"])
        if empirical:
            ranked = (np.bincount(person) > self.model.individual_effects)[person]
            z[ranked] = first_stage.empirical_ranks(
                residual[ranked], panel.period_index[ranked], panel.row_weights[ranked]
            )
        z = np.clip(z, -30, 30)
        return RankedRows(person, lag, z, density - np.log(scale), designs)

    def _terms(self, rows: RankedRows, gaps: bool) -> tuple[np.ndarray, np.ndarray]:
        """By row: the log of g / phi, and the log copula density that links the row to those before.

        Without ``gaps`` only consecutive pairs are linked, as in the estimator.
        """
        ratio, rank = self._marginal.evaluate(rows.z, self._score("marginal", rows.designs["marginal"]))
        score, link = self._score("mobility", rows.designs["mobility"]), np.zeros(len(rank))
        if self._noisy and gaps:
            return np.log(ratio), self._noisy.filter(rank, rows.lag, score)[0]
        if (i := np.flatnonzero(rows.lag == 1)).size:
            link[i] = self._observed_copula.loglik(rank[i], rank[i - 1], score[i])
        after = np.flatnonzero((rows.lag > 1) & gaps)
        for first in range(0, len(after), _GAPS_AT_ONCE):
            i = after[first : first + _GAPS_AT_ONCE]
            link[i] = bridge(self._copula, rank[i], rank[i - 1], score[i - 1], score[i], rows.lag[i])
        return np.log(ratio), link

    def outcome(self) -> str:
        return "uniform ranks net of individual effects" if self.model.individual_effects else "y"

    def person_loglik(self, panel: Panel) -> np.ndarray:
        return self.scorer(panel)(self)

    def scorer(self, panel: Panel) -> Callable[[Self], np.ndarray]:
        def first_stage_of(process: PanelProcess) -> list[bytes]:
            return [process.params[name].tobytes() for name in _FIRST_STAGE if name in process.params]

        own = self.demeaned()
        rows = own._rows(panel)

        def score(process: Self) -> np.ndarray:
            other = process.demeaned()
            return other._rows_loglik(
                rows if first_stage_of(other) == first_stage_of(own) else other._rows(panel)
            )

        return score

    def sampled_scorer(self, panel: Panel) -> Callable[[Self], np.ndarray]:
        """The density of the empirical ranks, plus for each person the constant that makes it ``loglik`` here."""
        rows = self.demeaned()._rows(panel, empirical=True)

        def of_ranks(process: PanelProcess) -> np.ndarray:
            ranked = np.bincount(rows.person) > self.model.individual_effects
            return ranked * np.bincount(rows.person, np.add(*process._one_step()._terms(rows, gaps=False)))

        offset = self.person_loglik(panel) - of_ranks(self)
        return lambda process: of_ranks(process) + offset

    def _rows_loglik(self, rows: RankedRows) -> np.ndarray:
        total = np.add(*self._terms(rows, gaps=True))
        if self.model.individual_effects:  # a person seen once has no residual, so no rank
            return np.bincount(rows.person, total) * (np.bincount(rows.person) > 1)
        return np.bincount(rows.person, total + rows.jacobian)

    def copula_loglik(self, panel: Panel, ranks: str = "empirical") -> pd.Series:
        r"""Return each person's sum of :math:`\log c(u_t, u_{t-1})` over pairs of consecutive periods.

        Parameters
        ----------
        panel
            Any panel, also one that was not used in the fit.
        ranks
            ``"empirical"`` ranks people within this panel, as the estimator does. ``"smooth"`` places them in
            the fitted distribution of residuals, which suits a small panel.
        """
        check_choice("ranks", ranks, ("empirical", "smooth"))
        demeaned = self.demeaned()
        rows = demeaned._rows(as_panel(panel), ranks == "empirical")
        values = np.bincount(rows.person, demeaned._terms(rows, gaps=False)[1])
        return pd.Series(values, index=panel.wide().ids, name="copula_loglik")

    def ranks(self, panel: Panel) -> pd.DataFrame:
        r"""Return ``id``, ``time``, the empirical Gaussian ``rank`` of the residual, and both scores by row.

        The rank is :math:`\Phi^{-1}(r / (n + 1))`, with :math:`r` the mid-rank among the period's people.
        """
        rows = self._rows(as_panel(panel), empirical=True)
        scores = {f"{role}_score": self._score(role, rows.designs[role]) for role in covariates.SCORES}
        ranked = (np.bincount(rows.person) > self.model.individual_effects)[rows.person]
        return panel.frame[["id", "time"]].assign(rank=np.where(ranked, rows.z, np.nan), **scores)

    def blank_panel(self, n: int, periods: int, rng: np.random.Generator) -> Panel:
        return covariates.template(self.context, n, periods, rng)

    def _advance(self, past: np.ndarray, score: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        # People share the copula of their score rounded to 0.05, so that few are needed.
        rounded = np.round(np.clip(score, -SCORE_LIMIT, SCORE_LIMIT) * 20) / 20
        order, now = np.argsort(rounded, kind="stable"), np.empty(len(past))
        values, starts = np.unique(rounded[order], return_index=True)
        for value, people in zip(values, np.split(order, starts[1:]), strict=True):
            now[people] = self._copula.draw(past[people], float(value), rng)
        return now

    def _draw_chain(
        self, like: Panel, designs: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        lag = self._calendar(like)[1]
        score = self._score("mobility", designs["mobility"])
        rank = rng.standard_normal(len(like))
        rows = np.flatnonzero(lag == 0)
        while (rows := rows[rows + 1 < len(lag)] + 1).size and (rows := rows[lag[rows] > 0]).size:
            rank[rows] = rank[rows - 1]
            for k in range(1, lag[rows].max() + 1):
                i = rows[lag[rows] >= k]
                rank[i] = self._advance(rank[i], score[i - 1] + (score[i] - score[i - 1]) * k / lag[i], rng)
        return rank

    def _standard(
        self, within: np.ndarray, designs: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the rank among one's like, the Gaussian rank and the residual in units of its period's scale."""
        z = self._marginal.overall(within, self._score("marginal", designs["marginal"]))[0]
        return z, first_stage.mixture_value(z, self.params["residual_mixture"])

    def _draw_effects(self, like: Panel, rng: np.random.Generator) -> np.ndarray:
        if not self.model.individual_effects:
            return np.zeros(len(like))
        return (self.params["effect_sd"] * rng.standard_normal(like.n_people))[like.person_index]

    def _draw(self, like: Panel, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By row: the Gaussian rank, the residual with the person's effect, and the rest of y."""
        time = like.frame["time"].to_numpy()
        designs = covariates.panel_designs(self.context, like)
        z, standard = self._standard(self._with_noise(self._draw_chain(like, designs, rng), rng), designs)
        residual = self._dated("period_scale", time) * standard + self._draw_effects(like, rng)
        return z, residual, self._dated("period_effect", time) + self._score("controls", designs["controls"])

    def _wage_rank(self, y: np.ndarray, time: Any) -> tuple[np.ndarray, np.ndarray]:
        """The Gaussian rank of y in its period, and the log density of y."""
        scale = self._dated("wage_scale", time)
        standard = (y - self._dated("wage_mean", time)) / scale
        rank, density = first_stage.mixture_rank(standard, self.params["wage_mixture"])
        return rank, density - np.log(scale)

    def simulate_like(self, like: Panel, rng: np.random.Generator) -> Panel:
        z, residual, mean = self._draw(like, rng)
        # A covariate that happens to be called rank must survive.
        own = "rank" in self.context["typical"]
        return like.with_y(mean + residual, **{"simulated_rank" if own else "rank": z})

    def life_cycle(self, n: int, rng: np.random.Generator) -> LifeCycle:
        context, ages = self.context, self.context["ages"]
        periods = round((ages[1] - ages[0]) / context["years"]) + 1 if ages else max(len(context["times"]), 2)
        # Ages outlast the calendar, so the spread of residuals is held at its mean over the periods.
        scale = self.params["period_scale"].mean()
        like = self.blank_panel(n, periods, rng)
        designs = covariates.panel_designs(context, like)
        chain = self._draw_chain(like, designs, rng)
        residual = lasting = scale * self._standard(self._with_noise(chain, rng), designs)[1]
        if self._noisy:  # what carries over is the mean of the residual, given the chain
            lasting = sum(
                weight * scale * self._standard(rank, designs)[1]
                for weight, rank in self._noisy.outcomes(chain)
            )
        persistent = lasting + self._draw_effects(like, rng)
        labels = (ages[0] if ages else 0) + context["years"] * np.arange(periods)
        return LifeCycle(labels, persistent.reshape(n, periods), (residual - lasting).reshape(n, periods))
