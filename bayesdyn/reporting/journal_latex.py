"""A table of estimates in LaTeX that needs no package, and fits the page of a plain ``article``.

Widths are estimated here, so that the file stays a ``tabular`` that an author can edit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product, zip_longest

import numpy as np

from bayesdyn.reporting import wording
from bayesdyn.reporting.journal_formats import TableLayout, printed_counts, printed_lines
from bayesdyn.reporting.tables import latex_escape

_PAGE_WIDTH, _PAGE_HEIGHT = 345.0, 520.0  # points, less a caption
_LINE = 1.2  # em
# The width of an em by font size. Small sizes are drawn wider, and the first is that of a 12-point article.
_EMS = {10: 10.7, 9: 9.3, 8: 8.5, 7: 8.0}
_WIDTHS = {"ijl.,:;'!": 0.28, " frtsI()[]": 0.39, "0123456789acegovxyz*†": 0.51, "-w%": 0.8, "mMW": 0.95}
_PADDINGS = {10: 1.0, 9: 0.8, 8: 0.6, 7: 0.5}  # em between columns
_NARROWEST_LABELS = 7.0  # em


def _width(text: str) -> float:
    """The width of text in Computer Modern, in em."""
    return sum(
        next(
            (width for letters, width in _WIDTHS.items() if letter in letters),
            0.76 if letter.isupper() else 0.56,
        )
        for letter in text
    )


def _wrapped(text: str, width: float) -> list[str]:
    lines: list[str] = []
    for word in text.split():
        if lines and _width(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines or [""]


def _number(text: str) -> str:
    figure = text.rstrip("*†")
    marks = text[len(figure) :].replace("†", r"\dagger")
    return latex_escape(figure).replace("-", "$-$") + (f"$^{{{marks}}}$" if marks else "")


def _across(label: str, texts: list[str]) -> str:
    return " & ".join([label, "", *(rf"\multicolumn{{2}}{{c}}{{{text}}}" for text in texts)]) + r" \\"


@dataclass(frozen=True)
class _Block:
    """Some of a table's columns in one size of type."""

    layout: TableLayout
    columns: list[int]
    size: int

    @cached_property
    def _rows(self) -> list[tuple[str, str, list[list[tuple[str, str]]]]]:
        """The words, the symbol and the lines of numbers of each quantity that these fits have."""
        rows = []
        for row in self.layout.rows:
            lines = [[line.cells[column] for column in self.columns] for line in printed_lines([row])]
            if lines := [cells for cells in lines if any(map(any, cells))]:
                rows.append((row.meaning.words, row.meaning.symbol, lines))
        return rows

    @cached_property
    def _column_widths(self) -> list[float]:
        widths = []
        for place, column in enumerate(self.columns):
            cells = [line[place] for *_, lines in self._rows for line in lines]
            numbers = sum(max((_width(cell[side]) for cell in cells), default=0) for side in (0, 1))
            counts = [_width(texts[column]) for texts in printed_counts(self.layout).values()]
            words = [_width(word) for word in self.layout.headings[column].split()]
            widths.append(
                max(numbers, *counts, max(words, default=0) + 0.8 * _width(self.layout.marks[column]))
            )
        return widths

    @cached_property
    def _label_width(self) -> float:
        """What the numbers and the symbols leave of the page."""
        symbols = max(
            (_width(wording.plain_symbol(symbol).replace("_", "")) for _, symbol, _ in self._rows), default=0
        )
        taken = sum(self._column_widths) + symbols + _PADDINGS[self.size] * (len(self.columns) + 1.5)
        return _PAGE_WIDTH / _EMS[self.size] - taken

    @property
    def fits_across(self) -> bool:
        words = [_width(word) for words, *_ in self._rows for word in words.split()]
        return self._label_width >= max([_NARROWEST_LABELS, *words])

    @property
    def labels_take_two_lines(self) -> bool:
        return all(len(_wrapped(words, self._label_width)) <= 2 for words, *_ in self._rows)

    def _heading(self, column: int, width: float) -> str:
        mark = self.layout.marks[column]
        lines = _wrapped(self.layout.headings[column], width - 0.8 * _width(mark))
        text = r" \\ ".join(map(latex_escape, lines)) + (rf"\textsuperscript{{{mark}}}" if mark else "")
        return text if len(lines) == 1 else rf"\begin{{tabular}}[b]{{@{{}}c@{{}}}}{text}\end{{tabular}}"

    def lines(self) -> Iterator[str]:
        yield r"\begin{tabular}{@{}ll" + "r@{}l" * len(self.columns) + "}"
        yield r"\hline\noalign{\smallskip}"
        longest = max((_width(words) for words, *_ in self._rows), default=0)
        spare = max(self._label_width - max(longest, _NARROWEST_LABELS), 0) / len(self.columns)
        widths = (width + spare for width in self._column_widths)
        yield _across("", list(map(self._heading, self.columns, widths)))
        yield r"\hline\noalign{\smallskip}"
        for words, symbol, numbers in self._rows:
            # A long label runs on beside the standard errors.
            for line, (label, cells) in enumerate(zip_longest(_wrapped(words, self._label_width), numbers)):
                parts = [_number(part) for cell in cells or () for part in cell]
                yield (
                    " & ".join(
                        [latex_escape(label or ""), f"${symbol}$" if symbol and not line else "", *parts]
                    )
                    + r" \\"
                )
        yield r"\hline\noalign{\smallskip}"
        for name, counts in printed_counts(self.layout).items():
            yield _across(name, [counts[column] for column in self.columns])
        yield from (r"\hline", r"\end{tabular}", r"\par\smallskip")


