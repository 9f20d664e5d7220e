"""The sampling design of a panel: its weights, its periods without earnings, and drawing people from it."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdyn.data.errors import DataError

_SIGNIFICANT = 2.6  # standard errors, which 1% of panels pass by chance
_MOST_COPIES = 10  # whole-number weights that average more are a survey's, not frequencies
_EXACT_FLOATS = 2.0**53


def scaled(weights: np.ndarray) -> np.ndarray:
    """Return read-only weights that average 1."""
    result = weights / weights.mean()
    result.flags.writeable = False
    return result


def id_hashes(ids: ArrayLike) -> np.ndarray:
    """Return 64 random bits for each id, which depend on that id alone. A number's do not depend on its type."""
    values = np.asarray(ids)
    if values.dtype.kind not in "iuf":
        return pd.util.hash_array(values.astype(str).astype(object))
    rounded = values.astype(float)
    return np.where(np.abs(rounded) < _EXACT_FLOATS, pd.util.hash_array(rounded), pd.util.hash_array(values))


def effective_size(weights: np.ndarray) -> float:
    """Return the size of an unweighted sample whose mean would be as precise."""
    return float(weights.sum() ** 2 / (weights @ weights))


def are_frequencies(weights: pd.Series) -> bool:
    """Whether the weights are small whole numbers, which count people where a count matters."""
    return bool((weights % 1 == 0).all() and weights.mean() <= _MOST_COPIES)


def spread_weights(person: ArrayLike, time: pd.Series, weights: pd.Series) -> np.ndarray | None:
    """Return weights carried to the rows that a link or longitudinal weight leaves bare; None if there are none.

    Those are all of a person's other rows if nobody has a weight twice, and else the waves in which nobody has
    one. Any other 0 says that the row does not count.
    """
    values = weights.to_numpy(dtype=float, na_value=np.nan)
    positive = values > 0
    if positive.all() or not positive.any() or (values < 0).any():  # a negative weight is refused later
        return None
    code = pd.factorize(person)[0]  # type: ignore[arg-type]
    bare = ((values == 0) | np.isnan(values)) & (code >= 0)
    if np.bincount(code[positive] + 1)[1:].max(initial=0) > 1:
        bare &= (~time.isin(time[positive].unique()) & time.notna()).to_numpy()
    if not bare.any():
        return None
    own = pd.Series(np.where(bare, np.nan, values)).groupby(code).transform("mean").to_numpy()
    bare &= own > 0
    return np.where(bare, own, values) if bare.any() else None


