"""The paper's 255 moments at its baseline, against a compiled sum over every component. One thread."""

import numpy as np
from measuring import timed
from threadpoolctl import threadpool_limits

import bayesdyn as bd
from bayesdyn.infrequent.design import Design, default_table
from bayesdyn.infrequent.enumeration import enumerate_components
from bayesdyn.infrequent.model_values import encode, evaluate


def main():
    process, table, model = bd.infrequent.danish_baseline(), default_table(Design()), bd.InfrequentShocks()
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
    measured = bd.infrequent.panel_moments(process.simulate(40_000, 96, seed=1), seed=1)
    print(f"global fit of moments: {timed(lambda: model.fit(measured, seed=1))[0]:.2f} s")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
