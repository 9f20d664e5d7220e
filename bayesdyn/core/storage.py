"""The saved form of a fit: one netCDF file, described in docs/saved-fits.md."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn import _registry
from bayesdyn.core import codec
from bayesdyn.core.errors import FormatError
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.data.atomic import PathLike, atomic_path
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel

# Version 2 adds a constant that an older release would ignore. Version 1 lacks it, and needs no migration.
FORMAT_VERSION = 2
_PLAIN_FIELDS = ("objective", "problems", "notes", "draws_kind", "se", "flags", "details")


def save(fit: Fit, path: PathLike, microdata: bool) -> None:
    """Carry out :meth:`Fit.save`."""
    tree = xr.DataTree.from_dict(_to_groups(fit, microdata))
    with atomic_path(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def _to_groups(fit: Fit, microdata: bool) -> dict[str, xr.Dataset]:
    estimate, process = fit.result, fit.process
    kept = [name for name in fit.idata.children if microdata or name in ("posterior", "sample_stats")]
    groups = {name: fit.idata[name].to_dataset() for name in kept}
    groups["estimate"] = process.label(process.params)
    for position, table in enumerate(fit.tables.values()):
        groups[f"table_{position}"] = codec.table_to_dataset(table)
    if isinstance(fit.data, Moments):
        groups["moments"] = codec.table_to_dataset(fit.data.frame)
        if fit.data.replicates is not None:
            groups["replicates"] = xr.Dataset({"value": (("replicate", "moment"), fit.data.replicates)})
    elif fit.data is not None and microdata:
        settings = json.dumps(codec.encode(fit.data.settings()))
        groups["panel"] = codec.table_to_dataset(fit.data.frame).assign_attrs(settings=settings)

    def nest(inner: Any) -> Any:
        """Store a fit that the model builds on, as consumption does on earnings."""
        if not isinstance(inner, Fit):
            raise TypeError(f"A setting of type {type(inner).__name__} cannot be saved.")
        name = f"fit_{len(groups)}"
        groups.update({f"{name}/{k}".rstrip("/"): v for k, v in _to_groups(inner, microdata).items()})
        return {"$fit": name}

    header = {name: getattr(estimate, name) for name in _PLAIN_FIELDS} | {
        "model": type(fit.model).__name__,
        "spec": fit.model.specification(),
        "context": process.context,
        "has_draws": estimate.draws is not None,
        "groups": [name for name in kept if name != "posterior"],
        "tables": list(fit.tables),
        "provenance": fit.provenance,
    }
    text = json.dumps(codec.encode(header, nest))
    return {"": xr.Dataset(attrs={"bayesdyn_format": FORMAT_VERSION, "bayesdyn": text}), **groups}


def load(path: PathLike) -> Fit:
    """Open a fit written by :meth:`Fit.save`. No code in the file is ever run.

    Raises
    ------
    FormatError
        If the file is damaged, is not a saved fit, or comes from a newer release.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        tree = xr.load_datatree(path, engine="h5netcdf", phony_dims="sort")
    except PermissionError:
        raise
    except Exception as error:  # HDF5 reports damage through many exception types
        raise FormatError(f"{path} is not a saved bayesdyn fit, or it is truncated or damaged.") from error
    version = tree.attrs.get("bayesdyn_format")
    if not isinstance(version, int | np.integer):
        raise FormatError(f"{path} is a netCDF file, but not a saved bayesdyn fit.")
    if version > FORMAT_VERSION:
        raise FormatError(
            f"{path} has format version {version}, newer than this release reads ({FORMAT_VERSION}). "
            "Upgrade bayesdyn to open it."
        )
    try:
        return _from_tree(tree)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise FormatError(f"{path} is damaged or was altered: {error}") from error


def _from_tree(tree: xr.DataTree) -> Fit:
    def group(name: str) -> xr.Dataset:
        return tree.children[name].to_dataset()

    header = codec.decode(tree.attrs["bayesdyn"], {"$fit": lambda name: _from_tree(tree.children[name])})
    if header["model"] not in _registry.MODEL_CLASSES:
        raise ValueError(f"it holds the model {header['model']!r}, which this release does not have.")
    model = _registry.resolve(header["model"])(**header["spec"])
    params = {name: array.to_numpy() for name, array in group("estimate").items()}
    estimate = Estimate(
        model.process_type(model, params, header["context"]),
        draws=group("posterior") if header["has_draws"] else None,
        tables={name: codec.dataset_to_table(group(f"table_{i}")) for i, name in enumerate(header["tables"])},
        groups={name: group(name) for name in header["groups"]},
        **{name: header[name] for name in _PLAIN_FIELDS},
    )
    data: Panel | Moments | None = None
    if "panel" in tree.children:
        data = Panel(codec.dataset_to_table(group("panel")), **codec.decode(group("panel").attrs["settings"]))
    elif "moments" in tree.children:
        replicates = group("replicates")["value"].to_numpy() if "replicates" in tree.children else None
        data = Moments(codec.dataset_to_table(group("moments")), replicates)
    return Fit(estimate, data, header["provenance"])
