"""A table of moments, for users who cannot take records off a secure server."""

import difflib
import hashlib
import re
import warnings
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdyn.data import series as dated
from bayesdyn.data.atomic import PathLike, atomic_path
from bayesdyn.data.errors import DataError, DataWarning, check_choice, suggestion
from bayesdyn.data.panel import Panel
from bayesdyn.data.readers import grid_exports, totals
from bayesdyn.data.readers.delimited import fold
from bayesdyn.data.readers.files import RawTable, read_table
from bayesdyn.data.readers.numbers import find_decimal, numbers_if_possible, to_numbers

# The columns that tell moments apart, and their letters in the header of a replicates file.
_KEYS = {"cohort": "c", "period": "t", "horizon": "h", "lag": "l", "threshold": "x"}
_NUMERIC = (*_KEYS, "value", "variance", "weight")
# These tell moments apart too, but may hold text in a table for an estimator that ignores them.
_GROUPS = {"age_from": "a", "age_to": "b", "rank": "r"}
# Estimators do without these, so a misspelt one would change a result unnoticed.
_OPTIONAL = ("variance", "weight", "count", "weight_sum", "years_per_period", "experience", "band", "step")
_OPTIONAL_IN_TARGETS = ("age_from", "age_to", "horizon", "threshold", "minimum", "residual", "scale")
#: The names by which the header of a file of moments is found.
HEADERS = ("kind", "value", *grid_exports.KEYS)
_WITHOUT_KEYS = ("level_mean", "level_variance", "share_zero")
_PART = re.compile(r"_([cthlxabr])(-?[\d.]+(?:e[-+]?\d+)?)(?=_|$)")


class Custom(NamedTuple):
    """A user's own statistics: their labels, and the function that computes them."""

    index: pd.Index  # type: ignore[assignment]
    compute: Callable[[Panel], pd.Series]


