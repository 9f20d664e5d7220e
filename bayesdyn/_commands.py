"""What each command does. Results go to standard output; everything else to standard error."""

import ast
import inspect
import json
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace as Arguments
from typing import Any

import pandas as pd

import bayesdyn as bd
from bayesdyn import _registry
from bayesdyn.core.provenance import data_summary
from bayesdyn.data.atomic import atomic_path, check_writable
from bayesdyn.data.errors import check_choice, check_count
from bayesdyn.data.files import Table, find_column, read_table
from bayesdyn.reporting.tables import cell

_READ_OPTIONS = ("encoding", "delimiter", "decimal", "sheet", "time_format", "step")


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _value(text: str) -> Any:
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError):
            return parse(text)
    return text


def _settings(pairs: list[str] | None) -> dict[str, Any]:
    """Read KEY=VALUE pairs. ``fixed.rho=0`` sets one entry of the dict ``fixed``."""
    settings: dict[str, Any] = {}
    for pair in pairs or []:
        key, equals, text = pair.partition("=")
        if not equals:
            raise ValueError(f"Expected KEY=VALUE, not {pair!r}.")
        outer, dot, inner = key.strip().partition(".")
        if dot and not isinstance(settings.get(outer, {}), dict):
            raise ValueError(f"{pair!r} sets an entry of {outer}, which was given a plain value before.")
        settings[outer] = {**settings.get(outer, {}), inner: _value(text)} if dot else _value(text)
    return settings


def _read_options(a: Arguments) -> dict[str, Any]:
    options = {}
    for pair in a.read or []:
        name, _, text = pair.partition("=")
        [value] = _settings([pair]).values()
        check_choice("option of --read", name := name.strip(), _READ_OPTIONS)
        counts = name == "step" or (name == "sheet" and isinstance(value, int))
        options[name] = value if counts or isinstance(value, str | None) else text  # encoding=1251 is a name
    return options


def _table(a: Arguments, file: Path) -> Table:
    layout = {k: v for k, v in _read_options(a).items() if k in ("encoding", "delimiter", "sheet")}
    return read_table(file, ("kind", "value", a.id, a.time, a.y, a.age or "age"), **layout)


def _holds_moments(a: Arguments, table: Table) -> bool:
    return all(find_column(table.frame, name) for name in ("kind", "value")) and not find_column(
        table.frame, a.id
    )


def _panel(a: Arguments, file: Path, table: Table | None = None) -> Any:
    table = table or _table(a, file)
    if _holds_moments(a, table):
        raise ValueError(f"This needs a panel, and {file.name} holds moments: it has no column {a.id!r}.")
    missing: dict[str | None, list[str]] = {}
    for column, _, code in (text.rpartition("=") for text in a.missing or []):
        missing.setdefault(column or None, []).append(code)
    columns = {"id": a.id, "time": a.time, "y": a.y, "age": a.age}
    panel = bd.read_panel(table, **columns, log=a.log, missing=missing, **_read_options(a))
    return panel.residualize(a.controls) if getattr(a, "controls", None) else panel


def _data(a: Arguments) -> Any:
    table = _table(a, a.file)
    if a.replicates is None and not _holds_moments(a, table):
        return _panel(a, a.file, table)
    if not find_column(table.frame, "kind") and find_column(table.frame, a.id):
        raise ValueError("--replicates goes with moments, and this file holds a panel. Use --bootstrap N.")
    if a.controls:
        raise ValueError("--controls needs a panel, and this file holds moments.")
    if a.log or a.missing:
        _say(f"Warning: {'--log' if a.log else '--missing'} has no effect on a table of moments.")
    options = {k: v for k, v in _read_options(a).items() if k in _READ_OPTIONS[:4]}
    return bd.read_moments(table, replicates=a.replicates, **options)


def _model(a: Arguments) -> tuple[Any, dict[str, Any]]:
    """Build the model from those settings that it takes, and return the others."""
    check_choice("model", a.model, _registry.COMMAND_LINE_MODELS)
    name = _registry.COMMAND_LINE_MODELS[a.model]
    factory, settings = _registry.resolve(name), _settings(a.set)
    known = inspect.signature(_registry.resolve(name.split(".")[0])).parameters
    arguments = {key: settings.pop(key) for key in list(settings) if key in known}
    if "earnings" in known:
        if "earnings" not in arguments:
            raise ValueError("This model builds on a saved fit of earnings. Add --set earnings=FIT.")
        arguments["earnings"] = bd.load(str(arguments["earnings"]))
    with _settings_blamed(a):
        model = factory(**arguments)
    if "draws" in vars(a):
        estimator = model.sample
    else:
        check_choice("method", a.method or model.methods[0], model.methods)
        estimator = getattr(model, f"estimate_{a.method or model.methods[0]}")
    options = [p.name for p in inspect.signature(estimator).parameters.values() if p.kind is p.KEYWORD_ONLY]
    for key in settings:
        check_choice("setting", key, [*known, *(option for option in options if option != "seed")])
    return model, settings


