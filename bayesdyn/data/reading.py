"""From a user's table to a Panel."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.data import numbers, plausibility, totals, wide
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import DataError, DataWarning, check_count, suggestion
from bayesdyn.data.files import find_column, read_table
from bayesdyn.data.panel import Panel
from bayesdyn.data.periods import parse_periods

_TOTALS = "totals or notes"


def read_panel(
    source: PathLike | pd.DataFrame,
    *,
    id: str = "id",
    time: str = "year",
    y: str = "y",
    age: str | None = None,
    log: bool = False,
    missing: Any = None,
    step: int | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Panel:
    """Read a panel of earnings.

    Whatever is dropped is counted in ``panel.dropped`` and in a ``DataWarning``. What is ambiguous raises a
    ``DataError`` that names the option which settles it.

    Parameters
    ----------
    source
        A DataFrame, or a file: CSV or TSV (also gzipped), Stata, SAS, SPSS, Parquet or Excel.
    id, time, y, age
        The columns of the person, the period, log earnings and age in years. Letter case and spaces do not
        matter. A column called age is found unasked, and all others are kept for formulas. In a wide table
        (``earn1990``, ``earn1991``, ...) give the stem, ``y="earn"``; other such stems become columns too.
    log
        Take logs of ``y``. Zero and negative values become gaps.
    missing
        Codes for a missing value, such as ``[9999999, -1]``, for every column but ``id``; or a dict of them by
        column, such as ``{"age": 999}``.
    step
        The length of a period in units of ``time``; by default the greatest that fits all dates.
    time_format
        A ``strptime`` format, such as ``"%d/%m/%Y"``, for dates that are ambiguous.
    decimal, delimiter, sheet
        Found from the file if left out.
    encoding
        The code page, such as ``"cp1251"``, of a file that is not in Unicode.
    """
    roles = {"id": id, "time": time, "y": y, "age": age or "age"}
    frame, delimiter = read_table(
        source, [*roles.values()], encoding=encoding, delimiter=delimiter, sheet=sheet
    )
    if frame.columns.has_duplicates:
        raise DataError(
            f"The table has two columns called {frame.columns[frame.columns.duplicated()][0]!r}. Rename one."
        )
    if time == "year" and find_column(frame, "year") is None and find_column(frame, "time"):
        roles["time"] = "time"  # as in a panel's own frame
    is_wide = wide.is_wide(frame, y, roles["time"])
    roles["id"] = require_column(frame, id, "id")
    summaries = totals.not_people(frame, roles["id"])
    if not is_wide:
        hint = "" if find_column(frame, roles["time"]) else wide.hint(frame)
        summaries |= totals.labelled(frame[require_column(frame, roles["time"], "time", hint)])
    if summaries.any():
        frame = frame[~summaries].infer_objects()
    ids = frame[roles["id"]]
    frame = wide.lengthen(frame, roles) if is_wide else frame
    names = {
        role: require_column(frame, name, role)
        for role, name in roles.items()
        if role != "age" or age or find_column(frame, name)
    }
    if len(set(names.values())) < len(names):
        raise DataError(f"One column cannot have two roles: {names}.")
    mark = numbers.find_decimal((frame[name] for name in frame if name != names["id"]), delimiter, decimal)
    if decimal is None:
        numbers.check_thousands(frame[names["y"]], mark)
    written = frame[names["y"]]
    frame, per_year = _convert(frame, names, declared_codes(missing, frame, names), mark, time_format)
    if is_wide and len(ids):
        sums = totals.adding_up(frame["y"].to_numpy(float).reshape(-1, len(ids)).T, totals.unlike_ids(ids))
        summaries, ids = np.append(summaries, sums), ids[~sums]
        # An empty cell of a wide table is no row at all, but one with a code is counted.
        empty = (numbers.blank_missing(written) if numbers.is_text(written) else written).isna().to_numpy()
        frame = frame[~empty & ~np.resize(sums, len(frame))]
        frame = frame.infer_objects() if sums.any() else frame
    totals.doubt_the_ends(ids)
    frame = frame.assign(id=_ids(frame["id"].rename(names["id"]), typed=delimiter is None))
    frame, dropped = _drop_unusable(frame, names, log)
    if summaries.any():
        dropped = {_TOTALS: int(summaries.sum())} | dropped
    if dropped:
        counts = ", ".join(f"{count:,} with {reason}" for reason, count in dropped.items())
        warnings.warn(f"Dropped {sum(dropped.values()):,} rows: {counts}.", DataWarning, stacklevel=2)
    plausibility.check_earnings(frame, names["y"], log)
    frame = frame.assign(y=np.log(frame["y"])) if log else frame
    frame = frame.assign(**{name: numbers.whole_if_possible(frame[name]) for name in frame if name != "y"})
    aliases = {name: role for role, name in names.items() if name not in roles}
    step = None if step is None else check_count("step", step, 1)
    panel = Panel(frame, step=step, per_year=per_year, dropped=dropped, aliases=aliases)
    plausibility.check_calendar(panel, names)
    return panel


def require_column(frame: pd.DataFrame, name: str, role: str, hint: str = "") -> str:
    """Return the column meant by a name, or say which argument names it and what is nearest."""
    found = find_column(frame, name)
    if found is None:
        raise DataError(
            f"There is no column {name!r}; name the right one with {role}=. {suggestion(name, frame.columns)}{hint}"
        )
    return found


def _convert(
    frame: pd.DataFrame,
    names: Mapping[str, str],
    codes: Mapping[str, list[Any]],
    mark: str | None,
    time_format: str | None,
) -> tuple[pd.DataFrame, int | None]:
    """Name the columns by their roles and turn all but the id into numbers. Also return periods in a year."""
    columns, per_year, role_of = {}, None, {name: role for role, name in names.items()}
    for name in [*names.values(), *frame.columns.drop(list(names.values()))]:
        role, column = role_of.get(name), numbers.mask_codes(frame[name], codes[name])
        if role == "id":
            columns["id"] = column
        elif role == "time":
            columns["time"], per_year = parse_periods(column, mark, time_format)
        else:
            convert = numbers.to_numbers if role else numbers.numbers_if_possible
            # A column that is called y but is not the outcome must make way.
            label = role or name + "_original" * (name in ("id", "time", "y", "age"))
            columns[label] = numbers.mask_codes(convert(column, mark), codes[name])
    return pd.DataFrame(columns, copy=False), per_year


def declared_codes(missing: Any, frame: pd.DataFrame, names: Mapping[str, str]) -> dict[str, list[Any]]:
    """The declared codes of each column. In a dict, the key None stands for every column but the id."""
    codes: dict[str, list[Any]] = {name: [] for name in frame.columns}
    for key, value in (missing if isinstance(missing, Mapping) else {None: missing}).items():
        several = isinstance(value, Collection) and not isinstance(value, str)
        targets = (
            frame.columns.drop(names["id"])
            if key is None
            else [require_column(frame, names.get(key, key), "missing")]
        )
        for name in targets:
            codes[name] += list(value) if several else [] if value is None else [value]
    return codes


def _ids(column: pd.Series, typed: bool) -> pd.Series:
    """Keep ids as text, unless that is only how a text file writes whole numbers: "007" is not 7."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column), column.index, name=column.name)
    if column.dtype.kind == "f" and column.abs().max() >= 2 ** (np.finfo(column.to_numpy().dtype).nmant + 1):
        raise DataError(
            f"Column {column.name!r} stores ids as floats too short for them, so people may be merged. "
            "Use text or integers."
        )
    if not numbers.is_text(column):
        return column
    text = numbers.to_labels(column)
    rounded = text[text.str.fullmatch(r"\d(?:[.,]\d+)?[eE]\+\d+")]
    if len(rounded) and not typed:
        raise DataError(
            f"Column {column.name!r} has the id {rounded.iloc[0]!r} in row {rounded.index[0]}, "
            "which a spreadsheet may have rounded. Export ids as text."
        )
    if not typed and text.dropna().str.fullmatch(r"(?:0|-?[1-9]\d{0,17})(?:[.,]0)?").all():
        whole = text.str.replace(r"[.,]0$", "", regex=True).astype("int64[pyarrow]")
        return whole.astype("Int64")
    return text


