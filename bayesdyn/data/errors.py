"""Errors and warnings about data, and the checks of arguments that raise them."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any


class DataError(ValueError):
    """The data cannot be used. The message names the column, the row or person, and the remedy."""


class DataWarning(UserWarning):
    """The data were used, but something was dropped or looks wrong."""


def suggestion(name: object, valid: Iterable[object]) -> str:
    """Say which of the valid names was probably meant, and list them."""
    names = [str(v) for v in valid]
    lowered = {v.lower(): v for v in names}
    near = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.5)
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return (f"Did you mean {lowered[near[0]]!r}? " if near else "") + f"Choose from: {listed}."


def check_choice(label: str, value: object, valid: Iterable[object]) -> None:
    """Raise ``ValueError`` unless the value is one of the valid ones."""
    valid = list(valid)
    if value not in valid:
        raise ValueError(f"Unknown {label} {value!r}. {suggestion(value, valid)}")


def check_count(label: str, value: Any, low: int, high: int | None = None) -> int:
    """Return the value as an int, or raise ``ValueError`` unless it is a whole number within the limits."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        limits = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise ValueError(f"{label} must be a whole number {limits}, not {value!r}.")
    return int(value)
