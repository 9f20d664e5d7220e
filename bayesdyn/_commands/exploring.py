"""The commands that look at a panel without a model."""

from types import SimpleNamespace as Arguments

import bayesdyn as bd
from bayesdyn._commands.arguments import parse_value
from bayesdyn._commands.inputs import described_by, input_files, read_panel
from bayesdyn._commands.output import check_folder, check_outputs, say, show
from bayesdyn.core.model import given
from bayesdyn.core.provenance import data_summary

_SHOWN = ["n", "sd", "skewness", "kurtosis", "p90_p10", "kelley", "crow_siddiqui"]


def describe(a: Arguments) -> None:
    """Summarise a panel."""
    panel = read_panel(a, a.file)
    show(panel.describe(), a.json, "growth", data_summary(panel))


def facts(a: Arguments) -> None:
    """Compute GRID's facts."""
    check_outputs([a.report], [*input_files(a.file), *described_by(a)])
    check_folder(a.out, "--out")
    panel = read_panel(a, a.file)
    ages = None if a.ages is None else parse_value(a.ages)
    result = bd.facts(panel, groups=a.by, ages=ages, **given(min_cell=a.min_cell))
    growth = result.table("growth")
    show(
        growth.reset_index() if a.json else growth[_SHOWN],
        a.json,
        "growth",
        data_summary(panel) if a.json else {},
    )
    if a.out:
        say(f"Wrote the tables to {result.save(a.out)}")
    if a.report:
        say(f"Wrote the report to {result.report(a.report)}")
