"""``method="smm"``: from targets to an estimate."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.model import Model
from bayesdyn.core.run import Run
from bayesdyn.core.space import SearchSpace
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference.minimum_distance import precision_weights, variances_of
from bayesdyn.inference.smm import search, stand_in, verdict
from bayesdyn.inference.smm.simulation import Population, Simulation, Statistics
from bayesdyn.moments.facts import histories
from bayesdyn.moments.facts.measures import Measures
from bayesdyn.moments.usual_targets import design_of, usual_targets

MOST_PARAMETERS = 60
_TARGETS_A_PARAMETER = 0.8  # a few parameters more than targets are cautioned, and many more refused
_ROUGH_SHARE = 4  # the starts are explored on one in so many people
_STAND_IN_PEOPLE = 150
_TRIAL_SIMULATIONS = 6
_MOST_PERSON_PERIODS = 100_000_000


def _as_moments(model: Model, data: Panel | Moments, run: Run) -> Moments:
    if isinstance(data, Moments):
        return data
    measures = Measures(histories.of_panel(data, None), np.full(1, -np.inf), 2)
    return usual_targets(measures, design_of(data), run.rng(), with_zeros="zeros" in model.honours("smm"))


def _space(model: Model, design: Population, like: Panel, statistics: Statistics, run: Run) -> SearchSpace:
    outline = statistics.outline()
    space = model.search_space(like, outline)
    return space or stand_in.search_space(model, design.panel(_STAND_IN_PEOPLE), outline, run)


def _require_enough(model: Model, targets: int, parameters: int) -> None:
    name = type(model).__name__
    if not parameters:
        raise ValueError("Every parameter is fixed, so there is nothing to estimate. Use model.process().")
    if parameters > MOST_PARAMETERS:
        raise ValueError(
            f"This {name} has {parameters:,} parameters, and method='smm' takes at most {MOST_PARAMETERS}. "
            "Use a simpler specification, or MixtureShocks."
        )
    if targets < _TARGETS_A_PARAMETER * parameters:
        raise DataError(
            f"Too few targets: {targets} moment{'s' * (targets != 1)} cannot identify the {parameters} parameters of "
            f"this {name}. Add targets, or fix some parameters or take a simpler model."
        )


def _trial(
    simulation: Simulation, start: np.ndarray, labels: list[str], rng: np.random.Generator
) -> np.ndarray:
    """Simulate at the start, where an error is the user's to see. Return the variance of each moment."""
    process = simulation.space.process(start)
    values = np.array(
        [simulation.of_process(process, int(s)) for s in rng.integers(2**63, size=_TRIAL_SIMULATIONS)]
    )
    if not (known := np.isfinite(values).all(axis=0)).all():
        raise DataError(
            f"The simulation gives no value for the target {labels[known.argmin()]}. It may lie outside ages=, or "
            "rest on too few people: raise n, or remove it."
        )
    return values.var(axis=0, ddof=1)


def _weights(moments: Moments, sizes: np.ndarray) -> np.ndarray:
    if (by_precision := precision_weights(moments)) is not None:
        return by_precision
    return np.asarray(moments.frame.get("weight", 1.0)) / sizes**2


def simulated_moments(
    model: Model,
    data: Panel | Moments,
    run: Run,
    *,
    n: int | None,
    ages: tuple[float, float] | None,
    minimum: float | None,
    starts: int,
    start: Mapping[str, Any] | None,
    max_iterations: int,
) -> Estimate:
    """Carry out :meth:`Model.estimate_smm`."""
    check_count("starts", starts, 1, 10_000)
    iterations = check_count("max_iterations", max_iterations, 1)
    moments = _as_moments(model, data, run)
    statistics = Statistics(moments, minimum)
    design = statistics.design(ages, model.years_if_unstated)
    people = design.people() if n is None else n
    check_count("n", people, 100, _MOST_PERSON_PERIODS // len(design.times))
    like = design.panel(people)
    space = _space(model, design, like, statistics, run)
    if start:
        space = replace(space, start=space.start.replace(**start))
    if run.start is not None:
        space = replace(space, start=type(run.start)(model, space.start.params, run.start.context))
    centre, sizes = space.vector(space.start), statistics.sizes()
    weights = _weights(moments, sizes)
    _require_enough(model, int(np.count_nonzero(weights)), len(centre))

    rng = run.rng()
    full = Simulation(space, statistics, like)
    rough = Simulation(space, statistics, design.panel(people // _ROUGH_SHARE))
    noise = _trial(rough, centre, moments.labels, rng) / _ROUGH_SHARE
    variances = variances_of(moments)
    # A common factor puts the misses in units of their errors, and leaves the minimum where it is.
    errors = (verdict.NOMINAL_ERROR * sizes) ** 2 if variances is None else variances + noise
    root = np.sqrt(weights / np.mean((weights * errors)[weights > 0]))
    problem = search.MomentProblem(moments.frame["value"].to_numpy(), root, centre)
    ends = [] if run.start else search.explore(problem, rough, starts, iterations, rng, run.workers)
    nearest = space.vector(run.start) if run.start else ends[0].x
    solution = search.refine(problem, full, nearest, iterations, rng, run.workers)

    misses = solution.fresh.mean(axis=0) - problem.targets
    result = Estimate(space.process(solution.x), float(weights @ misses**2))
    if not (solution.converged and np.isfinite(result.objective)):
        result.problems.append(
            "The search did not converge. Raise max_iterations or n, or simplify the model."
        )
    if not run.replicate:
        result.details |= {"moments": len(moments), "simulated people": people}
        result.details["distance from each start"] = [2 * end.value for end in ends]
        verdict.describe(result, verdict.Calibration(statistics, design, like, space, solution, weights), run)
    return result
