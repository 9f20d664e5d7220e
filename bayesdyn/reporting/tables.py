"""Tables as text, CSV and LaTeX, in which a user's names stay text."""

import numbers
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

_MOST_DECIMALS = 6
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
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
}


def _spellings(characters: str, names: str, form: str) -> dict[str, str]:
    return {character: form % name for character, name in zip(characters, names.split(), strict=True)}


# fmt: off
_LATEX |= _spellings("ßæÆœŒøØłŁ\u0131§¶†©£…€°\u2013\u2014\u2018\u2019“”¿¡",
    "ss ae AE oe OE o O l L i S P dag copyright pounds ldots texteuro textdegree textendash textemdash "
    "textquoteleft textquoteright textquotedblleft textquotedblright textquestiondown textexclamdown", r"{\%s}")
_LATEX |= _spellings("".join(map(chr, [*range(0x3B1, 0x3BF), *range(0x3C0, 0x3CA)])) + "ΓΔΘΛΞΠΣΥΦΨΩ",
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma sigma tau upsilon "
    "phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega", r"$\%s$")
_LATEX |= _spellings("≤≥≠≈±\u00d7÷·∞→←∈∑∂",
    "leq geq neq approx pm times div cdot infty to gets in sum partial", r"$\%s$")
_LATEX |= {"\u2212": "$-$", "²": "$^2$", "³": "$^3$", "đ": "d", "Đ": "D", "ð": "d", "þ": "th", "Þ": "Th"}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327\u0328",
                    "`'^~=u.\"rHvdccc", strict=True))
# fmt: on
_BELOW = "\u0323\u0326\u0327\u0328"  # the default fonts have no ogonek, so a cedilla stands in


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


def _column(values: pd.Series) -> list[str]:
    """Format a column. Its fractions all get the same decimals: enough for three digits of the typical one."""
    sizes = values.abs()[np.isfinite(values) & (values != 0)] if values.dtype.kind == "f" else pd.Series()
    if sizes.empty or (sizes % 1 == 0).all():
        return [cell(int(v) if isinstance(v, float) and v.is_integer() else v) for v in values]
    decimals = int(np.clip(2 - np.floor(np.log10(sizes.quantile(0.25, "lower"))), 0, _MOST_DECIMALS))
    if (sizes.round(1) == sizes).all():
        decimals = min(decimals, 1)
    return ["" if value != value else f"{value:z,.{decimals}f}" for value in values]


def cells(table: pd.DataFrame) -> tuple[list[str], list[list[str]], list[bool]]:
    """Return the header, the formatted rows, and which columns hold numbers."""
    table = flat(table)
    columns = [_column(table.iloc[:, position]) for position in range(table.shape[1])]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return [cell(name) for name in table], rows, [pd.api.types.is_numeric_dtype(t) for t in table.dtypes]


def inert(table: pd.DataFrame) -> pd.DataFrame:
    """Put a quote before text that a spreadsheet would run as a formula."""

    def quoted(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value

    result = table.rename(columns=quoted)
    for position, kind in enumerate(table.dtypes):
        if kind.kind not in "biufmM":
            result.isetitem(position, table.iloc[:, position].astype(object).map(quoted))
    return result


def to_csv(table: pd.DataFrame) -> str:
    """Return CSV at full precision. Text that a spreadsheet would run as a formula gets a leading quote."""
    return inert(flat(table)).to_csv(index=False, lineterminator="\n")


def _latex_letter(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if character.isspace() or unicodedata.category(character) == "Cc":
        return " "
    if character.isascii():
        return character
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks and base.isascii() and base.isalpha() and all(mark in _ACCENTS for mark in marks):
        text = rf"\{base}" if base in "ij" and marks[0] not in _BELOW else base
        for mark in marks:
            text = rf"\{_ACCENTS[mark]}{{{text}}}"
        return text
    if (plain := unicodedata.normalize("NFKC", character)) != character:
        return "".join(map(_latex_letter, plain))
    return f"{{[}}U+{ord(character):04X}{{]}}"


def latex_escape(text: str) -> str:
    r"""Return ASCII that any LaTeX compiles without a package, and that shows the text as it is written.

    A character that LaTeX's own fonts lack, such as a Cyrillic or Chinese one, is shown by its code point.

    Examples
    --------
    >>> from bayesdyn.reporting.tables import latex_escape
    >>> print(latex_escape("Zürich ≥ 5%"))
    Z\"{u}rich $\geq$ 5\%
    """
    return "".join(map(_latex_letter, unicodedata.normalize("NFC", text)))


def to_latex(table: pd.DataFrame) -> str:
    """Return a ``tabular`` environment that needs no package."""
    header, rows, numeric = cells(table)
    lines = [" & ".join(map(latex_escape, row)) + r" \\" for row in [header, *rows]]
    opening = r"\begin{tabular}{" + "".join("r" if number else "l" for number in numeric) + "}"
    return "\n".join([opening, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}", ""])
