"""Stochastic EM for the consumption and asset rules, with the earnings process held fixed."""

import numpy as np
import pandas as pd
from scipy import linalg

from bayesdyn.consumption import basis, kernels
from bayesdyn.consumption.households import RULES, Filter
from bayesdyn.inference.progress import progress
from bayesdyn.nonlinear.em import Params, fit_block, verdict
from bayesdyn.nonlinear.law import quantile_of

_NORMAL = RULES[:2]
# An outlying household can switch from one reading of its earnings to another late in the paper's 200 iterations.
_STOPS = range(200, 1601, 200)


def _least_squares(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    coefficients = linalg.lstsq(x.T @ x, x.T @ y, cond=1e-12, lapack_driver="gelsy")[0]
    return coefficients, np.sqrt(np.mean((y - x @ coefficients) ** 2))


def _maximise(
    model: Filter, z: np.ndarray, xi: np.ndarray | None, last: Params
) -> tuple[Params, np.ndarray | None]:
    households, eta, params = model.households, model.eta(z), {}
    if xi is not None:
        # Xi has no scale of its own. Make it the consumption of an average household, as in the paper's (26).
        fitted = _least_squares(households.design("consumption", eta, xi), households.outcome["consumption"])[
            0
        ]
        average = {name: mean for name, (mean, _) in households.context["scales"].items()}
        xi = (
            basis.basis(households.context, "consumption", xi, **average, eta=average["y"], epsilon=0.0)
            @ fitted
        )
        params["xi"], params["xi_tails"] = fit_block(
            households.design("xi", eta), xi, len(basis.RANKS), last.get("xi")
        )
        params["xi_mean"] = xi.mean()
    for rule in _NORMAL:
        params[rule], params[f"{rule}_sd"] = _least_squares(
            households.design(rule, eta, xi), households.outcome[rule]
        )
    rule = "initial_assets"
    params[rule], params[f"{rule}_tails"] = fit_block(
        households.design(rule, eta), households.outcome[rule], len(basis.RANKS), last.get(rule)
    )
    return params, xi


def _draw_xi(
    model: Filter, params: Params, z: np.ndarray, xi: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Given eta the rules are normal in xi: propose from that likelihood, then from the prior."""
    households, eta = model.households, model.eta(z)
    precision, pull = np.zeros((2, len(xi)))
    for rule in _NORMAL:
        base, unit = (
            households.design(rule, eta, np.full(len(xi), value)) @ params[rule] for value in (0.0, 1.0)
        )
        owner, slope = households.spells.person[households.rows[rule]], (unit - base) / params[f"{rule}_sd"]
        precision += np.bincount(owner, slope**2, len(xi))
        pull += np.bincount(owner, slope * (households.outcome[rule] - base) / params[f"{rule}_sd"], len(xi))
    informed = np.where(precision > 0, precision, np.nan)
    proposal = np.where(precision > 0, pull / informed + rng.standard_normal(len(xi)) / np.sqrt(informed), xi)
    new, old = (
        model.quantile_density(params, "xi", x, z[households.first, None])[:, 0] for x in (proposal, xi)
    )
    xi = np.where(rng.random(len(xi)) * old < new, proposal, xi)
    knots = np.sort(households.design("xi", eta) @ params["xi"], axis=-1)
    proposal = quantile_of(knots, params["xi_tails"], rng.random(len(xi)))
    gain = pull * (proposal - xi) - precision * (proposal**2 - xi**2) / 2
    return np.where(-rng.exponential(size=len(xi)) < gain, proposal, xi)


def run_start(
    model: Filter, heterogeneity: bool, iterations: int | None, rng: np.random.Generator
) -> tuple[Params, pd.DataFrame]:
    """Return the average of the second half of a run, and its trace.

    It starts from eta given earnings alone. Without ``iterations`` it ends at the first stop where it has settled.
    """
    households, size = model.households, len(model.shift)
    nodes = kernels.draw_nodes(
        np.zeros((size, 0, 6)), *model.nodes, model.density, *model.chain, rng.random(size)
    )[1]
    xi = None
    if heterogeneity:
        x, c = households.design("consumption", model.eta(model.z[nodes])), households.outcome["consumption"]
        owner, people = households.spells.person[households.rows["consumption"]], len(households.first)
        fitted, sd = _least_squares(x, c)
        xi = np.bincount(owner, c - x @ fitted, people) / (np.bincount(owner, minlength=people) + 1)
        xi += 0.3 * sd * rng.standard_normal(people)
    params, xi = _maximise(model, model.z[nodes], xi, {})
    designs, history, logliks = {rule: households.latent_design(rule) for rule in _NORMAL}, [], []
    stops = _STOPS if iterations is None else [iterations]
    with progress("Stochastic EM", iterations) as advance:
        for iteration in range(1, stops[-1] + 1):
            if xi is not None:
                xi = _draw_xi(model, params, model.z[nodes], xi, rng)
                designs = {rule: households.latent_design(rule, xi) for rule in _NORMAL}
            factors = (model.residuals(params, designs), *model.nodes, model.other_factors(params, xi))
            loglik, nodes = kernels.draw_nodes(*factors, *model.chain, rng.random(size))
            logliks.append((loglik + model.constants(params)).sum())
            params, xi = _maximise(model, model.z[nodes], xi, params)
            history.append(params)
            advance()
            if iteration in stops:
                trace = pd.DataFrame({"iteration": range(1, iteration + 1), "loglik": logliks})
                if not verdict(trace, len(households.spells.observed)):
                    break
    kept = history[len(history) // 2 :]
    return {name: np.mean([p[name] for p in kept], axis=0) for name in params}, trace
