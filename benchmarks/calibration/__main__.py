"""Print one family's rows of the calibration table, and on standard error what the fits say."""

import argparse
import sys
from importlib import import_module

from benchmarks.calibration import study

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("family", help="a module of this folder, such as components")
parser.add_argument("--replications", type=int, help="instead of each cell's own number")
parser.add_argument("--only", default="", help="text that a cell's label must hold")
parser.add_argument("--workers", type=int, default=1)
parser.add_argument(
    "--checkpoints", help="a folder that keeps finished runs; use a new one after changing the code"
)
arguments = parser.parse_args()

print(study.HEADER)
for cell in import_module(f"benchmarks.calibration.{arguments.family}").CELLS:
    if arguments.only in cell.label:
        result = study.run(cell, arguments.replications, arguments.workers, arguments.checkpoints)
        print(study.csv_row(cell, result), flush=True)
        if not study.passes(result):
            print("    This cell does not pass.", file=sys.stderr)
        for opening, share in result["says"].items():
            print(f"    {share:.0%} {opening} ...", file=sys.stderr)
