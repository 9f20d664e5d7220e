"""The command line: its options. The work is in ``_commands``, which is imported only when one runs."""

import io
import os
import re
import shlex
import sys
import warnings
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from bayesdyn import __version__
from bayesdyn.registry import COMMAND_LINE_MODELS

_app = typer.Typer(
    help="Estimate how people's earnings move over time.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


_Model = Annotated[str, Argument(metavar="MODEL", help=f"One of: {', '.join(COMMAND_LINE_MODELS)}.")]
_File = Annotated[Path, Argument(metavar="FILE", help="A panel, or a table of moments.")]
_Saved = Annotated[Path, Argument(metavar="FIT", help="A saved fit.")]
_Id = Annotated[
    str,
    Option("--id", help="The column that identifies a person, or several: family,person.", metavar="COLUMN"),
]
_Time = Annotated[str, Option("--time", help="The column of periods, or two: year,month.", metavar="COLUMN")]
_Y = Annotated[
    str,
    Option(
        "--y",
        help="The column of log earnings; in a wide file, their stem, or a pattern: '{wave}_pay'.",
        metavar="COLUMN",
    ),
]
_Age = Annotated[
    str | None, Option("--age", help="The column of ages. One called age is found unasked.", metavar="COLUMN")
]
_Born = Annotated[
    str | None,
    Option("--birth-year", help="The column of years of birth, in place of ages.", metavar="COLUMN"),
]
_Weights = Annotated[str | None, Option("--weights", help="The column of survey weights.", metavar="COLUMN")]
_Cluster = Annotated[
    str | None,
    Option("--cluster", help="The column of the survey's primary sampling units.", metavar="COLUMN"),
]
_Strata = Annotated[
    str | None, Option("--strata", help="The column of the survey's strata.", metavar="COLUMN")
]
_Minimum = Annotated[
    str | None,
    Option(
        "--minimum", help="Less counts as no earnings: a number, a column, or YEAR=X,YEAR=X.", metavar="X"
    ),
]
_Where = Annotated[
    str | None,
    Option("--where", help="Keep these rows, e.g. 'male == 1 and age >= 25'.", metavar="CONDITION"),
]
_Log = Annotated[bool, Option("--log", help="Take logs: the file holds levels.")]
_Missing = Annotated[
    list[str] | None,
    Option("--missing", help="A code for a missing value. Repeatable.", metavar="[COLUMN=]CODE"),
]
_Read = Annotated[
    list[str] | None,
    Option(
        "--read",
        help="encoding, delimiter, decimal, sheet, time_format, step, zeros, waves, wave_names, "
        "dictionary or min_periods.",
        metavar="KEY=VALUE",
    ),
]
_Replicates = Annotated[
    Path | None, Option("--replicates", help="Bootstrap replicates of a table of moments.", metavar="FILE")
]
_Set = Annotated[
    list[str] | None,
    Option("--set", help="An argument of the model or its estimator. Repeatable.", metavar="KEY=VALUE"),
]
_Controls = Annotated[
    str | None,
    Option("--controls", help="Remove these from y first, e.g. 'C(time) + poly(age, 4)'.", metavar="FORMULA"),
]
_Seed = Annotated[int | None, Option("--seed", help="Fixes the result.")]
_Out = Annotated[Path | None, Option("--out", help="Save the fit to this netCDF file.", metavar="FILE")]
_Microdata = Annotated[
    bool, Option("--microdata/--no-microdata", help="Whether the saved fit keeps person-level values.")
]
_Report = Annotated[Path | None, Option("--report", help="Write an HTML report.", metavar="FILE")]
_Export = Annotated[
    Path | None,
    Option("--export", help="Also write tables (CSV, LaTeX) and figures (PDF) here.", metavar="DIR"),
]
_Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
_Workers = Annotated[int, Option("--workers", help="The number of local processes.")]
_Scheduler = Annotated[
    str | None,
    Option("--scheduler", help="Use the workers of this Dask scheduler instead.", metavar="ADDRESS"),
]
_Method = Annotated[str | None, Option("--method", help="The estimator; by default the model's first.")]
_Remedies = Annotated[bool, Option("--apply-remedies", help="Refit with the remedies of the cautions.")]
_Shared = Annotated[
    list[str] | None,
    Option("--shared", help="A parameter that the groups of --by share; repeatable.", metavar="NAME"),
]
_Pool = Annotated[
    list[str] | None,
    Option("--pool", help="A parameter to pool partly over the groups of --by; repeatable.", metavar="NAME"),
]
_Bootstrap = Annotated[
    int | None, Option("--bootstrap", help="Resample people this many times.", metavar="N")
]
_Checkpoint = Annotated[
    Path | None,
    Option("--checkpoint", help="Keep finished replicates here, and resume from them.", metavar="DIR"),
]
_Draws = Annotated[str | None, Option("--draws", help="Draws in each chain, or auto: until the checks pass.")]
_Tune = Annotated[int | None, Option("--tune", help="Tuning steps in each chain.")]
_Chains = Annotated[int | None, Option("--chains", help="The number of chains.")]
_Folder = Annotated[Path, Option("--out", help="The folder to write to.", metavar="DIR")]
_Html = Annotated[
    Path | None, Option("--out", help="The HTML file; by default named after the fit.", metavar="FILE")
]
_Fits = Annotated[list[str], Argument(metavar="FIT...", help="Saved fits, as FILE or NAME=FILE.")]
_Holdout = Annotated[
    str | None,
    Option("--holdout", help="A panel of other people to score, or a share to leave out.", metavar="FILE"),
]
_Folds = Annotated[
    int | None, Option("--folds", help="Refit this many times, leaving out some people each time.")
]
_By = Annotated[str | None, Option("--by", help="likelihood, or simulation, which any fit can enter.")]
_People = Annotated[
    int | None, Option("--n", help="People. Without --n and --periods, the fitted panel is imitated.")
]
_Periods = Annotated[int | None, Option("--periods", help="Periods.")]
_Csv = Annotated[Path | None, Option("--out", help="A CSV file; by default standard output.", metavar="FILE")]
_States = Annotated[int, Option("--states", help="The size of the grid at each age.")]
_Chain = Annotated[
    Path | None,
    Option("--out", help="A .npz, .mat or .csv file; by default named after the fit.", metavar="FILE"),
]
_Groups = Annotated[
    str | None, Option("--by", help="Estimate in each group of this column.", metavar="COLUMN")
]
_Split = Annotated[
    str | None, Option("--by", help="Split everything by this column, e.g. sex.", metavar="COLUMN")
]
_MinCell = Annotated[
    int | None, Option("--min-cell", help="The fewest people behind any figure kept.", metavar="N")
]
_Ages = Annotated[
    str | None, Option("--ages", help="The youngest and the oldest age, e.g. 25,55.", metavar="A,B")
]
_Tables = Annotated[
    Path | None, Option("--out", help="Write every table as CSV to this folder.", metavar="DIR")
]
_TableFile = Annotated[
    Path | None, Option("--out", help="A .tex, .docx, .csv, .xlsx or .html file.", metavar="FILE")
]
_Cautions = Annotated[str, Option("--cautions", help="marks, full or none.")]
_Stars = Annotated[bool, Option("--stars", help="Star the estimates that differ from zero.")]
_Notes = Annotated[
    list[str] | None, Option("--note", help="A sentence under the table. Repeatable.", metavar="TEXT")
]
_Formats = Annotated[
    list[str] | None,
    Option("--format", help="Decimals, or a format such as .2e. Repeatable, by row.", metavar="[ROW=]FORMAT"),
]
_Strict = Annotated[bool, Option("--strict", help="Take GRID's own samples and ages.")]
_Compared = Annotated[
    list[str] | None,
    Option("--fit", help="A saved fit to draw in the report. Repeatable.", metavar="[NAME=]FILE"),
]
_Types = Annotated[int, Option("--types", help="Fixed kinds of people, for a model with a fixed effect.")]
_Layout = Annotated[str, Option("--layout", help="bayesdyn, or vfi for the VFI Toolkit.")]
_Targets = Annotated[Path, Argument(metavar="FILE", help="A table of moments, or an export of GRID.")]
_Country = Annotated[str | None, Option("--country", help="Of an export, e.g. USA.")]
_Gender = Annotated[str | None, Option("--gender", help="Of an export: Male, Female or 'All genders'.")]
_Years = Annotated[
    str | None, Option("--years", help="Of an export: the first and the last, e.g. 1998,2014.", metavar="A,B")
]
_Threshold = Annotated[
    float | None, Option("--minimum", help="The least earnings that count, as a share of typical earnings.")
]
_MomentsFile = Annotated[
    Path | None, Option("--moments", help="Write targets for calibrate to this CSV file.", metavar="FILE")
]
_Source = Annotated[str, Argument(metavar="SOURCE", help="A saved fit, or the name of a published process.")]
_Nodes = Annotated[int, Option("--transitory-nodes", help="The size of the transitory grid.")]
_PerYear = Annotated[int | None, Option("--periods-per-year", help="The chain's frequency, e.g. 4.")]
_At = Annotated[
    list[str] | None,
    Option("--at", help="A date or a covariate, e.g. time=1985. Repeatable.", metavar="KEY=VALUE"),
]
_Regime = Annotated[
    list[str] | None,
    Option(
        "--regime", help="A regime's covariate, e.g. slump.recession=1. Repeatable.", metavar="NAME.KEY=VALUE"
    ),
]
_ChainMethod = Annotated[str, Option("--method", help="bins, or rouwenhorst for a Gaussian process.")]
_Stationary = Annotated[
    bool, Option("--stationary", help="One grid and one matrix, for a model without ages.")
]
_Import = Annotated[
    list[str] | None,
    Option("--import", help="A module of yours that registers a model. Repeatable.", metavar="MODULE"),
]
_Horizon = Annotated[int, Option("--horizon", help="Periods after each person's last observation.")]
_Paths = Annotated[int, Option("--draws", help="Paths drawn for each person.")]
_Levels = Annotated[bool, Option("--levels", help="Earnings, with the first stage put back, not y.")]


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
    version: Annotated[bool, Option("--version", callback=_show_version, help="Show the version.")] = False,
    modules: _Import = None,
) -> None:
    for module in modules or []:
        sys.path.append(os.getcwd())  # an installed command does not look in the working folder
        try:
            import_module(module.removesuffix(".py"))
        except ModuleNotFoundError as error:
            raise ValueError(f"--import {module} failed: {error}.") from None


