import pandas as pd
import pytest

import bayesdyn as bd


def test_a_study_counts_its_failures_and_resumes(tmp_path):
    calls = []

    def study(seed):
        calls.append(seed)
        if seed % 3 == 0:
            raise ValueError("no solution")
        return {"file": seed % 3, "half": seed / 2}

    with pytest.warns(UserWarning, match="no solution"):
        bd.monte_carlo(study, 8, seed=1, checkpoint=tmp_path)
        resumed = bd.monte_carlo(study, 20, seed=1, checkpoint=tmp_path)
        assert len(calls) == len(set(calls)) == 20
        pd.testing.assert_frame_equal(resumed, bd.monte_carlo(study, 20, seed=1))
    assert len(resumed) + len(resumed.attrs["failures"]) == 20
    assert list(2 * resumed["half"]) == [seed for seed in calls[:20] if seed % 3]
