"""bd.facts on a Parquet register against the same tables in pandas: python -m benchmarks.facts_speed [ROWS]"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pandas as pd

import bayesdyn as bd
from benchmarks import facts_in_pandas as direct

PERIODS = 20
MINIMUM = 8000
RANK_GROUPS = 20
BY = ("time", "age", "rank")


def write(path, rows):
    direct.register(rows // PERIODS, PERIODS).to_parquet(path, row_group_size=1_000_000)


def ours(path):
    blocks = bd.read_blocks(path, time="time", y="earnings", log=True, zeros="keep")
    facts = bd.facts(blocks, MINIMUM, RANK_GROUPS)
    return [facts.table(name, by) for name in ("levels", "growth", "arc") for by in BY], facts.table(
        "mobility"
    )


def in_pandas(path):
    rows = direct.measures(pd.read_parquet(path), MINIMUM, RANK_GROUPS)
    tables = [
        direct.table(rows, name, by) for name in ("log", "growth1", "growth5", "arc1", "arc5") for by in BY
    ]
    return tables, [direct.mobility(rows, years, RANK_GROUPS) for years in (1, 3, 5)]


def measured(task, *arguments):
    started = time.process_time()
    task(*arguments)
    return time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def alone(task, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measured, task, *arguments).result()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "register.parquet")
        alone(write, file, int(sys.argv[1]) if len(sys.argv) > 1 else 20_000_000)
        (seconds, memory), (baseline, its_memory) = alone(ours, file), alone(in_pandas, file)
    print(f"bayesdyn {seconds:.1f} CPU s, {memory:.1f} GB; pandas {baseline:.1f} CPU s, {its_memory:.1f} GB")
    print(f"{baseline / seconds:.1f} times faster")
