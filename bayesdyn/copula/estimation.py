"""The sequential estimator: ranks, then the marginal, then the copula, then its correction."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import xarray as xr

from bayesdyn.copula import checks, covariates, marginal_kernels, noise, sieve_ml, single_index
from bayesdyn.copula.indirect import Correction
from bayesdyn.copula.marginal import Marginal
from bayesdyn.copula.paths import DEMEANED, ONE_STEP
from bayesdyn.copula.process import CopulaProcess
from bayesdyn.copula.ranking import Ranked, rank_panel
from bayesdyn.copula.transitory import Separation
from bayesdyn.core.arviz_groups import processes_at
from bayesdyn.core.estimate import PLAIN_POSTERIOR, Estimate
from bayesdyn.core.process import Process
from bayesdyn.core.run import Run
from bayesdyn.data.panel import Panel

if TYPE_CHECKING:
    from bayesdyn.copula.model import RankCopula


@dataclass(frozen=True)
class Resampled(Run):
    """A replicate of a bootstrap. Its correction draws new shocks, so that the bands hold their noise."""


class Sequential(NamedTuple):
    """The paper's estimate, and what any estimator that starts from it must know."""

    estimate: Estimate
    panel: Panel
    ranked: Ranked
    of_the_data: list[str]  # the problems that no other estimator would escape
    frozen: bool  # whether most ranks never change


class MarginalFit(NamedTuple):
    """The tilted marginal's parameters and log-likelihood, and the pairs of ranks that it leaves."""

    params: dict[str, np.ndarray]
    loglik: float
    pairs: sieve_ml.Pairs


def score_orders(model: "RankCopula", context: covariates.CopulaContext) -> int:
    """The number of polynomials in the mobility score: no more than it has values."""
    design = context["designs"].get("mobility")
    return 1 if design is None else min(model.degree + 1, design["distinct"])


def _fit_marginal(ranked: Ranked, direction: np.ndarray | None) -> MarginalFit:
    rank = ranked.z
    params = {}
    loglik = 0.0
    if direction is not None:
        score = ranked.x["marginal"] @ direction
        params = {
            "log_base": single_index.kernel_base(rank, score, ranked.row_weights),
            "score_share": marginal_kernels.score_shares(
                score, ranked.row_weights / ranked.row_weights.sum()
            ),
        }
        ratio, rank = Marginal(*params.values()).evaluate(rank, score)
        loglik = float(ranked.person_weights @ np.log(ratio))
    i = ranked.later
    pairs = sieve_ml.Pairs(rank[i], rank[i - 1], ranked.x["mobility"][i], ranked.person_weights[i])
    return MarginalFit(params, loglik, pairs)


def _frozen(pairs: sieve_ml.Pairs) -> bool:
    return bool(np.mean(np.abs(pairs.now - pairs.past) < 1e-3) > 0.5)


def _copula_problems(
    solution: sieve_ml.Maximum, error: float, pairs: sieve_ml.Pairs
) -> tuple[list[str], list[str]]:
    """Those of the data, and those of this search."""
    if _frozen(pairs):
        return [
            "Most ranks never change, so the copula has no density. Check that y varies within people."
        ], []
    if not solution.gain < 0.05:
        return [], [
            f"The copula's likelihood could still rise by {solution.gain:.2g}. "
            "Raise max_iterations, or lower the degree."
        ]
    if not error < max(1.0, 2e-4 * len(pairs.now)):
        return [
            f"The copula is too sharp to integrate: its log-likelihood moves by {error:.2g} on finer grids. "
            "Lower the degree, or try copula='plackett'."
        ], []
    return [], []


def _context(model: "RankCopula", panel: Panel, run: Run) -> covariates.CopulaContext:
    context = covariates.learn_context(model.formulas(panel), panel, run.pooled)
    if run.pooled is None and isinstance(run.earlier, CopulaProcess):
        return covariates.as_earlier(context, run.earlier.context, panel)
    return context


def sequential(
    model: "RankCopula", panel: Panel, run: Run, starts: int, iterations: int, jackknife: bool = False
) -> Sequential:
    """The paper's estimator: every step in turn, from the values of ``run.start`` if there is one."""
    start = run.start._one_step() if isinstance(run.start, CopulaProcess) else None
    context = start.context if start else _context(model, panel, run)
    ranked = rank_panel(panel, context, model.individual_effects)
    params = ranked.parameters(context["times"])
    notes = ranked.notes()
    problems = []
    details: dict[str, object] = {"pairs": len(ranked.later), "observations": len(ranked.z)}

    direction = None
    if "marginal" in context["designs"]:
        x = ranked.x["marginal"]
        along = sieve_ml.direction_of(start, "marginal")
        direction, criterion, trimmed, converged = single_index.fit_index(
            x, ranked.z, ranked.person, ranked.period, ranked.row_weights, along
        )
        if start is None and (ranked.row_weights * ranked.z) @ (x @ direction) < 0:
            direction = -direction
        params["marginal_index"] = covariates.whitener(context, "marginal") @ direction
        details |= {"index_criterion": criterion, "trimmed": trimmed}
        if trimmed:
            notes.append(f"{trimmed:,} isolated observations are trimmed from the single-index criterion.")
        if not converged:
            problems.append("The marginal index did not converge. Use fewer terms in marginal=.")
    marginal, details["marginal_loglik"], pairs = _fit_marginal(ranked, direction)

    if start is None:
        points = sieve_ml.starting_values(model, pairs, score_orders(model, context))[:starts]
    else:
        points = [sieve_ml.free_of(start)]
    solutions = [sieve_ml.maximise(model.copula, point, pairs, iterations) for point in points]
    solution, error = min(solutions, key=lambda s: s[0].penalty - s[0].loglik)
    of_the_data, of_the_search = _copula_problems(solution, error, pairs)
    problems += of_the_data + of_the_search
    free = sieve_ml.turned(solution.free, 1.0 if start else sieve_ml.orientation(solution.free))
    details |= {"copula_loglik": solution.loglik, "integration_error": error}

    if jackknife:
        before = marginal | sieve_ml.natural(free)
        details["before_jackknife"] = {name: value.tolist() for name, value in before.items()}
        half = _fit_marginal(rank_panel(panel, context, True, halves=True), direction)
        free = _jackknife(model.copula, half.pairs, free, iterations, problems)
        if marginal:
            marginal["log_base"] = 2 * marginal["log_base"] - half.params["log_base"]
        notes.append("Estimates are corrected by the half-panel jackknife; log-likelihoods are before that.")
    if "direction" in free:
        params["mobility_index"] = covariates.whitener(context, "mobility") @ free["direction"]
    process = CopulaProcess(model, params | marginal | sieve_ml.natural(free), context)
    estimate = Estimate(process, solution.penalty - solution.loglik, problems, notes, details=details)
    if not run.replicate:
        checks.describe(panel, ranked, estimate)
    return Sequential(estimate, panel, ranked, of_the_data, _frozen(pairs))