# fmt: off
@_app.command("demo")
def _demo(out: _Folder = Path("bayesdyn-demo")) -> None:
    """Fit five models to the bundled panel and write DIR/report.html."""
    _run("demo", locals())


@_app.command("describe")
def _describe(
    file: _File, id: _Id = "id", time: _Time = "year", y: _Y = "y", age: _Age = None, log: _Log = False,
    missing: _Missing = None, read: _Read = None, controls: _Controls = None, json: _Json = False,
    birth_year: _Born = None, weights: _Weights = None, minimum: _Minimum = None, where: _Where = None,
    cluster: _Cluster = None, strata: _Strata = None,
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
    birth_year: _Born = None, weights: _Weights = None, minimum: _Minimum = None, where: _Where = None,
    cluster: _Cluster = None, strata: _Strata = None,
    by: _Groups = None, min_cell: _MinCell = None, apply_remedies: _Remedies = False, shared: _Shared = None,
) -> None:
    """Estimate a model. With --by, each group's files are named after it."""
    _run("fit", locals())


@_app.command("sample")
def _sample(
    model: _Model, file: _File, id: _Id = "id", time: _Time = "year", y: _Y = "y", age: _Age = None,
    log: _Log = False, missing: _Missing = None, read: _Read = None, replicates: _Replicates = None,
    set: _Set = None, controls: _Controls = None, draws: _Draws = None, tune: _Tune = None,
    chains: _Chains = None, seed: _Seed = None, out: _Out = None, microdata: _Microdata = True,
    report: _Report = None, json: _Json = False,
    birth_year: _Born = None, weights: _Weights = None, minimum: _Minimum = None, where: _Where = None,
    cluster: _Cluster = None, strata: _Strata = None,
    min_cell: _MinCell = None, apply_remedies: _Remedies = False, by: _Groups = None, pool: _Pool = None,
) -> None:
    """Draw from a model's posterior. With --by, each group's files are named after it."""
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
    birth_year: _Born = None, weights: _Weights = None, minimum: _Minimum = None, where: _Where = None,
    cluster: _Cluster = None, strata: _Strata = None,
) -> None:
    """Rank saved fits of the same data."""
    _run("compare", locals())


