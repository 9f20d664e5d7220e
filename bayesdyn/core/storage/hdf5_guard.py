"""Checking an HDF5 file before anything in it is read.

HDF5 can point to other files, load filters as plug-ins, and declare arrays that it does not store. A saved
fit needs none of that, so a stranger's file that has any is refused.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import h5py
import numpy as np

from bayesdyn.core.errors import FormatError
from bayesdyn.data.atomic import PathLike

MAX_DEPTH = 16
MAX_OBJECTS = 20_000
MAX_RATIO = 100  # of the size of the arrays to that of the file
ALWAYS_ALLOWED = 200_000_000  # bytes
_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
_TEXT_OVERHEAD = 64  # bytes that Python needs for a string, beside its letters
_TEXT_POINTER = np.dtype([("length", "<u4"), ("address", "V12")])


def check_file(path: PathLike) -> None:
    """Raise ``FormatError`` unless the file is HDF5 that is whole in itself, and no larger than it looks.

    Refused are external storage, virtual datasets, soft and external links, filters that are not built in,
    groups that are cyclic or too deep, and arrays of more than 100 times the file's size (200 MB always pass).
    """
    file = Path(path).expanduser()
    size = file.stat().st_size
    if not h5py.is_hdf5(file):
        raise FormatError(f"{file.name} is not a saved bayesdyn fit: it is not a netCDF-4 file.")
    try:
        with h5py.File(file, "r") as root:
            _Inspection(file, size).check(root)
    except (FormatError, PermissionError):
        raise
    except (OSError, RuntimeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise FormatError(f"{file.name} is damaged, or is not a saved bayesdyn fit: {error}") from None


class _Inspection:
    """One walk through a file, with the bytes that reading it would take so far."""

    def __init__(self, file: Path, size: int) -> None:
        self.file = file
        self.size = size
        self.limit = max(ALWAYS_ALLOWED, MAX_RATIO * size)
        self.needed = 0
        self.seen: set[h5py.h5g.GroupID | h5py.h5d.DatasetID] = set()

    def refuse(self, name: str, reason: str) -> NoReturn:
        raise FormatError(f"{self.file.name} is not a fit that bayesdyn saved: {name[:80]!r} {reason}.")

    def spend(self, name: str, size: int) -> None:
        self.needed += size
        if self.needed > self.limit:
            self.refuse(
                name,
                f"brings it to {self.needed / 1e6:,.0f} MB, and the limit is {MAX_RATIO} times the file's size",
            )

    def check(self, root: h5py.File) -> None:
        # Reading an attribute or a string follows no link, but it waits until all the links are known.
        objects = list(self.walk(root, depth=0))
        datasets = [found for found in objects if isinstance(found, h5py.Dataset)]
        for dataset in datasets:
            self.check_dataset(dataset)
        for found in objects:
            self.check_attributes(found)
        for dataset in datasets:
            if dataset.dtype.kind == "O" and dataset.size:
                self.check_text(dataset)

    def walk(self, found: h5py.HLObject, depth: int) -> Iterator[h5py.HLObject]:
        if found.id in self.seen:
            self.refuse(found.name, "is linked more than once, as in a cycle")
        self.seen.add(found.id)
        if depth > MAX_DEPTH or len(self.seen) > MAX_OBJECTS:
            self.refuse(found.name, f"is past the limit of {MAX_DEPTH} levels or {MAX_OBJECTS:,} objects")
        yield found
        for name in found if isinstance(found, h5py.Group) else ():
            if not isinstance(found.get(name, getlink=True), h5py.HardLink):
                self.refuse(name, "is a link to another place")
            yield from self.walk(found[name], depth + 1)

    def check_dataset(self, dataset: h5py.Dataset) -> None:
        layout = dataset.id.get_create_plist()
        if layout.get_external_count():
            self.refuse(dataset.name, "has external storage, in another file")
        if layout.get_layout() == h5py.h5d.VIRTUAL:
            self.refuse(dataset.name, "is a virtual dataset, made of other files")
        if any(layout.get_filter(number)[0] not in _FILTERS for number in range(layout.get_nfilters())):
            self.refuse(dataset.name, "needs a filter that is not built in")
        if dataset.dtype.kind not in "biufS" and h5py.check_string_dtype(dataset.dtype) is None:
            self.refuse(dataset.name, "holds neither numbers nor text")
        # An empty array may still have an axis that is too long, and a chunk may be larger than its array.
        cells = max(math.prod(max(n, 1) for n in shape or ()) for shape in (dataset.shape, dataset.chunks))
        self.spend(
            dataset.name, cells * (_TEXT_OVERHEAD if dataset.dtype.kind == "O" else dataset.dtype.itemsize)
        )

    def check_attributes(self, found: h5py.HLObject) -> None:
        for name in found.attrs:
            attribute = found.attrs.get_id(name)
            # Each of its strings could point to the same long one.
            if attribute.dtype.kind == "O" and math.prod(attribute.shape or ()) * self.size > self.limit:
                self.refuse(name, "has more strings than the limit for an attribute")
            if h5py.check_string_dtype(attribute.dtype) and attribute.shape is not None:
                self.spend(name, sum(map(len, np.array(found.attrs[name], dtype=object).flat)))

    def check_text(self, dataset: h5py.Dataset) -> None:
        """Count the letters of strings, many of which could point to the same long one."""
        offset = dataset.id.get_offset()
        if offset is not None and dataset.id.get_storage_size() == dataset.size * _TEXT_POINTER.itemsize:
            pointers = np.fromfile(self.file, _TEXT_POINTER, dataset.size, offset=offset)
            self.spend(dataset.name, int(pointers["length"].sum(dtype=np.int64)))
        elif not dataset.shape:
            self.spend(dataset.name, len(dataset[()]))
        else:
            batch = self.limit // self.size  # no string is longer than the file
            for outer in np.ndindex(dataset.shape[:-1]):
                for start in range(0, dataset.shape[-1], batch):
                    self.spend(dataset.name, sum(map(len, dataset[(*outer, slice(start, start + batch))])))
