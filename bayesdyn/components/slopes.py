r"""The test for slopes in data without ages.

Slopes are then hard to tell from a persistent AR(1), the criterion is far from quadratic, and a Wald test rejects
too often. The rise in the criterion when slopes are left out does not depend on how the model is parametrised.
Under the null, twice that rise is at most a sum of :math:`\chi^2_1` variables, weighted by the eigenvalues of the
slopes' sandwich covariance over their inverse curvature. The weights are 1 for a likelihood with normal shocks.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from bayesdyn.components import wald
from bayesdyn.components.objective import Objective
from bayesdyn.components.parameters import BETA, COV
from bayesdyn.core.estimate import Estimate
from bayesdyn.inference.asymptotic import invert

_ITERATIONS = 300


def test_without_ages(estimate: Estimate, objective: Objective, x: np.ndarray) -> None:
    """Replace the Wald test for slopes by the likelihood ratio, or its analogue for a distance."""
    vector = objective.vector
    model, context = vector.model, vector.context
    ageless = (
        context["clock"] == "time" if "clock" in context else "free_start" in context
    )  # a table has no clock
    if not (ageless and model.ar and "var_beta" in vector.free_names and "wald" in estimate.details):
        return
    fixed = {name: value for name, value in model.fixed.items() if name != "cov_alpha_beta"}
    restricted = objective.of_model(replace(model, slope=False, fixed=fixed, priors={}))
    null = restricted.solve(_ITERATIONS)
    at_null = vector.reduce(restricted.vector.expand(null.x))
    parts = objective.sandwich_parts(at_null)
    if parts.noise is None:
        return
    tested = np.ix_(*[vector.where([BETA, COV])] * 2)
    bread = invert(objective.information(at_null)).matrix
    weights = np.linalg.eigvals(np.linalg.lstsq(bread[tested], (bread @ parts.noise @ bread)[tested])[0]).real
    # Satterthwaite's approximation: the multiple of a chi-square that has the sum's mean and variance.
    scale = weights @ weights / weights.sum()
    statistic = max(2 * (null.value - objective(x)), 0.0) / scale
    # A variance of zero is on its bound, so half of the time one degree of freedom is lost (Stram and Lee, 1994).
    freedom = weights.sum() / scale * np.array([1, 1 - 1 / len(weights)])
    p_value = np.mean([chdtrc(each, statistic) if each else statistic == 0 for each in freedom])
    test = {"statistic": statistic, "df": len(weights), "p_value": float(p_value)}
    wald.store(estimate, estimate.details["wald"] | {wald.RATIO_TEST: test})
    estimate.notes.append(
        "Without ages, the test for slopes compares the fits with and without them, as a likelihood ratio does."
    )
