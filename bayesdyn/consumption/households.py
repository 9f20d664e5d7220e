"""A panel of earnings, consumption and assets, laid out for the filter."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bayesdyn.consumption import basis, rule_kernels
from bayesdyn.data.panel import Panel
from bayesdyn.nonlinear.e_step import density_given_eta
from bayesdyn.nonlinear.process import NonlinearProcess
from bayesdyn.nonlinear.spells import Spells

RULES = ("consumption", "assets", "initial_assets")
# Which of the latent terms each rule has.
LATENT = {"consumption": slice(0, 6), "assets": slice(0, 3, 2), "initial_assets": slice(0, 3, 2)}


class Households:
    """The data by spell row. A rule uses the rows that have its outcome and all of its regressors.

    Each rule involves eta in one period, and is filed under that period's row: next period's assets, for
    instance, under this one. ``columns`` names consumption and assets.
    """

    def __init__(self, panel: Panel, columns: tuple[str, str], context: basis.Context) -> None:
        self.context = context
        self.spells = spells = Spells(panel, context["earnings"])
        self.c, self.a = np.full((2, len(spells.y)), np.nan)
        self.c[spells.observed] = basis.read_logs(panel, columns[0])
        self.a[spells.observed] = basis.read_logs(panel, columns[1])
        self.age = spells.age
        self.first = spells.bounds[:-1]
        following = np.append(np.where(spells.position[1:] > 0, self.a[1:], np.nan), np.nan)
        outcomes = {
            "consumption": self.c + 0 * self.a,
            "assets": following + 0 * (self.a + self.c),
            "initial_assets": np.where(spells.position == 0, self.a, np.nan),
        }
        self.rows = {rule: np.flatnonzero(~np.isnan(values)) for rule, values in outcomes.items()}
        self.outcome = {rule: outcomes[rule][rows] for rule, rows in self.rows.items()}

    def rows_of(self, rule: str) -> np.ndarray:
        """Return the spell rows of a rule, or of the distribution of xi."""
        return self.first if rule == "xi" else self.rows[rule]

    def weights_of(self, rule: str) -> np.ndarray:
        """Return the survey weight in each row of a rule."""
        return self.spells.weights[self.spells.person[self.rows_of(rule)]]

    @cached_property
    def latent_designs(self) -> dict[str, np.ndarray]:
        """The :meth:`latent_design` of each rule, without a household effect."""
        return {rule: self.latent_design(rule) for rule in RULES}

    def design(self, rule: str, eta: np.ndarray, xi: np.ndarray | None = None) -> np.ndarray:
        """Return the basis of a rule in its rows, given eta by spell row and each person's xi."""
        rows = self.rows_of(rule)
        return self._design(rule, eta[rows], self.spells.y[rows] - eta[rows], xi)

    def latent_design(self, rule: str, xi: np.ndarray | None = None) -> np.ndarray:
        """Return a rule's basis as multiples of the latent terms: (latent term, row, term).

        All rules but consumption are linear in eta, and have only the constant and that term.
        """
        eta, epsilon, to_terms = basis.anchors(self.context)
        if rule != "consumption":
            eta = eta[[2, 4]]  # at 0 and 1 s.d.
            epsilon = epsilon[:2]
            to_terms = np.array([[1.0, 0], [-1, 1]])
        return np.tensordot(to_terms, self._design(rule, eta[:, None], epsilon[:, None], xi), 1)

    def _design(self, rule: str, eta: np.ndarray, epsilon: np.ndarray, xi: np.ndarray | None) -> np.ndarray:
        rows = self.rows_of(rule)
        age = self.age[rows] + self.context["earnings"]["years"] * (rule == "assets")
        a = np.nan_to_num(self.a[rows], nan=self.context["scales"]["a"][0])  # only xi can lack it
        effect = xi[self.spells.person[rows]] if xi is not None and rule in RULES[:2] else None
        return basis.basis(
            self.context,
            rule,
            effect,
            a=a,
            c=self.c[rows],
            y=self.spells.y[rows],
            eta=eta,
            epsilon=epsilon,
            age=age,
        )


class Filter:
    """The households under one earnings process. On the grid, ``z`` is eta standardised, before its shift."""

    def __init__(self, households: Households, earnings: NonlinearProcess) -> None:
        self.households = households
        spells = households.spells
        chain = earnings.on_grid
        self.mean, self.sd = households.context["scales"]["y"]
        self.shift = earnings.functions.shift(spells.ages)[spells.age_class]
        self.z = (chain.grid - self.mean) / self.sd
        self.earnings = rule_kernels.Earnings(
            z=self.z,
            offsets=np.column_stack([self.shift, np.nan_to_num(spells.y - self.mean - self.shift)]) / self.sd,
            hold=np.array(households.context.get("hold", np.inf), dtype=float),
            density=chain.emission(spells),
            initial=chain.initial(spells.ages),
            transition=chain.transition(spells.ages),
            ages=spells.age_class,
            bounds=spells.bounds,
        )

    def eta(self, z: np.ndarray) -> np.ndarray:
        """Return eta, as the rules take it, in each spell row."""
        return self.mean + self.sd * z + self.shift

    def residuals(self, params: Mapping[str, np.ndarray], designs: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the standardised residuals of the normal rules, as the kernels take them."""
        normal = [rule for rule in RULES if f"{rule}_sd" in params]
        result = np.zeros((len(self.shift), len(normal), rule_kernels.TERMS))
        for position, rule in enumerate(normal):
            terms = -(designs[rule] @ params[rule]).T
            terms[:, 0] += self.households.outcome[rule]
            result[self.households.rows[rule], position, LATENT[rule]] = terms / params[f"{rule}_sd"]
        return result

    def constants(self, params: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the normalising constants of each person's normal densities."""
        total = np.zeros(len(self.shift))
        for rule in (rule for rule in RULES if f"{rule}_sd" in params):
            total[self.households.rows[rule]] -= np.log(np.sqrt(2 * np.pi) * params[f"{rule}_sd"])
        return np.bincount(self.households.spells.person, total)

    def quantile_density(
        self, params: Mapping[str, np.ndarray], rule: str, x: np.ndarray, z: np.ndarray
    ) -> np.ndarray:
        """Return the density of ``x`` under a quantile rule, which is linear in eta, at each ``z`` (row, node)."""
        table = np.ascontiguousarray((self.households.latent_design(rule) @ params[rule]).transpose(1, 0, 2))
        nodes = z + self.earnings.offsets[self.households.rows_of(rule), :1]
        return density_given_eta(table, np.array(params[f"{rule}_tails"]), np.array(x), nodes)

    def given(self, params: Mapping[str, np.ndarray], xi: np.ndarray | None = None) -> rule_kernels.Earnings:
        """Return the kernels' data, with the density of earnings times those of the quantile rules."""
        households = self.households
        density = self.earnings.density.copy()
        if "initial_assets_tails" in params:
            outcome = households.outcome["initial_assets"]
            density[households.rows["initial_assets"]] *= self.quantile_density(
                params, "initial_assets", outcome, self.z
            )
        if xi is not None:
            density[households.first] *= self.quantile_density(params, "xi", xi, self.z)
        return self.earnings._replace(density=density)

    def loglik(self, params: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return each person's log-likelihood, in a model without a household effect."""
        residuals = self.residuals(params, self.households.latent_designs)
        no_gradient = np.zeros(len(self.households.first))
        loglik, _ = rule_kernels.loglik_and_gradient(residuals, *self.given(params), no_gradient)
        return loglik + self.constants(params)
