"""A table of estimates as a Word document, with a journal's three rules."""

import io
import re
from typing import Any

from bayesdyn.reporting import wording
from bayesdyn.reporting.journal_formats import TableLayout, printed_counts, printed_lines

_TEXT_WIDTH = 6.5  # inches, of a letter page
_LANDSCAPE_WIDTH = 9.0
_LABELS_WIDTH = (1.2, 2.8)  # the least and the most
_SYMBOLS_WIDTH = 0.45
_LETTER_WIDTH, _CELL_MARGINS = 0.0075, 0.17  # the first for each point of the font's size
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def _write(paragraph: Any, text: str, script: str = "", italic: bool = False) -> None:
    font = paragraph.add_run(_NOT_IN_XML.sub(" ", text)).font
    font.italic = italic or None
    if script:
        setattr(font, script, True)


def _rule(row: Any, side: str) -> None:
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    for cell in row.tc_lst:
        properties = cell.get_or_add_tcPr()
        if not properties.xpath("w:tcBorders"):
            properties.append(parse_xml(f"<w:tcBorders {nsdecls('w')}/>"))
        properties.xpath("w:tcBorders")[0].append(
            parse_xml(f'<w:{side} {nsdecls("w")} w:val="single" w:sz="6"/>')
        )


def _document(layout: TableLayout) -> tuple[Any, list[float]]:
    """An empty page, and the width of each column of its table."""
    from docx import Document
    from docx.enum.section import WD_ORIENT
    from docx.shared import Inches, Pt

    size = 10 if len(layout.headings) <= 4 else 9
    lines = list(printed_lines(layout.rows))
    columns = [
        [*heading.split(), "(0.0000)", *("".join(line.cells[place]) for line in lines)]
        for place, heading in enumerate(layout.headings)
    ]
    numbers = [max(map(len, words)) * size * _LETTER_WIDTH + _CELL_MARGINS for words in columns]
    document = Document()
    document.core_properties.author = document.core_properties.comments = ""
    style, page = document.styles["Normal"], document.sections[0]
    style.font.name, style.font.size = "Times New Roman", Pt(size)
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = Pt(1), 1
    page.left_margin = page.right_margin = Inches(1)
    room = _TEXT_WIDTH - _SYMBOLS_WIDTH
    if room - sum(numbers) < _LABELS_WIDTH[0]:
        page.orientation, page.page_width, page.page_height = (
            WD_ORIENT.LANDSCAPE,
            page.page_height,
            page.page_width,
        )
        room = _LANDSCAPE_WIDTH - _SYMBOLS_WIDTH
    labels = min(max(room - sum(numbers), _LABELS_WIDTH[0]), _LABELS_WIDTH[1])
    scale = min((room - labels) / sum(numbers), 1.3)
    return document, [Inches(width) for width in (labels, _SYMBOLS_WIDTH, *(scale * own for own in numbers))]


def to_word(layout: TableLayout) -> bytes:
    """Return a ``.docx`` file with the table and its notes."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    document, widths = _document(layout)
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width

    def add(label: str, texts: list[str]) -> list[Any]:
        paragraphs = [cell.paragraphs[0] for cell in table.add_row().cells]
        _write(paragraphs[0], label)
        for paragraph, text in zip(paragraphs[2:], texts, strict=True):
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
            _write(paragraph, text)
        return paragraphs

    for paragraph, mark in zip(add("", layout.headings)[2:], layout.marks, strict=True):
        _write(paragraph, mark, "superscript")
    for row in layout.rows:
        # An estimate and its error share a cell, so that a label of two lines does not part them.
        lines = [
            ["".join(cell).replace("-", "\u2212") for cell in line.cells] for line in printed_lines([row])
        ]
        symbol = add(
            row.meaning.words, ["\n".join(filter(None, texts)) for texts in zip(*lines, strict=True)]
        )[1]
        for text, script in wording.symbol_parts(row.meaning.symbol):
            _write(symbol, text, script, italic=not text.isdigit())
    for name, counts in printed_counts(layout).items():
        add(name, counts)
    rows = document.element.xpath(".//w:tr")
    _rule(rows[0], "top")
    for position in {0, len(layout.rows), len(rows) - 1}:
        _rule(rows[position], "bottom")
    notes = document.add_paragraph()
    notes.paragraph_format.space_before = Pt(4)
    _write(notes, " ".join(layout.notes))
    notes.runs[0].font.size = Pt(8)
    buffer = io.BytesIO()
    document.save(buffer)
    return buffer.getvalue()
