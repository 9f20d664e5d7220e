"""Tables with a column for each period, such as earn1990, earn1991."""

import difflib
import re
import warnings
from collections.abc import Iterable, Mapping

import pandas as pd

from bayesdyn.data.delimited import fold
from bayesdyn.data.errors import DataError, DataWarning
from bayesdyn.data.files import find_column

_DATED = re.compile(r"(?P<stem>.*?)[_ .-]?(?P<period>\d+(?:[_-]?[mqh]\d\d?|[_-]\d\d?)?)", re.IGNORECASE)


def stems(columns: Iterable[str]) -> dict[str, list[re.Match[str]]]:
    """For each stem, its columns' names split into ``stem`` and ``period``."""
    found: dict[str, list[re.Match[str]]] = {}
    for match in filter(None, map(_DATED.fullmatch, columns)):
        found.setdefault(fold(match["stem"]), []).append(match)
    return found


def is_wide(frame: pd.DataFrame, y: str, time: str) -> bool:
    """Whether ``y`` is a stem. Beside a column of that name it is so only if years follow and there is no time."""
    dated = stems(frame.columns).get(fold(y), [])
    if len(dated) < 2 or find_column(frame, y) is None:
        return len(dated) > 1
    return find_column(frame, time) is None and all(len(match["period"]) >= 4 for match in dated)


def hint(frame: pd.DataFrame) -> str:
    """Say how to read a table that looks wide."""
    dated = max(stems(frame.columns).values(), key=len, default=[])
    if len(dated) < 3:
        return ""
    first = dated[0]
    return f" If the table is wide, with a column such as {first[0]!r} for each period, give y={first['stem']!r}."


def _by_period(matches: list[re.Match[str]]) -> dict[str, str]:
    columns: dict[str, str] = {}
    for match in matches:
        if (other := columns.setdefault(match["period"].lower(), match[0])) != match[0]:
            raise DataError(f"The columns {other!r} and {match[0]!r} are for the same period.")
    return columns


def lengthen(frame: pd.DataFrame, roles: Mapping[str, str]) -> pd.DataFrame:
    """Turn a wide table into a long one: all its rows for the first period, then for the next."""
    dated = stems(frame.columns)
    periods = _by_period(dated[fold(roles["y"])])
    if (
        all(re.fullmatch(r"\d\d", p) for p in periods)
        and max(periods) >= "80"
        and min(periods) <= "30"
        and len(periods) < 60
    ):
        raise DataError(
            f"The two-digit years of {sorted(periods.values())} span a century's end. Write four digits."
        )
    varying = {
        matches[0]["stem"]: _by_period(matches)
        for matches in dated.values()
        if len({match["period"].lower() for match in matches} & periods.keys()) > 1
    }
    fixed = frame.drop(columns=[name for found in varying.values() for name in found.values()])
    if age := find_column(fixed, roles["age"]):
        raise DataError(
            f"The table is wide but has a single column {age!r}, and the period it refers to is unknown. "
            f"Give an age for each period ({age}{next(iter(periods))}, ...), or remove the column."
        )
    _doubt_constants(fixed.columns, periods, roles)
    clashes = filter(None, (find_column(fixed, roles[role]) for role in ("time", "y")))
    fixed = fixed.rename(columns={name: f"{name}_original" for name in clashes})
    parts = []
    for period in periods:
        values = {stem: frame[found[period]] for stem, found in varying.items() if period in found}
        parts.append(fixed.assign(**{roles["time"]: period}, **values))
    long = pd.concat(parts)
    return long.set_axis([f"{row} ({period})" for period in periods for row in frame.index])


def _doubt_constants(columns: Iterable[str], periods: Mapping[str, str], roles: Mapping[str, str]) -> None:
    """Warn of a column that is taken as constant although it looks like a wave of y, or like an age."""
    example, stem = next(iter(periods.values())), fold(roles["y"])
    digits = {len(period) for period in periods}
    for name in columns:
        if not (match := re.fullmatch(r"(\D*)(\d+)(\D*)", name)) or len(match[2]) not in digits:
            continue
        before, message = fold(match[1]), None
        if before == fold(roles["age"]):
            message = f"so it gives no age. For that, have a column for each period, named like {example!r}"
        elif match[2] not in periods and difflib.SequenceMatcher(None, before, stem).ratio() >= 0.75:
            message = f"not as a period of y. If it is one, name it like {example!r}"
        if message:
            warnings.warn(f"Column {name!r} was taken as a constant, {message}.", DataWarning, stacklevel=4)
