"""From a failed check to a caution whose remedy has been tried, and from cautions to a better fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.core import checks
from bayesdyn.core.caution import Caution, Remedy, as_arguments, as_cautions, joint_remedy
from bayesdyn.core.checks import Benchmark, Check
from bayesdyn.core.process import Process
from bayesdyn.core.run import Run
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel

if TYPE_CHECKING:
    from bayesdyn.core.fit import Fit
    from bayesdyn.core.model import Model

_TRIED_CELLS = 30_000  # remedies are tried on a sample of a larger panel
_QUOTED = 3  # statistics in a caution
_BETTER = 0.8  # a remedy that leaves a miss is still advised if it takes the worst down to this share
_MOST_ROUNDS = 10
_BY_DISTANCE = ("md", "gmm")
_FEWEST_DRAWS = 8
_MOST_DRAWS = 40
_BEYOND_CHANCE = 1.96  # standard errors of the estimate
_PLAIN_MISS = 4.0  # of them, past which a few draws settle the matter


class Recipe(NamedTuple):
    """All that makes a fit, beside its data and seed."""

    model: "Model"
    method: str
    options: dict[str, Any]

    @classmethod
    def of(cls, fit: "Fit") -> "Recipe":
        """Return that of a fit."""
        return cls(fit.model, fit.method, dict(fit.provenance["options"]))

    def changes(self, remedy: Remedy) -> dict[str, Any]:
        """Return the part of a remedy that is not in force already."""
        present = self.model.specification() | self.options | {"method": self.method}
        return {
            name: value for name, value in remedy.items() if name not in present or present[name] != value
        }

    def with_remedy(self, remedy: Remedy) -> "Recipe":
        """Apply a remedy. Options that another method does not take are dropped."""
        specification = self.model.specification()
        model = type(self.model)(**{name: remedy.get(name, value) for name, value in specification.items()})
        method = remedy.get("method", self.method)
        options = self.options
        if method != self.method:
            options = {name: value for name, value in options.items() if name in model.options_of(method)}
        asked = {name: value for name, value in remedy.items() if name not in (*specification, "method")}
        return Recipe(model, method, options | asked)


def _benchmark(fit: "Fit", panel: Panel) -> tuple[Sequence[Check], Benchmark]:
    model: Model = fit.model
    arrays = model.arrays_to_check(fit.process, panel)
    named = model.checks(fit, arrays)
    return named, Benchmark(arrays, named, "zeros" not in model.honours(fit.point_estimator()[0]))


def _judged(benchmark: Benchmark, process: Process) -> pd.DataFrame:
    return benchmark.judge(partial(process.model.expected, process, benchmark.arrays))


@dataclass
class _Trials:
    """Point estimates under other specifications, judged by the fit's own checks."""

    fit: "Fit"
    panel: Panel
    whole: Benchmark

    @cached_property
    def _sample(self) -> tuple[Panel, Benchmark]:
        part = checks.sample_of(self.panel, _TRIED_CELLS)
        if part is self.panel:
            return part, self.whole
        benchmark = _benchmark(self.fit, part)[1]
        benchmark.significant *= np.sqrt(
            part.n_people / self.panel.n_people
        )  # to be as strict as on the whole
        return part, benchmark

    def severity(self, remedy: Remedy) -> float:
        """The worst miss with this remedy, as a multiple of the largest that passes; infinite if the fit fails."""
        part, benchmark = self._sample
        run = Run(np.random.SeedSequence(self.fit.seed), replicate=True, rough=True, earlier=self.fit.process)
        try:
            model, method, options = Recipe(self.fit.model, *self.fit.point_estimator()).with_remedy(remedy)
            estimate = getattr(model, f"estimate_{method}")(model.prepare(part), run, **options)
        except DataError:  # these data do not identify the richer model
            return np.inf
        return np.inf if estimate.problems else float(_judged(benchmark, estimate.process)["severity"].max())

    def best(self, remedies: Sequence[Remedy]) -> tuple[Remedy, float]:
        """The first remedy that passes, or else the one that misses least, with its severity."""
        tried: list[tuple[Remedy, float]] = [({}, np.inf)]
        for remedy in remedies:
            if remedy and all(remedy != earlier for earlier, _ in tried):
                tried.append((remedy, self.severity(remedy)))
                if tried[-1][1] <= 1:
                    break
        return min(tried, key=lambda trial: trial[1])


def check(fit: "Fit", panel: Panel) -> None:
    """Give a new fit its table of checks, and a caution for each cause of a miss."""
    panel = checks.sample_of(panel, checks.MOST_CELLS)
    named, benchmark = _benchmark(fit, panel)
    table = _judged(benchmark, fit.process)
    if table.empty:
        return
    if fit.method in _BY_DISTANCE and fit.n_draws and not table["passed"].all():
        table = _allowing_for_the_estimates_error(table, fit, benchmark)
    fit.tables[checks.TABLE] = table.drop(columns="severity")
    trials = _Trials(fit, panel, benchmark) if fit.model.cheap_to_refit else None
    for each in named:
        rows = table[table.index.isin([benchmark.label(statistic) for statistic in each.statistics])]
        missed = rows[~rows["passed"]].sort_values("severity", ascending=False)
        if any(caution.code in (each.code, *each.explained_by) for caution in as_cautions(fit.cautions)):
            continue
        if trials is not None and (len(missed) or joint_remedy(fit.cautions)):
            _caution_after_trials(fit, each, missed, trials)
        elif len(missed):
            remedy = next(filter(None, map(Recipe.of(fit).changes, each.remedies)), {})
            advice = f"Try {as_arguments(remedy)}." if remedy else each.otherwise
            fit.cautions.append(
                Caution(f"{_miss_in_words(missed, each)} {advice}".strip(), each.code, remedy)
            )


