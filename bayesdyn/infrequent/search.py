"""The global minimum of a weighted distance between model and data moments."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from bayesdyn.core.run import Workers
from bayesdyn.inference.distance import Minimum, box, minimise
from bayesdyn.inference.minimum_distance import WeightedDistance
from bayesdyn.inference.workers import run_tasks
from bayesdyn.infrequent import cumulants
from bayesdyn.infrequent.enumeration import CONDITIONAL
from bayesdyn.infrequent.lemmas import implied_sizes, lemma_inputs
from bayesdyn.infrequent.model_values import TOLERANCE, evaluate
from bayesdyn.infrequent.parameters import AT, IN_UNITS_OF_Y, IS_MEAN, IS_SPREAD, NAMES

_CANDIDATES, _ROUNDS, _FINALISTS, _ROUGH = 12, 3, 3, 1e-5
_IS_CHANCE = np.array([name.startswith("p_") for name in NAMES])
_IN_LOGS = ~IS_MEAN & (np.array(NAMES) != "rho")
# Candidates are drawn between these, in units of the s.d. of growth where the parameter has units.
_FROM = np.array([0.02, 0.005, 0.02, 0.02, 0.03, 0.15, 0.3, 0.1, 0.0, -0.05, 0.0, 0.02])
_TO = np.array([0.5, 0.4, 0.4, 0.5, 0.4, 1.5, 3.0, 1.5, 1.0, 0.1, 1.3, 0.4])


class Minimand(Protocol):
    """A function to minimise, with its gradient and curvature, and the change in it that is only noise."""

    @property
    def noise(self) -> float: ...

    def __call__(self, theta: np.ndarray, /) -> float: ...

    def derivatives(self, theta: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]: ...


class Space(NamedTuple):
    """The values of what is fixed, which parameters are free, their bounds, and their natural sizes."""

    base: np.ndarray
    free: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    units: np.ndarray

    def inside(self, theta: np.ndarray) -> np.ndarray:
        """Restore what is fixed, and clip the rest."""
        return np.where(self.free, np.clip(theta, self.lower, self.upper), self.base)

    def interior(self) -> "Space":
        """Keep clear of the edges, where a shock vanishes and cannot return, and evaluation is slow."""
        lower = np.where(IS_SPREAD, 0.015 * self.units, np.where(_IN_LOGS, 5e-4, -20 * self.units))
        upper = np.where(IN_UNITS_OF_Y, 20 * self.units, 1 - 5e-4)
        upper = np.clip(upper, self.lower, self.upper)
        return self._replace(lower=np.clip(lower, self.lower, upper), upper=upper)

    def has_lumps(self) -> bool:
        """Whether a shock with a mean has its spread fixed at or near zero."""
        blurred = self.smoothed().base != self.base
        return bool(
            blurred[[AT["sigma_phi"], AT["sigma_xi"]]].any() and self.base[-1] < 0.001 * self.units[-1]
        )

    def smoothed(self) -> "Space":
        """Blur shocks whose spread is fixed at or near zero, so that a rough search has slopes and is fast."""
        floor, base = 0.015 * self.units, self.base.copy()
        for shock in ("phi", "psi", "eta", "xi"):
            p, sigma = AT[f"p_{shock}"], AT[f"sigma_{shock}"]
            if not self.free[sigma] and (self.free[p] or base[p] > 0):
                base[sigma] = max(base[sigma], floor[sigma])
        base[-1] *= base[-1] > floor[-1] / 2  # faint noise is closer to none
        return self._replace(base=base)


def units_of(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each parameter's natural size: 1, or the s.d. of growth over the shortest horizon."""
    variances = values[(rows[:, 0] == cumulants.VARIANCE) & (values > 0)]
    thresholds = np.abs(rows[(rows[:, 0] <= CONDITIONAL) & (np.abs(values - 0.5) < 0.47), 2])
    spread = np.sqrt(variances.min()) if len(variances) else 0.6 * thresholds.max(initial=0) or 0.3
    return np.where(IN_UNITS_OF_Y, spread, 1.0)


