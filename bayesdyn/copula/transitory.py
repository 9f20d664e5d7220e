"""The chain and its noise, where the ranks need no correction for individual effects."""

from collections.abc import Iterable

import numpy as np

from bayesdyn.copula import projection, sieve_ml
from bayesdyn.copula.paths import ONE_STEP
from bayesdyn.copula.process import CopulaProcess
from bayesdyn.copula.projection import SimulatedRanks, WithNoise
from bayesdyn.copula.ranking import RESAMPLES, Ranked
from bayesdyn.copula.replicas import Copies
from bayesdyn.core.process import Process


class Separation:
    """Tells the chain from the noise, starting at the copula of consecutive ranks, whose scores it keeps."""

    def __init__(self, one_step: CopulaProcess, ranked: Ranked) -> None:
        self.ranked = ranked
        self.marginal = one_step._marginal
        self.scores = ranked.scores(one_step)
        self.fitted = WithNoise(one_step.model.copula, sieve_ml.free_of(one_step), self._sample(ranked))
        self.process = one_step._superseded(projection.parameters(self.fitted, self.fitted.point), ONE_STEP)

    def _sample(self, ranked: Ranked) -> SimulatedRanks:
        within = self.marginal.evaluate(ranked.z, self.scores["marginal"])[1]
        return SimulatedRanks(Copies(ranked), within, self.scores["mobility"])

    def draws(self, one_step: Iterable[Process], rng: np.random.Generator) -> dict[str, np.ndarray]:
        """For each draw of the scores, one from the normal law that resamples of people give the estimate."""
        fitted = self.fitted
        shifts = [fitted.shift(self._sample(sample)) for sample in self.ranked.resamples(RESAMPLES, rng)]
        errors = (shifts - np.mean(shifts, axis=0)) / np.sqrt(RESAMPLES - 1)
        points = [fitted.moved(rng.standard_normal(RESAMPLES) @ errors) for _ in one_step]
        rows = [projection.parameters(fitted, point) for point in points]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}
