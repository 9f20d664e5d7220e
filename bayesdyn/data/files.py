"""Reading a table from a file."""

import pandas as pd

from bayesdyn.data.atomic import PathLike


def read_table(source: PathLike | pd.DataFrame) -> pd.DataFrame:
    """Return the table in a CSV file, or the DataFrame given."""
    return source if isinstance(source, pd.DataFrame) else pd.read_csv(source, float_precision="round_trip")
