"""The paper's stochastic EM: draw eta given earnings, then update the quantile functions by regressions."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.model import Run
from bayesdyn.data.panel import Panel
from bayesdyn.inference import em_verdict
from bayesdyn.inference.autoregression import knot_ranks
from bayesdyn.inference.progress import progress
from bayesdyn.inference.quantile import quantile_regression
from bayesdyn.inference.workers import run_tasks
from bayesdyn.nonlinear import e_step
from bayesdyn.nonlinear.chain import Chain
from bayesdyn.nonlinear.process import NonlinearProcess
from bayesdyn.nonlinear.quantile_functions import (
    BLOCKS,
    EFFECT_DEGREE,
    QuantileFunctions,
    age_basis,
    mean_of,
    mean_weights,
    tensor_basis,
)
from bayesdyn.nonlinear.spells import Spells

type Params = dict[str, np.ndarray]

_TRACE_POINTS = 50
_EFFECT_SHARES = (0.15, 0.55, 0.35)  # of each person's mean that successive starts give to her effect
_TARGET_ACCEPTANCE = 0.3
_MAX_DISAGREEMENT = 0.15  # between starts, in average persistence


def fit_block(
    x: np.ndarray, y: np.ndarray, count: int, start: np.ndarray | None, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of the knots, and the tail rates: one over the mean excess beyond the end knots."""
    coefficients = quantile_regression(x, y, knot_ranks(count), start, weights if np.ptp(weights) else None)
    fitted = coefficients.T @ x.T
    rates = []
    for excess in (fitted.min(axis=0) - y, y - fitted.max(axis=0)):
        beyond = excess > 1e-7 * y.std()  # not the points that the fit passes through
        rates.append(
            1 / np.average(excess[beyond], weights=weights[beyond]) if beyond.any() else 1e3 / y.std()
        )
    return coefficients, np.array(rates)


class EmState:
    """One run: the current draws of eta and the effects, and the parameters they were drawn under.

    ``template`` supplies the specification and the context.
    """

    def __init__(
        self, template: NonlinearProcess, spells: Spells, rng: np.random.Generator, number: int = 0
    ) -> None:
        self.model = template.model
        self.context = template.context
        self.spells = spells
        self.rng = rng
        self.by_age = age_basis(self.context, spells.ages)
        self.first = spells.bounds[:-1]
        self.later = np.flatnonzero(spells.position > 0)
        self.params: Params = {}
        sd = self.context["y_sd"]
        self.step = 0.5 * sd

        # Starts differ in how much of each person's variation they take to be persistent.
        observed = spells.observed
        level = np.bincount(spells.person[observed], spells.y[observed]) / np.bincount(
            spells.person[observed]
        )
        filled = np.interp(np.arange(len(spells.y)), observed, spells.y[observed])
        own = rng.uniform(0.3, 0.8)
        noise = 0.15 * sd * rng.standard_normal(len(filled))
        self.eta = own * filled + (1 - own) * level[spells.person] + noise
        self.effects = np.zeros(len(level))
        if self.model.individual_effect:
            scatter = 0.5 * sd * rng.standard_normal(len(level))
            self.effects = _EFFECT_SHARES[number % len(_EFFECT_SHARES)] * (level - level.mean() + scatter)
            self.eta -= self.effects[spells.person]

    @property
    def functions(self) -> QuantileFunctions:
        """The quantile functions at the current parameters."""
        return QuantileFunctions(self.params, self.context, self.model.degree, self.model.quantiles)

    def expect(self, sweeps: int, walk_only: bool = False) -> None:
        """Redraw eta and the effects, and steer the random walk towards its target of acceptance."""
        spells = self.spells
        params = self.params

        def by_age(block: str) -> np.ndarray:
            coefficients = params[block].reshape(-1, self.by_age.shape[1], self.model.quantiles)
            return np.ascontiguousarray(np.einsum("am,dmk->adk", self.by_age, coefficients))

        accepted = e_step.draw_eta(
            self.eta,
            self.effects,
            spells.y,
            spells.bounds,
            spells.row_class,
            self.functions.knots("initial", spells.ages),
            by_age("transition"),
            self.functions.knots("epsilon", spells.ages),
            by_age("effect") if "effect" in params else np.empty((0, 0, 0)),
            np.array([params[f"{block}_tails"] for block in (*BLOCKS, "effect") if block in params]),
            np.array([self.context["y_mean"], self.context["y_sd"], *self.context["bounds"]]),
            sweeps,
            self.step,
            walk_only,
            self.rng,
        )
        self.step *= np.exp(accepted - _TARGET_ACCEPTANCE)

    def maximise(self) -> None:
        """Refit every block to the current draws."""
        spells = self.spells
        eta = self.eta
        first = self.first
        later = self.later
        seen = spells.observed
        count = self.model.quantiles
        age = spells.ages[spells.row_class]
        epsilon = spells.y[seen] - eta[seen] - self.effects[spells.person[seen]]
        past = tensor_basis(self.context, self.model.degree, eta[later - 1], age[later])
        regressions = {
            "initial": (first, self.by_age[spells.row_class[first]], eta[first]),
            "transition": (later, past, eta[later]),
            "epsilon": (seen, self.by_age[spells.row_class[seen]], epsilon),
        }
        if self.model.individual_effect:
            on_entry = tensor_basis(self.context, EFFECT_DEGREE, eta[first], age[first])
            regressions["effect"] = (first, on_entry, self.effects)
        params = {}
        for block, (rows, x, y) in regressions.items():
            weights = spells.weights[spells.person[rows]]
            params[block], params[f"{block}_tails"] = fit_block(x, y, count, self.params.get(block), weights)

        # Only the sum of the components has a known mean: give epsilon, at every age, and the effect none.
        params["epsilon"] -= (params["epsilon"] @ mean_weights(count))[:, None]
        params["epsilon"][0] -= mean_of(params["epsilon"][0], params["epsilon_tails"])
        if self.model.individual_effect:
            means = mean_of(on_entry @ params["effect"], params["effect_tails"])
            params["effect"][0] -= np.average(means, weights=spells.weights)
        self.params = params


