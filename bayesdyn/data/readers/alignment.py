"""Making the files of several waves agree in their ids and numbers, and saying where their labels do not."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning
from bayesdyn.data.labels import Labels, wording
from bayesdyn.data.readers import codes, keys, numbers
from bayesdyn.data.readers.delimited import fold
from bayesdyn.data.readers.files import RawTable
from bayesdyn.data.readers.options import Options

_MOST_LISTED = 5
_SAMPLE = 1000  # cells that tell words from numbers


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=5)


def align_ids(frames: Collection[pd.DataFrame], name: str) -> None:
    """Store ids alike in every file, so that 7, 7.0, "7" and "007" are one person and long ids are not rounded."""
    columns = [frame[name] for frame in frames]
    if len({column.dtype for column in columns}) > 1:
        columns = [keys.clean_ids(column, typed=True) for column in columns]
        whole = not any(numbers.is_text(column) or (column.dropna() % 1 != 0).any() for column in columns)
        columns = [column.astype("Int64") if whole else keys.as_text(column) for column in columns]
    spellings = _longest_spellings(columns) if numbers.is_text(columns[0]) else {}
    for frame, column in zip(frames, columns, strict=True):
        frame[name] = column.map(spellings).fillna(column).astype("str") if spellings else column


def _longest_spellings(columns: Collection[pd.Series]) -> dict[str, str]:
    """For numbers that files pad differently, the widest form. Empty if some file has both 007 and 7."""
    tables = []
    for column in columns:
        written = pd.Series(column.dropna().unique()).astype("str")
        written = written[written.str.fullmatch(r"[0-9]+(?:[.,]0+)?")]
        digits = written.str.replace(r"[.,]0+$", "", regex=True)
        table = pd.DataFrame({"written": written, "digits": digits, "number": digits.str.lstrip("0")})
        if table["number"].duplicated().any():
            return {}
        tables.append(table)
    every = (
        pd.concat(tables).drop_duplicates("written").sort_values("digits", key=lambda text: text.str.len())
    )
    every = every[every["number"].duplicated(keep=False)]
    return dict(zip(every["written"], every.groupby("number")["digits"].transform("last"), strict=True))


def align_numbers(tables: Mapping[str, RawTable], options: Options) -> bool:
    """Rewrite numbers with a decimal point if the files differ in their marks, and say whether they did."""
    ids = {fold(name) for name in options.ids}
    marked = {
        label: [frame[name] for name in frame if fold(name) not in ids and numbers.has_marks(frame[name])]
        for label, (frame, *_) in tables.items()
    }
    marks = _marks(tables, {label: columns for label, columns in marked.items() if columns}, options.decimal)
    if len(set(marks.values())) < 2:
        return False
    needed = {fold(name) for name in [*options.measures.values(), "age"]}
    for label, mark in marks.items():
        for column in marked[label]:
            own = numbers.find_decimal([column], None, None) or mark
            if own is None:
                doubt = numbers.ambiguity(column)
                if fold(column.name) in needed:
                    raise DataError(doubt)
                _warn(f"{doubt} Until then a point is taken as the decimal mark.")
            elif options.decimal is None and fold(column.name) == fold(options.y):
                numbers.check_thousands(column, own)
            pointed = numbers.with_decimal_point(column, own or ".")
            tables[label].frame[column.name] = pointed.mask(column.isin(_text_codes(options.missing)), column)
    return True


def _marks(
    tables: Mapping[str, RawTable], marked: Mapping[str, list[pd.Series]], decimal: str | None
) -> dict[str, str | None]:
    """Each file's decimal mark: the one it shows, else that given, else that of the files with its delimiter."""
    shown = {label: numbers.find_decimal(columns, None, None) for label, columns in marked.items()}
    marks = {}
    for label, mark in shown.items():
        delimiter = tables[label].delimiter
        alike = {shown[other] for other in shown if tables[other].delimiter == delimiter} - {None}
        usual = alike.pop() if len(alike) == 1 else "." if delimiter == "," else None
        marks[label] = mark or decimal or usual
    return marks


def _text_codes(missing: Any) -> list[str]:
    """The codes that were declared as text, which must stay as they are written."""
    if isinstance(missing, str):
        return [missing]
    parts = (
        missing.values()
        if isinstance(missing, Mapping)
        else missing
        if isinstance(missing, Collection)
        else ()
    )
    return [code for part in parts for code in _text_codes(part)]


class _Label(NamedTuple):
    file: str
    code: float
    text: str

    @property
    def wording(self) -> str:
        """The text, so far as it tells meanings apart."""
        return wording(self.text)

    def __str__(self) -> str:
        return f"{self.code:.15g} is {self.text!r} in {self.file}"


def check_labels(parts: Mapping[str, Mapping[str, Labels]], kind: str = "files") -> None:
    """Warn of a code that has two meanings in different files or waves, and of a meaning that has two codes."""
    by_code: dict[tuple[str, float], _Label] = {}
    by_wording: dict[tuple[str, str], _Label] = {}
    conflicts: dict[str, str] = {}
    for file, by_column in parts.items():
        for name, labels in by_column.items():
            for code in sorted(set(labels) - set(codes.labelled_as_refusals(labels))):
                label = _Label(file, code, str(labels[code]))
                earlier = by_code.get((name, code)) or by_wording.get((name, label.wording), label)
                if earlier.file != file and (earlier.code, earlier.wording) != (code, label.wording):
                    conflicts.setdefault(name, f"in {name!r}, {earlier}, but {label}")
                by_code.setdefault((name, code), label)
                by_wording.setdefault((name, label.wording), label)
    if conflicts:
        listed = "; ".join(list(conflicts.values())[:_MOST_LISTED])
        rest = list(conflicts)[_MOST_LISTED:]
        _warn(
            f"The {kind} label their codes differently: {listed}{f'; and so in {rest}' if rest else ''}. Codes are "
            "read, not labels, so recode such a column before you select or control on it."
        )


def check_words(tables: Mapping[str, RawTable], ids: Collection[str]) -> None:
    """Warn of a column that holds codes in one file and their labels in another."""
    kinds: dict[str, dict[bool, str]] = {}
    for file, (frame, *_) in tables.items():
        for name in frame.columns.drop(list(ids)):
            cells = numbers.blank_missing(frame[name].dropna().head(_SAMPLE)).dropna()
            if len(cells) and frame[name].dtype.kind not in "bM":
                share = numbers.is_number(cells).mean()
                if share in (0, 1):
                    kinds.setdefault(name, {}).setdefault(bool(share), file)
    for name, files in kinds.items():
        if len(files) > 1:
            _warn(
                f"Column {name!r} holds numbers in {files[True]} but words in {files[False]}, which are taken as "
                "different categories. Write them alike before you select or control on it."
            )
