"""A table of estimates as text, HTML, CSV and a workbook, with its decimal points in line."""

import io
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup, escape

from bayesdyn.core.description import Meaning
from bayesdyn.reporting import tables, wording

_FEWEST_DECIMALS = 3
_MOST_DECIMALS = 8
_NOTE_WIDTH = 100


class TableEntry(NamedTuple):
    """One fit's value of one quantity."""

    estimate: float = np.nan
    se: float = np.nan
    on_bound: bool = False
    stars: str = ""


class TableRow(NamedTuple):
    """One quantity in every fit."""

    name: str
    meaning: Meaning
    entries: list[TableEntry]
    format: str = ""  # the user's own, such as ".2f"

    @property
    def decimals(self) -> int:
        """Enough for two digits of the smallest error, or three of the estimate where there is none."""
        sizes = [entry.se if entry.se > 0 else abs(entry.estimate) / 10 for entry in self.entries]
        smallest = min((size for size in sizes if size > 0), default=1.0)
        fewest = _FEWEST_DECIMALS if smallest < 1 else 1
        return int(np.clip(1 - np.floor(np.log10(smallest)), fewest, _MOST_DECIMALS))

    def printed(self, value: float) -> str:
        """Write a number of this row."""
        return format(value, self.format or f"z.{self.decimals}f")

    @property
    def spreadsheet_format(self) -> str:
        """The same format, as far as a spreadsheet has it."""
        own = re.search(r"\.(\d+)([fe%])", self.format)
        decimals, kind = (int(own[1]), own[2]) if own else (self.decimals, "f")
        return f"0.{'0' * decimals}".removesuffix(".") + {"f": "", "e": "E+00", "%": "%"}[kind]


class TableLayout(NamedTuple):
    """All that a table shows."""

    headings: list[str]
    rows: list[TableRow]
    counts: dict[str, list[float]]
    notes: list[str]
    marks: list[str]  # on each heading, the letters of its cautions

    @property
    def marked_headings(self) -> list[str]:
        """The headings with their marks, where nothing can be raised."""
        return [
            f"{text} ({mark})" if mark else text for text, mark in zip(self.headings, self.marks, strict=True)
        ]


class Line(NamedTuple):
    """A printed line. Each number is cut before its decimal point."""

    meaning: Meaning
    cells: list[tuple[str, str]]


def _cut(text: str) -> tuple[str, str]:
    whole = re.match(r"[^.*†)%]*", text)
    assert whole is not None
    return whole[0], text[whole.end() :]


def printed_lines(rows: list[TableRow]) -> Iterator[Line]:
    """Yield the line of each row's estimates, and that of their errors if there are any."""
    for row in rows:
        estimates = [
            "" if np.isnan(e.estimate) else row.printed(e.estimate) + e.stars + "†" * e.on_bound
            for e in row.entries
        ]
        yield Line(row.meaning, [_cut(text) for text in estimates])
        errors = ["" if np.isnan(entry.se) else f"({row.printed(entry.se)})" for entry in row.entries]
        if any(errors):
            yield Line(Meaning("", ""), [_cut(text) for text in errors])


def printed_counts(layout: TableLayout) -> dict[str, list[str]]:
    """Return the sizes of the samples as text."""
    return {
        name: ["" if np.isnan(n) else f"{n:,.0f}" for n in counts] for name, counts in layout.counts.items()
    }


def _label(meaning: Meaning) -> str:
    return f"{meaning.words} ({wording.plain_symbol(meaning.symbol)})" if meaning.symbol else meaning.words


def _spelt(text: str, encoding: str) -> str:
    """Spell out what an encoding lacks, as Windows' code pages do Greek letters."""

    def spell(letter: str) -> str:
        if letter.encode(encoding, "ignore"):
            return letter
        if (name := unicodedata.name(letter, "")).startswith("GREEK"):
            return name.split()[-1].lower().replace("lamda", "lambda")
        plain = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
        return {"²": "^2", "†": "+"}.get(letter, plain or "?")

    return "".join(map(spell, text))


def to_text(layout: TableLayout, encoding: str = "utf-8") -> str:
    """Return the table for a terminal, or for a stream in an encoding that lacks some letters."""
    lines = list(printed_lines(layout.rows))
    before, after = (
        max((len(cell[side]) for line in lines for cell in line.cells), default=0) for side in (0, 1)
    )
    body = [
        [_label(line.meaning), *(a.rjust(before) + b.ljust(after) for a, b in line.cells)] for line in lines
    ]
    blocks = [
        [["", *layout.marked_headings]],
        body,
        [[name, *counts] for name, counts in printed_counts(layout).items()],
    ]
    blocks = [[[_spelt(text, encoding) for text in row] for row in block] for block in blocks]
    widths = np.max([[len(text) for text in row] for block in blocks for row in block], axis=0).tolist()
    rule = "-" * (sum(widths) + 2 * len(layout.headings))
    printed = [rule]
    for block in blocks:
        for label, *cells in block:
            centred = (text.center(width) for text, width in zip(cells, widths[1:], strict=True))
            printed.append("  ".join([label.ljust(widths[0]), *centred]).rstrip())
        printed.append(rule)
    return "\n".join(
        printed
        + [textwrap.fill(_spelt(note, encoding), max(len(rule), _NOTE_WIDTH)) for note in layout.notes]
    )