@_app.command("simulate")
def _simulate(fit: _Saved, n: _People = None, periods: _Periods = None, seed: _Seed = None, out: _Csv = None) -> None:
    """Simulate a panel from a saved fit."""
    _run("simulate", locals())


@_app.command("discretize")
def _discretize(
    fit: _Saved, states: _States = 21, seed: _Seed = 0, out: _Chain = None,
    types: _Types = 1, layout: _Layout = "bayesdyn",
) -> None:
    """Turn a saved fit into a Markov chain for a life-cycle model."""
    _run("discretize", locals())


@_app.command("calibrate")
def _calibrate(
    model: _Model, file: _Targets, country: _Country = None, gender: _Gender = None, years: _Years = None,
    ages: _Ages = None, minimum: _Threshold = None, replicates: _Replicates = None, read: _Read = None,
    set: _Set = None, workers: _Workers = 1, scheduler: _Scheduler = None, seed: _Seed = None, out: _Out = None,
    report: _Report = None, json: _Json = False, apply_remedies: _Remedies = False,
) -> None:
    """Fit a model to published moments by simulation."""
    _run("calibrate", locals())


@_app.command("chain")
def _chain(
    source: _Source, states: _States = 21, transitory_nodes: _Nodes = 9, types: _Types = 1, ages: _Ages = None,
    periods_per_year: _PerYear = None, at: _At = None, regime: _Regime = None, method: _ChainMethod = "bins",
    stationary: _Stationary = False, seed: _Seed = 0, out: _Chain = None, layout: _Layout = "bayesdyn",
) -> None:
    """Make a Markov chain of a saved fit or a published process, for chosen ages, dates and frequency."""
    _run("chain", locals())


