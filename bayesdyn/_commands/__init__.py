"""What each command does. Results go to standard output; everything else to standard error."""

from bayesdyn._commands.chains import chain, discretize, published
from bayesdyn._commands.estimating import calibrate, demo, fit, sample
from bayesdyn._commands.exploring import describe, facts
from bayesdyn._commands.saved import compare, forecast, report, simulate, table

__all__ = [
    "calibrate",
    "chain",
    "compare",
    "demo",
    "describe",
    "discretize",
    "facts",
    "fit",
    "forecast",
    "published",
    "report",
    "sample",
    "simulate",
    "table",
]
