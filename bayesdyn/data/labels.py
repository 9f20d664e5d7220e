"""Value labels: a column keeps its codes, and a label stands for its code."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from bayesdyn.data import expressions
from bayesdyn.data.errors import DataError, suggestion

type Labels = Mapping[Any, str]  # of one column, by code

_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


def wording(label: str) -> str:
    """Return a label without its case, its punctuation, or the code that some surveys put in front."""
    return re.sub(r"[\W_]+", "", re.sub(r"^\W*\d+[\].):]\s+", "", label)).casefold()


def occurring(labels: Labels, values: Iterable[Any]) -> dict[Any, str]:
    """Return the labels of the codes among some distinct values."""
    return {code: str(labels[code]) for code in values if code in labels}


def merged(parts: Iterable[Labels]) -> dict[Any, str]:
    """Return the labels of one variable from those of its waves. A code with two meanings gets neither."""
    by_code: dict[Any, list[str]] = {}
    for labels in parts:
        for code, label in labels.items():
            by_code.setdefault(code, []).append(label)
    agreed = {code: found[0] for code, found in by_code.items() if len(set(map(wording, found))) == 1}
    # Or a condition on such a label would find it in some waves only.
    doubtful = {wording(label) for code, found in by_code.items() if code not in agreed for label in found}
    return {code: label for code, label in agreed.items() if wording(label) not in doubtful}


def codes_of(label: str, labels: Labels) -> list[Any]:
    """Return the codes with this label, or else with one that is worded alike."""
    exact = [code for code, text in labels.items() if text == label]
    return exact or [code for code, text in labels.items() if wording(text) == wording(label) != ""]


def with_codes(text: str, labels: Mapping[str, Labels]) -> str:
    """Rewrite a condition or a formula with a code for each label that is compared with its column."""
    by_name = {name.casefold(): found for name, found in labels.items()}
    tokens = expressions.tokenize(text)
    for position in reversed(range(len(tokens))):
        token = tokens[position]
        column = _compared_column(tokens, position) if token.kind == "text" else ""
        if own := labels.get(column) or by_name.get(column.casefold()):
            text = f"{text[: token.start]}{_only_code(token.text[1:-1], column, own)}{text[token.end :]}"
    return text


def _compared_column(tokens: list[expressions.Token], position: int) -> str:
    """The column in ``column == 'text'``, ``'text' == column`` or ``column in ['text', ...]``; else empty."""
    before = tokens[:position]
    while before and (before[-1].kind in ("text", "number") or before[-1].text in ",-[("):
        before.pop()
    if before and before[-1].text == "in":
        candidates = [token for token in before[:-1] if token.text != "not"][-1:]
    elif position > 1 and tokens[position - 1].text in _COMPARISONS:
        candidates = [tokens[position - 2]]
    elif position + 2 < len(tokens) and tokens[position + 1].text in _COMPARISONS:
        candidates = [tokens[position + 2]]
    else:
        return ""
    return next((token.text.strip("`") for token in candidates if token.kind in ("name", "quoted")), "")


def _only_code(label: str, column: str, labels: Labels) -> str:
    found = [f"{code:.15g}" for code in codes_of(label, labels)]
    if not found:
        raise DataError(
            f"No value of {column!r} has the label {label!r}. {suggestion(label, labels.values())}"
        )
    if len(found) > 1:
        raise DataError(
            f"The label {label!r} has several codes in {column!r}. Use them, as in {column} in [{', '.join(found)}]."
        )
    return found[0]


class ByGroup[T](dict[Hashable, T]):
    """A dict by the values of a column, in which a value's label also finds it."""

    def __init__(self, items: Mapping[Hashable, T], labels: Labels | None = None) -> None:
        super().__init__(items)
        self.labels = occurring(labels or {}, items)

    def name(self, value: Hashable) -> str:
        """Return the label of a group, or else its value as text."""
        return self.labels.get(value, str(value))

    def _code(self, key: Any) -> Any:
        found = codes_of(key, self.labels) if isinstance(key, str) else []
        return found[0] if len(found) == 1 else key

    def __getitem__(self, key: Hashable) -> T:
        return super().__getitem__(self._code(key))

    def __contains__(self, key: object) -> bool:
        return super().__contains__(self._code(key))

    def get(self, key: Hashable, default: Any = None) -> Any:
        """Return a group by its value or its label, or else the default."""
        return super().get(self._code(key), default)
