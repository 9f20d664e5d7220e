"""An estimate with its draws, diagnostics and provenance."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn import _registry
from bayesdyn.core import bands
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.process import Process
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """An estimate, its draws (posterior, bootstrap or asymptotic), diagnostics and provenance.

    Attributes
    ----------
    model, process
        The specification, and the estimate. For a posterior the estimate is the mean of each parameter.
    data
        The ``Panel`` or ``Moments`` fitted; None after loading a fit saved without its microdata.
    objective
        The value that the estimator minimised.
    problems, notes
        Sentences on why the fit cannot be trusted, if so, and on what else a reader should know.
    details, tables
        Further results of the estimator: plain values, and DataFrames such as a trace.
    provenance
        The method, seed, options, seconds taken, library versions and a summary of the data.
    """

    def __init__(self, estimate: Estimate, data: Panel | Moments | None, provenance: dict[str, Any]) -> None:
        self.result = estimate
        self.process: Any = estimate.process
        self.model: Any = estimate.process.model
        self.data = data
        self.objective = float(estimate.objective)
        self.problems, self.notes = estimate.problems, estimate.notes
        self.details, self.tables = estimate.details, estimate.tables
        self.provenance = provenance
        self._drawn: dict[int, Process] | None = None

    @property
    def converged(self) -> bool:
        """Whether every check of the estimator passed."""
        return not self.problems

    @property
    def method(self) -> str:
        """The name of the estimator."""
        return self.provenance["method"]

    @property
    def seed(self) -> int:
        """The seed that reproduces the estimate."""
        return self.provenance["seed"]

    @property
    def draws_kind(self) -> str | None:
        """Where the draws come from, such as "posterior", "laplace" or "bootstrap"; None without draws."""
        return None if self.result.draws is None else self.result.draws_kind

    @property
    def n_draws(self) -> int:
        """The number of draws, over all chains."""
        draws = self.result.draws
        return 0 if draws is None else draws.sizes["chain"] * draws.sizes["draw"]

    @cached_property
    def idata(self) -> xr.DataTree:
        """The fit as ArviZ data.

        ``posterior`` holds the draws, of whichever kind its attribute ``kind`` names, or else the estimate
        as a single draw. ``log_likelihood`` is by person: at each draw of a posterior, else at the estimate.
        """
        estimate, process = self.result, self.process
        draws = estimate.draws
        if draws is None:
            draws = process.stack({name: value[None] for name, value in process.params.items()})
        groups = {"posterior": draws.assign_attrs(kind=self.draws_kind or "point"), **estimate.groups}
        if "log_likelihood" not in groups and isinstance(self.data, Panel) and process.outcome():
            groups["log_likelihood"] = log_likelihood_group(
                process.person_loglik(self.data)[None, None], self.data
            )
        return xr.DataTree.from_dict(groups)

    def processes(self, n: int | None = None) -> Iterator[Process]:
        """Yield the process at each draw, or at ``n`` evenly spaced draws."""
        draws = self.result.draws
        if draws is None:
            raise ValueError(f"A fit by {self.method!r} has no draws. Call fit.bootstrap(200) to get some.")
        arrays = {k: draws[k].values.reshape(self.n_draws, *v.shape) for k, v in self.process.params.items()}
        count = self.n_draws if n is None else min(check_count("n", n, 1), self.n_draws)
        rows = np.arange(count) * self.n_draws // count

        def at(row: int) -> Process:
            process = self.process.with_params({name: array[row] for name, array in arrays.items()})
            return process if self._drawn is None or n is None else self._drawn.setdefault(row, process)

        return (at(row) for row in rows.tolist())

    @contextmanager
    def keeping_draws(self) -> Iterator[None]:
        """Reuse the process of each draw, and so whatever it has computed, while many bands are made."""
        self._drawn = {}
        try:
            yield
        finally:
            self._drawn = None

    def evaluate(self, fn: Callable[[Any], Any]) -> xr.DataArray:
        """Return ``fn(process)`` at every draw, with leading dims ``chain`` and ``draw``, for ArviZ."""
        values = np.stack([bands.as_labelled(fn(process)).values for process in self.processes()])
        sizes = {dim: self.idata["posterior"][dim].values for dim in ("chain", "draw")}
        template = bands.as_labelled(fn(self.process)).expand_dims(sizes)
        return template.copy(data=values.reshape(template.shape))

    def interval(
        self, fn: Callable[[Any], Any], prob: float = 0.95, uniform: bool = False, *, draws: int | None = 1000
    ) -> xr.Dataset:
        """Give any function of the process its uncertainty.

        Parameters
        ----------
        fn
            A function of a process, such as ``lambda p: p.persistence()``.
        prob
            The probability of the band.
        uniform
            If False, each cell has its own equal-tailed interval. If True, these are widened by a common
            factor until a share ``prob`` of the draws lie inside them in every cell at once.
        draws
            The most draws to use, evenly spaced; None for all.

        Returns
        -------
        xarray.Dataset
            ``estimate``, which is ``fn(fit.process)``, with ``lower`` and ``upper``.
        """
        bands.check_prob(prob)
        processes = self.processes(draws)
        estimate = bands.as_labelled(fn(self.process))
        values = np.stack([bands.as_labelled(fn(process)).values for process in processes])
        lower, upper = (bands.uniform_band if uniform else bands.pointwise_band)(values, prob)
        if (
            self.draws_kind == "asymptotic"
        ):  # draws cut off at a bound all lie to one side of an estimate on it
            lower, upper = np.minimum(lower, estimate.values), np.maximum(upper, estimate.values)
        return xr.Dataset(
            {"estimate": estimate, "lower": estimate.copy(data=lower), "upper": estimate.copy(data=upper)},
            attrs={"prob": prob, "kind": self.draws_kind, "band": "uniform" if uniform else "pointwise"},
        )

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` by parameter.

        Limits are quantiles of the draws, or normal limits where the errors are analytic, and missing where
        there are neither. A posterior adds ``r_hat`` and ``ess_bulk``. ``note`` flags a parameter, such as
        one on its bound, and ``attrs["notes"]`` holds the fit's problems and notes.
        """
        bands.check_prob(prob)
        process, se = self.process, self.result.se
        reported = process.reported()
        table = bands.flatten(reported or process.label(process.params)).to_frame("estimate")
        table[["se", "lower", "upper"]] = np.nan
        if se:
            table["se"] = bands.flatten(process.label(se))
            half = NormalDist().inv_cdf((1 + prob) / 2) * table["se"]
            table["lower"], table["upper"] = table["estimate"] - half, table["estimate"] + half
        elif self.n_draws > 1:
            rows = (p.reported() if reported else p.params for p in self.processes())
            values = np.array([np.concatenate([np.ravel(v) for v in (row or {}).values()]) for row in rows])
            table["se"] = values.std(axis=0, ddof=1)
            table["lower"], table["upper"] = bands.pointwise_band(values, prob)
        if self.draws_kind == "posterior" and "diagnostics" in self.tables:
            table = table.join(self.tables["diagnostics"][["r_hat", "ess_bulk"]])
        if self.result.flags:
            table["note"] = [self.result.flags.get(label, "") for label in table.index]
        table.attrs = {"prob": prob, "kind": self.draws_kind, "notes": [*self.problems, *self.notes]}
        return table

    def bootstrap(
        self,
        n: int,
        *,
        kind: str = "people",
        seed: int | None = None,
        workers: Any = 1,
        checkpoint: PathLike | None = None,
    ) -> "Fit":
        """Return a new fit with the same estimate and bootstrap draws.

        Parameters
        ----------
        n
            The number of replicates. Those that fail are left out, counted and shown.
        kind
            ``"people"`` resamples whole people; ``"parametric"`` simulates from the estimate, with the ages
            and gaps of the data.
        seed
            Fixes the result for any ``workers``.
        workers
            A number of local processes, or a ``dask.distributed.Client``.
        checkpoint
            A folder that keeps each finished replicate. The same call then resumes where it stopped.
        """
        return _registry.resolve("bootstrap")(self, n, kind, seed, workers, checkpoint)

    def save(self, path: PathLike, microdata: bool = True) -> None:
        """Write one netCDF file, which ``bayesdyn.load`` and ArviZ open.

        ``microdata=False`` leaves out the panel and every other person-level value.
        """
        from bayesdyn.core.storage import save

        save(self, path, microdata)

    @property
    def plot_names(self) -> list[str]:
        """The names that ``plot`` takes."""
        return list(self.model.plots())

    def plot(self, name: str | None = None, **options: Any) -> "Figure":
        """Draw one of the figures in ``plot_names``, by default the first."""
        from bayesdyn.core.plotting import style

        name = self.plot_names[0] if name is None else name
        check_choice("plot", name, self.plot_names)
        with style():
            return self.model.plots()[name](self, **options)

    def report(self, path: PathLike, *, export: PathLike | None = None) -> Path:
        """Write one self-contained HTML file, and return its path.

        ``export`` names a folder that also receives each table as CSV and LaTeX, and each figure as PDF.
        """
        with self.keeping_draws():
            return _registry.resolve("write_report")(self, path, export)

    def point_estimator(self) -> tuple[str, dict[str, Any]]:
        """The method and options with which to refit on other data: for a posterior, its mode."""
        return (self.method, self.provenance["options"]) if self.method in self.model.methods else ("map", {})

    def records(self) -> Panel:
        """The panel, for results that cannot do without it."""
        if not isinstance(self.data, Panel):
            raise DataError(
                "This needs the records, and the fit is of moments or was saved without microdata."
            )
        return self.data

    def __repr__(self) -> str:
        draws = f"{self.n_draws:,} {self.draws_kind} draws" if self.n_draws else "no draws"
        verdict = "converged" if self.converged else "NOT converged"
        return f"Fit({type(self.model).__name__} by {self.method}, {verdict}, {draws})"


def log_likelihood_group(values: np.ndarray, panel: Panel) -> xr.Dataset:
    """Label an array of shape (chain, draw, person) as ArviZ expects."""
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    ids = panel.wide().ids
    people = ids.to_numpy() if pd.api.types.is_numeric_dtype(ids) else ids.to_numpy(dtype=str)
    return xr.Dataset({"y": (("chain", "draw", "person"), values)}, coords=coords | {"person": people})