@_app.command("published")
def _published(json: _Json = False) -> None:
    """List the published processes."""
    _run("published", locals())


@_app.command("facts")
def _facts(
    file: _File, id: _Id = "id", time: _Time = "year", y: _Y = "y", age: _Age = None, log: _Log = False,
    missing: _Missing = None, read: _Read = None, birth_year: _Born = None, weights: _Weights = None,
    minimum: _Minimum = None, where: _Where = None, by: _Split = None, ages: _Ages = None,
    min_cell: _MinCell = None, out: _Tables = None, report: _Report = None, json: _Json = False,
    cluster: _Cluster = None, strata: _Strata = None, strict: _Strict = False, fit: _Compared = None,
    moments: _MomentsFile = None,
) -> None:
    """Compute the standard facts of earnings dynamics, and print those of growth."""
    _run("facts", locals())


@_app.command("table")
def _table(
    fits: _Fits, out: _TableFile = None, cautions: _Cautions = "marks", stars: _Stars = False, note: _Notes = None,
    format: _Formats = None,
) -> None:
    """Set saved fits side by side, as a journal prints them."""
    _run("table", locals())


@_app.command("forecast")
def _forecast(
    fit: _Saved, horizon: _Horizon = 5, draws: _Paths = 1000, levels: _Levels = False, seed: _Seed = None,
    out: _Csv = None,
) -> None:
    """Forecast each person of a saved fit: her mean, median and 90% interval at each horizon."""
    _run("forecast", locals())
# fmt: on


# Messages about data name the arguments of read_panel. Here those are flags.
_FLAGS = (
    *("id", "time", "y", "age", "birth_year", "weights", "minimum", "missing", "log"),
    *("cluster", "strata", "country", "gender"),
)
_UNDER_READ = ("encoding", "decimal", "sheet", "time_format", "waves", "zeros", "step", "dictionary")
_ARGUMENT = re.compile(
    rf"(?<![-\w])(?P<name>{'|'.join(_FLAGS + _UNDER_READ)})=(?!=)"
    r"(?P<value>\{[^}]*\}|\[[^]]*\]|'[^']*'|True|-?\d+(?:\.\d+)?)?"
)


def _as_flag(option: re.Match[str]) -> str:
    name, value = option["name"], option["value"] or ""
    if name == "log":
        return "--log"
    if name == "missing" and value:
        column, _, codes = value.strip("{}").rpartition(": ")
        prefix = f"--missing {shlex.quote(column.strip("'"))}=" if column else "--missing="
        return " ".join(prefix + code.strip(" '") for code in codes.strip("[]").split(","))
    if value.startswith(("[", "{")):
        value = shlex.quote(value[1:-1].replace("'", "").replace(": ", "=").replace(", ", ","))
    if name in _FLAGS:
        return f"--{name.replace('_', '-')} {value}".rstrip()
    return f"--read {name}={value}"


def _in_flags(problem: Exception | str) -> str:
    from bayesdyn.data.errors import DataError, DataWarning

    about_data = isinstance(problem, DataError | DataWarning)
    return _ARGUMENT.sub(_as_flag, str(problem)) if about_data else str(problem)


def _write_any_label() -> None:
    """Redirected output on Windows is in a code page that lacks most letters, so write UTF-8 there."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=None if chosen else "utf-8", errors="backslashreplace")


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {_in_flags(message)}", file=sys.stderr)


def main() -> None:
    """Run the command line. A user's mistake gives one message and exit status 2."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    _write_any_label()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _app(prog_name="bayesdyn")
    except (ValueError, OSError, NotImplementedError, ArithmeticError, MemoryError) as error:
        print(f"Error: {_in_flags(error) or type(error).__name__}", file=sys.stderr)
        sys.exit(2)
