"""Fuzz a parser with atheris: anything but a result or one of our own errors is a fault.

pip install atheris
python benchmarks/fuzz.py formula|text|periods|header [seconds] [folder for findings]

tests/data/test_fuzz.py gives the same targets seeded mutations of the same samples.
"""

import contextlib
import copy
import functools
import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

FITS = sorted((Path(__file__).parents[1] / "tests" / "core" / "saved").glob("*.nc"))
ODD_VALUES = [
    None,
    True,
    -1,
    0,
    10**9,
    10**30,
    1e308,
    float("nan"),
    "",
    "x",
    "../x",
    "os.system",
    [],
    [[]],
    {},
]
ODD_VALUES += [[10**9, 10**9], {"$fit": "x"}, {"$fit": "."}, "age**99999", "(" * 300]
_folder = tempfile.TemporaryDirectory()


@functools.cache
def _panel():
    import bayesdyn as bd

    return bd.Panel(bd.datasets.nlsy().frame.head(48).assign(job=list("abc") * 16))


def formula(data):
    """A formula, and the same text as a condition."""
    from bayesdyn.data.errors import DataError
    from bayesdyn.data.formula import design_matrix, formula_columns

    text = data.decode("utf-8", "ignore")
    with contextlib.suppress(DataError):
        assert all(isinstance(name, str) for name in formula_columns(text))
        assert np.isfinite(design_matrix(text, _panel().frame).to_numpy()).all()
    with contextlib.suppress(DataError):
        assert len(_panel().where(text)) <= len(_panel())


def text(data):
    """A delimited file, long or wide."""
    import bayesdyn as bd

    path = Path(_folder.name, "a.csv")
    path.write_bytes(data)
    with contextlib.suppress(bd.DataError):
        frame = bd.read_panel(path).frame
        assert np.isfinite(frame["y"]).all()
        assert not frame.duplicated(["id", "time"]).any()


def periods(data):
    """A column of dates, one to a line."""
    from bayesdyn.data.errors import DataError
    from bayesdyn.data.periods import parse_periods

    column = pd.Series(data.decode("utf-8", "ignore").split("\n"), name="year")
    with contextlib.suppress(DataError):
        times, per_year = parse_periods(column, None, None)
        assert len(times) == len(column)
        assert (times.dropna() % 1 == 0).all()
        assert per_year in (None, 1, 4, 12, 52)


def _places(node):
    """Each entry of a JSON document, as its container and key. Long lists count by their first entries."""
    keys = list(node) if isinstance(node, dict) else range(len(node))[:3] if isinstance(node, list) else []
    for key in keys:
        yield node, key
        yield from _places(node[key])


def header(data):
    """A saved fit. The first byte picks it, and each further three change one entry of its header."""
    import bayesdyn as bd

    if not data:
        return
    path = shutil.copyfile(FITS[data[0] % len(FITS)], Path(_folder.name, "a.nc"))
    with h5py.File(path, "r+") as file:
        document = json.loads(file.attrs["bayesdyn"])
        for start in range(1, min(len(data) - 2, 13), 3):
            places = list(_places(document))
            node, key = places[int.from_bytes(data[start : start + 2]) % len(places)]
            choice = data[start + 2] % (len(ODD_VALUES) + 1)
            if choice == len(ODD_VALUES):
                del node[key]
            else:
                node[key] = copy.deepcopy(ODD_VALUES[choice])
        file.attrs["bayesdyn"] = json.dumps(document)
    with contextlib.suppress(bd.FormatError):
        assert isinstance(bd.load(path), bd.Fit)


SAMPLES = {
    formula: [
        b"C(time) + poly(age, 2) + educ:black",
        b"bs(age, df=4) * job - 1 + I(exper**2 / 10)",
        b"(educ + `union`)**2 + log(age) + scale(exper)",
        b"educ >= 12 and not (20 <= age <= 25 or job in ['a', \"b\"])",
    ],
    text: [
        b'id,year,y,age,note\n1,2001,0.5,30,"a,\nb"\n1,2002,0.7,31,\n2,2001,-0.1,,x\n2,2003,NA,42,\n',
        b"Title\r\nID;Year;Y\r\n007;2011m1;1,5\r\n007;2011m2;1.234,5\r\n8;2011m1;2,25\r\nTotal;;9\r\n",
        b"id\ty1990\ty1991\tage1990\tage1991\n1\t0.1\t0.2\t30\t31\n2\t.\t0.4\t40\t41\n",
        b'"id" "year" "y"\n"1" 1 1 0.5\n"2" 1 2 0.6\n"3" 2 1 0.9\n',
    ],
    periods: [
        b"2011Q1\n2011q2\n.",
        b"2010m12\n2011m1",
        b"01/02/2011\n13/02/2011 10:30",
        b"2003-04\n2004-05",
        b"31dec2010\n31jan2011",
        b"2011.25\n2011,5\n2011.75",
        b"201103\n201104",
        b"2011w52\n2012w1",
    ],
    header: [bytes([number, 0, 7 * number, number]) for number in range(len(FITS))],
}
TARGETS = {target.__name__: target for target in SAMPLES}


def main(name, seconds=600, findings="."):
    import atheris

    with atheris.instrument_imports(include=["bayesdyn"]):
        import bayesdyn.core.storage.saved_fit
        import bayesdyn.data.readers.reading  # noqa: F401
    warnings.simplefilter("ignore")
    corpus = Path(_folder.name, "corpus")
    corpus.mkdir()
    for number, sample in enumerate(SAMPLES[TARGETS[name]]):
        TARGETS[name](sample)  # imports what it needs before the clock starts
        (corpus / str(number)).write_bytes(sample)
    limits = [f"-max_total_time={seconds}", "-max_len=400", "-timeout=20", "-rss_limit_mb=2000"]
    atheris.Setup([sys.argv[0], str(corpus), *limits, f"-artifact_prefix={findings}/{name}-"], TARGETS[name])
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
