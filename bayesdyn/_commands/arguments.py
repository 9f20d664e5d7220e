"""The values of options that several commands share."""

import ast
import json
import re
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from types import SimpleNamespace as Arguments
from typing import Any

from bayesdyn._commands.output import say
from bayesdyn.data.errors import check_count


def parse_value(text: str) -> Any:
    """Read a number, a list or the like; anything else is text."""
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError):
            return parse(text)
    return text


def parse_settings(pairs: list[str] | None) -> dict[str, Any]:
    """Read KEY=VALUE pairs. ``fixed.rho=0`` sets one entry of the dict ``fixed``."""
    settings: dict[str, Any] = {}
    for pair in pairs or []:
        key, equals, text = pair.partition("=")
        if not equals:
            raise ValueError(f"Expected KEY=VALUE, not {pair!r}.")
        outer, dot, inner = key.strip().partition(".")
        if dot and not isinstance(settings.get(outer, {}), dict):
            raise ValueError(f"{pair!r} sets an entry of {outer}, which was given a plain value before.")
        settings[outer] = {**settings.get(outer, {}), inner: parse_value(text)} if dot else parse_value(text)
    return settings


def parse_span(text: str | None, option: str) -> tuple[Any, Any] | None:
    """Read the first and the last of some years or ages, as in 25,55 or 25-55."""
    if text is None:
        return None
    ends = [parse_value(part.strip()) for part in re.split("[,:-]", text)]
    if len(ends) > 2 or not all(isinstance(end, int | float) for end in ends):
        raise ValueError(f"{option} takes the first and the last, such as 25,55, not {text!r}.")
    return ends[0], ends[-1]


@contextmanager
def open_workers(a: Arguments) -> Iterator[Any]:
    """Yield the number of local processes, or a client of the Dask scheduler."""
    if a.scheduler is None:
        yield a.workers
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install bayesdyn[dask].") from None
    try:
        client = Client(a.scheduler)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {a.scheduler}. Start one with 'dask scheduler' and give the address "
            "that it prints, or use --workers N."
        ) from error
    with client:
        if not client.nthreads():
            say(f"Warning: the scheduler at {a.scheduler} has no workers yet, so this waits for one.")
        try:
            yield client
        except (CancelledError, KilledWorker) as error:
            raise ValueError(f"The Dask cluster at {a.scheduler} failed: {error}") from error


def check_seed(a: Arguments) -> None:
    """Refuse a seed that NumPy would."""
    if a.seed is not None:
        check_count("--seed", a.seed, 0)
