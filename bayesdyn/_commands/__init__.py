"""What each command does. Results go to standard output; everything else to standard error."""

from bayesdyn._commands.estimating import demo, fit, sample
from bayesdyn._commands.exploring import describe
from bayesdyn._commands.saved import compare, discretize, report, simulate

__all__ = ["compare", "demo", "describe", "discretize", "fit", "report", "sample", "simulate"]
