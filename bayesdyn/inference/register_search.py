"""The way from the maximum of a sample to that of a register, and the curvature and scores there.

The sample gives the start and the curvature. Quasi-Newton steps on the gradient of the whole, one pass each, then find
the maximum of the whole. With many parameters and many people, a raked sample leads most of the way.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayesdyn.data.errors import DataError
from bayesdyn.inference.block_sums import Passes
from bayesdyn.inference.mode import inverse_root
from bayesdyn.inference.raking import RakedSample, Reweighable
from bayesdyn.inference.register_plan import RegisterPlan
from bayesdyn.inference.summed_density import SummedDensity, Summit

GAIN = 5e-4  # in log density, so that no estimate is 0.03 of a plain standard error from the maximum
_SAMPLE_GAIN = 0.05
_SAMPLE_STEPS = 150
#: With more coordinates, the scores and the curvature of the whole would cost several times the search. Those of the
#: sample are then taken, but for a few directions.
_MOST_EXACT, _EXACT_DIRECTIONS, _DIRECTIONS_AT_ONCE = 60, 8, 4
#: The variance that the sample's curvature may decide, as a multiple of what the scores imply.
_MOST_DOUBT = 10
_WRONG_WAY = 0.01  # the most that a curvature of the wrong sign counts for, as a multiple of the scores'
#: A round of raking costs about 80 gradients of the sample, which pays only if the register is so many times larger.
_RAKING_SCALE = 8
_RAKING_ROUNDS, _RAKED_STEPS = 20, 25
_NEAR = 1.0  # in log density below the maximum; the curvature is then the same as there


class Sandwich(NamedTuple):
    """What the standard errors are made of."""

    hessian: np.ndarray  # minus it
    noise: np.ndarray  # the variance of the gradient
    information: np.ndarray  # what the scores imply for the curvature


def _root(precision: np.ndarray) -> np.ndarray:
    """Standard errors, none of them above 1, which is a large step in any plan's coordinates."""
    if not np.isfinite(precision).all():
        raise DataError("The model gives the data zero density near its start. Check outliers in y.")
    return inverse_root(precision + np.eye(len(precision)))[0]


def _cautious(hessian: np.ndarray, information: np.ndarray) -> np.ndarray:
    """A curvature to take steps by: a sample's nearly flat directions would send them far astray."""
    basis = _root(information)
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    back = vectors.T @ np.linalg.inv(basis)
    return back.T @ (np.maximum(np.abs(values), 1 / _MOST_DOUBT)[:, None] * back)


def _mended(
    hessian: np.ndarray, information: np.ndarray, bends: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Put the whole's curvature in place of a sample's where that is least for its scores, and so most doubtful.

    It goes on, a few directions at a time, for as long as the sample would decide one that is nearly flat.
    """
    basis = _root(information)
    inner = basis.T @ hessian @ basis
    for known in range(0, len(inner), _DIRECTIONS_AT_ONCE):
        values, vectors = np.linalg.eigh(inner)
        rest = vectors[known:]
        # However steeply the sample curves the wrong way, that direction is doubtful.
        sizes = np.where(values > 0, values, np.minimum(-values, _WRONG_WAY))
        doubts, directions = np.linalg.eigh((rest / np.maximum(sizes, 1e-10)) @ rest.T)
        if known >= _EXACT_DIRECTIONS and doubts[-1] < _MOST_DOUBT:
            break
        turn = block_diag(np.eye(known), directions[:, ::-1])
        basis, inner = basis @ turn, turn.T @ inner @ turn
        new = slice(known, known + _DIRECTIONS_AT_ONCE)
        exact = basis.T @ bends(basis[:, new])
        inner[:, new], inner[new] = exact, exact.T
        inner = (inner + inner.T) / 2
        if not np.isfinite(inner).all():
            raise DataError("The density is not finite next to the maximum found. Check outliers in y.")
    back = np.linalg.inv(basis)
    return back.T @ inner @ back


class RegisterSearch:
    """Holds the sample, its own maximum, and the density of the whole."""

    def __init__(self, plan: RegisterPlan, passes: Passes) -> None:
        share = passes.layout(plan.sample)
        scale = plan.census.totals["people"] / share.weights.sum()
        sample = SummedDensity.of_share(plan, share)
        self.enlarged = SummedDensity.of_share(plan, share, scale)
        self.whole = SummedDensity(plan, passes.sum)
        x = plan.first_point()
        self.is_exact = len(x) <= _MOST_EXACT
        information = sample.scores(x, 0.1 * np.eye(len(x)))[0]
        self.factor = _root(information)
        self.start = sample.climb(x, information + np.eye(len(x)), _SAMPLE_GAIN, _SAMPLE_STEPS)
        if not np.isfinite(self.whole.height(self.start.x)):
            raise DataError(
                "The fit of a sample gives someone in the register zero density. Check outliers in y."
            )
        self.raked = None
        if not self.is_exact and scale >= _RAKING_SCALE and isinstance(share, Reweighable):
            self.raked = RakedSample(self.whole, share, scale, self.factor)

    def run(self, steps: int) -> tuple[Summit, Sandwich]:
        """Find the maximum of the whole, in at most so many steps of each kind."""
        x = self.start.x if self.raked is None else self._led_by(self.raked, min(steps, _RAKING_ROUNDS))
        guess = self._of_sample(x)
        found = self.whole.climb(x, _cautious(guess.hessian, guess.information), GAIN, steps)
        if self.is_exact:
            information, noise = self.whole.scores(found.x, self.factor)
            return found, Sandwich(self.whole.curvature(found.x, _root(information)), noise, information)
        if self.whole.height(found.x) - self.whole.height(x) > _NEAR:
            guess = self._of_sample(found.x)
        hessian = _mended(guess.hessian, guess.information, partial(self.whole.bends, found.x))
        return found, guess._replace(hessian=hessian)

    def _led_by(self, raked: RakedSample, rounds: int) -> np.ndarray:
        """Go to the maximum of the raked sample, and rake again there, until that promises little more."""
        whole, best, trial = self.whole, self.start.x, self.start.x
        precision, steps = raked.scale * self.start.precision, _RAKED_STEPS
        for _ in range(rounds):
            raked.learn(trial)
            stand_in = raked.stand_in(best)
            trial, _, precision = stand_in.climb(best, precision, _SAMPLE_GAIN, steps)
            promised = stand_in.height(trial) - stand_in.height(best)
            if whole.height(trial) > whole.height(best):
                best = trial
            else:
                steps = max(steps // 2, 1)
            if promised < _NEAR:
                break
        return best

    def _of_sample(self, x: np.ndarray) -> Sandwich:
        """The sample, enlarged, and tilted to the gradient of the whole, has nearly the curvature of the whole."""
        enlarged = self.enlarged.tilted_to(self.whole, x)
        information, noise = enlarged.scores(x, self.factor)
        stand_in = enlarged if self.raked is None else self.raked.stand_in(x)
        # What the data say of a parameter can change a thousandfold on the way, so the differences are scaled anew.
        return Sandwich(stand_in.curvature(x, _root(information / enlarged.scale)), noise, information)
