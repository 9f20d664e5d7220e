"""Average over sets of permutations until the Monte Carlo error is small beside the sampling error."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bayesdyn.core.run import Run
from bayesdyn.inference.workers import run_tasks
from bayesdyn.matching import distributions
from bayesdyn.matching.estimator import MatchingProblem, MatchingSolution

type Solver = Callable[[MatchingProblem, np.random.SeedSequence], MatchingSolution]

JUDGED = ("dispersion", "skewness")
_COLUMNS = [distributions.SHAPES.index(name) for name in JUDGED]
_AIM = 0.15  # Monte Carlo error, in sampling errors
_LEAST_FURTHER = 4


@dataclass
class Runs:
    """The solutions of one sample. ``shape_errors`` are the pilot's sampling errors, if there was one."""

    problem: MatchingProblem
    shape_errors: np.ndarray | None = None
    solutions: list[MatchingSolution] = field(default_factory=list)

    def mean(self) -> np.ndarray:
        """The average of the sorted points (factor, point)."""
        return np.mean([solution.x for solution in self.solutions], axis=0)

    def sampling_error(self) -> np.ndarray:
        """A rough standard error by factor and ``JUDGED`` statistic; NaN without a pilot."""
        return self._unknown() if self.shape_errors is None else self.shape_errors[:, _COLUMNS]

    def monte_carlo_error(self) -> np.ndarray:
        """The jackknife's error over the runs, by factor and ``JUDGED`` statistic; NaN after a single run."""
        count = len(self.solutions)
        if count < 2:
            return self._unknown()
        total = count * self.mean()
        left_out = [distributions.shape((total - run.x) / (count - 1)) for run in self.solutions]
        return np.sqrt(count - 1) * np.std(left_out, axis=0)[:, _COLUMNS]

    def shortfall(self, most: int) -> int:
        """How many more runs to make, if there may be ``most`` in all."""
        count = len(self.solutions)
        ratio = relative_error(self.monte_carlo_error(), self.sampling_error())
        if not ratio > _AIM:
            return 0
        wanted = int(np.ceil(count * (ratio / _AIM) ** 2))
        return min(max(wanted - count, _LEAST_FURTHER), most - count)

    def _unknown(self) -> np.ndarray:
        return np.full((self.problem.loadings.shape[1], len(JUDGED)), np.nan)


def relative_error(monte_carlo: np.ndarray, sampling: np.ndarray) -> float:
    """The root mean square of Monte Carlo errors in sampling errors, over those that are known; or NaN."""
    known = np.isfinite(monte_carlo) & (sampling > 0)
    return float(np.sqrt(np.mean((monte_carlo[known] / sampling[known]) ** 2))) if known.any() else np.nan


def _task(
    solver: Solver, problems: list[MatchingProblem], task: tuple[int, np.random.SeedSequence]
) -> MatchingSolution:
    sample, seed = task
    return solver(problems[sample], seed)


def solve_all(solver: Solver, samples: list[Runs], run: Run, least: int, most: int) -> None:
    """Give each sample between ``least`` and ``most`` solutions, each under its own permutations."""
    solve = partial(_task, solver, [sample.problem for sample in samples])
    counts = [least] * len(samples)
    while any(counts):
        owners = np.repeat(np.arange(len(samples)), counts).tolist()
        tasks = list(zip(owners, run.seed.spawn(len(owners)), strict=True))
        for owner, solution in zip(owners, run_tasks(solve, tasks, run.workers, "Matching"), strict=True):
            samples[owner].solutions.append(solution)
        counts = [sample.shortfall(most) for sample in samples]
