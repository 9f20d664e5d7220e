"""The commands that use saved fits."""

import sys
from pathlib import Path
from types import SimpleNamespace as Arguments

import numpy as np
import pandas as pd
import xarray as xr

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


def named_files(texts: list[str]) -> dict[str, Path]:
    """Read arguments written as FILE or NAME=FILE."""
    files: dict[str, Path] = {}
    for text in texts:
        name, _, file = ("", "", text) if Path(text).exists() else text.rpartition("=")
        name = name or (Path(file).stem if Path(file).stem not in files else file)
        if name in files:
            raise ValueError(f"Two fits are called {name!r}. Name them as NAME=FILE.")
        files[name] = Path(file)
    return files


def table(a: Arguments) -> None:
    """Print, and save, saved fits side by side."""
    files = named_files(a.fits)
    check_outputs([a.out], [*files.values()])
    pairs = (text.rpartition("=") for text in a.format or [])
    formats = {row: int(form) if form.isdigit() else form for row, _, form in pairs}
    if "" in formats and len(formats) > 1:
        raise ValueError("Give one --format for all rows, or name the row of each.")
    options = {
        "cautions": a.cautions,
        "stars": a.stars,
        "notes": a.note or (),
        "formats": formats.get("", formats),
    }
    result = bd.table({name: bd.load(file) for name, file in files.items()}, **options)
    print(result)
    if a.out:
        say(f"Wrote the table to {result.save(a.out)}")


def compare(a: Arguments) -> None:
    """Rank saved fits."""
    files = named_files(a.fits)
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
            ranking = bd.comparison_report(fits, a.report, export=a.export, **options)
            say(f"Wrote the report to {a.report}")
        else:
            ranking = bd.compare(fits, **options)
    show(ranking, a.json, "ranking", dict(ranking.attrs))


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
    panel = saved.process.simulate(a.n, a.periods, like=like, seed=a.seed)
    frame = panel.frame
    if panel.has_zeros:
        say(
            "Periods without earnings have an empty y, and earnings of 0: use --y earnings --log --read zeros=keep."
        )
        frame = pd.concat([frame.assign(earnings=np.exp(frame["y"])), panel.zero_rows.assign(earnings=0.0)])
        frame = frame.sort_values(["id", "time"])
    _write_csv(frame.drop(columns="year", errors="ignore").rename(columns={"time": "year"}), a.out)


def forecast(a: Arguments) -> None:
    """Summarise each person's forecast."""
    check_outputs([a.out], [a.fit])
    check_seed(a)
    paths = bd.load(a.fit).forecast(horizon=a.horizon, draws=a.draws, seed=a.seed, levels=a.levels)
    working = paths > (0 if a.levels else -np.inf)
    if not (working.all() or a.levels):
        say("The mean and percentiles of y are those of a period with earnings.")
        paths = paths.where(working)
    columns = {"mean": paths.mean("draw")}
    for rank in (5, 50, 95):
        columns[f"p{rank}"] = paths.quantile(rank / 100, "draw", method="inverted_cdf").drop_vars("quantile")
    if not working.all():
        columns["chance_of_no_earnings"] = 1 - working.mean("draw")
    _write_csv(xr.Dataset(columns).to_dataframe().reset_index().rename(columns={"person": "id"}), a.out)


def _write_csv(frame: pd.DataFrame, out: Path | None) -> None:
    frame = inert(frame)
    if out is None:
        frame.to_csv(sys.stdout, index=False, lineterminator="\n")  # the stream adds Windows' own line end
        return
    with atomic_path(out) as temporary:
        frame.to_csv(temporary, index=False)
    say(f"Wrote {len(frame):,} rows to {out}")
