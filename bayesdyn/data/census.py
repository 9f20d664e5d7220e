"""What one pass over a register finds: sums of the whole, and a random sample of its people."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data import sampling
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel

#: Ways to give someone whose weight changes by wave a single one; see ``sampling.by_person``.
RULES = ("mean", "first")


def rows_of(block: Panel, with_zeros: bool) -> pd.DataFrame:
    """Return the id, time, y, age and weight of the rows that count. Without earnings, y is missing."""

    def core(frame: pd.DataFrame) -> pd.DataFrame:
        weight = 1.0 if block.weights is None else frame[block.weights].to_numpy(float)
        return frame.filter(["id", "time", "y", "age"]).assign(weight=weight)

    rows = core(block.frame).assign(age=block.row_ages if block.has_age else np.nan)
    if not (with_zeros and block.has_zeros):
        return rows
    rows = pd.concat([rows, core(block.zero_rows)]).sort_values(["id", "time"], ignore_index=True)
    # Ages follow from one date of birth, as in `Panel.wide`.
    elapsed = (rows["time"] - rows["time"].min()) / block.step * block.years_per_period
    at_start, person = rows["age"].astype(float) - elapsed, rows["id"]
    known = at_start.where(rows["y"].notna()).groupby(person, observed=True).transform("first")
    return rows.assign(age=known.fillna(at_start.groupby(person, observed=True).transform("first")) + elapsed)


def own_weights(rows: pd.DataFrame) -> pd.DataFrame:
    """Return each person's weight by either rule, as the source has it, and her mean y."""
    columns = {
        "mean": rows["weight"],
        "first": rows["weight"].where(rows["weight"] > 0),
        "level": rows["y"].fillna(rows["y"].min()),
    }
    by_person = pd.DataFrame(columns).groupby(rows["id"].to_numpy())
    return by_person.agg({"mean": "mean", "first": "first", "level": "mean"}).fillna(0)


def _in_sample(ids: pd.Series, share: float) -> np.ndarray:
    """Someone's chance depends on her id alone, so the sample is the same however the blocks are cut."""
    codes, distinct = pd.factorize(ids)
    return (sampling.id_hashes(distinct) / 2.0**64 < share)[codes]


class _Count(NamedTuple):
    """A block's part of a census."""

    sums: dict[str, pd.DataFrame]  # by rule and date
    totals: dict[str, pd.Series]  # by rule
    extremes: pd.DataFrame
    drift: np.ndarray
    frame: pd.DataFrame
    zeros: pd.DataFrame
    regressions: list[Any]
    settings: dict[str, Any]
    fingerprint: str


def _sums_by_date(rows: pd.DataFrame, weights: np.ndarray) -> pd.DataFrame:
    """Weighted sums over the rows with earnings, and under ``all`` over those without too."""
    earns, y, age = rows["y"].notna(), rows["y"], rows["age"].astype(float)
    terms = {"mass": earns, "y": y, "y2": y**2, "age": age * earns, "age2": age**2 * earns}
    weighted = pd.DataFrame(terms | {"all": 1.0, "all age": age}).astype(float).mul(weights, axis=0)
    return weighted.assign(rows=earns).groupby(rows["time"]).sum()


def _count(with_zeros: bool, share: float, block: Panel) -> _Count:
    rows = rows_of(block, with_zeros)
    people = own_weights(rows)
    position = people.index.get_indexer(rows["id"])
    frame, zeros = (table[_in_sample(table["id"], share)] for table in (block.frame, block.zero_rows))
    regressions = [
        fitted if fitted.effects is None else replace(fitted, effects=fitted.effects[frame["id"].unique()])
        for fitted in block.regressions
    ]
    counted = people[people["first"] > 0]
    facts = {"people": len(people), "earners": block.n_people, "zeros": len(block.zero_rows)}
    return _Count(
        {rule: _sums_by_date(rows, people[rule].to_numpy()[position]) for rule in RULES},
        {
            rule: pd.Series(facts | {"weight": people[rule].sum(), "weight2": people[rule] @ people[rule]})
            for rule in RULES
        },
        rows[["y", "age"]].astype(float).agg(["min", "max"]),
        sampling.drift_sums(*(counted[name].to_numpy() for name in ("mean", "first", "level"))),
        frame,
        zeros,
        regressions,
        block.settings(),
        block.fingerprint,
    )


