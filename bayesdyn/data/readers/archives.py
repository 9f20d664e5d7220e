"""Unpacking compressed files, within a limit on what they expand to."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from bayesdyn.data.errors import DataError

GZIP = b"\x1f\x8b"
ZIP = b"PK\x03\x04"
_BZIP2 = tuple(b"BZh%d1AY&SY" % level for level in range(1, 10))
_XZ = b"\xfd7zXZ\x00"
_OPENERS: dict[bytes, Any] = {GZIP: gzip.open, _XZ: lzma.open} | dict.fromkeys(_BZIP2, bz2.open)
STREAMS = (GZIP, _XZ, b"BZh")  # how a compressed stream starts
MAX_RATIO = 100  # tables of real data shrink 3 to 30 times
ALWAYS_ALLOWED = 100_000_000  # bytes
MAX_BYTES = 20_000_000_000
_CHUNK = 1 << 22
_PASSWORD_FLAG = 1


def limit(path: Path) -> int:
    """Return the most bytes that a file may unpack to."""
    return min(max(ALWAYS_ALLOWED, MAX_RATIO * path.stat().st_size), MAX_BYTES)


def check_size(size: int, path: Path) -> None:
    """Refuse a file that unpacks to more than its limit."""
    if size > limit(path):
        raise DataError(
            f"{path.name} unpacks to more than {limit(path) / 1e6:,.0f} MB. If you trust it, unpack it first, or save "
            f"it as CSV. The limit is {MAX_RATIO} times an archive's size, and {MAX_BYTES / 1e9:.0f} GB."
        )


def check_zip(archive: zipfile.ZipFile, path: Path) -> None:
    """Refuse an archive that has a password, or that is past the limit."""
    members = archive.infolist()
    if any(member.flag_bits & _PASSWORD_FLAG for member in members):
        raise DataError(f"{path.name} has a password. Unpack it first.")
    # Python cannot stop the other methods at a given size.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise DataError(f"{path.name} is compressed by an unusual method. Unpack it first.")
    check_size(sum(member.file_size for member in members), path)


def _drain(stream: IO[bytes], path: Path) -> bytes:
    """Read a stream. A long one is first measured, keeping nothing, since it may be past the limit."""
    chunks = []
    size = 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        check_size(size, path)
        if size <= ALWAYS_ALLOWED:
            chunks.append(chunk)
    if size <= ALWAYS_ALLOWED:
        return b"".join(chunks)
    stream.seek(0)
    return stream.read(size)


def unpacked(path: Path) -> bytes:
    """Return the bytes of a file, or of the one file that it holds if it is an archive."""
    data = path.read_bytes()
    try:
        for start, opener in _OPENERS.items():
            if data.startswith(start):
                with opener(io.BytesIO(data)) as stream:
                    return _drain(stream, path)
        if data.startswith(ZIP):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                check_zip(archive, path)
                members = [
                    n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")
                ]
                if len(members) != 1:
                    raise DataError(f"{path.name} holds {len(members)} files. Unpack it and name one.")
                with archive.open(members[0]) as member:
                    return _drain(member, path)
    except DataError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        NotImplementedError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise DataError(f"{path.name} is compressed, and truncated or damaged: {error}") from None
    return data
