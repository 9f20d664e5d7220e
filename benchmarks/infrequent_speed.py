"""The paper's 255 moments at its baseline, against a compiled sum over every component. One thread."""

import numpy as np
from measuring import timed
from threadpoolctl import threadpool_limits

import bayesdyn as bd
from bayesdyn.infrequent.design import MomentDesign, default_table
from bayesdyn.infrequent.enumeration import enumerate_components
from bayesdyn.infrequent.model_values import encode, evaluate


def near_a_boundary(process, rows):
    """Print the cost with one s.d. at or near 0, as a multiple of the baseline's, and the error."""
    sds = (0, 1e-5, 1e-4, 0.001, 0.002, 0.004, 0.006, 0.008, 0.01, 0.02)
    shares = rows[:, 0] <= 3
    print("s.d.:".ljust(25), *(f"{sd:6g}" for sd in sds))
    for name in ("sigma_phi", "sigma_xi", "sigma_psi"):
        thetas = [process.model.process(**dict(process.params) | {name: sd})._theta for sd in sds]
        for slopes in (False, True):
            ratios = [cost(theta, rows, slopes) / cost(process._theta, rows, slopes) for theta in thetas]
            print(f"{name + (', with Jacobian' if slopes else '') + ':':<25}", *(f"{r:6.1f}" for r in ratios))
        listed = enumerate_components(thetas[2], rows, np.array([1e-12, 1.0]))[0]
        error = np.abs(evaluate(thetas[2], rows) - listed)[shares].max()
        print(f"  largest difference from the listing at {sds[2]:g}: {error:.1e}")


def cost(theta, rows, slopes):
    return timed(lambda: evaluate(theta, rows, slopes), 7)[0]


def main():
    process, table, model = (
        bd.infrequent.danish_baseline(),
        default_table(MomentDesign()),
        bd.InfrequentShocks(),
    )
    theta, rows, everything = process._theta.copy(), encode(table), np.array([0.0, 1.0])
    enumerate_components(theta, rows[:1], everything)
    model.fit(process.simulate(500, 96, seed=0), seed=0)  # compile
    listing, (listed, _) = timed(lambda: enumerate_components(theta, rows, everything))
    print(f"every component:    {listing:8.2f} s")
    moments = bd.Moments(table.assign(value=0.0))
    for name, function in {
        "255 moments": lambda: evaluate(theta, rows),
        "with the Jacobian": lambda: evaluate(theta, rows, True),
        "process.moments": lambda: process.moments(moments),
    }.items():
        taken = timed(function, 51)[0]
        print(f"{name + ':':<19} {1000 * taken:8.2f} ms, {listing / taken:,.0f} times faster")
    print(f"largest difference: {np.abs(evaluate(theta, rows) - listed)[rows[:, 0] <= 3].max():.1e}")
    near_a_boundary(process, rows)
    measured = bd.infrequent.panel_moments(process.simulate(40_000, 96, seed=1), seed=1)
    print(f"global fit of moments: {timed(lambda: model.fit(measured, seed=1))[0]:.2f} s")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
