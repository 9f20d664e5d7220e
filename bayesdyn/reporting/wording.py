"""Estimators, intervals and symbols as a reader meets them."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree

from latex2mathml.converter import convert
from markupsafe import Markup, escape

from bayesdyn.core.description import Meaning
from bayesdyn.core.design_checks import CLUSTERS_IGNORED
from bayesdyn.core.fit import Fit

_METHODS = {
    "approximate": "an approximation to the posterior",
    "em": "stochastic EM",
    "gmm": "the generalised method of moments",
    "hmc": "posterior sampling (HMC)",
    "mclmc": "posterior sampling (MCLMC)",
    "map": "the posterior mode (MAP)",
    "mcmc": "posterior sampling (MCMC)",
    "md": "minimum distance",
    "ml": "maximum likelihood",
    "smm": "the simulated method of moments",
    "nuts": "posterior sampling (NUTS)",
}
_ERRORS = {
    "posterior": "posterior standard deviations",
    "laplace": "standard errors from the curvature at the mode",
    "asymptotic": "asymptotic standard errors",
    "bootstrap": "bootstrap standard errors",
}


def method_name(fit: Fit) -> str:
    """Name the estimator in words."""
    return _METHODS.get(fit.method, fit.method)


def errors_name(fit: Fit) -> str:
    """Say what kind the fit's standard errors are."""
    if fit.draws_kind is None:
        return "no standard errors"
    kind = _ERRORS.get(fit.draws_kind, f"{fit.draws_kind} standard errors")
    data = fit.provenance["data"]
    ignored = any(caution.code == CLUSTERS_IGNORED for caution in fit.cautions)
    plain = fit.provenance["options"].get("robust") is False and fit.draws_kind != "bootstrap"
    if "clustered" in data and not (ignored or plain):
        return f"{kind}, clustered {data['clustered']}"
    return kind + (", calibrated to clustering by person" if "widening" in fit.details else "")


def meaning_of(fit: Fit, label: str) -> Meaning | None:
    """Return the symbol and the name of a row of the summary, such as ``loading[1990]``, if it has them."""
    name, _, cell = label.partition("[")
    meaning = fit.model.description().parameters.get(name)
    if meaning is None or not cell:
        return meaning
    return meaning._replace(words=f"{meaning.words}, {cell.removesuffix(']')}")


def mathml(latex: str, display: bool = False) -> Markup:
    """Return mathematics that browsers draw themselves. The LaTeX must be a model's own, never a user's text."""
    return Markup(convert(latex, display="block" if display else "inline"))


def with_mathematics(text: str) -> Markup:
    """Return a model's own sentences as HTML, with what stands between dollar signs as mathematics."""
    pieces = enumerate(text.split("$"))
    return Markup("").join(mathml(piece) if position % 2 else escape(piece) for position, piece in pieces)


def plain_symbol(latex: str) -> str:
    """Return a symbol in Unicode, for a terminal or a spreadsheet."""

    def spell(node: ElementTree.Element) -> str:
        parts = [spell(child) for child in node]
        kind = re.sub(r"^\{.*\}", "", node.tag)
        if kind in ("msup", "msubsup"):
            parts[-1] = "²" if parts[-1] == "2" else f"^{parts[-1]}"
        if kind in ("msub", "msubsup"):
            parts = [parts[0], *parts[2:], f"_{parts[1]}"]
        return (node.text or "") + "".join(parts)

    return spell(ElementTree.fromstring(convert(latex))) if latex else ""


def symbol_parts(latex: str) -> list[tuple[str, str]]:
    """Return a symbol in Unicode pieces, each with "subscript", "superscript" or nothing."""
    scripts = {"msub": ["subscript"], "msup": ["superscript"], "msubsup": ["subscript", "superscript"]}

    def parts(node: ElementTree.Element, script: str) -> Iterator[tuple[str, str]]:
        if node.text:
            yield node.text, script
        own = ["", *scripts.get(re.sub(r"^\{.*\}", "", node.tag), [""] * len(node))]
        for child, place in zip(node, own, strict=False):
            yield from parts(child, script or place)

    return list(parts(ElementTree.fromstring(convert(latex)), "")) if latex else []
