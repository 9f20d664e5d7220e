"""The result of ``sample_by``."""

from typing import Any

import xarray as xr

from bayesdyn.core.estimate import PLAIN_POSTERIOR
from bayesdyn.core.fit import Fit
from bayesdyn.data.labels import ByGroup


class GroupPosteriors(ByGroup[Fit]):
    """A dict with the posterior of each group, from :meth:`BayesianModel.sample_by`."""

    def loo(self) -> Any:
        """Return ArviZ's PSIS-LOO over the people of all groups, which ``arviz.compare`` takes.

        Somebody who is in several groups is left out of them all at once.
        """
        import arviz as az

        fits = list(self.values())
        if any({"weights", "clustered"} & fit.provenance["data"].keys() for fit in fits):
            raise ValueError(
                "PSIS-LOO cannot leave out a weighted person or a cluster. Compare models in each group with "
                "bd.compare on the fits of fit_by, which refits in folds."
            )
        if not all("log_likelihood" in fit.idata.children for fit in fits):
            raise ValueError("LOO needs each person's likelihood, which these fits do not have.")
        scores = xr.concat([fit.idata["log_likelihood"].to_dataset() for fit in fits], "person")
        if not scores.indexes["person"].is_unique:
            scores = scores.groupby("person").sum()
        # The draws only tell ArviZ how well the chains mixed.
        draws = {
            f"{name} {number}": (
                ("chain", "draw", f"{name} {number} cell"),
                values.to_numpy().reshape(*values.shape[:2], -1),
            )
            for number, fit in enumerate(fits)
            for name, values in fit.result.groups.get(
                PLAIN_POSTERIOR, fit.idata["posterior"].to_dataset()
            ).items()
            if (values.std(("chain", "draw")) > 1e-12).all()
        }
        tree = xr.DataTree.from_dict(
            {"posterior": xr.Dataset(draws), "log_likelihood": scores.sortby("person")}
        )
        return az.loo(tree, pointwise=True)
