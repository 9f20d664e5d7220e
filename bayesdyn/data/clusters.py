r"""A survey's clusters and strata: the one place where people are summed into a variance, resampled or split.

Let :math:`t_{hc}` be the sum of people's terms in cluster :math:`c` of stratum :math:`h`, which has :math:`n_h`
clusters. The variance of their total is, as in Stata's ``svy`` and R's ``survey``,

.. math:: \sum_h \frac{n_h}{n_h - 1} \sum_c (t_{hc} - \bar t_h)(t_{hc} - \bar t_h)'.

In a part of the sample, :math:`n_h` still counts the clusters that have nobody in that part.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError

#: People's terms in rows; or in blocks, each with the positions of its people.
type Terms = np.ndarray | Iterable[tuple[np.ndarray, np.ndarray]]

_TRIPLED = 0.25  # the chance that gives the count of each cluster a variance of 1, where their number is odd


class Independent:
    """People who were each sampled by themselves."""

    def covariance(self, terms: Terms) -> np.ndarray:
        """Return the sampling variance of the sum of people's terms."""
        if isinstance(terms, np.ndarray):
            return terms.T @ terms
        return sum((block.T @ block for _, block in terms), np.zeros((1, 1)))

    def errors(self, terms: np.ndarray) -> np.ndarray:
        """Return the standard error of the sum of each column."""
        return np.linalg.norm(terms, axis=0)

    def counts(self, people: int, rng: np.random.Generator) -> np.ndarray:
        """Return how often a bootstrap draws each person."""
        return np.bincount(rng.integers(people, size=people), minlength=people)

    def places(self, people: int, rng: np.random.Generator) -> np.ndarray:
        """Number the units of sampling at random from 0, and return that of each person, for dealing folds."""
        return rng.permutation(people)

    def of(self, people: np.ndarray) -> Self:
        """Return the design of the people at these positions."""
        return self

    def __str__(self) -> str:
        return "by person"


@dataclass(frozen=True, eq=False)
class Clusters(Independent):
    """People who were sampled in clusters, within strata.

    Attributes
    ----------
    cluster
        Each person's cluster. Those of a stratum have consecutive numbers.
    sizes
        The number of clusters in each stratum, at least 2.
    words
        The design, to follow "clustered".
    """

    cluster: np.ndarray
    sizes: np.ndarray
    words: str

    @property
    def stratum(self) -> np.ndarray:
        """Each cluster's stratum."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def degrees_of_freedom(self) -> int:
        """The clusters that have somebody, less their strata."""
        present = np.unique(self.cluster)
        return max(len(present) - len(np.unique(self.stratum[present])), 1)

    def _deviations(self, terms: Terms) -> np.ndarray:
        """A row for each cluster, whose outer products sum to the variance."""
        totals = None
        for people, block in [(slice(None), terms)] if isinstance(terms, np.ndarray) else terms:
            totals = np.zeros((self.sizes.sum(), *block.shape[1:])) if totals is None else totals
            np.add.at(totals, self.cluster[people], block)
        assert totals is not None
        means = np.add.reduceat(totals, np.cumsum(self.sizes) - self.sizes).T / self.sizes
        factors = np.sqrt(self.sizes / (self.sizes - 1))
        return ((totals.T - means[..., self.stratum]) * factors[self.stratum]).T

    def covariance(self, terms: Terms) -> np.ndarray:
        return super().covariance(self._deviations(terms))

    def errors(self, terms: np.ndarray) -> np.ndarray:
        return super().errors(self._deviations(terms))

    def _shuffled(self, rng: np.random.Generator) -> np.ndarray:
        """Each cluster's place in a random order that keeps the strata together."""
        stratum = self.stratum
        return np.argsort(np.lexsort((rng.random(len(stratum)), stratum)))

    def cluster_counts(self, rng: np.random.Generator) -> np.ndarray:
        """Return how often a bootstrap draws each cluster: a random half of each stratum twice (Antal and Tillé).

        Drawing with replacement would halve the variance where a stratum has two clusters. These counts give a
        total exactly the variance of :meth:`covariance`, and being whole they need no weights.
        """
        stratum = self.stratum
        place = self._shuffled(rng) - (np.cumsum(self.sizes) - self.sizes)[stratum]
        half = self.sizes // 2
        extra = np.where(rng.random(len(half)) < _TRIPLED, 0, half)  # where a stratum's odd draw goes
        return 2 * (place < half[stratum]) + (self.sizes % 2)[stratum] * (place == extra[stratum])

    def counts(self, people: int, rng: np.random.Generator) -> np.ndarray:
        return self.cluster_counts(rng)[self.cluster]

    def places(self, people: int, rng: np.random.Generator) -> np.ndarray:
        # Dealt in turn, the clusters of a stratum fall into different folds.
        order = np.lexsort((self._shuffled(rng), rng.permutation(len(self.sizes))[self.stratum]))
        return np.unique(np.argsort(order)[self.cluster], return_inverse=True)[1]

    def of(self, people: np.ndarray) -> Self:
        return replace(self, cluster=self.cluster[people])

    def merged(self, count: int, rng: np.random.Generator) -> Self:
        """Return at most ``count`` groups of whole clusters. Their variance is the same, or a little larger."""
        if self.sizes.sum() <= count:
            return self
        return replace(self, cluster=self._shuffled(rng)[self.cluster] % count, sizes=np.array([count]))

    def __str__(self) -> str:
        return self.words


