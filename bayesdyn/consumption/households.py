"""A panel of earnings, consumption and assets, laid out for the filter."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.consumption import basis, errors, rule_kernels
from bayesdyn.data.panel import Panel
from bayesdyn.nonlinear.e_step import density_given_eta
from bayesdyn.nonlinear.grid_filter import Path
from bayesdyn.nonlinear.process import NonlinearProcess
from bayesdyn.nonlinear.spells import Spells

type Params = Mapping[str, np.ndarray]

# By MAP, xi has a unit s.d. given the household on entry, and is integrated out on these nodes.
XI_NODES = np.linspace(-4, 4, 17)


def latent_columns(rule: str) -> slice:
    """Return which of the latent terms a rule has: all six, or the constant and eta."""
    return slice(0, 6) if rule in basis.SPENDING else slice(0, 3, 2)


class Hidden(NamedTuple):
    """Eta by spell row, and by person her individual effect and xi, where the model has them."""

    eta: np.ndarray
    effect: np.ndarray | None = None
    xi: np.ndarray | None = None


def read_by_row(panel: Panel, name: str, spells: Spells) -> np.ndarray:
    """Return a column of logs by spell row, also in periods without earnings if those are modelled."""
    values = np.full(len(spells.y), np.nan)
    values[spells.observed] = basis.read_logs(panel, name)
    column = panel.column(name).name
    if len(spells.without) and column in panel.zero_rows:
        found = pd.to_numeric(panel.zero_rows[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        values[spells.without] = basis.require_logs(np.where(np.isneginf(found), np.nan, found), name)
    return values


class Households:
    """The data by spell row. A rule uses the rows that have its outcome and all of its regressors.

    Each rule involves eta in one period, and is filed under that period's row: next period's assets, for
    instance, under this one. ``columns`` names consumption and assets.
    """

    def __init__(self, panel: Panel, columns: tuple[str, str], context: basis.ConsumptionContext) -> None:
        self.context = context
        self.spells = spells = Spells(panel, context["earnings"])
        self.c, self.a = (read_by_row(panel, name, spells) for name in columns)
        self.out = np.isneginf(spells.y)
        self.y = np.where(self.out, context["scales"]["y"][0], spells.y)
        self.age = spells.age
        self.first = spells.bounds[:-1]
        self.habit = np.where(spells.position > 0, np.roll(self.c, 1), np.nan)
        following = np.append(np.where(spells.position[1:] > 0, self.a[1:], np.nan), np.nan)
        spent = self.c + 0 * self.a
        opening = spells.position == 0
        if context.get("late_assets"):
            known = np.flatnonzero(~np.isnan(self.a))
            opening = np.isin(
                np.arange(len(self.a)), known[np.unique(spells.person[known], return_index=True)[1]]
            )
        outcomes = {
            "consumption": spent + 0 * self.habit if context.get("habits") else spent,
            "assets": following + 0 * spent,
            "initial_assets": np.where(opening, self.a, np.nan),
            "initial_consumption": np.where(np.isnan(self.habit), spent, np.nan),
        }
        self.rows = {rule: np.flatnonzero(~np.isnan(outcomes[rule])) for rule in basis.rules(context)}
        self.outcome = {rule: outcomes[rule][rows] for rule, rows in self.rows.items()}

    def rows_of(self, rule: str) -> np.ndarray:
        """Return the spell rows of a rule, or of the distribution of xi."""
        return self.first if rule == "xi" else self.rows[rule]

    def weights_of(self, rule: str) -> np.ndarray:
        """Return the survey weight in each row of a rule."""
        return self.spells.weights[self.spells.person[self.rows_of(rule)]]

    def design(self, rule: str, hidden: Hidden) -> np.ndarray:
        """Return the basis of a rule in its rows."""
        rows = self.rows_of(rule)
        effect = 0.0 if hidden.effect is None else hidden.effect[self.spells.person[rows]]
        return self._design(rule, hidden.eta[rows], (self.y - hidden.eta)[rows] - effect, effect, hidden.xi)

    def latent_design(self, rule: str, xi: np.ndarray | None = None, effect: float = 0.0) -> np.ndarray:
        """Return a rule's basis as multiples of the latent terms: (latent term, row, term).

        All rules but those of consumption are linear in eta, and have only the constant and that term.
        """
        eta, epsilon, to_terms = basis.anchors(self.context)
        if rule not in basis.SPENDING:
            eta = eta[[2, 4]]  # at 0 and 1 s.d.
            epsilon = epsilon[:2]
            to_terms = np.array([[1.0, 0], [-1, 1]])
        return np.tensordot(to_terms, self._design(rule, eta[:, None], epsilon[:, None], effect, xi), 1)

    def designs_by_trait(self, rule: str, xi: np.ndarray | None = None) -> list[np.ndarray]:
        """Return the :meth:`latent_design`, and what a unit of the effect, and of a xi on nodes, adds to it."""
        on_nodes = "entry_means" in self.context
        if on_nodes:
            xi = np.zeros(len(self.first))
        designs = [self.latent_design(rule, xi)]
        if self.context.get("effect"):
            designs.append(self.latent_design(rule, xi, self.context["scales"]["y"][1]) - designs[0])
        if on_nodes:
            designs.append(self.latent_design(rule, np.ones(len(self.first))) - designs[0])
        return designs

    @cached_property
    def fixed_designs(self) -> dict[str, list[np.ndarray]]:
        """The :meth:`designs_by_trait` of each rule, where xi is not drawn."""
        return {rule: self.designs_by_trait(rule) for rule in self.rows}

    def _design(
        self,
        rule: str,
        eta: np.ndarray,
        epsilon: np.ndarray,
        effect: np.ndarray | float,
        xi: np.ndarray | None,
    ) -> np.ndarray:
        rows = self.rows_of(rule)
        return basis.basis(
            self.context,
            rule,
            xi[self.spells.person[rows]] if xi is not None and rule in basis.CHOICES else None,
            a=np.nan_to_num(self.a[rows], nan=self.context["scales"]["a"][0]),  # only xi can lack it
            c=self.c[rows],
            y=self.y[rows],
            eta=eta,
            epsilon=epsilon * ~self.out[rows],
            age=self.age[rows] + self.context["earnings"]["years"] * (rule == "assets"),
            habit=self.habit[rows],
            out=self.out[rows],
            effect=effect,
        )


class HouseholdFilter:
    """The households under one earnings process. On the grid, ``z`` is eta standardised, before its shift."""

    def __init__(self, households: Households, earnings: NonlinearProcess) -> None:
        self.households = households
        spells = households.spells
        context = households.context
        chain = earnings.on_grid
        self.mean, self.sd = context["scales"]["y"]
        self.shift = chain.shift(spells)
        self.z = (chain.grid - self.mean) / self.sd
        self.effects = chain.effects
        self._effect_of_type = chain.types.effect if context.get("effect") else None

        # Xi on nodes makes as many types of each that earnings have.
        xi = XI_NODES if "entry_means" in context else np.zeros(1)
        hidden, noise = chain.for_filter(spells)
        spacing = xi[1] - xi[0] if len(xi) > 1 else 1.0
        hidden = hidden._replace(initial=np.repeat(spacing * hidden.initial, len(xi), axis=0))
        traits = np.stack(np.broadcast_arrays(1.0, self.effects[:, None] / self.sd, xi), axis=-1)
        latent = rule_kernels.Latent(
            z=self.z,
            offsets=np.column_stack([self.shift, np.nan_to_num(households.y - self.mean - self.shift)])
            / self.sd,
            hold=np.array([context.get("hold", np.inf)], dtype=float),
            traits=np.ascontiguousarray(traits[..., [True, len(self.effects) > 1, len(xi) > 1]]),
        )
        self.data = rule_kernels.Data(
            spells.y, latent, hidden, noise, spells.schedule(len(self.effects) * len(xi))
        )

    def eta(self, z: np.ndarray) -> np.ndarray:
        """Return eta, as the rules take it, in each spell row."""
        return self.mean + self.sd * z + self.shift

    def _additive_rules(self, params: Params) -> list[str]:
        """The rules whose error is added to a polynomial; the others have quantiles that move with their terms."""
        own = [rule for rule in self.households.rows if rule in params and f"{rule}_tails" not in params]
        return own + ["xi"] * ("xi_slope" in params)

    def _residuals(self, params: Params, xi: np.ndarray | None) -> np.ndarray:
        """The standardised residuals, as the kernels take them."""
        households = self.households
        rules = self._additive_rules(params)
        result = np.zeros((self.data.latent.traits.shape[2], len(self.shift), len(rules), rule_kernels.TERMS))
        for position, rule in enumerate(rules):
            rows = households.rows_of(rule)
            if rule == "xi":
                at = {"a": households.a[rows], "age": households.age[rows]}
                at_mean, above = (
                    basis.xi_mean(households.context, params["xi_slope"], eta=eta, **at)
                    for eta in (self.mean, self.mean + self.sd)
                )
                result[0, rows, position, latent_columns(rule)] = -np.column_stack([at_mean, above - at_mean])
                result[-1, rows, position, 0] = 1
                continue
            designs = households.fixed_designs[rule] if xi is None else households.designs_by_trait(rule, xi)
            terms = -np.array([(design @ params[rule]).T for design in designs])
            terms[0, :, 0] += households.outcome[rule]
            result[:, rows, position, latent_columns(rule)] = terms / errors.scale_of(params, rule)
        return result

    def quantile_density(
        self, params: Params, rule: str, x: np.ndarray, z: np.ndarray, effect: float = 0.0
    ) -> np.ndarray:
        """Return the density of ``x`` under a quantile rule, which is linear in eta, at each ``z`` (row, node)."""
        table = (self.households.latent_design(rule, effect=effect) @ params[rule]).transpose(1, 0, 2)
        nodes = z + self.data.latent.offsets[self.households.rows_of(rule), :1]
        return density_given_eta(
            np.ascontiguousarray(table), np.array(params[f"{rule}_tails"]), np.array(x), nodes
        )

    def _quantile_factors(self, params: Params, xi: np.ndarray | None) -> rule_kernels.Factors:
        """The density of the quantile rules, which apply once to each household."""
        households = self.households
        place = np.full(len(self.shift), rule_kernels.NONE)
        if "initial_assets_tails" not in params:
            return rule_kernels.Factors(place, np.empty((0, 0, 0)))
        opening = households.rows["initial_assets"]
        rows = np.union1d(households.first, opening)
        place[rows] = np.arange(len(rows))
        density = np.ones((len(self.effects), len(rows), len(self.z)))
        assets = households.outcome["initial_assets"]
        for own, effect in zip(density, self.effects, strict=True):
            own[place[opening]] = self.quantile_density(params, "initial_assets", assets, self.z, effect)
        if xi is not None:
            density[:, place[households.first]] *= self.quantile_density(params, "xi", xi, self.z)
        return rule_kernels.Factors(place, density)

    def _run(self, params: Params, xi: np.ndarray | None, uniforms: Path) -> tuple[np.ndarray, Path]:
        households = self.households
        rules = self._additive_rules(params)
        no_gradient = np.zeros(len(households.first))
        loglik, _, _, path = rule_kernels.run(
            self._residuals(params, xi),
            errors.for_kernels(params, rules),
            self._quantile_factors(params, xi),
            self.data,
            no_gradient,
            uniforms,
        )
        for rule in rules:
            counts = np.bincount(households.spells.person[households.rows_of(rule)], minlength=len(loglik))
            loglik += counts * errors.log_constant(params, rule)
        return loglik, path

    def loglik(self, params: Params) -> np.ndarray:
        """Return each person's log-likelihood, in a model whose xi, if any, is on nodes."""
        return self._run(params, None, Path(np.empty(0), np.empty(0)))[0]

    def draw(
        self, params: Params, xi: np.ndarray | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, Hidden]:
        """Return each person's log-likelihood given xi, and an exact draw of her eta and effect.

        Without any ``params``, these are given earnings alone.
        """
        people = len(self.households.first)
        types = rng.random(people) if len(self.data.chain.initial) > 1 else np.zeros(people)
        loglik, path = self._run(params, xi, Path(types, rng.random(len(self.shift))))
        effect = None if self._effect_of_type is None else self._effect_of_type[path.types]
        return loglik, Hidden(self.eta(self.z[path.nodes]), effect, xi)
