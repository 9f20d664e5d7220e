"""A frozen specification, and the path from it to a fit."""

import inspect
import time
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypedDict

import numpy as np
from threadpoolctl import threadpool_limits

from bayesdyn import registry
from bayesdyn.core import checks, design_checks, refit, remedies, threads
from bayesdyn.core.checks import Check, Expected
from bayesdyn.core.description import Description
from bayesdyn.core.errors import ConvergenceWarning, ModelWarning
from bayesdyn.core.estimate import SAMPLER, Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.priors import Prior, as_prior
from bayesdyn.core.process import Process, as_panel
from bayesdyn.core.provenance import fix_seed, record
from bayesdyn.core.run import Run, Workers
from bayesdyn.core.space import Outline, SearchSpace
from bayesdyn.data import census
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.labels import ByGroup
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.base import Statistic

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.figure import Figure

type Data = Panel | Moments | PanelBlocks

__all__ = ["Model", "Run", "announce", "given"]

MAX_GROUPS = 200
SMM = "smm"


class SmmOptions(TypedDict, total=False):
    """The options of :meth:`Model.estimate_smm` that a family's ``fit`` passes on."""

    n: int
    ages: tuple[float, float]
    minimum: float
    starts: int
    start: Mapping[str, Any]


def given(**options: object) -> dict[str, Any]:
    """Return the options that are not None, so that an estimator's own defaults apply to the rest."""
    return {name: value for name, value in options.items() if value is not None}