class Moments:
    """A tidy table of moments, one a row, with optional bootstrap replicates.

    Parameters
    ----------
    table
        Columns ``kind`` and ``value``; whichever of ``cohort``, ``period``, ``horizon``, ``lag``, ``threshold``,
        ``age_from``, ``age_to`` and ``rank`` tell the rows apart; optionally ``variance`` and ``weight``. Others are
        kept. The manual's page on tables of moments lists the kinds.
    replicates
        One bootstrap replicate of all the moments in each row.

    Examples
    --------
    >>> import pandas as pd
    >>> bd.Moments(pd.DataFrame({"kind": "variance", "horizon": [1, 5], "value": [0.23, 0.46]})).labels
    ['variance_h1', 'variance_h5']
    """

    #: The columns by date of :meth:`with_series`, and the statistics of :meth:`custom`.
    series: pd.DataFrame | None = None
    custom_statistics: Custom | None = None

    def __init__(self, table: pd.DataFrame, replicates: ArrayLike | None = None) -> None:
        if not isinstance(table, pd.DataFrame):
            raise TypeError(
                f"Moments takes a DataFrame, not {type(table).__name__}. Use read_moments for a file."
            )
        self._table = _checked(table.reset_index(drop=True))
        self.replicates = None if replicates is None else np.array(replicates, dtype=float)
        if self.replicates is not None:
            shape = self.replicates.shape
            if len(shape) != 2 or shape[0] < 2 or shape[1] != len(self):
                raise DataError(f"Replicates need 2 or more rows and {len(self)} columns, not shape {shape}.")
            if not np.isfinite(self.replicates).all():
                row, column = np.argwhere(~np.isfinite(self.replicates))[0]
                raise DataError(f"Replicate {row + 1} of {self.labels[column]} is missing or infinite.")

    @classmethod
    def custom(
        cls,
        values: pd.Series,
        compute: Callable[[Panel], pd.Series],
        *,
        replicates: ArrayLike | None = None,
        **columns: ArrayLike,
    ) -> "Moments":
        """Return targets for ``method="smm"`` that are statistics of your own.

        Parameters
        ----------
        values
            The statistics of the data, by label.
        compute
            Returns them, with the same labels, for a simulated ``Panel``. That has columns ``id``, ``time``, ``age``
            and ``y``, and any periods without earnings in ``zeros``. A saved fit does not keep this function.
        replicates
            One bootstrap replicate of all the values in each row.
        **columns
            Any of ``variance``, ``weight``, ``years_per_period``, and ``scale``, which a miss is measured against in
            place of the value itself.

        Examples
        --------
        >>> import pandas as pd
        >>> def spread(panel):
        ...     return pd.Series({"sd": panel.frame["y"].std()})
        >>> bd.Moments.custom(pd.Series({"sd": 0.8}), spread).labels
        ['sd']
        """
        if not isinstance(values, pd.Series) or not callable(compute):
            raise TypeError("custom takes a Series of values, and a function from a Panel to such a Series.")
        for name in columns:
            check_choice("column", name, ("variance", "weight", "years_per_period", "scale"))
        kinds = [
            ", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in values.index
        ]
        table = pd.DataFrame({"kind": kinds, "value": values}, values.index).assign(**columns)
        if isinstance(replicates, pd.DataFrame) and values.index.isin(replicates.columns).all():
            replicates = replicates[values.index]
        moments = cls(table.assign(custom=True), replicates)
        moments.custom_statistics = Custom(values.index, compute)
        return moments

    def with_series(self, table: pd.DataFrame | pd.Series) -> "Moments":
        """Return the same targets with columns by date, such as recessions, as in :meth:`Panel.with_series`.

        A row's ``period`` is then the date at which its growth starts, and ``method="smm"`` simulates those dates.
        """
        moments = copy(self)
        moments.series = dated.by_date(table, ["time", "period", "year"])
        return moments

    def with_values(self, values: ArrayLike) -> "Moments":
        """Return the same moments with other values, such as those of a replicate."""
        moments = copy(self)
        moments._table = _checked(self._table.assign(value=values))
        return moments

    @property
    def frame(self) -> pd.DataFrame:
        """The table. Changing it does not change the moments."""
        return self._table.copy(deep=False)

    @property
    def labels(self) -> list[str]:
        """A name for each row, such as ``cdf_h12_x-0.5``."""
        labels = self._table["kind"].astype(str).to_numpy(dtype=object)
        for column, letter in (_KEYS | _GROUPS).items():
            if column in self._table and pd.api.types.is_numeric_dtype(self._table[column]):
                codes, values = pd.factorize(self._table[column])  # a missing value has code -1
                labels = labels + np.array([*(f"_{letter}{v:.12g}" for v in values), ""], dtype=object)[codes]
        return list(labels)

    @property
    def fingerprint(self) -> str:
        """A digest of the labels and values."""
        values = self._table["value"].to_numpy().tobytes()
        return hashlib.sha256("\0".join(self.labels).encode() + values).hexdigest()[:16]

    def select(self, rows: ArrayLike) -> "Moments":
        """Return the moments picked by a boolean mask or by position."""
        index = np.arange(len(self))[np.asarray(rows)]
        moments = Moments(
            self._table.iloc[index], None if self.replicates is None else self.replicates[:, index]
        )
        moments.series = self.series
        if (custom := self.custom_statistics) is not None:
            moments.custom_statistics = custom._replace(index=custom.index[index])
        return moments

    def save(self, path: PathLike, *, replicates: PathLike | None = None) -> None:
        """Write the table, and if asked the replicates, as CSV files that ``read_moments`` opens."""
        if replicates is not None and self.replicates is None:
            raise DataError("These moments have no replicates to save.")
        with atomic_path(path) as temporary:
            self._table.to_csv(temporary, index=False)
            if replicates is not None:
                with atomic_path(replicates) as other:
                    pd.DataFrame(self.replicates, columns=self.labels).to_csv(other, index=False)

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        kinds = ", ".join(f"{n} {kind}" for kind, n in self._table["kind"].value_counts(sort=False).items())
        kinds = f"{len(self)} of your own" if "custom" in self._table else kinds
        return f"Moments({kinds}; {0 if self.replicates is None else len(self.replicates)} replicates)"


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    for name in ("kind", "value"):
        if name not in table:
            raise DataError(f"A table of moments needs a column {name!r}. {suggestion(name, table.columns)}")
    if table.empty:
        raise DataError("The table of moments is empty.")
    if table["kind"].isna().any():
        raise DataError(
            f"Column 'kind' is empty in row {table['kind'].isna().argmax() + 1} of the moments. "
            "Fill it in, or remove the row if it is a total or a note."
        )
    for name in (n for n in _NUMERIC if n in table):
        values = pd.to_numeric(table[name], errors="coerce").astype(float)
        if name in ("variance", "weight") and table[name].isna().all():
            table = table.drop(columns=name)
            continue
        bad = ~np.isfinite(values) & (table[name].notna() | (name not in _KEYS))
        bad |= (values < 0) & (name in ("variance", "weight"))
        if bad.any():
            row = int(bad.argmax())
            raise DataError(
                f"Column {name!r} has {table[name][row]} in row {row + 1} of the moments. "
                "Correct the value or remove the row."
            )
        table[name] = values
    repeated = table.duplicated(["kind", *(key for key in _KEYS | _GROUPS if key in table)])
    if repeated.any():
        raise DataError(f"Row {repeated.argmax() + 1} of the moments repeats an earlier moment. Remove one.")
    return table


