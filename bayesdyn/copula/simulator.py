"""The residuals that the correction for individual effects simulates: the copula's chain, and what real earnings add.

Demeaning turns skewed shocks into mobility that varies with rank, and noise into low persistence. A simulator
that lacked them would take both for features of the copula.
"""

from functools import lru_cache

import numpy as np

from bayesdyn.copula import first_stage, sieve_ml
from bayesdyn.copula.copulas import make_copula
from bayesdyn.copula.marginal import normal_pdf
from bayesdyn.copula.replicas import Replicas
from bayesdyn.copula.search import Coordinates, Extra

_SANE = (-2.5, 2.5)  # past these a shape is all but a few outliers
# With all at zero, residuals are normal and their ranks follow the copula. The shocks' come first.
EXTRAS = {
    "shock_skew": Extra(0.5, *_SANE),
    "shock_tails": Extra(1.0, *_SANE),
    "shock_lean": Extra(0.5, *_SANE),
    "shock_peak": Extra(0.7, *_SANE),
    "level_skew": Extra(0.15, *_SANE),  # beyond what the shocks and the autoregression give it
    "level_tails": Extra(0.5, *_SANE),
    "noise_variance": Extra(1.0, 0.0, 20.0, start=0.1),  # over that of the chain
    "noise_skew": Extra(0.5, *_SANE),
    "noise_tails": Extra(1.0, *_SANE),
    "volatility_variance": Extra(0.3, 0.0, 1.5),  # of the log of a person's own scale
}
BURN_IN = 8  # periods before her first, in which skewed shocks give the chain its shape
_OF_THE_CHAIN = 4

_SPACING = 0.05
_GRID = _SPACING * np.arange(-240, 241)
_MIDDLES = _GRID[1:] - _SPACING / 2
_BELL = np.exp((1 - _MIDDLES**2) / 2)
# What a skew, tails, a lean and a peak each add to the log slope of a quantile function in the normal quantile.
_SHAPES = np.array(
    [2.5 * np.tanh(_MIDDLES / 2.5), np.log(np.hypot(1, _MIDDLES)), _MIDDLES * _BELL, _MIDDLES**2 * _BELL]
)


class Normals:
    """Standard normal values, which can be given other shapes."""

    def __init__(self, values: np.ndarray) -> None:
        position = np.clip(np.nan_to_num(values) - _GRID[0], 0, _MIDDLES[-1] - _GRID[0]) / _SPACING
        self._cell = position.astype(np.intp)
        self._fraction = position - self._cell

    def shaped(self, *shape: float) -> np.ndarray:
        """Stretch them by the first few of ``_SHAPES``, keeping the mean at 0 and the variance at 1."""
        table = np.r_[0, np.cumsum(np.exp(shape @ _SHAPES[: len(shape)]))]
        table -= np.average(table, weights=normal_pdf(_GRID))
        table /= np.sqrt(np.average(table**2, weights=normal_pdf(_GRID)))
        return table[self._cell] + self._fraction * np.diff(table)[self._cell]


class Simulator:
    """Residuals before demeaning, at any point of a chart with ``EXTRAS``, always from the same random numbers."""

    def __init__(self, rows: Replicas, chart: Coordinates) -> None:
        self.rows = rows
        self.chart = chart
        self._shocks = Normals(rows.shocks)
        self._noise = Normals(rows.noise)
        self._chain = lru_cache(maxsize=1)(self._run_chain)

        # Demeaning swells the first and last periods' residuals, but leaves changes as they are.
        ranked = rows.ranked
        later = ranked.later
        change = np.tile(np.diff(ranked.regression.residual)[later - 1], 2)
        ends = np.r_[later - 1, later]
        self.scale = first_stage.period_scales(
            change, ranked.period[ends], ranked.row_weights[ends], len(ranked.dates)
        )
        self.row_scale = rows.tiled(self.scale[ranked.period])

    def score(self, point: np.ndarray) -> np.ndarray:
        """The mobility score by row of the data."""
        return self.rows.ranked.x["mobility"] @ self.chart.copula(point).get("direction", np.zeros(0))

    def _run_chain(self, *values: float) -> Normals:
        point = np.array(values)
        copula = make_copula(self.chart.kind, sieve_ml.natural(self.chart.copula(point)))
        shocks = self._shocks.shaped(*values[-_OF_THE_CHAIN:])
        return Normals(self.rows.chain(copula, self.score(point), shocks))

    def symmetric(self, point: np.ndarray) -> np.ndarray:
        """A point like this one, at which residuals are as likely as their mirror image."""
        free = self.chart.unravel(point)
        if "rho" in free:
            free["rho"][:, 1::2] = 0
        if "log_scale" in free:
            free["log_scale"][:, ::2] = 0
        extras = self.chart.extras_at(point)
        even = [0.0 if name.endswith(("skew", "lean")) else value for name, value in extras.items()]
        return np.r_[self.chart.ravel(free), even]

    def _skew_of_the_bend(self, point: np.ndarray) -> float:
        """Shocks added to a bent autoregression skew its level, which the sieve takes out again. To first order."""
        bent = self.chart.kind == "sieve" and self.chart.shapes["rho"][1] > 1
        return 2 * point[0] ** 2 * point[1] if bent else 0.0

    def __call__(self, point: np.ndarray) -> np.ndarray:
        extras = self.chart.extras_at(point)
        chain = self._chain(*point[: self.chart.size + _OF_THE_CHAIN].tolist())
        level = chain.shaped(extras["level_skew"] + self._skew_of_the_bend(point), extras["level_tails"])
        noise = self._noise.shaped(extras["noise_skew"], extras["noise_tails"])
        own_scale = np.exp(np.sqrt(extras["volatility_variance"]) * self.rows.traits)[self.rows.person]
        return self.row_scale * own_scale * (level + np.sqrt(extras["noise_variance"]) * noise)
