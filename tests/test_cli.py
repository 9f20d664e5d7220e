import io
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bayesdyn as bd
from bayesdyn.cli import main
from bayesdyn.reporting.tables import latex_escape, to_latex


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    frame = bd.datasets.nlsy().frame
    frame.assign(wage=np.exp(frame["y"])).drop(columns="y").rename(columns={"time": "year"}).to_csv(
        "men.csv", index=False
    )

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["bayesdyn", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        output = capsys.readouterr()
        assert stop.value.code == status, output.err
        return output

    return run


def test_remedies_are_printed_and_applied(run):
    command = "fit canonical men.csv --y wage --log --controls C(time) --method ml --json"
    assert json.loads(run(command).out)["remedies"][0]["code"] == "variances"
    cured = json.loads(run(f"{command} --apply-remedies").out)
    assert "rho" in cured["parameters"] and all(row["passed"] for row in cured["checks"].values())


def test_help_does_not_import_the_heavy_libraries():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bayesdyn", "fit", "--help"],
        capture_output=True,
        text=True,
    )
    assert "--bootstrap" in result.stdout
    assert not any(name in result.stderr for name in ("pymc", "numba", "pandas"))


def test_a_whole_analysis(run, tmp_path):
    columns = "men.csv --y wage --log --controls C(time)"
    assert json.loads(run(f"describe {columns} --json").out)["people"] == 545
    result = json.loads(run(f"fit rip {columns} --method ml --bootstrap 5 --seed 1 --out rip.nc --json").out)
    expected = bd.ErrorComponents.rip().fit(bd.datasets.nlsy().residualize("C(time)"), method="ml")
    assert result["parameters"]["rho"]["estimate"] == pytest.approx(expected.process.params["rho"], abs=1e-5)
    assert "var_walk" in run(f"fit canonical {columns} --out canonical.nc").out
    assert set(json.loads(run("compare rip.nc mine=canonical.nc --folds 2 --json").out)["ranking"]) == {
        "rip",
        "mine",
    }
    assert "rip.html" in run("report rip.nc").out
    run("simulate rip.nc --n 30 --periods 4 --seed 1 --out new.csv")
    assert len(bd.read_panel("new.csv")) == 120
    run("discretize rip.nc --states 5 --out chain.npz")
    assert np.load("chain.npz")["transition"].shape[1:] == (5, 5)


def test_a_table_of_moments_is_recognised(run):
    bd.components.autocovariances(bd.datasets.nlsy()).save("moments.csv")
    assert "var_walk" in run("fit canonical moments.csv").out
    assert "needs a panel" in run("fit nonlinear moments.csv", 2).err
    assert "needs a panel" in run("fit nonlinear moments.csv --set degree=2", 2).err
    assert "needs a panel" in run("describe moments.csv", 2).err
    assert "--log has no effect" in run("fit canonical moments.csv --log").err


def test_a_file_is_read_once(run, monkeypatch):
    bd.components.autocovariances(bd.datasets.nlsy()).save("moments.csv")
    opened, read_bytes = [], Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: opened.append(path.name) or read_bytes(path))
    run("fit canonical men.csv --y wage --log")
    run("fit canonical moments.csv")
    assert [name for name in opened if name.endswith(".csv")] == ["men.csv", "moments.csv"]


