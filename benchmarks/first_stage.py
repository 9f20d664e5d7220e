"""The first stage with many categories or many periods, sparse beside dense."""

import time
import tracemalloc

import numpy as np

import bayesdyn as bd
from bayesdyn.data import formula


def cost(people, periods, counties, terms, dense):
    rng = np.random.default_rng(0)
    frame = bd.Panel.from_array(rng.normal(size=(people, periods))).frame
    panel = bd.Panel(frame.assign(county=frame["id"] % counties, age=25 + frame["id"] % 30 + frame["time"]))
    usual = formula._SPARSE_FROM
    formula._SPARSE_FROM = (np.inf, np.inf) if dense else usual
    tracemalloc.start()
    started = time.process_time()
    panel.residualize(terms)
    seconds, peak = time.process_time() - started, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    formula._SPARSE_FROM = usual
    print(
        f"{len(panel):,} rows, {periods} periods, {counties} counties, {'dense' if dense else 'sparse'}: ",
        end="",
    )
    print(f"{seconds:.2f} CPU s, {peak / 1e6:,.0f} MB")


bd.datasets.nlsy().residualize("C(time)")  # imports
for dense in (False, True):
    cost(24_000, 10, 500, "C(time) + poly(age, 3) + C(county)", dense)
    for periods in (40, 400):
        cost(1000, periods, 1, "C(time)", dense)
cost(24_000, 10, 3200, "C(time) + poly(age, 3) + C(county)", False)
