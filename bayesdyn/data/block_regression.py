"""The first stage of a register, from sums that add up over its blocks."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayesdyn.data.errors import DataError
from bayesdyn.data.first_stage import Regression
from bayesdyn.data.formula import DesignState, apply_regressors, formula_data, learn_regressors, telling_rows
from bayesdyn.data.panel import Panel
from bayesdyn.data.regression import DENSE, DEPENDENT, independent_columns, never_zero, within_products

#: The constants of ``poly``, ``bs``, ``center`` and ``scale`` are those of about so many rows.
EXAMPLE_ROWS = 200_000


def examples(formula: str, stride: int, block: Panel) -> pd.DataFrame:
    """Return a part of a block's rows that has every category and extreme of the formula's terms."""
    data = formula_data(formula, block.frame, block.aliases).dropna()
    if data.empty:
        return data
    chosen = np.random.default_rng(0).random(len(data)) < 1 / stride
    return data[chosen | data.index.isin(telling_rows(formula, data))]


class Sums(NamedTuple):
    """The weighted products of the regressors and y, which comes last."""

    products: sparse.csr_array
    squares: np.ndarray  # of each column, before people's own effects are taken out
    mass: float
    rows: int

    def plus(self, other: "Sums") -> "Sums":
        """Return the sums of both."""
        return Sums(*map(operator.add, self, other))


@dataclass(frozen=True)
class Equations:
    """The normal equations of a formula.

    They would square the ill condition of columns such as the powers of age. So all columns but dummies are first
    turned into ones that are orthogonal in the examples.
    """

    formula: str
    state: DesignState
    individual_effects: bool
    is_dense: np.ndarray
    rotation: np.ndarray

    @classmethod
    def of(cls, formula: str, individual_effects: bool, parts: Sequence[pd.DataFrame]) -> "Equations":
        """Fix the terms, given the examples of every block."""
        frame = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
        design, state = learn_regressors(formula, frame, {})
        x = sparse.csc_array(design.values)
        is_dense = np.diff(x.indptr) >= DENSE * len(frame)
        dense = x[:, is_dense].toarray()
        sizes = np.sqrt(np.mean(dense**2, axis=0))
        _, values, vectors = np.linalg.svd(dense / sizes / np.sqrt(len(frame)), full_matrices=False)
        rotation = vectors.T / np.where(values > DEPENDENT, values, 1) / sizes[:, None]
        return cls(formula, state, individual_effects, is_dense, rotation)

    def sums(self, block: Panel) -> Sums:
        """Return a block's part."""
        frame: pd.DataFrame = block.frame
        design = apply_regressors(self.formula, self.state, frame, block.aliases)
        frame, x = frame.loc[design.index], sparse.csc_array(design.values)
        rotated = np.column_stack([x[:, self.is_dense].toarray() @ self.rotation, frame["y"]])
        columns = sparse.hstack([x[:, ~self.is_dense], sparse.csc_array(rotated)], format="csc")
        weights = np.ones(len(frame)) if block.weights is None else frame[block.weights].to_numpy(float)
        person = pd.factorize(frame["id"])[0] if self.individual_effects and len(frame) else None
        products, squares = within_products(columns, never_zero(weights), person)
        return Sums(products, squares, float(weights.sum()), len(frame))

    def solve(self, sums: Sums) -> Regression:
        """Return the regression. A column that the others span gets a coefficient of 0."""
        dummies = int(np.sum(~self.is_dense))
        lengths = np.sqrt(np.maximum(sums.squares[:-1], 1e-300))
        lengths[dummies:] = np.sqrt(sums.mass)  # or else a rotated column of rounding errors would count
        products = sums.products.toarray()
        pull = products[:-1, -1] / lengths
        factor, used = independent_columns(products[:-1, :-1] / lengths / lengths[:, None])
        slopes = np.zeros(len(lengths))
        slopes[used] = linalg.cho_solve((factor, False), pull[used]) if len(used) else 0.0
        if products[-1, -1] - slopes @ pull <= DEPENDENT * sums.squares[-1]:
            raise DataError(f"The formula {self.formula!r} explains y exactly, so no residual is left.")
        slopes /= lengths
        coefficients = np.zeros(len(self.is_dense))
        coefficients[~self.is_dense] = slopes[:dummies]
        coefficients[self.is_dense] = self.rotation @ slopes[dummies:]
        effects = pd.Series(dtype=float) if self.individual_effects else None
        return Regression(self.formula, self.state, coefficients, effects, sums.rows)


def residuals(fitted: Regression, block: Panel) -> Panel:
    """Return a block's residuals from the regression of the whole."""
    aliases: Mapping[str, str] = block.aliases
    frame = block.frame[formula_data(fitted.formula, block.frame, aliases).notna().all(axis=1)]
    own, y = fitted.apply(frame, never_zero(block.row_weights[frame.index]), aliases)
    dropped = dict(block.dropped)
    if lost := len(block) - len(frame):
        dropped["missing control"] = dropped.get("missing control", 0) + lost
    return block.derive(
        frame.assign(y=y),
        dropped=dropped,
        controls=(*block.controls, own.label),
        regressions=(*block.regressions, own),
    )
