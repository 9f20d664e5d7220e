"""From a minimum to an estimate with sandwich errors, for minimum distance and likelihood alike."""

import numpy as np

from bayesdyn.components import bounds, trade_off, wald
from bayesdyn.components.objective import SandwichParts
from bayesdyn.components.parameters import ParameterVector
from bayesdyn.components.process import ComponentsProcess
from bayesdyn.core.estimate import SIDE_ERRORS, Estimate
from bayesdyn.inference import asymptotic
from bayesdyn.inference.asymptotic import invert
from bayesdyn.inference.distance import Minimum
from bayesdyn.inference.minimum_distance import shorten


def point_estimate(
    vector: ParameterVector, minimum: Minimum, bound: bounds.Binding, notes: list[str]
) -> Estimate:
    """Return the estimate without its errors."""
    process = ComponentsProcess(vector.model, vector.unpack(vector.expand(bound.x)), vector.context)
    estimate = Estimate(process, minimum.value, notes=[*notes, *bound.notes], flags=dict(bound.flags))
    estimate.flags |= dict.fromkeys(vector.model.fixed, "fixed")
    estimate.details["on_bound"] = [name for name, flag in bound.flags.items() if "bound" in flag]
    if not minimum.converged:
        estimate.problems.append("The search did not converge. Raise max_iterations or simplify the model.")
    if bound.idle.any():
        names = shorten(np.array(vector.labels)[bound.idle].tolist())
        estimate.problems.append(
            f"A component is estimated to be absent, so the values of {names} mean nothing. Switch it off."
        )
    return estimate


def add_errors(
    estimate: Estimate,
    vector: ParameterVector,
    bound: bounds.Binding,
    parts: SandwichParts,
    rng: np.random.Generator,
    search: trade_off.Search | None = None,
) -> None:
    """Check the rank at the estimate; add errors, draws and tests.

    ``search`` minimises the criterion again within narrower limits.
    """
    gradient, curvature, noise = parts
    # An estimate may land on a constraint by chance, and errors that took it as known would be far too
    # small. Constraints are imposed only as far as there are no errors otherwise.
    basis = np.eye(len(gradient))[:, ~bound.idle]
    inverse, flat = invert(basis.T @ curvature @ basis)
    if flat.size:
        basis = np.eye(len(gradient))[:, ~bound.held]
        inverse, flat = invert(basis.T @ curvature @ basis)
        estimate.notes.append("The errors take a parameter on its bound as known, so they may be too small.")
    if flat.size and len(bound.rows):
        basis = bounds.free_directions(bound)
        inverse, flat = invert(basis.T @ (curvature + bounds.edge_curvature(vector, bound, gradient)) @ basis)
        estimate.notes.append("The errors take every binding constraint as known, so they may be too small.")
    if flat.size:
        involved = np.abs(basis) @ (np.abs(flat).max(axis=1) > 0.05) > 1e-6
        names = shorten(np.array(vector.labels)[involved].tolist())
        estimate.problems.append(
            f"At the estimate the data cannot tell apart {names}, so there are no errors. Simplify the model."
        )
    if flat.size or noise is None:
        return
    bread = basis @ inverse @ basis.T
    units = vector.units[vector.free]
    covariance = bread @ noise @ bread
    curve = None if search is None else trade_off.follow(vector, bound.x, covariance, bread, search)
    asymptotic.attach(
        estimate,
        bound.x,
        covariance,
        rng,
        unpack=lambda x: vector.unpack(vector.expand(x)),
        repair=vector.repair,
        bend=None if curve is None else curve.bent,
    )
    estimate.se = vector.errors(covariance)
    if curve is not None and (sides := curve.side_errors()):
        estimate.details[SIDE_ERRORS] = {vector.labels[i]: (sides[i] * units[i]).tolist() for i in sides}
        estimate.notes.append(
            f"The intervals of {shorten([vector.labels[i] for i in sides])} are longer than their standard errors "
            "suggest: they follow the fits that have rho at either end of its own. Quote the intervals."
        )

    if (tests := wald.one_step(vector, bound, parts)) is not None:
        wald.store(estimate, tests)
