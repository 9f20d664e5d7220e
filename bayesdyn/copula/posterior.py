"""One PyMC model of the marginal and the copula together, given the empirical ranks."""

from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import null_space

from bayesdyn.copula import estimation, ops, sieve_ml
from bayesdyn.copula.kernels import SCORE_LIMIT
from bayesdyn.copula.marginal import base_basis, rank_parts
from bayesdyn.copula.process import CopulaProcess
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.model import Run
from bayesdyn.data.panel import Panel
from bayesdyn.inference.bayesian import Problem

_SHAPE = (2, 4)


def _score(role: str, prior: Any, template: CopulaProcess, x: np.ndarray) -> Any:
    """An index of unit variance in the half-space of the sequential estimate: one sign and one scale."""
    anchor = estimation.direction_of(template, role)
    assert anchor is not None
    anchor = anchor / np.linalg.norm(anchor)
    direction = pt.as_tensor(anchor)
    if len(anchor) > 1:
        turn = prior.build(f"{role}_turn", dims=f"{role}_axis")
        direction = (anchor + null_space(anchor[None]) @ turn) / pt.sqrt(1 + turn @ turn)
    pm.Deterministic(
        f"{role}_index", estimation.whitener(template.context, role) @ direction, dims=f"{role}_term"
    )
    return pm.Data(f"{role}_covariates", x) @ direction


def _copula(model: Any, priors: Any, free: sieve_ml.Free, now: Any, past: Any, score: Any) -> Any:
    if model.copula != "sieve":
        link = priors["dependence"].build("dependence", dims="link")
        link = link[0] + link[1] * pt.clip(score, -SCORE_LIMIT, SCORE_LIMIT) if model.mobility else link[0]
        return getattr(ops, f"{model.copula}_loglik")(now, past, link).sum()
    rho, flexible = priors["rho"].build("rho", dims=("score_order", "rank_order")), {}
    if model.innovations == "flexible":
        logit, gap = (priors[name].build(name, dims="step") for name in sieve_ml.MIXTURE)
        weight = pt.special.softmax(pt.concatenate([np.zeros(1), logit]), axis=0)
        sd = pt.exp(np.tri(3, 2, -1) @ pt.exp(gap))
        sd = sd / pt.sqrt(weight @ sd**2)
        sd = pt.concatenate([sd, sieve_ml.GUARD_WIDTH * sd[-1:]])
        weight = pt.concatenate([(1 - sieve_ml.GUARD_WEIGHT) * weight, np.array([sieve_ml.GUARD_WEIGHT])])
        rho = rho @ np.eye(model.degree, free["log_scale"].shape[1])
        flexible = {
            "log_scale": priors["log_scale"].build("log_scale", dims=("score_order", "scale_order")),
            "weight": pm.Deterministic("mixture_weight", weight, dims="component"),
            "sd": pm.Deterministic("mixture_sd", sd, dims="component"),
        }
    steps = pm.Data("steps", np.asarray(sieve_ml.steps_for("sieve", free))[:3])
    return ops.sieve_loglik(now, past, score, rho, steps=steps, **flexible)


def build_problem(model: Any, panel: Panel, run: Run) -> Problem:
    """Start from the sequential estimate, which also anchors the indices and sets the grids."""
    first, ranked = estimation.sequential(model, panel, run.start, 2, 500)
    params, priors = dict(first.process.params), model.priors_for(panel)
    free = sieve_ml.unconstrained(params)
    start = dict(free)
    if params.pop("log_base", None) is not None:
        params["marginal_shape"] = start["marginal_shape"] = np.zeros(_SHAPE)
    template = CopulaProcess(model, params, first.process.context)
    coords = {
        k: v for k, v in template.parameter_coords().items() if k not in ("time", "property", "logistic")
    }
    coords |= {f"{role}_axis": np.arange(1, x.shape[1]) for role, x in ranked.x.items() if x.shape[1] > 1}
    with pm.Model(coords=coords | {"step": [1, 2]}, model=None) as pymc_model:
        if model.marginal:
            score = _score("marginal", priors["marginal_turn"], template, ranked.x["marginal"])
            shape = priors["marginal_shape"].build("marginal_shape", dims=("shape_score", "shape_rank"))
            shares = pm.Deterministic("score_share", ops.score_shares(score), dims="score_node")
            by_score, by_rank = base_basis(*_SHAPE)
            ratio = ops.tilt(by_score @ shape @ by_rank.T, shares)
            density, rank = ops._marginal_at(ratio, score, pm.Data("rank_parts", rank_parts(ranked.z)))
            pm.Potential("marginal", pt.log(density).sum())
        else:
            rank = pm.Data("rank", ranked.z)
        score = 0.0
        if model.mobility:
            score = _score("mobility", priors["mobility_turn"], template, ranked.x["mobility"][ranked.later])
        later = pm.Data("later", ranked.later)
        pm.Potential("copula", _copula(model, priors, free, rank[later], rank[later - 1], score))
    start |= {
        rv.name: np.zeros(len(coords[f"{rv.name[:-5]}_axis"]))
        for rv in pymc_model.free_RVs
        if "turn" in rv.name
    }
    rows = cache(lambda: template._rows(panel))

    def finish(estimate: Estimate) -> None:
        estimate.notes += [
            *first.notes,
            "The likelihood takes the empirical ranks as data, so the draws leave out the uncertainty of the "
            "first stage. A bootstrap includes it.",
        ]
        estimate.problems += [p for p in first.problems if p.startswith(estimation.OF_THE_DATA)]
        estimate.tables |= first.tables
        marginal, copula = estimate.process._terms(template._rows(panel, empirical=True), gaps=False)  # type: ignore[attr-defined]
        estimate.details |= {name: first.details[name] for name in ("pairs", "observations")}
        estimate.details |= {"copula_loglik": float(copula.sum()), "marginal_loglik": float(marginal.sum())}

    # People with extreme scores make the posterior steeper away from the mode than at it.
    return Problem(
        pymc_model, template, [start], spread=True, pointwise=lambda p: p._rows_loglik(rows()), finish=finish
    )
