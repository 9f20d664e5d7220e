"""One PyMC model of the marginal and the copula together, given the empirical ranks."""

from collections.abc import Mapping
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import null_space

from bayesdyn.copula import covariates, estimation, marginal_kernels, ops, sieve_ml
from bayesdyn.copula.elementary import SCORE_LIMIT
from bayesdyn.copula.marginal import base_basis
from bayesdyn.copula.process import CopulaProcess
from bayesdyn.copula.ranking import Ranked
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.priors import Prior
from bayesdyn.core.run import Run
from bayesdyn.data.panel import Panel
from bayesdyn.inference.mode import Density, Mode
from bayesdyn.inference.problem import Problem
from bayesdyn.inference.scope import Scope

if TYPE_CHECKING:
    from bayesdyn.copula.model import RankCopula

type Tensors = Mapping[str, Any]

_SHAPE = (2, 4)
_RESAMPLES = 200  # the errors are then known to 5%


class Statement:
    """States the model of one ranked panel, in any scope."""

    def __init__(self, template: CopulaProcess, panel: Panel, ranked: Ranked) -> None:
        self.model = template.model
        self.template = template
        self.panel = panel
        self.ranked = ranked
        self.priors: Mapping[str, Prior] = self.model.priors_for(panel)
        self.cells = (panel.person_index[ranked.kept], panel.period_index[ranked.kept])
        self._shared: dict[str, Any] = {}

    def _wide(self, z: np.ndarray) -> np.ndarray:
        wide = np.full((self.panel.n_people, self.panel.n_periods), np.nan)
        wide[self.cells] = z
        return wide

    def _sample(self, ranked: Ranked) -> dict[str, np.ndarray]:
        """The arrays of our own density that change when people are resampled."""
        arrays = {"z": ranked.z, "weights": ranked.person_weights}
        if self.model.marginal:
            arrays |= {"parts": marginal_kernels.rank_parts(ranked.z), "row_weights": ranked.row_weights}
        return arrays

    def __call__(self, scope: Scope) -> None:
        ranked = self.ranked
        sample = {name: scope.data(name, array) for name, array in self._sample(ranked).items()}
        if scope.internal:
            self._shared = sample
        later = scope.data("later", ranked.later)
        x = {}
        params = {}
        for role in covariates.SCORES:
            if getattr(self.model, role):
                unwhiten = np.linalg.inv(covariates.whitener(self.template.context, role))
                rows = ranked.later if role == "mobility" else slice(None)
                x[role] = scope.data(f"{role}_covariates", ranked.x[role][rows] @ unwhiten)
                params[f"{role}_index"] = scope.derived(
                    f"{role}_index", partial(self._index, scope, role), f"{role}_term"
                )
        if self.model.marginal:
            dims = ("shape_score", "shape_rank")
            params["marginal_shape"] = scope.parameter("marginal_shape", self.priors["marginal_shape"], dims)
            shares = ops.score_shares(x["marginal"] @ params["marginal_index"], sample["row_weights"])
            params["score_share"] = scope.derived("score_share", lambda: shares, "score_node")
        params |= self._copula_parameters(scope)
        steps = sieve_ml.steps_for(self.model.copula, sieve_ml.free_of(self.template))
        spacings = None if steps is None else scope.data("steps", steps)

        def by_row(z: Any, parts: Any, params: Tensors) -> Any:
            """The log of g / phi, plus the log density of the copula that links a row to the one before."""
            terms = pt.zeros_like(z)
            if self.model.marginal:
                by_score, by_rank = base_basis(*_SHAPE)
                ratio = ops.tilt(by_score @ params["marginal_shape"] @ by_rank.T, params["score_share"])
                density, z = ops.marginal_at(ratio, x["marginal"] @ params["marginal_index"], parts)
                terms = pt.log(density)
            score = x["mobility"] @ params["mobility_index"] if self.model.mobility else 0.0
            return terms[later].inc(self._copula(params, z[later], z[later - 1], score, spacings))

        def logp(wide: Any, params: Tensors) -> Any:
            person = scope.data("row_person", self.cells[0])
            z = wide[person, scope.data("row_period", self.cells[1])]
            normal = -0.5 * (z**2 + np.log(2 * np.pi))
            return pt.zeros((wide.shape[0],))[person].inc(normal + by_row(z, ops.rank_parts(z), params))

        def draw(rng: np.random.Generator, params: Mapping[str, np.ndarray]) -> np.ndarray:
            return self._wide(self.template.with_params(params)._draw(self.panel, rng)[0][ranked.kept])

        scope.observe(
            "rank",
            self._wide(ranked.z),
            ("person", "period"),
            params,
            logp=logp,
            draw=draw,
            weights=self.panel.person_weights,
            total=lambda params: (sample["weights"] * by_row(sample["z"], sample.get("parts"), params)).sum(),
        )

    def _index(self, scope: Scope, role: str) -> Any:
        """An index of unit variance in the half-space of the sequential estimate: one sign and one scale."""
        anchor = sieve_ml.direction_of(self.template, role)
        assert anchor is not None
        anchor = anchor / np.linalg.norm(anchor)
        whitener = covariates.whitener(self.template.context, role)
        index = scope.data(f"{role}_anchor", whitener @ anchor)
        if len(anchor) == 1:
            return pt.specify_shape(index, (1,))
        turn = scope.parameter(f"{role}_turn", self.priors[f"{role}_turn"], f"{role}_axis")
        across = scope.data(f"{role}_across", whitener @ null_space(anchor[None]))
        return (index + across @ turn) / pt.sqrt(1 + turn @ turn)

    def _copula_parameters(self, scope: Scope) -> dict[str, Any]:
        priors = self.priors
        if self.model.copula != "sieve":
            return {"dependence": scope.parameter("dependence", priors["dependence"], "link")}
        params = {"rho": scope.parameter("rho", priors["rho"], ("score_order", "rank_order"))}
        if self.model.innovations == "normal":
            return params

        @cache
        def inner_weights() -> Any:
            logit = scope.parameter("mixture_logit", priors["mixture_logit"], "step")
            return pt.special.softmax(pt.concatenate([np.zeros(1), logit]), axis=0)

        def weights() -> Any:
            return pt.concatenate(
                [(1 - sieve_ml.GUARD_WEIGHT) * inner_weights(), np.array([sieve_ml.GUARD_WEIGHT])]
            )

        def spreads() -> Any:
            gap = scope.parameter("mixture_gap", priors["mixture_gap"], "step")
            sd = pt.exp(np.tri(3, 2, -1) @ pt.exp(gap))
            sd = sd / pt.sqrt(params["mixture_weight"][:-1] @ sd**2 / (1 - sieve_ml.GUARD_WEIGHT))
            return pt.concatenate([sd, sieve_ml.GUARD_WIDTH * sd[-1:]])

        params["mixture_weight"] = scope.derived("mixture_weight", weights, "component")
        params["mixture_sd"] = scope.derived("mixture_sd", spreads, "component")
        params["log_scale"] = scope.parameter(
            "log_scale", priors["log_scale"], ("score_order", "scale_order")
        )
        return params

    def _copula(self, params: Tensors, now: Any, past: Any, score: Any, steps: Any) -> Any:
        """The log density of each pair."""
        model = self.model
        if model.copula != "sieve":
            link = params["dependence"][0]
            if model.mobility:
                link = link + params["dependence"][1] * pt.clip(score, -SCORE_LIMIT, SCORE_LIMIT)
            return getattr(ops, f"{model.copula}_loglik")(now, past, link)
        if model.innovations == "normal":
            return ops.sieve_by_pair(now, past, score, params["rho"], steps=steps)
        rho = params["rho"] @ np.eye(model.degree, self.template.params["log_scale"].shape[1])
        return ops.sieve_by_pair(
            now, past, score, rho, params["log_scale"], params["mixture_weight"], params["mixture_sd"], steps
        )

    def gradient_noise(self, density: Density, mode: Mode) -> np.ndarray:
        """The covariance of the gradient over resamples of people, each with its own first stage and ranks."""
        gradients = []
        try:
            for sample in self.ranked.resamples(_RESAMPLES, np.random.default_rng(0)):
                self._load(sample)
                gradients.append(density(mode.x)[1])
        finally:
            self._load(self.ranked)
        return np.atleast_2d(np.cov(np.transpose(gradients)))

    def _load(self, ranked: Ranked) -> None:
        for name, array in self._sample(ranked).items():
            self._shared[name].set_value(array)


