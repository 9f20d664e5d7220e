"""Exports of the Global Repository of Income Dynamics (GRID), as tables of moments."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning, suggestion
from bayesdyn.data.readers.files import RawTable
from bayesdyn.data.readers.numbers import find_decimal, to_numbers

KEYS = ("country", "year", "gender", "age")
_RANK = "rank_permanent_inc"
_ALL_YEARS = 9999
_OLDEST = 55
_RANK_STEP = 2.5
_COLUMN = re.compile(r"(?P<statistic>.+?)_(?:log_inc|res_(?P<horizon>\d+)yr_log_chg)")
_PERCENTILE = re.compile(r"p(\d\d?(?:_\d+)?)")
_SHAPES = {"skew": "skewness", "kurt": "kurtosis", "kelley": "kelley", "crows": "crow_siddiqui"}
_SPREADS = {"p9010": (90, 10), "p9050": (90, 50), "p5010": (50, 10)}
# Per cent. Percentiles beyond it are shown but not fitted: they turn on the threshold, and on few simulated people.
_OUTERMOST = 2.5


class Choice(NamedTuple):
    """The user's choice among the rows of an export, and its earnings threshold."""

    country: str | None = None
    gender: str | None = None
    years: int | Sequence[int] | None = None
    ages: Sequence[int] | None = None
    minimum: float | None = None


def _plain(name: object) -> str:
    return re.sub(r"\W+", "_", str(name).strip().lower())


def is_export(frame: pd.DataFrame) -> bool:
    """Whether a table has the keys of an export, and is not a table of moments already."""
    names = set(map(_plain, frame.columns))
    return {"country", "year"} <= names and not {"kind", "value"} & names


def _chosen(frame: pd.DataFrame, column: str, wanted: str | None) -> pd.DataFrame:
    if column not in frame:
        if wanted is not None:
            raise DataError(f"The export has no column {column!r}. Leave out {column}=.")
        return frame
    labels = frame[column].astype("str").str.strip()
    present = labels.dropna().unique().tolist()
    if wanted is None and len(present) > 1:
        raise DataError(
            f"The export has more than one {column}. Give {column}= one of: {', '.join(present)}."
        )
    kept = labels.str.casefold() == str(present[0] if wanted is None else wanted).strip().casefold()
    if not kept.any():
        raise DataError(f"The export has no {column} {wanted!r}. {suggestion(wanted, present)}")
    return frame[kept]


def _in_years(frame: pd.DataFrame, years: int | Sequence[int] | None) -> pd.DataFrame:
    pooled = frame["year"] == _ALL_YEARS
    if years is None:
        return frame[pooled] if pooled.any() else frame
    span = np.ravel(years)
    if span.dtype.kind not in "iu" or len(span) not in (1, 2) or span[0] > span[-1]:
        raise ValueError(
            f"years must be one year, or the first and the last as in (1998, 2014), not {years!r}."
        )
    kept = frame["year"].between(span[0], span[-1])
    dates = frame["year"][~pooled]
    if not kept.any():
        covered = f"runs from {dates.min():.0f} to {dates.max():.0f}" if len(dates) else "pools all years"
        raise DataError(f"The export has none of the years {years}: it {covered}.")
    if len(dates) and (span[0] < dates.min() or span[-1] > dates.max()):
        message = f"The export has only the years {dates.min():.0f} to {dates.max():.0f} of those asked for."
        warnings.warn(message, DataWarning, stacklevel=4)
    return frame[kept]


def _with_ages(frame: pd.DataFrame, ages: Sequence[int] | None) -> pd.DataFrame:
    text = frame["age"].astype("str").str.strip() if "age" in frame else pd.Series("25-55", frame.index)
    parts = text.str.extract(r"^(\d\d)(?:\.0)?(?:\s*\D\s*(\d\d))?$").astype(float)
    if (bad := parts[0].isna()).any():
        raise DataError(
            f"Column 'age' has {text[bad].iloc[0]!r} in row {bad.idxmax()}, where 25-55 or 30 is expected."
        )
    frame = frame.assign(age_from=parts[0], age_to=parts[1].fillna(parts[0]))
    if ages is None:
        return frame
    kept = (frame["age_from"] == np.ravel(ages)[0]) & (frame["age_to"] == np.ravel(ages)[-1])
    if not kept.any():
        raise DataError(f"The export has no group of ages {ages}. It has {', '.join(text.unique())}.")
    return frame[kept]


