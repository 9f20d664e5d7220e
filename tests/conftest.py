import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")
os.environ["BAYESDYN_PROGRESS"] = "0"

NO_DATA = "BAYESDYN_REFERENCE_DATA is unset"


@pytest.fixture(scope="session")
def reference():
    """The folder of real panels and published results."""
    folder = os.environ.get("BAYESDYN_REFERENCE_DATA")
    if not folder:
        pytest.skip(NO_DATA)
    return Path(folder)


def pytest_terminal_summary(terminalreporter):
    skipped = sum(NO_DATA in str(report.longrepr) for report in terminalreporter.stats.get("skipped", []))
    if skipped:
        terminalreporter.write_line(
            f"{skipped} tests on real data and published tables were skipped: {NO_DATA}."
        )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
