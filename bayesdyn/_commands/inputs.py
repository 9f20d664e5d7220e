"""From the options that describe a file to a panel, or to moments."""

from pathlib import Path
from types import SimpleNamespace as Arguments
from typing import Any

import bayesdyn as bd
from bayesdyn._commands.arguments import parse_settings, parse_span, parse_value
from bayesdyn._commands.output import say
from bayesdyn.data.errors import check_choice
from bayesdyn.data.moments import HEADERS
from bayesdyn.data.readers.files import RawTable, find_column, read_table
from bayesdyn.data.readers.grid_exports import is_export
from bayesdyn.data.readers.options import WAVE, Options

_LAYOUT = ("encoding", "delimiter", "sheet", "dictionary")
READ_OPTIONS = (*_LAYOUT, "decimal", "time_format", "step", "zeros", "waves", "min_periods", "wave_names")


def _pairs(text: str, option: str) -> dict[Any, Any]:
    """Read a table written as a=2009,b=2010, or as a dict."""
    if isinstance(value := parse_value(text), dict):
        return value
    pairs = [pair.replace(":", "=", 1).partition("=") for pair in text.split(",")]
    if not all(equals for _, equals, _ in pairs):
        raise ValueError(f"{option} takes pairs such as 1=2009,2=2010, not {text!r}.")
    return {key.strip(): parse_value(value.strip()) for key, _, value in pairs}


def _table_of_names(file: str) -> Any:
    """Read a table with a column for each variable, and the waves in one called year or wave, or else the first."""
    frame = read_table(file).frame
    return frame.set_index(find_column(frame, "year") or find_column(frame, "wave") or frame.columns[0])


def described_by(a: Arguments) -> list[Path]:
    """The dictionaries, and the table of names, that ``--read`` gives."""
    pairs = (pair.partition("=") for pair in a.read or [])
    named = [text for name, _, text in pairs if name.strip() in ("dictionary", "wave_names")]
    return [Path(text) for text in named if not text.startswith("{")]


def _read_options(a: Arguments) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for pair in a.read or []:
        name, _, text = pair.partition("=")
        [value] = parse_settings([pair]).values()
        check_choice("option of --read", name := name.strip(), READ_OPTIONS)
        counts = name in ("step", "min_periods") or (name == "sheet" and isinstance(value, int))
        if name == "waves":
            options[name] = _pairs(text, "--read waves")
        elif name == "wave_names":
            options[name] = value if isinstance(value, dict) else _table_of_names(text)
        elif name == "dictionary":
            options[name] = [*options.get(name, []), text]
        else:
            options[name] = (
                value if counts or isinstance(value, str | None) else text
            )  # encoding=1251 is a name
    return options


def _files(file: Path) -> Path | list[Path] | dict[str, Path]:
    """The files that a name with * stands for; or by wave, those that one with {wave} does."""
    if file.exists() or not (WAVE in file.name or "*" in file.name):
        return file
    before, dated, after = file.name.partition(WAVE)
    found = sorted(file.expanduser().parent.glob(file.name.replace(WAVE, "?*")))
    if not found:
        raise FileNotFoundError(f"There is no file like {file}.")
    return {one.name[len(before) :].removesuffix(after): one for one in found} if dated else found


def input_files(file: Path) -> list[Path]:
    """Every file that an argument stands for."""
    files = _files(file)
    return [files] if isinstance(files, Path) else list(files.values() if isinstance(files, dict) else files)


def _source(a: Arguments, file: Path) -> Any:
    """One file's table, read once to see what it holds; or several files, unread."""
    files = _files(file)
    if not isinstance(files, Path):
        return files
    options = _read_options(a)
    layout = {k: v for k, v in options.items() if k in _LAYOUT}
    names = [a.id, a.time, *a.id.split(","), *a.time.split(","), a.y, a.age or "age", a.weights, a.birth_year]
    by_wave = Options(wave_names=options.get("wave_names")).names_by_wave
    names += [name for own in by_wave.values() for name in own.values()]
    return read_table(file, ["kind", "value", *filter(None, names)], **layout)


def _holds_moments(a: Arguments, source: Any) -> bool:
    if not isinstance(source, RawTable) or find_column(source.frame, a.id.split(",")[0]):
        return False
    return all(find_column(source.frame, name) for name in ("kind", "value"))


def _columns(text: str, source: Any) -> str | list[str]:
    """One column, or several with commas between."""
    whole = "," not in text or (isinstance(source, RawTable) and find_column(source.frame, text))
    return text if whole else [name.strip() for name in text.split(",")]


def _minimum(text: str | None) -> Any:
    if text is None:
        return None
    if "=" in text or text.startswith("{"):
        return _pairs(text, "--minimum")
    value = parse_value(text)
    return value if isinstance(value, int | float) else text


def read_panel(a: Arguments, file: Path, source: Any = None) -> Any:
    """Read a panel, choose its sample and remove its controls."""
    source = source or _source(a, file)
    if _holds_moments(a, source):
        raise ValueError(f"This needs a panel, and {file.name} holds moments: it has no column {a.id!r}.")
    missing: dict[str | None, list[str]] = {}
    for column, _, code in (text.rpartition("=") for text in a.missing or []):
        missing.setdefault(column or None, []).append(code)
    options = _read_options(a)
    min_periods = options.pop("min_periods", 1)
    options |= {
        name: getattr(a, name) for name in ("y", "age", "birth_year", "weights", "log", "cluster", "strata")
    }
    options |= {name: _columns(getattr(a, name), source) for name in ("id", "time")}
    panel = bd.read_panel(source, missing=missing, minimum=_minimum(a.minimum), **options)
    if a.where or min_periods != 1:
        panel = panel.where(a.where or None, min_periods=min_periods)
        say(panel.selection.to_string())
    return panel.residualize(a.controls) if getattr(a, "controls", None) else panel


def read_data(a: Arguments) -> Any:
    """Read a panel or a table of moments, whichever the file holds."""
    source = _source(a, a.file)
    if a.replicates is None and not _holds_moments(a, source):
        return read_panel(a, a.file, source)
    if not isinstance(source, RawTable) or (
        not find_column(source.frame, "kind") and find_column(source.frame, a.id)
    ):
        raise ValueError("--replicates goes with moments, and this file holds a panel. Use --bootstrap N.")
    for name in ("controls", "where", "weights", "minimum", "birth_year", "cluster", "strata"):
        if getattr(a, name):
            raise ValueError(f"--{name.replace('_', '-')} needs a panel, and this file holds moments.")
    if a.log or a.missing:
        say(f"Warning: {'--log' if a.log else '--missing'} has no effect on a table of moments.")
    options = {k: v for k, v in _read_options(a).items() if k in (*_LAYOUT, "decimal") and k != "dictionary"}
    return bd.read_moments(source, replicates=a.replicates, **options)


def read_targets(a: Arguments) -> Any:
    """Read a table of moments, or the chosen rows of an export of GRID."""
    options = _read_options(a)
    source = read_table(a.file, HEADERS, **{k: v for k, v in options.items() if k in _LAYOUT})
    choice = {"country": a.country, "gender": a.gender, "years": parse_span(a.years, "--years")}
    choice |= {
        "ages": parse_span(a.ages, "--ages"),
        "minimum": a.minimum if is_export(source.frame) else None,
    }
    return bd.read_moments(source, replicates=a.replicates, decimal=options.get("decimal"), **choice)
