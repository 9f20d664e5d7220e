"""An estimate with its draws, diagnostics and provenance."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn import registry
from bayesdyn.core import arviz_groups, bands, checks, remedies, residuals, summary
from bayesdyn.core import forecast as forecasts
from bayesdyn.core.caution import Caution, as_cautions
from bayesdyn.core.errors import ConvergenceWarning, ModelWarning, warn
from bayesdyn.core.estimate import PLAIN_POSTERIOR, Estimate
from bayesdyn.core.process import Process, as_panel
from bayesdyn.core.run import Workers
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import DataError, check_choice
from bayesdyn.data.first_stage import FirstStage, PublishedFirstStage
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORECAST_PROCESSES = 50  # draws of the parameters among which a forecast's paths are shared


class Fit[P: Process]:
    """An estimate, its draws (posterior, bootstrap or asymptotic), diagnostics and provenance.

    Attributes
    ----------
    model, process
        The specification, and the estimate. For a posterior the estimate is the mean of each parameter.
    data
        The ``Panel`` or ``Moments`` fitted; None after loading a fit saved without its microdata.
    objective
        The value that the estimator minimised.
    problems
        Sentences on how the computation failed, if it did.
    cautions
        Why the answer may mislead on these data all the same: sentences with a ``code`` and a ``remedy``.
    notes
        What else a reader should know.
    details, tables
        Further results of the estimator: plain values, and DataFrames such as a trace.
    provenance
        The method, seed, options, seconds taken, library versions and a summary of the data.
    """

    def __init__(
        self,
        estimate: Estimate,
        data: Panel | Moments | None,
        provenance: dict[str, Any],
        first_stage: PublishedFirstStage | None = None,
    ) -> None:
        self.result = estimate
        self.process = cast(P, estimate.process)
        self.model: Any = estimate.process.model
        self.data = data
        self.objective = float(estimate.objective)
        self.problems = estimate.problems
        estimate.cautions[:] = as_cautions(estimate.cautions)
        self.cautions = cast(list[Caution], estimate.cautions)
        self.process.fit_cautions = self.cautions  # its chains carry them
        self.notes = estimate.notes
        self.details = estimate.details
        self.tables = estimate.tables
        self.provenance = provenance
        self._published_first_stage = first_stage
        #: If the fit is of more blocks than it could keep, the random part of their people that it was checked on.
        self.sample_of_register: Panel | None = None
        self._drawn: dict[int, P] | None = None

    @property
    def converged(self) -> bool:
        """Whether the computation succeeded. Read ``cautions`` too."""
        return not self.problems

    @property
    def checks(self) -> pd.DataFrame:
        """The statistics on which the fit's answers rest, in the ``data`` and in the ``model``.

        A row has not ``passed`` if its miss is both significant, beside the standard error ``se``, and material.
        ``attrition`` is the part of the data's value that is due to people leaving on earnings, and is no miss.
        The table is empty where there were no records to check.

        Examples
        --------
        >>> fit = bd.ErrorComponents.rip().fit(bd.datasets.nlsy(), method="ml", seed=1)
        >>> fit.checks.index[-1]
        'variance of growth over 5 years'
        """
        return self.tables.get(checks.TABLE, checks.no_checks())

    @property
    def first_stage(self) -> FirstStage | PublishedFirstStage | None:
        """What was removed from ``y`` before the fit; without microdata, only its coefficients and age profile."""
        return self.data.first_stage if isinstance(self.data, Panel) else self._published_first_stage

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
        as a single draw. Where the draws are calibrated, ``plain_posterior`` has the sampler's own.
        ``log_likelihood`` is by person and weighted: at each draw of a posterior or of MAP, else at the estimate. It
        is computed when it is first read. ``observed_data`` is there unless the fit has no microdata.
        """
        return xr.DataTree.from_dict(arviz_groups.groups(self.result, self.data))

    def to_arviz(self, draws: int = 200, seed: int | None = None) -> xr.DataTree:
        """Return ``idata`` with all that ArviZ's predictive plots and prior sensitivity need.

        It adds ``prior``, ``prior_predictive``, ``posterior_predictive`` and ``log_prior``. Since these
        methods take the posterior to be prior times likelihood, ``posterior`` holds the plain draws.

        Parameters
        ----------
        draws
            The number of prior draws, and of predictive draws over all chains.
        seed
            Fixes them.
        """
        return registry.resolve("to_arviz")(self, draws, seed)

    def processes(self, n: int | None = None, *, plain: bool = False) -> Iterator[P]:
        """Yield the process at each draw, or at ``n`` evenly spaced draws; with ``plain``, before calibration."""
        draws = self.result.draws
        if draws is None:
            raise ValueError(f"A fit by {self.method!r} has no draws. Call fit.bootstrap(200) to get some.")
        if plain:
            draws = self.result.groups.get(PLAIN_POSTERIOR, draws)
        drawn = cast(Iterator[P], arviz_groups.processes_at(self.process, draws, n))
        if self._drawn is None or n is None or plain:
            return drawn
        return map(self._drawn.setdefault, arviz_groups.evenly_spaced(self.n_draws, n), drawn)

    @contextmanager
    def keeping_draws(self) -> Iterator[None]:
        """Reuse the process of each draw, and so whatever it has computed, while many bands are made."""
        self._drawn = {}
        try:
            yield
        finally:
            self._drawn = None

    def evaluate(self, fn: Callable[[P], object]) -> xr.DataArray:
        """Return ``fn(process)`` at every draw, with leading dims ``chain`` and ``draw``, for ArviZ."""
        values = np.stack([bands.as_labelled(fn(process)).values for process in self.processes()])
        sizes = {dim: self.idata["posterior"][dim].values for dim in ("chain", "draw")}
        template = bands.as_labelled(fn(self.process)).expand_dims(sizes)
        return template.copy(data=values.reshape(template.shape))

    def interval(
        self,
        fn: Callable[[P], object],
        prob: float = 0.95,
        uniform: bool = False,
        *,
        draws: int | None = 1000,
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

        Examples
        --------
        >>> fit = bd.ErrorComponents.rip().fit(bd.datasets.nlsy(), seed=1)
        >>> list(fit.interval(lambda process: process.params["rho"] ** 10))
        ['estimate', 'lower', 'upper']
        """
        bands.check_prob(prob)
        processes = self.processes(draws)
        estimate = bands.as_labelled(fn(self.process))
        values = np.stack([bands.as_labelled(fn(process)).values for process in processes])
        lower, upper = (bands.uniform_band if uniform else bands.pointwise_band)(values, prob)
        if self.draws_kind == "asymptotic":
            # Draws cut off at a bound all lie to one side of an estimate on it.
            lower = np.minimum(lower, estimate.values)
            upper = np.maximum(upper, estimate.values)
        if caution := bands.exclusion(estimate.values, values):
            warn(caution, ModelWarning)
        return xr.Dataset(
            {"estimate": estimate, "lower": estimate.copy(data=lower), "upper": estimate.copy(data=upper)},
            attrs={"prob": prob, "kind": self.draws_kind, "band": "uniform" if uniform else "pointwise"},
        )

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``lower`` and ``upper`` by parameter.

        Limits are quantiles of the draws, or normal limits cut at the parameter's bounds where the errors are
        analytic, and missing where there are neither. A note says if any reach further than ``se`` suggests.
        A posterior adds ``r_hat`` and ``ess_bulk``. ``note`` flags a parameter, such as one on its bound.
        ``attrs`` holds the ``problems`` and the ``cautions``, and under ``notes`` both of them and the notes.
        """
        return summary.table(self.result, prob)

    def forecast(
        self,
        panel: Panel | None = None,
        *,
        horizon: int = 5,
        draws: int = 1000,
        seed: int | None = None,
        levels: bool = False,
        people: ArrayLike | None = None,
    ) -> xr.DataArray:
        """Return :meth:`Process.forecast` with the uncertainty of the parameters added.

        Parameters
        ----------
        panel
            The histories; by default those of the fit. A fit of residuals applies its first stage to raw ones.
        horizon, draws, seed
            As in :meth:`Process.forecast`. The paths are shared among up to 50 draws of the parameters.
        levels
            Give earnings, not ``y``: the panel's first stage is put back, and the logarithm undone. People
            age and dates advance up to the last that the panel has; other covariates stay as they last were.
        people
            The ids to forecast; by default everybody.
        """
        whole = self.in_own_terms(panel)
        if levels:
            residuals.require_first_stage(whole, self.provenance["data"])
        panel = whole if people is None else whole.select(people)
        named = people is not None and np.asarray(people).dtype != bool
        if named and len(idle := pd.Index(panel.zero_rows["id"]).difference(panel.wide().ids)):
            raise DataError(f"Person {idle[0]} never has earnings, so there is no history to forecast from.")
        forecasts.check_size(panel, horizon, draws)
        if not self.n_draws:
            warn(
                "This fit has no draws, so the forecast takes its parameters as known. Bootstrap it.",
                ModelWarning,
            )
        processes = list(self.processes(min(draws, _FORECAST_PROCESSES))) if self.n_draws else [self.process]
        shares = np.diff(np.arange(len(processes) + 1) * draws // len(processes)).tolist()
        rng = np.random.default_rng(seed)
        paths = [p.forecast_paths(panel, horizon, n, rng) for p, n in zip(processes, shares, strict=True)]
        y = forecasts.labelled(paths, panel)
        if not levels:
            return y
        return y.copy(data=np.exp(y.values + forecasts.removed_part(panel, whole, horizon)[:, None])).rename(
            "earnings"
        )

    def plot_forecast(
        self,
        person: Hashable,
        panel: Panel | None = None,
        *,
        horizon: int = 10,
        levels: bool = False,
        seed: int | None = 0,
    ) -> "Figure":
        """Draw one person's history and a fan of her future. The arguments are those of :meth:`forecast`."""
        return registry.resolve("fan_chart")(self, person, self.in_own_terms(panel), horizon, levels, seed)

    def refit(self, data: Panel | Moments) -> "Fit[P]":
        """Estimate the same model on other data, by the same method, options and seed; a posterior by its mode.

        The age origin is kept, and a fit of residuals runs its first stage afresh on a raw panel.
        """
        if isinstance(data, Panel) and isinstance(self.data, Panel) and self.data.regressions:
            data = residuals.with_own_first_stage(data, self.data)
        refitted = self.model.again(self, data, *self.point_estimator())
        refitted.announce()
        return refitted

    def apply_remedies(self) -> "Fit[P]":
        """Refit with the remedies of the cautions, until none is left or a specification would come again.

        The family never changes. The notes of the result say what did, and its cautions what is still amiss. A fit
        with no remedy to apply is returned as it is.

        Examples
        --------
        >>> panel = bd.datasets.nlsy().residualize("C(time) + poly(age, 2)")
        >>> better = bd.ErrorComponents.canonical().fit(panel, seed=1).apply_remedies()
        >>> bool(better.checks["passed"].all())
        True
        """
        better = remedies.apply(self)
        if better is not self:
            better.announce()
        return better

    def bootstrap(
        self,
        n: int,
        *,
        kind: str = "people",
        seed: int | None = None,
        workers: Workers = 1,
        checkpoint: PathLike | None = None,
    ) -> Self:
        """Return a new fit with the same estimate and bootstrap draws. Each replicate repeats the first stage.

        Parameters
        ----------
        n
            The number of replicates. Those that fail are left out, counted and shown.
        kind
            ``"people"`` resamples whole people, or a survey's clusters within its strata; ``"parametric"``
            simulates from the estimate, with the ages and gaps of the data.
        seed
            Fixes the result for any ``workers``.
        workers
            A number of local processes, or a ``dask.distributed.Client``.
        checkpoint
            A folder that keeps each finished replicate. The same call then resumes where it stopped.
        """
        return registry.resolve("bootstrap")(self, n, kind, seed, workers, checkpoint)

    def save(self, path: PathLike, microdata: bool = True, *, min_cell: int | None = None) -> None:
        """Write one netCDF file, which ``bayesdyn.load`` and ArviZ open.

        The file is built in memory, written under a temporary name that is no more readable than the old file, and
        then renamed.

        Parameters
        ----------
        microdata
            If False, leave out the panel and every other person-level value.
        min_cell
            Without microdata, the fewest people behind any mean, extreme or category that is kept; 3 by
            default. Smaller cells are pooled or trimmed, and the saved fit's notes say so.
        """
        registry.resolve("save")(self, path, microdata, min_cell)

    @property
    def plot_names(self) -> list[str]:
        """The names that ``plot`` takes."""
        return list(self.plots())

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        """The family's figures by name; for a calibration, that of its targets comes first."""
        of_targets = {"targets": registry.resolve("plot_targets")} if self.method == "smm" else {}
        return {**of_targets, **self.model.plots()}

    def plot(self, name: str | None = None, **options: Any) -> "Figure":
        """Draw one of the figures in ``plot_names``, by default the first."""
        from bayesdyn.core.plotting import style

        name = self.plot_names[0] if name is None else name
        check_choice("plot", name, self.plot_names)
        with style():
            return self.plots()[name](self, **options)

    def report(self, path: PathLike, *, export: PathLike | None = None) -> Path:
        """Write one self-contained HTML file, and return its path.

        ``export`` names a folder that also receives each table as CSV and LaTeX, and each figure as PDF.
        A fit without draws is bootstrapped for its bands, if that takes seconds.
        """
        return registry.resolve("write_report")(self, path, export)

    def bare(self, keep_data: bool = True) -> "Fit[P]":
        """The fit without its draws, which is less to send to a worker."""
        return Fit(
            replace(self.result, draws=None, groups={}), self.data if keep_data else None, self.provenance
        )

    def with_notes(self, notes: list[str]) -> "Fit[P]":
        """The same fit with further notes."""
        estimate = replace(self.result, notes=[*self.notes, *notes])
        return Fit(estimate, self.data, self.provenance, self._published_first_stage)

    def announce(self, group: str = "") -> None:
        """Warn of the problems and the cautions."""
        subject = type(self.model).__name__ + (f" where {group}" if group else "")
        if self.problems:
            warn(f"{subject}: {' '.join(self.problems)}", ConvergenceWarning)
        for caution in self.cautions:
            warn(f"{subject}: {caution}", ModelWarning)

    def require_alone(self, action: str) -> None:
        """Refuse what would estimate one group apart from those with which it shares parameters."""
        if "shared" in self.provenance:
            names = ", ".join(self.provenance["shared"]["parameters"])
            cure = "Call fit_by again, or hold the shared values with fixed=."
            raise ValueError(
                f"{action} of this group alone would no longer share {names} with the others. "
                + (cure if self.method in self.model.methods else "Call sample_by again.")
            )

    def in_own_terms(self, panel: Panel | None) -> Panel:
        """The fit's own records, or another panel with the fit's first stage applied if it lacks one."""
        if panel is None:
            return self.records()
        return residuals.in_terms_of_fit(as_panel(panel), self.data, self.provenance["data"])

    def point_estimator(self) -> tuple[str, dict[str, Any]]:
        """The method and options with which to refit on other data: for a posterior, its mode."""
        return (
            (self.method, self.provenance["options"]) if self.method in self.model.estimators else ("map", {})
        )

    def records(self) -> Panel:
        """The panel, for results that cannot do without it."""
        if not isinstance(self.data, Panel):
            raise DataError(
                "This needs the records, and the fit is of moments or of a register, or was saved without microdata."
            )
        return self.data

    def __repr__(self) -> str:
        draws = f"{self.n_draws:,} {self.draws_kind} draws" if self.n_draws else "no draws"
        verdict = "converged" if self.converged else "NOT converged"
        if self.cautions:
            verdict += f" with {len(self.cautions)} caution{'s' * (len(self.cautions) > 1)}"
        return f"Fit({type(self.model).__name__} by {self.method}, {verdict}, {draws})"
