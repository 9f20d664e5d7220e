import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd
from bayesdyn.data import id_ranges
from bayesdyn.data.readers import parquet


@pytest.mark.parametrize("partition", [None, ["year"]])
def test_blocks_hold_whole_people_and_share_the_calendar(partition, tmp_path):
    frame = bd.datasets.nlsy().frame.sample(frac=0.8, random_state=0)
    frame = frame.assign(id=frame["id"].astype(str), year="2011m" + (frame["time"] - 1979).astype(str))
    frame = frame[["id", "year", "y"]].reset_index(drop=True)
    frame.to_parquet(tmp_path / "register", partition_cols=partition)
    blocks, whole = bd.read_blocks(tmp_path / "register", rows=1000), bd.read_panel(frame)
    assert len(blocks) == 4
    assert all(block.years_per_period == 1 / 12 for block in blocks)
    assert list(blocks.times) == list(whole.wide().times)
    pd.testing.assert_frame_equal(
        pd.concat([block.frame for block in blocks], ignore_index=True), whole.frame
    )


def test_a_stray_year_is_refused_at_once_or_left_out_of_the_calendar(tmp_path):
    frame = bd.datasets.nlsy().frame[["id", "time", "y"]]
    frame.loc[5, "time"] = 19990
    frame.to_parquet(tmp_path / "a.parquet")
    with pytest.raises(bd.DataError, match="19990"):
        bd.read_blocks(tmp_path / "a.parquet", time="time")
    blocks = bd.read_blocks(tmp_path / "a.parquet", time="time", missing={"time": 19990, "y": -9})
    assert list(blocks.times) == list(range(1980, 1988))
    with pytest.warns(bd.DataWarning, match="1 with missing time"):
        assert len(blocks[0]) == len(frame) - 1


@pytest.mark.parametrize("kind", [int, str])
def test_a_sample_of_the_ids_cuts_blocks_that_lose_nobody(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(id_ranges, "MOST_IDS", 400)
    person, year = np.indices((5000, 3)).reshape(2, -1)
    frame = pd.DataFrame({"id": (10_000 + person).astype(kind), "year": 2000 + year, "y": 1.0 + person})
    frame.loc[person < 2000, "y"] = 0.0
    frame.to_parquet(tmp_path / "register", partition_cols=["year"])
    found = id_ranges.survey(parquet.open_dataset(tmp_path / "register"), "id", [])
    assert len(found.sizes) <= 400 and (found.sizes == 3).all()
    blocks = bd.read_blocks(tmp_path / "register", rows=3000, log=True, zeros="keep")
    assert blocks.most_rows == len(frame) and blocks.most_people == pytest.approx(5000, rel=0.2)
    read = list(blocks)
    assert 3 <= len(read) <= 5 and max(map(len, read)) < 4500
    assert sum(len(block.zero_rows) for block in read) == 6000
    whole = bd.read_panel(frame, log=True, zeros="keep")
    pd.testing.assert_frame_equal(pd.concat([block.frame for block in read], ignore_index=True), whole.frame)