@contextmanager
def _settings_blamed(a: Arguments) -> Iterator[None]:
    """A value of the wrong type in --set is the user's mistake, not a crash."""
    try:
        yield
    except (TypeError, AttributeError) as error:
        if not a.set or "Expected a Panel" in str(error):  # that one is the file's fault
            raise
        raise ValueError(f"Check the values in --set {' '.join(a.set)}: {error}") from error


@contextmanager
def _workers(a: Arguments) -> Iterator[Any]:
    if a.scheduler is None:
        yield a.workers
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install bayesdyn[dask].") from None
    try:
        client = Client(a.scheduler)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {a.scheduler}. Start one with 'dask scheduler' and give the address "
            "that it prints, or use --workers N."
        ) from error
    with client:
        if not client.nthreads():
            _say(f"Warning: the scheduler at {a.scheduler} has no workers yet, so this waits for one.")
        try:
            yield client
        except (CancelledError, KilledWorker) as error:
            raise ValueError(f"The Dask cluster at {a.scheduler} failed: {error}") from error


def _check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Refuse now what would fail, or destroy an input, after the work is done."""
    taken = {path.expanduser().resolve() for path in inputs if path is not None}
    for path in (check_writable(path).resolve() for path in outputs if path is not None):
        if path in taken:
            raise ValueError(
                f"{path.name} is already an input or an output of this command. Choose another name."
            )
        taken.add(path)


def _check_folder(folder: Path | None, option: str) -> None:
    """Refuse now a folder that could not be made."""
    paths = [] if folder is None else [folder.expanduser(), *folder.expanduser().parents]
    nearest = next((path for path in paths if path.exists()), None)
    if nearest is not None and not nearest.is_dir():
        raise ValueError(f"{option} takes a folder, but {nearest} is a file.")
    if nearest is not None and not os.access(nearest, os.W_OK):
        raise PermissionError(f"The folder {nearest} is not writable.")


def _check_seed(a: Arguments) -> None:
    if a.seed is not None:
        check_count("--seed", a.seed, 0)


def _show(table: pd.DataFrame, as_json: bool, key: str, facts: dict[str, Any]) -> None:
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


def _estimate(a: Arguments, estimator: Callable[[Any, Any, dict[str, Any]], Any]) -> None:
    earnings = _settings(a.set).get("earnings")
    _check_outputs([a.out, a.report], [a.file, a.replicates, Path(str(earnings)) if earnings else None])
    model, options = _model(a)
    data = _data(a)
    try:
        with _settings_blamed(a):
            result = estimator(model, data, options)
    except TypeError as error:
        if isinstance(data, bd.Moments):
            raise ValueError(f"The model {a.model!r} needs a panel, and this file holds moments.") from error
        raise
    if a.out:
        result.save(a.out, microdata=a.microdata)
        _say(f"Saved the fit to {a.out}")
    facts = {
        "model": a.model,
        "method": result.method,
        "converged": result.converged,
        "objective": result.objective,
    }
    facts |= {"seed": result.seed, "problems": result.problems, "notes": result.notes}
    facts |= {"findings": model.findings(result)} | ({"data": result.provenance["data"]} if a.json else {})
    _show(result.summary(), a.json, "parameters", facts)
    if a.report:
        _say(f"Wrote the report to {result.report(a.report)}")


def fit(a: Arguments) -> None:
    """Estimate, and bootstrap if asked."""
    if a.bootstrap is not None:
        check_count("--bootstrap", a.bootstrap, 2, 1_000_000)
    elif a.checkpoint:
        raise ValueError("--checkpoint keeps bootstrap replicates. Add --bootstrap N.")
    if a.checkpoint and a.seed is None:
        raise ValueError("--checkpoint needs --seed, so that the same command gives the same fit to resume.")
    _check_folder(a.checkpoint, "--checkpoint")

    def estimator(model: Any, data: Any, options: dict[str, Any]) -> Any:
        with _workers(a) as workers:
            result = model.fit(data, method=a.method, seed=a.seed, workers=workers, **options)
            if a.bootstrap:
                result = result.bootstrap(
                    a.bootstrap, seed=result.seed, workers=workers, checkpoint=a.checkpoint
                )
        return result

    _estimate(a, estimator)


def sample(a: Arguments) -> None:
    """Draw from the posterior."""
    given = {name: getattr(a, name) for name in ("draws", "tune", "chains") if getattr(a, name) is not None}
    _estimate(a, lambda model, data, options: model.sample(data, seed=a.seed, **options | given))


def describe(a: Arguments) -> None:
    """Summarise a panel."""
    panel = _panel(a, a.file)
    _show(panel.describe(), a.json, "growth", data_summary(panel))


def report(a: Arguments) -> None:
    """Write the report of a saved fit."""
    saved = bd.load(a.fit)
    out = a.out or a.fit.with_suffix(".html")
    _check_outputs([out], [a.fit])
    _check_folder(a.export, "--export")
    print(f"Wrote the report to {saved.report(out, export=a.export)}")


def compare(a: Arguments) -> None:
    """Rank saved fits."""
    files: dict[str, Path] = {}
    for text in a.fits:
        name, _, file = ("", "", text) if Path(text).exists() else text.rpartition("=")
        name = name or (Path(file).stem if Path(file).stem not in files else file)
        if name in files:
            raise ValueError(f"Two fits are called {name!r}. Name them as NAME=FILE.")
        files[name] = Path(file)
    if a.export and not a.report:
        raise ValueError("--export writes the tables and figures of a report. Add --report FILE.")
    _check_folder(a.export, "--export")
    _check_seed(a)
    holdout = None if a.holdout is None else _value(a.holdout)
    _check_outputs([a.report], [*files.values(), Path(a.holdout) if a.holdout else None])
    fits = {name: bd.load(file) for name, file in files.items()}
    if holdout is not None and not isinstance(holdout, float):
        holdout = _panel(a, Path(a.holdout))
        if any(fit.provenance["data"].get("controls") for fit in fits.values()):
            _say(
                "Warning: the fits are of residuals, so y in the holdout file must be residualised likewise."
            )
    with _workers(a) as workers:
        options = {
            "holdout": holdout,
            "folds": a.folds,
            "by": a.by or "likelihood",
            "seed": a.seed,
            "workers": workers,
        }
        if a.report:
            table = bd.comparison_report(fits, a.report, export=a.export, **options)
            _say(f"Wrote the report to {a.report}")
        else:
            table = bd.compare(fits, **options)
    _show(table, a.json, "ranking", dict(table.attrs))


def simulate(a: Arguments) -> None:
    """Simulate a panel, as CSV that the other commands read without options."""
    _check_outputs([a.out], [a.fit])
    _check_seed(a)
    if a.out and a.out.suffix.lower() in (".dta", ".xlsx", ".parquet", ".sav", ".xpt", ".sas7bdat"):
        _say(f"Warning: {a.out.name} is written as CSV, whatever its name.")
    saved = bd.load(a.fit)
    like = saved.data if a.n is None and a.periods is None and isinstance(saved.data, bd.Panel) else None
    if like is None and None in (a.n, a.periods):
        raise ValueError("Give both --n and --periods, or neither if the fit holds its panel.")
    frame = saved.process.simulate(a.n, a.periods, like=like, seed=a.seed).frame
    frame = frame.drop(columns="year", errors="ignore").rename(columns={"time": "year"})
    if a.out is None:
        frame.to_csv(sys.stdout, index=False)
        return
    with atomic_path(a.out) as temporary:
        frame.to_csv(temporary, index=False)
    _say(f"Wrote {len(frame):,} rows to {a.out}")


def discretize(a: Arguments) -> None:
    """Save the Markov chain of a fit, and print its error."""
    saved = bd.load(a.fit)
    out = a.out or a.fit.with_name(f"{a.fit.stem}-chain.npz")
    _check_outputs([out], [a.fit])
    _check_seed(a)
    for problem in saved.problems:
        _say(f"Warning: {problem}")
    chain = saved.process.discretize(a.states, seed=a.seed)
    chain.save(out)
    _show(chain.error, False, "", {})
    _say(f"Saved the chain to {out}")


def demo(a: Arguments) -> None:
    """Compare four models on the bundled panel."""
    _check_folder(a.out, "--out")
    a.out.mkdir(parents=True, exist_ok=True)
    path = check_writable(a.out / "report.html")
    panel = bd.datasets.nlsy().residualize("C(time) + poly(age, 2) + educ + black + hisp")
    models = {
        "canonical": (bd.ErrorComponents.canonical(), "ml"),
        "rip": (bd.ErrorComponents.rip(), "ml"),
        "copula": (bd.RankCopula(innovations="flexible", individual_effects=False), "ml"),
        "nonlinear": (bd.NonlinearPersistence(age_degree=1), "map"),
    }
    _say(
        f"Wages of {panel.n_people} young men, 1980-87 (NLSY; Vella and Verbeek 1998). The first run also compiles."
    )
    fits = {}
    for name, (model, method) in models.items():
        _say(f"Fitting {name} ...")
        fits[name] = model.fit(panel, method=method, seed=1)
        fits[name].save(a.out / f"{name}.nc")
    _say("Comparing them on people left out of each fit ...")
    table = bd.comparison_report(fits, path, folds=4, simulations=50, workers=min(os.cpu_count() or 1, 4))
    _show(table, False, "", {})
    print(f"The report is in {path.resolve()}")