def _allowing_for_the_estimates_error(table: pd.DataFrame, fit: "Fit", benchmark: Benchmark) -> pd.DataFrame:
    """A distance can imply a statistic far less precisely than the data measure it, so its error counts too."""
    statistics = {benchmark.label(statistic): statistic for statistic in benchmark.data}
    missed = table[~table["passed"]]
    gaps = (missed["model"] - missed["data"]).abs()
    drawn = []
    for process in fit.processes(_MOST_DRAWS):
        expected = fit.model.expected(process, benchmark.arrays, [statistics[name] for name in missed.index])
        drawn.append([each.value for each in expected])
        if len(drawn) == _FEWEST_DRAWS and (gaps > _PLAIN_MISS * np.std(drawn, axis=0, ddof=1)).all():
            break
    spread = pd.Series(np.std(drawn, axis=0, ddof=1), missed.index)
    table = table.copy()
    table.loc[missed.index, "se"] = np.maximum(missed["se"], spread)
    table.loc[missed.index, "severity"] = np.minimum(missed["severity"], gaps / (_BEYOND_CHANCE * spread))
    return table.assign(passed=table["severity"] <= 1)


def _miss_in_words(missed: pd.DataFrame, check: Check) -> str:
    quoted = [
        f"the {name} is {row['data']:.3g} in the data and {row['model']:.3g} in the model"
        for name, row in missed.head(_QUOTED).iterrows()
    ]
    return f"The fit misses the data: {'; '.join(quoted)}. {check.consequence}"


def _caution_after_trials(fit: "Fit", check: Check, missed: pd.DataFrame, trials: _Trials) -> None:
    """Try the remedies of the cautions that the fit has, and then the check's own on top of them."""
    advised = joint_remedy(fit.cautions)
    changes = Recipe(fit.model, *fit.point_estimator()).changes
    if not len(missed) and not changes(advised):
        return
    remedy, severity = trials.best([changes({**advised, **more}) for more in ({}, *check.remedies)])
    further = {name: value for name, value in remedy.items() if name not in advised}
    if len(missed) and not (advised and severity <= 1 and not further):
        fit.cautions.append(_own_caution(check, missed, remedy, severity))
        return
    # The cause is named already, so the caution that names it takes what was found.
    at = max(i for i, caution in enumerate(fit.cautions) if getattr(caution, "remedy", None))
    named = fit.cautions[at]
    if len(missed):
        text = f"{named} {_miss_in_words(missed, check)} With {as_arguments(remedy)} it passes its checks."
        fit.cautions[at] = Caution(text, named.code, named.remedy)
    elif further and severity <= 1:
        text = f"{named} To pass its checks, that fit also needs {as_arguments(further)}."
        fit.cautions[at] = Caution(text, named.code, named.remedy | further)


def _own_caution(check: Check, missed: pd.DataFrame, remedy: Remedy, severity: float) -> Caution:
    if severity <= 1:
        advice = f"With {as_arguments(remedy)} it passes its checks."
    elif severity < _BETTER * missed["severity"].max():
        advice = f"With {as_arguments(remedy)} it misses by less. {check.otherwise}"
    else:
        remedy, advice = {}, check.otherwise
    return Caution(f"{_miss_in_words(missed, check)} {advice}".strip(), check.code, remedy)


def apply(fit: "Fit") -> "Fit":
    """Carry out :meth:`Fit.apply_remedies`, but for the warnings of the last fit."""
    tried = [Recipe.of(fit)]
    notes: list[str] = []
    latest = fit
    while len(tried) <= _MOST_ROUNDS and (remedy := tried[-1].changes(joint_remedy(latest.cautions))):
        recipe = tried[-1].with_remedy(remedy)
        if recipe in tried:
            notes.append(
                f"The remedy {as_arguments(remedy)} was not applied: it leads back to an earlier fit."
            )
            break
        if fit.data is None:
            lacks = "does not keep its blocks" if "blocks" in fit.provenance else "was saved without its data"
            raise DataError(f"This fit {lacks}. Fit them again with {as_arguments(remedy)}.")
        codes = ", ".join(caution.code for caution in as_cautions(latest.cautions) if caution.remedy)
        try:
            latest = recipe.model.again(latest, fit.data, recipe.method, recipe.options)
        except DataError as error:
            notes.append(f"The remedy {as_arguments(remedy)} could not be applied. {error}")
            break
        tried.append(recipe)
        notes.append(f"Refitted with {as_arguments(remedy)}, for the caution on {codes}.")
    if latest is not fit and "bootstrap" in fit.provenance:
        notes.append("The first fit was bootstrapped, and this one is not. Bootstrap it again.")
    return latest.with_notes(notes) if notes else fit
