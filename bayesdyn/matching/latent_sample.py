"""What the extensions take and return: checked arrays in, a sample of the latent variables out."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.core import bands
from bayesdyn.core.caution import Caution, as_cautions
from bayesdyn.core.errors import ConvergenceWarning, FormatError, ModelWarning, warn
from bayesdyn.core.provenance import fix_seed
from bayesdyn.core.run import Workers, keyed
from bayesdyn.core.storage import codec, hdf5_guard
from bayesdyn.data.atomic import PathLike, write_netcdf
from bayesdyn.data.errors import DataError, check_count
from bayesdyn.inference.replicates import run_replicates
from bayesdyn.matching import sample_report
from bayesdyn.matching.descent import ITERATIONS
from bayesdyn.matching.distributions import Marginals

_FORMAT = 2  # cautions have codes
_HEADER = "bayesdyn_latent_sample"
LEAST = 20


class Reestimation(NamedTuple):
    """How to estimate again: the function, its arrays with a row for each observation, and its other arguments."""

    estimator: Callable[..., "LatentSample"]
    data: Mapping[str, np.ndarray]
    options: Mapping[str, Any]


@dataclass(frozen=True)
class LatentSample(Marginals):
    """Equally likely draws from an estimated distribution, with its quantiles, densities and moments.

    Attributes
    ----------
    points
        A column for each latent variable. Rows are joint draws among the variables that may be dependent.
    n, objective, converged, seed
        The number of observations used, the mean squared distance, the verdict, and what reproduces it.
    shares
        For a mixture, the probability of each group.
    title, cautions
        The model in words, and reasons why the answer may mislead on these data.
    draws
        The estimates of :meth:`bootstrap`.
    """

    points: pd.DataFrame
    n: int
    objective: float
    converged: bool
    seed: int
    shares: pd.Series | None = None
    title: str = "Latent variables by matching"
    cautions: tuple[str, ...] = ()
    draws: tuple["LatentSample", ...] = field(default=(), repr=False)
    recipe: Reestimation | None = field(default=None, repr=False)

    def bootstrap(self, n: int, *, seed: int | None = None, workers: Workers = 1) -> Self:
        """Return the same estimate with ``n`` draws, each from observations resampled with replacement."""
        check_count("n", n, 2, 100_000)
        if self.recipe is None:
            raise DataError("A bootstrap needs the data, which are not saved. Bootstrap before you save.")
        # Other data get other draws from the same seed.
        own_seed = keyed(np.random.SeedSequence(fix_seed(seed)), repr(self.objective)).generate_state(1)[0]
        replicate = partial(_replicate, self.recipe)
        results, failures, _ = run_replicates(replicate, n, int(own_seed), workers, "Bootstrap")
        cautions = self.cautions
        if failures:
            message = (
                f"{len(failures)} of {n} replicates failed. The first reason: {next(iter(failures.values()))}"
            )
            if len(results) < 2:
                raise DataError(message)
            cautions += (
                Caution(f"{message} They are left out, so the bands may be too narrow.", "failed_replicates"),
            )
            warn(cautions[-1], ModelWarning)
        return replace(self, draws=tuple(map(self._holding, results.values())), cautions=cautions)

    def interval(self, fn: Callable[["LatentSample"], object], prob: float = 0.95) -> xr.Dataset:
        """Return the ``estimate`` of a function, such as ``lambda s: s.quantiles()``, with ``lower`` and ``upper``."""
        bands.check_prob(prob)
        if not self.draws:
            raise ValueError("There are no draws. Call .bootstrap(200) to get some.")
        estimate = bands.as_labelled(fn(self))
        values = np.stack([bands.as_labelled(fn(draw)).values for draw in self.draws])
        lower, upper = bands.pointwise_band(values, prob)
        if caution := bands.exclusion(estimate.values, values):
            warn(caution, ModelWarning)
        limits = {"lower": estimate.copy(data=lower), "upper": estimate.copy(data=upper)}
        return xr.Dataset({"estimate": estimate, **limits}, attrs={"prob": prob, "kind": "bootstrap"})

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Return means, spreads, shapes, rank correlations and shares; after a bootstrap, with their limits."""
        if not self.draws:
            return self._headline().to_frame("estimate")
        return self.interval(LatentSample._headline, prob).to_dataframe()

    def report(self, path: PathLike) -> Path:
        """Write one self-contained HTML file, with bands if there are draws, and return its path."""
        return sample_report.write(self, path)

    def save(self, path: PathLike) -> None:
        """Write the estimate and its draws, but not the data, to a netCDF file that :meth:`load` opens.

        The outermost points follow outliers, so the file is not cleared for disclosure.
        """
        arrays = [sample._arrays() for sample in (self, *self.draws)]
        variables = {
            name: (("draw", *dims), np.stack([each[name] for each in arrays]))
            for name, dims in (("points", ("point", "factor")), ("shares", ("group",)))
            if name in arrays[0]
        }
        fields = {
            name: getattr(self, name) for name in ("n", "objective", "converged", "seed", "title", "cautions")
        }
        header = {"format": _FORMAT, "names": list(self.points), "fields": fields}
        write_netcdf(xr.Dataset(variables, attrs={_HEADER: json.dumps(codec.encode(header))}), path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a file written by :meth:`save`."""
        path = Path(path).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {path}.")
        hdf5_guard.check_file(path)
        try:
            saved = xr.load_dataset(path, engine="h5netcdf")
            header = codec.decode(saved.attrs[_HEADER])
            if header["format"] > _FORMAT:
                raise ValueError("it comes from a newer release")
            fields = header["fields"] | {"cautions": tuple(as_cautions(header["fields"]["cautions"]))}
            empty = cls(pd.DataFrame(columns=header["names"]), **fields)
            estimate, *draws = (
                empty._holding({str(name): values.to_numpy()[draw] for name, values in saved.items()})
                for draw in range(saved.sizes["draw"])
            )
        except PermissionError:
            raise
        except (OSError, LookupError, TypeError, ValueError) as error:
            raise FormatError(f"{path} cannot be read as a saved LatentSample: {error}") from error
        return replace(estimate, draws=tuple(draws))

    def _arrays(self) -> dict[str, np.ndarray]:
        shares = {} if self.shares is None else {"shares": self.shares.to_numpy()}
        return {"points": self.points.to_numpy(), **shares}

    def _holding(self, arrays: Mapping[str, np.ndarray]) -> Self:
        """A sample with these labels and other values."""
        points = pd.DataFrame(arrays["points"], columns=self.points.columns)
        shares = by_group(arrays["shares"]) if "shares" in arrays else None
        return replace(self, points=points, shares=shares, draws=(), recipe=None)

    def _headline(self) -> pd.Series:
        shape = self.shape().to_pandas()
        rows = {}
        for name, values in self.points.items():
            rows[f"mean of {name}"] = values.mean()
            rows[f"s.d. of {name}"] = values.std(ddof=0)
            rows[f"Bowley-Kelley skewness of {name}"] = shape["skewness"][name]
            rows[f"Crow-Siddiqui kurtosis of {name}"] = shape["kurtosis"][name]
        if self.shares is None:
            correlation = self.rank_correlation()
            for a, b in combinations(self.points, 2):
                rows[f"rank correlation of {a} and {b}"] = correlation.loc[a, b]
        else:
            rows |= {f"share of group {group}": share for group, share in self.shares.items()}
        return pd.Series(rows).rename_axis("quantity")

    def rank_correlation(self) -> pd.DataFrame:
        """Return Spearman's correlations of the latent variables."""
        return self.points.corr(method="spearman")

    def _marginals(self) -> tuple[Sequence[str], np.ndarray, Sequence[int]]:
        return list(self.points), np.sort(self.points.to_numpy().T), [self.n] * self.points.shape[1]


def _replicate(recipe: Reestimation, seed: np.random.SeedSequence) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    count = len(recipe.data["y"])
    rows = rng.integers(count, size=count)
    data = {name: values[rows] for name, values in recipe.data.items()}
    result = recipe.estimator(**data, **recipe.options, seed=int(rng.integers(2**31)))
    if not result.converged:
        raise ArithmeticError("The matching was still improving.")
    return result._arrays()


def by_group(shares: np.ndarray) -> pd.Series:
    """Label a mixture's shares."""
    return pd.Series(shares, pd.RangeIndex(1, len(shares) + 1, name="group"))


def announced(
    sample: LatentSample, title: str, recipe: Reestimation, cautions: Sequence[str] = ()
) -> LatentSample:
    """Give a new estimate its title and the means to bootstrap it, and warn of what is wrong with it."""
    if not sample.converged:
        warn(f"The matching was still improving after {ITERATIONS} iterations.", ConvergenceWarning)
    for caution in cautions:
        warn(caution, ModelWarning)
    own = recipe._replace(data={name: values.copy() for name, values in recipe.data.items()})
    return replace(sample, title=title, recipe=own, cautions=(*sample.cautions, *cautions))


def finite(name: str, values: ArrayLike, ndim: int, rows: int | None = None) -> np.ndarray:
    """Return a vector or a matrix of finite numbers, or say what is wrong with it."""
    array = np.asarray(values, dtype=float)
    array = array[:, None] if array.ndim == 1 and ndim == 2 else array
    if array.ndim != ndim or len(array) < LEAST or len(array) != (rows or len(array)):
        kind = "a vector" if ndim == 1 else "a matrix"
        raise DataError(f"{name} must be {kind} with {rows or f'at least {LEAST}'} rows, not {array.shape}.")
    if not np.isfinite(array).all():
        raise DataError(
            f"{name} is missing or infinite in row {np.argwhere(~np.isfinite(array))[0][0]}. Drop it."
        )
    return array


def pooled(names: Sequence[str], runs: list[Any], n: int, seed: int) -> LatentSample:
    """Stack the points of independent runs, each given as (points, objective, converged)."""
    points, objectives, verdicts = zip(*runs, strict=True)
    table = pd.DataFrame(np.vstack(points), columns=list(names))
    return LatentSample(table, n, float(np.mean(objectives)), all(verdicts), seed)
