"""Signs that a wave does not go with the others: it is lost whole, shares nobody, or is in other units."""

import warnings

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning

_MOST_LISTED = 12
_FEWEST = 10  # people in a wave, to judge it by
_LEAST_WAVE = 3  # rows; a date with fewer is an outlier
_BY_CHANCE = 0.02  # the share of ids that may match although they are written differently
_OTHER_UNITS = 50  # a factor between the medians of neighbouring waves
_GREATEST_LOG = 25
_FAR = 30  # periods
_OUTLYING_SHARE = 0.05


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=5)


def listed(dates: pd.Series) -> str:
    """Name the distinct dates."""
    distinct = np.sort(dates.dropna().unique())
    return ", ".join(f"{date:.0f}" for date in distinct[:_MOST_LISTED]) + ", ..." * (
        len(distinct) > _MOST_LISTED
    )


def lost(before: pd.Series, after: pd.Series) -> str:
    """Name the waves that had rows and have none left; empty if there are none."""
    sizes = before.value_counts()
    distinct = sizes.index[sizes >= _LEAST_WAVE].to_series()
    return listed(distinct[~distinct.isin(after.unique())])


def check_none_lost(read: pd.Series, kept: pd.Series, name: str) -> None:
    """Warn of dates that the source has and the panel has not."""
    if dates := lost(read, kept):
        _warn(
            f"Nobody has usable earnings in {dates}, although the source has rows or a column for that. Check "
            f"{name!r} there, and the ids, ages and weights."
        )


def check_links(frame: pd.DataFrame, name: str) -> None:
    """Warn of a wave whose people are in no other, and of a date across which nobody is followed."""
    period, dates = pd.factorize(frame["time"], sort=True)
    if len(dates) < 2:
        return
    person = pd.factorize(frame["id"])[0]
    first, last = pd.Series(period).groupby(person).agg(["min", "max"]).to_numpy().T
    sizes = np.bincount(period)
    shared = sizes - np.bincount(first[first == last], minlength=len(dates))
    alone = (sizes >= _FEWEST) & (shared <= _BY_CHANCE * sizes)
    followed = np.cumsum(np.bincount(first, minlength=len(dates)) - np.bincount(last, minlength=len(dates)))[
        :-1
    ]
    smaller = np.minimum(sizes[:-1], sizes[1:])
    broken = (smaller >= _FEWEST) & (followed <= _BY_CHANCE * smaller)
    if alone.any():
        odd = int(alone.argmax())
        other = odd - 1 if odd else 1
        finding = f"Nobody, or almost nobody, in {listed(pd.Series(dates[alone]))} is in any other wave."
    elif broken.any():
        other = int(broken.argmax())
        odd = other + 1
        finding = (
            f"Nobody, or almost nobody, is followed from {dates[other]:.0f} to {dates[odd]:.0f} or later."
        )
    else:
        return
    examples = frame["id"].iloc[[(period == odd).argmax(), (period == other).argmax()]]
    written = " and ".join(
        f"{id!r} in row {row}" for row, id in zip(examples.index, examples.tolist(), strict=True)
    )
    _warn(
        f"{finding} Column {name!r} has {written}. If the same people have other ids there, write them alike."
    )


def check_units(frame: pd.DataFrame, name: str, in_levels: bool) -> None:
    """Warn of a leap in median earnings from one wave to the next."""
    by_wave = frame.groupby("time")["y"].agg(["median", "size"])
    medians = by_wave["median"][by_wave["size"] >= _FEWEST]
    if not in_levels and medians.abs().max() > _GREATEST_LOG:
        return  # levels that are taken for logs have a warning of their own
    leaps = np.abs(np.diff(np.log(medians) if in_levels else medians))
    if len(leaps) and leaps.max() > np.log(_OTHER_UNITS):
        pair = medians.iloc[leaps.argmax() :][:2]
        sides = [
            f"{median:,.6g} in {date:.0f} (from row {frame.index[frame['time'] == date][0]})"
            for date, median in pair.items()
        ]
        _warn(
            f"The median of column {name!r} is {sides[0]}, but {sides[1]}. Check that both waves have the same "
            "units, and the same marks for decimals and thousands."
        )


def check_dates_without_earnings(frame: pd.DataFrame, without: np.ndarray, name: str) -> None:
    """Refuse a few rows without earnings that lie far from all the dates with earnings."""
    if not without.any() or without.all():
        return
    dates = np.sort(frame["time"][~without].unique()).astype(np.int64)
    step = int(np.gcd.reduce(dates - dates[0])) or 1
    reach = max(_FAR * step, 2 * (dates[-1] - dates[0]))
    outlying = frame[~frame["time"].between(dates[0] - reach, dates[-1] + reach)]
    if 0 < len(outlying) <= max(1, _OUTLYING_SHARE * len(frame)):
        raise DataError(
            f"Column {name!r} has {outlying['time'].iloc[0]:.0f} in row {outlying.index[0]}, for person "
            f"{outlying['id'].iloc[0]}, far from all other dates. Correct it, or declare it with missing=."
        )
