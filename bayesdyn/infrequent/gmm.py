"""The paper's estimator: weighted distance between moments, with sandwich errors."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdyn.core.caution import Caution
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.run import Run
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.data.moments import Moments
from bayesdyn.data.panel import Panel
from bayesdyn.inference import asymptotic
from bayesdyn.inference.distance import Minimum, collinear_parameters, sensitivity
from bayesdyn.inference.minimum_distance import noise_of, precision_weights, variances_of
from bayesdyn.infrequent import cumulants, misfit, payroll_checks
from bayesdyn.infrequent.empirical import measure
from bayesdyn.infrequent.enumeration import CONDITIONAL, MARGINAL
from bayesdyn.infrequent.model_values import encode, evaluate
from bayesdyn.infrequent.parameters import AT, LOWER, NAMES, UPPER, checked, held
from bayesdyn.infrequent.process import InfrequentContext, InfrequentProcess, context_of, context_of_moments
from bayesdyn.infrequent.search import MomentDistance, Space, descend, search, units_of

if TYPE_CHECKING:
    from bayesdyn.infrequent.model import InfrequentShocks

STARTS = 8
TAKEN_FOR_MONTHLY = "The moments have no column years_per_period, and are taken for monthly."


class GmmTargets:
    """The moments to fit, with their weights, and the parameters to fit them with."""

    def __init__(self, model: "InfrequentShocks", data: Panel | Moments, run: Run, **options: Any) -> None:
        self.model = model
        self.context: InfrequentContext = {}
        self.notes: list[str] = []
        self.cautions: list[str] = []
        self.has_noise = held(model.fixed).get("sigma_epsilon") != 0
        self.of_records = isinstance(data, Panel)
        if isinstance(data, Panel):
            self.moments, design, self.notes = measure(
                data, run.seed.spawn(1)[0], months=model.months, **options
            )
            self.context = context_of(data, design)
            if not run.replicate:
                self.cautions = payroll_checks.cautions(data, design, model.months, self.has_noise)
        elif options:
            raise DataError(f"{', '.join(options)} can be set for a panel, but these are moments already.")
        else:
            self.moments = data
            self.context = context_of_moments(data.frame)
            if "years_per_period" not in data.frame:
                self.notes.append(TAKEN_FOR_MONTHLY)
        if run.start is not None:
            self.context = run.start.context
        table = self.moments.frame
        self.rows, self.values = encode(table), table["value"].to_numpy()
        self.variance = variances_of(self.moments)
        self._check_values()
        self.weights, self.guide = self._weights(table)
        used = self.used = self.weights > 0
        self.distance = MomentDistance(self.rows[used], self.values[used], self.weights[used])
        self.space = self._space()
        self.names = [name for name, free in zip(NAMES, self.space.free, strict=True) if free]
        if used.sum() < max(len(self.names), 1):
            raise DataError(
                f"{used.sum()} moments with weight cannot determine {len(self.names)} parameters. Use more "
                "moments or a larger panel, or fix some parameters."
            )
        if not used.all():
            self.notes.append(
                f"{(~used).sum()} moments have no weight, as does a share with an almost empty tail."
            )

    def _check_values(self) -> None:
        kind = self.rows[:, 0]
        bad = (kind <= CONDITIONAL) & (np.abs(self.values - 0.5) > 0.5 + 1e-9)
        bad |= (kind == cumulants.VARIANCE) & (self.values < 0)
        if bad.any():
            row = int(bad.argmax())
            raise DataError(
                f"Column 'value' has {self.values[row]:g} in row {row + 1}, {self.moments.labels[row]}. Shares "
                "run from 0 to 1, not in percent, and variances are not negative. Correct the value."
            )

    def _weights(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the objective, and those that guide the search."""
        if (by_precision := precision_weights(self.moments)) is not None:
            weights = by_precision
        elif "weight" in table:
            weights = table["weight"].to_numpy()
        else:
            weights = np.ones(len(table))
            self.notes.append("The moments have no weights or variances, so all count equally.")
        if np.ptp(weights) > 0:
            return weights, weights
        # Under equal weights kurtosis swamps the rest, so the search first puts all kinds on one footing.
        size = pd.Series(np.abs(self.values)).groupby(self.rows[:, 0]).transform("max").to_numpy()
        size = np.where(self.rows[:, 0] <= CONDITIONAL, 1.0, np.maximum(size, 0.01 * size.max()))
        spread = units_of(self.rows, self.values).take(AT["sigma_phi"])
        second = (self.rows[:, 0] >= cumulants.COVARIANCE) | (self.rows[:, 0] == cumulants.VARIANCE)
        size = np.where(second, spread**2, np.where(self.rows[:, 0] == cumulants.MEAN, spread, size))
        return weights, 1 / np.maximum(size, 1e-100) ** 2

    def _space(self) -> Space:
        fixed, lower, upper = held(self.model.fixed), LOWER.copy(), UPPER.copy()
        for name, (low, high) in self.model.bounds.items():
            lower[AT[name]], upper[AT[name]] = low, high
        base, free = np.array([fixed.get(n, 0.0) for n in NAMES]), np.array([n not in fixed for n in NAMES])
        unsigned = not (self.distance.rows[:, 0] == CONDITIONAL).any()
        if unsigned and free[AT["mu_xi"]] and lower[AT["mu_xi"]] < 0 < upper[AT["mu_xi"]]:
            lower[AT["mu_xi"]] = 0.0
            self.notes.append(
                "Only conditional moments reveal the sign of mu_xi. It is taken to be positive."
            )
        return Space(base, free, lower, upper, units_of(self.rows, self.values))

    def process(self, theta: np.ndarray) -> InfrequentProcess:
        """Return the process at a vector of all the parameters."""
        return InfrequentProcess(self.model, dict(zip(NAMES, theta, strict=True)), self.context)

    def minimise(
        self, run: Run, starts: int = STARTS, start: Mapping[str, float] | None = None
    ) -> tuple[Minimum, list[Minimum], int]:
        """Search globally, or in a bootstrap, from the full-sample estimate."""
        if not self.names:
            return Minimum(self.space.base, self.distance(self.space.base), True), [], 0
        if isinstance(run.start, InfrequentProcess):
            return descend(self.distance, self.space, run.start._theta), [], 0
        guide = self.guide[self.used]
        return search(
            self.distance, guide, self.space, starts, start or {}, run.seed.spawn(1)[0], run.workers
        )

    def covariance(self, jacobian: np.ndarray) -> np.ndarray | None:
        """The sandwich covariance of the free parameters, if the moments' own is known."""
        if not self.names:
            return None
        noise = partial(noise_of, self.moments.select(self.used))
        return self.distance.covariance(self.distance.whiten(jacobian), noise)

    def _misfit(self, theta: np.ndarray, errors: np.ndarray) -> misfit.Misfit:
        duals = evaluate(theta, self.distance.rows, True)
        left = None
        if self.moments.replicates is not None:
            noise = self.moments.replicates[:, self.used]
            left = noise = noise - noise.mean(axis=0)
            if self.names:
                jacobian = duals[:, 1:][:, self.space.free]
                left = noise - noise @ sensitivity(jacobian, self.distance.weights).T @ jacobian.T
        return misfit.measure(duals[:, 0] - self.distance.data, errors[self.used], left)

    def describe(self, estimate: Estimate, nearest: np.ndarray) -> None:
        """Set the model's moments beside the data's, and test the model at ``nearest``, which fits them best."""
        theta = np.array([estimate.process.params[name] for name in NAMES])
        table = self.moments.frame.assign(model=evaluate(theta, self.rows)[:, 0])
        table = table.filter(["kind", "horizon", "lag", "threshold", "band", "value", "model"])
        estimate.notes[:0] = self.notes
        estimate.cautions += self.cautions
        miss = (table["model"] - table["value"])[self.used]
        by_kind = pd.DataFrame({"moments": 1, "objective": self.distance.weights * miss**2})
        by_kind = by_kind.groupby(table["kind"], sort=False).sum()
        if self.variance is not None and self.variance[self.used].any():
            table = table.assign(se=np.sqrt(self.variance))
            squares = ((miss / table["se"].where(table["se"] > 0)) ** 2).dropna()
            by_kind["miss in s.e."] = np.sqrt(squares.groupby(table["kind"]).mean())
            verdict = self._misfit(nearest, table["se"].to_numpy())
            estimate.details |= {"misfit": float(np.sqrt(squares.mean())), "misfit p-value": verdict.p_value}
            if verdict.rejects:
                # A fault of the records that is named already explains the misfit.
                (estimate.notes if self.cautions else estimate.cautions).append(verdict.caution())
            else:
                estimate.notes.append(
                    f"The model misses the moments by {estimate.details['misfit']:.3g} standard errors (root mean "
                    "square), which sampling error can explain."
                )
        estimate.tables["fit by kind"] = by_kind
        estimate.tables["moments"] = table
        self._check_point_mass(estimate, table)

    def _check_point_mass(self, estimate: Estimate, table: pd.DataFrame) -> None:
        one = table[(self.rows[:, 0] == MARGINAL) & (self.rows[:, 1] == 1)]
        if len(one) < 3 or self.has_noise:
            return
        share = np.ptp(one["value"].to_numpy()[np.argsort(np.abs(one["threshold"].to_numpy()))[:2]])
        if share < 0.005:
            # Records have had a closer look, which names the cause.
            (estimate.notes if self.of_records else estimate.cautions).append(
                Caution(
                    f"Hardly any change in y is zero ({share:.1%}), and the point mass is what reveals how often "
                    "shocks arrive. Use income that is not deflated or residualised, or free sigma_epsilon.",
                    "no_unchanged_pay",
                )
            )


