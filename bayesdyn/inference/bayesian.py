"""MAP, posterior sampling and PyMC models for any family that can state its ``Problem``."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesdyn.core import design_checks
from bayesdyn.core.errors import ModelWarning, warn
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import MAX_GROUPS, Data, Model, announce
from bayesdyn.core.process import Process, as_panel
from bayesdyn.core.provenance import fix_seed
from bayesdyn.core.run import Run, Workers
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.labels import ByGroup
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference import register_fit
from bayesdyn.inference.group_posteriors import GroupPosteriors
from bayesdyn.inference.problem import Problem

if TYPE_CHECKING:
    import pymc as pm

    from bayesdyn.inference.register_plan import RegisterPlan

__all__ = ["BayesianModel", "Problem"]

MAX_STEPS = 1_000_000  # draws kept over all chains, and tuning steps of each
MAX_CHAINS = 256


@dataclass(frozen=True, repr=False)
class BayesianModel[P: Process](Model[P]):
    """A model that gets MAP, ``sample``, ``to_pymc``, ``observe`` and ``from_trace`` from its ``problem``."""

    default_target_accept: ClassVar[float] = 0.8
    default_tune: ClassVar[int] = 400
    default_chains: ClassVar[int] = 4

    def problem(self, data: Any, run: Run) -> Problem[P]:
        """The priors and the likelihood of the prepared data. ``honours("map")`` speaks for all its uses."""
        raise NotImplementedError

    def key_quantities(self, process: Any) -> Mapping[str, xr.DataArray]:
        """What users will publish, if not the parameters: these must then pass the strict checks."""
        return {}

    def register_plan(self, method: str) -> "type[RegisterPlan] | None":
        """How ``"map"`` or ``"ml"`` works over the blocks of a register, if it does."""
        return None

    def fit_blocks(
        self,
        blocks: PanelBlocks,
        method: str,
        seed: int,
        workers: Workers,
        options: Mapping[str, Any],
        pooled: Panel | None,
    ) -> Fit[P] | Panel | None:
        if method not in ("map", "ml") or (plan := self.register_plan(method)) is None:
            return None
        from bayesdyn.inference import register

        estimator = partial(register.estimate, self, plan, method)
        return register_fit.fit(self, estimator, blocks, method, seed, workers, options, pooled)

    def _stated(self, data: Data) -> tuple[Problem[P], Panel | Moments]:
        prepared = self.prepare(data)
        if isinstance(prepared, Panel):
            design_checks.require_honoured(prepared, self.honours("map"), type(self).__name__)
            for caution in design_checks.zeros_caution(prepared, self.honours("map")):
                warn(caution, ModelWarning)
        return self.problem(prepared, Run(np.random.SeedSequence(0))), prepared

    def to_pymc(self, data: Data) -> "pm.Model":
        """Return the PyMC model that ``sample`` and ``method="map"`` use, to inspect, sample or extend.

        The data are an observed variable with dims, a log density by person and random draws.

        Examples
        --------
        >>> model = bd.ErrorComponents.rip().to_pymc(bd.datasets.nlsy())
        >>> model.named_vars_to_dims["y"]
        ('person', 'period')
        """
        from bayesdyn.inference import statement

        return statement.standalone(*self._stated(data), internal=False).model

    def observe(self, name: str, data: Data, /, **params: object) -> Any:
        """Add the data to the PyMC model in context, as an observed variable of this process, and return it.

        Parameters
        ----------
        name
            That of the variable. Its dimensions, and the parameters that it adds, are called
            ``{name}_person``, ``{name}_rho`` and so on.
        **params
            Tensors or numbers for some of the parameters. The rest get their priors.

        Examples
        --------
        >>> import pymc as pm
        >>> with pm.Model() as model:
        ...     rho = pm.Beta("rho", 8, 2)
        ...     y = bd.ErrorComponents.rip().observe("men", bd.datasets.nlsy(), rho=rho)
        >>> "men_var_alpha" in model.named_vars
        True
        """
        from bayesdyn.inference import statement

        return statement.within(*self._stated(data), name, params)

    def from_trace(self, trace: xr.DataTree, data: Data, *, robust: bool = False) -> Fit[P]:
        """Turn your own draws of ``to_pymc(data)`` into a fit, checked like any posterior.

        Parameters
        ----------
        trace
            The result of ``pm.sample``. Draws without a sampler's statistics, such as ADVI's, are called
            approximate, and have not converged.
        robust
            Whether to calibrate the draws, as ``sample`` does. By default they stay as they are, and the fit
            has a caution if they are much too narrow.
        """
        from bayesdyn.inference.nuts import sampler_of
        from bayesdyn.inference.posterior import Posterior

        def adopt(prepared: Panel | Moments, run: Run, *, robust: bool) -> Estimate:
            posterior = Posterior(self.problem(prepared, run), prepared, compiled=False)
            return posterior.adopt(trace, self.key_quantities, robust)

        fit = self.run_estimator(adopt, data, "nuts", 0, 1, {"robust": _switch(robust)})
        fit.provenance["method"] = sampler_of(trace)
        return announce(fit)

    def sample(
        self,
        data: Data,
        *,
        draws: int | Literal["auto"] = 1000,
        tune: int | None = None,
        chains: int | None = None,
        seed: int | None = None,
        cores: int | None = None,
        target_accept: float | None = None,
        robust: bool = True,
    ) -> Fit[P]:
        """Draw from the posterior with NUTS, started around the mode and whitened by the curvature there.

        The draws are checked for divergences, tree depth, E-BFMI, R-hat, and the effective sample size of the
        bulk and the tails. A failed check raises a ``ConvergenceWarning`` and makes ``converged`` False.

        Parameters
        ----------
        data
            A ``Panel``, or ``Moments`` where the model takes them.
        draws, tune, chains
            Draws kept and tuning steps in each chain, and the number of chains. By default 4 chains tune
            for 400 steps, unless the model's page says otherwise. At most a million draws are kept in all.
            ``draws="auto"`` goes on until the checks pass, up to 10,000 a chain. It tries faster samplers
            first, and turns to NUTS if they diverge, mix slowly or are biased. ``fit.method`` says which ran.
        seed
            Fixes the result for any ``cores``.
        cores
            Chains to run at once; by default as many as the machine allows.
        target_accept
            Raise it towards 1 to remove divergences.
        robust
            Where the likelihood is known to be wrong or has survey weights, stretch the draws to errors
            clustered by person. The estimate, the diagnostics and LOO are those of the plain posterior.
        """
        options = self._sampler_options(draws, tune, chains, cores, target_accept, robust)
        return announce(self.run_estimator(self._sample_nuts, data, "nuts", seed, 1, options))

    def sample_by(
        self,
        panel: Panel,
        column: str,
        *,
        pool: Sequence[str] | str = (),
        draws: int | Literal["auto"] = 1000,
        tune: int | None = None,
        chains: int | None = None,
        seed: int | None = None,
        cores: int | None = None,
        target_accept: float | None = None,
        robust: bool = True,
    ) -> GroupPosteriors:
        r"""Draw from the posterior of each group, with some parameters partly pooled.

        A pooled parameter is :math:`x_g \sim N(\mu, \tau^2)` over groups, on its unconstrained scale, such as the
        log of a variance. The data decide :math:`\tau`, so small groups borrow from the rest as far as the groups
        are alike. Each likelihood is calibrated to its clustered errors before the groups are pooled.

        Parameters
        ----------
        panel, column
            As in :meth:`fit_by`.
        pool
            The parameters to pool, by the names of their priors. The others are each group's own.
        draws, tune, chains, seed, cores, target_accept, robust
            As in :meth:`sample`.

        Returns
        -------
        dict
            A ``Fit`` for each value of the column, whose ``tables["population"]`` has :math:`\mu` on the parameter's
            own scale, and :math:`\tau`. The dict's ``loo()`` scores all groups together.

        Examples
        --------
        >>> model = bd.ErrorComponents.canonical()
        >>> fits = model.sample_by(bd.datasets.nlsy(), "black", pool=["var_walk"], seed=1)  # doctest: +SKIP
        >>> fits[1].tables["population"].index.tolist()  # doctest: +SKIP
        ['typical var_walk', 'spread of var_walk']
        """
        options = self._sampler_options(draws, tune, chains, cores, target_accept, robust)
        groups = as_panel(panel).groups(column, most=MAX_GROUPS)
        names = [pool] if isinstance(pool, str) else list(dict.fromkeys(pool))
        seed = fix_seed(seed)
        run = Run(np.random.SeedSequence(seed), pooled=panel, fingerprint=panel.fingerprint)
        joint = self._pooled(groups, column, names, run, **options) if names else {}
        fits = self.fits_of_groups(
            panel, column, groups, self._sample_nuts, "nuts", seed, 1, options, joint, names
        )
        return GroupPosteriors(fits, fits.labels)

    def _pooled(
        self,
        groups: ByGroup[Panel],
        column: str,
        names: list[str],
        run: Run,
        *,
        robust: bool,
        **settings: Any,
    ) -> dict[Hashable, Estimate]:
        from bayesdyn.inference import pooling
        from bayesdyn.inference.nuts import SamplerSettings

        if len(groups) < 2:
            raise DataError(f"Column {column!r} has only one value, so there is nothing to pool. Use sample.")
        problems = {}
        with threadpool_limits(1):
            for value, group in groups.items():
                try:
                    prepared = self.prepare(group)
                    design_checks.require_honoured(prepared, self.honours("map"), type(self).__name__)
                    problems[value] = (self.problem(prepared, run), prepared)
                except DataError as error:
                    raise DataError(f"In the group {column} = {groups.name(value)}: {error}") from None
            return pooling.sample(
                problems, names, run, SamplerSettings(**settings), self.key_quantities, robust
            )

    def _sampler_options(
        self,
        draws: int | str,
        tune: int | None,
        chains: int | None,
        cores: int | None,
        target_accept: float | None,
        robust: bool,
    ) -> dict[str, Any]:
        chains = check_count("chains", self.default_chains if chains is None else chains, 1, MAX_CHAINS)
        if isinstance(draws, str) and draws != "auto":
            raise ValueError(f"draws must be a whole number or 'auto', not {draws!r}.")
        if draws != "auto":
            draws = check_count(f"With {chains} chains, draws", draws, 8, MAX_STEPS // chains)
        options = {
            "draws": draws,
            "tune": check_count("tune", self.default_tune if tune is None else tune, 1, MAX_STEPS),
            "chains": chains,
            "cores": None if cores is None else check_count("cores", cores, 1),
            "target_accept": self.default_target_accept if target_accept is None else target_accept,
            "robust": _switch(robust),
        }
        if target_accept is not None and not 0 < target_accept < 1:
            raise ValueError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
        return options

    def estimate_map(
        self, data: Panel | Moments, run: Run, *, max_iterations: int = 2000, robust: bool = True
    ) -> Estimate:
        """The posterior mode, with draws from the normal approximation there."""
        from bayesdyn.inference.posterior import Posterior

        check_count("max_iterations", max_iterations, 1)
        problem = self.problem(data, run)
        posterior = Posterior(
            problem, data, compiled=problem.search.compile_for_map, max_iterations=max_iterations
        )
        return posterior.laplace(run, _switch(robust))

    def _sample_nuts(self, data: Panel | Moments, run: Run, *, robust: bool, **settings: Any) -> Estimate:
        from bayesdyn.inference.nuts import SamplerSettings
        from bayesdyn.inference.posterior import Posterior

        posterior = Posterior(self.problem(data, run), data, compiled=True)
        return posterior.sample(run, SamplerSettings(**settings), self.key_quantities, robust)


def _switch(robust: bool) -> bool:
    check_choice("value of robust", robust, (True, False))
    return bool(robust)
