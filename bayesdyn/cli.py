"""The command line: its options. The work is in ``_commands``, which is imported only when one runs."""

import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesdyn import __version__
from bayesdyn._registry import COMMAND_LINE_MODELS

_app = typer.Typer(
    help="Estimate how people's earnings move over time.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _option(kind: Any, flag: str, text: str, metavar: str | None = None) -> Any:
    return Annotated[kind, typer.Option(flag, help=text, metavar=metavar)]


_Model: Any = Annotated[
    str, typer.Argument(metavar="MODEL", help=f"One of: {', '.join(COMMAND_LINE_MODELS)}.")
]
_File: Any = Annotated[Path, typer.Argument(metavar="FILE", help="A panel, or a table of moments.")]
_Saved: Any = Annotated[Path, typer.Argument(metavar="FIT", help="A saved fit.")]
_Id = _option(str, "--id", "The column that identifies a person.", "COLUMN")
_Time = _option(str, "--time", "The column of periods.", "COLUMN")
_Y = _option(str, "--y", "The column of log earnings; in a wide file, their common stem.", "COLUMN")
_Age = _option(str | None, "--age", "The column of ages. One called age is found unasked.", "COLUMN")
_Log = _option(bool, "--log", "Take logs: the file holds levels.")
_Missing = _option(list[str] | None, "--missing", "A code for a missing value. Repeatable.", "[COLUMN=]CODE")
_Read = _option(
    list[str] | None, "--read", "encoding, delimiter, decimal, sheet, time_format or step.", "KEY=VALUE"
)
_Replicates = _option(Path | None, "--replicates", "Bootstrap replicates of a table of moments.", "FILE")
_Set = _option(
    list[str] | None, "--set", "An argument of the model or its estimator. Repeatable.", "KEY=VALUE"
)
_Controls = _option(
    str | None, "--controls", "Remove these from y first, e.g. 'C(time) + poly(age, 4)'.", "FORMULA"
)
_Seed = _option(int | None, "--seed", "Fixes the result.")
_Out = _option(Path | None, "--out", "Save the fit to this netCDF file.", "FILE")
_Microdata = _option(bool, "--microdata/--no-microdata", "Whether the saved fit keeps person-level values.")
_Report = _option(Path | None, "--report", "Write an HTML report.", "FILE")
_Export = _option(Path | None, "--export", "Also write tables (CSV, LaTeX) and figures (PDF) here.", "DIR")
_Json = _option(bool, "--json", "Print the result as JSON.")
_Workers = _option(int, "--workers", "The number of local processes.")
_Scheduler = _option(str | None, "--scheduler", "Use the workers of this Dask scheduler instead.", "ADDRESS")
_Method = _option(str | None, "--method", "The estimator; by default the model's first.")
_Bootstrap = _option(int | None, "--bootstrap", "Resample people this many times.", "N")
_Checkpoint = _option(
    Path | None, "--checkpoint", "Keep finished replicates here, and resume from them.", "DIR"
)
_Draws = _option(int | None, "--draws", "Draws kept in each chain.")
_Tune = _option(int | None, "--tune", "Tuning steps in each chain.")
_Chains = _option(int | None, "--chains", "The number of chains.")
_Folder = _option(Path, "--out", "The folder to write to.", "DIR")
_Html = _option(Path | None, "--out", "The HTML file; by default named after the fit.", "FILE")
_Fits: Any = Annotated[list[str], typer.Argument(metavar="FIT...", help="Saved fits, as FILE or NAME=FILE.")]
_Holdout = _option(
    str | None, "--holdout", "A panel of other people to score, or a share to leave out.", "FILE"
)
_Folds = _option(int | None, "--folds", "Refit this many times, leaving out some people each time.")
_By = _option(str | None, "--by", "likelihood, or simulation, which any fit can enter.")
_People = _option(int | None, "--n", "People. Without --n and --periods, the fitted panel is imitated.")
_Periods = _option(int | None, "--periods", "Periods.")
_Csv = _option(Path | None, "--out", "A CSV file; by default standard output.", "FILE")
_States = _option(int, "--states", "The size of the grid at each age.")
_Chain = _option(Path | None, "--out", "A .npz, .mat or .csv file; by default named after the fit.", "FILE")


def _run(command: str, arguments: dict[str, Any]) -> None:
    from types import SimpleNamespace

    from bayesdyn import _commands

    getattr(_commands, command)(SimpleNamespace(**arguments))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bayesdyn {__version__}")
        raise typer.Exit


@_app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


# fmt: off
@_app.command("demo")
def _demo(out: _Folder = Path("bayesdyn-demo")) -> None:
    """Fit four models to the bundled panel and write DIR/report.html."""
    _run("demo", locals())


@_app.command("describe")
def _describe(
    file: _File, id: _Id = "id", time: _Time = "year", y: _Y = "y", age: _Age = None, log: _Log = False,
    missing: _Missing = None, read: _Read = None, controls: _Controls = None, json: _Json = False,
) -> None:
    """Summarise a panel and the growth of its earnings."""
    _run("describe", locals())


@_app.command("fit")
def _fit(
    model: _Model, file: _File, id: _Id = "id", time: _Time = "year", y: _Y = "y", age: _Age = None,
    log: _Log = False, missing: _Missing = None, read: _Read = None, replicates: _Replicates = None,
    method: _Method = None, set: _Set = None, controls: _Controls = None, bootstrap: _Bootstrap = None,
    checkpoint: _Checkpoint = None, workers: _Workers = 1, scheduler: _Scheduler = None, seed: _Seed = None,
    out: _Out = None, microdata: _Microdata = True, report: _Report = None, json: _Json = False,
) -> None:
    """Estimate a model."""
    _run("fit", locals())


@_app.command("sample")
def _sample(
    model: _Model, file: _File, id: _Id = "id", time: _Time = "year", y: _Y = "y", age: _Age = None,
    log: _Log = False, missing: _Missing = None, read: _Read = None, replicates: _Replicates = None,
    set: _Set = None, controls: _Controls = None, draws: _Draws = None, tune: _Tune = None,
    chains: _Chains = None, seed: _Seed = None, out: _Out = None, microdata: _Microdata = True,
    report: _Report = None, json: _Json = False,
) -> None:
    """Draw from a model's posterior."""
    _run("sample", locals())


@_app.command("report")
def _report(fit: _Saved, out: _Html = None, export: _Export = None) -> None:
    """Write the HTML report of a saved fit."""
    _run("report", locals())


@_app.command("compare")
def _compare(
    fits: _Fits, holdout: _Holdout = None, folds: _Folds = None, by: _By = None, id: _Id = "id",
    time: _Time = "year", y: _Y = "y", age: _Age = None, log: _Log = False, missing: _Missing = None,
    read: _Read = None, workers: _Workers = 1, scheduler: _Scheduler = None, seed: _Seed = 0,
    report: _Report = None, export: _Export = None, json: _Json = False,
) -> None:
    """Rank saved fits of the same data."""
    _run("compare", locals())


@_app.command("simulate")
def _simulate(fit: _Saved, n: _People = None, periods: _Periods = None, seed: _Seed = None, out: _Csv = None) -> None:
    """Simulate a panel from a saved fit."""
    _run("simulate", locals())


@_app.command("discretize")
def _discretize(fit: _Saved, states: _States = 21, seed: _Seed = 0, out: _Chain = None) -> None:
    """Turn a saved fit into a Markov chain for a life-cycle model."""
    _run("discretize", locals())
# fmt: on


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """Run the command line. A user's mistake gives one message and exit status 2."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _app(prog_name="bayesdyn")
    except (ValueError, OSError, NotImplementedError, ArithmeticError, MemoryError) as error:
        print(f"Error: {error or type(error).__name__}", file=sys.stderr)
        sys.exit(2)
