"""Printing results, and writing files without losing any."""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdyn.core.caution import as_cautions
from bayesdyn.core.fit import Fit
from bayesdyn.data.atomic import check_writable
from bayesdyn.reporting.tables import cell

_SHORT_TABLE = 30  # rows


def say(text: str) -> None:
    """Print what is not a result."""
    print(text, file=sys.stderr)


def check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Refuse now what would fail, or destroy an input, after the work is done."""
    taken = {path.expanduser().resolve() for path in inputs if path is not None}
    for path in (check_writable(path).resolve() for path in outputs if path is not None):
        if path in taken:
            raise ValueError(
                f"{path.name} is already an input or an output of this command. Choose another name."
            )
        taken.add(path)


def check_folder(folder: Path | None, option: str) -> None:
    """Refuse now a folder that could not be made."""
    paths = [] if folder is None else [folder.expanduser(), *folder.expanduser().parents]
    nearest = next((path for path in paths if path.exists()), None)
    if nearest is not None and not nearest.is_dir():
        raise ValueError(f"{option} takes a folder, but {nearest} is a file.")
    if nearest is not None and not os.access(nearest, os.W_OK):
        raise PermissionError(f"The folder {nearest} is not writable.")


def _as_json(table: pd.DataFrame, key: str, facts: dict[str, Any]) -> dict[str, object]:
    rows = json.loads(table.to_json(orient="index", double_precision=15))
    return json.loads(json.dumps(facts), parse_constant=lambda _: None) | {key: rows}


def show(table: pd.DataFrame, as_json: bool, key: str, facts: dict[str, Any]) -> None:
    """Print some facts and a table, which JSON holds under ``key``."""
    if as_json:
        print(json.dumps(_as_json(table, key, facts), indent=2))
        return
    for name, value in facts.items():
        for entry in value if isinstance(value, list) else [value]:
            if entry != {}:
                print(f"{name}: {entry if name == 'seed' else cell(entry)}")
    print(table.dropna(axis="columns", how="all").map(cell).to_string())


def fit_as_json(name: str, fit: Fit) -> dict[str, object]:
    """Return all that is printed of a fit, as plain values."""
    facts = {"model": name, "method": fit.method, "objective": fit.objective, "seed": fit.seed}
    facts |= {"findings": fit.model.findings(fit), "converged": fit.converged, "problems": fit.problems}
    facts |= {"cautions": fit.cautions, "notes": fit.notes, "data": fit.provenance["data"]}
    facts["remedies"] = [
        {"code": caution.code, "remedy": caution.remedy} for caution in as_cautions(fit.cautions)
    ]
    facts = _as_json(fit.tables["moments"], "moments", facts) if fit.method == "smm" else facts
    return _as_json(fit.summary(), "parameters", _as_json(fit.checks, "checks", facts))


def show_fit(name: str, fit: Fit, as_json: bool) -> None:
    """Print the findings, then the verdict, then the estimates."""
    if as_json:
        print(json.dumps(fit_as_json(name, fit), indent=2))
        return
    table = fit.summary()
    sections = {
        "Findings": fit.model.findings(fit),
        f"Converged: {cell(bool(fit.converged))}": fit.problems,
        "Cautions" if fit.cautions else "Cautions: none": fit.cautions,
        "Notes": fit.notes,
    }
    for title, entries in sections.items():
        if entries or ":" in title:
            print("\n".join([title, *(f"  - {entry}" for entry in entries)]), end="\n\n")
    print(f"{name} by {fit.method}, objective {cell(fit.objective) or 'none'}, seed {fit.seed}")
    show(table.head(_SHORT_TABLE), False, "", {})
    if len(table) > _SHORT_TABLE:
        print(f"... and {len(table) - _SHORT_TABLE:,} more parameters, which --json and --report show.")
    if fit.method == "smm":
        moments = fit.tables["moments"][["data", "model", "relative_miss"]]
        print(f"\nThe targets{', those missed most' * (len(moments) > _SHORT_TABLE)}")
        worst = moments["relative_miss"].abs().nlargest(_SHORT_TABLE).index
        show(moments[moments.index.isin(worst)], False, "", {})


def save_fit(fit: Fit, path: Path, microdata: bool, min_cell: int | None) -> OSError | None:
    """Save a fit, in a private folder elsewhere if its own place fails. Return the failure, to raise later."""
    try:
        fit.save(path, microdata=microdata, min_cell=min_cell)
    except Exception as error:  # whatever went wrong, the estimates must still be printed
        failure = f"Cannot save the fit to {path}: {error}."
    else:
        say(f"Saved the fit to {path}")
        return None
    # A fit without its records is far smaller, so it may find room where the whole does not.
    for records in dict.fromkeys([microdata, False]):
        for parent in (None, os.path.expanduser("~")):
            if rescue := _rescued(fit, path.name, parent, records, min_cell):
                reduced = "" if records == microdata else ", without its microdata"
                return OSError(f"{failure} It was saved to {rescue} instead{reduced}.")
    return OSError(f"{failure} Its estimates are printed above, and --seed {fit.seed} repeats it.")


def _rescued(fit: Fit, name: str, parent: str | None, microdata: bool, min_cell: int | None) -> Path | None:
    """Save a fit in a new private folder, by default among the temporary files. Return its path if that works."""
    try:
        folder = Path(tempfile.mkdtemp(prefix="bayesdyn-", dir=parent))
    except OSError:
        return None
    try:
        fit.save(folder / name, microdata=microdata, min_cell=min_cell)
    except Exception:
        shutil.rmtree(folder, ignore_errors=True)
        return None
    return folder / name
