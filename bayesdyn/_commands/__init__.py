"""What each command does. Results go to standard output; everything else to standard error."""

from bayesdyn._commands.estimating import demo, fit, sample
from bayesdyn._commands.exploring import describe, facts
from bayesdyn._commands.saved import compare, discretize, forecast, report, simulate, table

__all__ = [
    "compare",
    "demo",
    "describe",
    "discretize",
    "facts",
    "fit",
    "forecast",
    "report",
    "sample",
    "simulate",
    "table",
]
