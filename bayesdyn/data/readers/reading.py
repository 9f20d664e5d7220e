"""From a user's table to a Panel."""

import dataclasses
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data import outcome, sampling
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.errors import DataError, DataWarning, suggestion
from bayesdyn.data.labels import Labels
from bayesdyn.data.panel import Panel
from bayesdyn.data.periods import parse_periods
from bayesdyn.data.readers import codes, keys, numbers, plausibility, rows, totals, waves, wide
from bayesdyn.data.readers.delimited import fold
from bayesdyn.data.readers.files import RawTable, find_column
from bayesdyn.data.readers.options import Options
from bayesdyn.data.readers.sources import labels_by_variable, read_source

_TOTALS = "totals or notes"
_RESERVED = ("id", "time", "y", "age")


class Calendar(NamedTuple):
    """The period of each date as it is written, and how many periods make a year."""

    times: pd.Series
    per_year: int | None


def read_panel(
    source: Any,
    *,
    id: str | Sequence[str] = "id",
    time: str | Sequence[str] = "year",
    y: str = "y",
    age: str | None = None,
    birth_year: str | None = None,
    weights: str | None = None,
    minimum: float | str | Mapping[int, float] | pd.Series | None = None,
    zeros: str = "drop",
    waves: Mapping[Any, Any] | None = None,
    log: bool = False,
    missing: Any = None,
    step: int | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    wave_names: Mapping[str, Mapping[Any, str]] | pd.DataFrame | None = None,
    dictionary: PathLike | Sequence[PathLike] | Mapping[Any, PathLike] | None = None,
    cluster: str | None = None,
    strata: str | None = None,
) -> Panel:
    """Read a panel of earnings.

    Whatever is dropped is counted in ``panel.dropped`` and in a ``DataWarning``. What is ambiguous raises a
    ``DataError`` that names the option which settles it.

    Parameters
    ----------
    source
        A table of pandas, polars or Arrow, or a file: CSV or TSV (also gzipped), fixed-width text, Stata,
        SAS, SPSS, R, Parquet or Excel. Or a dict with one of these for each date, or a list of them if they
        hold their dates.
    id, time
        The columns of the person and the period. Either may be several, such as ``["family", "person"]`` or
        ``["year", "month"]``. If age is the only clock, give ``time="age"``. Letter case and spaces do not
        matter in any name, and all other columns are kept for formulas.
    y
        The column of log earnings. In a wide table give the stem of ``earn1990``, ``earn1991``, ..., or a
        pattern such as ``"{wave}_pay"``; other variables that are named likewise become columns too.
    age, birth_year
        The column of age in years, or that of the year of birth. One called age is found unasked.
    weights
        The column of survey weights. Rows without one, and people whose weight is always 0, are dropped.
        A weight that each person has only once, or that a whole wave lacks, is carried to her other rows.
    minimum
        Earnings under this count as none: a number, a column, or a number for each year, in the units of ``y``
        as the source has it.
    zeros
        ``"keep"`` keeps the periods without earnings in ``panel.zeros``. A missing value is a gap either way.
    waves
        The date of each wave, such as ``{"a": 2009, "b": 2010}``, for a pattern or for the column ``time``.
    log
        Take logs of ``y``. Zero and negative values count as no earnings.
    missing
        Codes for a missing value, such as ``[9999999, -1]``, for every column but ``id``; or a dict of them by
        column, such as ``{"age": 999}``.
    step
        The length of a period in units of ``time``; by default the greatest that fits all dates.
    time_format
        A ``strptime`` format, such as ``"%d/%m/%Y"``, for dates that are ambiguous.
    decimal, delimiter, sheet
        Found from the file if left out. ``sheet`` also names a data frame of an ``.rda`` file.
    encoding
        The code page, such as ``"cp1251"``, of a file that is not in Unicode.
    wave_names
        Each variable's column in each wave, such as ``{"pay": {1990: "V17829", 1991: "V19129"}}``, or a table of
        them with a row for each wave. The other arguments then name the variable, as in ``y="pay"``.
    dictionary
        The Stata dictionary or do-file of fixed-width text, which is read and never run. Give a list if the value
        labels are in a file of their own, and a dict by date if each wave has its own.
    cluster, strata
        The columns of the survey's primary sampling units and strata, each fixed for a person. Standard errors,
        bootstraps and folds then follow that design. People who lack one are dropped.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"born": [1970, 1980], "a_pay": [21000, 0], "b_pay": [23500, 18000]})
    >>> waves = {"a": 2009, "b": 2010}
    >>> panel = bd.read_panel(table, y="{wave}_pay", waves=waves, birth_year="born", log=True, zeros="keep")
    >>> panel.zeros.to_numpy().tolist()
    [[2, 2009, 29]]
    """
    arguments = locals()
    options = Options(**{field.name: arguments[field.name] for field in dataclasses.fields(Options)})
    return build_panel(*read_source(source, options))