@dataclass(frozen=True, repr=False)
class Model[P: Process]:
    """A frozen, printable specification with its priors.

    Parameters
    ----------
    priors
        Replacements for default priors, by name. ``print(model)`` lists the names.
    """

    priors: Mapping[str, Any] = field(default_factory=dict, kw_only=True, hash=False)

    #: Estimators, default first. Method ``"em"`` is ``estimate_em(self, data, run, *, option=default)``.
    methods: ClassVar[tuple[str, ...]] = ()
    process_type: ClassVar[type[Process]] = Process
    #: Whether an estimate takes so little time that remedies are tried before they are advised.
    cheap_to_refit: ClassVar[bool] = False
    #: The length of a period in years, in a table of targets that does not state it.
    years_if_unstated: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        for name in self.priors or {}:
            check_choice("prior", name, self.default_priors(None))
        object.__setattr__(self, "priors", {k: as_prior(k, v) for k, v in (self.priors or {}).items()})

    def fit(
        self,
        data: Data,
        *,
        method: str | None = None,
        seed: int | None = None,
        workers: Workers = 1,
        **options: Any,
    ) -> Fit[P]:
        """Estimate the model.

        Parameters
        ----------
        data
            A ``Panel``, or ``Moments`` or the blocks of a register where the model takes them.
        method
            One of ``model.methods``, by default the first; or ``"smm"``, for which see :meth:`estimate_smm`.
        seed
            Fixes the result for any ``workers``. If left out, one is drawn and stored with the fit.
        workers
            A number of local processes, or a ``dask.distributed.Client``.
        **options
            Settings of the estimator, such as ``starts``. A likelihood of blocks takes ``checkpoint``, a folder from
            which an interrupted fit resumes.
        """
        method, estimator = self._estimator(method or self.default_method(data), options)
        fit = self.run_estimator(estimator, data, method, seed, workers, options)
        announce(fit)
        return fit

    def fit_by(
        self,
        panel: Panel | PanelBlocks,
        column: str,
        *,
        method: str | None = None,
        seed: int | None = None,
        workers: Workers = 1,
        shared: Sequence[str] | str = (),
        **options: object,
    ) -> dict[Hashable, Fit[P]]:
        """Estimate the model in each group, on a common age origin and reference age.

        Parameters
        ----------
        panel
            All the groups, in a panel or in blocks. Residualize them first, with the group among the regressors if
            their means differ.
        column
            The groups. Rows in which it is missing are dropped with a warning.
        method, seed, workers, **options
            As in :meth:`fit`.
        shared
            Parameters that are the same in every group, such as ``["rho"]``, where the model allows it. The groups
            are then estimated jointly, and a draw of one goes with the same draw of every other.

        Returns
        -------
        dict
            A ``Fit`` for each value of the column, in order, for ``bd.table`` and ``bd.difference``. A value's
            label also finds its fit, and heads its column of a table.

        Examples
        --------
        >>> fits = bd.ErrorComponents.rip().fit_by(bd.datasets.nlsy(), "black", seed=1)
        >>> list(fits)
        [0, 1]
        """
        method, estimator = self._estimator(method, options)
        groups: ByGroup[Any]
        if not isinstance(panel, PanelBlocks):
            groups = as_panel(panel).groups(column, most=MAX_GROUPS)
        elif shared:
            raise DataError(
                "Groups share parameters only in a panel. Fix them instead, at the fit of all blocks."
            )
        else:
            groups = panel.groups(column, most=MAX_GROUPS, workers=workers)
            panel = census.take(panel, checks.MOST_CELLS, workers).sample  # gives the common ages
        shared = [shared] if isinstance(shared, str) else list(shared)
        joint = {}
        if shared:
            seed = fix_seed(seed)
            run = Run(np.random.SeedSequence(seed), workers, pooled=panel, fingerprint=panel.fingerprint)
            with threadpool_limits(1):
                prepared = {value: self.prepare(group) for value, group in groups.items()}
                joint = self.joint_estimates(prepared, shared, method, run, **options)
        return self.fits_of_groups(
            panel, column, groups, estimator, method, seed, workers, options, joint, shared
        )

    def fits_of_groups(
        self,
        panel: Panel,
        column: str,
        groups: ByGroup[Any],
        estimator: Callable[..., Estimate],
        method: str,
        seed: int | None,
        workers: Workers,
        options: Mapping[str, object],
        joint: Mapping[Hashable, Estimate],
        linked: Sequence[str],
    ) -> ByGroup[Fit[P]]:
        """Fit each group; or finish the ``joint`` estimates, if parameters were ``linked`` across the groups."""
        if joint:
            design_checks.remark_on_joint_fit(joint.values(), groups.values())
        fits = {}
        for value, group in groups.items():
            label = f"{column} = {groups.name(value)}"
            own = partial(_given_estimate, joint[value]) if joint else estimator
            try:
                fit = fits[value] = self.run_estimator(own, group, method, seed, workers, options, panel)
            except DataError as error:
                raise DataError(f"In the group {label}: {error}") from None
            if joint:
                fit.provenance["shared"] = {
                    "parameters": list(linked),
                    "joint fit": f"{panel.fingerprint} {seed}",
                }
            fit.provenance["group"] = {"column": column, "value": str(value), "label": groups.name(value)}
            announce(fit, label)
        return ByGroup(fits, groups.labels)

    def estimate_smm(
        self,
        data: Panel | Moments,
        run: Run,
        *,
        n: int | None = None,
        ages: tuple[float, float] | None = None,
        minimum: float | None = None,
        starts: int = 4,
        start: Mapping[str, Any] | None = None,
        max_iterations: int = 50,
    ) -> Estimate:
        r"""The simulated method of moments, which ``fit(targets, method="smm")`` runs with these options.

        It minimises :math:`\sum_k w_k (m_k(\theta) - d_k)^2` on fixed random numbers. The weight :math:`w_k` is the
        inverse of the target's variance where it has one, and otherwise of its square.

        Parameters
        ----------
        data
            ``Moments``; or a ``Panel``, whose targets are then those of ``facts(panel).moments()``.
        n
            The people in each simulation; by default enough for 400,000 person-periods.
        ages
            The age of entry and the oldest age; by default those that the targets need, or 25 and 60.
        minimum
            The least earnings that count in the targets, as a share of the geometric mean of those that do.
        starts, start
            The number of starts, and values of parameters around which they are drawn.
        max_iterations
            The most steps of each search.

        Examples
        --------
        >>> import pandas as pd
        >>> table = pd.DataFrame({"kind": "variance", "horizon": [1, 2, 5], "value": [0.12, 0.14, 0.2]})
        >>> fit = bd.ErrorComponents.canonical(intercept=False).fit(bd.Moments(table), method="smm", seed=1)
        >>> fit.summary()["estimate"].round(2).tolist()
        [0.02, 0.05]
        """
        settings = {"n": n, "ages": ages, "minimum": minimum, "starts": starts, "start": start}
        return registry.resolve("simulated_moments")(
            self, data, run, max_iterations=max_iterations, **settings
        )

    def sample(self, data: Data, *, draws: int = 1000, seed: int | None = None) -> Fit[P]:
        """Draw from the posterior."""
        raise NotImplementedError(f"{type(self).__name__} has no posterior.")

    def to_pymc(self, data: Data) -> "pm.Model":
        """Return the PyMC model that ``sample`` and ``method="map"`` use."""
        raise NotImplementedError(f"{type(self).__name__} is not a PyMC model.")

    def process(self, **params: Any) -> P:
        """Return the process with the given parameter values."""
        raise NotImplementedError

    def priors_for(self, data: Data | None = None) -> dict[str, Prior]:
        """Return the priors in force on these data; without data, those for a ``y`` of unit spread."""
        return self.default_priors(None if data is None else self.prepare(data)) | dict(self.priors)

    # What a family supplies, beside `process` and an `estimate_<method>` for each method.

    def prepare(self, data: Any) -> Any:
        """Check the data, and return the Panel or Moments to fit and to keep with the fit."""
        return as_panel(data)

    def default_method(self, data: Data) -> str:
        """The estimator of these data if none is named."""
        return self.methods[0]

    def search_space(self, like: Panel, outline: Outline) -> SearchSpace | None:
        """Where ``method="smm"`` searches, for simulations of the panel ``like``.

        With None, it starts from the model's own fit to a panel that resembles the targets.
        """
        return None

    def honours(self, method: str) -> frozenset[str]:
        """Which of ``"weights"``, ``"zeros"`` and ``"clusters"`` an estimator uses.

        Unused weights are refused, and the others cautioned. For clusters, sum scores by ``panel.clusters``.
        """
        return frozenset()

    def condense(self, blocks: PanelBlocks, seed: int, workers: Workers, options: dict[str, Any]) -> Moments:
        """The moments of a register, which the fit then keeps. Options that this uses up are removed."""
        raise TypeError(
            f"This estimator of {type(self).__name__} needs the records in memory, not in blocks. Use read_panel, "
            "on a sample of people if need be."
        )

    def with_origin_of(self, pooled: Panel) -> Self:
        """The model that condenses one group's blocks, given a sample of all the groups."""
        return self

    def fit_blocks(
        self,
        blocks: PanelBlocks,
        method: str,
        seed: int,
        workers: Workers,
        options: Mapping[str, Any],
        pooled: Panel | None,
    ) -> Fit[P] | Panel | None:
        """The fit of a register by a method that needs its records, or the panel if it is small; else None."""
        return None

    def joint_estimates(
        self, groups: Mapping[Hashable, Panel], names: Sequence[str], method: str, run: Run, **options: Any
    ) -> dict[Hashable, Estimate]:
        """Estimate the groups jointly, with the named parameters in common."""
        raise ValueError(
            f"{type(self).__name__} cannot share parameters between groups. ErrorComponents can."
        )

    def remark_on_blocks(self, estimate: Estimate, sample: Panel) -> None:
        """Add what a fit of the records would say of them, given a sample of a register's people."""

    def checks(self, fit: Fit[P], arrays: PanelArrays) -> Sequence[Check]:
        """The statistics on which the answers rest, which ``fit.checks`` sets beside the data's."""
        return []

    def arrays_to_check(self, process: P, panel: Panel) -> PanelArrays:
        """The outcome that those are statistics of, where it is not y itself."""
        return PanelArrays.of(panel)

    def expected(
        self, process: P, arrays: PanelArrays, statistics: Sequence[Statistic]
    ) -> Sequence[Expected]:
        """The process's value of each statistic on a panel of this design; by default from simulations."""
        return checks.averaged(statistics, checks.simulations(process, arrays.panel))

    def default_priors(self, data: Any) -> dict[str, Prior]:
        """Priors by name, scaled to the data; for a ``y`` of unit spread if ``data`` is None."""
        return {}

    def description(self) -> Description:
        """The title, the equations and the meaning of each parameter, for reports and tables."""
        return Description(type(self).__name__)

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        """Functions of a fit by name, the main one first. A docstring's first paragraph is the caption."""
        return {}

    def findings(self, fit: Fit[P]) -> list[str]:
        """The main results in plain sentences, for the head of the report."""
        return []

    def replicate_data(self, fit: Fit[P], kind: str, rng: np.random.Generator) -> Panel | Moments:
        """The data of one bootstrap replicate."""
        if isinstance(fit.data, Moments) and fit.method in (SMM, "gmm"):
            if kind != "people" or fit.data.replicates is None:
                raise DataError(
                    "A fit of moments is bootstrapped with kind='people', from their replicates. Read them with "
                    "read_moments(replicates=), or fit the model to a Panel."
                )
            return fit.data.with_values(rng.choice(fit.data.replicates))
        if not isinstance(fit.data, Panel):
            raise DataError("A bootstrap needs the records, and this fit has none. Fit the model to a Panel.")
        if kind == "people":
            return refit.resampled(fit.data, rng)
        return refit.simulated(fit.process, fit.data, rng)

    def reestimate(self, fit: Fit[P], data: Panel | Moments, seed: np.random.SeedSequence) -> Estimate:
        """Estimate one bootstrap replicate."""
        method, options = fit.point_estimator()
        estimator = getattr(self, f"estimate_{method}")
        return estimator(
            self._prepared_for(method, data), Run(seed, start=fit.process, replicate=True), **options
        )

    def correct_draws(self, estimate: Estimate) -> list[str]:
        """Correct a bootstrap's draws in place, for a bias that each replicate repeats, and return notes on it."""
        return []

    def specification(self) -> dict[str, Any]:
        """The arguments that rebuild this model."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.init}

    # Shared machinery.

    @property
    def estimators(self) -> tuple[str, ...]:
        """The family's own ``methods``, and ``"smm"``, which every family has."""
        return tuple(dict.fromkeys([*self.methods, SMM]))

    def _prepared_for(self, method: str, data: Data) -> Any:
        if method == SMM and isinstance(data, PanelBlocks):
            raise DataError("method='smm' fits a register's moments. Take them with facts(blocks).moments().")
        return data if method == SMM and isinstance(data, Moments) else self.prepare(data)

    def options_of(self, method: str) -> list[str]:
        """The names of an estimator's options."""
        parameters = inspect.signature(getattr(self, f"estimate_{method}")).parameters.values()
        return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]

    def _estimator(
        self, method: str | None, options: Mapping[str, object]
    ) -> tuple[str, Callable[..., Estimate]]:
        method = self.methods[0] if method is None else method
        check_choice("method", method, self.estimators)
        for name in options:
            if name == "checkpoint" and method in ("map", "ml"):
                continue
            check_choice(f"option of method {method!r}:", name, [*self.options_of(method), "seed", "workers"])
        return method, getattr(self, f"estimate_{method}")

    def again(
        self, fit: Fit, data: Data, method: str, options: Mapping[str, Any], *, checked: bool = True
    ) -> Fit[P]:
        """Fit this model as another fit was made, with its seed and its age origin, and raise no warning."""
        fit.require_alone("A refit")
        if method not in self.estimators:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ModelWarning)
                warnings.simplefilter("ignore", ConvergenceWarning)
                return self.sample(data, seed=fit.seed, **options)
        estimator = self._estimator(method, options)[1]
        return self.run_estimator(
            estimator, data, method, fit.seed, 1, options, earlier=fit.process, checked=checked
        )

    def run_estimator(
        self,
        estimator: Callable[..., Estimate],
        data: Data,
        method: str,
        seed: int | None,
        workers: Workers,
        options: Mapping[str, object],
        pooled: Panel | None = None,
        *,
        earlier: Process | None = None,
        checked: bool = True,
    ) -> Fit[P]:
        """Call ``estimator(data, run, **options)``, give the result its provenance, and check it against the data."""
        seed = fix_seed(seed)
        started = time.perf_counter()
        if not hasattr(workers, "submit"):
            check_count("workers", workers, 1)
        options = dict(options)
        if isinstance(data, PanelBlocks):
            found = self.fit_blocks(data, method, seed, workers, options, pooled)
            if isinstance(found, Fit):
                return found
            data = data if found is None else found
            options.pop("checkpoint", None)
        elif "checkpoint" in options:
            raise ValueError(
                "checkpoint resumes a fit of blocks, and these data are in memory. Leave it out."
            )
        own = self if pooled is None or not isinstance(data, PanelBlocks) else self.with_origin_of(pooled)
        if isinstance(data, PanelBlocks) and method != SMM:
            prepared = self.prepare(own.condense(data, seed, workers, options))
        else:
            prepared = self._prepared_for(method, data)
        honoured = self.honours("map" if method == "nuts" else method) | (
            {"weights", "clusters"} if method == SMM else set()
        )
        if isinstance(prepared, Panel):
            design_checks.require_honoured(prepared, honoured, f"{type(self).__name__} by {method!r}")
        run = Run(np.random.SeedSequence(seed), workers, None, pooled, prepared.fingerprint, earlier=earlier)
        with threadpool_limits(1), threads.using(workers):  # sums must not depend on the number of cores
            estimate = estimator(prepared, run, **options)
            if not all(np.isfinite(value).all() for value in estimate.process.params.values()):
                estimate.problems.append(
                    "Some estimates are not finite. Check the data, or simplify the model."
                )
                checked = False
            records = self._remark_on_design(estimate, data, prepared, honoured)
            ran = estimate.details.get(SAMPLER, method)
            fit: Fit[P] = Fit(estimate, prepared, record(prepared, ran, seed, options, 0.0))
            if checked and records is not None:
                remedies.check(fit, records)
        fit.provenance["seconds"] = time.perf_counter() - started
        return fit

    def _remark_on_design(
        self, estimate: Estimate, data: Data, prepared: Panel | Moments, honoured: frozenset[str]
    ) -> Panel | None:
        """Add what the design calls for, and return the records that there are to check the fit against."""
        if isinstance(prepared, Panel):
            design_checks.remark(estimate, prepared, honoured)
            return prepared
        if not isinstance(data, PanelBlocks):
            return None
        sample = design_checks.sample_of_blocks(data, estimate)
        self.remark_on_blocks(estimate, sample)
        design_checks.remark(estimate, sample, honoured)
        return sample

    def __repr__(self) -> str:
        spec = self.specification()
        priors = spec.pop("priors")
        shown = [f"{name}={' '.join(repr(value).split())}" for name, value in spec.items()]
        return f"{type(self).__name__}({', '.join(shown + ([f'priors={priors}'] if priors else []))})"

    def __str__(self) -> str:
        lines = [f"  {name} ~ {prior}" for name, prior in self.priors_for().items()]
        heading = ["Priors (defaults are shown for a y of unit spread, and scale with the data):"]
        return "\n".join([repr(self), *(heading if lines else []), *lines])


def _given_estimate(estimate: Estimate, data: object, run: Run, **options: object) -> Estimate:
    return estimate


def announce[F: Fit](fit: F, group: str = "") -> F:
    """Warn of a new fit's problems and cautions, and return it."""
    fit.announce(group)
    return fit
