"""A panel laid out for the Kalman kernel."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import helmert

from bayesdyn.components import kernels, partial_years
from bayesdyn.components.kernels import Groups
from bayesdyn.components.parameters import PARTS, ParameterVector
from bayesdyn.components.timeline import PanelTimeline

_NO_RECORDS = np.empty((0, 0, 4))


@dataclass(frozen=True)
class GaussianFilter:
    """The Gaussian likelihood of weighted people, as a function of ``theta``."""

    y: np.ndarray  # (person, period): deviations from the mean, NaN in gaps
    groups: Groups
    weights: np.ndarray
    vector: ParameterVector

    @classmethod
    def of(cls, vector: ParameterVector, people: PanelTimeline, weights: np.ndarray | None = None) -> Self:
        """Group the people who share their entry and their gaps."""
        seen = ~np.isnan(people.y)
        members = np.lexsort([*np.packbits(seen, axis=1).T, people.experience])
        differs = (np.diff(people.experience[members]) != 0) | (seen[members[1:]] != seen[members[:-1]]).any(
            axis=1
        )
        starts = np.flatnonzero(np.append(True, differs))
        back = max(int(people.experience.max()) + 2, 0)
        dates = people.times[0] + people.step * np.arange(-back, len(people.times))
        marked = partial_years.marks(people, vector.context)[:, members[starts]]
        marked = np.concatenate([marked, np.ones((len(vector.white_noise), *marked.shape[1:]), dtype=bool)])
        means = np.append(vector.partial_means, np.full(len(vector.white_noise), -1))
        groups = Groups(
            seen=seen[members[starts]],
            experience=people.experience[members[starts]],
            members=members,
            bounds=np.append(starts, len(members)),
            slots=np.stack([vector.loading_slots(part, dates) for part in PARTS]).astype(np.int32),
            ends=np.array([kernels.FIRST_SHOCK, *(at[-1] + 1 for at in vector.shocks.values())]),
            oldest=np.array([vector.oldest]),
            marks=np.tensordot(2 ** np.arange(len(marked)), marked, 1).astype(np.int32),
            noises=np.column_stack([means, np.append(vector.partial_variances, vector.white_noise)]),
        )
        return cls(
            np.array(people.y), groups, np.ones(len(seen)) if weights is None else np.array(weights), vector
        )

    def shifted(self, means: np.ndarray) -> Self:
        """Return the filter of y less these means by period."""
        return replace(self, y=self.y - means)

    def compressed(self) -> Self:
        """Return a filter of few rows whose weighted log-likelihood is the same for every ``theta`` and shift.

        A normal likelihood sees a group only through its weight, mean and covariance. With d observations
        each, d + 1 points on a simplex about the mean have the same.
        """
        groups = self.groups
        sizes = np.diff(groups.bounds)
        kept = np.minimum(sizes, groups.seen.sum(axis=1) + 1)
        bounds = np.append(0, np.cumsum(kept))
        rows = groups.members[np.repeat(groups.bounds[:-1] - bounds[:-1], kept) + np.arange(bounds[-1])]
        y = self.y[rows]
        weights = self.weights[rows]
        for group in np.flatnonzero(kept < sizes):
            members = groups.members[groups.bounds[group] : groups.bounds[group + 1]]
            place = slice(bounds[group], bounds[group + 1])
            y[place, groups.seen[group]] = _simplex(
                self.y[members][:, groups.seen[group]], self.weights[members]
            )
            weights[place] = self.weights[members].sum() / kept[group]
        return type(self)(y, groups._replace(members=np.arange(len(y)), bounds=bounds), weights, self.vector)

    def by_person(self, theta: np.ndarray) -> np.ndarray:
        """Return each person's log-likelihood."""
        return kernels.run(
            self.vector.effective(theta), self.y, self.groups, np.zeros(len(self.y)), _NO_RECORDS
        )[0]

    def total(self, theta: np.ndarray) -> float:
        """Return the weighted log-likelihood."""
        return float(self.weights @ self.by_person(theta))

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        """Return its gradient."""
        return self._scores(theta, self.groups).sum(axis=0)

    def _scores(self, theta: np.ndarray, groups: Groups) -> np.ndarray:
        scores = kernels.run(self.vector.effective(theta), self.y, groups, self.weights, _NO_RECORDS)[1]
        return self.vector.pulled_back(theta, scores)

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """Return each person's term in that gradient, by making her a group of her own."""
        groups = self.groups
        group = np.empty(len(self.y), dtype=int)
        group[groups.members] = np.repeat(np.arange(len(groups.seen)), np.diff(groups.bounds))
        alone = groups._replace(
            seen=groups.seen[group],
            experience=groups.experience[group],
            marks=groups.marks[group],
            members=np.arange(len(group)),
            bounds=np.arange(len(group) + 1),
        )
        return self._scores(theta, alone)

    def _records(self, theta: np.ndarray) -> np.ndarray:
        records = np.full((*self.y.shape, 4), np.nan)
        kernels.run(self.vector.effective(theta), self.y, self.groups, self.weights, records)
        return records

    def surprises(self, theta: np.ndarray) -> np.ndarray:
        """Return each person's y times the inverse of its covariance, with 0 in gaps."""
        return -np.nan_to_num(self._records(theta)[..., kernels.BY_Y])

    def mean_scores(self, theta: np.ndarray) -> np.ndarray:
        """Return each person's term in the gradient with respect to the mean of each period."""
        return self.weights[:, None] * self.surprises(theta)

    def mean_information(self, theta: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return minus the Hessian in the means, along the columns of ``basis``. It does not depend on y."""
        groups = self.groups
        count = len(groups.seen)
        one_each = groups._replace(members=np.arange(count), bounds=np.arange(count + 1))
        weights = np.add.reduceat(self.weights[groups.members], groups.bounds[:-1])
        centred = theta.copy()
        centred[self.vector.partial_means] = 0
        moved = (
            GaussianFilter(np.tile(move, (count, 1)), one_each, weights, self.vector) for move in basis.T
        )
        rows = [each.mean_scores(centred) for each in moved]
        return np.array([row.sum(axis=0) for row in rows]) @ basis

    def smooth(self, theta: np.ndarray) -> np.ndarray:
        """Return the expected permanent part, persistent part and slope, by person and period."""
        records = self._records(theta)
        # The negative noise that stands for averaging belongs to the parts that were averaged.
        for part, noise in zip(
            (kernels.PERMANENT, kernels.PERSISTENT), self.vector.averaging_noise(theta), strict=True
        ):
            records[..., part] -= noise * records[..., kernels.BY_Y]
        return records[..., kernels.PERMANENT :]


def _simplex(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One more point than y has columns, with its weighted mean and covariance."""
    shares = weights / weights.sum()
    mean = shares @ y
    root = np.linalg.qr(np.sqrt(shares)[:, None] * (y - mean), mode="r")
    corners = len(mean) + 1
    return mean + np.sqrt(corners) * helmert(corners).T @ root