def to_html(layout: TableLayout) -> str:
    """Return a fragment of HTML."""

    def across(label: str, texts: Sequence[str], style: str) -> Markup:
        cells = Markup("").join(
            Markup('<td colspan="2" style="text-align:center">{}</td>').format(t) for t in texts
        )
        return Markup('<tr style="{}"><td colspan="2" style="text-align:left">{}</td>{}</tr>').format(
            style, label, cells
        )

    number = Markup(
        '<td style="text-align:right;padding:0 0 0 1.2em">{}</td><td style="text-align:left;padding:0 .6em 0 0">{}</td>'
    )
    rule = "1px solid #888"
    headings = [
        escape(text) + (Markup("<sup>{}</sup>").format(mark) if mark else "")
        for text, mark in zip(layout.headings, layout.marks, strict=True)
    ]
    rows = [across("", headings, f"border-bottom:{rule}")]
    for meaning, cells in printed_lines(layout.rows):
        symbol = wording.mathml(meaning.symbol) if meaning.symbol else ""
        numbers = Markup("").join(number.format(*cell) for cell in cells)
        row = Markup('<tr><td style="text-align:left;padding-right:1em">{}</td><td>{}</td>{}</tr>')
        rows.append(row.format(meaning.words, symbol, numbers))
    for position, (name, counts) in enumerate(printed_counts(layout).items()):
        rows.append(across(name, counts, "" if position else f"border-top:{rule}"))
    notes = "".join(f'<p style="font-size:.85em;margin:.3em 0">{escape(note)}</p>' for note in layout.notes)
    style = (
        f"border-collapse:collapse;border-top:{rule};border-bottom:{rule};font-variant-numeric:tabular-nums"
    )
    return f'<table style="{style}">{"".join(rows)}</table>{notes}'


def to_page(layout: TableLayout) -> bytes:
    """Return a whole HTML file."""
    head = '<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>Estimates</title>'
    return f'{head}<body style="font-family:serif;max-width:50em">{to_html(layout)}</body></html>\n'.encode()


def _numbers(layout: TableLayout) -> pd.DataFrame:
    rows: list[list[object]] = []
    for row in layout.rows:
        rows.append([_label(row.meaning), "estimate", *(entry.estimate for entry in row.entries)])
        rows.append([_label(row.meaning), "se", *(entry.se for entry in row.entries)])
    rows += [[name, "count", *counts] for name, counts in layout.counts.items()]
    return pd.DataFrame(rows, columns=["quantity", "statistic", *layout.headings])


def to_csv(layout: TableLayout) -> bytes:
    """Return the numbers in full, marked as UTF-8 so that a spreadsheet shows the symbols."""
    return tables.to_csv(_numbers(layout)).encode("utf-8-sig")


def to_workbook(layout: TableLayout) -> bytes:
    """Return a workbook whose cells hold the numbers in full, and show them as printed."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = Workbook()
    sheet = book.active

    def add(values: list[object], number_format: str = "General") -> None:
        texts = [ILLEGAL_CHARACTERS_RE.sub(" ", v) if isinstance(v, str) else v for v in values]
        sheet.append([None if value != value else value for value in texts])
        for cell in sheet[sheet.max_row]:
            cell.number_format = number_format
            if cell.data_type == "f":  # a name that starts with "=" is text
                cell.data_type = "s"

    add(["", *layout.marked_headings])
    for row in layout.rows:
        digits = row.spreadsheet_format
        add([_label(row.meaning), *(entry.estimate for entry in row.entries)], f"{digits}_)")
        for cell, entry in zip(sheet[sheet.max_row][1:], row.entries, strict=True):
            if entry.stars:
                cell.number_format = f'{digits}"{entry.stars}"'
        add(["", *(entry.se for entry in row.entries)], f"({digits})")
    for name, counts in layout.counts.items():
        add([name, *counts], "#,##0_)")
    for note in layout.notes:
        add([note])
    sheet.column_dimensions["A"].width = 2 + max(
        (len(_label(row.meaning)) for row in layout.rows), default=16
    )
    for cell in sheet[1][1:]:
        sheet.column_dimensions[cell.column_letter].width = max(12, 2 + len(cell.value))
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
