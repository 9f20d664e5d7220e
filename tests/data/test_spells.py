import numpy as np
import pandas as pd
import pytest

from bayesdyn import prepare


@pytest.mark.parametrize(("frequency", "per_year"), [("month", 12), ("quarter", 4), ("year", 1)])
def test_constant_pay_is_constant_and_adds_up_over_a_leap_cycle(frequency, per_year):
    spell = pd.DataFrame(
        {"id": [1], "start": ["2011-01-01"], "end": ["2014-12-31"], "daily_earnings": [100.0]}
    )
    earnings = prepare.spells_to_panel(spell, frequency=frequency)["earnings"]
    np.testing.assert_allclose(earnings, np.full(4 * per_year, 100 * 1461 / (4 * per_year)))
