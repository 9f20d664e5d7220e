"""The paper's stochastic EM: draw eta given earnings, then update the law by quantile regressions."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.model import Run
from bayesdyn.core.process import Process
from bayesdyn.data.panel import Panel
from bayesdyn.inference.autoregression import knot_ranks
from bayesdyn.inference.progress import progress
from bayesdyn.inference.quantile import quantile_regression
from bayesdyn.inference.workers import run_tasks
from bayesdyn.nonlinear import law, sampler
from bayesdyn.nonlinear.chain import Chain
from bayesdyn.nonlinear.layout import Spells
from bayesdyn.nonlinear.process import NonlinearProcess

type Params = dict[str, np.ndarray]

_TRACE_POINTS = 50
_LEAST_ITERATIONS = 20
_EFFECT_SHARES = (0.15, 0.55, 0.35)  # of each person's mean that successive starts give to her effect
_TIE = 2.0  # log-likelihoods this close do not tell two starts apart


def fit_block(
    x: np.ndarray, y: np.ndarray, count: int, start: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of the knots, and the tail rates: one over the mean excess beyond the end knots."""
    coefficients = quantile_regression(x, y, knot_ranks(count), start)
    fitted, rates = coefficients.T @ x.T, []
    for excess in (fitted.min(axis=0) - y, y - fitted.max(axis=0)):
        beyond = excess[excess > 1e-7 * y.std()]  # not the points that the fit passes through
        rates.append(1 / beyond.mean() if len(beyond) else 1e3 / y.std())
    return coefficients, np.array(rates)


class State:
    """One run: the current draws of eta and the effects, and the parameters they were drawn under."""

    def __init__(
        self,
        model: Any,
        context: Mapping[str, Any],
        spells: Spells,
        rng: np.random.Generator,
        number: int = 0,
    ) -> None:
        self.model, self.context, self.spells, self.rng = model, context, spells, rng
        self.by_age = law.age_basis(context, spells.ages)
        self.first, self.later = spells.bounds[:-1], np.flatnonzero(spells.position > 0)
        self.step = 0.5 * context["y_sd"]
        self.params: Params = {}
        # Starts differ in how much of each person's variation they take to be persistent.
        observed, people = spells.observed, spells.person[spells.observed]
        level = np.bincount(people, spells.y[observed]) / np.bincount(people)
        filled = np.interp(np.arange(len(spells.y)), observed, spells.y[observed])
        own = rng.uniform(0.3, 0.8)
        noise = 0.15 * context["y_sd"] * rng.standard_normal(len(filled))
        self.eta = own * filled + (1 - own) * level[spells.person] + noise
        self.effects = np.zeros(len(level))
        if model.individual_effect:
            scatter = 0.5 * context["y_sd"] * rng.standard_normal(len(level))
            self.effects = _EFFECT_SHARES[number % len(_EFFECT_SHARES)] * (level - level.mean() + scatter)
            self.eta -= self.effects[spells.person]

    def expect(self, sweeps: int, walk_only: bool = False) -> None:
        """Redraw eta and the effects, and steer the random walk towards 30% acceptance."""
        spells, context, params = self.spells, self.context, self.params
        current = law.Law(params, context, self.model)

        def by_age(block: str) -> np.ndarray:
            coefficients = params[block].reshape(-1, self.by_age.shape[1], self.model.quantiles)
            return np.ascontiguousarray(np.einsum("am,dmk->adk", self.by_age, coefficients))

        accepted = sampler.draw_eta(
            self.eta,
            self.effects,
            spells.y,
            spells.bounds,
            spells.age_class,
            current.knots("initial", spells.ages),
            by_age("transition"),
            current.knots("epsilon", spells.ages),
            by_age("effect") if "effect" in params else np.empty((0, 0, 0)),
            np.array([params[f"{block}_tails"] for block in (*law.BLOCKS, "effect") if block in params]),
            np.array([context["y_mean"], context["y_sd"], *context["bounds"]]),
            sweeps,
            self.step,
            walk_only,
            self.rng,
        )
        self.step *= np.exp(accepted - 0.3)

    def maximise(self) -> None:
        """Refit every block to the current draws."""
        spells, eta, first, later, count = self.spells, self.eta, self.first, self.later, self.model.quantiles
        age, seen = spells.ages[spells.age_class], spells.observed
        epsilon = spells.y[seen] - eta[seen] - self.effects[spells.person[seen]]
        problems = {
            "initial": (self.by_age[spells.age_class[first]], eta[first]),
            "transition": (
                law.tensor_basis(self.context, self.model.degree, eta[later - 1], age[later]),
                eta[later],
            ),
            "epsilon": (self.by_age[spells.age_class[seen]], epsilon),
        }
        if self.model.individual_effect:
            problems["effect"] = (
                law.tensor_basis(self.context, law.EFFECT_DEGREE, eta[first], age[first]),
                self.effects,
            )
        params = {}
        for block, (x, y) in problems.items():
            params[block], params[f"{block}_tails"] = fit_block(x, y, count, self.params.get(block))
        # Only the sum of the components has a known mean: give epsilon, at every age, and the effect none.
        params["epsilon"] -= (params["epsilon"] @ law.mean_weights(count))[:, None]
        params["epsilon"][0] -= law.mean_of(params["epsilon"][0], params["epsilon_tails"])
        if self.model.individual_effect:
            fitted = problems["effect"][0] @ params["effect"]
            params["effect"][0] -= law.mean_of(fitted, params["effect_tails"]).mean()
        self.params = params


