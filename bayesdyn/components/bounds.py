"""Which constraints bind at an estimate, and the directions in which it is still free."""

from typing import NamedTuple

import numpy as np

from bayesdyn.components.parameters import ALPHA, BETA, COV, INITIAL, RHO, THETA, ParameterVector

_CLOSE = 1e-8


class Binding(NamedTuple):
    """The constraints that hold with equality."""

    x: np.ndarray  # the estimate, exactly on its bounds
    held: np.ndarray  # entries with no standard error: on a bound, or idle
    idle: np.ndarray  # entries that belong to a component whose variance is zero
    rows: np.ndarray  # further combinations of entries that cannot move
    edge: bool  # whether intercept and slope are perfectly correlated
    flags: dict[str, str]
    notes: list[str]


def unbound(x: np.ndarray) -> Binding:
    """Return the description of a point at which nothing binds."""
    none = np.zeros(len(x), bool)
    return Binding(x, none, none, np.empty((0, len(x))), False, {}, [])


def binding(vector: ParameterVector, x: np.ndarray) -> Binding:
    """Find the constraints that bind at a possible point."""
    (lower, upper), labels, eye = vector.box, np.array(vector.labels), np.eye(len(x))
    x = np.where(x < lower + _CLOSE, lower, np.where(x > upper - _CLOSE, upper, x))
    held, idle = (x == lower) | (x == upper), np.zeros(len(x), bool)
    rows, flags, notes, edge = [eye[:0]], {}, [], False
    if vector.cone is not None:
        (alpha, cov), (_, beta) = vector.cone
        if held[alpha] or held[beta]:
            x[cov], held[cov] = 0, True
        elif edge := bool(x[cov] ** 2 > (1 - 1e-6) * x[alpha] * x[beta]):
            rows.append(x[beta] * eye[[alpha]] + x[alpha] * eye[[beta]] - 2 * x[cov] * eye[[cov]])
            flags["cov_alpha_beta"] = f"on its bound: correlation {np.sign(x[cov]):+.0f}"
            notes.append(
                "The constraint that intercepts and slopes have a possible correlation binds: cov_alpha_beta "
                f"is on its bound, a correlation of {np.sign(x[cov]):+.0f}."
            )
    for shock, (at, terms) in vector.profiles.items():
        zero = terms @ x[at] < _CLOSE
        if zero.all():
            x[at], held[at] = 0, True
        elif zero[1:].any():
            rows.append(terms[zero] @ eye[at])
            flags |= dict.fromkeys(labels[at].tolist(), "on its bound at some ages")
            notes.append(f"The constraint that var_{shock} is not negative binds at some ages.")
    ar, noise, loadings = vector.shocks["ar"], vector.shocks["transitory"], vector.loadings
    for variances, others in (
        ([ALPHA, COV, BETA, *vector.shocks["walk"]], loadings["permanent"]),
        ([INITIAL, *ar], [RHO, *loadings["persistent"]]),
        (noise, [THETA, *loadings["transitory"]]),
    ):
        if not vector.expand(x)[variances].any():
            idle[vector.where(others)] = True
    if bound := labels[held & ~idle].tolist():
        flags |= dict.fromkeys(bound, "on its bound")
        notes.append(
            f"A constraint binds for {', '.join(bound)}. The other estimates are those of the "
            "model refitted with each held on its bound."
        )
    if idle.any():
        flags |= dict.fromkeys(labels[idle].tolist(), "not identified: its component is zero")
    return Binding(vector.repair(x), held | idle, idle, np.vstack(rows), edge, flags, notes)


def free_directions(bound: Binding) -> np.ndarray:
    """Return a basis, in columns, of the moves that keep every binding constraint."""
    basis = np.eye(len(bound.x))[:, ~bound.held]
    if not len(bound.rows):
        return basis
    rows = bound.rows / np.linalg.norm(bound.rows, axis=1, keepdims=True) @ basis
    tied = np.abs(rows).max(axis=0) > 0
    _, values, vectors = np.linalg.svd(rows[:, tied])
    return np.hstack([basis[:, ~tied], basis[:, tied] @ vectors[int(np.sum(values > 1e-10)) :].T])


def edge_curvature(vector: ParameterVector, bound: Binding, gradient: np.ndarray) -> np.ndarray:
    """Return what the bend of the constraint on the correlation adds to the curvature along it."""
    bend = np.zeros((len(gradient), len(gradient)))
    if bound.edge and vector.cone is not None:
        (alpha, cov), (_, beta) = vector.cone
        multiplier = gradient @ bound.rows[0] / (bound.rows[0] @ bound.rows[0])
        bend[alpha, beta] = bend[beta, alpha] = -multiplier
        bend[cov, cov] = 2 * multiplier
    return bend