BY_PERSON = Independent()


def units(rows: pd.DataFrame, cluster: str | None, strata: str | None) -> pd.DataFrame:
    """Return the ``stratum`` and ``cluster`` of each person, by id. She may lack them in some of her rows."""
    found = {}
    for role, name in {"stratum": strata, "cluster": cluster}.items():
        if name is None:
            continue
        by_person = rows[name].groupby(rows["id"], observed=True)
        distinct = by_person.nunique()
        if (distinct == 0).any():
            raise DataError(
                f"Person {distinct.idxmin()} has no {name!r}. Use read_panel, which drops such people."
            )
        if (distinct > 1).any():
            raise DataError(
                f"Person {distinct.idxmax()} has several values of {name!r} ({(distinct > 1).sum():,} such people). "
                f"A {role} must hold whole people: give each the one in which she was first sampled."
            )
        found[role] = by_person.first()
    people = pd.DataFrame(found)
    return people.assign(stratum=found.get("stratum", 0), cluster=found.get("cluster", people.index))


def count(people: pd.DataFrame) -> dict[Any, int]:
    """Return the number of clusters in each stratum. Clusters of different strata may have the same name."""
    return people.groupby("stratum", observed=True)["cluster"].nunique().to_dict()


def build(people: pd.DataFrame, in_whole_sample: Mapping[Any, int], words: str) -> Clusters:
    """Number the clusters of some people. The strata that have only one are joined, or one such to another."""
    present = count(people)
    sizes = pd.Series(
        {name: max(n, present.get(name, 0)) for name, n in {**present, **in_whole_sample}.items()}
    )
    sizes = sizes.sort_values(kind="stable")
    keys = ["stratum", "cluster"]
    number = people.groupby(keys, observed=True).ngroup()
    within = number - number.groupby(people["stratum"], observed=True).transform("min")
    first = (sizes.cumsum() - sizes).to_numpy()[sizes.index.get_indexer(people["stratum"])]
    lonely = int((sizes == 1).sum())
    joined = max(lonely, 2) if lonely else 1
    counts = np.array([sizes.iloc[:joined].sum(), *sizes.iloc[joined:]])
    return Clusters(first + within.to_numpy(), counts, words)


def in_words(cluster: str | None, strata: str | None) -> str:
    """Describe a design, to follow "clustered"."""
    return f"by {cluster or 'person'}" + (f" within strata of {strata}" if strata else "")
