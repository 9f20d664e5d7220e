"""Fits side by side, as a journal prints them."""

import sys
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesdyn.core.description import Meaning
from bayesdyn.core.fit import Fit
from bayesdyn.data.atomic import PathLike, atomic_path
from bayesdyn.data.errors import check_choice, check_count
from bayesdyn.reporting import journal_formats, journal_latex, journal_notes, journal_word, wording
from bayesdyn.reporting.comparison import check_fits
from bayesdyn.reporting.journal_formats import TableEntry, TableLayout, TableRow
from bayesdyn.reporting.quantities import with_errors

_COUNTS = {
    "people": "People",
    "effective people": "Effective people",
    "clusters": "Clusters",
    "rows": "Observations",
    "moments": "Moments",
}
_STARS = (0.1, 0.05, 0.01)
_FORMATS = {
    ".tex": journal_latex.to_latex,
    ".docx": journal_word.to_word,
    ".csv": journal_formats.to_csv,
    ".xlsx": journal_formats.to_workbook,
    ".html": journal_formats.to_page,
}


class Table:
    """Estimates by model, from :func:`bayesdyn.table`. Print it, show it in a notebook, or save it.

    In LaTeX the type is made smaller and the labels are wrapped until the table fits the page of a plain
    ``article``. If that is not enough the columns are numbered, and then set in several blocks.
    """

    def __init__(self, layout: TableLayout, names: list[Hashable]) -> None:
        self._layout = layout
        self._names = names

    @property
    def frame(self) -> pd.DataFrame:
        """The numbers in full: a column for each fit, and rows by ``quantity`` and ``statistic``."""
        rows = {}
        for row in self._layout.rows:
            for statistic in ("estimate", "se"):
                rows[row.name, statistic] = [getattr(entry, statistic) for entry in row.entries]
        rows |= {(name, "count"): counts for name, counts in self._layout.counts.items()}
        index = pd.MultiIndex.from_tuples(rows, names=["quantity", "statistic"])
        return pd.DataFrame(list(rows.values()), index, self._names, dtype=float)

    @property
    def notes(self) -> list[str]:
        """The sentences under the table."""
        return self._layout.notes

    def save(self, path: PathLike) -> Path:
        """Write a ``.tex``, ``.docx``, ``.csv``, ``.xlsx`` or ``.html`` file. The LaTeX needs no package."""
        path = Path(path).expanduser()
        check_choice("file type", path.suffix.lower(), _FORMATS)
        content = _FORMATS[path.suffix.lower()](self._layout)
        with atomic_path(path) as temporary:
            temporary.write_bytes(content)
        return path

    def __repr__(self) -> str:
        return journal_formats.to_text(self._layout, getattr(sys.stdout, "encoding", None) or "utf-8")

    def _repr_html_(self) -> str:
        return journal_formats.to_html(self._layout)


def table(
    fits: Mapping[Any, Fit],
    quantities: Mapping[str, Callable[[Any], object]] | None = None,
    *,
    cautions: str = "marks",
    stars: bool | Sequence[float] = False,
    notes: str | Sequence[str] = (),
    formats: int | str | Mapping[str, int | str] | None = None,
) -> Table:
    """Set fits side by side, with errors in brackets, the sizes of their samples, and notes.

    Parameters
    ----------
    fits
        By the heading of their column, as ``fit_by`` returns them.
    quantities
        Further rows by name, each a function of a process. One that returns an array gives a row for each
        cell; one that a model does not have leaves its column blank. Coefficients without a meaning of their
        own, such as those of the nonlinear model, get no row: give the quantities that matter here.
    cautions
        ``"marks"`` puts a letter on a fit's heading for each caution, and explains it in a few words. ``"full"``
        prints the cautions whole, and ``"none"`` leaves them out.
    stars
        Whether to star the estimates that differ from zero at 10%, 5% and 1%; or levels of your own.
    notes
        Your own sentences, which come last.
    formats
        A number of decimals, or a format such as ``".2e"``; or a dict of them by row, such as ``{"rho": 2}``. By
        default a row shows two digits of its smallest error.

    Examples
    --------
    >>> fits = bd.ErrorComponents.rip().fit_by(bd.datasets.nlsy(), "black", seed=1)
    >>> result = bd.table(fits, {"Left after 10 years": lambda process: process.params["rho"] ** 10})
    >>> result.frame.loc["People", "count"].tolist()
    [482.0, 63.0]
    """
    check_fits(fits)
    check_choice("value of cautions", cautions, ("marks", "full", "none"))
    levels = _levels(stars)
    if quantities is not None and not (
        isinstance(quantities, Mapping) and all(map(callable, quantities.values()))
    ):
        raise TypeError("quantities is a dict of functions of a process, such as {'Half-life': half_life}.")
    rows = list(_parameter_rows(list(fits.values()), every=not quantities))
    for name, fn in (quantities or {}).items():
        rows += _quantity_rows(name, fn, list(fits.values()))
    headed = _headed(fits)
    counts = {
        label: [fit.provenance["data"].get(key, np.nan) for fit in fits.values()]
        for key, label in _COUNTS.items()
        if any(key in fit.provenance["data"] for fit in fits.values())
    }
    rows = [_starred(row, levels) for row in _formatted(rows, formats)]
    marks, of_cautions = journal_notes.on_cautions(headed, cautions)
    sentences = journal_notes.on_the_fits(headed)
    if any(entry.on_bound for row in rows for entry in row.entries):
        sentences.append("† On a bound of its possible values, where a normal interval does not hold.")
    if levels:
        legend = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(levels, 1))
        sentences.append(f"{legend}, against a value of zero.")
    sentences += [*of_cautions, *([notes] if isinstance(notes, str) else map(str, notes))]
    return Table(TableLayout(list(headed), rows, counts, sentences, marks), list(fits))


