"""The commands that look at a panel without a model."""

from types import SimpleNamespace as Arguments

import bayesdyn as bd
from bayesdyn._commands.arguments import parse_value
from bayesdyn._commands.inputs import described_by, input_files, read_panel
from bayesdyn._commands.output import check_folder, check_outputs, say, show
from bayesdyn._commands.saved import named_files
from bayesdyn.core.model import given
from bayesdyn.core.provenance import data_summary

_SHOWN = ["n", "sd", "skewness", "kurtosis", "p90_p10", "kelley", "crow_siddiqui"]


def describe(a: Arguments) -> None:
    """Summarise a panel."""
    panel = read_panel(a, a.file)
    show(panel.describe(), a.json, "growth", data_summary(panel))


def facts(a: Arguments) -> None:
    """Compute GRID's facts."""
    files = named_files(a.fit or [])
    if files and not a.report:
        raise ValueError("--fit draws a fit in the report. Add --report FILE.")
    if a.moments and a.by:
        raise ValueError("--moments writes the targets of one group. Choose it with --where instead of --by.")
    replicates = a.moments and a.moments.with_stem(f"{a.moments.stem}-replicates")
    check_outputs(
        [a.report, a.moments, replicates], [*input_files(a.file), *described_by(a), *files.values()]
    )
    fits = {name: bd.load(file) for name, file in files.items()}
    check_folder(a.out, "--out")
    panel = read_panel(a, a.file)
    ages = None if a.ages is None else parse_value(a.ages)
    result = bd.facts(panel, groups=a.by, ages=ages, strict=a.strict, **given(min_cell=a.min_cell))
    growth = result.table("growth")
    show(
        growth.reset_index() if a.json else growth[_SHOWN],
        a.json,
        "growth",
        data_summary(panel) if a.json else {},
    )
    if a.out:
        say(f"Wrote the tables to {result.save(a.out)}")
    if a.moments:
        result.moments().save(a.moments, replicates=replicates)
        say(f"Wrote the targets to {a.moments}, and their replicates to {replicates}")
    if a.report:
        say(f"Wrote the report to {result.report(a.report, fits or None)}")