def _with_ranks(frame: pd.DataFrame) -> pd.DataFrame:
    """Add the percentiles at which each group of permanent earnings starts and ends."""
    if _RANK not in frame:
        return frame
    rank = frame[_RANK]
    if (rank.dropna() % 1 == 0).all() and rank.max() in (
        40,
        41,
        42,
    ):  # groups by number, the top ones cut finer
        ends = [*np.arange(1, 40) * _RANK_STEP, *[99, 99.9][: int(rank.max()) - 40], 100]
        rank = rank.map(dict(enumerate(ends, 1)))
    cuts = np.append(0, np.unique(rank.dropna()))
    before = np.maximum(
        cuts[np.searchsorted(cuts, rank) - 1], rank - np.diff(cuts[1:]).max(initial=_RANK_STEP)
    )
    return frame.assign(rank=rank, rank_from=before)


def _target(statistic: str, horizon: float, others: pd.Index) -> dict[str, object] | None:
    """The kind and keys of a column's statistic; None if it is no target, or follows from other columns."""
    if np.isnan(horizon):
        return {"kind": "level_variance", "residual": 0} if statistic == "std" else None
    row: dict[str, object] = {"horizon": horizon, "residual": 1}
    if statistic in _SPREADS:
        high, low = _SPREADS[statistic]
        implied = all(f"p{rank}_res_{horizon:g}yr_log_chg" in others for rank in (high, low))
        return None if implied else row | {"kind": f"p{high}_p{low}"}
    if match := _PERCENTILE.fullmatch(statistic):
        rank = float(match[1].replace("_", "."))
        weight = float(_OUTERMOST <= rank <= 100 - _OUTERMOST)
        return row | {"kind": "percentile", "threshold": rank, "weight": weight}
    kind = "variance" if statistic == "std" else _SHAPES.get(statistic)
    return None if kind is None else row | {"kind": kind}


def _relative_minimum(frame: pd.DataFrame, minimum: float | None) -> float:
    """The threshold as a share of the geometric mean of earnings; NaN if it is not known."""
    if minimum is not None and not (isinstance(minimum, int | float) and minimum >= 0):
        raise ValueError(
            f"minimum must be earnings, or a share of typical earnings such as 0.05, not {minimum!r}."
        )
    if minimum is not None and minimum < 1:
        return minimum
    if "mean_log_inc" not in frame:
        if minimum is None:
            return np.nan
        raise DataError(
            f"minimum={minimum:g} is money, and the export has no column mean_log_inc to set it against. Export "
            "that too, or give the minimum as a share of typical earnings, such as 0.05."
        )
    floor = np.log(minimum) if minimum else frame["min_log_inc"].mean() if "min_log_inc" in frame else np.nan
    return float(np.exp(floor - frame["mean_log_inc"].mean()))


def read(table: RawTable, decimal: str | None, choice: Choice) -> pd.DataFrame:
    """Return an export as a table of moments, each the mean over the chosen years in which it is known."""
    frame = table.frame.rename(columns=_plain)
    if frame.columns.has_duplicates:
        raise DataError(
            f"The export has two columns called {frame.columns[frame.columns.duplicated()][0]!r}."
        )
    matches = {name: match for name in frame if (match := _COLUMN.fullmatch(name))}
    mark = find_decimal((frame[name] for name in matches), table.delimiter, decimal)
    frame = frame[frame["year"].notna()]  # a spreadsheet's totals and notes have no year
    frame = _chosen(_chosen(frame, "country", choice.country), "gender", choice.gender)
    numeric = [name for name in frame if name in (*matches, "year", _RANK) and not name.startswith("nobs")]
    frame = frame.assign(**{name: to_numbers(frame[name], mark) for name in numeric})
    frame = _with_ages(_in_years(_with_ranks(frame), choice.years), choice.ages)
    keys = [name for name in ("age_from", "age_to", "rank_from", "rank") if name in frame]
    if (repeated := frame.duplicated([*keys, "year"])).any():
        raise DataError(
            f"Row {repeated.idxmax()} of the export repeats the year and the group of an earlier one."
        )
    parts = []
    for name, match in matches.items():
        target = _target(match["statistic"], float(match["horizon"] or np.nan), frame.columns)
        if target is not None:
            # GRID gives standard deviations, and a kurtosis that is 3 for a normal.
            by_year = {"std": frame[name] ** 2, "kurt": frame[name] - 3}.get(match["statistic"], frame[name])
            values = by_year.groupby([frame[key] for key in keys], dropna=False).mean().dropna()
            parts.append(values.reset_index(name="value").assign(**{"weight": 1.0} | target))
    if not sum(map(len, parts)):
        raise DataError(
            "The export has no statistic of log earnings or of their growth in these rows. Export columns such as "
            "std_log_inc, std_res_1yr_log_chg and kurt_res_5yr_log_chg."
        )
    moments = pd.concat(parts, ignore_index=True).filter(
        ["kind", "horizon", "threshold", *keys, "value", "weight", "residual"]
    )
    oldest = max(_OLDEST, frame["age_to"].max())
    return moments.assign(
        minimum=_relative_minimum(frame, choice.minimum), oldest=oldest, years_per_period=1.0
    )
