"""MAP and maximum likelihood over the blocks of a register: from a family's plan to its estimate."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.provenance import versions
from bayesdyn.core.run import Run
from bayesdyn.data.atomic import PathLike
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.census import Census
from bayesdyn.data.errors import check_choice, check_count
from bayesdyn.inference.block_sums import BlockShare, Passes
from bayesdyn.inference.mode import Mode, inverse_root
from bayesdyn.inference.register_plan import Peak, RegisterPlan
from bayesdyn.inference.register_search import GAIN, RegisterSearch

if TYPE_CHECKING:
    from bayesdyn.inference.bayesian import BayesianModel

_MOST_PASSES = 200


def _without_profiled(count: int, hessian: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """Profile the last coordinates out of minus the Hessian, and out of variances of the gradient."""
    kept = len(hessian) - count
    response = (
        np.linalg.lstsq(hessian[kept:, kept:], hessian[kept:, :kept])[0] if count else np.empty((0, kept))
    )
    onto = np.hstack([np.eye(kept), -response.T])
    return [onto @ matrix @ onto.T for matrix in (hessian, *others)]


def _maximise(plan: RegisterPlan, passes: Passes, max_passes: int) -> tuple[Peak, Sequence[str]]:
    search = RegisterSearch(plan, passes)
    whole = search.whole
    found, errors = search.run(max_passes)
    x, loglik = found.x, float(whole.sums(found.x)[0])
    value, gradient = whole(x)
    sampled = [] if search.is_exact else ["the variance of the scores", "most of the curvature"]
    hessian, noise, information = _without_profiled(plan.profiled, *errors)

    kept = len(hessian)
    root, definite = inverse_root(hessian)
    problems = []
    if not found.converged or (plan.within is None and np.sum((gradient[:kept] @ root) ** 2) > 100 * GAIN):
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
