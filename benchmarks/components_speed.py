"""CPU time of the error-components family against statsmodels and SciPy."""

import resource

import numpy as np
from measuring import timed
from scipy import optimize
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from threadpoolctl import threadpool_limits

import bayesdyn as bd
from bayesdyn.components import autocovariances, targets, timeline
from bayesdyn.components.criterion import CovarianceCriterion
from bayesdyn.components.filtering import GaussianFilter
from bayesdyn.components.parameters import ParameterVector

HIP = {
    "var_alpha": 0.05,
    "var_beta": 3e-4,
    "cov_alpha_beta": -1e-3,
    "rho": 0.8,
    "var_ar": 0.03,
    "var_transitory": 0.04,
}


def hip_panel(n):
    rng = np.random.default_rng(0)
    gaps = np.where(rng.random((n, 25)) < 0.1, np.nan, 0)
    like = bd.Panel.from_array(gaps, age=rng.integers(25, 40, (n, 1)) + np.arange(25))
    return bd.ErrorComponents.hip().process(**HIP).simulate(like=like, seed=1)


def likelihood():
    panel, process = hip_panel(1000), bd.ErrorComponents.hip().process(**HIP)
    people = timeline.careers(panel, None, {})
    kalman = GaussianFilter.of(process.vector, people)
    loglik = kalman.by_person(process.theta)
    ours, _ = timed(lambda: kalman.gradient(process.theta), 20)
    filters = []  # built once and not timed, to the baseline's advantage
    for y, h in zip(people.y, people.experience, strict=True):
        one = KalmanFilter(1, 3, 1, design=[1, 0, 1], selection=[[0], [0], [1]], tolerance=0)
        one.bind(y.copy())
        one["transition"] = [[1, 1, 0], [0, 1, 0], [0, 0, HIP["rho"]]]
        one["state_cov"], one["obs_cov"] = [[HIP["var_ar"]]], [[HIP["var_transitory"]]]
        start, shift = np.zeros((3, 3)), np.array([[1, h], [0, 1]])
        entry = [[HIP["var_alpha"], HIP["cov_alpha_beta"]], [HIP["cov_alpha_beta"], HIP["var_beta"]]]
        start[:2, :2] = shift @ entry @ shift.T
        start[2, 2] = HIP["var_ar"] * (1 - HIP["rho"] ** (2 * h)) / (1 - HIP["rho"] ** 2)
        one.initialize_known(np.zeros(3), start)
        filters.append(one)
    theirs, expected = timed(lambda: [one.loglike() for one in filters], 5)
    print(
        f"Likelihood of 1,000 people by 25 years: {1e3 * ours:.2f} ms with gradient, statsmodels "
        f"{1e3 * theirs:.0f} ms without; ratio {theirs / ours:.0f}; "
        f"largest gap {abs(loglik - expected).max():.1e}"
    )


def appendix_size():
    """19 yearly cohorts followed by quarter for up to 27 years, with yearly loadings."""
    options = {"walk_degree": 0, "ar_degree": 4, "transitory_degree": 0, "loading_span": 4}
    model = bd.ErrorComponents.lifecycle(loadings=("permanent", "persistent"), ma=False, **options)
    years = np.arange(2, 27)
    truth = model.process(
        **{"var_alpha": 0.02, "var_beta": 2e-6, "cov_alpha_beta": -5e-5, "var_walk": 5e-4, "rho": 0.88},
        **{"var_ar": 0.006, "var_ar_initial": 0.08, "var_transitory": 0.005},
        var_ar_powers=[-1e-4, 8e-7, 0, 0],
        loading_permanent=dict(zip(4 * years, 1 + 0.01 * years, strict=True)),
        loading_persistent=dict(zip(4 * years, 1 + 0.2 * np.sin(years), strict=True)),
    )
    experience = np.arange(108) - 4 * np.repeat(np.arange(-2, 17), 1000)[:, None]
    like = bd.Panel.from_array(np.where(experience >= 0, 0, np.nan), age=20 + experience / 4, per_year=4)
    panel = truth.simulate(like=like, seed=1)
    seconds, table = timed(lambda: autocovariances(panel))
    print(f"Autocovariances of {panel}: {seconds:.1f} s")
    ours, fit = timed(lambda: model.fit(table, seed=1), 2)
    records, _ = timed(lambda: model.fit(panel, seed=1))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{fit.details['moments']:,} moments, {len(fit.summary())} parameters: {ours:.2f} s from the table, "
        f"{records:.1f} s from the records; converged {fit.converged}; peak memory {peak:.2f} GB"
    )

    # SLSQP gets the same fast moments, start, scaling and constraints, and computes no errors.
    sample = targets.from_moments(model, table)
    vector, aim = ParameterVector(model, sample.context), targets.CovarianceTargets(sample, False, None)
    criterion = CovarianceCriterion(vector, aim, np.ones(len(aim.value)))
    rows, limits = vector.possible[:2]
    constraints = [
        {"type": "ineq", "fun": lambda x: rows @ x - limits},
        {"type": "ineq", "fun": lambda x: np.linalg.det(x[vector.cone])},
    ]
    start, settings = criterion.starts()[0], {"maxiter": 1000, "ftol": 1e-10}
    theirs, result = timed(
        lambda: optimize.minimize(criterion, start, method="SLSQP", constraints=constraints, options=settings)
    )
    print(
        f"SLSQP: {theirs:.1f} s; ratio {theirs / ours:.1f}; "
        f"objective {2 * result.fun:.8f}, ours {fit.objective:.8f}"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        likelihood()
        appendix_size()
