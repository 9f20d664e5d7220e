"""Words for reports."""

import pytest

from bayesdyn.core.description import duration


@pytest.mark.parametrize(
    ("years", "words"),
    [(1, "1 year"), (2.0, "2 years"), (1 / 12, "1 month"), (0.25, "3 months"), (1.25, "1.25 years")],
)
def test_time_is_given_in_years_or_months(years, words):
    assert duration(years) == words
