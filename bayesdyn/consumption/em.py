"""Stochastic EM for the consumption and asset rules, with the earnings process held fixed."""

import numpy as np
import pandas as pd
from scipy import linalg

from bayesdyn.consumption import basis
from bayesdyn.consumption.households import Hidden, HouseholdFilter, Households
from bayesdyn.inference.em_verdict import verdict
from bayesdyn.inference.progress import progress
from bayesdyn.moments import statistics
from bayesdyn.nonlinear.compiled import TINY
from bayesdyn.nonlinear.em import Params, fit_block
from bayesdyn.nonlinear.quantile_functions import density_of, quantile_of

# An outlying household can switch from one reading of its earnings to another late in the paper's 200 iterations.
_STOPS = range(200, 1601, 200)
_RANK_STEPS = 3  # of Newton's method


def _least_squares(households: Households, rule: str, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a rule's coefficients and s.d. The normal equations are several times faster than a QR here."""
    y = households.outcome[rule]
    weights = households.weights_of(rule)
    weighted = x.T * weights
    coefficients = linalg.lstsq(weighted @ x, weighted @ y, cond=1e-12, lapack_driver="gelsy")[0]
    return coefficients, np.sqrt(np.average((y - x @ coefficients) ** 2, weights=weights))


def _by_ranks(households: Households, rule: str, x: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Move least-squares coefficients to those of quantile regressions that share their slopes.

    These leave the errors' ranks uncorrelated with the terms, so that an outlier counts no more than any error in
    the tail. The constant gives the errors a mean of zero.
    """
    y = households.outcome[rule]
    weights = households.weights_of(rule)
    weighted = x.T * weights
    inverse = linalg.pinvh(weighted @ x, rtol=1e-12)
    for _ in range(_RANK_STEPS):
        errors = y - x @ coefficients
        knots = statistics.quantiles(errors, basis.RANKS, weights)
        ranks = np.interp(errors, knots, basis.RANKS)
        slope = np.sum(basis.RANKS[0] ** 2 / np.maximum(np.diff(knots), TINY))  # the mean of rank in error
        coefficients = (
            coefficients + inverse @ (weighted @ (ranks - np.average(ranks, weights=weights))) / slope
        )
    coefficients[0] += np.average(y - x @ coefficients, weights=weights)
    return coefficients


def _choices(households: Households) -> list[str]:
    return [rule for rule in households.rows if rule in basis.CHOICES]


def _maximise(
    households: Households, hidden: Hidden, quantile_errors: bool, last: Params
) -> tuple[Params, Hidden]:
    params = {}

    def fit_quantiles(rule: str, y: np.ndarray) -> None:
        params[rule], params[f"{rule}_tails"] = fit_block(
            households.design(rule, hidden), y, len(basis.RANKS), last.get(rule), households.weights_of(rule)
        )

    if hidden.xi is not None:
        # Xi has no scale of its own. Make it the consumption of an average household, as in the paper's (26).
        fitted, _ = _least_squares(households, "consumption", households.design("consumption", hidden))
        average = {name: mean for name, (mean, _) in households.context["scales"].items()}
        terms = basis.basis(
            households.context, "consumption", hidden.xi, **average, eta=average["y"], epsilon=0.0
        )
        hidden = hidden._replace(xi=terms @ fitted)
        fit_quantiles("xi", terms @ fitted)
        params["xi_mean"] = np.average(terms @ fitted, weights=households.spells.weights)
    for rule in _choices(households):
        x = households.design(rule, hidden)
        params[rule], params[f"{rule}_sd"] = _least_squares(households, rule, x)
        if quantile_errors:
            params[rule] = _by_ranks(households, rule, x, params[rule])
            left = households.outcome[rule] - x @ params[rule]
            knots, params[f"{rule}_errors_tails"] = fit_block(
                np.ones((len(x), 1)), left, len(basis.RANKS), None, households.weights_of(rule)
            )
            params[f"{rule}_errors"] = np.sort(knots[0])
    fit_quantiles("initial_assets", households.outcome["initial_assets"])
    return params, hidden


def _draw_xi(
    model: HouseholdFilter, params: Params, hidden: Hidden, xi: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Given eta the rules are linear in xi: propose from their likelihood with normal errors, then from the prior."""
    households = model.households
    lines = {}  # each rule's owners, its errors at a xi of 0, and their slopes in it
    precision, pull = np.zeros((2, len(xi)))
    for rule in _choices(households):
        base, unit = (
            households.design(rule, hidden._replace(xi=np.full(len(xi), value))) @ params[rule]
            for value in (0.0, 1.0)
        )
        owner = households.spells.person[households.rows[rule]]
        _, left, slope = lines[rule] = owner, households.outcome[rule] - base, unit - base
        precision += np.bincount(owner, slope**2, len(xi)) / params[f"{rule}_sd"] ** 2
        pull += np.bincount(owner, slope * left, len(xi)) / params[f"{rule}_sd"] ** 2

    def beyond_normal(values: np.ndarray) -> np.ndarray:
        """What the errors' own distribution adds to each person's normal log-likelihood."""
        total = np.zeros(len(values))
        for rule, (owner, left, slope) in lines.items() if "consumption_errors" in params else ():
            error = left - slope * values[owner]
            density = density_of(params[f"{rule}_errors"], params[f"{rule}_errors_tails"], error)
            total += np.bincount(
                owner, np.log(density + TINY) + (error / params[f"{rule}_sd"]) ** 2 / 2, len(total)
            )
        return total

    informed = np.where(precision > 0, precision, np.nan)
    proposal = np.where(precision > 0, pull / informed + rng.standard_normal(len(xi)) / np.sqrt(informed), xi)
    z = ((hidden.eta - model.shift - model.mean) / model.sd)[households.first, None]
    new, old = (
        np.log(model.quantile_density(params, "xi", x, z)[:, 0]) + beyond_normal(x) for x in (proposal, xi)
    )
    xi = np.where(np.log(rng.random(len(xi)) + TINY) < new - old, proposal, xi)
    knots = np.sort(households.design("xi", hidden) @ params["xi"], axis=-1)
    proposal = quantile_of(knots, params["xi_tails"], rng.random(len(xi)))
    gain = pull * (proposal - xi) - precision * (proposal**2 - xi**2) / 2
    gain += beyond_normal(proposal) - beyond_normal(xi)
    return np.where(-rng.exponential(size=len(xi)) < gain, proposal, xi)


def _first_xi(households: Households, hidden: Hidden, rng: np.random.Generator) -> np.ndarray:
    """Each household's mean residual of consumption, shrunk and scattered."""
    x = households.design("consumption", hidden)
    fitted, sd = _least_squares(households, "consumption", x)
    owner = households.spells.person[households.rows["consumption"]]
    people = len(households.first)
    totals = np.bincount(owner, households.outcome["consumption"] - x @ fitted, people)
    return totals / (np.bincount(owner, minlength=people) + 1) + 0.3 * sd * rng.standard_normal(people)


def run_start(
    model: HouseholdFilter,
    heterogeneity: bool,
    quantile_errors: bool,
    iterations: int | None,
    rng: np.random.Generator,
) -> tuple[Params, pd.DataFrame]:
    """Return the average of the second half of a run, and its trace.

    It starts from eta given earnings alone. Without ``iterations`` it ends at the first stop where it has settled.
    """
    households = model.households
    _, hidden = model.draw({}, None, rng)
    if heterogeneity:
        hidden = hidden._replace(xi=_first_xi(households, hidden, rng))
    params, hidden = _maximise(households, hidden, quantile_errors, {})
    history = []
    logliks = []
    stops = _STOPS if iterations is None else [iterations]
    with progress("Stochastic EM", iterations) as advance:
        for iteration in range(1, stops[-1] + 1):
            xi = None if hidden.xi is None else _draw_xi(model, params, hidden, hidden.xi, rng)
            loglik, hidden = model.draw(params, xi, rng)
            logliks.append(loglik @ households.spells.weights)
            params, hidden = _maximise(households, hidden, quantile_errors, params)
            history.append(params)
            advance()
            if iteration in stops:
                trace = pd.DataFrame({"iteration": range(1, iteration + 1), "loglik": logliks})
                if not verdict(trace, len(households.spells.observed)):
                    break
    kept = history[len(history) // 2 :]
    return {name: np.mean([p[name] for p in kept], axis=0) for name in params}, trace
