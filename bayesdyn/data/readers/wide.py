"""Tables with a column for each period, such as earn1990, a_pay or r3earn."""

import dataclasses
import difflib
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning, suggestion
from bayesdyn.data.readers import codes, numbers, wave_names
from bayesdyn.data.readers.delimited import fold
from bayesdyn.data.readers.files import find_column
from bayesdyn.data.readers.keys import wave_key
from bayesdyn.data.readers.options import WAVE, Options, stem_of

__all__ = [
    "WAVE",
    "WideLayout",
    "find_layout",
    "hint",
    "lengthen",
    "names_in_one_wave",
    "refusals_by_variable",
    "without_codes_of_waves",
]

_PERIOD = r"[0-9]+(?:[_-]?[mqhw][0-9][0-9]?|[_-][0-9][0-9]?)?"
_DATED = re.compile(rf"(?P<stem>.*?)[_ .-]?(?P<period>{_PERIOD})", re.IGNORECASE)
_CALENDAR = r"(?:1[89]|2[01])[0-9]{2}(?:[1-4]|(?:0[1-9]|1[0-2])(?:[0-3][0-9])?)?"
_SEPARATED = r"[_ .-]\{wave\}|\{wave\}[_ .-]"
_MOST_LISTED = 20
_WIDEST_GAP = 10  # between the numbers of waves
_LONGEST_PREFIX = 2  # letters before a serial number, as in the PSID's V1990 and ER2001
_LONGEST_LETTERS = 2  # SOEP's waves run from a to z, and then from ba

type Columns = dict[str, str]  # a variable's column in each wave


class WideLayout(NamedTuple):
    """The waves of y, and the columns of each variable that changes by wave."""

    waves: Columns
    variables: dict[str, Columns]


def _stems(columns: Iterable[str]) -> dict[str, list[re.Match[str]]]:
    """For each stem, its columns' names split into ``stem`` and ``period``."""
    found: dict[str, list[re.Match[str]]] = {}
    for match in filter(None, map(_DATED.fullmatch, columns)):
        found.setdefault(fold(match["stem"]), []).append(match)
    return found


def _by_wave(matches: Iterable[re.Match[str]]) -> Columns:
    columns: Columns = {}
    for match in matches:
        if (other := columns.setdefault(match["period"].lower(), match[0])) != match[0]:
            raise DataError(f"The columns {other!r} and {match[0]!r} are for the same period.")
    return columns


def _matching(columns: Iterable[str], pattern: str, wave: str = ".+") -> Columns:
    before, _, after = pattern.partition(WAVE)
    form = re.compile(f"{re.escape(before)}(?P<period>{wave}){re.escape(after)}", re.IGNORECASE)
    return _by_wave(filter(None, map(form.fullmatch, columns)))


