"""A file that points elsewhere, or is larger than it looks, is refused before it is read."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import bayesdyn as bd
from bayesdyn.core.storage.hdf5_guard import check_file


def virtual(file, other):
    layout = h5py.VirtualLayout((3,), "f8")
    layout[:] = h5py.VirtualSource(other, "x", (3,))
    file.create_virtual_dataset("v", layout)


def cycle(file, other):
    inner = file.create_group("a/b")
    inner["c"] = file["a"]


FAULTS = {
    "external storage": lambda f, other: f.create_dataset("a/v", (20,), "u1", external=[(other, 0, 20)]),
    "virtual": virtual,
    "'soft' is a link": lambda f, other: f.update(soft=h5py.SoftLink("/")),
    "'far' is a link": lambda f, other: f.update(far=h5py.ExternalLink(other, "/x")),
    "filter": lambda f, other: f.create_dataset(
        "v", (9,), "f8", compression=32123, allow_unknown_filter=True
    ),
    "cycle": cycle,
    "16 levels": lambda f, other: f.create_group("/".join("a" * 40)),
    "80,000 MB": lambda f, other: f.create_dataset("v", (10**10,), "f8", chunks=(10**6,)),
    "8,000 MB": lambda f, other: f.create_dataset("v", (10**9, 0), "f8"),
    "800 MB": lambda f, other: f.create_dataset("v", (1,), "f8", chunks=(10**8,), maxshape=(None,)),
    "240 MB": lambda f, other: [f.create_dataset(name, (10**7,), "f8") for name in "abc"],
    "neither numbers nor text": lambda f, other: f.create_dataset("v", (1,), h5py.vlen_dtype("f8")),
    "times the file's size": lambda f, other: f.create_dataset(
        "v", (10**4,), h5py.string_dtype(), fillvalue=b"x" * 50_000
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(message, tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as other:
        other["x"] = np.arange(3.0)
    with h5py.File(tmp_path / "a.nc", "w") as file:
        FAULTS[message](file, str(tmp_path / "other.h5"))
    with pytest.raises(bd.FormatError, match=message):
        check_file(tmp_path / "a.nc")


def test_many_strings_that_point_to_one_long_one(tmp_path):
    path = tmp_path / "a.nc"
    with h5py.File(path, "w") as file:
        text = file.create_dataset("v", data=["x" * 100_000] + ["y"] * 4999, dtype=h5py.string_dtype())
        offset = text.id.get_offset()
    check_file(path)
    data = bytearray(path.read_bytes())
    data[offset : offset + 16 * 5000] = data[offset : offset + 16] * 5000
    path.write_bytes(data)
    with pytest.raises(bd.FormatError, match="500 MB"):
        check_file(path)


def test_released_fits_and_compressed_arrays_pass_but_not_their_halves(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("v", data=np.zeros(10**6), compression="gzip", shuffle=True, fletcher32=True)
        file.create_dataset("t", data=["a", "b"], dtype=h5py.string_dtype(), chunks=(1,))
    saved = [tmp_path / "a.nc", *(Path(__file__).parent / "saved").glob("*.nc")]
    assert len(saved) > 5
    for path in saved:
        check_file(path)
        (tmp_path / "half.nc").write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        with pytest.raises(bd.FormatError, match="damaged"):
            check_file(tmp_path / "half.nc")


def test_text_is_not_a_fit(tmp_path):
    (tmp_path / "a.csv").write_text("id,year,y\n")
    with pytest.raises(bd.FormatError, match="not a saved bayesdyn fit"):
        check_file(tmp_path / "a.csv")
