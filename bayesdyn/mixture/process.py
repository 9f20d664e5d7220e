"""The process with mixture shocks, and the questions it answers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import expit

from bayesdyn.core.caution import Caution
from bayesdyn.core.covariates import require_enough_people
from bayesdyn.core.process import LifeCycle, Process, as_panel
from bayesdyn.data.cells import safe_range
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.panel import Panel
from bayesdyn.mixture import columns as col
from bayesdyn.mixture import parameters, simulation, table
from bayesdyn.mixture.careers import Careers, Classes, classes_at, classes_given
from bayesdyn.mixture.context import MixtureContext
from bayesdyn.mixture.filtering import MixtureFilter
from bayesdyn.mixture.parameters import SHOCKS

type At = Mapping[str, Any] | None

_STATISTICS = ["mean", "sd", "skewness", "kurtosis"]
_MOST_PEOPLE = 2_000_000
# What a chain's state leaves out: in words, the size from which it matters, and the argument that it comes with.
_NOT_IN_CHAINS = {
    "volatility_persistent": ("own volatility of persistent shocks", 0.2, "volatility"),
    "volatility_transitory": ("own volatility of transitory shocks", 0.2, "volatility"),
    "theta": ("the last transitory shock", 0.1, "ma"),
    "sd_propensity": ("own propensity not to work", 0.5, "long_spells"),
}


class MixtureProcess(Process):
    r"""Earnings :math:`y = g(t) + \alpha + \beta t + z + \varepsilon + \theta \varepsilon_{-1}`.

    Where a method takes ``at``, that gives values of covariates of ``varying``, or of ``age``, as in
    ``{"recession": 1}``. The others are at their means in the sample.
    """

    context: MixtureContext  # type: ignore[assignment]

    def _rows(self, classes: Classes) -> np.ndarray:
        return table.build(self.model, self.params, classes)

    def _ages(self) -> np.ndarray:
        (entry, oldest), years = self.context["ages"], self.context["years"]
        return entry + years * np.arange(int((oldest - entry) / years + 1e-9) + self.model.subperiods)

    def _normals(self, at: At) -> list[tuple[float, float, np.ndarray]]:
        """Each shock's overall mean, its volatility, and its chances, means and variances in three rows."""
        row = self._rows(classes_given(self.context, at))[0]
        normals = row[col.STATES + 3 * table.sizes_of(self.model).states :].reshape(-1, 3)
        parts = np.split(normals, [self.model.persistent_normals])
        return [(row[col.DRIFT + k], row[col.VOLATILITY + k], part.T) for k, part in enumerate(parts)]

    def shocks(self, at: At = None) -> xr.DataArray:
        r"""Return the mean, s.d., skewness and kurtosis of each shock in the whole population.

        A shock less its mean is :math:`e^{v u} X`, with :math:`u` standard normal and :math:`X` the mixture, so its
        :math:`k`-th central moment is :math:`e^{k^2 v^2 / 2} E X^k`. The kurtosis is 3 for a normal.

        Examples
        --------
        >>> model = bd.MixtureShocks(1, 1, volatility=False)
        >>> process = model.process(rho=0.95, sd_persistent=0.1, sd_transitory=0.2)
        >>> process.shocks().sel(shock="transitory").round(3).values.tolist()
        [0.0, 0.2, 0.0, 3.0]
        """
        rows = []
        for drift, volatility, (chance, mean, variance) in self._normals(at):
            raw = [
                mean**2 + variance,
                mean**3 + 3 * mean * variance,
                mean**4 + 6 * mean**2 * variance + 3 * variance**2,
            ]
            second, third, fourth = np.dot(raw, chance) * np.exp((np.arange(2, 5) * volatility) ** 2 / 2)
            with np.errstate(invalid="ignore"):
                rows.append([drift, np.sqrt(second), third / second**1.5, fourth / second**2])
        return xr.DataArray(rows, {"shock": list(SHOCKS), "statistic": _STATISTICS}, name="shocks")

    def density(self, x: ArrayLike, at: At = None) -> xr.DataArray:
        """Return the density of each shock at ``x`` in the whole population."""
        points = np.atleast_1d(np.asarray(x, dtype=float))
        nodes, weights = np.polynomial.hermite_e.hermegauss(31)
        rows = []
        for drift, volatility, (chance, mean, variance) in self._normals(at):
            scale = np.exp(volatility * nodes)[:, None]
            sd = scale * np.sqrt(variance)
            heights = np.exp(-(((points[:, None, None] - drift - scale * mean) / sd) ** 2) / 2) / sd
            rows.append(heights @ chance @ weights / (2 * np.pi))
        return xr.DataArray(rows, {"shock": list(SHOCKS), "x": points}, name="density")

    def volatility(self, at: At = None) -> xr.DataArray:
        """Return, for each shock, the s.d. over people of the log of their own scale."""
        values = [volatility for _, volatility, _ in self._normals(at)]
        return xr.DataArray(values, {"shock": list(SHOCKS)}, name="volatility")

    def profile(self, at: At = None) -> xr.DataArray:
        """Return the profile by age: mean y, were everybody to work and the shocks to have mean zero."""
        ages = self._ages()
        levels = self._rows(classes_given(self.context, at, ages))[:, col.LEVEL]
        return xr.DataArray(levels, {"age": ages}, name="profile")

    def nonemployment(
        self, z: ArrayLike = (-1.0, -0.5, 0.0, 0.5, 1.0), age: ArrayLike | None = None, at: At = None
    ) -> xr.DataArray:
        r"""Return the chance of no earnings, :math:`\Lambda(b_0 + b_1 t + b_2 z + b_3 t z)`, by ``age`` and ``z``.

        With ``long_spells`` it is also by ``was_out`` in the last period, for someone of median propensity.
        """
        self._require_nonemployment()
        at = dict(at or {})
        age = at.pop("age", None) if age is None else age
        ages = self._ages() if age is None else np.atleast_1d(np.asarray(age, dtype=float))
        values = np.atleast_1d(np.asarray(z, dtype=float))
        rows = self._rows(classes_given(self.context, at, ages))[..., None, None]
        odds = rows[:, col.ODDS] + rows[:, col.PULL] * values[:, None] + rows[:, col.WAS_OUT] * [0, 1]
        chances = xr.DataArray(
            expit(odds), {"age": ages, "z": values, "was_out": [False, True]}, name="nonemployment"
        )
        return chances if self.model.long_spells else chances.isel(was_out=0, drop=True)

    def _require_nonemployment(self) -> None:
        if not self.model.nonemployment:
            raise ValueError(
                "This process does not model periods without earnings. Fit it with nonemployment=True."
            )

    def _career(self) -> np.ndarray:
        """The table of one career from the period before entry, with covariates that stay as they are."""
        steps = np.arange(len(self._ages()) + 1)
        covariates = pd.DataFrame(self.context.get("at", {}), index=steps)
        return self._rows(classes_at(self.context, steps * self.context["years"], covariates, steps > 0))

    def _cohort(
        self, rows: np.ndarray, n: int, rng: np.random.Generator, kinds: np.ndarray | None = None
    ) -> simulation.Paths:
        kinds = np.broadcast_to(np.arange(len(rows)), (n, len(rows))) if kinds is None else kinds
        paths = simulation.follow(rows, kinds, table.sizes_of(self.model), rng)
        return simulation.Paths(*(part[:, 1:] for part in paths))

    def impulse_response(
        self, size: float = -0.25, age: float | None = None, *, of: str = "z", n: int = 20_000, seed: int = 0
    ) -> xr.DataArray:
        """Return the effect, by age, of adding ``size`` to everybody's persistent shock at one age.

        Parameters
        ----------
        size, age
            The shock in log points, and when it comes; by default at entry.
        of
            ``"z"``; ``"nonemployment"``, the chance of no earnings; or ``"earnings"``, the log of mean earnings
            with the zeros included.
        n, seed
            The cohort that is simulated with and without the shock, on the same random numbers.
        """
        check_choice("response of", of, ("z", "nonemployment", "earnings"))
        if of == "nonemployment":
            self._require_nonemployment()
        ages, rows = self._ages(), self._career()
        if not np.isfinite(size) or (age is not None and not ages[0] <= age <= ages[-1]):
            raise ValueError(f"size must be finite, and age between {ages[0]:g} and {ages[-1]:g}.")
        when = 0 if age is None else int(np.abs(ages - age).argmin())
        shocked = rows.copy()
        shocked[when + 1, col.DRIFT] += size
        people = 1 if of == "z" else check_count("n", n, 1, _MOST_PEOPLE)

        def mean_of(own: np.ndarray) -> np.ndarray:
            paths = self._cohort(own, people, np.random.default_rng(seed))
            if of == "earnings":
                return np.log(np.exp(paths.y).mean(axis=0))
            return (paths.z if of == "z" else paths.out).mean(axis=0)

        return xr.DataArray((mean_of(shocked) - mean_of(rows))[when:], {"age": ages[when:]}, name="response")

    def smooth(self, panel: Panel, part: str = "z") -> xr.DataArray:
        r"""Return :math:`E[z_{it} \mid y_i]` by ``id`` and ``time``, given all of a person's records.

        Gaps and periods without earnings are filled; those before her first record or after her last are not.
        ``part="effect"`` gives :math:`\alpha_i + \beta_i t` instead, and ``"volatility"``, by ``id``, the mean of her
        standard normal :math:`u_i`, which is positive if she is more volatile than most.
        """
        from bayesdyn.mixture.earnings_step import WEIGHT

        check_choice("part", part, ("z", "effect", "volatility"))
        likelihood = self.filter(as_panel(panel))
        careers, rows = likelihood.careers, likelihood.table(self.params)
        ids = careers.records.ids.to_numpy()
        found = likelihood.run(rows, np.ones(len(ids)), detailed=True)
        if part == "volatility":
            nodes = np.repeat(likelihood.nodes[0], likelihood.sizes.components)
            return xr.DataArray(found.last[:, :, WEIGHT, 0] @ nodes, {"id": ids}, name=part)
        values = found.smoothed[..., 0]
        if part == "effect":
            traits = range(1, 2 + self.model.slope)
            values = np.sum(
                [rows[careers.kinds, col.LOAD + 3 * a] * found.smoothed[..., a] for a in traits], axis=0
            )
        wide = np.full(careers.y.shape, np.nan)
        person, step = np.nonzero(careers.dates >= 0)
        wide[person, careers.dates[person, step]] = values[person, step]
        return xr.DataArray(wide, {"id": ids, "time": careers.times}, name=part)

    def filter(self, panel: Panel, ahead: int = 0) -> MixtureFilter:
        """The filter of a panel, laid out once for any parameters."""
        if self.model.subperiods > 1:
            raise ValueError(
                "With subperiods above 1 there is no likelihood, and only method='smm' fits the model."
            )
        return MixtureFilter(self.model, self.context, Careers(self.model, self.context, panel, ahead))

    def outcome(self) -> str | None:
        if self.model.subperiods > 1:
            return None
        return "y and the periods without earnings" if self.model.nonemployment else "y"

    def person_loglik(self, panel: Panel) -> np.ndarray:
        return self.scorer(panel)(self)

    def scorer(self, panel: Panel) -> Callable[[Self], np.ndarray]:
        likelihood = self.filter(panel)
        return lambda process: likelihood.loglik(process.params)[: panel.n_people]

    def forecast_paths(self, panel: Panel, horizon: int, draws: int, rng: np.random.Generator) -> np.ndarray:
        likelihood = self.filter(panel, horizon)
        return simulation.forecast(
            likelihood, likelihood.table(self.params), panel.n_people, horizon, draws, rng
        )

    def blank_panel(self, n: int, periods: int, rng: np.random.Generator) -> Panel:
        context, years = self.context, self._period()
        age = context["ages"][0] + years * np.arange(periods) if context["has_age"] else None
        design = {"per_year": round(1 / years)} if years < 1 else {"step": round(years)}
        times = np.arange(periods) * design.get("step", 1)
        panel = Panel.from_array(np.zeros((n, periods)), times=times, age=age, **design)
        unknown = [name for name in context["roles"] if name not in panel.frame]
        return panel.derive(panel.frame.assign(**dict.fromkeys(unknown, np.nan)))

    def simulator(self, like: Panel) -> Callable[[Self, np.random.Generator], np.ndarray]:
        careers = Careers(self.model, self.context, like)
        sizes, steps = table.sizes_of(self.model), careers.first_steps()

        def simulate(process: Self, rng: np.random.Generator) -> np.ndarray:
            y = simulation.follow(process._rows(careers.classes), careers.kinds, sizes, rng).y
            return careers.totals(y, steps).T

        return simulate

    def simulate_like(self, like: Panel, rng: np.random.Generator) -> Panel:
        careers = Careers(self.model, self.context, like)
        paths = simulation.follow(self._rows(careers.classes), careers.kinds, table.sizes_of(self.model), rng)
        y = careers.totals(paths.y, careers.step * len(careers.kinds) + careers.records.person)
        if not self.model.nonemployment:
            return like.with_y(y)
        frame = careers.records.frame.assign(y=y)
        return like.derive(frame[np.isfinite(y)], zeros=frame[~np.isfinite(y)])

    def life_cycle(self, n: int, rng: np.random.Generator) -> LifeCycle:
        return self._life_cycle(self._cohort(self._career(), n, rng))

    def life_cycle_in(
        self, regimes: Sequence[Mapping[str, Any]], regime: np.ndarray, rng: np.random.Generator
    ) -> LifeCycle:
        tables = [self.held_at(at)._career() for at in regimes]
        since_before_entry = np.hstack([regime[:, :1], regime]).astype(np.int32)
        kinds = since_before_entry * len(tables[0]) + np.arange(len(tables[0]), dtype=np.int32)
        return self._life_cycle(self._cohort(np.vstack(tables), len(regime), rng, kinds))

    def _life_cycle(self, paths: simulation.Paths) -> LifeCycle:
        has_types = self.params["sd_alpha"] > 0 or self.params.get("sd_beta", 0) > 0
        return LifeCycle(
            self._ages(),
            paths.fixed + paths.z,
            paths.transitory,
            out_of_work=paths.out if self.model.nonemployment else None,
            fixed=paths.fixed if has_types else None,
        )

    def is_gaussian(self) -> bool:
        model = self.model
        return model.persistent_normals == model.transitory_normals == 1 and not (
            model.volatility or model.nonemployment
        )

    def held_at(self, at: Mapping[str, Any]) -> Self:
        if "age" in at or not self.context["roles"]:
            raise ValueError(
                "at and regimes take covariates of varying, other than age. This process has no such."
            )
        classes_given(self.context, at)  # which checks them
        return type(self)(self.model, self.params, self.context | {"at": dict(at)})

    def at_frequency(self, periods_per_year: int) -> Process:
        raise ValueError(
            f"Shocks arrive {1 / self.context['years']:g} times a year in this process, which does not identify "
            f"{periods_per_year} periods a year. Fit it with subperiods={periods_per_year} and method='smm'."
        )

    def over_ages(self, ages: tuple[float, float]) -> Self:
        entry = self.context["ages"][0] if self.context["has_age"] else float(ages[0])
        if self.context["designs"] and not self.context["has_age"]:
            return self
        oldest = max(self.context["ages"][1] + entry - self.context["ages"][0], ages[1] + 1 - self._period())
        return type(self)(self.model, self.params, self.context | {"ages": [entry, oldest]})

    def _period(self) -> float:
        """The years over which y is a total."""
        return round(self.context["years"] * self.model.subperiods, 9)

    def oldest_seen(self) -> float | None:
        return self.context["ages"][1] if self.context["has_age"] else None

    def chain_cautions(self, types: int) -> list[str]:
        forgotten = [
            f"{words} ({name} is {float(self.params[name]):.2f}; set {cure}=False to fit without it)"
            for name, (words, least, cure) in _NOT_IN_CHAINS.items()
            if name in self.params and abs(float(self.params[name])) > least
        ]
        text = f"The chain has the population's risk in each period, but does not remember {', or '.join(forgotten)}."
        return [Caution(text, "chain_forgets")] if forgotten else []

    def life_cycle_cautions(self) -> list[str]:
        given = self.context.get("at", {})
        names = ", ".join(
            name for name, role in self.context["roles"].items() if role != "age" and name not in given
        )
        text = (
            f"The cohort has the mean of {names} throughout, so it bears no risk of a change in it. Give discretize "
            "at= for one value, or regimes= for several."
        )
        return [Caution(text, "mean_covariates")] if names else []

    def disclosed(self, panel: Panel, min_cell: int) -> Self:
        careers = Careers(self.model, self.context, panel)
        person, kinds = careers.records.person, careers.in_records(careers.kinds)
        for key, design in self.context["designs"].items():
            require_enough_people(design, careers.classes.designs[key][kinds], person, min_cell, "varying")
        entry, years = self.context["ages"][0], self.context["years"]
        age = entry - years + careers.classes.t[kinds]
        if self.context["entry_found"] and len(np.unique(person[age < entry + 1])) < min_cell:
            raise DataError(f"The age of entry rests on fewer than {min_cell} people. Refit with entry_age=.")
        oldest = min(self.context["ages"][1], float(np.ceil(safe_range(age, person, min_cell)[1])))
        return type(self)(self.model, self.params, self.context | {"ages": [entry, oldest]})

    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        return parameters.dims_of(self.model, bool(self.context["partial"]))

    def parameter_coords(self) -> Mapping[str, Sequence[Any]]:
        return parameters.coords_of(self.model, self.context)

    def parameter_bounds(self) -> Mapping[str, tuple[float, float]]:
        return {name: parameters.bounds_of(name) for name in self.params}

    def check_params(self) -> None:
        for name, value in self.params.items():
            parameters.checked(name, value, value.shape)
