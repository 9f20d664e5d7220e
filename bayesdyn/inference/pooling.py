"""Partial pooling over groups, for any family that can state its ``Problem``.

A likelihood that is too sharp, as a normal one is for fat-tailed shocks, would take sampling error for differences
between groups, and pool too little. So each is first widened about its mode to its clustered errors (Chandler and
Bate, 2007), and the groups are pooled after that.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesdyn.core import bands
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.data.errors import DataError, check_choice
from bayesdyn.data.panel import Panel
from bayesdyn.inference import calibration, nuts, sampling
from bayesdyn.inference.compilation import AS_WRITTEN
from bayesdyn.inference.density import GraphDensity
from bayesdyn.inference.hierarchy import Hierarchy, Member
from bayesdyn.inference.mode import whitened
from bayesdyn.inference.posterior import KeyQuantities, Posterior, shortfall_of
from bayesdyn.inference.problem import Problem

POPULATION = "population"  # the name of a table of each fit
_PRIOR_DRAWS = 1000


class _Group(Posterior):
    """One group's own mode, and its part in the joint density."""

    def __init__(self, problem: Problem, panel: Panel, names: Sequence[str], robust: bool) -> None:
        super().__init__(problem, panel, compiled=False)
        self.names, self.robust = names, robust
        free = {variable.name: variable for variable in self.model.free_RVs}
        for name in names:
            check_choice("pooled parameter", name, free)
        places = self.graph.split(np.arange(len(self.mode.x)))
        self.places = {name: np.ravel(places[self.model.rvs_to_values[free[name]].name]) for name in names}
        self.widening = np.eye(len(self.mode.x))
        if robust and self._reasons_to_calibrate():
            stretch = calibration.stretch(self._gradient_noise(panel), self.density.prior, self.mode)
            self.widening = self.widening if stretch is None else stretch.matrix
        self.narrowing = np.linalg.inv(self.widening)

    @property
    def pooled(self) -> np.ndarray:
        return np.concatenate(list(self.places.values()))

    def member(self) -> Member:
        graph = GraphDensity(self.model, self.problem.starts[0], compiled=True, without=self.names)
        centre, root = self.mode.x, self.widening @ self.mode.factor
        widened = whitened(graph, centre - self.narrowing @ centre, self.narrowing)
        return Member(widened, centre, root @ root.T, self.pooled)

    def prior_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and s.d. of the pooled coordinates under the model's prior."""
        variables = self.model.free_RVs
        drawn = pm.draw(variables, _PRIOR_DRAWS, random_seed=0, mode=AS_WRITTEN)
        x = self.graph.unconstrain_draws({v.name: d for v, d in zip(variables, drawn, strict=True)})[
            :, self.pooled
        ]
        x = np.ma.masked_invalid(x)
        return np.asarray(x.mean(axis=0)), np.asarray(x.std(axis=0))

    def checked(
        self, points: np.ndarray, statistics: xr.Dataset, key: KeyQuantities
    ) -> tuple[Estimate, np.ndarray]:
        """Return the group's posterior. Its plain draws, which LOO reads, are narrowed again about their mean."""
        plain = calibration.Stretch(self.narrowing, 1.0)(points)
        return self._checked(plain, statistics, key), plain

    def finished(self, estimate: Estimate, plain: np.ndarray) -> Estimate:
        """Calibrate that posterior, and add the family's cautions."""
        self._calibrate(estimate, plain, self.robust)
        return self._finish(estimate)

    def population(self, means: np.ndarray, sds: np.ndarray) -> dict[str, xr.DataArray]:
        """Label draws of the typical group's parameters, and of the s.d. over groups on the unconstrained scale."""
        points = np.tile(self.mode.x, (*means.shape[:2], 1))
        points[..., self.pooled] = means
        typical = self.density.constrain(points, self.names)
        ends = np.cumsum([len(place) for place in self.places.values()])[:-1]
        found = {f"typical {name}": typical[name] for name in self.names}
        for name, own in zip(self.names, np.split(sds, ends, axis=-1), strict=True):
            found[f"spread of {name}"] = own if typical[name].ndim > 2 else own[..., 0]
        return {
            label: xr.DataArray(
                values, dims=("chain", "draw", *(f"{label} {n}" for n in range(values.ndim - 2)))
            )
            for label, values in found.items()
        }


def _summary(draws: Mapping[str, xr.DataArray]) -> pd.DataFrame:
    dataset, over = xr.Dataset(draws), ("chain", "draw")
    columns = {"estimate": dataset.mean(over), "se": dataset.std(over)}
    columns |= {"lower": dataset.quantile(0.025, over), "upper": dataset.quantile(0.975, over)}
    table = pd.DataFrame({name: bands.flatten(values) for name, values in columns.items()})
    return table.join(nuts.diagnostics_table(draws))


def sample(
    problems: Mapping[Hashable, tuple[Problem, Panel]],
    names: Sequence[str],
    run: Run,
    settings: nuts.SamplerSettings,
    key: KeyQuantities,
    robust: bool,
) -> dict[Hashable, Estimate]:
    """Sample all groups in one run of NUTS. A draw of one goes with the same draw of every other."""
    groups = [_Group(problem, panel, names, robust) for problem, panel in problems.values()]
    for name in names:
        if len({len(group.places[name]) for group in groups}) > 1:
            raise DataError(f"The groups do not have the same entries of {name} to pool.")
    largest = groups[int(np.argmax([panel.n_people for _, panel in problems.values()]))]
    joint = Hierarchy([group.member() for group in groups], *largest.prior_moments())
    start = joint.start

    def judge(z: np.ndarray, statistics: xr.Dataset) -> tuple[tuple[pd.DataFrame, list[Any]], float]:
        def by_chain(rows: Sequence[np.ndarray]) -> np.ndarray:
            return np.reshape(rows, (*z.shape[:2], -1))

        means, sds, vectors = zip(*map(joint.point, z.reshape(-1, len(start))), strict=True)
        table = _summary(largest.population(by_chain(means), by_chain(sds)))
        checked = [
            group.checked(by_chain(own), statistics, key)
            for group, own in zip(groups, zip(*vectors, strict=True), strict=True)
        ]
        return (table, checked), max(nuts.shortfall(table, None), *(shortfall_of(own) for own, _ in checked))

    # The spread of a few groups is far from normal.
    (population, checked), sampler = sampling.sample(
        joint,
        start,
        np.eye(len(start)),
        run.draws_rng(),
        settings,
        judge,
        nearly_normal=False,
    )
    problems_of_all = nuts.verdict(population, None, xr.Dataset())
    estimates = {}
    for label, group, own in zip(problems, groups, checked, strict=True):
        estimate = estimates[label] = group.finished(*own)
        sampling.record(estimate, sampler, settings)
        estimate.tables[POPULATION] = population
        estimate.problems += problems_of_all
        estimate.notes.append(
            f"{', '.join(names)}: partly pooled over the {len(groups)} groups, and so drawn towards the typical "
            f"group's value. See fit.tables[{POPULATION!r}]."
        )
    return estimates
