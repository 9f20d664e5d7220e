"""The commands that make Markov chains."""

from pathlib import Path
from types import SimpleNamespace as Arguments
from typing import Any

import bayesdyn as bd
from bayesdyn._commands.arguments import check_seed, parse_settings, parse_span
from bayesdyn._commands.output import check_outputs, say, show
from bayesdyn.core.process import Process
from bayesdyn.data.errors import suggestion


def _of_saved(path: Path) -> Process:
    saved = bd.load(path)
    for problem in [*saved.problems, *saved.cautions]:
        say(f"Warning: {problem}")
    return saved.process


def _write(a: Arguments, source: Path, process: Process, stationary: bool = False, **options: Any) -> None:
    out = a.out or source.with_name(f"{source.stem}-chain.npz")
    check_outputs([out], [source])
    check_seed(a)
    chain = process.discretize(a.states, seed=a.seed, types=a.types, **options)
    (chain.stationary() if stationary else chain).save(out, a.layout)
    show(chain.error.filter(regex="^(variance|autocorrelation|lifetime|process$|chain$)"), False, "", {})
    say(f"Saved the chain to {out}")


def discretize(a: Arguments) -> None:
    """Save the Markov chain of a fit, and print its error."""
    _write(a, a.fit, _of_saved(a.fit))


def chain(a: Arguments) -> None:
    """Save a chain of a fit or of a published process, and print its error."""
    source, names = Path(a.source), bd.published().index
    if not source.expanduser().is_file() and a.source not in names:
        raise ValueError(
            f"{a.source} is neither a file nor a published process. {suggestion(a.source, names)}"
        )
    _write(
        a,
        source,
        _of_saved(source) if source.expanduser().is_file() else bd.published(a.source),
        a.stationary,
        transitory_nodes=a.transitory_nodes,
        ages=parse_span(a.ages, "--ages"),
        at=parse_settings(a.at) or None,
        regimes=parse_settings(a.regime) or None,
        periods_per_year=a.periods_per_year,
        method=a.method,
    )


def published(a: Arguments) -> None:
    """List the published processes."""
    table = bd.published().drop(columns="name")
    if a.json:
        show(table, True, "processes", {})
        return
    for name, row in table.iterrows():
        print(
            f"{name}\n    {row['source']}{' (second-hand)' * row['second_hand']}; {row['sample']}, {row['period']}"
        )