def _drop_unusable(
    frame: pd.DataFrame, names: Mapping[str, str], log: bool
) -> tuple[pd.DataFrame, dict[str, int]]:
    for role in {"y", "age"} & set(names):
        infinite = np.isinf(frame[role])
        if infinite.any():
            raise DataError(
                f"Column {names[role]!r} is infinite in row {infinite.idxmax()} ({infinite.sum():,} in all), perhaps "
                "the log of zero. Make such values missing, or declare them with missing=['inf', '-inf']."
            )
    reasons = {f"missing {role}": frame[role].isna() for role in ("id", "time", "y")}
    if log:
        reasons["zero or negative earnings"] = frame["y"] <= 0
    keep, dropped = pd.Series(True, frame.index), {}
    for reason, rows in reasons.items():
        dropped[reason] = int((keep & rows).sum())
        keep &= ~rows
    if log and dropped["zero or negative earnings"] and (frame["y"] < 0).mean() > 0.25:
        raise DataError(
            f"Column {names['y']!r} is often negative, so it seems to be in logs already. Leave out log=True."
        )
    if "age" in names and frame["age"].isna().all():
        warnings.warn(
            f"Column {names['age']!r} is empty, so the panel has no age.", DataWarning, stacklevel=3
        )
        frame = frame.drop(columns="age")
    elif "age" in names:
        plausibility.check_ages(frame[keep], names["age"])
        if frame["age"].isna().any():
            known = (frame["age"].notna() & keep).groupby(frame["id"], dropna=False).transform("any")
            dropped["no age in any period"] = int((keep & ~known).sum())
            keep &= known
    frame = frame if keep.all() else frame[keep]
    if isinstance(frame["id"].dtype, pd.Int64Dtype):
        frame = frame.astype({"id": "int64"})
    return frame, {reason: count for reason, count in dropped.items() if count}
