"""The error of a rule, which its parameters describe in one of three ways.

normal      ``<rule>_sd``
Student's   ``<rule>_scale`` and ``<rule>_df``
quantiles   ``<rule>_errors``, its knots, and ``<rule>_errors_tails``; ``<rule>_sd`` is then only its s.d.

The rule for xi by MAP has none of these: its error is a standard normal.
"""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from bayesdyn.consumption.rule_kernels import Errors
from bayesdyn.nonlinear.quantile_functions import quantile_of

type Params = Mapping[str, Any]


def scale_of(params: Params, rule: str) -> Any:
    """Return what standardises a rule's error."""
    return params.get(f"{rule}_scale", params.get(f"{rule}_sd", 1.0))


def log_constant(params: Params, rule: str, xp: ModuleType = np) -> Any:
    """Return the part of the log density that the kernels leave out; ``xp`` is NumPy or PyTensor."""
    constant = -xp.log(scale_of(params, rule))
    if f"{rule}_errors" in params:
        return constant
    if f"{rule}_df" not in params:
        return constant - np.log(2 * np.pi) / 2
    df = params[f"{rule}_df"]
    log_gamma = (special if xp is np else xp).gammaln
    return constant + log_gamma((df + 1) / 2) - log_gamma(df / 2) - xp.log(np.pi * df) / 2


def for_kernels(params: Params, rules: Sequence[str]) -> Errors:
    """Return the distributions of the standardised errors."""
    df = np.array([params.get(f"{rule}_df", 0.0) for rule in rules], dtype=float)
    if not rules or f"{rules[0]}_errors" not in params:
        return Errors(df, *np.empty((3, 0, 0)))
    knots = np.array([params[f"{rule}_errors"] / scale_of(params, rule) for rule in rules])
    rates = np.array([params[f"{rule}_errors_tails"] * scale_of(params, rule) for rule in rules])
    widths = np.column_stack([1 / rates[:, 0], np.maximum(np.diff(knots), 1e-300), 1 / rates[:, 1]])
    return Errors(df, knots, np.log(widths * widths.shape[1]), rates)


def from_normal(params: Params, rule: str, score: Any) -> Any:
    """Return the error that has the rank of a standard normal ``score``."""
    if f"{rule}_errors" in params:
        return quantile_of(params[f"{rule}_errors"], params[f"{rule}_errors_tails"], special.ndtr(score))
    if f"{rule}_df" in params:
        score = special.stdtrit(params[f"{rule}_df"], special.ndtr(score))
    return scale_of(params, rule) * score
