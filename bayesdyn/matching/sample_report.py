"""The report of an extension's estimate."""

import base64
import io
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bayesdyn.data.atomic import PathLike, atomic_path, check_writable

if TYPE_CHECKING:
    from bayesdyn.matching.latent_sample import LatentSample

_MOST_PANELS = 8
_STYLE = (
    "body{font:16px/1.5 system-ui,sans-serif;max-width:50rem;margin:2rem auto;padding:0 1rem}img{max-width:100%}"
    "table{border-collapse:collapse}td,th{padding:.2rem .7rem;border-bottom:1px solid #ddd;text-align:right}"
    "tbody th{text-align:left;font-weight:normal}.caution{background:#fff3d6;padding:.6rem}"
)


def _quantile_figure(sample: "LatentSample") -> str:
    """Each variable's quantile function beside a normal's, as a PNG in base 64."""
    import matplotlib.pyplot as plt
    from scipy.stats import norm

    from bayesdyn.core.plotting import DATA, draw_band, panels, style

    tau = np.arange(2, 99) / 100
    if sample.draws:
        values = sample.interval(lambda draw: draw.quantiles(tau))
    else:
        values = sample.quantiles(tau).to_dataset(name="estimate")
    names = list(sample.points)[:_MOST_PANELS]
    buffer = io.BytesIO()
    with style():
        figure, grid = panels(len(names))
        for axes, name in zip(grid, names, strict=True):
            points = sample.points[name]
            draw_band(axes, values.sel(factor=name), tau, label="estimate")
            axes.plot(
                tau, points.mean() + points.std() * norm.ppf(tau), "--", color=DATA, lw=1, label="normal"
            )
            axes.set(title=name, xlabel="Probability", ylabel="Quantile")
        grid[0].legend()
        figure.savefig(buffer, format="png", dpi=160)
    plt.close(figure)
    return base64.b64encode(buffer.getvalue()).decode()


def write(sample: "LatentSample", path: PathLike) -> Path:
    """Carry out :meth:`LatentSample.report`."""
    target = check_writable(path)
    verdict = "converged" if sample.converged else "did NOT converge"
    bands = (
        f"Limits and bands are 95% intervals from {len(sample.draws):,} bootstrap replicates. They measure "
        "sampling noise, and do not correct the estimator's bias."
        if sample.draws
        else "There are no bands. Call .bootstrap(200) first to get them."
    )
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>{escape(sample.title)}</title><style>{_STYLE}</style><h1>{escape(sample.title)}</h1>",
        "<p>"
        + escape(f"The matching of {sample.n:,} observations {verdict}, with seed {sample.seed}. {bands}")
        + "</p>",
        *(f'<p class="caution">{escape(caution)}</p>' for caution in sample.cautions),
        f'<h2>Quantiles</h2><img alt="Quantile functions" src="data:image/png;base64,{_quantile_figure(sample)}">',
        "<h2>Estimates</h2><p>A normal has a skewness of 0 and, on this measure, a kurtosis of 2.91.</p>",
        sample.summary().to_html(border=0, float_format="{:.3g}".format, index_names=False, na_rep=""),
        "</html>",
    ]
    with atomic_path(target) as temporary:
        temporary.write_text("\n".join(parts), encoding="utf-8")
    return target