class Outcome(NamedTuple):
    """The average of the second half of a run, its weighted log-likelihood by person, and the run's trace."""

    process: NonlinearProcess
    loglik: np.ndarray
    trace: pd.DataFrame


def _run_start(
    template: NonlinearProcess,
    spells: Spells,
    iterations: int,
    sweeps: int,
    task: tuple[np.random.Generator, int],
) -> Outcome:
    model = template.model
    context = template.context
    state = EmState(template, spells, *task)
    if template.params:
        state.params = template.params
        state.expect(20 * sweeps)
    else:
        state.maximise()
    kept = []
    trace = []
    points = _TRACE_POINTS // 2 if model.individual_effect else _TRACE_POINTS  # each is then much dearer
    with progress("Stochastic EM", iterations) as advance:
        for iteration in range(1, iterations + 1):
            state.expect(sweeps)
            state.maximise()
            if iteration > iterations // 2:
                kept.append(state.params)
            if (iterations - iteration) % max(iterations // points, 1) == 0:
                loglik = Chain(state.functions, model.nodes).loglik(spells) @ spells.weights
                slope = state.params["transition"][context["age_degree"] + 1].mean() / context["y_sd"]
                trace.append((iteration, loglik, slope))
            advance()
    params = {name: np.mean([p[name] for p in kept], axis=0) for name in state.params}
    process = NonlinearProcess(model, params, context)
    table = pd.DataFrame(trace, columns=["iteration", "loglik", "mean_persistence"])
    return Outcome(process, process.on_grid.loglik(spells) * spells.weights, table)


def fit_em(
    template: NonlinearProcess, panel: Panel, run: Run, starts: int, iterations: int, sweeps: int
) -> Estimate:
    """Run each start, and keep the best. A ``template`` that has parameters is the only start."""
    task = partial(_run_start, template, Spells(panel, template.context), iterations, sweeps)
    streams = [(run.rng(), number) for number in range(1 if template.params else starts)]
    processes, by_person, traces = zip(*run_tasks(task, streams, run.workers, "EM starts"), strict=True)
    logliks = [loglik.sum() for loglik in by_person]
    # The first start has the smallest individual effect, so a tie goes to the simpler explanation.
    tie = em_verdict.TIE * template.model.individual_effect
    estimate = em_verdict.summarise_runs(processes, logliks, traces, len(panel), tie)
    persistence = np.array([process.persistence().mean().item() for process in processes])
    estimate.tables["starts"]["mean_persistence"] = persistence
    estimate.cautions += em_verdict.disagreement(
        np.array(by_person), persistence, "average persistence", _MAX_DISAGREEMENT
    )
    return estimate