def test_warnings_name_flags_that_work(run):
    frame = pd.read_csv("men.csv")[["id", "year", "wage"]].assign(town="Томск")
    frame["wage"] = (1000 * frame["wage"]).mask(frame.index == 7, 9999999)
    frame.to_csv("men.csv", index=False, encoding="cp1251")
    warned = run("describe men.csv --y wage").err
    assert all(flag in warned for flag in ("--read encoding='cp1251'", "Use --log", "--missing=9999999"))
    warned = run("describe men.csv --y wage --log --missing=9999999 --read encoding=1251").err
    assert warned == "Warning: Dropped 1 rows: 1 with missing y.\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("describe man.csv", "Did you mean 'men.csv'"),
        ("describe men.csv --y wages", "Did you mean 'wage'"),
        ("fit nonliner men.csv", "Did you mean 'nonlinear'"),
        ("fit nonlinear men.csv --set degre=2", "Did you mean 'degree'"),
        ("fit nonlinear men.csv --set degree=many", "whole number"),
        ("fit rip men.csv --method em", "Unknown method"),
        ("fit rip men.csv --y wage --log --out men.csv", "already an input"),
        ("fit rip men.csv --y wage --log --out nowhere/fit.nc", "does not exist"),
        ("fit rip men.csv --y wage --log --controls open(1)", "not allowed"),
        ("report men.csv", "not a saved bayesdyn fit"),
        ("describe men.csv --y pay", "name the right one with --y."),
        ("describe men.csv --read encoding=1", "Unknown encoding '1'"),
        ("describe men.csv --read delimiter=12", "one character"),
        ("describe men.csv --y wage --read time_format=%Y%Y", "Cannot use --read time_format="),
        ("fit rip men.csv --set priors=1 --set priors.rho=1", "given a plain value"),
        ("fit rip men.csv --set ma={[1]:2}", "True or False"),
        ("fit rip men.csv --replicates men.csv", "this file holds a panel"),
        ("fit rip men.csv --bootstrap 5 --seed 1 --checkpoint men.csv", "men.csv is a file"),
        ("demo --out men.csv/demo", "men.csv is a file"),
        ("sample rip men.csv --y wages", "Did you mean 'wage'"),
        ("compare a.nc b.nc", "no file a.nc"),
        ("simulate a.nc --seed -1", "--seed must be"),
        ("discretize men.csv", "not a saved bayesdyn fit"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(run, line, message):
    output = run(line, 2)
    assert message in output.err
    assert (output.out, len(output.err.splitlines())) == ("", 1)


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster:
        yield cluster


def tasks_done(cluster):
    return sum(prefix.state_counts.get("memory", 0) for prefix in cluster.scheduler.task_prefixes.values())


@pytest.mark.slow
def test_a_scheduler_gives_the_serial_result(run, cluster):
    for line in (
        "fit canonical men.csv --y wage --log --bootstrap 6 --seed 1 --out fit.nc --json",
        "compare fit.nc --folds 3 --json",
    ):
        serial, before = run(line).out, tasks_done(cluster)
        assert run(f"{line} --scheduler {cluster.scheduler_address}").out == serial
        assert tasks_done(cluster) >= before + 3


@pytest.mark.slow
def test_moments_of_partitioned_parquet_on_a_cluster_equal_those_of_the_whole_panel(cluster, tmp_path):
    panel = bd.infrequent.danish_baseline().simulate(n=300, periods=40, seed=1)
    panel.frame.to_parquet(tmp_path / "register", partition_cols=["time"])
    blocks = bd.read_blocks(tmp_path / "register", time="time", rows=3000)
    options, before = {"winsorize": 0.01, "replicates": 10, "seed": 1}, tasks_done(cluster)
    with Client(cluster) as client:
        spread = bd.infrequent.panel_moments(blocks, workers=client, **options)
    assert tasks_done(cluster) >= before + len(blocks) > before + 1
    np.testing.assert_array_equal(
        spread.replicates, bd.infrequent.panel_moments(blocks, **options).replicates
    )
    whole = bd.infrequent.panel_moments(panel, **options)
    assert spread.labels == whole.labels
    np.testing.assert_allclose(spread.frame["value"], whole.frame["value"], rtol=1e-9, atol=1e-12)


def test_an_address_where_nothing_listens_gives_one_message(run):
    with socket.socket() as reserved, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        output = run(f"fit canonical men.csv --y wage --log --scheduler {address}", 2)
    assert f"No Dask scheduler answers at {address}" in output.err
    assert (output.out, len(output.err.splitlines())) == ("", 1)


def test_the_options_of_a_survey(run):
    frame = pd.read_csv("men.csv")
    frame = frame.assign(family=frame["id"] // 2, member=frame["id"] % 2, yob=frame["year"] - frame["age"])
    frame = frame.assign(w=1 + frame["black"]).drop(columns=["id", "age"])
    for year, part in frame.groupby("year"):
        part.drop(columns="year").to_csv(f"wave_{year - 1979}.csv", index=False)
    waves = ",".join(f"{wave}={1979 + wave}" for wave in range(1, 9))
    output = run(
        "describe wave_{wave}.csv --id family,member --y wage --log --birth-year yob --weights w --minimum 2 "
        f"--where age>=21 --read waves={waves} --read zeros=keep --json"
    )
    options = {"y": "wage", "log": True, "birth_year": "yob", "weights": "w", "minimum": 2, "zeros": "keep"}
    expected = bd.read_panel(frame, id=["family", "member"], **options).where("age >= 21").describe()
    assert json.loads(output.out)["growth"]["1"] == pytest.approx(expected.loc[1].to_dict())
    assert "age >= 21" in output.err
    assert "give --id family,member." in run("describe wave_{wave}.csv --id family --y wage --log", 2).err


def test_advice_on_codes_is_in_flags(run):
    frame = pd.read_csv("men.csv")
    frame.loc[:1, "educ"] = [-9, -8]
    frame.to_csv("men.csv", index=False)
    line = "describe men.csv --y wage --log --controls educ"
    assert "with --missing educ=-9 --missing educ=-8." in run(line).err
    assert "code" not in run(f"{line} --missing educ=-9 --missing educ=-8").err


def test_a_fit_prints_findings_verdict_and_table_in_turn(run):
    text = run("fit canonical men.csv --y wage --log").out
    places = [text.index(part) for part in ("Findings", "Converged: yes", "Cautions", "estimate")]
    assert places[:3] == sorted(places[:3]) and text.rindex("var_walk") > places[2]
    assert isinstance(json.loads(run("fit canonical men.csv --y wage --log --json").out)["cautions"], list)


def test_a_failed_save_loses_nothing(run, monkeypatch, tmp_path):
    save = bd.Fit.save

    def full_disk(fit, path, **options):
        if path == Path("fit.nc"):
            raise OSError("No space left on device")
        return save(fit, path, **options)

    monkeypatch.setattr(bd.Fit, "save", full_disk)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    output = run("fit canonical men.csv --y wage --log --out fit.nc --json", 2)
    [rescued] = tmp_path.glob("bayesdyn-*/fit.nc")
    assert "No space left" in output.err and str(rescued) in output.err
    printed = json.loads(output.out)["parameters"]["var_walk"]["estimate"]
    assert bd.load(rescued).process.params["var_walk"] == pytest.approx(printed)


def test_redirected_output_on_windows(run, monkeypatch):
    frame = bd.datasets.nlsy().frame.head(80)
    panel = bd.Panel(frame.assign(id=np.repeat(["=1+1", "Łódź", *"abcdefgh"], 8)))
    with warnings.catch_warnings(action="ignore"):
        bd.ErrorComponents.canonical().fit(panel).save("fit.nc")
    monkeypatch.setattr(os, "linesep", "\r\n")
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\r\n"))
    run("simulate fit.nc --seed 1")
    stream.flush()
    lines = stream.buffer.getvalue().decode().split("\r\n")
    assert len(lines) == 82 and not any("\r" in line for line in lines)
    assert {"'=1+1", "Łódź"} <= {line.partition(",")[0] for line in lines}


def test_latex_compiles_whatever_the_labels(tmp_path):
    characters = "".join(
        map(chr, [*range(0x250), *range(0x370, 0x450), *range(0x2000, 0x2270), 0x4E2D, 0x1F600])
    )
    text = to_latex(pd.DataFrame({"label": [characters[i : i + 20] for i in range(0, len(characters), 20)]}))
    assert text.isascii()
    assert latex_escape("Łódź_\u03c1") == r"{\L}\'{o}d\'{z}\_$\rho$"
    if shutil.which("pdflatex"):
        (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{text}\end{{document}}")
        result = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True)
        assert result.returncode == 0, result.stdout[-500:]


def test_groups_become_a_table_and_facts_and_forecasts_are_written(run):
    data = "men.csv --y wage --log"
    assert "black = 1" in run(f"fit canonical {data} --by black --seed 1 --out fit.nc").out
    assert set(json.loads(run(f"fit gmmcovearn {data} --by black --set model=1 --json").out)) == {"0", "1"}
    assert "Variance of permanent shocks" in run("table white=fit-0.nc fit-1.nc --out t.csv").out
    assert pd.read_csv("t.csv")["white"].iloc[0] == pytest.approx(
        bd.load("fit-0.nc").summary()["estimate"].iloc[0]
    )
    forecast = pd.read_csv(io.StringIO(run("forecast fit-1.nc --horizon 2 --draws 50 --levels --seed 1").out))
    assert len(forecast) == 63 * 2
    assert (forecast["p5"] > 0).all()
    growth = json.loads(run(f"facts {data} --ages 20,28 --out tables --json").out)["growth"]
    assert growth["0"]["sd"] == pytest.approx(pd.read_csv("tables/growth_by_time.csv")["sd"].iloc[0])
    assert "--no-microdata" in run(f"fit rip {data} --min-cell 5 --out x.nc", status=2).err


def test_groups_with_long_labels_are_all_saved(run, tmp_path):
    frame = pd.read_csv("men.csv")
    frame.assign(kind=np.where(frame["id"] % 2, "é" * 300 + "a", "é" * 300 + "b")).to_csv(
        "men.csv", index=False
    )
    run("fit canonical men.csv --y wage --log --by kind --out fit.nc")
    assert sum(bd.load(path).data.n_people for path in tmp_path.glob("fit-*.nc")) == 545
