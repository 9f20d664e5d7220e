"""A fit with the groups that ArviZ's predictive and prior checks need."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import xarray as xr

from bayesdyn.core import refit
from bayesdyn.core.arviz_groups import BAYESIAN_KINDS, evenly_spaced, processes_at
from bayesdyn.core.errors import ModelWarning
from bayesdyn.core.estimate import PLAIN_POSTERIOR
from bayesdyn.core.fit import Fit
from bayesdyn.core.lazy import deferred
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.panel_limits import MAX_CELLS


def to_arviz(fit: Fit, draws: int, seed: int | None) -> xr.DataTree:
    """Carry out :meth:`Fit.to_arviz`."""
    if fit.data is None:
        raise DataError("Predictive draws need the data, and the fit was saved without its microdata.")
    groups = {name: node.to_dataset() for name, node in fit.idata.children.items()}
    cells = sum(values.size for values in groups["observed_data"].values())
    check_count(f"With {cells:,} observed values, draws", draws, 1, max(MAX_CELLS // 4 // cells, 1))
    if PLAIN_POSTERIOR in groups:
        groups["posterior"] = groups.pop(PLAIN_POSTERIOR).assign_attrs(kind=fit.draws_kind)
    posterior = groups["posterior"]
    each = -(-draws // posterior.sizes["chain"])
    thinned = posterior.isel(draw=evenly_spaced(posterior.sizes["draw"], each))
    rng = np.random.default_rng(seed)
    if fit.draws_kind in BAYESIAN_KINDS:
        groups |= _from_pymc(fit, posterior, thinned, draws, rng)
    else:  # an estimator without priors
        groups["posterior_predictive"] = _from_process(fit, thinned, groups["observed_data"], rng)
    return xr.DataTree.from_dict(groups)


def for_loo_checks(tree: xr.DataTree) -> xr.DataTree:
    """Lay out the result of ``fit.to_arviz`` as ``az.loo_pit`` and ``az.loo_metrics`` need it.

    They want a log-likelihood for each prediction. So every group is cut to the predictive draws, gaps are
    dropped, and each ``observation`` has the log-likelihood of its person, who is thus left out whole. Do not
    give the result to ``az.loo``, which would count her once for each of her observations.

    Parameters
    ----------
    tree
        From ``fit.to_arviz()`` of a posterior or of MAP. Take some hundreds of draws.

    Examples
    --------
    >>> fit = bd.ErrorComponents.canonical().fit(bd.datasets.nlsy(), method="map", seed=1)
    >>> bd.extend.for_loo_checks(fit.to_arviz(draws=4))["log_likelihood"]["y"].shape
    (1, 4, 4360)
    """
    if not isinstance(tree, xr.DataTree) or not {"log_prior", "log_likelihood"} <= set(tree.children):
        raise ValueError(
            "az.loo_pit and az.loo_metrics need fit.to_arviz() of a posterior or of method='map'. For other "
            "estimators use bd.predictive_checks."
        )
    predictive = tree["posterior_predictive"].to_dataset()
    name, observed = next(iter(tree["observed_data"].data_vars.items()))
    cells = np.nonzero(np.isfinite(observed.to_numpy()))
    at = {
        dim: xr.DataArray(index, dims="observation") for dim, index in zip(observed.dims, cells, strict=True)
    }
    kept = {"draw": predictive["draw"].to_numpy()}
    by_person = tree["log_likelihood"].to_dataset()[name].load().sel(kept)
    arrays = {
        "observed_data": observed,
        "posterior_predictive": predictive[name],
        "log_likelihood": by_person,
    }
    groups = {group: array.isel(at, missing_dims="ignore").to_dataset() for group, array in arrays.items()}
    return xr.DataTree.from_dict(groups | {"posterior": tree["posterior"].to_dataset().sel(kept)})


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide PyMC's log, and the cautions that the fit has raised already."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)
            yield
    finally:
        logger.setLevel(level)


def _from_pymc(
    fit: Fit, posterior: xr.Dataset, thinned: xr.Dataset, draws: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    import pymc as pm

    from bayesdyn.inference.compilation import AS_WRITTEN

    options = {"compile_kwargs": {"mode": AS_WRITTEN}}
    with _quiet():
        model = fit.model.to_pymc(fit.data)
        free = [variable.name for variable in model.free_RVs]
        if missing := [name for name in free if name not in posterior]:
            raise ValueError(
                f"The fit has no draws of {missing[0]}, as it is from an older release. Fit it again."
            )
        prior = pm.sample_prior_predictive(draws, model=model, random_seed=rng, **options)
        predictive = pm.sample_posterior_predictive(
            thinned[free], model=model, random_seed=rng, progressbar=False, **options
        )
        tree = xr.DataTree.from_dict({"posterior": posterior[free]})
        log_prior = pm.stats.compute_log_prior(
            tree, model=model, extend_inferencedata=False, progressbar=False, **options
        )
    found = {name: prior[name].to_dataset() for name in ("prior", "prior_predictive", "observed_data")}
    return found | {
        "posterior_predictive": predictive["posterior_predictive"].to_dataset(),
        "log_prior": log_prior,
        "log_likelihood": _log_likelihood(fit, tree, found["observed_data"]),
    }


def _log_likelihood(fit: Fit, tree: xr.DataTree, observed: xr.Dataset) -> xr.Dataset:
    """The very density that was sampled, under the name of its data. It is computed when it is first read."""
    draws = {dim: tree["posterior"].coords[dim].to_numpy() for dim in ("chain", "draw")}
    arrays = {}
    for name, values in observed.items():
        coords = draws | {str(dim): values[dim].values for dim in values.dims[:1]}
        sizes = {dim: len(labels) for dim, labels in coords.items()}
        arrays[name] = xr.Dataset({name: deferred(partial(_densities, fit, tree, str(name)), sizes)}, coords)[
            name
        ]
    return xr.Dataset(arrays)


def _densities(fit: Fit, tree: xr.DataTree, name: str) -> np.ndarray:
    import pymc as pm

    from bayesdyn.inference.compilation import INTERPRETED

    with _quiet():
        found = pm.compute_log_likelihood(
            tree,
            model=fit.model.to_pymc(fit.data),
            var_names=[name],
            extend_inferencedata=False,
            progressbar=False,
            compile_kwargs={"mode": INTERPRETED},
        )
    return found[name].to_numpy()


def _from_process(
    fit: Fit, thinned: xr.Dataset, observed: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    panel = fit.records()
    template = observed["y"].expand_dims({dim: thinned[dim].values for dim in ("chain", "draw")})
    panels = (refit.simulated(process, panel, rng) for process in processes_at(fit.process, thinned))
    values = [simulated.wide().y for simulated in panels]
    return xr.Dataset({"y": template.copy(data=np.reshape(values, template.shape))})
