"""The gaps form of the process as a PyMC model, and its default priors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdyn.core.priors import Prior
from bayesdyn.inference.hermite import term_scales
from bayesdyn.nonlinear import law
from bayesdyn.nonlinear.layout import Spells
from bayesdyn.nonlinear.process import NonlinearProcess

if TYPE_CHECKING:
    import pymc as pm

# The prior median of each block's standard deviation, as a share of that of y.
_SPREAD = {"initial": 0.8, "transition": 0.35, "epsilon": 0.35}
_NORMAL_TAIL_RATE = 2.2  # one over a standard normal's mean excess beyond its 11/12 quantile


def default_priors(degree: int, age_degree: int, count: int, mean: float, sd: float) -> dict[str, Prior]:
    """Return priors centred on a Gaussian AR(1) with noise, which shrink a term more the higher its order."""
    order = np.arange(count - 1)
    # Level, skew and peakedness of the gaps are left to the data; wiggles across the knots are not.
    across = np.where(order <= 2, 1 / (1 + np.minimum(order, 1)), 1 / np.maximum(order, 1) ** 2)
    priors = {}
    for block in law.BLOCKS:
        in_eta, in_age = np.indices((degree + 1 if block == "transition" else 1, age_degree + 1)).reshape(
            2, -1
        )
        size = term_scales(int(in_eta.max()), age_degree)
        if block != "epsilon":
            centre = mean * (in_eta + in_age == 0) + 0.8 * sd * ((in_eta == 1) & (in_age == 0))
            priors[f"{block}_median"] = Prior("Normal", mu=centre, sigma=0.5 * sd * size)
        spread = _SPREAD[block] * sd
        priors[f"{block}_gap"] = Prior("Normal", mu=np.log(spread) * (order == 0), sigma=across)
        if len(size) > 1:
            sigma = 0.3 * np.outer(size[1:], across[: law.SHAPE_ORDERS])
            priors[f"{block}_gap_slope"] = Prior("Normal", mu=0, sigma=sigma)
        priors[f"{block}_tails"] = Prior("LogNormal", mu=np.log(_NORMAL_TAIL_RATE / spread), sigma=0.7)
    return priors


def prior_centre(model: Any, context: Mapping[str, Any]) -> NonlinearProcess:
    """Return the process at the centre of the default priors."""
    priors = default_priors(
        model.degree, context["age_degree"], model.quantiles, context["y_mean"], context["y_sd"]
    )
    params = {}
    for name, prior in priors.items():
        centre = np.broadcast_to(prior.arguments["mu"], np.shape(prior.arguments["sigma"]) or (2,))
        params[name] = np.exp(centre) if name.endswith("tails") else centre
    return NonlinearProcess(model, params, context)


def build_model(template: NonlinearProcess, priors: Mapping[str, Prior], spells: Spells) -> "pm.Model":
    """Return the PyMC model, with eta integrated out in the potential ``y``."""
    import pymc as pm
    import pytensor.tensor as pt

    from bayesdyn.nonlinear.ops import GridLoglik

    context, spec, dims = template.context, template.model, template.parameter_dims()
    grid, batches = law.make_grid(context, spec.nodes), spells.batches
    used = {dim for name in template.params for dim in dims[name]}
    with pm.Model(coords={k: v for k, v in template.parameter_coords().items() if k in used}) as model:
        params = {
            name: priors[name].build(name, dims=dims[name], shape=value.shape)
            for name, value in template.params.items()
        }

        def basis(name: str, bounded: bool) -> Any:
            values = law.tensor_basis(context, spec.degree, grid, spells.ages[:, None], bounded)
            return pm.Data(name, values.reshape(-1, values.shape[-1]))

        by_age = pm.Data("age_basis", law.age_basis(context, spells.ages))
        bases = {"transition": (basis("median_basis", False), basis("gap_basis", True))}
        knots = [
            law.gap_knots(params, block, *bases.get(block, (by_age, by_age)), spec.quantiles, pt.exp)
            for block in law.BLOCKS
        ]
        rates = pt.stack([params[f"{block}_tails"] for block in law.BLOCKS])
        # pm.Data refuses NaN, which is how the kernel knows a gap.
        y = pt.switch(
            pm.Data("gap", np.isnan(batches.y)), np.nan, pm.Data("earnings", np.nan_to_num(batches.y))
        )
        data = (pm.Data("grid", grid), y, pm.Data("rows", batches.rows), pm.Data("batches", batches.table))
        pm.Potential("y", GridLoglik()(*knots, rates, *data)[0])
    return model
