"""MAP and its normal approximation, for a likelihood whose curvature is rough."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.core.estimate import Estimate
from bayesdyn.core.priors import Prior
from bayesdyn.core.run import Run
from bayesdyn.data.panel import Panel
from bayesdyn.inference import statement
from bayesdyn.inference.mode import Mode
from bayesdyn.inference.posterior import Posterior
from bayesdyn.inference.problem import Problem
from bayesdyn.nonlinear import averaging, checks
from bayesdyn.nonlinear.posterior import GridLikelihood
from bayesdyn.nonlinear.process import NonlinearProcess

_RIVAL_GAP = 4.0  # in log density; twice this is a likelihood ratio's 0.5% point


def _in_logs(name: str) -> bool:
    return name.endswith("_tails")


class NonlinearDensity:
    """A ``Density`` in NumPy alone, for priors that are normal on the unconstrained scale.

    Building a graph and interpreting it would take as long as all the work of the kernel.
    """

    def __init__(self, likelihood: GridLikelihood, priors: Mapping[str, Prior]) -> None:
        self.likelihood = likelihood
        self.shapes = {name: value.shape for name, value in likelihood.template.params.items()}
        self.ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        self.logged = self._ravel({name: _in_logs(name) for name in self.shapes}).astype(bool)
        self.mean = self._ravel({name: prior.arguments.get("mu", 0.0) for name, prior in priors.items()})
        self.sd = self._ravel({name: prior.arguments.get("sigma", 1.0) for name, prior in priors.items()})
        np.empty(30_000_000, dtype=np.uint8)  # see `GraphDensity`

    @staticmethod
    def serves(priors: Mapping[str, Prior]) -> bool:
        """Whether the priors are of the default kinds."""
        return all(
            p.distribution == ("LogNormal" if _in_logs(name) else "Normal") for name, p in priors.items()
        )

    def _ravel(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        parts = [np.broadcast_to(values[name], shape).ravel() for name, shape in self.shapes.items()]
        return np.concatenate(parts).astype(float)

    def unconstrain(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        x = self._ravel({**self.constrain(self.mean, list(self.shapes)), **values})
        return np.log(x, out=x, where=self.logged)

    def constrain(self, points: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        natural = np.exp(points, out=points.copy(), where=self.logged)
        parts = dict(zip(self.shapes, np.split(natural, self.ends[:-1].tolist(), axis=-1), strict=True))
        return {name: parts[name].reshape(points.shape[:-1] + self.shapes[name]) for name in names}

    def prior(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        z = (x - self.mean) / self.sd
        return float(-0.5 * z @ z - np.log(np.sqrt(2 * np.pi) * self.sd).sum()), -z / self.sd

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, by_name = self.likelihood.value_and_gradient(self.constrain(x, list(self.shapes)))
            gradient = self._ravel(by_name) * np.exp(x * self.logged)
        prior, d_prior = self.prior(x)
        return value + prior, gradient + d_prior


def allowing_for_ripples(mode: Mode, information: np.ndarray) -> Mode:
    """Widen the approximation wherever the scores hold less information than the Hessian."""
    ratio = mode.factor.T @ information @ mode.factor
    if mode.problems or not np.isfinite(ratio).all():
        return mode
    values, vectors = np.linalg.eigh(ratio)
    return mode._replace(factor=mode.factor @ (vectors / np.sqrt(np.clip(values, 1e-10, 1))) @ vectors.T)


class Laplace(Posterior):
    """The mode, and a normal approximation that is in no direction narrower than people's scores imply.

    The likelihood has kinks where the knots pass the data, and the mode sits on one, where the Hessian is sharper
    than the posterior as a whole. The outer product of the scores has no such bias.
    """

    def __init__(
        self,
        problem: Problem,
        data: Panel,
        likelihood: GridLikelihood,
        priors: Mapping[str, Prior],
        max_iterations: int,
    ) -> None:
        self.likelihood = likelihood
        if NonlinearDensity.serves(priors):
            self.problem = problem
            self.data = data
            self.model, self.observed_data = statement.standalone(problem, data, internal=True)
            self.estimated = list(problem.template.params)
            self.density = NonlinearDensity(likelihood, priors)
            starts = [self.density.unconstrain(start) for start in problem.starts]
            self.mode, *self.lower_modes = self.modes_from(starts, max_iterations)
        else:
            super().__init__(problem, data, compiled=False, max_iterations=max_iterations)
        self.rivals = [
            mode
            for mode in self.lower_modes
            if not mode.problems
            and self.mode.logp - mode.logp < _RIVAL_GAP
            and np.linalg.norm(np.linalg.solve(self.mode.factor, mode.x - self.mode.x)) > 1
        ]

    def laplace(self, run: Run, robust: bool) -> Estimate:
        """Return the highest mode, with as many draws from around each rival as from around it.

        Their curvatures are too rough to say which holds more mass.
        """
        if run.replicate:
            return super().laplace(run, robust)
        modes = [
            allowing_for_ripples(mode, self.likelihood.information(self.density, mode.x))
            for mode in (self.mode, *self.rivals)
        ]
        estimates = []
        for mode in modes:
            self.mode = mode
            estimate = super().laplace(run, robust)
            assert estimate.draws is not None
            estimate.draws = averaging.centred(
                cast(NonlinearProcess, estimate.process).functions, estimate.draws
            )
            estimates.append(estimate)
        best, *others = estimates
        if others:
            assert best.draws is not None
            source = run.draws_rng().choice(len(modes), best.draws.sizes["draw"])
            for number, other in enumerate(others, 1):
                best.draws = best.draws.where(xr.DataArray(source != number, dims="draw"), other.draws)
                checks.check_rival(best, other)
        return best