def build_panel(table: RawTable, options: Options, calendar: Calendar | None = None) -> Panel:
    """Carry out :func:`read_panel`. A block of a register is given the ``calendar`` of the whole."""
    frame = table.frame
    if frame.columns.has_duplicates:
        raise DataError(
            f"The table has two columns called {frame.columns[frame.columns.duplicated()][0]!r}. Rename one."
        )
    options = with_own_time(frame, options)
    layout = wide.find_layout(frame, options)
    if layout and options.ids == ["id"] and find_column(frame, "id") is None:
        frame = frame.assign(id=totals.numbered(frame))
    frame, summaries = _without_totals(frame, options, layout is not None)
    ids = [require_column(frame, name, "id") for name in options.ids]
    people = frame[ids[0]]
    labels = table.labels
    if layout:
        labels = labels_by_variable(table, layout.variables)
        frame, options = wide.without_codes_of_waves(frame, layout.variables, options)
        frame = wide.lengthen(frame, layout, options)
        options = options.without_patterns()
    names = _names(frame, options)
    written = frame[names["y"]]
    refusals = frame.attrs.get(codes.REFUSALS, {})
    frame, per_year = _convert(frame, names, options, table.delimiter, calendar)
    dates = frame["time"]
    if layout and len(people):
        frame = _with_weights_spread(frame, np.resize(np.arange(len(people)), len(frame)), names)
        values = frame["y"].to_numpy(float).reshape(-1, len(people)).T
        sums = totals.adding_up(values, totals.unlike_ids(people))
        summaries += int(sums.sum())
        people = people[~sums]
        # An empty cell of a wide table is no row at all, but one with a code is counted.
        empty = (numbers.blank_missing(written) if numbers.is_text(written) else written).isna().to_numpy()
        frame = frame[~empty & ~np.resize(sums, len(frame))]
        frame = frame.infer_objects() if sums.any() else frame
    totals.doubt_the_ends(people)
    frame = _with_ids(frame, ids, typed=table.delimiter is None)
    if not layout:
        frame = _with_weights_spread(frame, frame["id"], names)
    design = _design(frame, ids, options)
    for name in set(design.values()) - {"id"}:
        units = keys.clean_ids(frame[name], typed=table.delimiter is None)
        frame = frame.assign(
            **{name: units.fillna(units.groupby(pd.factorize(frame["id"])[0]).transform("first"))}
        )
    names |= design
    frame, without, dropped = rows.sort_out(frame, names, options, per_year)
    dropped = ({_TOTALS: summaries} if summaries else {}) | dropped
    if dropped:
        counts = ", ".join(f"{count:,} with {reason}" for reason, count in dropped.items())
        warnings.warn(f"Dropped {sum(dropped.values()):,} rows: {counts}.", DataWarning, stacklevel=3)
    plausibility.check_roles(frame, without, names, refusals, options)
    frame = frame.assign(**{name: numbers.whole_if_possible(frame[name]) for name in frame if name != "y"})
    kept = {
        name: found for name, found in refusals.items() if name in frame and frame[name].isin(found).any()
    }
    frame.attrs = {codes.REFUSALS: kept} if kept else {}
    waves.check_dates_without_earnings(frame, without, names["time"])
    panel = _panel(rows.UsableRows(frame, without, dropped), names, options, per_year, labels)
    plausibility.check_calendar(panel, names)
    waves.check_links(frame, names["id"])
    waves.check_units(frame[["time", "y"]][~without], names["y"], options.log)
    if calendar is None:  # a block may well have nobody in some wave
        waves.check_none_lost(dates, panel.frame["time"], names["y"])
    return panel


def _design(frame: pd.DataFrame, ids: Sequence[str], options: Options) -> dict[str, str]:
    """The columns of clusters and strata, once the id has its own name."""
    return {
        role: "id" if [fold(name)] == [*map(fold, ids)] else require_column(frame, name, role)
        for role, name in options.design.items()
    }