def find_layout(frame: pd.DataFrame, options: Options) -> WideLayout | None:
    """Return the layout of a wide table, or None if the table is long."""
    named = wave_names.columns(frame, options)
    if not named:
        return _layout_by_stem(frame, options)
    rest = frame.iloc[:0].drop(columns=[name for found in named.values() for name in found.values()])
    if waves := next((found for name, found in named.items() if fold(name) == fold(options.y)), None):
        stems = _like_waves(_stems(rest.columns), waves)
        others = {stem: found for stem, found in stems.items() if len(stem) > _LONGEST_PREFIX}
        layout = WideLayout(waves, others | _named(rest.columns, options))
    elif (by_stem := _layout_by_stem(rest, options)) is not None:
        layout = by_stem
    else:
        raise DataError(
            f"wave_names has no {options.y!r}. Name the earnings with y=. {suggestion(options.y, named)}"
        )
    spelling = {wave_key(wave): wave for wave in layout.waves}
    if beyond := sorted({wave for found in named.values() for wave in found} - spelling.keys()):
        message = (
            f"wave_names has no {options.y!r} for {', '.join(beyond)}, so no other variable is read there."
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    named = {
        name: {spelling.get(w, w): column for w, column in found.items()} for name, found in named.items()
    }
    kept = {name: found for name, found in layout.variables.items() if fold(name) not in map(fold, named)}
    return WideLayout(layout.waves, kept | named)


def _like_waves(dated: Mapping[str, list[re.Match[str]]], waves: Columns) -> dict[str, Columns]:
    """The stems that have a column for several of the waves."""
    return {
        matches[0]["stem"]: _by_wave(matches)
        for matches in dated.values()
        if len({match["period"].lower() for match in matches} & waves.keys()) > 1
    }


def _layout_by_stem(frame: pd.DataFrame, options: Options) -> WideLayout | None:
    y = options.y
    if WAVE in y:
        return _from_pattern(frame.columns, y, options)
    dated = _stems(frame.columns)
    own = dated.get(fold(y), [])
    is_a_column = find_column(frame, y) is not None
    if len(own) < 2:
        for separator in ("_", "", ".", "-", " ") if y[-1:].isdigit() and not is_a_column else ():
            if len(_matching(frame.columns, y + separator + WAVE, _PERIOD)) > 1:
                return _from_pattern(frame.columns, y + separator + WAVE, options)
        return None
    # Beside a column of that name, y is a stem only if years follow and there is no time.
    if is_a_column and (find_column(frame, options.times[0]) or any(len(m["period"]) < 4 for m in own)):
        return None
    waves = _by_wave(own)
    _check_waves(waves, options)
    return WideLayout(waves, _like_waves(dated, waves) | _named(frame.columns, options))


def _named(columns: Collection[str], options: Options) -> dict[str, Columns]:
    """The variables beside y for which a pattern was given."""
    found = {}
    for role, pattern in options.measures.items():
        if WAVE in pattern and role != "y":
            found[stem_of(pattern)] = _matching(columns, pattern)
            if not found[stem_of(pattern)]:
                raise DataError(f"No column fits the pattern {role}={pattern!r}.")
    return found


def _from_pattern(columns: Collection[str], pattern: str, options: Options) -> WideLayout:
    fitting = _matching(columns, pattern)
    if options.waves is None:
        waves = {wave: name for wave, name in fitting.items() if re.fullmatch(_PERIOD, wave)}
        if fitting and not waves:
            raise DataError(
                f"The waves of y={pattern!r} are not dates. Give {_waves_example(fitting)}, with each wave's year."
            )
    else:
        listed = {wave_key(wave) for wave in dict(options.waves)}
        waves = {wave: name for wave, name in fitting.items() if wave_key(wave) in listed}
        left = [n for wave, n in fitting.items() if wave not in waves and len(wave) <= max(map(len, listed))]
        if waves and left:
            message = (
                f"Columns {left} fit y={pattern!r}, but waves= does not list them, so they are not periods."
            )
            warnings.warn(message, DataWarning, stacklevel=5)
    if not waves:
        among = "" if options.waves is None else " with one of the waves"
        raise DataError(f"No column fits the pattern y={pattern!r}{among}.{hint(columns, stem_of(pattern))}")
    _check_waves(waves, options)
    variables = {stem_of(pattern): waves} | _named(columns, options)
    taken = {name for found in variables.values() for name in found.values()}
    keys = {fold(name) for name in options.ids}
    others = [name for name in columns if name not in taken and fold(name) not in keys]
    return WideLayout(waves, _siblings(others, pattern, waves, fewest=2) | variables)


def _siblings(
    columns: Iterable[str], pattern: str, waves: Collection[str], fewest: int
) -> dict[str, Columns]:
    """The other variables whose names hold the waves as the pattern's do."""
    before, _, after = pattern.partition(WAVE)
    wave = f"(?P<wave>{'|'.join(map(re.escape, sorted(waves, key=len, reverse=True)))})"
    opening = re.escape(before[len(before.rstrip("_ .-")) :])
    closing = re.escape(after[: len(after) - len(after.lstrip("_ .-"))])
    forms = [f"^{re.escape(before)}{wave}{closing}(?=.)"] if after else [f"(?<=.){opening}{wave}$"]
    if all(name[0].isdigit() for name in waves):
        forms = [f"(?<![0-9]){wave}(?![0-9])"] + (forms if before[-1:].isdigit() else [])
    found: dict[str, Columns] = {}
    for name in columns:
        if match := next(filter(None, (re.search(form, name, re.IGNORECASE) for form in forms)), None):
            stem = stem_of(name[: match.start("wave")] + WAVE + name[match.end("wave") :])
            stem = next((known for known in found if known.casefold() == stem.casefold()), stem)
            found.setdefault(stem, {}).setdefault(match["wave"].lower(), name)
    return {stem: by_wave for stem, by_wave in found.items() if stem and len(by_wave) >= fewest}


def names_in_one_wave(columns: Collection[str], date: Any, options: Options, label: str) -> dict[str, str]:
    """For the file of one wave, the new name of each column whose name holds the wave's."""
    fitting = _matching(columns, options.y)
    if len(fitting) > 1:
        fitting = {
            wave: name for wave, name in fitting.items() if wave_key(wave) == wave_key(date)
        } or fitting
    if len(fitting) != 1:
        raise DataError(
            f"{label} must have one column that fits y={options.y!r}, but has {[*fitting.values()]}."
        )
    [wave] = fitting
    keys = {fold(name) for name in [*options.ids, *options.measures.values()]}
    found = _siblings([name for name in columns if fold(name) not in keys], options.y, [wave], fewest=1)
    # Without a separator, "age" would be wave a of "ge".
    bare = wave.isalpha() and not re.search(_SEPARATED, options.y)
    names = {
        by_wave[wave]: stem for stem, by_wave in found.items() if not (bare and fold(by_wave[wave]) == "age")
    }
    for pattern in options.measures.values():
        if WAVE in pattern:
            names |= dict.fromkeys(_matching(columns, pattern, re.escape(wave)).values(), stem_of(pattern))
    return names


def _check_waves(waves: Columns, options: Options) -> None:
    """Refuse numbers that are not one run of periods."""
    if options.waves is not None or not all(re.fullmatch("[0-9]{1,15}", wave) for wave in waves):
        return
    gaps = np.diff(sorted(map(int, waves)), prepend=min(map(int, waves)))
    if (
        all(len(wave) == 2 for wave in waves)
        and max(waves) >= "80"
        and min(waves) <= "30"
        and gaps.max() > 30
    ):
        raise DataError(
            f"The two-digit years of {sorted(waves.values())} span a century's end. Write four digits, or give "
            "each its year, as in waves={99: 1999, 0: 2000}."
        )
    uneven = len(set(gaps[1:])) > 1
    far = max(map(len, waves)) > 2 and gaps.max() > _WIDEST_GAP
    # 11, 12, 13, 21, 22, 23 are three waves of two variables.
    tens, units = ({wave[place] for wave in waves} for place in (slice(-1), -1))
    grid = "" not in tens and len(tens) > 1 and len(units) > 2 and len(waves) == len(tens) * len(units)
    if uneven and (far or grid) and not all(re.fullmatch(_CALENDAR, wave) for wave in waves):
        ordered = [waves[wave] for wave in sorted(waves, key=int)]
        first, second = ordered[gaps.argmax() - 1 : gaps.argmax() + 1]
        advice = f" For one of them, give y={first[:-1]!r}." if grid else hint(waves.values(), "")
        raise DataError(
            f"Columns {first!r} and {second!r} seem to be different variables, not periods of one. Give the "
            "whole stem with y=, or each number's date with waves=."
            + ("" if f"y={options.y!r}" in advice else advice)
        )


def _waves_example(waves: Iterable[str]) -> str:
    ordered = sorted(waves, key=lambda wave: (len(wave), wave))
    return f"waves={ {wave: number for number, wave in enumerate(ordered, 1)} }"


def hint(columns: Iterable[str], y: str) -> str:
    """Say how to read a table that looks wide, by the variable whose name is nearest to ``y``."""
    groups: dict[str, dict[str, str]] = {}
    for name in columns:
        spans = [match.span() for match in re.finditer(_PERIOD, name)]
        # Of a long number only the end is a period.
        spans = [
            span
            for start, end in spans
            for span in (
                [(start, end)]
                if end - start <= 4
                or not name[start:end].isdigit()
                or re.fullmatch(_CALENDAR, name[start:end])
                else [(end - (4 if re.fullmatch(_CALENDAR, name[end - 4 : end]) else 2), end)]
            )
        ]
        for size in range(1, _LONGEST_LETTERS + 1):
            ends = [(0, size), (len(name) - size, len(name))] if len(name) > size + 1 else []
            spans += [(start, end) for start, end in ends if name[start:end].isalpha()]
        for start, end in spans:
            groups.setdefault(name[:start] + WAVE + name[end:], {})[name[start:end].lower()] = name
    patterns = [
        pattern for pattern, found in groups.items() if len(found) >= 3 - (fold(y) == fold(stem_of(pattern)))
    ]
    if not patterns:
        return ""
    pattern = max(
        patterns, key=lambda p: (len(y) > 1 and fold(y) in fold(stem_of(p)), len(groups[p]), len(p))
    )
    found = groups[pattern]
    lettered = not all(wave[0].isdigit() for wave in found)
    call = f"y={(stem_of(pattern) if pattern.endswith(WAVE) and not lettered else pattern)!r}"
    call += f", {_waves_example(found)}, with each wave's year" if lettered else ""
    return f" If the table is wide, with columns such as {next(iter(found.values()))!r}, give {call}."


def lengthen(frame: pd.DataFrame, layout: WideLayout, options: Options) -> pd.DataFrame:
    """Turn a wide table into a long one: all its rows for the first period, then for the next."""
    waves, variables = layout
    if len(options.times) > 1:
        raise DataError("A wide table has its dates in the names of its columns, so leave out time=.")
    [time] = options.times
    fixed = frame.drop(columns=[name for found in variables.values() for name in found.values()])
    age = None if options.birth_year else find_column(fixed, options.age or "age")
    if age and fold(age) != fold(time) and fold(age) not in map(fold, variables):
        raise DataError(
            f"The table is wide but has a single column {age!r}, and the period it refers to is unknown. Give "
            f"an age for each period ({age}{next(iter(waves))}, ...), give birth_year=, or remove the column."
        )
    if fold(options.y) not in map(fold, options.names_by_wave):
        _doubt_constants(fixed.columns, waves, options)
        _doubt_lost_waves(frame.columns, waves, options)
    clashes = {fold(name) for name in (time, *variables)}
    fixed = fixed.rename(columns={name: f"{name}_original" for name in fixed if fold(name) in clashes})
    # A variable of the time's name, such as the year of each interview, makes way for the waves.
    variables = {stem + "_original" * (fold(stem) == fold(time)): found for stem, found in variables.items()}
    parts = []
    for wave in waves:
        values = {stem: frame[found[wave]] for stem, found in variables.items() if wave in found}
        parts.append(
            fixed.assign(**{time: wave}, **values).set_axis(frame.index.astype("str") + f" ({wave})")
        )
    long = pd.concat(parts)
    long.attrs = refusals_by_variable(frame, variables)
    return long


def refusals_by_variable(frame: pd.DataFrame, variables: Mapping[str, Columns]) -> dict[Any, Any]:
    """Return the attrs of a table in which each variable's columns are made one."""
    refusals = dict(frame.attrs.get(codes.REFUSALS, {}))
    if not refusals:
        return {}
    for stem, found in variables.items():
        refusals[stem] = sorted({code for name in found.values() for code in refusals.pop(name, [])})
    return {codes.REFUSALS: refusals}


def without_codes_of_waves(
    frame: pd.DataFrame, variables: Mapping[str, Columns], options: Options
) -> tuple[pd.DataFrame, Options]:
    """Apply the codes that ``missing`` declares for one wave's column, and return the options without them."""
    if not isinstance(options.missing, Mapping):
        return frame, options
    of_waves = {fold(name): name for found in variables.values() for name in found.values()}
    own = {
        key: of_waves[fold(key)] for key in options.missing if fold(key) in of_waves and key not in variables
    }
    masked = {
        name: numbers.mask_codes(frame[name], np.atleast_1d(options.missing[key]).tolist())
        for key, name in own.items()
    }
    rest = {key: value for key, value in options.missing.items() if key not in own}
    return frame.assign(**masked), dataclasses.replace(options, missing=rest)


def _misspelt(name: str, stem: str) -> bool:
    return difflib.SequenceMatcher(None, name, stem).ratio() >= 0.75


def _doubt_lost_waves(columns: Iterable[str], waves: Columns, options: Options) -> None:
    """Warn of columns for waves that y lacks, where it may go on under another name."""
    others = [name for name in columns if name not in waves.values()]
    known = {wave_key(wave) for wave in waves}
    if options.waves is None:
        suspects = _continuations(others, waves, fold(stem_of(options.y)))
    elif absent := [wave for wave in map(wave_key, dict(options.waves)) if wave not in known]:
        pattern = options.y if WAVE in options.y else options.y + WAVE
        # Without a separator, any name that starts or ends with a wave's letter would fit.
        bare = absent[0].isalpha() and not re.search(_SEPARATED, pattern)
        fitting = [name for name in others if not bare or fold(stem_of(pattern)) in fold(name)]
        suspects = [
            n for found in _siblings(fitting, pattern, absent, fewest=1).values() for n in found.values()
        ]
    else:
        return
    if suspects:
        warnings.warn(
            f"Columns {suspects[:_MOST_LISTED]} are for periods that y={options.y!r} lacks, so those periods are not "
            f"read. If any are the same earnings, name them like {next(iter(waves.values()))!r}.",
            DataWarning,
            stacklevel=5,
        )


def _continuations(columns: Iterable[str], waves: Columns, stem: str) -> list[str]:
    """The columns of other periods whose name is akin to that of y, or whose variable has only such years."""
    known = {wave_key(wave) for wave in waves}
    longest = max(map(len, waves)) + 1
    families: dict[str, Columns] = {}
    for name in columns:
        match = re.fullmatch(rf"(\D*)({_PERIOD})(\D*)", name, re.IGNORECASE)
        if match and min(map(len, waves)) <= len(match[2]) <= longest and not _misspelt(fold(match[1]), stem):
            families.setdefault(fold(match[1] + match[3]), {})[wave_key(match[2])] = name
    found = []
    for words, family in families.items():
        beyond = [name for wave, name in family.items() if wave not in known]
        akin = bool(words and stem) and (stem in words or words in stem)
        takes_over = len(beyond) == len(family) > 1 and all(re.fullmatch(_CALENDAR, wave) for wave in family)
        found += beyond if akin or takes_over else []
    return found


def _doubt_constants(columns: Iterable[str], periods: Mapping[str, str], options: Options) -> None:
    """Warn of a column that is taken as constant although it looks like a wave of y, or like an age."""
    example = next(iter(periods.values()))
    stem = fold(stem_of(options.y))
    digits = {len(period) for period in periods}
    for name in columns:
        if not (match := re.fullmatch(r"(\D*)(\d+)(\D*)", name)) or len(match[2]) not in digits:
            continue
        before = fold(match[1])
        message = None
        if before == fold(options.age or "age") and not options.birth_year:
            message = f"so it gives no age. For that, have a column for each period, named like {example!r}"
        elif match[2] not in periods and _misspelt(before, stem):
            message = f"not as a period of y. If it is one, name it like {example!r}"
        if message:
            warnings.warn(f"Column {name!r} was taken as a constant, {message}.", DataWarning, stacklevel=5)
