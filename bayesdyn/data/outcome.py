"""The name that earnings had in the source keeps its meaning after a log or a first stage."""

import re
from collections.abc import Mapping

import numpy as np

_DIGITS = 11  # what is left of a double once a regression and a log are undone


def logged(name: str) -> str:
    """Return the alias of a ``y`` that is the log of a source's column."""
    return f"log({name})"


def source_name(aliases: Mapping[str, str]) -> tuple[str, bool]:
    """Return the source's name for earnings, and whether their log was taken."""
    alias = next((name for name, role in aliases.items() if role == "y"), "y")
    inside = re.fullmatch(r"log\((.+)\)", alias)
    return (alias, False) if inside is None else (inside[1], True)


def as_in_source(y: np.ndarray, was_logged: bool) -> np.ndarray:
    """Undo the log, if any, and round off the noise, so that 20,000 is again equal to 20,000."""
    values = np.exp(y) if was_logged else y
    size = np.ceil(np.log10(np.maximum(np.abs(values), 1e-9 if was_logged else 1)))
    scale = 10 ** np.maximum(_DIGITS - size, 0)
    return np.round(values * scale) / scale
