"""A write that fails loses nothing, and shows nothing."""

import errno
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import bayesdyn as bd
from bayesdyn.data import atomic

posix = pytest.mark.skipif(os.name != "posix", reason="needs file modes and limits")
FULL_DISK = """
import resource, signal, sys
from bayesdyn import cli
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, resource.RLIM_INFINITY))
cli.main()
"""


@posix
def test_a_disk_that_fills_leaves_the_old_file_and_a_rescued_fit(tmp_path):
    panel = bd.datasets.nlsy()
    expected = bd.ErrorComponents.canonical().fit(panel, seed=1)
    panel.frame.rename(columns={"time": "year"}).to_csv(tmp_path / "men.csv", index=False)
    (tmp_path / "fit.nc").write_bytes(b"old")
    command = [sys.executable, "-c", FULL_DISK, "fit", "canonical", "men.csv", "--seed=1", "--out=fit.nc"]
    folders = dict.fromkeys(("TMPDIR", "HOME"), str(tmp_path))
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | folders, capture_output=True, text=True)
    assert done.returncode == 2, done.stderr
    assert "var_walk" in done.stdout
    assert (tmp_path / "fit.nc").read_bytes() == b"old"
    assert not [path for path in tmp_path.glob(".*") if path.is_file()]
    rescued = bd.load(re.search(r"saved to (\S+) instead", done.stderr)[1])
    assert rescued.objective == pytest.approx(expected.objective)


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400])
def test_a_temporary_file_is_never_more_readable_than_its_target(mode, tmp_path):
    (target := tmp_path / "fit.nc").touch(mode)
    with atomic.atomic_path(target) as temporary:
        temporary.write_bytes(b"new")
        assert not temporary.stat().st_mode & 0o077
    assert (target.stat().st_mode & 0o777, target.read_bytes()) == (mode, b"new")


def test_files_that_belong_together_are_all_replaced_or_none(tmp_path, monkeypatch):
    paths = [tmp_path / name for name in "abc"]
    atomic.write_files(dict.fromkeys(paths, b"old"))
    write = Path.write_bytes

    def fill(path, content):
        if content == b"too much":
            raise OSError(errno.ENOSPC, "disk full")
        write(path, content)

    monkeypatch.setattr(Path, "write_bytes", fill)
    with pytest.raises(OSError, match="disk full"):
        atomic.write_files(dict(zip(paths, (b"new", b"new", b"too much"), strict=True)))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"] * 3
