"""A small seeded run of the calibration study: intervals cover, or the fits say why not."""

import pytest

from benchmarks.calibration import components, insurance, outside, study, surveys

REPLICATIONS = 20
# A true coverage of 95% gives fewer than 16 of 20 once in 400 times.
LEAST = 0.8
CELLS = [
    cell
    for family in (components, insurance, surveys, outside)
    for cell in family.CELLS
    if cell.estimator in ("md", "ml") and "ignored" not in cell.design
]


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: cell.label)
def test_intervals_cover_or_fits_are_cautioned(cell):
    result = study.run(cell, REPLICATIONS)
    assert result["replications"] == REPLICATIONS
    assert study.passes(result, LEAST), result
    assert cell.design != "clean" or result["cautioned"] <= 0.1, result
