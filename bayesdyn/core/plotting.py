"""The look of every figure, and the pieces that most of them share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesdyn.core.bands import as_labelled

if TYPE_CHECKING:
    from bayesdyn.core.fit import Fit

# Okabe and Ito's palette, which colour-blind readers can tell apart. Data are drawn in DATA.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DATA = "#222222"


@contextmanager
def style() -> Iterator[None]:
    """Apply the house style inside a ``with`` block only."""
    settings: Any = {
        "axes.prop_cycle": cycler(color=COLOURS),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": 11,
        "font.size": 10,
        "legend.frameon": False,
        "legend.fontsize": 9,
    }
    # rc_context would also undo what a notebook's backend sets at the first figure, and hide all later ones.
    before: Any = {name: plt.rcParams[name] for name in settings}
    plt.rcParams.update(settings)
    try:
        yield
    finally:
        plt.rcParams.update(before)


def panels(count: int = 1, columns: int = 2, **options: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure with ``count`` axes. Two columns is the most that a phone can show."""
    columns = min(columns, count)
    rows = -(-count // columns)
    size = (6.0, 3.9) if count == 1 else (3.9 * columns, 3.2 * rows)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)
    for unused in axes.flat[count:]:
        unused.remove()
    return figure, list(axes.flat[:count])


def band(fit: "Fit", fn: Callable[[Any], Any], draws: int = 200, uniform: bool = False) -> xr.Dataset:
    """Return the 95% band of ``fn`` if the fit has draws, and otherwise only its ``estimate``."""
    if fit.n_draws > 1:
        return fit.interval(fn, uniform=uniform, draws=draws)
    return xr.Dataset({"estimate": as_labelled(fn(fit.process))})


def figures_in_words(fit: "Fit", fn: Callable[[Any], Any]) -> list[str]:
    """Return each number of ``fn`` to two decimals, with its 95% interval if the fit has draws."""
    values = band(fit, fn, draws=400)
    if "lower" not in values:
        return [f"{value:z.2f}" for value in values["estimate"].to_numpy()]
    rows = values[["estimate", "lower", "upper"]].to_dataarray().to_numpy().T
    return ["{:z.2f} (95% interval {:z.2f} to {:z.2f})".format(*row) for row in rows]


def draw_band(axes: Axes, values: xr.Dataset, x: np.ndarray | None = None, **options: Any) -> None:
    """Draw a one-dimensional result of :func:`band` as a line in its shaded band."""
    x = values[values["estimate"].dims[0]].to_numpy() if x is None else x
    (line,) = axes.plot(x, values["estimate"], **options)
    if "lower" in values:
        axes.fill_between(x, values["lower"], values["upper"], color=line.get_color(), alpha=0.18, lw=0)


def literal(text: object) -> str:
    """Return a user's name for something so that matplotlib shows it as it is, not as mathematics."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped  # legends hide a leading underscore
