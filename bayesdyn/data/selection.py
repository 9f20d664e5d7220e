"""Choosing a sample, with an account of what each step dropped."""

import ast
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdyn.data import expressions
from bayesdyn.data.errors import DataError, DataWarning, check_count
from bayesdyn.data.formula import named_columns
from bayesdyn.data.labels import Labels, with_codes
from bayesdyn.data.readers import codes, plausibility, waves

_MOST_LISTED = 10


class Step(NamedTuple):
    """One step of a selection, and what was left after it."""

    name: str
    people: int
    rows: int


class Kept(NamedTuple):
    """The labels of the rows that are left, with and without earnings, and the steps so far."""

    rows: pd.Index
    zeros: pd.Index
    steps: list[Step]


def _count(name: str, frame: pd.DataFrame) -> Step:
    return Step(name, int(frame["id"].nunique()), len(frame))


def table(steps: Sequence[Step], frame: pd.DataFrame) -> pd.DataFrame:
    """Carry out :attr:`Panel.selection`."""
    now = _count("dropped since" if steps else "all", frame)
    rows = [*steps, now] if not steps or steps[-1][1:] != now[1:] else steps
    return counted(rows)


def counted(steps: Sequence[Step]) -> pd.DataFrame:
    """Return the steps as a table, with what each dropped."""
    counts = pd.DataFrame(steps, columns=["step", "people", "rows"]).set_index("step")
    lost = (counts.shift() - counts).fillna(0).astype(int)
    return pd.concat([counts, lost.add_suffix("_dropped")], axis=1)


def require_rows(steps: Sequence[Step]) -> None:
    """Raise at the first step that leaves nobody."""
    for step in steps:
        if not step.rows:
            raise DataError(f"No row is left after the step {step.name!r}. Check the values of its columns.")


def apply(
    condition: str | None,
    min_periods: int,
    frame: pd.DataFrame,
    zeros: pd.DataFrame,
    aliases: Mapping[str, str],
    earlier: Sequence[Step],
    earnings: str,
    labels: Mapping[str, Labels],
    may_be_empty: bool,
) -> Kept:
    """Carry out :meth:`Panel.where`. ``earnings`` is the source's name for them."""
    steps = list(earlier) or [_count("all", frame)]

    def record(name: str) -> None:
        steps.append(_count(name, frame))
        if not may_be_empty:
            require_rows(steps)

    for name, part in _parts(condition):
        if (coded := with_codes(name, labels)) != name:
            part = expressions.parse(coded, condition=True)
        truth = _truth(name, part, frame, aliases)
        if truth.any() and (lost := waves.lost(frame["time"], frame["time"][truth.notna()])):
            message = (
                f"The condition {name!r} is unknown for everybody in {lost}, so all those rows are dropped."
            )
            warnings.warn(f"{message} Has its column another name there?", DataWarning, stacklevel=4)
        frame = frame[truth.fillna(False)]
        if len(zeros):
            # No earnings is less than any earnings.
            without = zeros.reindex(columns=frame.columns).assign(y=-np.inf)
            zeros = zeros[_truth(name, part, without, aliases).fillna(False)]
        record(name)
    # Only a code that the condition let through can mislead.
    covariates = [name for name in columns_of(condition) if name.casefold() != earnings.casefold()]
    plausibility.check_covariates(
        named_columns(covariates, frame, aliases, "condition"), frame.attrs.get(codes.REFUSALS)
    )
    if check_count("min_periods", min_periods, 1) > 1:
        frame = frame[frame.groupby("id", observed=True)["time"].transform("size") >= min_periods]
        zeros = zeros[zeros["id"].isin(frame["id"])]
        record(f"at least {min_periods} periods")
    return Kept(frame.index, zeros.index, steps)


def columns_of(condition: str | None) -> list[str]:
    """Return the names that a condition uses."""
    return sorted({column for _, part in _parts(condition) for column in part.columns.values()})


def _parts(condition: str | None) -> list[tuple[str, expressions.Expression]]:
    """The parts that ``and`` joins, each with its text."""
    if condition is None:
        return []
    if any(token.text == "=" for token in expressions.tokenize(condition)):
        raise DataError(
            f"In the condition {condition!r}, write == to test for equality, and != for its opposite."
        )
    tree, columns = expressions.parse(condition, condition=True)
    if not columns:
        raise DataError(f"The condition {condition!r} names no column.")
    joined = isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And)
    parts = tree.values if isinstance(tree, ast.BoolOp) and joined else [tree]
    return [(expressions.spelt(part, columns), expressions.Expression(part, columns)) for part in parts]


def _truth(
    name: str, part: expressions.Expression, frame: pd.DataFrame, aliases: Mapping[str, str]
) -> pd.Series:
    data = named_columns(list(part.columns.values()), frame, aliases, "condition")
    values = {variable: data[column] for variable, column in part.columns.items()}
    try:
        with np.errstate(all="ignore"):
            return expressions.as_truth(expressions.evaluate(part.tree, values))
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"Cannot evaluate the condition {name!r}: {error}.") from None


def require_known(ids: np.ndarray, *known: pd.Series) -> None:
    """Refuse ids that are in none of the columns."""
    unknown = pd.Index(ids).unique()
    for column in known:
        unknown = unknown[~unknown.isin(column.unique())]
    if len(unknown):
        listed = ", ".join(map(repr, unknown[:_MOST_LISTED].tolist())) + ", ..." * (
            len(unknown) > _MOST_LISTED
        )
        raise DataError(
            f"The panel has nobody with the id {listed} ({len(unknown):,} unknown in all). "
            f"Its ids are like {known[0].head(1).tolist()[0]!r}."
        )


def chosen_ids(people: ArrayLike, ids: pd.Index) -> np.ndarray:
    """Return the ids that a user gave, or those that her True and False values pick."""
    given = np.atleast_1d(np.asarray(list(people) if isinstance(people, set | frozenset) else people))
    if given.dtype.kind != "b":
        return given
    if isinstance(people, pd.Series) and people.index.name == "id" and people.index.is_unique:
        return people.index[given].to_numpy()
    if given.shape != (len(ids),):
        raise DataError(
            f"select takes ids, or True or False for each of the {len(ids):,} people, not for {given.size:,}. "
            "To choose rows, use where."
        )
    return np.asarray(ids)[given]
