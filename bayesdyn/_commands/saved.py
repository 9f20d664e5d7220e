"""The commands that use saved fits."""

import sys
from pathlib import Path
from types import SimpleNamespace as Arguments

import bayesdyn as bd
from bayesdyn._commands.arguments import check_seed, open_workers, parse_value
from bayesdyn._commands.inputs import read_panel
from bayesdyn._commands.output import check_folder, check_outputs, say, show
from bayesdyn.data.atomic import atomic_path
from bayesdyn.reporting.tables import inert


def report(a: Arguments) -> None:
    """Write the report of a saved fit."""
    saved = bd.load(a.fit)
    out = a.out or a.fit.with_suffix(".html")
    check_outputs([out], [a.fit])
    check_folder(a.export, "--export")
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
    check_folder(a.export, "--export")
    check_seed(a)
    holdout = None if a.holdout is None else parse_value(a.holdout)
    check_outputs([a.report], [*files.values(), Path(a.holdout) if a.holdout else None])
    fits = {name: bd.load(file) for name, file in files.items()}
    if holdout is not None and not isinstance(holdout, float):
        holdout = read_panel(a, Path(a.holdout))
        if any(fit.provenance["data"].get("controls") for fit in fits.values()):
            say("Warning: the fits are of residuals, so y in the holdout file must be residualised likewise.")
    with open_workers(a) as workers:
        options = {
            "holdout": holdout,
            "folds": a.folds,
            "by": a.by or "likelihood",
            "seed": a.seed,
            "workers": workers,
        }
        if a.report:
            table = bd.comparison_report(fits, a.report, export=a.export, **options)
            say(f"Wrote the report to {a.report}")
        else:
            table = bd.compare(fits, **options)
    show(table, a.json, "ranking", dict(table.attrs))


def simulate(a: Arguments) -> None:
    """Simulate a panel, as CSV that the other commands read without options."""
    check_outputs([a.out], [a.fit])
    check_seed(a)
    if a.out and a.out.suffix.lower() in (".dta", ".xlsx", ".parquet", ".sav", ".xpt", ".sas7bdat"):
        say(f"Warning: {a.out.name} is written as CSV, whatever its name.")
    saved = bd.load(a.fit)
    like = saved.data if a.n is None and a.periods is None and isinstance(saved.data, bd.Panel) else None
    if like is None and None in (a.n, a.periods):
        raise ValueError("Give both --n and --periods, or neither if the fit holds its panel.")
    frame = saved.process.simulate(a.n, a.periods, like=like, seed=a.seed).frame
    frame = frame.drop(columns="year", errors="ignore").rename(columns={"time": "year"})
    frame = inert(frame)
    if a.out is None:
        frame.to_csv(sys.stdout, index=False, lineterminator="\n")  # the stream adds Windows' own line end
        return
    with atomic_path(a.out) as temporary:
        frame.to_csv(temporary, index=False)
    say(f"Wrote {len(frame):,} rows to {a.out}")


def discretize(a: Arguments) -> None:
    """Save the Markov chain of a fit, and print its error."""
    saved = bd.load(a.fit)
    out = a.out or a.fit.with_name(f"{a.fit.stem}-chain.npz")
    check_outputs([out], [a.fit])
    check_seed(a)
    for problem in saved.problems:
        say(f"Warning: {problem}")
    chain = saved.process.discretize(a.states, seed=a.seed)
    chain.save(out)
    show(chain.error, False, "", {})
    say(f"Saved the chain to {out}")
