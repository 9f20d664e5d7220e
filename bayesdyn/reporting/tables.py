"""Tables as text, CSV and LaTeX, in which a user's names stay text."""

import numbers
from typing import Any

import pandas as pd

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}


def cell(value: Any) -> str:
    """Format a value for reading: four significant digits, and nothing for a missing one."""
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}" if abs(int(value)) > 9999 else str(value)
    if isinstance(value, numbers.Real):
        number = float(value)
        if number != number:
            return ""
        return f"{number:,.1f}" if 1000 <= abs(number) < 1e12 and number % 1 else f"{number + 0.0:.4g}"
    return "" if value is None or value is pd.NA else str(value)


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a meaningful index into columns."""
    numbered = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    names = [name or "" for name in table.index.names]
    return table if numbered else table.reset_index(names=names, allow_duplicates=True)


def cells(table: pd.DataFrame) -> tuple[list[str], list[list[str]], list[bool]]:
    """Return the header, the formatted rows, and which columns hold numbers."""
    table = flat(table)
    rows = [[cell(value) for value in row] for row in table.itertuples(index=False, name=None)]
    return [cell(name) for name in table], rows, [pd.api.types.is_numeric_dtype(t) for t in table.dtypes]


def to_csv(table: pd.DataFrame) -> str:
    """Return CSV at full precision. Text that a spreadsheet would run as a formula gets a leading quote."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value

    return flat(table).map(inert).rename(columns=inert).to_csv(index=False, lineterminator="\n")


def to_latex(table: pd.DataFrame) -> str:
    """Return a ``tabular`` environment that needs no package."""
    header, rows, numeric = cells(table)
    lines = [
        " & ".join(text.translate(str.maketrans(_LATEX)) for text in row) + r" \\" for row in [header, *rows]
    ]
    opening = r"\begin{tabular}{" + "".join("r" if number else "l" for number in numeric) + "}"
    return "\n".join([opening, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}", ""])
