"""What a Stata dictionary or do-file says of a text file: where its fields are, and their labels.

The text is only searched for those statements. None of it is run.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath

from bayesdyn.data.errors import DataError, DataWarning
from bayesdyn.data.readers import archives, delimited

_QUOTED = r'`"[^\n]*?"\'|"[^"\n]*"'
_NAME = r"[^\W\d]\w*"
_TYPE = r"(?:(?P<type>byte|int|long|float|double|str[0-9L]*)\s+)?"
_COMMENT = re.compile(rf"(?P<quoted>{_QUOTED})|/\*.*?\*/|(?<!\S)///[^\n]*\n?|(?<!\S)//[^\n]*", re.DOTALL)
_DELIMIT = re.compile(r"^[ \t]*#d[a-z]*[ \t]*(;|cr\b)[^\n]*", re.MULTILINE)
_PREFIXES = re.compile(r"^(?:(?:qui[a-z]*|cap[a-z]*|noi[a-z]*)\b\s*:?\s*)+")
_DICTIONARY = re.compile(
    rf"^[ \t]*(?P<infix>infix\s+)?(?:infile\s+)?dictionary\b[^{{]*\{{(?P<body>(?:{_QUOTED}|[^}}])*+)\}}",
    re.MULTILINE,
)
_INFIX_ITEM = re.compile(
    r"\s*(?:(?P<first>\d+)\s+first\w*|(?P<lines>\d+)\s+lines\b|(?P<line>\d+)\s*:|(?P<newline>/)"
    rf"|{_TYPE}(?P<name>{_NAME})\s+(?:(?P<own_line>\d+)\s*:\s*)?(?P<start>\d+)(?:\s*-\s*(?P<end>\d+))?)"
)
_INFILE_ITEM = re.compile(
    r"\s*(?:_(?P<directive>col[a-z]*|skip|lines?|newline|first[a-z]*|lrecl)\b(?:\s*\(\s*(?P<count>\d+)\s*\))?"
    rf"|{_TYPE}(?P<name>{_NAME})(?:\s*:\s*(?P<labels>{_NAME}))?\s+%(?P<width>\d+)(?:\.(?P<decimals>\d+))?(?P<kind>[efgsS])"
    rf"(?:[ \t]*(?:{_QUOTED}|[^\s_][^\n%]*$))?)",
    re.MULTILINE,
)
_LABEL = re.compile(rf"(?<!\S)(?P<code>-?\d+)\s*(?P<text>{_QUOTED}|[^\s,]+)|{_QUOTED}")
_SCALING = re.compile(rf"replace\s+({_NAME})\s*=\s*\1\s*/\s*(10*)")
_CHANGES_DATA = re.compile(
    r"(?:replace|recode|mvdecode|mvencode|drop|keep|ren(?:ame)?|e?gen(?:erate)?|reshape)\b"
)


@dataclass(frozen=True)
class Field:
    """One variable: its line of a record and its columns, counted from 0."""

    name: str
    line: int
    start: int
    stop: int
    is_text: bool
    implied_decimals: int = 0  # of a value that is written without a point
    divisor: int = 1


@dataclass
class Dictionary:
    """The fields of a record, the lines that it takes, the lines above the first, and labels by variable."""

    fields: list[Field] = field(default_factory=list)
    lines: int = 1
    skipped: int = 0
    labels: dict[str, dict[int, str]] = field(default_factory=dict)


def read(paths: Sequence[Path], encoding: str | None) -> Dictionary:
    """Gather what some dictionaries and do-files say."""
    reader = _Reader(encoding)
    for path in paths:
        reader.read(path)
    return reader.finish(", ".join(path.name for path in paths))


def _statements(text: str) -> Iterator[str]:
    """The commands of a do-file without comments, under whichever delimiter is in force."""
    parts = _DELIMIT.split(text)
    for delimiter, part in zip(["cr", *parts[1::2]], parts[::2], strict=True):
        pattern = rf"\s*\*[^;]*|(?:{_QUOTED}|[^;])+" if delimiter == ";" else r"[^\n]+"
        for statement in map(str.strip, re.findall(pattern, part)):
            if statement and not statement.startswith("*"):
                yield _PREFIXES.sub("", statement)


def _unquoted(text: str) -> str:
    return text[2:-2] if text.startswith('`"') else text.strip('"')


class _Reader:
    def __init__(self, encoding: str | None) -> None:
        self.encoding = encoding
        self.found = Dictionary()
        self.opened: list[Path] = []
        self.label_sets: dict[str, dict[int, str]] = {}
        self.label_set_of: dict[str, str] = {}
        self.divisors: dict[str, int] = {}
        self.not_run: list[str] = []
        self.lacking = ""

    def read(self, path: Path) -> None:
        if not path.is_file():
            raise FileNotFoundError(f"There is no dictionary {path}.")
        if path.resolve() in self.opened:
            return
        self.opened.append(path.resolve())
        text = re.sub(r"\r+\n?", "\n", delimited.decode(archives.unpacked(path), path.name, self.encoding))
        text = _COMMENT.sub(lambda match: match["quoted"] or " ", text)
        if dictionary := _DICTIONARY.search(text):
            body = re.sub(r"(?m)^[ \t]*\*.*", "", dictionary["body"])
            (self._infix if dictionary["infix"] else self._infile)(body, path)
            text = text[: dictionary.start()] + text[dictionary.end() :]
        for statement in _statements(text):
            self._take(statement, path)

    def _take(self, statement: str, path: Path) -> None:
        if using := re.match(rf"(?:infix|infile)\s+using\s+({_QUOTED}|[^\s,]+)", statement):
            self._follow(_unquoted(using[1]), path)
        elif infix := re.match(r"infix\s(.*?)\susing\b(.*)", statement, re.DOTALL):
            self._infix(infix[1], path)
            if selection := re.search(r"\s((?:if|in)\s[^,]*)", re.sub(_QUOTED, "", infix[2])):
                self.not_run.append(selection[1])
        elif defined := re.match(rf"la\w*\s+de\w*\s+({_NAME})(.*)", statement, re.DOTALL):
            pairs = [match for match in _LABEL.finditer(defined[2]) if match["code"]]
            labels = {int(pair["code"]): _unquoted(pair["text"]).strip() for pair in pairs}
            self.label_sets.setdefault(defined[1], {}).update(labels)
        elif attached := re.match(r"la\w*\s+val\w*\s+([^,]+)", statement):
            *names, label_set = attached[1].split()
            self.label_set_of |= dict.fromkeys(names, label_set)
        elif scaling := _SCALING.fullmatch(statement):  # how IPUMS states implied decimals
            self.divisors[scaling[1]] = self.divisors.get(scaling[1], 1) * int(scaling[2])
        elif _CHANGES_DATA.match(statement) and not statement.startswith("drop _all"):
            self.not_run.append(statement)

    def _follow(self, written: str, path: Path) -> None:
        """Read the dictionary that a do-file names, if it lies beside it. Its folder is its author's."""
        name = PureWindowsPath(written).name
        beside = path.parent / (name if "." in name else f"{name}.dct")
        if beside.is_file():
            self.read(beside)
        else:
            self.lacking = written

    def _items(
        self, pattern: re.Pattern[str], text: str, path: Path, example: str
    ) -> Iterator[re.Match[str]]:
        if self.found.fields:
            raise DataError(f"{path.name} describes a second data file. Give a dictionary of only one.")
        position, end = 0, len(text.rstrip())
        while position < end:
            if not (item := pattern.match(text, position)):
                words = " ".join(text[position : position + 200].split())[:40]
                raise DataError(
                    f"Cannot read {words!r} in {path.name}. A field is written as in {example!r}."
                )
            yield item
            position = item.end()

    def _infix(self, text: str, path: Path) -> None:
        line = 0
        for item in self._items(_INFIX_ITEM, text, path, "long pay 6-12"):
            if item["first"]:
                self.found.skipped = max(int(item["first"]) - 1, 0)
            elif item["lines"]:
                self.found.lines = int(item["lines"])
            elif item["line"] or item["newline"]:
                line = int(item["line"]) - 1 if item["line"] else line + 1
            else:
                line = int(item["own_line"]) - 1 if item["own_line"] else line
                start, stop = int(item["start"]) - 1, int(item["end"] or item["start"])
                is_text = (item["type"] or "").startswith("str")
                self.found.fields.append(Field(item["name"], line, start, stop, is_text))

    def _infile(self, text: str, path: Path) -> None:
        line = column = 0
        for item in self._items(_INFILE_ITEM, text, path, "_column(6) long pay %7f"):
            directive, count = item["directive"] or "", int(item["count"] or 1)
            if item["name"]:
                start, column = column, column + int(item["width"])
                decimals = int(item["decimals"] or 0)
                self.found.fields.append(
                    Field(item["name"], line, start, column, item["kind"] in "sS", decimals)
                )
                if item["labels"]:
                    self.label_set_of[item["name"]] = item["labels"]
            elif directive.startswith("col") or directive == "skip":
                column = column + count if directive == "skip" else count - 1
            elif directive in ("line", "newline"):
                line, column = (count - 1 if directive == "line" else line + count), 0
            elif directive == "lines":
                self.found.lines = count
            elif directive.startswith("first"):
                self.found.skipped = max(count - 1, 0)

    def finish(self, names: str) -> Dictionary:
        found = self.found
        found.labels = {
            name: self.label_sets[own] for name, own in self.label_set_of.items() if own in self.label_sets
        }
        if self.lacking and not found.fields:
            raise DataError(
                f"{names} takes its fields from {self.lacking!r}, which is not beside it. Give both files, as in "
                "dictionary=['survey.dct', 'survey.do']."
            )
        if not (found.fields or found.labels):
            raise DataError(f"{names} has no infix command, no dictionary and no value labels.")
        for one in found.fields:
            if not 0 <= one.start < one.stop or one.line < 0:
                raise DataError(f"In {names}, {one.name} has the columns {one.start + 1} to {one.stop}.")
        found.fields = [replace(one, divisor=self.divisors.pop(one.name, 1)) for one in found.fields]
        found.lines = max([found.lines, *(one.line + 1 for one in found.fields), 1])
        self.not_run += [f"replace {name} = {name} / {divisor}" for name, divisor in self.divisors.items()]
        if self.not_run:
            warnings.warn(
                f"{names} is read and not run, so its commands that change the data have no effect "
                f"({len(self.not_run):,}, such as {' '.join(self.not_run[0].split())[:60]!r}). Declare codes with "
                "missing=, and choose the sample with where.",
                DataWarning,
                stacklevel=6,
            )
        return found