def _jackknife(
    kind: str, pairs: sieve_ml.Pairs, free: sieve_ml.Free, iterations: int, problems: list[str]
) -> sieve_ml.Free:
    """Twice the estimate less that with half as many periods to an effect. The index is held."""
    start = dict(free)
    if "direction" in free:
        pairs = pairs._replace(x=(pairs.x @ free["direction"])[:, None])
        start["direction"] = np.ones(1)
    solution, error = sieve_ml.maximise(kind, start, pairs, iterations)
    of_the_data, of_the_search = _copula_problems(solution, error, pairs)
    problems += [f"On half panels: {problem}" for problem in of_the_data + of_the_search]
    return {k: v if k == "direction" else 2 * v - solution.free[k] for k, v in free.items()}


def conclude(estimate: Estimate, first: Sequential, run: Run, jackknife: bool = False) -> None:
    """Correct any estimator's result for the individual effects and separate its noise, in place."""
    one_step = estimate.process
    assert isinstance(one_step, CopulaProcess)
    model, ranked = one_step.model, first.ranked
    if first.frozen:
        return
    last_stage: Correction | Separation | None = None
    if model.individual_effects and model.correct_bias and not jackknife:
        shocks = run.rng() if isinstance(run, Resampled) else None
        last_stage = Correction(
            one_step, ranked, shocks, run.start, cast(CopulaProcess | None, estimate.mode)
        )
    elif model.transitory:
        last_stage = Separation(one_step, ranked)
    estimate.process = process = last_stage.process if last_stage else one_step
    if run.replicate:
        return
    if jackknife:
        estimate.cautions += checks.jackknife_bias(process, ranked)
        return
    if isinstance(last_stage, Correction):
        estimate.cautions += last_stage.cautions() + checks.selective_attrition(first.panel, ranked)
        estimate.notes.append(
            "The copula is corrected for the individual effects by indirect inference, which takes the slope of "
            f"the expected rank at the median from {one_step.mobility(0.0).item():.2f} to "
            f"{process.mobility(0.0).item():.2f}. Log-likelihoods are those of the uncorrected estimate, which "
            "correct_bias=False gives."
        )
    elif model.individual_effects:
        estimate.cautions.append(checks.uncorrected_bias(ranked))
    if isinstance(last_stage, Separation):
        estimate.notes.append(
            "The chain and its noise are fitted to moves over up to five periods, and their draws are from "
            "resamples of people. The objective, and any priors, are those of the copula of consecutive ranks."
        )
    if last_stage and estimate.draws is not None:
        drawn = last_stage.draws(processes_at(one_step, estimate.draws), run.draws_rng())
        _replace_draws(estimate, estimate.draws, process, drawn)
    checks.tabulate_staying(process, first.panel, ranked, estimate)


def _replace_draws(
    estimate: Estimate, draws: xr.Dataset, process: Process, drawn: dict[str, np.ndarray]
) -> None:
    """Put ``drawn`` in place of the draws of the one-step copula, which stay under their prefix."""
    twins = {
        name: name.removeprefix(prefix)
        for name in process.params
        for prefix in (DEMEANED, ONE_STEP)
        if name.startswith(prefix)
    }

    def with_twins(one_step: xr.Dataset) -> xr.Dataset:
        result = one_step.assign({twin: one_step[name] for twin, name in twins.items()})
        for name in set(noise.PARAMETERS) & set(process.params):  # the one-step copula has no noise
            result[name] = ("chain", "draw"), np.zeros((result.sizes["chain"], result.sizes["draw"]))
        return result

    estimate.groups[PLAIN_POSTERIOR] = with_twins(estimate.groups.get(PLAIN_POSTERIOR, draws))
    final = with_twins(draws)
    for name in {*twins.values(), *drawn}:
        shape = final[name].shape
        values = drawn[name].reshape(shape) if name in drawn else np.broadcast_to(process.params[name], shape)
        final[name] = final[name].copy(data=values.copy())
    estimate.draws = final
