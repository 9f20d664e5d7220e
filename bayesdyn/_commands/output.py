"""Printing results, and writing files without losing any."""

import json
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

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


def show(table: pd.DataFrame, as_json: bool, key: str, facts: dict[str, Any]) -> None:
    """Print some facts and a table, which JSON holds under ``key``."""
    if as_json:
        rows = json.loads(table.to_json(orient="index", double_precision=15))
        plain = json.loads(json.dumps(facts), parse_constant=lambda _: None)
        print(json.dumps(plain | {key: rows}, indent=2))
        return
    for name, value in facts.items():
        for entry in value if isinstance(value, list) else [value]:
            if entry != {}:
                print(f"{name}: {entry if name == 'seed' else cell(entry)}")
    print(table.dropna(axis="columns", how="all").map(cell).to_string())


def show_fit(name: str, fit: Any, as_json: bool) -> None:
    """Print the findings, then the verdict, then the estimates."""
    findings = fit.model.findings(fit)
    cautions = [str(caution) for caution in fit.cautions]
    facts = {"model": name, "method": fit.method, "objective": fit.objective, "seed": fit.seed}
    table = fit.summary()
    if as_json:
        verdict = {
            "converged": fit.converged,
            "problems": fit.problems,
            "cautions": cautions,
            "notes": fit.notes,
        }
        show(
            table,
            True,
            "parameters",
            facts | {"findings": findings} | verdict | {"data": fit.provenance["data"]},
        )
        return
    sections = {
        "Findings": findings,
        f"Converged: {cell(bool(fit.converged))}": fit.problems,
        "Cautions" if cautions else "Cautions: none": cautions,
        "Notes": fit.notes,
    }
    for title, entries in sections.items():
        if entries or ":" in title:
            print("\n".join([title, *(f"  - {entry}" for entry in entries)]), end="\n\n")
    print(f"{name} by {fit.method}, objective {cell(fit.objective) or 'none'}, seed {fit.seed}")
    show(table.head(_SHORT_TABLE), False, "", {})
    if len(table) > _SHORT_TABLE:
        print(f"... and {len(table) - _SHORT_TABLE:,} more parameters, which --json and --report show.")


def save_fit(fit: Any, path: Path, microdata: bool) -> OSError | None:
    """Save a fit, in a private temporary folder if its own place fails. Return the failure, to raise later."""
    try:
        fit.save(path, microdata=microdata)
    except Exception as error:  # whatever went wrong, the estimates must still be printed
        failure = f"Cannot save the fit to {path}: {error}."
    else:
        say(f"Saved the fit to {path}")
        return None
    try:
        rescue = Path(tempfile.mkdtemp(prefix="bayesdyn-"), path.name)
        fit.save(rescue, microdata=microdata)
    except Exception:
        return OSError(f"{failure} Its estimates are printed above, and --seed {fit.seed} repeats it.")
    return OSError(f"{failure} It was saved to {rescue} instead.")
