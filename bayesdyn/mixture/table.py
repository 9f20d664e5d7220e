"""From the parameters to the table of ``columns``, once for NumPy and PyTensor."""

from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdyn.mixture.careers import Classes
from bayesdyn.mixture.columns import Sizes
from bayesdyn.mixture.parameters import SHOCKS, formula_keys

if TYPE_CHECKING:
    from bayesdyn.mixture.model import MixtureShocks

_NEVER = -50.0  # the log odds of no earnings before entry


def sizes_of(model: "MixtureShocks") -> Sizes:
    """Return the shape of a model's table and filter."""
    return Sizes(
        states=2 + model.slope + model.long_spells + model.ma,
        persistent=model.persistent_normals,
        transitory=model.transitory_normals,
        components=model.components or model.persistent_normals * model.transitory_normals,
        lingers=int(model.ma),
        statuses=model.nonemployment + model.long_spells,
    )


class _Varied:
    """The parameters in each class: their values at the mean, moved on the unconstrained scale by their formulas."""

    def __init__(
        self, model: "MixtureShocks", params: Mapping[str, Any], classes: Classes, xp: ModuleType
    ) -> None:
        self.params = params
        self.xp = xp
        self.designs = {name: classes.designs[key] for name, key in formula_keys(model).items()}

    def shift(self, name: str) -> Any:
        return self.designs[name] @ self.params[f"{name}_on"].T if name in self.designs else 0.0

    def level(self, name: str) -> Any:
        return self.params.get(name, 0.0) + self.shift(name)

    def scale(self, name: str) -> Any:
        value = self.params.get(name, 0.0)
        return value * self.xp.exp(self.shift(name)) if name in self.designs else value

    def correlation(self, name: str) -> Any:
        if name not in self.designs:
            return self.params[name]
        change = self.xp.tanh(self.shift(name))
        return (self.params[name] + change) / (1 + self.params[name] * change)

    def _against_last(self, name: str) -> Any:
        shift = self.shift(name)
        return self.xp.concatenate([shift, 0 * shift[:, :1]], axis=1) if name in self.designs else shift

    def normals(self, shock: str) -> tuple[Any, Any, Any, Any]:
        """A shock's overall mean; and by normal its chances, means about that, and variances."""
        chance, mean = self.params[f"chance_{shock}"], self.params[f"mean_{shock}"]
        drift = (chance * mean).sum() + self.shift(shock)
        if f"chance_{shock}" in self.designs:
            chance = chance * self.xp.exp(self._against_last(f"chance_{shock}"))
        chance = chance / chance.sum(axis=-1, keepdims=True)
        mean = mean + self._against_last(f"mean_{shock}")
        return (
            drift,
            chance,
            mean - (chance * mean).sum(axis=-1, keepdims=True),
            self.scale(f"sd_{shock}") ** 2,
        )


def build(model: "MixtureShocks", params: Mapping[str, Any], classes: Classes, xp: ModuleType = np) -> Any:
    """Return the table. The period before entry is like any other, but that its eta is the start of z."""
    varied = _Varied(model, params, classes, xp)
    t, entered = classes.t, classes.entered
    zero, one = xp.zeros_like(t), xp.ones_like(t)
    (drift, chance, mean, variance), (transitory_drift, *transitory) = (
        varied.normals(shock) for shock in SHOCKS
    )
    mean = entered[:, None] * mean
    variance = entered[:, None] * variance + ((1 - entered) * varied.scale("sd_initial") ** 2)[:, None]

    profile = params["profile"]
    level = profile[0] + t * (profile[1] + t * profile[2]) + varied.shift("profile")
    noise = 1 - entered  # y is never seen before entry, but the filter divides by its variance
    odds = was_out = pull = zero
    if "mean_partial" in params:
        level = level + classes.marks @ params["mean_partial"]
        noise = noise + classes.marks @ params["sd_partial"] ** 2
    if model.nonemployment:
        logit = params["nonemployment"]
        odds = entered * (logit[0] + logit[1] * t + varied.shift("nonemployment")) + (1 - entered) * _NEVER
        pull = entered * (logit[2] + logit[3] * t)
        was_out = logit[4] * one if model.long_spells else zero

    rho, alpha = entered * varied.level("rho"), varied.scale("sd_alpha") * one
    states = [(rho, rho, pull), (one, alpha, zero)]
    if model.slope:
        beta, correlation = varied.scale("sd_beta") * t, varied.correlation("corr_alpha_beta")
        states[1:] = [
            (one, alpha + correlation * beta, zero),
            (one, xp.sqrt(1 - correlation**2) * beta, zero),
        ]
    if model.long_spells:
        states.append((one, zero, varied.scale("sd_propensity") * entered))
    if model.ma:
        states.append((zero, varied.level("theta") * one, zero))

    columns = [
        entered * drift,
        one * transitory_drift,
        entered * varied.scale("volatility_persistent"),
        one * varied.scale("volatility_transitory"),
        (chance * (mean**2 + variance)).sum(axis=1),
        *(level, noise, odds, was_out),
        *(column for state in states for column in state),
    ]
    blocks = [
        xp.stack([one[:, None] * part for part in normals], axis=2).reshape((t.shape[0], -1))
        for normals in ((chance, mean, variance), transitory)
    ]
    return xp.concatenate([xp.stack(columns, axis=1), *blocks], axis=1)