@dataclass(frozen=True)
class Census:
    """The facts of a whole register.

    Attributes
    ----------
    sample
        A random part of the people, or all of them if they are few.
    rule
        Which of ``RULES`` gives each person her weight.
    totals
        The ``people`` who count, the ``earners`` among them, their ``weight`` and its square, and the ``zeros``.
    by_date
        Weighted sums of 1, y, age and their squares.
    extremes
        The least and the greatest y and age.
    """

    sample: Panel
    is_whole: bool
    rule: str
    totals: pd.Series
    by_date: pd.DataFrame
    extremes: pd.DataFrame
    fingerprint: str

    @property
    def mean_weight(self) -> float:
        """What people's weights are divided by, so that they average 1."""
        return float(self.totals["weight"] / self.totals["people"])

    def mean_and_sd(self, name: str) -> tuple[float, float]:
        """Return those of ``"y"`` or ``"age"`` in the rows with earnings."""
        sums = self.by_date.sum()
        mean = sums[name] / sums["mass"]
        variance = max(sums[f"{name}2"] / sums["mass"] - mean**2, 0.0)
        return float(mean), float(np.sqrt(variance * sums["rows"] / (sums["rows"] - 1)))

    def summary(self) -> dict[str, Any]:
        """Return the entries of a fit's summary of its data in which the whole differs from the sample."""
        dates = self.by_date.index[self.by_date["rows"] > 0]
        facts: dict[str, Any] = {
            "people": int(self.totals["earners"]),
            "rows": int(self.by_date["rows"].sum()),
            "first period": int(dates.min()),
            "last period": int(dates.max()),
            "fingerprint": self.fingerprint,
        }
        facts["mean of y"], facts["s.d. of y"] = self.mean_and_sd("y")
        if self.sample.has_age:
            facts["mean age"] = self.mean_and_sd("age")[0]
        if self.sample.weighted:
            facts["effective people"] = float(self.totals["weight"] ** 2 / self.totals["weight2"])
        return facts


def _joined(counts: Sequence[_Count], blocks: PanelBlocks) -> Panel:
    frames, zeros = (
        [table for table in tables if len(table)]
        for tables in zip(*((count.frame, count.zeros) for count in counts), strict=True)
    )
    if not frames:
        raise DataError(
            "A random sample of the register has nobody who earns. Select the earners with where."
        )
    regressions = [
        own[0] if own[0].effects is None else replace(own[0], effects=pd.concat([r.effects for r in own]))
        for own in zip(*(count.regressions for count in counts), strict=True)
    ]
    dropped = dict(sum((Counter(count.settings["dropped"]) for count in counts), Counter()))
    settings: dict[str, Any] = counts[0].settings | {"dropped": dropped, "steps": blocks.steps}
    return Panel(
        pd.concat(frames), zeros=pd.concat(zeros) if zeros else None, regressions=regressions, **settings
    )


def take(blocks: PanelBlocks, most_cells: int, workers: Any, with_zeros: bool = False) -> Census:
    """Read every block once. The sample has about ``most_cells`` people times periods, at most."""
    share = most_cells / (blocks.most_people * len(blocks.times))
    counts: list[_Count] = blocks.map(partial(_count, with_zeros, share), workers, "Reading the register")
    rule = "first" if sampling.drift_follows_earnings(sum(count.drift for count in counts)) else "mean"  # type: ignore[arg-type]
    extremes = pd.concat(count.extremes for count in counts).agg(["min", "max"])
    return Census(
        _joined(counts, blocks),
        share >= 1,
        rule,
        pd.DataFrame(count.totals[rule] for count in counts).sum(),
        pd.concat(count.sums[rule] for count in counts).groupby(level=0).sum(),
        extremes,
        hashlib.sha256("".join(count.fingerprint for count in counts).encode()).hexdigest()[:16],
    )
