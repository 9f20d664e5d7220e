"""One stamp for the caches of a compiled kernel, which covers every file that it depends on."""

import ast
import hashlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba

_ROOT = Path(__file__).parents[2]


def _imported(source: Path) -> Iterator[Path]:
    """The files of this package that a file imports at its top level."""
    for node in ast.parse(source.read_bytes()).body:
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("bayesdyn."):
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names)):
                if (file := _ROOT.joinpath(*str(name).split(".")).with_suffix(".py")).is_file():
                    yield file


@cache
def stamp(source: Path) -> str:
    """Return a digest of a file, and of all of ours that it imports, directly or not."""
    files = [source]
    for file in files:
        files.extend(other for other in _imported(file) if other not in files)
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def cached_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that calls kernels in other files, and cache it until any of them changes.

    numba watches only the function's own file, but it files the cache under the function's qualified name.
    A kernel that takes a named tuple needs this too: numba cannot open a stale cache whose class is gone.
    ``options`` are further ones of ``numba.njit``.
    """
    function.__qualname__ += f"_{stamp(Path(function.__code__.co_filename))[:16]}"
    return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
