import numpy as np
import pytest
from scipy import stats

from bayesdyn.core.own_streams import OwnStreams

IDS = {"small": np.arange(5000), "long": 10**18 + np.arange(5000), "text": np.arange(5000).astype(str)}


def normals(ids, seed):
    return OwnStreams(ids, np.random.SeedSequence(seed)).standard_normal((4, len(ids)))


@pytest.mark.parametrize("kind", IDS)
def test_draws_are_independent_normals_that_do_not_depend_on_other_people(kind):
    ids = IDS[kind]
    draws = normals(ids, 1)
    np.testing.assert_array_equal(normals(ids[::-7], 1), draws[:, ::-7])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    correlations = np.corrcoef([*draws, *normals(ids, 2), *np.roll(draws, 1, axis=1)])
    assert np.abs(np.triu(correlations, 1)).max() < 4 / np.sqrt(len(ids))
