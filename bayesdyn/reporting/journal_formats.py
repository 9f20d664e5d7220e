"""A table of estimates as text, LaTeX, HTML, CSV and a workbook, with its decimal points in line."""

import io
import textwrap
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup, escape

from bayesdyn.core.description import Meaning
from bayesdyn.reporting import tables, wording

_FEWEST_DECIMALS = 3
_MOST_DECIMALS = 8
_NOTE_WIDTH = 100


class Entry(NamedTuple):
    """One fit's value of one quantity."""

    estimate: float = np.nan
    se: float = np.nan
    on_bound: bool = False


class Row(NamedTuple):
    """One quantity in every fit."""

    name: str
    meaning: Meaning
    entries: list[Entry]

    @property
    def decimals(self) -> int:
        """Enough for two digits of the smallest error, or three of the estimate where there is none."""
        sizes = [entry.se if entry.se > 0 else abs(entry.estimate) / 10 for entry in self.entries]
        smallest = min((size for size in sizes if size > 0), default=1.0)
        fewest = _FEWEST_DECIMALS if smallest < 1 else 1
        return int(np.clip(1 - np.floor(np.log10(smallest)), fewest, _MOST_DECIMALS))


class Layout(NamedTuple):
    """All that a table shows."""

    headings: list[str]
    rows: list[Row]
    counts: dict[str, list[float]]
    notes: list[str]


class Line(NamedTuple):
    """A printed line. Each number is cut before its decimal point."""

    meaning: Meaning
    cells: list[tuple[str, str]]


def _cut(text: str) -> tuple[str, str]:
    whole, point, rest = text.partition(".")
    return whole, point + rest


def _estimate_lines(layout: Layout) -> Iterator[Line]:
    for row in layout.rows:
        digits = row.decimals
        estimates = [
            "" if np.isnan(e.estimate) else f"{e.estimate:z.{digits}f}{'†' * e.on_bound}" for e in row.entries
        ]
        yield Line(row.meaning, [_cut(text) for text in estimates])
        errors = ["" if np.isnan(entry.se) else f"({entry.se:.{digits}f})" for entry in row.entries]
        if any(errors):
            yield Line(Meaning("", ""), [_cut(text) for text in errors])


def _counts(layout: Layout) -> dict[str, list[str]]:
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
        return {"²": "^2", "†": "*"}.get(letter, plain or "?")

    return "".join(map(spell, text))


def to_text(layout: Layout, encoding: str = "utf-8") -> str:
    """Return the table for a terminal, or for a stream in an encoding that lacks some letters."""
    lines = list(_estimate_lines(layout))
    before, after = (
        max((len(cell[side]) for line in lines for cell in line.cells), default=0) for side in (0, 1)
    )
    body = [
        [_label(line.meaning), *(a.rjust(before) + b.ljust(after) for a, b in line.cells)] for line in lines
    ]
    blocks = [[["", *layout.headings]], body, [[name, *counts] for name, counts in _counts(layout).items()]]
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


def to_latex(layout: Layout) -> bytes:
    """Return a ``tabular`` with its notes, to put inside a ``table`` environment."""

    def across(label: str, texts: list[str]) -> str:
        return (
            " & ".join([label, *(rf"\multicolumn{{2}}{{c}}{{{tables.latex_escape(t)}}}" for t in texts)])
            + r" \\"
        )

    lines = [r"\begin{tabular}{ll" + "r@{}l" * len(layout.headings) + "}", r"\hline"]
    lines += [across(" & ", layout.headings), r"\hline"]
    for meaning, cells in _estimate_lines(layout):
        numbers = [part.replace("-", "$-$").replace("†", r"$^\dagger$") for cell in cells for part in cell]
        symbol = f"${meaning.symbol}$" if meaning.symbol else ""
        lines.append(" & ".join([tables.latex_escape(meaning.words), symbol, *numbers]) + r" \\")
    lines += [r"\hline", *(across(f"{name} & ", counts) for name, counts in _counts(layout).items())]
    notes = " ".join(map(tables.latex_escape, layout.notes))
    lines += [
        r"\hline",
        r"\end{tabular}",
        r"\par\smallskip",
        rf"\parbox{{\linewidth}}{{\footnotesize {notes}}}",
        "",
    ]
    return "\n".join(lines).encode()


def to_html(layout: Layout) -> str:
    """Return a fragment of HTML."""

    def across(label: str, texts: list[str], style: str) -> Markup:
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
    rows = [across("", layout.headings, f"border-bottom:{rule}")]
    for meaning, cells in _estimate_lines(layout):
        symbol = wording.mathml(meaning.symbol) if meaning.symbol else ""
        numbers = Markup("").join(number.format(*cell) for cell in cells)
        row = Markup('<tr><td style="text-align:left;padding-right:1em">{}</td><td>{}</td>{}</tr>')
        rows.append(row.format(meaning.words, symbol, numbers))
    for position, (name, counts) in enumerate(_counts(layout).items()):
        rows.append(across(name, counts, "" if position else f"border-top:{rule}"))
    notes = "".join(f'<p style="font-size:.85em;margin:.3em 0">{escape(note)}</p>' for note in layout.notes)
    style = (
        f"border-collapse:collapse;border-top:{rule};border-bottom:{rule};font-variant-numeric:tabular-nums"
    )
    return f'<table style="{style}">{"".join(rows)}</table>{notes}'


def to_page(layout: Layout) -> bytes:
    """Return a whole HTML file."""
    head = '<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>Estimates</title>'
    return f'{head}<body style="font-family:serif;max-width:50em">{to_html(layout)}</body></html>\n'.encode()


def _numbers(layout: Layout) -> pd.DataFrame:
    rows: list[list[object]] = []
    for row in layout.rows:
        rows.append([_label(row.meaning), "estimate", *(entry.estimate for entry in row.entries)])
        rows.append([_label(row.meaning), "se", *(entry.se for entry in row.entries)])
    rows += [[name, "count", *counts] for name, counts in layout.counts.items()]
    return pd.DataFrame(rows, columns=["quantity", "statistic", *layout.headings])


def to_csv(layout: Layout) -> bytes:
    """Return the numbers in full, marked as UTF-8 so that a spreadsheet shows the symbols."""
    return tables.to_csv(_numbers(layout)).encode("utf-8-sig")


def to_workbook(layout: Layout) -> bytes:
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

    add(["", *layout.headings])
    for row in layout.rows:
        digits = "0." + "0" * row.decimals
        add([_label(row.meaning), *(entry.estimate for entry in row.entries)], f"{digits}_)")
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
