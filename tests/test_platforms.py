"""Machines unlike ours: nowhere to cache, and Windows' code pages."""

import ast
import io
import os
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import bayesdyn as bd

ROOT = Path(__file__).parents[1]
# The install is made unwritable from inside, since a test cannot change the package's folder.
NO_CACHES = """
import os, bayesdyn._caches as caches
caches.__file__ = os.path.join(os.environ["HOME"], "bayesdyn", "_caches.py")
caches.ensure()
import numba, pytensor
print(numba.config.CACHE_DIR, pytensor.config.base_compiledir, sep="\\n")
"""


def test_caches_fall_back_to_a_temporary_folder_that_is_removed(tmp_path):
    (home := tmp_path / "a file").touch()
    homes = dict.fromkeys(("HOME", "USERPROFILE", "LOCALAPPDATA", "XDG_CACHE_HOME"), str(home))
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "PYTENSOR"))}
    (scratch := tmp_path / "with space").mkdir()
    environment = kept | homes | {"TMPDIR": str(scratch)}
    done = subprocess.run([sys.executable, "-c", NO_CACHES], env=environment, capture_output=True, text=True)
    assert [Path(line).parents[1] for line in done.stdout.splitlines()] == [scratch] * 2, done.stderr
    assert not list(scratch.glob("bayesdyn*"))


def test_a_table_prints_in_a_windows_code_page():
    table = bd.table({"Łódź": bd.ErrorComponents.rip().fit(bd.datasets.nlsy(), seed=1)})
    with redirect_stdout(io.TextIOWrapper(raw := io.BytesIO(), "cp1252")) as stream:
        print(table, flush=True)
        assert "(rho)" in raw.getvalue().decode(stream.encoding)


def test_no_text_is_read_in_the_machines_own_encoding():
    calls = (
        (file.name, node)
        for file in (*ROOT.glob("bayesdyn/**/*.py"), *ROOT.glob("tests/**/*.py"))
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "read_text"
    )
    assert not [name for name, call in calls if not call.args and not call.keywords]