class MomentDistance(WeightedDistance):
    """The sum of ``weights * (model - values) ** 2``, with the model's moments exact to ``tol``."""

    def __init__(
        self, rows: np.ndarray, values: np.ndarray, weights: np.ndarray, tol: float = TOLERANCE
    ) -> None:
        self.rows = rows
        self.weights = weights
        self.tol = tol
        errors = tol * np.where(rows[:, 0] <= CONDITIONAL, 1, values)
        super().__init__(
            self._moments, self._slopes, values, np.sqrt(2 * weights), float(weights @ errors**2)
        )

    def _moments(self, theta: np.ndarray) -> np.ndarray:
        return evaluate(theta, self.rows, tol=self.tol)[:, 0]

    def _slopes(self, theta: np.ndarray) -> np.ndarray:
        return evaluate(theta, self.rows, True, self.tol)[:, 1:]

    @property
    def noise(self) -> float:
        """A change in the distance that is within the error of the model's moments."""
        return self.absolute


def descend(criterion: Minimand, space: Space, theta: np.ndarray, rough: bool = False) -> Minimum:
    """Find a local minimum. A rough search works in the interior and in logs, where valleys are straighter."""
    space = space.interior() if rough else space
    free, units = space.free, space.units[space.free]
    logs = (_IN_LOGS & rough & (space.lower > 0))[free]

    def pack(theta: np.ndarray) -> np.ndarray:
        x = theta[free] / units
        return np.log(x, out=x, where=logs)

    def unpack(x: np.ndarray) -> np.ndarray:
        theta = space.base.copy()
        theta[free] = np.exp(x, out=x.copy(), where=logs) * units
        return space.inside(theta)

    def derivatives(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta = unpack(x)
        gradient, curvature = criterion.derivatives(theta)
        slope = np.where(logs, theta[free], units)
        curvature = curvature[np.ix_(free, free)] * np.outer(slope, slope)
        # A parameter that barely matters would otherwise be given an enormous step.
        return gradient[free] * slope, curvature + (1e-7 if rough else 1e-13) * np.diag(
            curvature
        ).max() * np.eye(len(x))

    # Point masses off zero make the shares jump, and each evaluation takes a second, so less is asked there.
    relative, iterations = (1e-4, 40) if rough else (1e-6, 12) if space.has_lumps() else (1e-9, 300)

    def repair(x: np.ndarray) -> np.ndarray:
        return np.where(x < low + 1e-10, low, np.where(x > high - 1e-10, high, x))

    low, high, start = pack(space.lower), pack(space.upper), pack(space.inside(theta))
    found = minimise(
        lambda x: criterion(unpack(x)),
        derivatives,
        start,
        box(low, high)._replace(repair=repair),
        absolute=criterion.noise,
        relative=relative,
        max_iterations=iterations,
    )
    return found._replace(x=unpack(found.x))


def _settle(distance: MomentDistance, space: Space, theta: np.ndarray) -> Minimum:
    """Descend roughly, and once more if the other sign of ``mu_xi`` is then better."""
    end = descend(distance, space, theta, rough=True)
    other = min(mirrored(end.x, space), key=distance)
    return end if np.array_equal(other, end.x) else descend(distance, space, other, rough=True)


def _random_point(space: Space, rng: np.random.Generator, frequent: bool) -> np.ndarray:
    """Draw between the usual limits: evenly in logs where a parameter is positive."""
    u = rng.random(len(NAMES))
    theta = np.where(_IN_LOGS, np.abs(_FROM) ** (1 - u) * _TO**u, _FROM + u * (_TO - _FROM)) * space.units
    if frequent:
        theta[_IS_CHANCE] = u[_IS_CHANCE]
    return space.inside(theta)


def _with_values(theta: np.ndarray, values: Mapping[str, float]) -> np.ndarray:
    return np.array([values.get(name, value) for name, value in zip(NAMES, theta, strict=True)])


def _candidates(distance: MomentDistance, space: Space, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Random points. All take ``mu_phi`` from lemma 2, and every other one all the sizes that it implies."""
    rows = distance.rows
    horizon = int(rows[rows[:, 0] == cumulants.COVARIANCE, 1].max(initial=1))
    inputs = lemma_inputs(rows, distance.data, horizon)
    frequent = rng.random() < (0.1 if horizon > 4 else 0.5)  # a long period seldom passes without a shock
    for index in range(_CANDIDATES):
        theta = _random_point(space, rng, frequent)
        sizes = {} if inputs is None else implied_sizes(inputs, dict(zip(NAMES, theta, strict=True)), horizon)
        usable = {
            name: value
            for name, value in sizes.items()
            if (index % 2 or name == "mu_phi") and space.lower[AT[name]] < value < space.upper[AT[name]]
        }
        yield _with_values(theta, usable)


def _explore(
    distance: MomentDistance, space: Space, given: Mapping[str, float], seed: np.random.SeedSequence
) -> Minimum:
    """Descend from the best of a few random points, each with the ``given`` values."""
    interior = space.interior()
    candidates = _candidates(distance, interior, np.random.default_rng(seed))
    return _settle(
        distance, space, min((interior.inside(_with_values(c, given)) for c in candidates), key=distance)
    )


def mirrored(theta: np.ndarray, space: Space) -> list[np.ndarray]:
    """The point, and that with the other sign of ``mu_xi``, which only conditional moments tell apart."""
    return [space.inside(np.where(np.array(NAMES) == "mu_xi", s * np.abs(theta), theta)) for s in (1, -1)]


def _neighbours(theta: np.ndarray, space: Space) -> list[np.ndarray]:
    """Where the usual rival minima lie: with two shocks in each other's roles, or at another ``rho``."""
    out = []
    for a, b in (("eta", "xi"), ("phi", "psi")):
        one, other = ([AT[f"p_{shock}"], AT[f"sigma_{shock}"]] for shock in (a, b))
        if space.free[one + other].all():
            out.append(theta.copy())
            out[-1][one + other] = theta[other + one]
    if space.free[AT["rho"]]:
        out.append(theta.copy())
        out[-1][AT["rho"]] = 0.9 if theta[AT["rho"]] < 0.5 else 0.1
    if space.free[AT["mu_xi"]]:
        out.append(theta.copy())
        size = space.units[AT["mu_xi"]]
        out[-1][AT["mu_xi"]] = size if abs(theta[AT["mu_xi"]]) < size / 4 else size / 8
    return out


def _agree(value: float, best: float, distance: MomentDistance) -> bool:
    return value <= 1.01 * best + 100 * distance.noise


def search(
    distance: MomentDistance,
    guide: np.ndarray,
    space: Space,
    starts: int,
    start: Mapping[str, float],
    seed: np.random.SeedSequence,
    workers: Workers,
) -> tuple[Minimum, list[Minimum], int]:
    """Return the minimum, the ends of all the rough descents, and how many of them agree with the best.

    The rough descents use the weights ``guide``. Another round follows unless three agree, a random one among them.
    """
    rough = MomentDistance(distance.rows, distance.data, guide, _ROUGH)
    smooth = space.smoothed()
    explore = partial(_explore, rough, smooth, {})
    ends = [_explore(rough, smooth, start, seed.spawn(1)[0])] if start else []
    for _ in range(_ROUNDS):
        ends += run_tasks(explore, seed.spawn(starts), workers, "Searching")
        found = min(ends, key=lambda end: end.value)
        ends += [_settle(rough, smooth, point) for point in _neighbours(found.x, space)]
        ends.sort(key=lambda end: end.value)
        hits = sum(_agree(end.value, ends[0].value, rough) for end in ends)
        if hits >= 3 and _agree(found.value, ends[0].value, rough):
            break
    # Minima that are all but tied at the rough tolerance are each polished.
    finalists, most = ends[:1], 1 if space.has_lumps() else _FINALISTS
    for end in ends[:hits]:
        apart = (np.abs(end.x - other.x) / space.units for other in finalists)
        if len(finalists) < most and all(np.delete(gap, AT["rho"]).max() > 0.2 for gap in apart):
            finalists.append(end)
    return min((descend(distance, space, end.x) for end in finalists), key=lambda end: end.value), ends, hits
