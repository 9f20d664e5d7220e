"""One seed gives one result: serially, on local processes, and on a Dask cluster that loses a worker."""

import os
import signal
import time

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bayesdyn as bd
from bayesdyn.inference.workers import run_tasks

SEEDS = np.random.SeedSequence(0).spawn(12)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def test_results_keep_their_order(client):
    def draw(seed):
        return np.random.default_rng(seed).random()

    serial = [draw(seed) for seed in SEEDS]
    assert run_tasks(draw, SEEDS, 2) == run_tasks(draw, SEEDS, client) == serial


def test_a_bootstrap_and_autocovariances_on_a_cluster_equal_the_serial_ones(client, tmp_path):
    panel = bd.datasets.nlsy()
    fit = bd.ErrorComponents.canonical().fit(panel, seed=1)
    assert fit.bootstrap(6, seed=2, workers=client).idata.equals(fit.bootstrap(6, seed=2).idata)
    panel.frame.to_parquet(tmp_path / "register", partition_cols=["time"])
    blocks = bd.read_blocks(tmp_path / "register", time="time", rows=1000)
    spread = bd.components.autocovariances(blocks, workers=client)
    pd.testing.assert_frame_equal(spread.frame, bd.components.autocovariances(panel).frame)


def test_a_worker_killed_midway_changes_nothing(client):
    def slow(seed):
        time.sleep(0.2)
        return np.random.default_rng(seed).random(), os.getpid()

    killed = []

    def kill_the_first(position, result):
        if not killed:
            killed.append(result[1])
            os.kill(result[1], getattr(signal, "SIGKILL", signal.SIGTERM))  # on Windows, SIGTERM kills

    results = run_tasks(slow, SEEDS, client, finished=kill_the_first)
    assert killed[0] != os.getpid()
    assert [value for value, _ in results] == [np.random.default_rng(seed).random() for seed in SEEDS]