class Outcome(NamedTuple):
    """The average of the second half of a run, its log-likelihood by person, and the run's trace."""

    params: Params
    loglik: np.ndarray
    trace: pd.DataFrame


def _run_start(
    model: Any,
    context: Mapping[str, Any],
    spells: Spells,
    iterations: int,
    sweeps: int,
    start: Params | None,
    task: tuple[np.random.Generator, int],
) -> Outcome:
    state = State(model, context, spells, *task)
    if start is None:
        state.maximise()
    else:
        state.params = start
        state.expect(20 * sweeps)
    kept, trace = [], []
    points = _TRACE_POINTS // 2 if model.individual_effect else _TRACE_POINTS  # each is then much dearer
    with progress("Stochastic EM", iterations) as advance:
        for iteration in range(1, iterations + 1):
            state.expect(sweeps)
            state.maximise()
            if iteration > iterations // 2:
                kept.append(state.params)
            if (iterations - iteration) % max(iterations // points, 1) == 0:
                loglik = Chain(law.Law(state.params, context, model), model.nodes).loglik(spells).sum()
                slope = state.params["transition"][context["age_degree"] + 1].mean() / context["y_sd"]
                trace.append((iteration, loglik, slope))
            advance()
    params = {name: np.mean([p[name] for p in kept], axis=0) for name in state.params}
    loglik = NonlinearProcess(model, params, context)._chain.loglik(spells)
    return Outcome(params, loglik, pd.DataFrame(trace, columns=["iteration", "loglik", "mean_persistence"]))


def second_half(trace: pd.DataFrame) -> np.ndarray:
    """Return the log-likelihoods of the iterations that are averaged."""
    return trace.loc[trace["iteration"] > trace["iteration"].max() // 2, "loglik"].to_numpy()


def verdict(trace: pd.DataFrame, rows: int) -> list[str]:
    """Return the problems of a run: it has settled unless the log-likelihood moves by more than its own noise."""
    if (iterations := trace["iteration"].max()) < _LEAST_ITERATIONS:
        return [f"{iterations} iterations are too few to tell whether EM has settled. Raise iterations."]
    third, fourth = np.array_split(second_half(trace), 2)
    second = trace.loc[trace["iteration"].between(iterations / 4, iterations // 2, "right"), "loglik"]
    # A slow climb hides in the noise of the last two quarters, and shows over three.
    drift = max(fourth.mean() - third.mean(), (fourth.mean() - second.mean()) / 2, key=abs)
    if abs(drift) > max(2 * np.sqrt((third.var(ddof=1) + fourth.var(ddof=1)) / 2), 1e-3 * rows):
        return [
            f"EM has not settled: its log-likelihood still moves by {drift:+.1f} in a quarter of the run. "
            "Raise iterations."
        ]
    return []


def summarise_runs(
    processes: Sequence[Process],
    logliks: Sequence[float],
    traces: Sequence[pd.DataFrame],
    rows: int,
    tie: float = 0.0,
) -> Estimate:
    """Keep the first start within ``tie`` of the highest log-likelihood, and judge whether it has settled."""
    best = int(np.argmax(np.array(logliks) >= max(logliks) - tie))
    iterations = traces[best]["iteration"].max()
    by_start = pd.DataFrame({"loglik": logliks, "kept": np.arange(len(logliks)) == best}).rename_axis("start")
    together = pd.concat([trace.assign(start=i) for i, trace in enumerate(traces)], ignore_index=True)
    return Estimate(
        processes[best],
        -logliks[best],
        verdict(traces[best], rows),
        [f"Estimates average the last {iterations - iterations // 2} of {iterations} EM iterations."],
        details={"loglik": logliks[best]},
        tables={"starts": by_start, "trace": together},
    )


def fit_alike(logliks: np.ndarray) -> np.ndarray:
    """Mark the rows of a (start, person) table whose total is within two standard errors of the highest.

    Runs end well short of the maximum by chance, so a fixed margin would let the seed choose among them.
    """
    gaps = logliks[logliks.sum(axis=1).argmax()] - logliks
    return gaps.sum(axis=1) < 2 * np.maximum(_TIE, gaps.std(axis=1) * np.sqrt(gaps.shape[1]))


def fit_em(model: Any, panel: Panel, run: Run, starts: int, iterations: int, sweeps: int) -> Estimate:
    """Run each start, and keep the best."""
    context = law.make_context(panel, "series", model.age_degree) if run.start is None else run.start.context
    start = None if run.start is None else run.start.params
    task = partial(_run_start, model, context, Spells(panel, context), iterations, sweeps, start)
    outcomes = run_tasks(
        task, [(run.rng(), i) for i in range(1 if start else starts)], run.workers, "EM starts"
    )
    params, by_person, traces = zip(*outcomes, strict=True)
    logliks = [loglik.sum() for loglik in by_person]
    processes = [NonlinearProcess(model, p, context) for p in params]
    # The first start has the smallest individual effect, so a tie goes to the simpler explanation.
    estimate = summarise_runs(processes, logliks, traces, len(panel), _TIE * model.individual_effect)
    table = estimate.tables["starts"]
    table["mean_persistence"] = [process.persistence().mean().item() for process in processes]
    rivals = table.loc[fit_alike(np.array(by_person)), "mean_persistence"]
    if rivals.max() - rivals.min() > 0.15:
        estimate.problems.append(
            f"Starts that fit about equally well put average persistence anywhere from {rivals.min():.2f} to "
            f"{rivals.max():.2f}, so these data do not pin it down. Use a longer panel or a simpler model."
        )
    return estimate