def read_moments(
    path: PathLike | pd.DataFrame,
    *,
    replicates: PathLike | pd.DataFrame | None = None,
    decimal: str | None = None,
    country: str | None = None,
    gender: str | None = None,
    years: int | Sequence[int] | None = None,
    ages: Sequence[int] | None = None,
    minimum: float | None = None,
    **options: Any,
) -> Moments:
    """Read a table of moments, or an export of the Global Repository of Income Dynamics (GRID).

    Parameters
    ----------
    path
        A file in any format that ``read_panel`` takes, or a DataFrame, with the columns of :class:`Moments`.
    replicates
        A table with one bootstrap replicate in each row. Its columns are matched to the moments by name:
        ``kind_h<horizon>_l<lag>_x<threshold>``, without the parts that do not apply.
    country, gender, years, ages
        Of an export: the rows to take. ``years`` is the first and the last, over which each statistic is averaged,
        and ``ages`` one group, such as ``(25, 55)``. By default all years and groups are taken.
    minimum
        Of an export: the least earnings that GRID counts, 260 hours at the minimum wage, which it does not state.
        Give it as a share of typical earnings, or in the export's money if that has ``mean_log_inc``.
    decimal, **options
        ``decimal``, ``encoding``, ``delimiter`` and ``sheet``, as in ``read_panel``.
    """
    source = read_table(path, HEADERS, **options)
    choice = grid_exports.Choice(country, gender, years, ages, minimum)
    if grid_exports.is_export(source.frame):
        moments = Moments(grid_exports.read(source, decimal, choice))
    elif given := [name for name, value in choice._asdict().items() if value is not None]:
        raise DataError(
            f"{given[0]}= is for an export of GRID, and this table lacks its columns country and year."
        )
    else:
        moments = Moments(_read_moments(source, decimal))
    if replicates is None:
        return moments
    table = read_table(replicates, moments.labels, **options | {"sheet": None})
    return Moments(moments.frame, _read_replicates(table, moments.labels, decimal))


def _read_moments(table: RawTable, decimal: str | None) -> pd.DataFrame:
    known = {fold(name): name for name in (*_NUMERIC, *_OPTIONAL, *_OPTIONAL_IN_TARGETS)}
    frame = table.frame.rename(columns=lambda name: known.get(fold(name), name.lower()))
    if frame.columns.has_duplicates:
        raise DataError(
            f"The moments have two columns called {frame.columns[frame.columns.duplicated()][0]!r}."
        )
    if "kind" not in frame or "value" not in frame:
        return frame  # for Moments to refuse
    absent = [name for name in (*_OPTIONAL, *_OPTIONAL_IN_TARGETS) if name not in frame]
    for name in frame.columns.difference(list(known.values())):
        for near in difflib.get_close_matches(name, absent, n=1, cutoff=0.85):
            message = f"Column {name!r} of the moments is not used. Did you mean {near!r}?"
            warnings.warn(message, DataWarning, stacklevel=3)
    keys = [key for key in _KEYS | _GROUPS if key in frame]
    # A mean is a kind of moment, so here only a label such as "Total" tells.
    labels = [totals.labelled(frame[name], statistics=False) for name in ("kind", *keys)]
    frame = totals.drop(frame, np.logical_or.reduce(labels), "moments")
    mark = find_decimal((frame[name] for name in frame), table.delimiter, decimal)
    for name in frame.columns.drop("kind"):
        frame[name] = (to_numbers if name in _NUMERIC else numbers_if_possible)(frame[name], mark)
    frame["kind"] = frame["kind"].astype("str").str.strip().str.lower()
    # Under any other label, or none, a total is alone of its kind and has no horizon or lag.
    lone = (~frame["kind"].duplicated(keep=False) & frame[keys].isna().all(axis="columns")).to_numpy()
    lone = lone & ~frame["kind"].isin(_WITHOUT_KEYS).to_numpy()
    sums = np.isclose(frame["value"], frame["value"][~lone].sum(), rtol=0.005)
    return totals.drop(frame, lone & sums & ((~lone).sum() > 2), "moments")


def _read_replicates(table: RawTable, labels: list[str], decimal: str | None) -> np.ndarray:
    frame = table.frame
    columns = {_canonical(str(name)): name for name in frame}
    for label in labels:
        if _canonical(label) not in columns:
            raise DataError(f"The replicates have no column {label!r}. {suggestion(label, frame.columns)}")
    used = [columns[_canonical(label)] for label in labels]
    frame = totals.drop(frame, totals.labelled(frame.iloc[:, 0]), "replicates")[used]
    if frame.shape[1] != len(labels):
        raise DataError(
            f"The replicates have two columns called {frame.columns[frame.columns.duplicated()][0]!r}."
        )
    mark = find_decimal((frame[name] for name in used[:50]), table.delimiter, decimal)
    values = np.column_stack([to_numbers(frame[name], mark) for name in used]).astype(float)
    # A true replicate does not hit the mean of the others in many moments at once.
    last = (np.arange(len(values)) == len(values) - 1) & (len(labels) >= 5)
    frame = totals.drop(pd.DataFrame(values, frame.index), totals.adding_up(values, last), "replicates")
    distance = (frame - frame.median()).abs()
    if len(frame) >= 10 and (far := (distance > 100 * distance.quantile(0.75)).mean(axis=1) > 0.5).any():
        message = f"Row {far.idxmax()} of the replicates is far from all others. Remove it if it is a total."
        warnings.warn(message, DataWarning, stacklevel=3)
    return frame.to_numpy()


def _canonical(label: str) -> str:
    return _PART.sub(lambda part: f"_{part[1]}{float(part[2]):.12g}", label.strip().lower())
