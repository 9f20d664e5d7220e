"""The one way from a fit to another of the same kind.

Bootstraps, folds, holdouts and simulation checks all derive their panels here, so that weights, periods
without earnings and the first stage follow.
"""

from typing import NamedTuple

import numpy as np

from bayesdyn.core.process import Process
from bayesdyn.data.panel import Panel


class Split(NamedTuple):
    """People to fit on, and people to score."""

    training: Panel
    held_out: Panel


def _with_first_stage_repeated(derived: Panel, source: Panel) -> Panel:
    # The first stage of a larger panel cannot be repeated on a part of it, so it is held fixed.
    return derived.repeat_first_stage() if source.owns_first_stage else derived


def resampled(panel: Panel, rng: np.random.Generator) -> Panel:
    """Draw people with replacement, and repeat the first stage on them."""
    return _with_first_stage_repeated(panel.resample(rng), panel)


def repeated(panel: Panel, counts: np.ndarray) -> Panel:
    """Take each person so many times, and repeat the first stage on them."""
    return _with_first_stage_repeated(panel.repeated(counts), panel)


def simulated(process: Process, like: Panel, rng: np.random.Generator) -> Panel:
    """Simulate a panel with the design of another, and repeat the first stage on it."""
    return _with_first_stage_repeated(process.simulate(like=like, seed=rng), like)


def split(panel: Panel, held: np.ndarray) -> Split:
    """Hold out the people marked True. The first stage is estimated without them, and applied to them."""
    ids = panel.wide().ids
    training = _with_first_stage_repeated(panel.select(ids[~held]), panel)
    held_out = panel.select(ids[held])
    return Split(training, held_out.with_first_stage_of(training) if panel.owns_first_stage else held_out)
