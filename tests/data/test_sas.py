"""SAS data sets. No Python package writes them, but ReadStat, the C library inside pyreadstat, does."""

import ctypes as c

import numpy as np
import pandas as pd
import pytest
from pyreadstat import _readstat_writer

import bayesdyn as bd

TEXT, DOUBLE = 0, 5  # ReadStat's types


def sas7bdat(frame, formats):
    """The bytes of a data set in which NaN is the special missing value .A."""
    library, chunks = c.CDLL(_readstat_writer.__file__), []
    if not hasattr(library, "readstat_begin_writing_sas7bdat"):
        pytest.skip("this build of pyreadstat hides ReadStat's functions")
    library.readstat_writer_init.restype = library.readstat_add_variable.restype = c.c_void_p
    writer = c.c_void_p(library.readstat_writer_init())

    def call(function, *arguments):
        assert getattr(library, f"readstat_{function}")(writer, *arguments) == 0

    @c.CFUNCTYPE(c.c_ssize_t, c.c_void_p, c.c_size_t, c.c_void_p)
    def collect(data, size, context):
        chunks.append(c.string_at(data, size))
        return size

    call("set_data_writer", collect)
    variables = []
    for name in frame:
        kind = TEXT if frame[name].dtype == "str" else DOUBLE
        variables.append(
            c.c_void_p(library.readstat_add_variable(writer, name.encode(), kind, c.c_size_t(8)))
        )
        library.readstat_variable_set_format(variables[-1], formats.get(name, "").encode())
    call("begin_writing_sas7bdat", None, c.c_long(len(frame)))
    for row in frame.itertuples(index=False):
        call("begin_row")
        for variable, value in zip(variables, row, strict=True):
            if isinstance(value, str):
                call("insert_string_value", variable, value.encode())
            elif np.isnan(value):
                call("insert_tagged_missing_value", variable, c.c_char(b"A"))
            else:
                call("insert_double_value", variable, c.c_double(value))
        call("end_row")
    call("end_writing")
    library.readstat_writer_free(writer)
    return b"".join(chunks)


@pytest.mark.parametrize("display", ["DATE9", "MONYY7", "YYMMN6"])
def test_text_ids_dates_and_special_missing_values(display, tmp_path):
    days = (pd.date_range("2010-11-01", periods=4, freq="MS") - pd.Timestamp("1960")).days
    y = np.random.default_rng(0).normal(10, 1, 12)
    y[-1] = np.nan
    frame = pd.DataFrame({"ID": np.repeat(["007", "7", "Åse"], 4), "MONTH": np.tile(days, 3), "Y": y})
    path = tmp_path / "pay.sas7bdat"
    path.write_bytes(sas7bdat(frame, {"MONTH": display}))
    with pytest.warns(bd.DataWarning, match="1 with missing y"):
        panel = bd.read_panel(path, time="month")
    assert list(panel.frame["id"]) == list(frame["ID"][:-1])
    assert list(panel.frame["time"][:4]) == [2010 * 12 + 10, 2010 * 12 + 11, 2011 * 12, 2011 * 12 + 1]
    np.testing.assert_array_equal(panel.frame["y"], y[:-1])
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(bd.DataError, match="damaged"):
        bd.read_panel(path, time="month")