def build_problem(model: "RankCopula", panel: Panel, run: Run) -> Problem[CopulaProcess]:
    """Start from the sequential estimate, which also anchors the indices and sets the grids."""
    sequential = estimation.sequential(model, panel, run, 2, 500)
    first, ranked = sequential.estimate, sequential.ranked
    params = dict(first.process.params)
    start = sieve_ml.unconstrained(params)
    if params.pop("log_base", None) is not None:
        params["marginal_shape"] = start["marginal_shape"] = np.zeros(_SHAPE)
    template = CopulaProcess(model, params, first.process.context)
    coords = {"step": np.array([1, 2])}
    for role, x in ranked.x.items():
        if x.shape[1] > 1:
            coords[f"{role}_axis"] = np.arange(1, x.shape[1])
            start[f"{role}_turn"] = np.zeros(x.shape[1] - 1)
    statement = Statement(template, panel, ranked)

    def finish(estimate: Estimate) -> None:
        assert isinstance(estimate.process, CopulaProcess)
        estimate.notes += first.notes
        estimate.problems += sequential.of_the_data
        estimate.tables |= first.tables
        marginal, copula = estimate.process._terms(template._rows(panel, empirical=True), gaps=False)
        weights = panel.person_weights[panel.person_index]
        estimate.details |= {name: first.details[name] for name in ("pairs", "observations")}
        estimate.details |= {
            "copula_loglik": float(weights @ copula),
            "marginal_loglik": float(weights @ marginal),
        }
        estimation.conclude(estimate, sequential, run)

    return Problem(
        statement,
        template,
        [start],
        coords=coords,
        misspecification="that the ranks are data and remember one period",
        gradient_noise=statement.gradient_noise,
        spread=True,  # people with extreme scores make the posterior steeper away from the mode than at it
        finish=finish,
    )
