"""Tables as netCDF groups and settings as JSON, with their types intact."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.core.caution import UNKNOWN, Caution
from bayesdyn.core.priors import Prior


def encode(value: Any, other: Callable[[Any], Any] | None = None) -> Any:
    """Return a JSON value. Tuples, arrays, priors, cautions and dicts whose keys are not text are tagged."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Caution) and value.code != UNKNOWN:
        return {"$caution": [str(value), value.code, encode(value.remedy)]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        return {"$array": value.tolist()}
    if isinstance(value, Prior):
        return {"$prior": value.as_dict()}
    if isinstance(value, list):
        return [encode(v, other) for v in value]
    if isinstance(value, tuple | range):
        return {"$tuple": [encode(v, other) for v in value]}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: encode(v, other) for key, v in value.items()}
        return {"$items": [[encode(key), encode(v, other)] for key, v in value.items()]}
    if other is None:
        raise TypeError(f"A value of type {type(value).__name__} cannot be saved.")
    return other(value)


def decode(text: str, tags: Mapping[str, Callable[[Any], Any]] | None = None) -> Any:
    """Read JSON written from the result of :func:`encode`."""
    known: dict[str, Callable[[Any], Any]] = {"$array": np.array, "$tuple": tuple, "$items": dict}
    known["$caution"] = lambda parts: Caution(*parts)
    known |= {"$prior": lambda arguments: Prior(**arguments), **(tags or {})}

    def revive(item: dict[str, Any]) -> Any:
        tag = next(iter(item), "")
        return known[tag](item[tag]) if tag.startswith("$") else item

    return json.loads(text, object_hook=revive)


def table_to_dataset(table: pd.DataFrame) -> xr.Dataset:
    """Store columns by position, since netCDF restricts names, and text as codes with a JSON list."""
    plain = table.index.equals(pd.RangeIndex(len(table))) and table.index.name is None
    levels = [] if plain else [table.index.get_level_values(i) for i in range(table.index.nlevels)]
    columns = [pd.Series(level) for level in levels] + [table.iloc[:, i] for i in range(table.shape[1])]
    variables, layout = {}, []
    for position, column in enumerate(columns):
        entry = {"name": encode(column.name, str), "dtype": str(column.dtype)}
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
            values = column.to_numpy()
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "mM":
            values = column.to_numpy().view("int64")
        else:
            if isinstance(column.dtype, pd.CategoricalDtype):
                values, labels = column.cat.codes.to_numpy(), column.cat.categories
                entry["ordered"] = bool(column.cat.ordered)
            else:
                values, labels = pd.factorize(column)
            entry["labels"] = encode(list(labels), str)
        variables[f"column_{position}"] = ("row", values)
        layout.append(entry)
    return xr.Dataset(variables, attrs={"layout": json.dumps({"index": len(levels), "columns": layout})})


def dataset_to_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Undo :func:`table_to_dataset`."""
    layout = decode(dataset.attrs["layout"])
    columns = []
    for position, entry in enumerate(layout["columns"]):
        values = dataset[f"column_{position}"].to_numpy()
        if "labels" in entry:
            values = pd.Categorical.from_codes(values, entry["labels"], ordered=entry.get("ordered", False))
            values = values if "ordered" in entry else values.astype(object)
        column = pd.Series(values, name=entry["name"])
        columns.append(column if "ordered" in entry else column.astype(entry["dtype"]))
    levels, columns = columns[: layout["index"]], columns[layout["index"] :]
    table = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    if levels:
        table.index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    return table
