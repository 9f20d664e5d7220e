"""The saved form of a fit: one netCDF file, described in docs/formats.md."""

import json
from pathlib import Path

import numpy as np
import xarray as xr

from bayesdyn import registry
from bayesdyn.core.errors import FormatError
from bayesdyn.core.estimate import PUBLIC_GROUPS, Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.storage import codec, disclosure, hdf5_guard, stored_data
from bayesdyn.data.atomic import PathLike, write_netcdf

# Each version only adds to the last, and what a file lacks takes the value that means the older behaviour.
FORMAT_VERSION = 4
_PLAIN_FIELDS = ("objective", "problems", "notes", "draws_kind", "se", "flags", "details")
# Beyond this many values, the log-likelihood is left out, and computed again when it is asked for.
_MOST_LOG_LIKELIHOODS = 20_000_000


def save(fit: Fit, path: PathLike, microdata: bool, min_cell: int | None) -> None:
    """Carry out :meth:`Fit.save`."""
    if microdata and min_cell is not None:
        raise ValueError("min_cell applies only with microdata=False.")
    write_netcdf(xr.DataTree.from_dict(_to_groups(fit, microdata, min_cell)), path)


def _to_groups(fit: Fit, microdata: bool, min_cell: int | None) -> dict[str, xr.Dataset]:
    if not microdata:
        fit = disclosure.without_microdata(fit, min_cell)
    process = fit.process
    groups = {name: node.to_dataset() for name, node in fit.idata.children.items()}
    if not microdata:
        groups = {name: group for name, group in groups.items() if name in PUBLIC_GROUPS}
    size = sum(values.size for values in groups.get("log_likelihood", {}).values())
    # At the draws of a mode, it would take longer than the fit did.
    if size > _MOST_LOG_LIKELIHOODS or fit.draws_kind == "laplace":
        groups.pop("log_likelihood", None)
    arviz_groups = [name for name in groups if name != "posterior"]
    groups["estimate"] = process.label(process.params)
    for position, table in enumerate(fit.tables.values()):
        groups[f"table_{position}"] = codec.table_to_dataset(table)
    groups |= stored_data.to_groups(fit)

    def nest(inner: object) -> dict[str, str]:
        """Store a fit that the model builds on, as consumption does on earnings."""
        if not isinstance(inner, Fit):
            raise TypeError(f"A setting of type {type(inner).__name__} cannot be saved.")
        name = f"fit_{len(groups)}"
        inside = _to_groups(inner, microdata, min_cell)
        groups.update({f"{name}/{key}".rstrip("/"): group for key, group in inside.items()})
        return {"$fit": name}

    header = {name: getattr(fit.result, name) for name in _PLAIN_FIELDS} | {
        "cautions": fit.cautions,
        "model": type(fit.model).__name__,
        "spec": fit.model.specification(),
        "context": process.context,
        "has_draws": fit.result.draws is not None,
        "groups": arviz_groups,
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
    hdf5_guard.check_file(path)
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
    except (LookupError, TypeError, ValueError, ArithmeticError, AttributeError, RecursionError) as error:
        raise FormatError(f"{path} is damaged or was altered: {error}") from error


def _from_tree(tree: xr.DataTree) -> Fit:
    def group(name: str) -> xr.Dataset:
        return tree.children[name].to_dataset()

    header = codec.decode(tree.attrs["bayesdyn"], {"$fit": lambda name: _from_tree(tree.children[name])})
    model = registry.model_class(header["model"])(**header["spec"])
    params = {name: array.to_numpy() for name, array in group("estimate").items()}
    estimate = Estimate(
        model.process_type(model, params, header["context"]),
        draws=group("posterior") if header["has_draws"] else None,
        tables={name: codec.dataset_to_table(group(f"table_{i}")) for i, name in enumerate(header["tables"])},
        groups={name: group(name) for name in header["groups"]},
        cautions=header.get("cautions", []),
        **{name: header[name] for name in _PLAIN_FIELDS},
    )
    return Fit(
        estimate, stored_data.read_data(tree), header["provenance"], stored_data.read_first_stage(tree)
    )
