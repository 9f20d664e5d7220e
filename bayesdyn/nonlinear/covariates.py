"""The covariates of the quantile functions, in any period of a person's life."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.core import covariates as shared
from bayesdyn.data.errors import DataError
from bayesdyn.data.formula import formula_columns, named_columns
from bayesdyn.data.panel import Panel
from bayesdyn.nonlinear.context import NonlinearContext


def _records(panel: Panel, with_zeros: bool) -> pd.DataFrame:
    frames = [panel.frame, panel.zero_rows] if with_zeros and panel.has_zeros else [panel.frame]
    return pd.concat(frames, ignore_index=True)


def with_covariates(context: NonlinearContext, panel: Panel, formula: str) -> NonlinearContext:
    """Return the context with the terms of a formula, as this sample fixes them."""
    records = _records(panel, context.get("nonemployment", False))
    person = pd.factorize(records["id"])[0]
    roles = {
        name: shared.role_of(name, panel, records, person, "covariates") for name in formula_columns(formula)
    }
    if "age" in roles.values():
        raise DataError("Age is in the model already. Leave it out of covariates, and set age_degree.")
    weights = (
        np.ones(len(records)) if panel.weights is None else records[panel.weights].fillna(0).to_numpy(float)
    )
    return context | {
        "roles": roles,
        "covariates": shared.learn(formula, records, weights, panel.aliases, "covariates"),
    }


def _terms(context: NonlinearContext, known: pd.DataFrame) -> np.ndarray:
    """The terms as they enter a basis: 0 at their mean, and 1 after a large change."""
    design = context["covariates"]
    return shared.centred_terms(design, known.astype(object)) / design["scale"]


def terms_given(context: NonlinearContext, at: Mapping[str, Any]) -> np.ndarray:
    """Return the terms at a user's values of some columns, with the others at their means."""
    return _terms(context, pd.DataFrame(at, index=[0]).reindex(columns=list(context["roles"])))[0]


class Covariates:
    """The covariates of the people ``ids`` of a panel.

    A trait holds in all of a person's periods, and a column by date at every date for which the panel or its series
    have it. Anything else is known only in her records, and is at its mean elsewhere.
    """

    def __init__(self, context: NonlinearContext, panel: Panel, ids: pd.Index) -> None:
        self.context = context
        self.panel = panel
        self.records = _records(panel, context.get("nonemployment", False))
        self.owner = ids.get_indexer(self.records["id"])

    def _column(self, name: str, role: str, person: np.ndarray, time: np.ndarray) -> np.ndarray:
        panel = self.panel
        values = named_columns([name], self.records, panel.aliases, "process")[name]
        source = str(panel.column(name).name)
        dates = self.records["time"].to_numpy()
        if panel.series is not None and source in panel.series:
            return panel.series[source].reindex(time).to_numpy()
        found = (
            values.set_axis([self.owner, dates]).reindex(pd.MultiIndex.from_arrays([person, time])).to_numpy()
        )
        if role == "event":
            return found
        have, want = (self.owner, person) if role == "trait" else (dates, time)
        return np.where(pd.isna(found), values.groupby(have).first().reindex(want).to_numpy(), found)

    def columns(self, person: np.ndarray, time: np.ndarray) -> pd.DataFrame:
        """Return each column for these people at these dates; missing where it is not known."""
        roles = self.context["roles"]
        return pd.DataFrame({name: self._column(name, role, person, time) for name, role in roles.items()})

    def terms(self, person: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return the terms (row, term) for these people at these dates."""
        known = self.columns(person, time)
        kinds = known.groupby(list(known), dropna=False, sort=False).ngroup().to_numpy()
        example = np.unique(kinds, return_index=True)[1]
        return _terms(self.context, known.iloc[example].reset_index(drop=True))[kinds]

    def notes(self, person: np.ndarray, time: np.ndarray) -> list[str]:
        """Say in how many of these periods each column is not known."""
        unknown = self.columns(person, time).isna().mean()
        return [
            f"{name} is not known in {share:.1%} of the periods, gaps included, and is at its mean there."
            for name, share in unknown[unknown > 0].items()
        ]
