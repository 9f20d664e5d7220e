"""Simulators that share no code with the package."""

import numpy as np
import pandas as pd
import pytest

import bayesdyn as bd

# Guvenen, Karahan, Ozkan and Song (2021), with their t of decades turned into years.
BENCHMARK = {
    "rho": 0.959,
    "sd_initial": 0.714,
    "sd_alpha": 0.3,
    "sd_beta": 0.0196,
    "corr_alpha_beta": 0.768,
    "chance_persistent": [0.407, 0.593],
    "mean_persistent": [-0.085, 0.085 * 0.407 / 0.593],
    "sd_persistent": [0.364, 0.069],
    "chance_transitory": [0.13, 0.87],
    "mean_transitory": [0.271, -0.271 * 0.13 / 0.87],
    "sd_transitory": [0.285, 0.037],
    "nonemployment": [-3.353, -0.0859, -5.034, -0.2895],
    "profile": [2.581, 0.0812, -0.00185],
}
RECESSIONS = [1949, 1953, 1957, 1960, 1970, 1974, 1975, 1980, 1981, 1982, 1991, 1992]


def careers(p, n, ages, rng, eta_mean=lambda age, wide: 0.0):
    """Log earnings, minus infinity without any, and z, by person and age from 25."""

    def shock(name):
        wide = rng.random(n) < p[f"chance_{name}"][0]
        (m0, m1), (s0, s1) = p[f"mean_{name}"], p[f"sd_{name}"]
        size = np.exp(p.get(f"volatility_{name}", 0) * own)
        return size * np.where(wide, rng.normal(m0, s0, n), rng.normal(m1, s1, n)), wide

    first, second, own, idle = rng.normal(size=(4, n))
    r = p.get("corr_alpha_beta", 0)
    alpha, beta = p["sd_alpha"] * first, p.get("sd_beta", 0) * (r * first + np.sqrt(1 - r * r) * second)
    z, before, out = rng.normal(0, p["sd_initial"], n), shock("transitory")[0], np.zeros(n, bool)
    y, zs = np.empty((2, n, ages))
    for t in range(1, ages + 1):
        eta, wide = shock("persistent")
        z = zs[:, t - 1] = p["rho"] * z + eta + eta_mean(24 + t, wide)
        now = shock("transitory")[0]
        y[:, t - 1] = (
            np.polyval(p["profile"][::-1], t) + alpha + beta * t + z + now + p.get("theta", 0) * before
        )
        before = now
        if "nonemployment" in p:
            a, b, c, d, e = [*p["nonemployment"], 0][:5]
            out = (
                rng.logistic(size=n)
                < a + b * t + (c + d * t) * z + e * out + p.get("sd_propensity", 0) * idle
            )
            y[out, t - 1] = -np.inf
    return y, zs


def as_panel(y, born=1950, **columns):
    """A panel from such an array, in which NaN is a gap."""
    age = 25 + np.arange(y.shape[1])
    columns |= {"id": np.arange(len(y))[:, None], "age": age, "time": np.reshape(born, (-1, 1)) + age, "y": y}
    frame = pd.DataFrame({name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()})
    zeros = frame[np.isneginf(frame["y"])].drop(columns="y")
    return bd.Panel(frame[np.isfinite(frame["y"])], zeros=zeros if len(zeros) else None)


def misses(fit, truth):
    """Each estimate less the truth, in standard errors and as a share of the truth."""
    summary = fit.summary()
    rows = pd.concat([summary[summary.index.str.split("[").str[0] == name] for name in truth])
    true = np.concatenate([np.ravel(value) for value in truth.values()])
    error = rows["estimate"] - true
    return pd.DataFrame(
        {"true": true, "estimate": rows["estimate"], "z": error / rows["se"], "share": error / true}
    )


class Apart:
    BENCHMARK = BENCHMARK
    RECESSIONS = RECESSIONS
    careers = staticmethod(careers)
    as_panel = staticmethod(as_panel)
    misses = staticmethod(misses)


@pytest.fixture(scope="session")
def apart():
    return Apart
