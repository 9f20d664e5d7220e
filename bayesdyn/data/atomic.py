"""Writing a file whole or not at all."""

import os
import stat
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

type PathLike = str | os.PathLike[str]

_PRIVATE, _ORDINARY = 0o600, 0o666
_LONGEST_SUFFIX = 20


def check_writable(path: PathLike) -> Path:
    """Raise now if the path cannot take a file, so that no long computation is lost to a typing error."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder {target.parent} is not writable.")
    return target


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` only if the block finishes.

    The file exists already, and is at no time more readable than the one that it replaces.
    """
    target = check_writable(path).resolve()
    suffix = "".join(target.suffixes[-2:])[-_LONGEST_SUFFIX:]
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}{suffix}")
    temporary.touch(_PRIVATE if target.exists() else _ORDINARY, exist_ok=False)
    try:
        yield temporary
        _flush(temporary)
        if target.exists():
            _copy_access(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_files[P: PathLike](contents: Mapping[P, bytes | memoryview]) -> None:
    """Write files that belong together. None replaces an old one until all are on the disk."""
    with ExitStack() as stack:
        for path, content in contents.items():
            temporary = stack.enter_context(atomic_path(path))
            temporary.write_bytes(content)
            _flush(temporary)


def write_netcdf(data: "xr.Dataset | xr.DataTree", path: PathLike) -> None:
    """Write a netCDF file. It is built in memory, since HDF5 crashes when it closes a file whose write failed."""
    check_writable(path)
    write_files({path: data.to_netcdf(engine="h5netcdf")})


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _copy_access(old: Path, new: Path) -> None:
    """Keep the owner's restrictions, as a fit may hold microdata."""
    status = old.stat()
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, -1, status.st_gid)
    same_group = new.stat().st_gid == status.st_gid
    new.chmod(status.st_mode if same_group else status.st_mode & ~stat.S_IRWXG)
