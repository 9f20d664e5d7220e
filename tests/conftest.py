import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")
os.environ["BAYESDYN_PROGRESS"] = "0"


@pytest.fixture(scope="session")
def reference():
    """The folder of real panels and published results."""
    folder = os.environ.get("BAYESDYN_REFERENCE_DATA")
    if not folder:
        pytest.skip("BAYESDYN_REFERENCE_DATA is unset")
    return Path(folder)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
