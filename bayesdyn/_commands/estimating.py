"""The commands that estimate."""

import inspect
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace as Arguments
from typing import TYPE_CHECKING, Any

import bayesdyn as bd
from bayesdyn import registry
from bayesdyn._commands.arguments import open_workers, parse_settings, parse_value
from bayesdyn._commands.inputs import described_by, input_files, read_data, read_targets
from bayesdyn._commands.output import check_folder, check_outputs, fit_as_json, save_fit, say, show, show_fit
from bayesdyn.core.fit import Fit
from bayesdyn.core.run import Workers
from bayesdyn.data.atomic import check_writable
from bayesdyn.data.errors import check_choice, check_count

if TYPE_CHECKING:
    from bayesdyn.inference.bayesian import BayesianModel

_LONGEST_LABEL = 60  # bytes
_LONGEST_NAME = 240  # bytes; most file systems allow 255


def _model(a: Arguments) -> tuple[Any, dict[str, Any]]:
    """Build the model from those settings that it takes, and return the others."""
    outside = [name for name in registry.model_names() if name not in registry.MODEL_CLASSES]
    check_choice("model", a.model, [*registry.COMMAND_LINE_MODELS, *outside])
    name = registry.COMMAND_LINE_MODELS.get(a.model, a.model)
    factory = registry.model_class(name) if name in outside else registry.resolve(name)
    settings = parse_settings(a.set)
    known = inspect.signature(factory).parameters
    if "changes" in known and "." in name:  # a preset, which passes its arguments on to its class
        known = inspect.signature(registry.resolve(name.split(".")[0])).parameters
    arguments = {key: settings.pop(key) for key in list(settings) if key in known}
    if "earnings" in known:
        if "earnings" not in arguments:
            raise ValueError("This model builds on a saved fit of earnings. Add --set earnings=FIT.")
        arguments["earnings"] = bd.load(str(arguments["earnings"]))
    with _settings_blamed(a):
        model = factory(**arguments)
    if "draws" in vars(a):
        parameters = inspect.signature(model.sample).parameters.values()
        options = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    elif a.method:
        check_choice("method", a.method, model.estimators)
        options = model.options_of(a.method)
    else:  # the default may depend on the data
        options = [*model.options_of(model.methods[0]), *model.options_of("smm")]
    for key in settings:
        check_choice("setting", key, [*known, *(option for option in options if option != "seed")])
    return model, settings


@contextmanager
def _settings_blamed(a: Arguments) -> Iterator[None]:
    """A value of the wrong type in --set is the user's mistake, not a crash."""
    try:
        yield
    except (TypeError, AttributeError) as error:
        if not a.set or "Expected a Panel" in str(error):  # that one is the file's fault
            raise
        raise ValueError(f"Check the values in --set {' '.join(a.set)}: {error}") from error


def _estimate(
    a: Arguments,
    estimator: Callable[[Any, Any, dict[str, Any]], Any],
    read: Callable[[Arguments], Any] = read_data,
) -> None:
    earnings = parse_settings(a.set).get("earnings")
    check_outputs(
        [a.out, a.report],
        [*input_files(a.file), *described_by(a), a.replicates, Path(str(earnings)) if earnings else None],
    )
    if a.min_cell is not None and a.microdata:
        raise ValueError("--min-cell applies to a fit that is saved with --no-microdata.")
    model, options = _model(a)
    data = read(a)
    try:
        with _settings_blamed(a):
            result = estimator(model, data, options)
    except TypeError as error:
        if isinstance(data, bd.Moments):
            raise ValueError(f"The model {a.model!r} needs a panel, and this file holds moments.") from error
        raise
    if isinstance(result, dict):
        _deliver_groups(a, result)
        return
    failure = save_fit(result, a.out, a.microdata, a.min_cell) if a.out else None
    show_fit(a.model, result, a.json)
    if failure:
        raise failure
    if a.report:
        say(f"Wrote the report to {result.report(a.report)}")


def _cut(text: str, size: int) -> str:
    """The start of a text that takes at most so many bytes."""
    return text.encode()[:size].decode(errors="ignore")


def _deliver_groups(a: Arguments, fits: dict[object, Fit]) -> None:
    """Print the groups side by side, and write each one's files."""
    labels = [_cut(re.sub(r"[^\w.]+", "_", str(group)), _LONGEST_LABEL) for group in fits]
    if len({label.casefold() for label in labels}) < len(labels):
        labels = [f"{number}-{label}" for number, label in enumerate(labels, 1)]
    inputs = {path.expanduser().resolve() for path in input_files(a.file)}

    def named(path: Path, label: str) -> Path:
        room = _LONGEST_NAME - len(f"-{label}{path.suffix}".encode())
        own = path.with_stem(f"{_cut(path.stem, room)}-{label}")
        while own.expanduser().resolve() in inputs:
            own = own.with_stem(f"{own.stem}+")
        return own

    pairs = list(zip(labels, fits.values(), strict=True))
    saves = [save_fit(each, named(a.out, label), a.microdata, a.min_cell) for label, each in pairs if a.out]
    if a.json:
        print(json.dumps({str(group): fit_as_json(a.model, each) for group, each in fits.items()}, indent=2))
    else:
        print(bd.table({f"{a.by} = {each.provenance['group']['label']}": each for each in fits.values()}))
    if failures := [str(failure) for failure in saves if failure]:
        raise OSError("\n".join(failures))
    for label, each in pairs if a.report else []:
        say(f"Wrote the report to {each.report(named(a.report, label))}")