def estimate_gmm(
    model: "InfrequentShocks",
    data: Panel | Moments,
    run: Run,
    starts: int,
    start: Mapping[str, float] | None,
    **options: Any,
) -> Estimate:
    """Carry out ``method="gmm"``."""
    check_count("starts", starts, 1, 10_000)
    start = {name: checked(name, value) for name, value in (start or {}).items()}
    targets = GmmTargets(model, data, run, **options)
    (theta, value, converged), ends, hits = targets.minimise(run, starts, start)
    if not np.isfinite(value):
        raise DataError("The model's moments are not finite at any point tried. Check what is fixed.")
    estimate, space, names = Estimate(targets.process(theta), value), targets.space, targets.names
    if not converged:
        lumps = "A shock without variance makes the shares jump at their thresholds: give it a small spread."
        remedy = lumps if space.has_lumps() else "Raise starts, or fix some parameters."
        estimate.problems.append(f"The search stopped short of a minimum. {remedy}")
    if run.replicate:
        return estimate
    targets.describe(estimate, theta)
    estimate.flags = {name: "fixed" for name in NAMES if name not in names}
    if not names:
        return estimate
    estimate.details |= {"descents": len(ends), "descents at the best": hits}
    if hits < 2:
        estimate.problems.append(f"Only one of {len(ends)} descents found this minimum. Raise starts.")
    jacobian = evaluate(theta, targets.distance.rows, True)[:, 1:][:, space.free]
    edge = np.minimum(theta - space.lower, space.upper - theta) < 1e-6 * space.units
    bound = [name for name in names if edge[AT[name]]]
    estimate.flags |= dict.fromkeys(bound, "on its bound")
    if bound:
        estimate.notes.append(f"On a bound, where normal intervals do not hold: {', '.join(bound)}.")
    # At zero a spread has no first-order effect, whatever the data.
    flat = np.array(
        [name.startswith("sigma") and theta[AT[name]] < 1e-4 * space.units[AT[name]] for name in names]
    )
    jacobian[:, flat] = 0
    rest = [name for name, skip in zip(names, flat, strict=True) if not skip]
    scaled = np.sqrt(targets.distance.weights)[:, None] * jacobian[:, ~flat]
    loose = collinear_parameters(scaled, rest) if rest else []
    if loose:
        estimate.flags |= dict.fromkeys(loose, "not identified")
        estimate.problems.append(
            f"These moments do not identify {', '.join(loose)}. Fix some, or add moments."
        )
    if (covariance := targets.covariance(jacobian)) is None:
        estimate.notes.append("Standard errors need the moments' variances or, better, their replicates.")
        return estimate
    asymptotic.attach(
        estimate,
        theta[space.free],
        covariance,
        run.draws_rng(),
        unpack=lambda x: dict(zip(names, x.T, strict=True)),
        repair=lambda x: np.clip(x, space.lower[space.free], space.upper[space.free]),
    )
    estimate.se |= {name: np.array(np.nan) for name in loose}
    estimate.notes.append(
        "Intervals are for the best-fitting parameters: they allow for sampling error, not misfit."
    )
    if targets.moments.replicates is None:
        estimate.notes.append(
            "Without replicates the moments count as independent, which understates the errors."
        )
    return estimate
