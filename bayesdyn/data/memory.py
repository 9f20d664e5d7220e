"""Refusing work that the machine has no memory for, before any is taken."""

import os
from contextlib import suppress
from pathlib import Path

_ASSUMED = 16 * 2**30  # where the system does not say
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def usable() -> int:
    """Return the bytes that this process could have: the least of the machine's, its container's and its own limit."""
    if not hasattr(os, "sysconf"):
        return _ASSUMED
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_bytes()))
    if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        with suppress(OSError):
            own -= page * int(Path("/proc/self/statm").read_bytes().split()[0])
        limits.append(own)
    return min(limits)


def require(size: float, what: str, remedy: str) -> None:
    """Raise ``ValueError`` if work needs more bytes than there are."""
    if size > (room := usable()):
        raise ValueError(
            f"{what} needs about {size / 1e9:.1f} GB of memory, and there is {max(room, 0) / 1e9:.1f} GB. {remedy}"
        )