def with_weights_spread(
    frame: pd.DataFrame, zeros: pd.DataFrame | None, name: str
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Apply :func:`spread_weights` to the rows with and without earnings together."""
    _check_row_weights(frame, name)
    tables = [frame] if zeros is None else [frame, zeros]
    if all(table[name].all() for table in tables):
        return frame, zeros
    rows = pd.concat([table[["id", "time", name]] for table in tables])
    spread = spread_weights(rows["id"], rows["time"], rows[name])
    if spread is None:
        return frame, zeros
    earning, idle = np.split(spread, [len(frame)])
    return frame.assign(**{name: earning}), None if zeros is None else zeros.assign(**{name: idle})


def counted(frame: pd.DataFrame, name: str | None) -> pd.DataFrame:
    """Return the rows of the people who have some weight. Rows that all lack one are left to be refused."""
    if name is None or name not in frame or (frame[name] != 0).all() or (frame[name] == 0).all():
        return frame
    return frame[frame["id"].isin(frame["id"][frame[name] != 0].unique())]


def check_weights(frame: pd.DataFrame, name: str) -> None:
    """Raise unless everybody has some weight."""
    counted = (frame[name] > 0).groupby(frame["id"], observed=True).any()
    if not counted.all():
        raise DataError(
            f"Person {counted.idxmin()} has a weight of 0 in every period. Use read_panel, which drops and "
            "counts such people."
        )


def _check_row_weights(frame: pd.DataFrame, name: str) -> None:
    if name not in frame or not pd.api.types.is_numeric_dtype(frame[name]):
        raise DataError(f"The weights, column {name!r}, must be numbers.")
    values = frame[name].to_numpy(dtype=float, na_value=np.nan)
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        raise DataError(
            f"The weight in column {name!r} is {values[bad[0]]:g} for person {frame['id'].iloc[bad[0]]} "
            f"({len(bad):,} such rows in all). Weights must be finite and not negative."
        )


def checked_zeros(
    zeros: pd.DataFrame | None, frame: pd.DataFrame, step: int, weights: str | None
) -> pd.DataFrame | None:
    """Return the periods without earnings in order, or None if there are none."""
    if zeros is None or zeros.empty:
        return None
    if not {"id", "time"} <= set(zeros) or zeros[["id", "time"]].isna().any(axis=None):
        raise DataError("Each period without earnings needs an id and a time.")
    zeros = zeros.drop(columns="y", errors="ignore").astype({"time": "int64"})
    zeros = zeros.sort_values(["id", "time"]).reset_index(drop=True)
    if ((zeros["time"] - frame["time"].iloc[0]) % step).any():
        raise DataError(
            f"Some periods without earnings lie off the calendar, whose step is {step}. Give step=."
        )
    both = pd.concat([frame[["id", "time"]], zeros[["id", "time"]]])
    if (repeated := both.duplicated()).any():
        person, time = both[repeated].iloc[0]
        raise DataError(
            f"Person {person} appears more than once at time {time}, at least once without earnings. "
            "Keep one row for each person and period: drop the duplicates, or add up the jobs."
        )
    if weights is not None:
        _check_row_weights(zeros, weights)
    return zeros


def copies(frame: pd.DataFrame, person: np.ndarray, chosen: np.ndarray) -> pd.DataFrame:
    """Return the rows of each chosen person in turn, with her place among the chosen as her id."""
    counts = np.bincount(person, minlength=chosen.max() + 1)
    sizes = counts[chosen]
    first_row = (np.cumsum(counts) - counts)[chosen]
    first_copy = np.cumsum(sizes) - sizes
    rows = np.repeat(first_row - first_copy, sizes) + np.arange(sizes.sum())
    in_order = np.argsort(person, kind="stable")
    return frame.iloc[in_order[rows]].assign(id=np.repeat(np.arange(len(chosen)), sizes))


def by_person(person: np.ndarray, weights: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each person's weight in a likelihood, from rows that are in order of person and date.

    Weights that correct for attrition rise after low earnings. A likelihood allows for such attrition by itself, and
    a weight that depends on the very outcomes that it multiplies would bias it. Her first weight does not.
    """
    counts = np.bincount(person)
    mean = np.bincount(person, weights) / counts
    counted = np.flatnonzero(weights > 0)
    first = weights[counted[np.unique(person[counted], return_index=True)[1]]]
    if np.allclose(mean, first):
        return scaled(mean)
    sums = drift_sums(mean, first, np.bincount(person, y) / counts)
    return scaled(first if drift_follows_earnings(sums) else mean)


def drift_sums(mean: np.ndarray, first: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Sum over people the products of the powers, 0 to 2, of the drift of her weight and of her mean y."""
    powers = np.arange(3)
    return (np.log(mean / first)[:, None] ** powers).T @ level[:, None] ** powers


def drift_follows_earnings(sums: np.ndarray) -> bool:
    """Whether the covariance of the two is significant, given their :func:`drift_sums`."""
    drift, level = (np.array([-total / sums[0, 0], 1, 0]) for total in (sums[1, 0], sums[0, 1]))
    squares = np.convolve(drift, drift)[:3] @ sums @ np.convolve(level, level)[:3]
    return bool((drift @ sums @ level) ** 2 > _SIGNIFICANT**2 * squares)
