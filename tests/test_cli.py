import json
import subprocess
import sys

import numpy as np
import pytest

import bayesdyn as bd
from bayesdyn.cli import main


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
    ],
)
def test_a_mistake_gives_one_message_and_status_2(run, line, message):
    output = run(line, 2)
    assert message in output.err
    assert (output.out, len(output.err.splitlines())) == ("", 1)
