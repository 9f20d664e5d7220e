"""Somewhere for compiled code to go when neither the install nor the user's home can be written to."""

import atexit
import os
import re
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def _writable(folder: str | Path) -> bool:
    """Whether files can be made in a folder, once it exists. Only trying tells, on Windows and network disks."""
    path = Path(os.path.expanduser(folder)).absolute()
    try:
        nearest = next(each for each in (path, *path.parents) if each.exists())
        # On Windows the tempfile module retries for ever where it is denied.
        probe = nearest / f".bayesdyn-{os.urandom(6).hex()}"
        probe.touch(exist_ok=False)
        probe.unlink()
    except (OSError, StopIteration):
        return False
    return True


@cache
def _scratch() -> Path:
    """A private folder for this run. One of a fixed name would let another user plant code in it."""
    folder = tempfile.mkdtemp(prefix="bayesdyn-cache-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _numba_has_a_folder() -> bool:
    local = "~/Library/Caches" if sys.platform == "darwin" else os.environ.get("XDG_CACHE_HOME", "~/.cache")
    folders = (
        os.environ.get("NUMBA_CACHE_DIR"),
        Path(__file__).parent / "__pycache__",
        Path(os.environ.get("LOCALAPPDATA", local), "numba"),
    )
    return any(folder and _writable(folder) for folder in folders)


def _pytensor_has_a_folder() -> bool:
    if chosen := re.findall(r"base_compiledir=[\"']?([^,\"']+)", os.environ.get("PYTENSOR_FLAGS", "")):
        return _writable(chosen[-1])
    with suppress(OSError):
        if b"base_compiledir" in Path(os.path.expanduser("~/.pytensorrc")).read_bytes():
            return True
    local = os.environ.get("LOCALAPPDATA")
    return "PYTENSORRC" in os.environ or _writable(Path(local, "PyTensor") if local else "~/.pytensor")


def ensure() -> None:
    """Point numba and PyTensor at a temporary folder, if they have no other. Workers inherit the choice."""
    with suppress(OSError):  # without even that, they say so themselves when they are needed
        if not _numba_has_a_folder():
            os.environ["NUMBA_CACHE_DIR"] = str(_scratch() / "numba")
            if "numba" in sys.modules:
                sys.modules["numba"].config.reload_config()
        if "pytensor" not in sys.modules and not _pytensor_has_a_folder():
            flag = f'base_compiledir="{(_scratch() / "pytensor").as_posix()}"'
            os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [os.environ.get("PYTENSOR_FLAGS"), flag]))
