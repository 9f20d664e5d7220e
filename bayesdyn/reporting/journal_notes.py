"""The notes under a table, written for the reader of a paper."""

from collections.abc import Mapping
from typing import NamedTuple

from bayesdyn.core.caution import UNKNOWN, Caution
from bayesdyn.core.description import duration
from bayesdyn.core.fit import Fit
from bayesdyn.core.provenance import PERIOD, data_summary
from bayesdyn.reporting import wording

# What a caution means to somebody who cannot refit. A code that is not here is shown by its first sentence.
_FINDINGS = {
    "variances": "misses the variance of earnings or of their growth",
    "mean_profile": "misses mean earnings by age",
    "initial_variance": "the persistent part does not start from zero",
    "partial_years": "earnings are lower at the ends of spells",
    "early_entry": "some people are seen before careers start",
    "no_ages": "ages are unknown",
    "selective_attrition": "attrition depends on earnings",
    "estimated_weights": "estimated weights bias the variances",
    "weak_loadings": "time loadings are weakly identified",
    "weak_identification": "weakly identified",
    "own_volatility": "people differ in volatility",
    "long_spells": "spells without earnings are longer than in the model",
    "unchanged_pay": "pay is often carried over unchanged",
    "consumption_growth": "misses the moments of consumption growth",
    "staying": "understates staying at the bottom",
    "model_rejected": "the moments reject the model",
    "zeros_as_gaps": "periods without earnings are left out",
    "few_effective_people": "a few people have most of the weight",
    "few_clusters": "the errors rest on few clusters",
    "clusters_ignored": "the errors ignore the clusters",
    "groups_share_clusters": "the errors take the groups to be independent",
    "uncalibrated_draws": "the errors are too small",
}
_LETTERS = 26


class Cautions(NamedTuple):
    """The marks on each heading, and the notes that explain them."""

    marks: list[str]
    notes: list[str]


def _for_whom(sentences: Mapping[str, str]) -> list[str]:
    """Each distinct sentence once, after the columns that it is about unless that is all of them."""
    columns: dict[str, list[str]] = {}
    for name, sentence in sentences.items():
        columns.setdefault(sentence, []).append(name)

    def whom(names: list[str]) -> str:
        others = [name for name in sentences if name not in names]
        if len(names) > 2 * len(others):
            return f"All but {', '.join(others)}: " if others else ""
        return f"{', '.join(names)}: "

    return [whom(names) + sentence for sentence, names in columns.items() if sentence]


def _period(fit: Fit) -> str:
    data = fit.provenance["data"] if fit.data is None else data_summary(fit.data)
    years = data.get(PERIOD)
    if years is None:
        return "A period is one step of the data's dates."
    within = getattr(fit.model, "subperiods", 1)
    return f"A period is {duration(years)}" + (
        f", in which shocks arrive {within} times." if within > 1 else "."
    )


def _method(fit: Fit) -> str:
    kind, comma, clustering = wording.errors_name(fit).partition(", ")
    errors = kind + (" in brackets" if fit.draws_kind else "") + comma + clustering
    linked = ", ".join(fit.provenance.get("shared", {}).get("parameters", ()))
    how = "common to" if fit.method in fit.model.methods else "partly pooled over"
    return f"Estimated by {wording.method_name(fit)}{f', with {linked} {how} the groups' * bool(linked)}; {errors}."


def _design(fit: Fit) -> str:
    data = fit.provenance["data"]
    parts = [f"Earnings are net of {', then '.join(data['controls'])}."] if data.get("controls") else []
    return " ".join(parts + ([f"Weighted by {data['weights']}."] if "weights" in data else []))


def on_the_fits(fits: Mapping[str, Fit]) -> list[str]:
    """Return the length of a period, the method and the first stage."""
    return [
        line
        for say in (_period, _method, _design)
        for line in _for_whom({name: say(fit) for name, fit in fits.items()})
    ]


def _finding(caution: Caution) -> str:
    if caution.code in _FINDINGS:
        return _FINDINGS[caution.code].capitalize()
    first = caution.partition(". ")[0].removesuffix(".")
    return first if caution.code == UNKNOWN else first.partition(", so ")[0]


def on_cautions(fits: Mapping[str, Fit], style: str) -> Cautions:
    """Return the cautions as ``"marks"``, in ``"full"``, or ``"none"``. A failure to converge is always said."""
    failed = {
        name: " ".join(["Not converged.", *(fit.problems if style == "full" else ())]) * bool(fit.problems)
        for name, fit in fits.items()
    }
    notes, marks = _for_whom(failed), [""] * len(fits)
    if style == "full":
        full = {
            name: " ".join(["Caution.", *fit.cautions]) * bool(fit.cautions) for name, fit in fits.items()
        }
        notes += _for_whom(full)
    elif style == "marks":
        findings = [list(map(_finding, fit.cautions)) for fit in fits.values()]
        distinct = dict.fromkeys(finding for own in findings for finding in own)
        letters = {
            each: chr(ord("a") + n % _LETTERS) * (1 + n // _LETTERS) for n, each in enumerate(distinct)
        }
        marks = [",".join(letter for each, letter in letters.items() if each in own) for own in findings]
        notes += [f"({letter}) {finding}." for finding, letter in letters.items()]
    return Cautions(marks, notes)