def _with_weights_spread(frame: pd.DataFrame, person: Any, names: Mapping[str, str]) -> pd.DataFrame:
    """Spread weights before any row is dropped, since a person's only weight may be in a row without earnings."""
    if "weights" not in names:
        return frame
    name = names["weights"]
    spread = sampling.spread_weights(person, frame["time"], frame[name])
    if spread is None:
        return frame
    bare = frame["time"][(spread > 0) & ~(frame[name] > 0)]
    warnings.warn(
        f"Column {name!r} looks like a link or longitudinal weight: {len(bare):,} rows of {waves.listed(bare)} "
        "have none. Each was given the person's weight from her other waves. Drop those rows first if they "
        "should not count.",
        DataWarning,
        stacklevel=4,
    )
    return frame.assign(**{name: spread})


def with_own_time(frame: pd.DataFrame, options: Options) -> Options:
    """Take a column called time for the default, as in a panel's own frame."""
    if options.time == "year" and find_column(frame, "year") is None and find_column(frame, "time"):
        return dataclasses.replace(options, time="time")
    return options


def require_column(frame: pd.DataFrame, name: str, role: str, hint: str = "") -> str:
    """Return the column meant by a name, or say which argument names it and what is nearest."""
    found = find_column(frame, name)
    if found is None:
        raise DataError(
            f"There is no column {name!r}; name the right one with {role}=.{hint} {suggestion(name, frame.columns)}"
        )
    return found


def clock_hint(frame: pd.DataFrame, options: Options) -> str:
    """What to say if there is no column of dates, but one of ages."""
    age = find_column(frame, options.age or "age")
    return f" If age is the only clock, give time={age!r}." if age else ""


def _without_totals(frame: pd.DataFrame, options: Options, is_wide: bool) -> tuple[pd.DataFrame, int]:
    """Leave out the rows of totals and notes, and count them."""
    lost = not is_wide and not all(find_column(frame, name) for name in [*options.times, options.y])
    hint = wide.hint(frame.columns, options.y) if lost else ""
    found = totals.not_people(frame, require_column(frame, options.ids[0], "id", hint))
    if not is_wide:
        hint = hint or clock_hint(frame, options)
        found |= totals.labelled(frame[require_column(frame, options.times[0], "time", hint)])
    return (frame[~found].infer_objects() if found.any() else frame), int(found.sum())


def _names(frame: pd.DataFrame, options: Options) -> dict[str, str]:
    """The column of each role. Several columns of an id or a date are named together."""
    ids = [require_column(frame, name, "id") for name in options.ids]
    times = [require_column(frame, name, "time") for name in options.times]
    names = {"id": " and ".join(ids), "time": " and ".join(times)}
    for role, name in options.measures.items():
        hint = "" if name in frame else wide.hint(frame.columns, name)
        names[role] = require_column(frame, name, role, hint if len(name) > 1 and name in hint else "")
    if "age" not in names and (age := find_column(frame, "age")) and (age in times or not options.birth_year):
        names["age"] = age
    # Age may be the clock too.
    used = [*ids, *times, *(n for role, n in list(names.items())[2:] if role != "age" or [n] != times)]
    if len(set(used)) < len(used):
        raise DataError(f"One column cannot have two roles: {names}.")
    for role in ("birth_year", "weights", "minimum"):
        if names.get(role) in _RESERVED:
            raise DataError(f"The column of {role}= cannot be called {names[role]!r}. Rename it.")
    return names


def dates_as_written(frame: pd.DataFrame, options: Options, declared: Mapping[str, list[Any]]) -> pd.Series:
    """One column of dates: without the declared codes, its parts joined, and its waves decoded."""
    times = [require_column(frame, name, "time") for name in options.times]
    parts = {name: numbers.mask_codes(frame[name], declared[name]) for name in times}
    dates = keys.join_dates(pd.DataFrame(parts)) if len(times) > 1 else parts[times[0]]
    return dates if options.waves is None else keys.decode_waves(dates, dict(options.waves))


