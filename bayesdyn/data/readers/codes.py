"""Values that stand for a missing answer: negative codes, runs of nines, and labelled refusals."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

REFUSALS = "refusals"  # the key in a table's attrs: for each column, the values labelled as refusals

NINES = np.array(
    [10**digits - less for digits in range(2, 13) for less in (1, 2, 3)]
    + [round(10**digits - less, 2) for digits in range(2, 10) for less in (0.1, 0.01, 0.02)]
)
_NEGATIVE = np.concatenate([-np.arange(1.0, 11), -NINES, [-66, -77, -88, -888, -8888]])
_REFUSAL = re.compile(
    r"refus|do(?:es)? ?n.?t know|\bdk\b|missing|in?applicable|not (?:applicable|asked|ascertained|stated|known"
    r"|available|answered|reported|in universe)|does not apply|no (?:answer|response)|non-?(?:response|interview)"
    r"|unknown|\bniu\b|n\.i\.u|^n/?a\b|\binap\b|valid skip|^proxy$|implausible|keine angabe|trifft nicht zu"
    r"|verweigert|wei(?:ß|ss) nicht|ne sai[st] pas|no sabe|no contesta",
    re.IGNORECASE,
)
_FEWEST_IN_A_HEAP = 5
_HEAP = 10  # times the count of the usual value nearby
_NEIGHBOURS = 10  # distinct values on each side
_APART = 1.15  # times the greatest ordinary value
_MOST_CODES = 12


def labelled_as_refusals(labels: Mapping[Any, str]) -> list[float]:
    """The values whose labels say that there was no answer."""
    return sorted(
        float(value)
        for value, label in labels.items()
        if not isinstance(value, str) and _REFUSAL.search(str(label))
    )


def among(values: np.ndarray, codes: Iterable[float]) -> np.ndarray:
    """Mark the values that are one of the codes, also where single precision has rounded them."""
    exact = np.fromiter(codes, float)
    return pd.Series(values, copy=False).isin(np.union1d(exact, exact.astype(np.float32))).to_numpy()


def is_negative_code(values: np.ndarray) -> np.ndarray:
    """Mark the values that surveys use as negative codes."""
    marked = values < 0
    marked[marked] = among(values[marked], _NEGATIVE)
    return marked


def heaped(values: np.ndarray, candidates: np.ndarray) -> list[float]:
    """Those of the marked values that are far more frequent than the values around them."""
    suspects, sizes = np.unique(values[candidates], return_counts=True)
    if not (sizes >= _FEWEST_IN_A_HEAP).any():
        return []
    others, counts = np.unique(values[~candidates], return_counts=True)
    found = []
    for value, size in zip(suspects, sizes, strict=True):
        place = int(np.searchsorted(others, value))
        nearby = counts[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]
        usual = np.quantile(nearby, 0.75) if len(nearby) else np.inf
        if size >= _FEWEST_IN_A_HEAP and size >= _HEAP * usual:
            found.append(float(value))
    return found


def nines(values: np.ndarray) -> list[float]:
    """The runs of nines that stand above all other values, or that are heaped among them."""
    candidates = values >= NINES.min()
    candidates[candidates] = among(values[candidates], NINES)
    if not candidates.any() or candidates.all():
        return []
    present = np.unique(values[candidates])
    apart = present[present > _APART * values[~candidates].max()]
    return sorted({*apart.tolist(), *heaped(values, candidates)})


def negatives(values: np.ndarray) -> list[float]:
    """The negative codes of a column, told from the negative values that it may truly have."""
    candidates = is_negative_code(values)
    if not candidates.any() or candidates.all():
        return []
    present, sizes = np.unique(values[candidates], return_counts=True)
    rest = values[~candidates]
    if rest.min() < 0:
        below = present[(present <= -NINES.min()) & (present < 2 * rest.min())]
        return sorted({*below.tolist(), *heaped(values, candidates)})
    others, counts = np.unique(rest, return_counts=True)
    if len(others) == 1 and others[0] == -present[0]:  # a contrast of -1 and 1
        return []
    # A scale that runs on through zero, as years since an event do, has even steps and no heap below zero.
    steps = np.diff(np.concatenate([present, others[:2]]))
    runs_on = (steps == steps[0]).all() and sizes.max() < 3 * counts[:2].max() + _FEWEST_IN_A_HEAP
    beside_a_dummy = others.tolist() == [0, 1] and 4 * sizes.sum() < counts.min()
    return [] if runs_on and not beside_a_dummy else present.tolist()


def in_covariate(values: np.ndarray) -> list[float]:
    """The values of a numeric column, without NaN, that look like codes."""
    low = values.min()
    high = values.max()
    found = (negatives(values) if low <= -1 else []) + (nines(values) if high >= NINES.min() else [])
    if high == 9:  # the code of a question with two or three answers
        distinct = np.unique(values[values >= 0]).tolist()
        if len(distinct) > 2 and set(distinct) <= {0, 1, 2, 7, 8, 9}:
            found += [value for value in distinct if value >= 7]
    return found


def spelt(found: Collection[float]) -> str:
    """The codes as a user would type them."""
    # A code such as 999.99 that was stored in single precision is declared as it was meant.
    meant = [round(v, 2) if np.float32(round(v, 2)) == np.float32(v) else v for v in found if abs(v) < 1e30]
    return ", ".join([f"{v:.15g}" for v in meant] + [repr(float(v)) for v in found if abs(v) >= 1e30])


def option(name: str, found: Collection[float]) -> str:
    """The argument that declares a column's codes."""
    listed = f"[{spelt(found)}]"
    # Small codes could be true values of other columns, so they are declared for this one alone.
    return f"missing={listed}" if min(map(abs, found)) >= 99_997 else f"missing={{{name!r}: {listed}}}"


def message(column: pd.Series, name: str, found: Iterable[float], what: str) -> str:
    """Name a column's codes and the option that declares them."""
    found = sorted(found)[: 2 * _MOST_CODES]
    rows = column.index[column.isin(found)]
    listed = spelt(found)
    looks = "looks like a code" if len(found) == 1 else "look like codes"
    return (
        f"Column {name!r} has {listed} in row {rows[0]} ({len(rows):,} such rows), which {looks} and not like "
        f"{what}. Declare codes with {option(name, found)}."
    )
