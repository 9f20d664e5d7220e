"""From a Parquet register to the paper's moments, 200 replicates and a fit, against pandas reading it.

python benchmarks/infrequent_register.py [people]
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

import bayesdyn as bd

MONTHS, BLOCK = 96, 10_000


def write(path, people):
    """Simulate 23 cohorts from the published baseline, with 2.7% of months missing."""
    rng, process = np.random.default_rng(0), bd.infrequent.danish_baseline()
    schema = pa.schema({"id": pa.int32(), "month": pa.date32(), "age": pa.int8(), "y": pa.float64()})
    dates = np.arange("2011-01", "2019-01", dtype="datetime64[M]").astype("datetime64[D]")
    with pq.ParquetWriter(path, schema) as writer:
        for first in range(0, people, BLOCK):
            frame = process.simulate(min(BLOCK, people - first), MONTHS, seed=rng).frame
            person, month = frame["id"].to_numpy() + first, frame["time"].to_numpy()
            columns = [person, dates[month], 33 + person % 23 + month // 12, frame["y"] + 10]
            writer.write_table(pa.table(columns, schema=schema).filter(rng.random(len(frame)) > 0.027))


def main(people=400_000):
    model = bd.InfrequentShocks()
    model.fit(bd.infrequent.danish_baseline().simulate(500, MONTHS, seed=0), seed=0)  # compile
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "register.parquet", people)
        started = time.process_time()
        blocks = bd.read_blocks(path, time="month")
        moments = bd.infrequent.panel_moments(blocks, winsorize=0.001, months=(2, 3, 8, 9, 10, 11), seed=1)
        fit = model.fit(moments, seed=1)
        ours, peak = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        started = time.process_time()
        frame = pd.read_parquet(path)
        frame.groupby("id")["y"].diff(12)
        baseline = time.process_time() - started
    print(blocks, moments, fit.summary().round(4).to_string(), *fit.notes, sep="\n")
    print(f"{len(frame):,} rows: {ours:.1f} s and at most {peak:.2f} GB; pandas {baseline:.1f} s")
    print(f"{ours / baseline:.1f} times pandas")


if __name__ == "__main__":
    pa.set_cpu_count(1)
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
