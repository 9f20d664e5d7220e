"""Progress bars on standard error."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

_showing = threading.Lock()
_LOG_SECONDS = 10.0


def enabled() -> bool:
    """Whether progress is wanted; ``BAYESDYN_PROGRESS=0`` turns it off."""
    return os.environ.get("BAYESDYN_PROGRESS") != "0"


def interactive() -> bool:
    """Whether a bar can be redrawn in place."""
    return enabled() and sys.stderr.isatty()


@contextmanager
def silenced() -> Iterator[bool]:
    """Hide the progress of whatever runs inside; yield whether nothing outside had done so already."""
    outermost = _showing.acquire(blocking=False)
    try:
        yield outermost
    finally:
        if outermost:
            _showing.release()


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. Only the outermost bar shows; a log gets occasional lines."""
    with silenced() as outermost:
        if not (outermost and enabled()):
            yield lambda: None
        elif interactive():
            columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
            with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
                task = bar.add_task(label, total=total)
                yield lambda: bar.advance(task)
        else:
            done, last = 0, time.monotonic()

            def advance() -> None:
                nonlocal done, last
                done += 1
                if time.monotonic() - last > _LOG_SECONDS:
                    last = time.monotonic()
                    print(f"{label}: {done}" + (f" of {total}" if total else ""), file=sys.stderr)

            yield advance
