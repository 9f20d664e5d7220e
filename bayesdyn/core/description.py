"""A model in words and symbols, for reports and tables."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Meaning(NamedTuple):
    """A parameter's symbol, in LaTeX without dollar signs, and a short name such as "Persistence"."""

    symbol: str
    words: str


class Description(NamedTuple):
    """What a reader must know to read a fit.

    Attributes
    ----------
    title
        The model's name in words.
    equations
        In LaTeX without dollar signs, one for each line.
    legend
        Sentences that define the other symbols. Mathematics in them stands between dollar signs.
    parameters
        By name. A parameter that is left out is a coefficient without a meaning of its own, which reports
        fold away.
    """

    title: str
    equations: Sequence[str] = ()
    legend: str = ""
    parameters: Mapping[str, Meaning] = {}


def duration(years: float) -> str:
    """Return a length of time in words, such as "2 years" or "3 months"."""
    count, unit = (years, "year") if years >= 1 else (12 * years, "month")
    number = f"{count:.3g}"
    return f"{number} {unit}{'s' * (number != '1')}"
