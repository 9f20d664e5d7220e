"""A frozen specification, and the path from it to a fit."""

import inspect
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from threadpoolctl import threadpool_limits

from bayesdyn.core.errors import ConvergenceWarning
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.priors import Prior, as_prior
from bayesdyn.core.process import Process, as_panel
from bayesdyn.core.provenance import fix_seed, record
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.panel import Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Run:
    """What every estimator is told, beside the data and its own options."""

    seed: np.random.SeedSequence
    workers: Any = 1
    # In a bootstrap, the full-sample estimate. Start there, keep its context, and skip standard errors.
    start: Process | None = None

    def rng(self) -> np.random.Generator:
        """Return a new stream, independent of those handed out before."""
        return np.random.default_rng(self.seed.spawn(1)[0])


@dataclass(frozen=True, repr=False)
class Model:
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

    def __post_init__(self) -> None:
        for name in self.priors or {}:
            check_choice("prior", name, self.default_priors(None))
        object.__setattr__(self, "priors", {k: as_prior(k, v) for k, v in (self.priors or {}).items()})

    def fit(
        self,
        data: Any,
        *,
        method: str | None = None,
        seed: int | None = None,
        workers: Any = 1,
        **options: Any,
    ) -> Fit:
        """Estimate the model.

        Parameters
        ----------
        data
            A ``Panel``, or ``Moments`` where the model takes them.
        method
            One of ``model.methods``; by default the first.
        seed
            Fixes the result for any ``workers``. If left out, one is drawn and stored with the fit.
        workers
            A number of local processes, or a ``dask.distributed.Client``.
        **options
            Settings of the estimator, such as ``starts``.
        """
        method = self.methods[0] if method is None else method
        check_choice("method", method, self.methods)
        estimator = getattr(self, f"estimate_{method}")
        known = [p.name for p in inspect.signature(estimator).parameters.values() if p.kind is p.KEYWORD_ONLY]
        for name in options:
            check_choice(f"option of method {method!r}:", name, [*known, "seed", "workers"])
        return self._run(estimator, data, method, seed, workers, options)

    def sample(self, data: Any, *, draws: int = 1000, seed: int | None = None) -> Fit:
        """Draw from the posterior."""
        raise NotImplementedError(f"{type(self).__name__} has no posterior.")

    def to_pymc(self, data: Any) -> Any:
        """Return the PyMC model that ``sample`` and ``method="map"`` use."""
        raise NotImplementedError(f"{type(self).__name__} is not a PyMC model.")

    def process(self, **params: Any) -> Process:
        """Return the process with the given parameter values."""
        raise NotImplementedError

    def priors_for(self, data: Any = None) -> dict[str, Prior]:
        """Return the priors in force on these data; without data, those for a ``y`` of unit spread."""
        return self.default_priors(None if data is None else self.prepare(data)) | dict(self.priors)

    # What a family supplies, beside `process` and a `estimate_<method>` for each method.

    def prepare(self, data: Any) -> Any:
        """Check the data, and return the Panel or Moments to fit and to keep with the fit."""
        return as_panel(data)

    def condense(self, blocks: PanelBlocks, seed: int, workers: Any, options: dict[str, Any]) -> Any:
        """The moments of a register, which the fit then keeps. Options that this uses up are removed."""
        raise TypeError(
            f"{type(self).__name__} needs the records in memory, not in blocks. Use read_panel, on a sample of "
            "people if need be."
        )

    def default_priors(self, data: Any) -> dict[str, Prior]:
        """Priors by name, scaled to the data; for a ``y`` of unit spread if ``data`` is None."""
        return {}

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        """Functions of a fit by name, the main one first. A docstring's first paragraph is the caption."""
        return {}

    def findings(self, fit: Fit) -> list[str]:
        """The main results in plain sentences, for the head of the report."""
        return []

    def replicate_data(self, fit: Fit, kind: str, rng: np.random.Generator) -> Any:
        """The data of one bootstrap replicate."""
        if not isinstance(fit.data, Panel):
            raise DataError("A bootstrap needs the records, and this fit has none. Fit the model to a Panel.")
        return fit.data.resample(rng) if kind == "people" else fit.process.simulate(like=fit.data, seed=rng)

    def reestimate(self, fit: Fit, data: Any, seed: np.random.SeedSequence) -> Estimate:
        """Estimate one bootstrap replicate."""
        method, options = fit.point_estimator()
        return getattr(self, f"estimate_{method}")(
            self.prepare(data), Run(seed, start=fit.process), **options
        )

    # Shared machinery.

    def _run(
        self,
        estimator: Callable[..., Estimate],
        data: Any,
        method: str,
        seed: int | None,
        workers: Any,
        options: Mapping[str, Any],
    ) -> Fit:
        """Call an estimator, give its result a provenance, and warn if it cannot be trusted."""
        seed, started = fix_seed(seed), time.perf_counter()
        if not hasattr(workers, "submit"):
            check_count("workers", workers, 1)
        options = dict(options)
        data = self.prepare(
            self.condense(data, seed, workers, options) if isinstance(data, PanelBlocks) else data
        )
        with threadpool_limits(1):  # sums must not depend on the number of cores
            estimate = estimator(data, Run(np.random.SeedSequence(seed), workers), **options)
        if not all(np.isfinite(value).all() for value in estimate.process.params.values()):
            estimate.problems.append("Some estimates are not finite. Check the data, or simplify the model.")
        fit = Fit(estimate, data, record(data, method, seed, options, time.perf_counter() - started))
        if estimate.problems:
            warnings.warn(
                f"{type(self).__name__}: {' '.join(estimate.problems)}", ConvergenceWarning, stacklevel=3
            )
        return fit

    def specification(self) -> dict[str, Any]:
        """The arguments that rebuild this model."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.init}

    def __repr__(self) -> str:
        spec = self.specification()
        priors = spec.pop("priors")
        shown = [f"{name}={' '.join(repr(value).split())}" for name, value in spec.items()]
        return f"{type(self).__name__}({', '.join(shown + ([f'priors={priors}'] if priors else []))})"

    def __str__(self) -> str:
        lines = [f"  {name} ~ {prior}" for name, prior in self.priors_for().items()]
        heading = ["Priors (defaults are shown for a y of unit spread, and scale with the data):"]
        return "\n".join([repr(self), *(heading if lines else []), *lines])
