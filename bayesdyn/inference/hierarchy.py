r"""The joint density of groups whose pooled parameters are drawn from one normal distribution.

For each pooled coordinate, on the unconstrained scale,

.. math:: x_g \sim N(\mu, \tau^2), \qquad \mu \sim N(m, s^2), \qquad \tau \sim \text{half-}t_4(0, s / 2),

where :math:`m` and :math:`s` are the mean and s.d. of the model's own prior. The sampler moves in coordinates in
which each :math:`x_g`, and :math:`\mu`, is standardised by what a normal likelihood would give at that :math:`\tau`.
So there is no funnel, whether a group is large or small. That approximation only chooses the coordinates.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

type LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]

_FREEDOM = 4
_SPREAD_SHARE = 0.5  # of the prior's s.d.
_COMPLEX_STEP = 1e-20


class Member(NamedTuple):
    """One group: its log density without the priors of what is pooled, a normal near it, and where that is in x."""

    density: LogDensity
    centre: np.ndarray
    covariance: np.ndarray
    pooled: np.ndarray


class Point(NamedTuple):
    """The population's mean and s.d. in each pooled coordinate, and each group's own vector."""

    mean: np.ndarray
    sd: np.ndarray
    members: list[np.ndarray]


class _Pooled(NamedTuple):
    """The pooled coordinates at one point. Arrays of two dimensions are by group and coordinate."""

    x: np.ndarray
    mean: np.ndarray
    log_prior: np.ndarray  # with the Jacobian
    own_share: np.ndarray
    scale: np.ndarray
    scale_of_mean: np.ndarray


def _maps(member: Member) -> tuple[np.ndarray, np.ndarray]:
    """How a group's vector moves with its pooled coordinates, and with standard normals for the rest."""
    covariance, pooled = member.covariance, member.pooled
    rest = np.setdiff1d(np.arange(len(covariance)), pooled)
    slopes = np.linalg.solve(covariance[np.ix_(pooled, pooled)], covariance[pooled]).T
    root = np.zeros((len(covariance), len(rest)))
    root[rest] = np.linalg.cholesky((covariance - slopes @ covariance[pooled])[np.ix_(rest, rest)])
    return slopes, root


class Hierarchy:
    """The density of one vector: the means, the logs of the s.d.s, the groups' pooled coordinates, and their others."""

    def __init__(self, members: Sequence[Member], prior_mean: np.ndarray, prior_sd: np.ndarray) -> None:
        self.members = members
        self.prior_mean, self.prior_sd = prior_mean, prior_sd
        self.estimates = np.array([member.centre[member.pooled] for member in members])
        self.variances = np.array([np.diag(member.covariance)[member.pooled] for member in members])
        self.maps = list(map(_maps, members))
        count = len(prior_mean)
        ends = np.cumsum([count, count, self.estimates.size, *(root.shape[1] for _, root in self.maps)])
        self.parts = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        self.start = np.zeros(ends[-1])
        self.start[self.parts[1]] = np.log(np.minimum(self.variances.mean(axis=0), prior_sd**2)) / 2

    def _pooled(self, z: np.ndarray, log_sd: np.ndarray) -> _Pooled:
        between = np.exp(2 * log_sd)
        weights = 1 / (between + self.variances)
        precision = weights.sum(axis=0) + self.prior_sd**-2
        mean = ((weights * self.estimates).sum(axis=0) + self.prior_mean / self.prior_sd**2) / precision
        mean = mean + z[self.parts[0]] * precision**-0.5
        own_share = between * weights
        scale = np.sqrt(own_share * self.variances)
        deviations = own_share * (self.estimates - mean) + scale * z[self.parts[2]].reshape(scale.shape)
        log_prior = (np.log(scale) - log_sd - deviations**2 / between / 2).sum(axis=0)
        log_prior -= (((mean - self.prior_mean) / self.prior_sd) ** 2 + np.log(precision)) / 2
        log_prior += log_sd - (_FREEDOM + 1) / 2 * np.log(
            1 + between / _FREEDOM / (_SPREAD_SHARE * self.prior_sd) ** 2
        )
        return _Pooled(mean + deviations, mean, log_prior, own_share, scale, precision**-0.5)

    def _vectors(self, z: np.ndarray, pooled: np.ndarray) -> list[np.ndarray]:
        moves = zip(self.members, self.maps, pooled - self.estimates, self.parts[3:], strict=True)
        return [
            member.centre + slopes @ move + root @ z[part] for member, (slopes, root), move, part in moves
        ]

    def point(self, z: np.ndarray) -> Point:
        """Return what a vector stands for."""
        pooled = self._pooled(z, z[self.parts[1]])
        return Point(pooled.mean, np.exp(z[self.parts[1]]), self._vectors(z, pooled.x))

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        log_sd = z[self.parts[1]]
        # Each coordinate depends on its own s.d. alone, so one complex step gives all those derivatives.
        with np.errstate(all="ignore"):
            stepped = self._pooled(z, log_sd + 1j * _COMPLEX_STEP)
        pooled = _Pooled(*(values.real for values in stepped))
        value, gradient, pulls = pooled.log_prior.sum(), np.empty(len(z)), np.empty(pooled.x.shape)
        if not np.isfinite(value):
            return -np.inf, np.zeros(len(z))
        for group, x in enumerate(self._vectors(z, pooled.x)):
            own, slope = self.members[group].density(x)
            value += own
            pulls[group], gradient[self.parts[3 + group]] = (slope @ matrix for matrix in self.maps[group])
        inwards = (pooled.x - pooled.mean) * np.exp(-2 * log_sd)
        on_mean = (pulls * (1 - pooled.own_share) + inwards * pooled.own_share).sum(axis=0)
        gradient[self.parts[0]] = (
            on_mean - (pooled.mean - self.prior_mean) / self.prior_sd**2
        ) * pooled.scale_of_mean
        gradient[self.parts[1]] = (
            (pulls * stepped.x.imag).sum(axis=0) + stepped.log_prior.imag
        ) / _COMPLEX_STEP
        gradient[self.parts[2]] = ((pulls - inwards) * pooled.scale).ravel()
        return float(value), gradient
