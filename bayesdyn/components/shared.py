"""Groups that are fitted together, because they share some parameters."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from bayesdyn.components import bounds
from bayesdyn.components.objective import Objective
from bayesdyn.components.standard_errors import point_estimate
from bayesdyn.core.estimate import Estimate
from bayesdyn.data.errors import DataError, check_choice
from bayesdyn.inference import asymptotic
from bayesdyn.inference.distance import ConvexSet, Minimum, minimise
from bayesdyn.inference.minimum_distance import best

_ITERATIONS = 300
_MOST_ROUNDS = 50


class _Joint:
    """The sum of the groups' objectives, over one vector: the shared entries, and then each group's own."""

    def __init__(self, objectives: Sequence[Objective], shared: Sequence[str]) -> None:
        self.objectives = objectives
        first = objectives[0].vector
        for name in shared:
            check_choice("shared parameter", name, first.free_names)
        labels = [label for label in first.labels if label.split("[")[0] in shared]
        units = dict(zip(first.labels, first.units[first.free], strict=True))
        size = len(labels) + sum(len(each.vector.labels) - len(labels) for each in objectives)
        # Each group's x is its map times the joint vector.
        self.maps = []
        own = iter(range(len(labels), size))
        for objective in objectives:
            vector = objective.vector
            if [label for label in vector.labels if label.split("[")[0] in shared] != labels:
                raise DataError(f"The groups do not have the same entries of {', '.join(shared)} to share.")
            matrix = np.zeros((len(vector.labels), size))
            for row, (label, unit) in enumerate(zip(vector.labels, vector.units[vector.free], strict=True)):
                if label in labels:
                    matrix[row, labels.index(label)] = units[label] / unit
                else:
                    matrix[row, next(own)] = 1.0
            self.maps.append(matrix)
        self.parts = list(zip(objectives, self.maps, strict=True))

    def __call__(self, joint: np.ndarray) -> float:
        return sum(each.importance * each(matrix @ joint) for each, matrix in self.parts)

    def derivatives(self, joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient, curvature = np.zeros(len(joint)), np.zeros((len(joint), len(joint)))
        for each, matrix in self.parts:
            slope, bend = each.convex(matrix @ joint)
            gradient += each.importance * slope @ matrix
            curvature += each.importance * matrix.T @ bend @ matrix
        return gradient, curvature

    def covariance(self, joint: np.ndarray) -> np.ndarray | None:
        """The sandwich, in which the groups are independent samples; None if it does not exist."""
        curvature, noise = np.zeros((2, len(joint), len(joint)))
        for each, matrix in self.parts:
            parts = each.sandwich_parts(matrix @ joint)
            if parts.noise is None:
                return None
            curvature += each.importance * matrix.T @ parts.curvature @ matrix
            noise += each.importance**2 * matrix.T @ parts.noise @ matrix
        return None if asymptotic.invert(curvature).flat.size else asymptotic.sandwich(curvature, noise)

    def with_group(self, joint: np.ndarray, matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the joint vector with one group's entries, the shared ones included, replaced."""
        joint = joint.copy()
        rows, columns = np.nonzero(matrix)
        joint[columns] = x[rows] / matrix[rows, columns]
        return joint

    def _repair(self, joint: np.ndarray) -> np.ndarray:
        for each, matrix in self.parts:
            joint = self.with_group(joint, matrix, each.vector.repair(matrix @ joint))
        return joint

    def _cut(self, joint: np.ndarray) -> np.ndarray | None:
        cuts = ((each.vector.possible.cut(matrix @ joint), matrix) for each, matrix in self.parts)
        return next((cut @ matrix for cut, matrix in cuts if cut is not None), None)

    def search(self, start: np.ndarray) -> Minimum:
        rows = np.vstack([each.vector.possible.rows @ matrix for each, matrix in self.parts])
        limits = np.concatenate([each.vector.possible.limits for each in self.objectives])
        within = ConvexSet(rows, limits, self._cut, self._repair)
        tolerance = sum(each.importance * each.tolerance for each in self.objectives)
        return minimise(
            self,
            self.derivatives,
            start,
            within,
            absolute=tolerance,
            relative=1e-10,
            max_iterations=_ITERATIONS,
        )

    def solve(self) -> Minimum:
        """Search from the separate estimates, with the shared values of each group in turn."""
        separate = [each.solve(_ITERATIONS).x for each in self.objectives]
        joint = np.zeros(self.maps[0].shape[1])
        for matrix, x in zip(self.maps, separate, strict=True):
            joint = self.with_group(joint, matrix, x)
        starts = [self.with_group(joint, matrix, x) for matrix, x in zip(self.maps, separate, strict=True)]
        minimum = best(self.search, starts)
        for _ in range(_MOST_ROUNDS):
            moved = [each.move_means(matrix @ minimum.x) for each, matrix in self.parts]
            if not any(moved):
                return minimum
            minimum = self.search(minimum.x)
        return minimum._replace(converged=False)


def fit(
    objectives: Mapping[Hashable, Objective], shared: Sequence[str], rng: np.random.Generator
) -> dict[Hashable, Estimate]:
    """Estimate the groups jointly. A draw of one group goes with the same draw of every other."""
    joint = _Joint(list(objectives.values()), shared)
    minimum = joint.solve()
    covariance = joint.covariance(minimum.x)
    estimates = {}
    for label, (objective, matrix) in zip(objectives, joint.parts, strict=True):
        vector = objective.vector
        bound = bounds.binding(vector, matrix @ minimum.x)
        note = f"{', '.join(shared)}: shared by the {len(objectives)} groups, whose errors come from one joint fit."
        own = minimum._replace(value=objective.reported(bound.x))
        estimate = estimates[label] = point_estimate(vector, own, bound, [*objective.notes, note])
        if covariance is None:
            estimate.problems.append("The data cannot tell the parameters apart, so there are no errors.")
        else:
            estimate.se = vector.errors(matrix @ covariance @ matrix.T)
    if covariance is not None:
        _add_draws(list(estimates.values()), joint, minimum.x, covariance, rng)
    return estimates


def _add_draws(
    estimates: list[Estimate], joint: _Joint, x: np.ndarray, covariance: np.ndarray, rng: np.random.Generator
) -> None:
    vectors = [each.vector for each in joint.objectives]
    ends = np.cumsum([len(matrix) for matrix in joint.maps])[:-1]

    def side_by_side(rows: np.ndarray) -> np.ndarray:
        return rows @ np.vstack(joint.maps).T

    def repair(rows: np.ndarray) -> np.ndarray:
        return np.hstack(
            [vector.repair(own) for vector, own in zip(vectors, np.hsplit(rows, ends), strict=True)]
        )

    draws = np.hsplit(asymptotic.possible_draws(x, covariance, rng, repair, side_by_side), ends)
    for estimate, vector, own in zip(estimates, vectors, draws, strict=True):
        estimate.draws = estimate.process.stack(vector.unpack(vector.expand(own)))