def _numbered(layout: TableLayout) -> TableLayout:
    """The table with its columns numbered, and their headings in a note."""
    numbers = [f"({number})" for number in range(1, len(layout.headings) + 1)]
    key = "; ".join(f"{number} {heading}" for number, heading in zip(numbers, layout.headings, strict=True))
    return layout._replace(headings=numbers, notes=[f"{key}.", *layout.notes])


def _looks_well(blocks: list[_Block]) -> bool:
    size = blocks[0].size
    lines_of_notes = _width(" ".join(blocks[0].layout.notes)) * _EMS[8] / _PAGE_WIDTH
    height = _LINE * (size * sum(len(list(block.lines())) - 3 for block in blocks) + 8 * lines_of_notes)
    return height <= _PAGE_HEIGHT and (size <= 8 or all(block.labels_take_two_lines for block in blocks))


def _blocks(layout: TableLayout) -> list[_Block]:
    """The largest type in which the table fits; else numbered columns; else several blocks, one below another."""
    every = np.arange(len(layout.headings))
    for count, headed in product(range(1, len(every) + 1), (layout, _numbered(layout))):
        by_size = [
            [_Block(headed, part.tolist(), size) for part in np.array_split(every, count)] for size in _EMS
        ]
        if narrow := [blocks for blocks in by_size if all(block.fits_across for block in blocks)]:
            return next(filter(_looks_well, narrow), narrow[-1])
    return by_size[-1]


def to_latex(layout: TableLayout) -> bytes:
    """Return a ``tabular`` with its notes, to put inside a ``table`` environment."""
    blocks = _blocks(layout)
    size = blocks[0].size
    font = "" if size == max(_EMS) else rf"\fontsize{{{size}}}{{{size * _LINE:.1f}}}\selectfont"
    lines = [rf"{{\smallskip\centering{font}\setlength{{\tabcolsep}}{{{_PADDINGS[size] / 2}em}}"]
    lines += [line for block in blocks for line in block.lines()]
    notes = " ".join(map(latex_escape, blocks[0].layout.notes))
    small = r"\footnotesize" if size > 8 else ""
    return "\n".join([*lines, rf"\parbox{{\linewidth}}{{{small} {notes}}}\par}}", ""]).encode()