def _convert(
    frame: pd.DataFrame,
    names: Mapping[str, str],
    options: Options,
    delimiter: str | None,
    calendar: Calendar | None,
) -> tuple[pd.DataFrame, int | None]:
    """Name the columns by their roles and turn all but the ids into numbers. Also return periods in a year."""
    ids = [require_column(frame, name, "id") for name in options.ids]
    ids += [require_column(frame, name, role) for role, name in options.design.items()]  # names, not amounts
    mark = numbers.find_decimal(
        (frame[name] for name in frame if name not in ids), delimiter, options.decimal
    )
    if options.decimal is None:
        numbers.check_thousands(frame[names["y"]], mark)
    declared = declared_codes(options.missing, frame, names, ids)

    def converted(name: str, strictly: bool) -> pd.Series:
        column = numbers.mask_codes(frame[name], declared[name])
        if name == names.get("birth_year"):
            column = numbers.years_of(column)
        convert = numbers.to_numbers if strictly else numbers.numbers_if_possible
        return numbers.mask_codes(convert(column, mark), declared[name])

    dates = dates_as_written(frame, options, declared)
    if calendar:
        times, per_year = dates.map(calendar.times).astype(float), calendar.per_year
    else:
        times, per_year = parse_periods(dates, mark, options.time_format)
    columns = {"id": numbers.mask_codes(frame[ids[0]], declared[ids[0]]), "time": times}
    columns["y"] = converted(names["y"], strictly=True)
    if "age" in names:
        columns["age"] = times if names["age"] == names["time"] else converted(names["age"], strictly=True)
    elif "birth_year" in names:
        born = converted(names["birth_year"], strictly=True)
        columns["age"] = rows.ages_from_birth(pd.DataFrame({"time": times}), born, per_year)
    for name in frame.columns.drop([names[role] for role in _RESERVED if role in names], errors="ignore"):
        if name in ids:
            columns[_label(name)] = numbers.mask_codes(frame[name], declared[name])
        else:
            columns[_label(name)] = converted(name, strictly=name in names.values())
    return pd.DataFrame(columns, copy=False), per_year


def _label(name: str) -> str:
    """A column that is called y but is not the outcome must make way."""
    return f"{name}_original" if name in _RESERVED else name


def _with_ids(frame: pd.DataFrame, ids: Sequence[str], typed: bool) -> pd.DataFrame:
    if len(ids) == 1:
        return frame.assign(id=keys.clean_ids(frame["id"].rename(ids[0]), typed))
    parts = {label: keys.clean_ids(frame[label], typed) for label in map(_label, ids)}
    return frame.assign(id=keys.join_ids(list(parts.values())), **parts)


def declared_codes(
    missing: Any, frame: pd.DataFrame, names: Mapping[str, str], ids: Sequence[str]
) -> dict[str, list[Any]]:
    """The declared codes of each column. In a dict, the key None stands for every column but the ids."""
    declared: dict[str, list[Any]] = {name: [] for name in frame.columns}
    for key, value in (missing if isinstance(missing, Mapping) else {None: missing}).items():
        several = isinstance(value, Collection) and not isinstance(value, str)
        if key is None:
            targets = frame.columns.drop(ids)
        else:
            targets = [require_column(frame, names.get(key, key) if key in _RESERVED else key, "missing")]
        for name in targets:
            declared[name] += list(value) if several else [] if value is None else [value]
    return declared


def _panel(
    usable: rows.UsableRows,
    names: Mapping[str, str],
    options: Options,
    per_year: int | None,
    labels: Mapping[str, Labels],
) -> Panel:
    frame, without, dropped = usable
    step = options.step
    zeros = None
    if without.any():
        dates = frame["time"].unique().astype(np.int64)
        step = step or int(np.gcd.reduce(dates - dates[0])) or 1
        zeros = frame[without].drop(columns="y")
        frame = frame[~without]
        if frame.empty:
            raise DataError(
                f"Nobody has earnings in column {names['y']!r}. Check that it is the right column."
            )
    joined = {role for role, parts in {"id": options.ids, "time": options.times}.items() if len(parts) > 1}
    aliases = {
        name: role
        for role, name in names.items()
        if role in _RESERVED and name not in _RESERVED and role not in joined
    }
    if options.log:
        aliases.pop(names["y"], None)
        aliases[outcome.logged(names["y"])] = "y"
    try:
        return Panel(
            frame.assign(y=np.log(frame["y"])) if options.log else frame,
            step=step,
            per_year=per_year,
            dropped=dropped,
            aliases=aliases,
            weights=names.get("weights"),
            cluster=names.get("cluster"),
            strata=names.get("strata"),
            zeros=zeros,
            labels={
                name: own for name, own in labels.items() if own and name in frame and name not in _RESERVED
            },
        )
    except DataError as error:
        if not usable.frame.duplicated(["id", "time"]).any():
            raise
        first, _, advice = str(error).partition(". ")
        hint = keys.repeat_hint(usable.frame, options.ids, options.times)
        raise DataError(f"{first}. {hint} {advice}") from None