def fit(a: Arguments) -> None:
    """Estimate, and bootstrap if asked."""
    if a.bootstrap is not None:
        check_count("--bootstrap", a.bootstrap, 2, 1_000_000)
    elif a.checkpoint:
        raise ValueError("--checkpoint keeps bootstrap replicates. Add --bootstrap N.")
    if a.checkpoint and a.seed is None:
        raise ValueError("--checkpoint needs --seed, so that the same command gives the same fit to resume.")
    check_folder(a.checkpoint, "--checkpoint")

    if a.shared and (a.by is None or a.bootstrap or a.apply_remedies):
        raise ValueError("--shared needs --by, and goes with neither --bootstrap nor --apply-remedies.")
    if a.checkpoint and a.by:
        raise ValueError(
            "--checkpoint keeps the replicates of one fit. Use --where for each group instead of --by."
        )

    def with_draws(result: Fit, workers: Workers) -> Fit:
        result = result.apply_remedies() if a.apply_remedies else result
        if not a.bootstrap:
            return result
        return result.bootstrap(a.bootstrap, seed=result.seed, workers=workers, checkpoint=a.checkpoint)

    def estimator(model: Any, data: Any, options: dict[str, Any]) -> Fit | dict[object, Fit]:
        with open_workers(a) as workers:
            settings = {"method": a.method, "seed": a.seed, "workers": workers, **options}
            settings |= {"shared": a.shared} if a.shared else {}
            if a.by is None:
                return with_draws(model.fit(data, **settings), workers)
            return {
                group: with_draws(each, workers)
                for group, each in model.fit_by(data, a.by, **settings).items()
            }

    _estimate(a, estimator)


def sample(a: Arguments) -> None:
    """Draw from the posterior."""
    given = {name: getattr(a, name) for name in ("draws", "tune", "chains") if getattr(a, name) is not None}
    if "draws" in given:
        given["draws"] = parse_value(given["draws"])

    if (a.pool and a.by is None) or (a.by and a.apply_remedies):
        raise ValueError("--pool needs --by, which does not go with --apply-remedies here.")

    def estimator(model: Any, data: Any, options: dict[str, Any]) -> Fit | dict[object, Fit]:
        if a.by is not None:
            if not hasattr(model, "sample_by"):
                raise ValueError(
                    f"The model {a.model!r} has no likelihood to pool. Use --where for each group."
                )
            return model.sample_by(data, a.by, pool=a.pool or (), seed=a.seed, **options | given)
        result = model.sample(data, seed=a.seed, **options | given)
        return result.apply_remedies() if a.apply_remedies else result

    _estimate(a, estimator)


def calibrate(a: Arguments) -> None:
    """Fit published moments by simulation."""

    def estimator(model: Any, targets: Any, options: dict[str, Any]) -> Fit:
        minimum = {} if a.minimum is None or "minimum" in targets.frame else {"minimum": a.minimum}
        with open_workers(a) as workers:
            result = model.fit(targets, method="smm", seed=a.seed, workers=workers, **minimum | options)
        return result.apply_remedies() if a.apply_remedies else result

    _estimate(Arguments(**vars(a), method="smm", microdata=True, min_cell=None), estimator, read_targets)


def demo(a: Arguments) -> None:
    """Compare five models on the bundled panel."""
    check_folder(a.out, "--out")
    a.out.mkdir(parents=True, exist_ok=True)
    path = check_writable(a.out / "report.html")
    panel = bd.datasets.nlsy().residualize("C(time) + poly(age, 2) + educ + black + hisp")
    models: dict[str, tuple[BayesianModel, str]] = {
        "canonical": (bd.ErrorComponents.canonical(), "ml"),
        "rip": (bd.ErrorComponents.rip(ar_initial=True), "posterior"),
        "copula": (bd.RankCopula(innovations="flexible", individual_effects=False, transitory=True), "ml"),
        "mixture": (bd.MixtureShocks(), "map"),
        "nonlinear": (bd.NonlinearPersistence(age_degree=1), "map"),
    }
    say(
        f"Wages of {panel.n_people} young men, 1980-87 (NLSY; Vella and Verbeek 1998). The first run also compiles."
    )
    fits = {}
    for name, (model, method) in models.items():
        say(f"Fitting {name} ...")
        if method == "posterior":
            fits[name] = model.sample(panel, draws="auto", seed=1)
        else:
            fits[name] = model.fit(panel, method=method, seed=1)
        fits[name].save(a.out / f"{name}.nc")
    say("Comparing them on people left out of each fit ...")
    table = bd.comparison_report(fits, path, folds=4, simulations=50, workers=min(os.cpu_count() or 1, 4))
    show(table, False, "", {})
    print(f"The report is in {path.resolve()}")
