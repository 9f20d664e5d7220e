"""MAP and maximum likelihood over the blocks of a register.

A random sample of the people gives the start and the curvature. Quasi-Newton steps on the gradient of the whole, one
pass each, then find the maximum of the whole.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.provenance import versions
from bayesdyn.core.run import Run
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.census import Census
from bayesdyn.data.errors import DataError, check_choice, check_count
from bayesdyn.inference import block_sums
from bayesdyn.inference.block_sums import BlockShare, Passes, ravel
from bayesdyn.inference.distance import Minimum, QuasiNewton, minimise
from bayesdyn.inference.mode import Mode, curvature, inverse_root
from bayesdyn.inference.register_plan import Peak, RegisterPlan

if TYPE_CHECKING:
    from bayesdyn.inference.bayesian import BayesianModel

_GAIN = 5e-4  # in log density, so that no estimate is 0.03 of a plain standard error from the maximum
_SAMPLE_GAIN = 0.05
_SAMPLE_STEPS = 150
_MOST_PASSES = 200
_MAP_STEP = 1e-6  # for the slopes of the parameters in the coordinates
_SCORE_STEP, _CURVATURE_STEP = 1e-4, 0.02  # in standard errors
#: With more coordinates, the scores and the curvature of the whole would cost several times the search. Those of the
#: sample are then taken, but for a few directions.
_MOST_EXACT, _EXACT_DIRECTIONS, _DIRECTIONS_AT_ONCE = 60, 8, 4
#: The variance that the sample's curvature may decide, as a multiple of what the scores imply.
_MOST_DOUBT = 10

#: ``summed(function, *arguments)`` is the sum of ``function(*arguments, share)`` over some shares.
type Summed = Callable[..., np.ndarray]


class _Objective:
    """The log density in a plan's coordinates, from the sums of the sample or of the whole."""

    def __init__(self, plan: RegisterPlan, summed: Summed, scale: float = 1.0) -> None:
        self.plan = plan
        self.summed = summed
        self.scale = scale
        self.tilt: Any = 0.0  # added to the gradient in the parameters
        self._known: dict[bytes, np.ndarray] = {}

    def sums(self, x: np.ndarray) -> np.ndarray:
        """The log-likelihood, followed by its gradient in the parameters."""
        if (key := x.tobytes()) not in self._known:
            self._known[key] = self.scale * self.summed(block_sums.total, self.plan.params_at(x))
        return self._known[key]

    def _flat(self, x: np.ndarray) -> np.ndarray:
        params = self.plan.params_at(x)
        return ravel(params, params)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivatives of the parameters, with a row for each coordinate."""
        moves = _MAP_STEP * np.eye(len(x))
        return np.array([self._flat(x + move) - self._flat(x - move) for move in moves]) / (2 * _MAP_STEP)

    def _density(self, x: np.ndarray, sums: np.ndarray) -> tuple[float, np.ndarray]:
        prior, d_prior = self.plan.prior(x)
        value = sums[0] + prior + np.sum(self.tilt * self._flat(x))
        return float(value), self.slopes(x) @ (sums[1:] + self.tilt) + d_prior

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            return self._density(x, self.sums(x))

    def climb(self, x: np.ndarray, precision: np.ndarray, gain: float, steps: int) -> Minimum:
        """Maximise, from a guess at minus the Hessian."""

        def height(point: np.ndarray) -> float:
            value = self.sums(point)[0] + self.plan.prior(point)[0]
            return -value if np.isfinite(self.sums(point)).all() else np.inf

        derivatives = QuasiNewton(lambda point: -self(point)[1], precision)
        derivatives.sized = True
        with np.errstate(all="ignore"):
            return minimise(height, derivatives, x, self.plan.within, absolute=gain, max_iterations=steps)

    def bends(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Minus the Hessian times each column of ``directions``, by differences, in one reading of the data."""
        points = x + _CURVATURE_STEP * directions.T
        here = self(x)[1]
        sums = self.scale * self.summed(block_sums.totals, [self.plan.params_at(point) for point in points])
        ahead = np.array([self._density(*pair)[1] for pair in zip(points, sums, strict=True)])
        return (here - ahead).T / _CURVATURE_STEP

    def curvature(self, x: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """Minus the Hessian, by differences along the columns of ``factor``."""
        inner, back = factor.T @ self.bends(x, factor), np.linalg.inv(factor)
        return back.T @ (inner + inner.T) @ back / 2

    def scores(self, x: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The information that people's scores imply, with the prior's; and the variance of the gradient."""
        points = [self.plan.params_at(point) for point in (x, *(x + _SCORE_STEP * factor.T))]
        by_weight, by_square = self.summed(block_sums.score_products, points)
        centring = np.column_stack([-by_weight[1:, 0] / by_weight[0, 0], np.eye(len(x))])
        back = np.linalg.solve(factor.T, centring) / _SCORE_STEP
        information, noise = (self.scale * back @ products @ back.T for products in (by_weight, by_square))
        prior = curvature(self.plan.prior, x, np.eye(len(x)), _SCORE_STEP, self.plan.prior(x)[1])
        return information + np.diag(np.abs(np.diag(prior))), noise


def _root(precision: np.ndarray) -> np.ndarray:
    """Standard errors, none of them above 1, which is a large step in any plan's coordinates."""
    if not np.isfinite(precision).all():
        raise DataError("The model gives the data zero density near its start. Check outliers in y.")
    return inverse_root(precision + np.eye(len(precision)))[0]


def _positive(precision: np.ndarray) -> np.ndarray:
    back = np.linalg.inv(inverse_root(precision)[0])
    return back.T @ back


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
        doubts, directions = np.linalg.eigh((rest / np.maximum(np.abs(values), 1e-10)) @ rest.T)
        if known >= _EXACT_DIRECTIONS and values[0] > 0 and doubts[-1] < _MOST_DOUBT:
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


def _without_profiled(count: int, hessian: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """Profile the last coordinates out of minus the Hessian, and out of variances of the gradient."""
    kept = len(hessian) - count
    response = (
        np.linalg.lstsq(hessian[kept:, kept:], hessian[kept:, :kept])[0] if count else np.empty((0, kept))
    )
    onto = np.hstack([np.eye(kept), -response.T])
    return [onto @ matrix @ onto.T for matrix in (hessian, *others)]


class _Search:
    """The way from the maximum of the sample to that of the whole, and the curvature and scores there."""

    def __init__(self, plan: RegisterPlan, passes: Passes) -> None:
        share = passes.layout(plan.sample)

        def of_sample(function: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
            return function(*arguments, share)

        self.plan = plan
        self.sample, self.whole = _Objective(plan, of_sample), _Objective(plan, passes.sum)
        self.enlarged = _Objective(plan, of_sample, plan.census.totals["people"] / share.weights.sum())
        x = plan.first_point()
        information = self.sample.scores(x, 0.1 * np.eye(len(x)))[0]
        self.factor = _root(information)
        self.start = self.sample.climb(x, information + np.eye(len(x)), _SAMPLE_GAIN, _SAMPLE_STEPS).x
        if not np.isfinite(self.whole.sums(self.start)).all():
            raise DataError(
                "The fit of a sample gives someone in the register zero density. Check outliers in y."
            )

    def stand_in(self, x: np.ndarray) -> _Objective:
        """The sample, enlarged, and tilted to the gradient of the whole, has nearly the curvature of the whole."""
        self.enlarged.tilt = self.whole.sums(x)[1:] - self.enlarged.sums(x)[1:]
        return self.enlarged

    def errors(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Minus the Hessian, the variance of the gradient, and the information that the scores imply."""
        if len(x) <= _MOST_EXACT:
            information, noise = self.whole.scores(x, self.factor)
            return self.whole.curvature(x, _root(information)), noise, information
        stand_in = self.stand_in(x)
        information, noise = stand_in.scores(x, self.factor)
        guess = stand_in.curvature(x, self.factor)
        return _mended(guess, information, partial(self.whole.bends, x)), noise, information

    def climb(self, steps: int) -> Minimum:
        """Take quasi-Newton steps on the whole, from the sample's maximum and curvature."""
        guess = _positive(self.stand_in(self.start).curvature(self.start, self.factor))
        return self.whole.climb(self.start, guess, _GAIN, steps)


def _maximise(plan: RegisterPlan, passes: Passes, max_passes: int) -> tuple[Peak, Sequence[str]]:
    search = _Search(plan, passes)
    whole, many = search.whole, len(search.start) > _MOST_EXACT
    found = search.climb(max_passes)
    hessian, noise, information = search.errors(found.x)
    x, loglik = found.x, float(whole.sums(found.x)[0])
    value, gradient = whole(x)
    sampled = ["the variance of the scores", "most of the curvature"] if many else []
    hessian, noise, information = _without_profiled(plan.profiled, hessian, noise, information)

    kept = len(hessian)
    root, definite = inverse_root(hessian)
    problems = []
    if not found.converged or (plan.within is None and np.sum((gradient[:kept] @ root) ** 2) > 100 * _GAIN):
        problems.append("The maximum was not found. Raise max_iterations, or simplify the model.")
    elif not definite and plan.within is None:
        problems.append(
            "The log density is flat or not at a peak. Simplify the model, or tighten the priors."
        )

    def density(point: np.ndarray) -> tuple[float, np.ndarray]:
        height, slope = whole(np.append(point, x[kept:]))
        return height, slope[:kept]

    mode = Mode(x[:kept], value, root, problems)
    peak = Peak(mode, plan.params_at(x), loglik, gradient[:kept], hessian, noise, information, density)
    if not problems and (tilt := plan.correct(peak, passes)) is not None:
        moved = x + root @ (whole.slopes(x) @ tilt @ root)
        peak = peak._replace(mode=mode._replace(x=moved), params=plan.params_at(moved))
    return peak, sampled


def _folder(checkpoint: PathLike | None) -> Path | None:
    if checkpoint is None:
        return None
    folder = Path(checkpoint).expanduser()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint takes a folder, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def estimate(
    model: "BayesianModel",
    plan_type: type[RegisterPlan],
    method: str,
    blocks: PanelBlocks,
    whole: Census,
    run: Run,
    *,
    max_iterations: int = _MOST_PASSES,
    robust: bool = True,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """Maximise the likelihood of all blocks."""
    check_count("max_iterations", max_iterations, 1)
    check_choice("value of robust", robust, (True, False))
    folder = _folder(checkpoint)
    plan = plan_type(model, method, whole, run)
    template = plan.template.with_params({})  # without what it has computed, which need not travel
    with_zeros = "zeros" in model.honours(method)
    layout = BlockShare(partial(plan.share, template), with_zeros, whole.rule, whole.mean_weight)
    key = repr((model, template.context, whole.fingerprint, whole.totals.tolist(), versions()))
    passes = Passes(blocks, layout, run.workers, key, folder)
    try:
        peak, sampled = _maximise(plan, passes, max_iterations)
        result = plan.estimate(peak, robust)
    finally:
        passes.close()
    result.details |= {"loglik": peak.loglik, "passes": passes.count}
    if sampled:
        result.notes.append(
            f"In the errors, a random {plan.sample.n_people:,} people give {' and '.join(sampled)}."
        )
    return result
