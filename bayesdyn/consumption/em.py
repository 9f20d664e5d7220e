"""Stochastic EM for the consumption and asset rules, with the earnings process held fixed."""

import numpy as np
import pandas as pd
from scipy import linalg

from bayesdyn.consumption import basis, rule_kernels
from bayesdyn.consumption.households import RULES, Filter, Households
from bayesdyn.inference.em_verdict import verdict
from bayesdyn.inference.progress import progress
from bayesdyn.nonlinear.em import Params, fit_block
from bayesdyn.nonlinear.quantile_functions import quantile_of

_NORMAL = RULES[:2]
# An outlying household can switch from one reading of its earnings to another late in the paper's 200 iterations.
_STOPS = range(200, 1601, 200)


def _least_squares(households: Households, rule: str, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a rule's coefficients and s.d. The normal equations are several times faster than a QR here."""
    y = households.outcome[rule]
    weights = households.weights_of(rule)
    weighted = x.T * weights
    coefficients = linalg.lstsq(weighted @ x, weighted @ y, cond=1e-12, lapack_driver="gelsy")[0]
    return coefficients, np.sqrt(np.average((y - x @ coefficients) ** 2, weights=weights))


def _maximise(
    model: Filter, z: np.ndarray, xi: np.ndarray | None, last: Params
) -> tuple[Params, np.ndarray | None]:
    households = model.households
    eta = model.eta(z)
    params = {}

    def fit_quantiles(rule: str, y: np.ndarray) -> None:
        params[rule], params[f"{rule}_tails"] = fit_block(
            households.design(rule, eta), y, len(basis.RANKS), last.get(rule), households.weights_of(rule)
        )

    if xi is not None:
        # Xi has no scale of its own. Make it the consumption of an average household, as in the paper's (26).
        fitted, _ = _least_squares(households, "consumption", households.design("consumption", eta, xi))
        average = {name: mean for name, (mean, _) in households.context["scales"].items()}
        xi = (
            basis.basis(households.context, "consumption", xi, **average, eta=average["y"], epsilon=0.0)
            @ fitted
        )
        fit_quantiles("xi", xi)
        params["xi_mean"] = np.average(xi, weights=households.spells.weights)
    for rule in _NORMAL:
        params[rule], params[f"{rule}_sd"] = _least_squares(
            households, rule, households.design(rule, eta, xi)
        )
    fit_quantiles("initial_assets", households.outcome["initial_assets"])
    return params, xi


def _draw_xi(
    model: Filter, params: Params, z: np.ndarray, xi: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Given eta the rules are normal in xi: propose from that likelihood, then from the prior."""
    households = model.households
    eta = model.eta(z)
    precision, pull = np.zeros((2, len(xi)))
    for rule in _NORMAL:
        base, unit = (
            households.design(rule, eta, np.full(len(xi), value)) @ params[rule] for value in (0.0, 1.0)
        )
        owner = households.spells.person[households.rows[rule]]
        slope = (unit - base) / params[f"{rule}_sd"]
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


def _first_xi(households: Households, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each household's mean residual of consumption, shrunk and scattered."""
    x = households.design("consumption", eta)
    fitted, sd = _least_squares(households, "consumption", x)
    owner = households.spells.person[households.rows["consumption"]]
    people = len(households.first)
    totals = np.bincount(owner, households.outcome["consumption"] - x @ fitted, people)
    return totals / (np.bincount(owner, minlength=people) + 1) + 0.3 * sd * rng.standard_normal(people)


def run_start(
    model: Filter, heterogeneity: bool, iterations: int | None, rng: np.random.Generator
) -> tuple[Params, pd.DataFrame]:
    """Return the average of the second half of a run, and its trace.

    It starts from eta given earnings alone. Without ``iterations`` it ends at the first stop where it has settled.
    """
    households = model.households
    size = len(model.shift)
    no_rules = np.zeros((size, 0, rule_kernels.TERMS))
    _, nodes = rule_kernels.draw_nodes(no_rules, model.earnings, rng.random(size))
    xi = _first_xi(households, model.eta(model.z[nodes]), rng) if heterogeneity else None
    params, xi = _maximise(model, model.z[nodes], xi, {})
    designs = households.latent_designs
    history = []
    logliks = []
    stops = _STOPS if iterations is None else [iterations]
    with progress("Stochastic EM", iterations) as advance:
        for iteration in range(1, stops[-1] + 1):
            if xi is not None:
                xi = _draw_xi(model, params, model.z[nodes], xi, rng)
                designs = {rule: households.latent_design(rule, xi) for rule in _NORMAL}
            residuals = model.residuals(params, designs)
            loglik, nodes = rule_kernels.draw_nodes(residuals, model.given(params, xi), rng.random(size))
            logliks.append((loglik + model.constants(params)) @ households.spells.weights)
            params, xi = _maximise(model, model.z[nodes], xi, params)
            history.append(params)
            advance()
            if iteration in stops:
                trace = pd.DataFrame({"iteration": range(1, iteration + 1), "loglik": logliks})
                if not verdict(trace, len(households.spells.observed)):
                    break
    kept = history[len(history) // 2 :]
    return {name: np.mean([p[name] for p in kept], axis=0) for name in params}, trace
