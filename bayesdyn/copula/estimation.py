"""The sequential estimator: ranks, then the marginal, then the copula."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.copula import covariates, first_stage, marginal_kernels, sieve_ml, single_index
from bayesdyn.copula.marginal import Marginal
from bayesdyn.copula.process import CopulaProcess
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.process import Process
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel

MIN_PAIRS, _THIN = 30, 20
# How the problems begin that no other estimator would escape.
OF_THE_DATA = ("Most ranks never change", "The copula is too sharp")


class Ranked(NamedTuple):
    """The rows that have a rank. Covariates of the scores are whitened."""

    z: np.ndarray
    person: np.ndarray
    period: np.ndarray
    later: np.ndarray  # rows whose predecessor is the same person one period earlier
    x: dict[str, np.ndarray]
    params: dict[str, Any]
    notes: list[str]


def whitener(context: covariates.Context, role: str) -> np.ndarray:
    """The matrix that takes a unit vector to an index of unit variance."""
    return np.array(context["designs"][role]["whitener"]) if role in context["designs"] else np.zeros((0, 0))


def score_orders(model: Any, context: covariates.Context) -> int:
    """The number of polynomials in the mobility score: no more than it has values."""
    return min(model.degree + 1, context["designs"].get("mobility", {"distinct": 1})["distinct"])


def rank_panel(model: Any, panel: Panel, context: covariates.Context, halves: bool = False) -> Ranked:
    """Run the first stage. With ``halves``, each half of a person's record gets an effect of its own."""
    frame, person, notes = panel.frame, panel.person_index.astype(np.int64), []
    designs = covariates.panel_designs(context, panel)
    if halves:
        counts = np.bincount(person)
        position = np.arange(len(person)) - (np.cumsum(counts) - counts)[person]
        person = 2 * person + (position >= (counts[person] + person % 2) // 2)
    kept = np.bincount(person)[person] > model.individual_effects
    if not kept.all():
        notes.append(
            f"{(~kept).sum():,} people seen only once have no residual, and are left out of the ranks."
        )
    y, time, person = frame["y"].to_numpy()[kept], frame["time"].to_numpy()[kept], person[kept]
    later = 1 + np.flatnonzero((np.diff(person) == 0) & (np.diff(time) == context["step"]))
    if len(later) < MIN_PAIRS:
        raise DataError(
            f"RankCopula needs at least {MIN_PAIRS} pairs of consecutive periods, {context['step']} apart in "
            f"column 'time', and the panel has {len(later)}. Keep evenly spaced waves, or add people."
        )
    dates, period = np.unique(time, return_inverse=True)
    effects, slopes, residual, own = first_stage.regress(
        y, designs["controls"][kept], period, person if model.individual_effects else None
    )
    z = first_stage.empirical_ranks(residual, period)
    scale, mean = first_stage.period_scales(residual, period), np.bincount(period, y) / np.bincount(period)
    spread = first_stage.period_scales(y - mean[period], period)
    dated = {"period_effect": effects, "period_scale": scale, "wage_mean": mean, "wage_scale": spread}
    params = {name: np.interp(context["times"], dates, values) for name, values in dated.items()}
    params["residual_mixture"] = first_stage.fit_mixture(residual / scale[period])
    params["wage_mixture"] = first_stage.fit_mixture((y - mean[period]) / spread[period])
    if len(slopes):
        params["control"] = slopes
    if model.individual_effects:
        params["effect_sd"] = own.std()
    if gaps := int((np.diff(person) == 0).sum()) - len(later):
        notes.append(
            f"{len(later):,} pairs of consecutive periods are used; {gaps:,} that span a gap are not."
        )
    if thin := int((np.bincount(period) < _THIN).sum()):
        notes.append(
            f"{thin} of {len(dates)} periods have fewer than {_THIN} people, so their ranks are coarse."
        )
    x = {role: designs[role][kept] @ whitener(context, role) for role in covariates.SCORES}
    return Ranked(z, person, period, later, x, params, notes)


def direction_of(process: Process | None, role: str) -> np.ndarray | None:
    """The index of a process in whitened covariates."""
    if process is None or f"{role}_index" not in process.params:
        return None
    return np.linalg.solve(whitener(process.context, role), process.params[f"{role}_index"])


def _pairs(ranked: Ranked, direction: np.ndarray | None) -> tuple[sieve_ml.Pairs, dict[str, Any], float]:
    """Fit the tilted marginal along a direction; return the pairs, its parameters and its log-likelihood."""
    rank, params, loglik = ranked.z, {}, 0.0
    if direction is not None:
        score = ranked.x["marginal"] @ direction
        params = {
            "log_base": single_index.kernel_base(rank, score),
            "score_share": marginal_kernels.score_shares(score),
        }
        ratio, rank = Marginal(*params.values()).evaluate(rank, score)
        loglik = float(np.log(ratio).sum())
    i = ranked.later
    return sieve_ml.Pairs(rank[i], rank[i - 1], ranked.x["mobility"][i]), params, loglik


def _copula_problems(solution: sieve_ml.Solution, error: float, pairs: sieve_ml.Pairs) -> list[str]:
    if np.mean(np.abs(pairs.now - pairs.past) < 1e-3) > 0.5:
        return ["Most ranks never change, so the copula has no density. Check that y varies within people."]
    if not solution.gain < 0.05:
        return [
            f"The copula's likelihood could still rise by {solution.gain:.2g}. "
            "Raise max_iterations, or lower the degree."
        ]
    if not error < max(1.0, 2e-4 * len(pairs.now)):
        return [
            f"The copula is too sharp to integrate: its log-likelihood moves by {error:.2g} on finer grids. "
            "Lower the degree, or try copula='plackett'."
        ]
    return []


def sequential(
    model: Any, panel: Panel, start: Process | None, starts: int, iterations: int, jackknife: bool = False
) -> tuple[Estimate, Ranked]:
    """Estimate every step in turn, from the values of ``start`` if there is one."""
    context = start.context if start else covariates.learn_context(model._formulas(panel), panel)
    ranked = rank_panel(model, panel, context)
    params, notes, problems = dict(ranked.params), list(ranked.notes), []
    details: dict[str, Any] = {"pairs": len(ranked.later), "observations": len(ranked.z)}

    direction = None
    if "marginal" in context["designs"]:
        direction, criterion, trimmed, converged = single_index.fit_index(
            ranked.x["marginal"], ranked.z, ranked.person, ranked.period, direction_of(start, "marginal")
        )
        if start is None and ranked.z @ (ranked.x["marginal"] @ direction) < 0:
            direction = -direction
        params["marginal_index"] = whitener(context, "marginal") @ direction
        details |= {"index_criterion": criterion, "trimmed": trimmed}
        if trimmed:
            notes.append(f"{trimmed:,} isolated observations are trimmed from the single-index criterion.")
        if not converged:
            problems.append("The marginal index did not converge. Use fewer terms in marginal=.")
    pairs, marginal, details["marginal_loglik"] = _pairs(ranked, direction)

    if start is None:
        points = sieve_ml.starting_values(model, pairs, score_orders(model, context))[:starts]
    else:
        along = direction_of(start, "mobility")
        points = [sieve_ml.unconstrained(start.params) | ({} if along is None else {"direction": along})]
    solutions = [sieve_ml.maximise(model.copula, point, pairs, iterations) for point in points]
    solution, error = min(solutions, key=lambda s: s[0].penalty - s[0].loglik)
    problems += _copula_problems(solution, error, pairs)
    free = solution.free if start else sieve_ml.oriented(solution.free)
    details |= {"copula_loglik": solution.loglik, "integration_error": error}

    if jackknife:
        before = marginal | sieve_ml.natural(free)
        details["before_jackknife"] = {name: value.tolist() for name, value in before.items()}
        half_pairs, half_marginal, _ = _pairs(rank_panel(model, panel, context, True), direction)
        free = _jackknife(model, half_pairs, free, iterations, problems)
        if marginal:
            marginal["log_base"] = 2 * marginal["log_base"] - half_marginal["log_base"]
        notes.append("Estimates are corrected by the half-panel jackknife; log-likelihoods are before that.")
    if "direction" in free:
        unit = free["direction"] / np.linalg.norm(free["direction"])
        params["mobility_index"] = whitener(context, "mobility") @ unit
    process = CopulaProcess(model, params | marginal | sieve_ml.natural(free), context)
    estimate = Estimate(process, solution.penalty - solution.loglik, problems, notes, details=details)
    if start is None:
        _describe(model, panel, ranked, estimate, jackknife)
    return estimate, ranked


def _jackknife(
    model: Any, pairs: sieve_ml.Pairs, free: sieve_ml.Free, iterations: int, problems: list[str]
) -> sieve_ml.Free:
    """Twice the estimate less that with half as many periods to an effect. The index is held."""
    start = dict(free)
    if "direction" in free:
        unit = free["direction"] / np.linalg.norm(free["direction"])
        pairs, start["direction"] = pairs._replace(x=(pairs.x @ unit)[:, None]), np.ones(1)
    solution, error = sieve_ml.maximise(model.copula, start, pairs, iterations)
    problems += [f"On half panels: {problem}" for problem in _copula_problems(solution, error, pairs)]
    return {k: v if k == "direction" else 2 * v - solution.free[k] for k, v in free.items()}


def _describe(model: Any, panel: Panel, ranked: Ranked, estimate: Estimate, jackknife: bool) -> None:
    i, context = ranked.later, estimate.process.context
    now, past = ranked.z[i], ranked.z[i - 1]
    estimate.tables["cubic rank regression"] = first_stage.cubic_regression(now, past, ranked.person[i])
    cuts = [-0.8416212, -0.2533471, 0.2533471, 0.8416212]
    counts = np.bincount(5 * np.digitize(past, cuts) + np.digitize(now, cuts), minlength=25).reshape(5, 5)
    estimate.tables["quintile transitions in the data"] = pd.DataFrame(
        counts / np.maximum(counts.sum(axis=1, keepdims=True), 1),
        index=pd.Index(range(1, 6), name="origin"),
        columns=[f"to {k}" for k in range(1, 6)],
    )
    if lost := panel.dropped.get("missing covariate"):
        estimate.notes.append(f"{lost:,} rows that lack a covariate are left out.")
    for role in covariates.SCORES:
        design = context["designs"].get(role, {"state": {"columns": []}})
        if spare := [c for c in design["state"]["columns"] if c != "Intercept" and c not in design["terms"]]:
            estimate.notes.append(f"Constant or collinear terms of {role}= are left out: {', '.join(spare)}.")
    length = len(ranked.z) / len(np.unique(ranked.person))
    if model.individual_effects and not jackknife:
        estimate.notes.append(
            f"Individual effects estimated from {length:.1f} periods a person make ranks look more mobile "
            "than they are, by an amount of order 1/T. method='ml' with jackknife=True corrects for that."
        )
    if (tied := 1 - len(np.unique(ranked.z + 20.0 * ranked.period)) / len(ranked.z)) > 0.5:
        estimate.notes.append(f"{tied:.0%} of the ranks are tied, and the model takes y to be continuous.")
