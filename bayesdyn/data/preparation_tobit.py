"""Tobit regressions by cell, and the imputation of top-coded earnings from them."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayesdyn.data.errors import DataError, DataWarning
from bayesdyn.data.formula import design_matrix
from bayesdyn.data.preparation import column, look_up, numbers, require

type Ceiling = float | str | Mapping[Any, float] | pd.Series


class _Cell(NamedTuple):
    name: Any
    rows: np.ndarray  # positions in the table
    x: pd.DataFrame
    y: np.ndarray  # at the ceiling where censored
    censored: np.ndarray


def fit_tobit(
    frame: pd.DataFrame,
    ceiling: Ceiling,
    *,
    y: str = "earnings",
    formula: str = "1",
    by: str | Sequence[str] = (),
    on: str = "year",
    log: bool = True,
) -> pd.DataFrame:
    r"""Estimate :math:`y^* = x'b + \sigma e` in each cell, where only :math:`\min(y^*, c)` is seen.

    The arguments are those of :func:`impute_top_coded`.

    Each cell is fitted by Newton's method in (b / sigma, 1 / sigma), where the likelihood is concave. A cell with
    too few rows below the ceiling raises a ``DataError`` that names it.

    Returns
    -------
    pandas.DataFrame
        One row for each cell: the coefficients (missing where a regressor is redundant there), ``sigma``,
        the number of ``rows`` and the share ``censored``.
    """
    results = {}
    for cell in _cells(frame, y, _ceilings(frame, ceiling, on), formula, by, log):
        coefficients, sigma = _maximise(cell)
        results[cell.name] = {
            **coefficients,
            "sigma": sigma,
            "rows": len(cell.y),
            "censored": cell.censored.mean(),
        }
    names = [by] if isinstance(by, str) else list(by) or ["cell"]
    return pd.DataFrame.from_dict(results, orient="index").rename_axis(names)


def impute_top_coded(
    frame: pd.DataFrame,
    ceiling: Ceiling,
    *,
    y: str = "earnings",
    formula: str = "1",
    by: str | Sequence[str] = (),
    on: str = "year",
    log: bool = True,
    seed: int | None = None,
) -> pd.DataFrame:
    """Replace earnings at or above a ceiling by draws from the upper tail of a Tobit model.

    Draws are independent across rows and never fall below the ceiling.

    Parameters
    ----------
    frame
        The records.
    ceiling
        In the units of ``y``: one number, a column, or a table by value of the column ``on``.
    y
        The column of earnings.
    formula
        The regressors, such as ``"poly(age, 2)"``.
    by
        Columns that define cells, each with its own coefficients and variance.
    on
        The column of dates by which ``ceiling`` is looked up.
    log
        Whether it is the log of ``y`` that is normal. Set it to False if ``y`` is already a log.
    seed
        Fixes the draws.

    Returns
    -------
    pandas.DataFrame
        The records with ``y`` replaced where it was top-coded, and a column ``imputed`` that says where.
    """
    rng, ceilings = np.random.default_rng(seed), _ceilings(frame, ceiling, on)
    values, imputed = numbers(frame, y).copy(), np.zeros(len(frame), bool)
    for cell in _cells(frame, y, ceilings, formula, by, log):
        if not cell.censored.any():
            continue
        coefficients, sigma = _maximise(cell)
        mean = (cell.x.to_numpy() @ coefficients.fillna(0).to_numpy())[cell.censored]
        # Inverting the tail in logs stays exact for a ceiling many standard deviations out.
        tail = special.log_ndtr((mean - cell.y[cell.censored]) / sigma) - rng.exponential(size=len(mean))
        draws, rows = mean - sigma * special.ndtri_exp(tail), cell.rows[cell.censored]
        values[rows], imputed[rows] = np.maximum(np.exp(draws) if log else draws, ceilings[rows]), True
    return frame.assign(**{y: values, "imputed": imputed})


def _ceilings(frame: pd.DataFrame, ceiling: Ceiling, on: str) -> np.ndarray:
    if isinstance(ceiling, Mapping | pd.Series):
        return look_up(frame, on, ceiling, "ceiling")
    if isinstance(ceiling, str):
        values = numbers(frame, ceiling)
        require(~np.isnan(values), frame[ceiling], "must give every row a ceiling")
        return values
    if not np.isfinite(ceiling):
        raise ValueError(f"ceiling must be a finite number, a column or a table by date, not {ceiling!r}.")
    return np.full(len(frame), float(ceiling))


def _cells(
    frame: pd.DataFrame, y: str, ceilings: np.ndarray, formula: str, by: str | Sequence[str], log: bool
) -> Iterator[_Cell]:
    values, names = numbers(frame, y), [by] if isinstance(by, str) else list(by)
    # Rounding, as in deflation or single precision, can leave a top-coded value a hair below its ceiling.
    censored = values >= ceilings - 1e-7 * np.abs(ceilings)
    if log:
        require(~(values <= 0), frame[y], "must be positive to take its log")
        if (ceilings <= 0).any():
            raise DataError("A ceiling is not positive. Give it in levels, like y, or set log=False.")
    values = np.where(censored, ceilings, values)
    values = np.log(values) if log else values
    table = frame.reset_index(drop=True)
    design = design_matrix(formula, table, {})
    usable = table.index.isin(design.index) & ~np.isnan(values)
    for name in names:
        usable &= column(table, name).notna().to_numpy()
    require(usable | ~censored, frame[y], "can be top-coded only where the regressors and cell are known")
    if not usable.any():
        raise DataError(f"No row has {y!r}, the regressors and a cell. Check these columns.")
    if lost := int((~usable & ~np.isnan(values)).sum()):
        warnings.warn(
            f"{lost:,} rows lack a regressor or a cell and are not used.", DataWarning, stacklevel=3
        )
    positions = np.flatnonzero(usable)
    groups = table[usable].groupby(names, observed=True).indices if names else {"all": slice(None)}
    for key, members in groups.items():
        rows = positions[members]
        yield _Cell(key, rows, design.loc[rows], values[rows], censored[rows])


def _maximise(cell: _Cell) -> tuple[pd.Series, float]:
    """Newton's method in Olsen's parameters, (b / sigma, 1 / sigma), in which the likelihood is concave."""
    x, censored = cell.x.to_numpy(dtype=float), cell.censored
    norms = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    basis, triangle, order = linalg.qr(x / norms, mode="economic", pivoting=True)
    rank, seen = int(np.sum(np.abs(np.diag(triangle)) > 1e-9)), int((~censored).sum())
    basis = basis[:, :rank]
    start = basis.T @ cell.y
    residual = cell.y - basis @ start
    spread = np.sqrt(np.mean(residual**2))
    z = np.column_stack([basis, -residual / (spread or 1)])  # z @ point is (mean - y) / sigma
    if (
        seen < rank + 2
        or spread <= 1e-12 * np.abs(cell.y).max()
        or np.linalg.matrix_rank(z[~censored]) <= rank
    ):
        raise DataError(
            f"Cell {cell.name} has {seen:,} of {len(x):,} rows below the ceiling, too few or too alike for "
            "its regressors. Use coarser cells or a shorter formula, and check the units of the ceiling."
        )
    below, above = z[~censored].T @ z[~censored], z[censored]

    def loglik(point: np.ndarray) -> float:
        if point[-1] <= 0:
            return -np.inf
        return seen * np.log(point[-1]) - point @ below @ point / 2 + special.log_ndtr(above @ point).sum()

    point = last = np.eye(rank + 1)[-1]
    for _ in range(200):
        index = above @ point
        mills = np.exp(-(index**2) / 2 - special.log_ndtr(index)) / np.sqrt(2 * np.pi)
        gradient = above.T @ mills - below @ point + last * seen / point[-1]
        curvature = (
            below + (above.T * mills * (index + mills)) @ above + np.diag(last) * seen / point[-1] ** 2
        )
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step < 1e-12 * len(x):
            point = point + step
            sigma, coefficients = spread / point[-1], np.full(x.shape[1], np.nan)
            solved = linalg.solve_triangular(triangle[:rank, :rank], start + sigma * point[:-1])
            coefficients[order[:rank]] = solved
            return pd.Series(coefficients / norms, cell.x.columns), float(sigma)
        while loglik(point + step) < loglik(point):
            step /= 2
        point = point + step
    raise DataError(
        f"The Tobit fit of cell {cell.name} did not converge. Use coarser cells or fewer regressors."
    )
