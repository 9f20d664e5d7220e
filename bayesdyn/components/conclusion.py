"""From a minimum to an estimate with sandwich errors, for minimum distance and likelihood alike."""

import numpy as np

from bayesdyn.components import bounds, wald
from bayesdyn.components.criterion import shorten
from bayesdyn.components.layout import Layout
from bayesdyn.components.process import ComponentsProcess
from bayesdyn.core.estimate import Estimate
from bayesdyn.inference.distance import Minimum, normal_draws

_DRAWS = 1000


def point_estimate(layout: Layout, minimum: Minimum, bound: bounds.Binding, notes: list[str]) -> Estimate:
    """Return the estimate without its errors."""
    process = ComponentsProcess(layout.model, layout.unpack(layout.expand(bound.x)), layout.context)
    estimate = Estimate(process, minimum.value, notes=[*notes, *bound.notes], flags=dict(bound.flags))
    estimate.details["on_bound"] = [name for name, flag in bound.flags.items() if "bound" in flag]
    if not minimum.converged:
        estimate.problems.append("The search did not converge. Raise max_iterations or simplify the model.")
    if bound.idle.any():
        names = shorten(np.array(layout.labels)[bound.idle].tolist())
        estimate.problems.append(
            f"A component is estimated to be absent, so the values of {names} mean nothing. Switch it off."
        )
    return estimate


def add_errors(
    estimate: Estimate,
    layout: Layout,
    bound: bounds.Binding,
    derivatives: tuple[np.ndarray, np.ndarray],
    noise: np.ndarray | None,
    rng: np.random.Generator,
) -> None:
    """Check the rank at the estimate; add errors, draws and tests. ``noise`` is the gradient's variance."""
    gradient, curvature = derivatives
    # An estimate may land on a constraint by chance, and errors that took it as known would be far too
    # small. Constraints are imposed only as far as there are no errors otherwise.
    basis = np.eye(len(gradient))[:, ~bound.idle]
    inverse, flat = _invert(basis.T @ curvature @ basis)
    if flat.size:
        basis = np.eye(len(gradient))[:, ~bound.held]
        inverse, flat = _invert(basis.T @ curvature @ basis)
        estimate.notes.append("The errors take a parameter on its bound as known, so they may be too small.")
    if flat.size and len(bound.rows):
        basis = bounds.free_directions(bound)
        inverse, flat = _invert(
            basis.T @ (curvature + bounds.edge_curvature(layout, bound, gradient)) @ basis
        )
        estimate.notes.append("The errors take every binding constraint as known, so they may be too small.")
    if flat.size:
        involved = np.abs(basis) @ (np.abs(flat).max(axis=1) > 0.05) > 1e-6
        names = shorten(np.array(layout.labels)[involved].tolist())
        estimate.problems.append(
            f"At the estimate the data cannot tell apart {names}, so there are no errors. Simplify the model."
        )
    if flat.size or noise is None:
        return
    bread = basis @ inverse @ basis.T
    covariance, units = bread @ noise @ bread, layout.units[layout.free]
    errors = np.full(layout.size, np.nan)
    errors[layout.free] = np.where(bound.held, np.nan, np.sqrt(np.abs(np.diag(covariance))) * units)
    estimate.se = layout.unpack(errors)
    # Repairing a draw moves it off the ridge that fits the data, so those that need least repair are kept.
    candidates = normal_draws(bound.x, covariance, rng, 8 * _DRAWS)
    repaired = layout.repair(candidates)
    moved = np.round(np.linalg.norm(repaired - candidates, axis=1), 10)
    draws = repaired[np.sort(np.argsort(moved, kind="stable")[:_DRAWS])]
    estimate.draws = estimate.process.stack(layout.unpack(layout.expand(draws)))

    # Tests start one Newton step off the bounds, where the estimator is normal even if the truth is on one.
    used = np.flatnonzero(~bound.idle)
    inverse, flat = _invert(curvature[np.ix_(used, used)], definite=False)
    if not flat.size:
        spread = inverse @ noise[np.ix_(used, used)] @ inverse * np.outer(units[used], units[used])
        estimate.details["wald"] = {
            "parameters": [layout.labels[i] for i in used],
            "estimate": ((bound.x[used] - inverse @ gradient[used]) * units[used]).tolist(),
            "covariance": spread.tolist(),
        }
        if len(table := wald.usual_tests(estimate.details["wald"])):
            estimate.tables["Wald tests"] = table


def _invert(matrix: np.ndarray, definite: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse of a symmetric matrix, and in columns the directions in which it has none."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    good = (values if definite else np.abs(values)) > 1e-12
    return (vectors[:, good] / values[good]) @ vectors[:, good].T / np.outer(scale, scale), vectors[:, ~good]
