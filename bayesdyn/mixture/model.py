"""The specification of the process with mixture shocks."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.core.checks import Check
from bayesdyn.core.description import Description
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Data
from bayesdyn.core.priors import Prior
from bayesdyn.core.process import as_panel
from bayesdyn.core.run import Run
from bayesdyn.core.space import Outline, SearchSpace
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.data.formula import formula_columns
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference.bayesian import BayesianModel, Problem
from bayesdyn.mixture import checks, description, parameters, search_space
from bayesdyn.mixture import context as contexts
from bayesdyn.mixture.context import MixtureContext
from bayesdyn.mixture.filtering import MOST_COMPONENTS, MOST_NODES
from bayesdyn.mixture.posterior import MixtureLikelihood, Units
from bayesdyn.mixture.process import MixtureProcess
from bayesdyn.moments.arrays import PanelArrays

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesdyn.inference.register_plan import RegisterPlan

_MOST_NORMALS = 5
_MOST_SUBPERIODS = 12
_LEAST_PEOPLE = 20
_USUAL_AGES = (25.0, 60.0)
_SWITCHES = ("slope", "ma", "volatility", "nonemployment", "long_spells", "partial_years")


@dataclass(frozen=True, repr=False)
class MixtureShocks(BayesianModel[MixtureProcess]):
    r"""The earnings process of Guvenen, Karahan, Ozkan and Song (2021), estimated by its likelihood.

    .. math:: y = g(t) + \alpha + \beta t + z + \varepsilon + \theta \varepsilon_{-1}, \qquad z = \rho z_{-1} + \eta

    Each shock is a mixture of normals with mean zero, times a scale of the person's own. :math:`t` is years since the
    period before entry, in which :math:`z` starts, and the profile :math:`g` is quadratic.

    Parameters
    ----------
    persistent_normals, transitory_normals
        The number of normals in each shock (1 to 5). The widest comes first.
    slope, ma
        Whether there is a slope :math:`\beta` of one's own, and a moving-average term :math:`\theta`.
    volatility
        Whether a person's shocks are :math:`e^{v u}` times as large, with :math:`u` her own standard normal and a
        loading :math:`v` for each shock.
    nonemployment
        Whether to model the periods in ``panel.zeros`` too. Their chance is logistic in t, z and their product.
    long_spells
        Whether that logit also has last period's status, and a propensity of her own. It implies ``nonemployment``.
    partial_years
        Whether the first and last period of a spell, and those beside a gap, have a mean and noise of their own.
    subperiods
        The times that shocks arrive in a period, whose y is then the log of its mean earnings. Above 1 the parameters
        are a subperiod's, and only ``method="smm"`` fits them.
    varying
        A formula for any parameter, as in ``{"rho": "poly(age, 2)"}``, or for all of a shock's and its overall mean,
        as in ``{"persistent": "recession"}``. The parameter is then its value at the mean covariates, and
        ``rho_on`` has the slopes: of its log if it is a scale, and of its log odds if it is a chance.
    fixed
        Values of parameters that are not to be estimated.
    entry_age
        The age at which careers start; by default the youngest at which more than a few people are seen.
    components, nodes
        The normals that the filter keeps, by default one for each pair of the shocks' normals; and the points at which
        own volatility is integrated, by default 7 to 11. A fit cautions if more would move it.
    priors
        Replacements for default priors, by name. ``print(model)`` lists the names.

    Examples
    --------
    >>> fit = bd.MixtureShocks().fit(bd.datasets.nlsy(), seed=1)
    >>> fit.process.shocks().dims
    ('shock', 'statistic')
    """

    persistent_normals: int = 2
    transitory_normals: int = 2
    slope: bool = False
    ma: bool = False
    volatility: bool = True
    nonemployment: bool = False
    long_spells: bool = False
    partial_years: bool = False
    subperiods: int = 1
    varying: Mapping[str, str] = field(default_factory=dict, hash=False)
    fixed: Mapping[str, Any] = field(default_factory=dict, hash=False)
    _: KW_ONLY
    entry_age: float | None = None
    components: int | None = None
    nodes: int | None = None

    methods = ("map", "ml", "smm")
    process_type = MixtureProcess
    default_tune = 200
    default_chains = 2
    default_target_accept = 0.9

    def __post_init__(self) -> None:
        for shock, count in parameters.normals_of(self).items():
            check_count(f"{shock}_normals", count, 1, _MOST_NORMALS)
        for name in _SWITCHES:
            check_choice(f"value of {name}:", getattr(self, name), (False, True))
            object.__setattr__(self, name, bool(getattr(self, name)))
        object.__setattr__(self, "nonemployment", self.nonemployment or self.long_spells)
        if check_count("subperiods", self.subperiods, 1, _MOST_SUBPERIODS) > 1 and self.partial_years:
            raise ValueError("With subperiods, nonemployment=True describes years that are worked in part.")
        if self.components is not None:
            check_count("components", self.components, 1, MOST_COMPONENTS)
        if self.nodes is not None:
            check_count("nodes", self.nodes, 3, MOST_NODES)
        if self.entry_age is not None:
            object.__setattr__(self, "entry_age", float(parameters.checked("entry_age", self.entry_age, ())))
        self._check_varying_and_fixed()
        super().__post_init__()

    def _check_varying_and_fixed(self) -> None:
        if not isinstance(self.varying, Mapping) or not all(
            isinstance(f, str) for f in self.varying.values()
        ):
            raise ValueError(f"varying must be like {{'rho': 'poly(age, 2)'}}, not {self.varying!r}.")
        if not isinstance(self.fixed, Mapping):
            raise ValueError(f"fixed must be like {{'rho': 0.97}}, not {self.fixed!r}.")
        for formula in self.varying.values():
            formula_columns(formula)
        dims = parameters.dims_of(self, self.partial_years)
        sizes = {f"{shock}_normal": (count,) for shock, count in parameters.normals_of(self).items()}
        fixed = {}
        for name, value in self.fixed.items():
            check_choice("parameter", name, dims)
            shape = sizes.get("".join(dims[name])) if dims[name] else ()
            fixed[name] = parameters.checked(name, value, shape).tolist()
        object.__setattr__(self, "fixed", fixed)
        object.__setattr__(self, "varying", dict(self.varying))

    def process(  # type: ignore[override]
        self, *, ages: tuple[float, float] | None = None, like: Panel | None = None, **params: ArrayLike
    ) -> MixtureProcess:
        """Return the process with the given parameters.

        Parameters
        ----------
        ages
            The age of entry and the oldest age; by default 25 and 60.
        like
            Instead, a panel from which to take the ages, the length of a period and the means of the covariates, as a
            fit would. Without one a period is a year, and covariates other than age are numbers with a mean of 0.
        **params
            ``rho`` and each shock's ``sd_`` must be given, and so must ``chance_`` for a mixture and
            ``nonemployment`` if it is modelled. The rest default to 0.

        Examples
        --------
        >>> process = bd.MixtureShocks(2, 1).process(
        ...     rho=0.96, chance_persistent=[0.2, 0.8], mean_persistent=[-0.2, 0.05], sd_persistent=[0.4, 0.05],
        ...     sd_transitory=0.1,
        ... )
        >>> round(process.shocks().sel(shock="persistent", statistic="skewness").item(), 1)
        -2.2
        """
        if like is not None and ages is not None:
            raise ValueError("Give either ages= or like=, not both.")
        if like is None:
            context = contexts.stated(self, ages or (self.entry_age or _USUAL_AGES[0], _USUAL_AGES[1]))
        else:
            context = contexts.of_sample(self, as_panel(like))
        shapes = parameters.shapes_of(self, context)
        for name in params:
            check_choice("parameter", name, shapes)
        values = {**parameters.constants(self), **self.fixed, **params}
        needed = [
            "rho",
            "nonemployment",
            *(f"{part}_{s}" for s in parameters.SHOCKS for part in ("chance", "sd")),
        ]
        if missing := [name for name in needed if name in shapes and name not in values]:
            raise ValueError(f"The process needs a value of {', '.join(missing)}.")
        checked = {
            name: parameters.checked(name, values.get(name, 0.0), shape) for name, shape in shapes.items()
        }
        return MixtureProcess(self, checked, context)

    def default_method(self, data: Data) -> str:
        return "smm" if isinstance(data, Moments) or self.subperiods > 1 else "map"

    def search_space(self, like: Panel, outline: Outline) -> SearchSpace:
        return search_space.of(self, like, outline)

    def honours(self, method: str) -> frozenset[str]:
        return frozenset({"weights", "clusters"} | ({"zeros"} if self.nonemployment else set()))

    def prepare(self, data: Data) -> Panel:
        if isinstance(data, Moments):
            raise DataError("The likelihood needs the records. Fit moments with method='smm'.")
        panel = as_panel(data)
        panel.require_periods(3 + self.ma, "MixtureShocks")
        if panel.n_people < _LEAST_PEOPLE:
            raise DataError(
                f"MixtureShocks needs at least {_LEAST_PEOPLE} people, and the panel has {panel.n_people}."
            )
        if self.nonemployment and not panel.has_zeros:
            raise DataError(
                'nonemployment=True models periods without earnings, and the panel has none. Read it with zeros="keep".'
            )
        return panel

    def register_plan(self, method: str) -> "type[RegisterPlan]":
        from bayesdyn.mixture.register import MixturePlan

        return MixturePlan

    def _context(self, panel: Panel, run: Run) -> MixtureContext:
        if run.start is not None:
            return run.start.context
        if run.pooled is None:
            has_origin = isinstance(run.earlier, MixtureProcess) and run.earlier.context["has_age"]
            return contexts.of_sample(
                self, panel, cast(Any, run.earlier).context["ages"][0] if has_origin else None
            )
        # Groups are compared at the same age and covariates.
        pooled = contexts.of_sample(self, run.pooled)
        own = contexts.of_sample(self, panel, pooled["ages"][0])
        return own | {"mean_age": pooled["mean_age"], "designs": pooled["designs"], "ages": pooled["ages"]}

    def _likelihood(self, panel: Panel, run: Run) -> MixtureLikelihood:
        context = self._context(panel, run)
        shapes = parameters.shapes_of(self, context)
        if self.partial_years and not context["partial"]:
            raise DataError(
                "partial_years=True needs spells that begin or end inside the survey, and too few do."
            )
        values = {name: np.zeros(shape) for name, shape in shapes.items()} | parameters.constants(self)
        values |= {name: parameters.checked(name, value, shapes[name]) for name, value in self.fixed.items()}
        priors = parameters.default_priors(self, context, *Units.of(panel)) | dict(self.priors)
        if not priors:
            raise ValueError(
                "Every parameter is fixed, so there is nothing to estimate. Use model.process()."
            )
        likelihood = MixtureLikelihood(MixtureProcess(self, values, context), panel, priors)
        if self.ma and "theta" not in self.fixed and likelihood.filter.careers.stride > 1:
            raise DataError(
                "theta needs earnings in consecutive years, and the waves are further apart. Use ma=False."
            )
        return likelihood

    def default_priors(self, data: Panel | None) -> dict[str, Prior]:
        if data is None:
            return parameters.default_priors(self, contexts.without_sample(self, _USUAL_AGES), *Units())
        return parameters.default_priors(self, contexts.of_sample(self, data), *Units.of(data))

    def problem(self, data: Panel, run: Run) -> Problem[MixtureProcess]:
        return self._likelihood(data, run).problem(cast(MixtureProcess | None, run.start))

    def estimate_map(  # type: ignore[override]
        self, data: Panel, run: Run, *, max_iterations: int = 2000, robust: bool = True
    ) -> Estimate:
        from bayesdyn.mixture.estimation import Corrected

        check_count("max_iterations", max_iterations, 1)
        check_choice("value of robust", robust, (True, False))
        posterior = Corrected(self._likelihood(data, run), run, compiled=False, max_iterations=max_iterations)
        return posterior.finished(posterior.laplace(run, robust), run)

    def estimate_ml(self, data: Panel, run: Run, *, max_iterations: int = 2000) -> Estimate:
        from bayesdyn.mixture.estimation import Corrected

        check_count("max_iterations", max_iterations, 1)
        posterior = Corrected(self._likelihood(data, run), run, compiled=False, max_iterations=max_iterations)
        return posterior.finished(posterior.maximum_likelihood(run), run)

    def _sample_nuts(self, data: Any, run: Run, *, robust: bool, **settings: Any) -> Estimate:
        from bayesdyn.inference.nuts import SamplerSettings
        from bayesdyn.mixture.estimation import Corrected

        posterior = Corrected(self._likelihood(data, run), run, compiled=True)
        return posterior.finished(
            posterior.sample(run, SamplerSettings(**settings), self.key_quantities, robust), run
        )

    def checks(self, fit: Fit[MixtureProcess], arrays: PanelArrays) -> list[Check]:
        return checks.against_data(fit.process, arrays, by_likelihood=fit.method != "smm")

    def key_quantities(self, process: MixtureProcess) -> Mapping[str, xr.DataArray]:
        return {
            "rho": xr.DataArray(process.params["rho"]),
            "shocks": process.shocks().drop_sel(statistic="mean"),
        }

    def description(self) -> Description:
        return description.describe(self)

    def plots(self) -> Mapping[str, Callable[..., "Figure"]]:
        from bayesdyn.mixture import plots

        shown = [plots.shocks, plots.profile, *([plots.nonemployment] if self.nonemployment else [])]
        return {plot.__name__: plot for plot in shown}

    def findings(self, fit: Fit[MixtureProcess]) -> list[str]:
        from bayesdyn.mixture import plots

        return plots.findings(fit)