def _levels(stars: bool | Sequence[float]) -> list[float]:
    """The levels of significance, from that of one star."""
    if isinstance(stars, bool | np.bool_):
        return list(_STARS) if stars else []
    levels = np.ravel(stars)
    if levels.dtype.kind != "f" or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"stars is True, False, or levels between 0 and 1 such as (0.05, 0.01), not {stars!r}."
        )
    return sorted(levels.tolist(), reverse=True)


def _starred(row: TableRow, levels: list[float]) -> TableRow:
    def stars(entry: TableEntry) -> str:
        if entry.on_bound or not entry.se > 0:
            return ""
        return "*" * sum(2 * ndtr(-abs(entry.estimate) / entry.se) < level for level in levels)

    return row._replace(entries=[entry._replace(stars=stars(entry)) for entry in row.entries])


def _formatted(rows: list[TableRow], formats: int | str | Mapping[str, int | str] | None) -> list[TableRow]:
    """Give the rows the user's formats. The name of an array stands for all its cells."""

    def names(row: TableRow) -> list[str]:
        return [
            row.name,
            row.name.partition("[")[0],
            row.name.rpartition(", ")[0],
            row.name.partition(", ")[0],
        ]

    if not isinstance(formats, Mapping):
        return rows if formats is None else [row._replace(format=_format(formats)) for row in rows]
    for name in formats:
        check_choice("row", name, dict.fromkeys(each for row in rows for each in names(row) if each))
    return [
        row._replace(format=next((_format(formats[name]) for name in names(row) if name in formats), ""))
        for row in rows
    ]


def _format(given: int | str) -> str:
    if not isinstance(given, str):
        return f"z.{check_count('The number of decimals', given, 0, 15)}f"
    spec = given.removeprefix("{:").removesuffix("}").removeprefix("%")
    try:
        format(0.5, spec)
    except ValueError:
        raise ValueError(
            f"{given!r} is no format of a number. Give the decimals, or one like '.3f'."
        ) from None
    return spec


def _headed(fits: Mapping[Any, Fit]) -> dict[str, Fit]:
    """The fits by heading. A group that goes by its code is headed by its label."""
    headed: dict[str, Fit] = {}
    for name, fit in fits.items():
        group = fit.provenance.get("group", {})
        heading = group["label"] if group.get("value") == str(name) else str(name)
        headed[f"{heading} ({name})" if heading in headed else heading] = fit
    return headed


def _parameter_rows(fits: list[Fit], every: bool) -> Iterator[TableRow]:
    """With ``every``, a fit none of whose parameters has a meaning shows them all."""
    summaries = [fit.summary() for fit in fits]
    meanings: dict[str, Meaning] = {}
    for fit, summary in zip(fits, summaries, strict=True):
        found = {label: meaning for label in summary.index if (meaning := wording.meaning_of(fit, label))}
        if every and not found:
            found = {label: Meaning("", label) for label in summary.index}
        meanings |= {label: meaning for label, meaning in found.items() if label not in meanings}
    for label, meaning in meanings.items():
        yield TableRow(label, meaning, [_entry(summary, label) for summary in summaries])


def _entry(summary: pd.DataFrame, label: Hashable) -> TableEntry:
    if label not in summary.index:
        return TableEntry()
    row = summary.loc[label]
    return TableEntry(row["estimate"], row["se"], "bound" in row.get("note", ""))


def _quantity_rows(name: str, fn: Callable[[Any], object], fits: list[Fit]) -> list[TableRow]:
    tables, failures = [], []
    for fit in fits:
        try:
            tables.append(with_errors(fit, fn))
        except (AttributeError, KeyError, NotImplementedError) as error:  # not a quantity of this family
            failures.append(error)
            tables.append(pd.DataFrame())
    if len(failures) == len(fits):
        raise failures[0]
    if all(len(each) <= 1 for each in tables):
        entries = [_entry(each, each.index[0]) if len(each) else TableEntry() for each in tables]
        return [TableRow(name, Meaning("", name), entries)]
    rows = []
    for cell in dict.fromkeys(cell for each in tables for cell in each.index):
        values = cell if isinstance(cell, tuple) else (cell,)
        label = ", ".join(
            [name, *(f"{value:.4g}" if isinstance(value, float) else str(value) for value in values)]
        )
        rows.append(TableRow(label, Meaning("", label), [_entry(each, cell) for each in tables]))
    return rows
