"""The commands that look at a panel without a model."""

from types import SimpleNamespace as Arguments

from bayesdyn._commands.inputs import read_panel
from bayesdyn._commands.output import show
from bayesdyn.core.provenance import data_summary


def describe(a: Arguments) -> None:
    """Summarise a panel."""
    panel = read_panel(a, a.file)
    show(panel.describe(), a.json, "growth", data_summary(panel))
