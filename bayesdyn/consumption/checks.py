"""Reasons why a consumption fit may mislead, measured on its own data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2

from bayesdyn.consumption import basis
from bayesdyn.consumption.households import Hidden, Households
from bayesdyn.consumption.process import ConsumptionProcess
from bayesdyn.core.caution import Caution, as_arguments
from bayesdyn.core.checks import Check
from bayesdyn.data.panel import Panel
from bayesdyn.data.regression import group_means, least_squares
from bayesdyn.inference.asymptotic import sandwich
from bayesdyn.moments import attrition, variances
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.statistics import shape

_LEVEL = 0.005
_FEWEST = 30  # people in a period
_LEAST_SHARE = 0.05  # of the s.d. within households
_LARGEST_GAP = 2.5  # in standard errors
# The two estimates share most of their noise, so a smaller gap counts once the errors are plainly not normal.
_LARGEST_GAP_IF_FAT = 1.0
_FAT_KURTOSIS = 4.0
ERRORS = {
    "normal": "normal errors",
    "student": "Student's errors",
    "quantiles": "errors with exponential tails",
}
WITHOUT_NORMALITY = "mean responses without normality"


class _Calendar(NamedTuple):
    """The range and s.d. of a column's means by period, its s.d. within households, and whether the means differ."""

    range: float
    spread: float
    within: float
    significant: bool


def _calendar(panel: Panel, values: np.ndarray, controls: list[np.ndarray]) -> _Calendar | None:
    """Measure the means by period of what the controls leave; None without two periods of enough people."""
    seen = ~np.isnan([values, *controls]).any(axis=0)
    weights = panel.row_weights[seen]
    person = panel.person_index[seen]
    _, period = np.unique(panel.period_index[seen], return_inverse=True)
    usable = np.bincount(period[weights > 0], minlength=period.max(initial=0) + 1) >= _FEWEST
    if usable.sum() < 2:
        return None
    design = np.column_stack([np.ones(len(values)), *controls])
    left = least_squares(values[seen], design[seen], weights).residuals
    effects = group_means(left, period, weights)

    # Wald's test that they are all equal, with errors clustered by person.
    mass = np.bincount(period, weights)
    influence = np.zeros((panel.n_people, len(effects)))
    influence[person, period] = weights * (left - effects[period]) / np.maximum(mass, 1e-300)[period]
    steps = np.diff(effects[usable])
    noise = np.diff(influence[:, usable], axis=1)
    statistic = steps @ np.linalg.pinv(panel.clusters.covariance(noise), hermitian=True) @ steps
    return _Calendar(
        range=np.ptp(effects[usable]),
        spread=np.sqrt(np.average(effects[period] ** 2, weights=weights)),
        within=np.sqrt(np.average((left - group_means(left, person, weights)[person]) ** 2, weights=weights)),
        significant=chi2.sf(statistic, len(steps)) <= _LEVEL,
    )


def _lagged(panel: Panel, values: np.ndarray) -> np.ndarray:
    wide = np.full((panel.n_people, panel.period_index.max() + 2), np.nan)
    wide[panel.person_index, panel.period_index + 1] = values
    return wide[panel.person_index, panel.period_index]


def period_effects(panel: Panel, names: Sequence[str]) -> list[str]:
    """Return a caution for each column whose mean moves with the calendar, which no term of the rules can follow.

    The rules have a slope in age, and within households that cannot be told from a trend in time. So the
    effects are the means by period of what is left after a slope in age across all rows. Attrition on earnings
    moves those means too, harmlessly; they must then also differ given each household's last period.
    """
    columns = {name: basis.read_logs(panel, name) for name in names}
    age = [panel.row_ages] if panel.has_age else []
    y = panel.wide().y[panel.person_index, panel.period_index]
    history = [_lagged(panel, values) for values in (y, *columns.values())]
    selective = attrition.measure(panel).selective
    cautions: list[str] = []
    for name, values in columns.items():
        found = _calendar(panel, values, age)
        if found is None or not found.significant or found.spread < _LEAST_SHARE * found.within:
            continue
        given_history = _calendar(panel, values, age + history) if selective else None
        if given_history is None or given_history.significant:
            cautions.append(
                Caution(
                    f"Column {name!r} still holds period effects: its mean moves by {found.range:.2f} between periods, "
                    f"and their s.d. is {found.spread / found.within:.0%} of its s.d. within households. The rules "
                    "have no term for them, so the responses may be biased. Subtract each period's mean from it first.",
                    "period_effects",
                )
            )
    return cautions


