"""Rows that sum up a table instead of belonging to it."""

import warnings

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataWarning
from bayesdyn.data.readers import numbers

_TOTAL = (
    r"(?:.*\s)?(?:(?:sub-?)?total[set]?|totaal|(?:ins)?gesamt|(?:gesamt)?ergebnis|summe|i alt|yhteensä|ogółem"
    r"|итого|всего|合計|合计|总计)(?:[\s:].*)?"
)
# These could be somebody's name or initials, so as ids they count only among others that are not words.
_STATISTIC = (
    r"(?:sum|all|mean|average|avg|median|min(?:imum)?|max(?:imum)?|sd|std|st(?:d\.? ?)?dev|count|n)[.:]?"
)
_FEWEST_ROWS = 5  # fewer could add up to another by chance
_MOST_WORDS = 10


def _labels(column: pd.Series) -> pd.Series:
    """The distinct cells of a text column, trimmed, and indexed by how they are written."""
    cells = column.dropna().unique() if numbers.is_text(column) else []
    return numbers.to_labels(pd.Series(cells, index=cells, dtype=object)).dropna()


def _rows(column: pd.Series, labels: pd.Series, pattern: str = "(?s).*") -> np.ndarray:
    """Mark the rows that have one of the labels which fit the pattern."""
    chosen = labels.index[labels.str.fullmatch(pattern, case=False)]
    return np.array(column.isin(chosen)) if len(chosen) else np.zeros(len(column), bool)


def _words(ids: pd.Series) -> pd.Series:
    """The few ids that are words, if the others are numbers or at least have digits."""
    for usual in (r"[-+0-9.,]+", r".*[0-9].*"):
        words = ids[~ids.str.fullmatch(usual)]
        if len(words) <= _MOST_WORDS and len(ids) - len(words) >= _FEWEST_ROWS:
            return words
    return ids.iloc[:0]


def labelled(column: pd.Series, statistics: bool = True) -> np.ndarray:
    """Mark the rows in which a column says "Total", or "Mean" and the like."""
    return _rows(column, _labels(column), f"{_TOTAL}|{_STATISTIC}" if statistics else _TOTAL)


def not_people(frame: pd.DataFrame, id: str) -> np.ndarray:
    """Mark the rows whose id names a total or a statistic, or is a note with nothing beside it."""
    column, ids = frame[id], _labels(frame[id])
    words = _words(ids)
    notes = _rows(column, words, r"(?s).*[\s:].*")
    notes[notes] = frame[notes].drop(columns=id).isna().all(axis="columns")
    return notes | _rows(column, ids, _TOTAL) | _rows(column, words, _STATISTIC)


def numbered(frame: pd.DataFrame) -> pd.Series:
    """Ids 1, 2, 3 for a wide table without any. A row that its first cell calls a total keeps that label."""
    ids = pd.Series(np.arange(1, len(frame) + 1), frame.index)
    found = labelled(frame.iloc[:, 0], statistics=False)
    return ids.astype(object).mask(found, "Total") if found.any() else ids


def unlike_ids(column: pd.Series) -> np.ndarray:
    """Mark the rows of the few ids that are words, where the others are not."""
    return _rows(column, _words(_labels(column)), r"[^0-9]+")


def adding_up(values: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """Mark a first or last row that is the sum of the others, and suspects that are their sum or mean."""
    found = np.zeros(len(values), bool)
    for row in {0, len(values) - 1, *np.flatnonzero(suspects)[:_MOST_WORDS]} if len(values) else ():
        others = values[~suspects & (np.arange(len(values)) != row)]
        used = np.isfinite(values[row]) & (np.isfinite(others).sum(axis=0) >= _FEWEST_ROWS)
        if not used.any():
            continue
        own, others = values[row, used], np.ma.masked_invalid(others[:, used])
        # Among residuals a sum is no larger than any row, so it must stand out to count.
        stands_out = (np.abs(own) > 2 * np.abs(others).max(axis=0)).mean() >= 0.5
        is_sum = stands_out and np.allclose(own, others.sum(axis=0), rtol=0.005)
        spread = others.std(axis=0)
        near = np.abs(own - others.mean(axis=0)) <= 0.02 * spread + 1e-9 * np.abs(own)
        found[row] = is_sum or (suspects[row] and near.all() and (spread > 0).sum() > 1)
    return found


def doubt_the_ends(ids: pd.Series) -> None:
    """Warn of a word that heads or ends a column of numeric ids, since totals may be in any language."""
    ends = ids.iloc[[0, -1]] if len(ids) and numbers.is_text(ids) else pd.Series([], dtype="str")
    ends = ends[ends.astype("str").str.fullmatch(r"[^0-9]+")]
    if ends.empty:
        return
    labels = _labels(ids)
    words = _words(labels)
    if len(words) and labels.drop(words.index).str.fullmatch("[0-9]+").all():
        warnings.warn(
            f"Column {ids.name!r} holds numbers, but {ends.iloc[-1]!r} in row {ends.index[-1]}, which was "
            "read as a person. Remove it if it is a total or a note.",
            DataWarning,
            stacklevel=3,
        )


def drop(frame: pd.DataFrame, found: np.ndarray, what: str) -> pd.DataFrame:
    """Leave out the marked rows of a table of moments or replicates, and say so."""
    if not found.any():
        return frame
    message = f"Dropped {found.sum():,} rows of the {what} with totals, such as row {frame.index[found][0]}."
    warnings.warn(message, DataWarning, stacklevel=4)
    return frame[~found]
