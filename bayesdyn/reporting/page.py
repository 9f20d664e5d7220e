"""A report as a list of blocks, and its rendering as one self-contained HTML file."""

import base64
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from bayesdyn.core.description import Description
from bayesdyn.data.atomic import PathLike, check_writable, write_files
from bayesdyn.reporting import tables, wording

_OPEN_ROWS, _MAX_ROWS = 25, 400
_PHONE_INCHES = 6.0


class Page:
    """A report under construction. With ``export``, a folder, it also writes each table and figure there."""

    def __init__(self, title: str, path: PathLike, export: PathLike | None = None) -> None:
        self.title, self.path = title, check_writable(path)
        self.export = None if export is None else Path(export).expanduser()
        self.blocks: list[dict[str, Any]] = []
        self._files: dict[str, bytes] = {}

    def heading(self, text: str, level: int = 2) -> None:
        """Start a section."""
        self.blocks.append(
            {"kind": "heading", "text": text, "level": level, "anchor": f"part-{len(self.blocks)}"}
        )

    def contents(self) -> None:
        """Add links to every section."""
        self.blocks.append({"kind": "contents"})

    def equations(self, description: Description) -> None:
        """Add a model's equations, and the sentences that define their symbols."""
        lines = [wording.mathml(line, display=True) for line in description.equations]
        self.blocks.append(
            {"kind": "equations", "lines": lines, "legend": wording.with_mathematics(description.legend)}
        )

    def text(self, sentences: Iterable[str], style: str = "") -> None:
        """Add a paragraph for each sentence; ``style`` is "lead", "good", "plain", "caution" or "bad"."""
        if sentences := list(sentences):
            self.blocks.append({"kind": "text", "sentences": sentences, "style": style})

    def facts(self, facts: dict[str, Any]) -> None:
        """Add a list of names and values."""
        self.blocks.append(
            {"kind": "facts", "facts": {name: tables.cell(value) for name, value in facts.items()}}
        )

    def table(self, name: str, table: pd.DataFrame, folded: bool = False, labels: Sequence[str] = ()) -> None:
        """Add a table. A long one starts folded, and only its first rows are shown. ``labels`` replace its index."""
        header, rows, numeric = tables.cells(table.head(_MAX_ROWS))
        for row, label in zip(rows, labels, strict=False):
            row[0] = label
        block = {"kind": "table", "name": name, "header": header, "rows": rows, "numeric": numeric}
        self.blocks.append(block | {"total": len(table), "open": len(table) <= _OPEN_ROWS and not folded})
        if self.export:
            self._keep(name, csv=tables.to_csv(table).encode(), tex=tables.to_latex(table).encode())

    def figure(self, name: str, figure: Figure, caption: str, *, legend: bool = False) -> None:
        """Add a figure, and close it. Small figures share a line, and a ``legend`` stays in view above them."""

        def render(kind: str) -> bytes:
            buffer = io.BytesIO()
            figure.savefig(
                buffer, format=kind, dpi=160, metadata={"Software": None} if kind == "png" else None
            )
            return buffer.getvalue()

        item: dict[str, Any] = {
            "data": base64.b64encode(render("png")).decode(),
            "caption": caption,
            "inches": figure.get_figwidth(),
        }
        if self.export:
            self._keep(name, pdf=render("pdf"))
        if item["inches"] > _PHONE_INCHES:  # drawn again smaller, so that its labels can be read on a phone
            figure.set_size_inches(_PHONE_INCHES, 0.9 * figure.get_figheight())
            item["phone"] = base64.b64encode(render("png")).decode()
        plt.close(figure)
        if self.blocks[-1]["kind"] != "figures":
            self.blocks.append({"kind": "figures", "figures": []})
        self.blocks[-1]["figures"].append(item | {"legend": legend})

    def _keep(self, name: str, **contents: bytes) -> None:
        stem = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:80] or "item"
        while any(f"{stem}.{suffix}" in self._files for suffix in contents):
            stem += "-2"
        self._files |= {f"{stem}.{suffix}": content for suffix, content in contents.items()}

    def write(self) -> Path:
        """Write the files, and return the path of the report."""
        loader = jinja2.PackageLoader("bayesdyn.reporting")
        environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
        html = environment.get_template("page.html").render(title=self.title, blocks=self.blocks)
        files = {self.path: html.encode()}
        if self.export:
            self.export.mkdir(parents=True, exist_ok=True)
            files |= {self.export / name: content for name, content in self._files.items()}
        write_files(files)
        return self.path