class WithoutNormality(NamedTuple):
    """The table of mean responses, and the kurtosis of the consumption rule's errors given earnings."""

    responses: pd.DataFrame
    kurtosis: float


def responses_without_normality(process: ConsumptionProcess, households: Households) -> WithoutNormality:
    """Return the mean responses of the fit, beside those that do not rest on normal errors.

    The likelihood lets consumption inform eta, so it reads an outlier in consumption as a large eta, offset by
    epsilon. Given earnings alone, the rule's expected error is zero whatever its distribution. That error's slopes
    in the expected eta and epsilon are therefore what the fitted responses miss. With a household effect, they
    are slopes within households; assets, which then depend on earlier errors, keep their fitted coefficient.
    """
    spells = households.spells
    rows = households.rows["consumption"]
    eta, sd, effect, *_ = process.earnings.on_grid.smooth(spells)
    xi = None if process.mean_xi is None else np.full(len(spells.ids), process.mean_xi)
    # Two points give the expectation of a quadratic in eta.
    design = np.mean(
        [households.design("consumption", Hidden(at, effect, xi)) for at in (eta - sd, eta + sd)], axis=0
    )
    earning = ~households.out[rows]
    errors = (households.outcome["consumption"] - design @ process.params["consumption"])[earning]
    weights = households.weights_of("consumption")[earning]
    rows = rows[earning]
    person = spells.person[rows]
    x = np.column_stack([eta, households.y - eta - effect[spells.person], households.age])[rows]
    if xi is None:
        x = np.column_stack([x, households.a[rows], np.ones(len(rows))])
    else:
        errors = errors - group_means(errors, person, weights)[person]
        x = x - np.column_stack([group_means(column, person, weights) for column in x.T])[person]
    missed = least_squares(errors, x, weights)
    scores = np.zeros((len(spells.ids), x.shape[1]))
    np.add.at(scores, person, x * (weights * missed.residuals)[:, None])
    covariance = sandwich((x.T * weights) @ x, spells.clusters.covariance(scores))
    names = pd.Index(["eta", "epsilon"], name="to")
    fitted = np.array([process.response(name).mean().item() for name in names])
    columns = {
        "fit": fitted,
        "estimate": fitted + missed.coefficients[:2],
        "se": np.sqrt(np.diag(covariance)[:2]),
    }
    return WithoutNormality(pd.DataFrame(columns, names), shape(missed.residuals, weights).kurtosis)


def against_data(arrays: PanelArrays, consumption: str) -> list[Check]:
    """Return the statistics on which the responses rest: how much consumption moves, and how it moves with y."""
    statistics = [
        statistic(horizon, consumption)
        for horizon in variances.usual_horizons(arrays)[:1]
        for statistic in (variances.GrowthVariance, variances.GrowthCorrelation)
    ]
    check = Check(
        "consumption_growth",
        statistics,
        "The responses of consumption to shocks rest on these.",
        otherwise="Compare with PartialInsurance, which is fitted to such moments.",
        explained_by=["period_effects", "non_normal_errors"],
    )
    return [check]


def normal_errors(found: WithoutNormality, assumed: str, by_em: bool) -> list[str]:
    """Return a caution if :func:`responses_without_normality` disagrees with a fit with the ``assumed`` errors."""
    responses = found.responses
    allowed = _LARGEST_GAP_IF_FAT if assumed == "normal" and found.kurtosis > _FAT_KURTOSIS else _LARGEST_GAP
    if not ((responses["estimate"] - responses["fit"]).abs() > allowed * responses["se"]).any():
        return []
    eta, epsilon = (
        f"{row.estimate:.3f} (s.e. {row.se:.3f}) against the fit's {row.fit:.3f}"
        for row in responses.itertuples()
    )
    remedy = {"errors": "quantiles" if by_em else "student"} if assumed == "normal" else {}
    advice = f"Use {as_arguments(remedy)}." if remedy else f"Quote fit.tables[{WITHOUT_NORMALITY!r}]."
    return [
        Caution(
            f"The responses rest on {ERRORS[assumed]}, and outliers in consumption or assets can pass for shocks to "
            f"earnings. The errors in consumption have a kurtosis of {found.kurtosis:.1f}, where a normal has 3. "
            f"Without assuming their distribution, the mean response to eta is {eta}, and that to epsilon {epsilon}. "
            f"{advice}",
            "non_normal_errors",
            remedy,
        )
    ]
