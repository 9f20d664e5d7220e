"""The structure of a formula, checked before any library reads it, with a bound on what it expands to."""

from typing import NamedTuple

from bayesdyn.data import expressions
from bayesdyn.data.errors import DataError
from bayesdyn.data.expressions import Token

MAX_TERMS = 5000
_CLOSING = {"(": ")", "{": "}"}


class Checked(NamedTuple):
    """What a formula uses, the most terms that it can have, and its text for a library that runs Python."""

    columns: list[str]
    terms: int
    for_python: str


def check(formula: str) -> Checked:
    """Raise ``DataError`` unless the formula is sums, products and powers of allowed factors."""
    reader = _Reader(formula)
    terms = reader.sum(depth=0) if reader.tokens else 0
    if reader.peek():
        raise reader.unreadable()
    for start, end in reversed(reader.expressions):
        formula = formula[:start] + expressions.for_python(formula[start:end]) + formula[end:]
    return Checked(list(dict.fromkeys(reader.columns)), terms, formula)


class _Reader:
    """Recursive descent. Each method reads one level of precedence and returns its most terms."""

    def __init__(self, formula: str) -> None:
        self.formula = formula
        self.tokens = expressions.tokenize(formula)
        self.position = 0
        self.columns: list[str] = []
        self.expressions: list[tuple[int, int]] = []  # where each starts and ends

    def peek(self) -> str:
        return self.tokens[self.position].text if self.position < len(self.tokens) else ""

    def take(self) -> Token:
        if not self.peek():
            raise self.unreadable()
        self.position += 1
        return self.tokens[self.position - 1]

    def unreadable(self) -> DataError:
        if self.peek() in ("~", "|"):
            return DataError(
                f"Give only the right-hand side of the formula {self.formula!r}, without '~' or '|'. "
                "A condition goes inside I(), as in I(a == 1 | b == 1)."
            )
        place = f"{self.peek()!r} is not allowed where it stands" if self.peek() else "it ends too soon"
        return DataError(f"Cannot read the formula {self.formula!r}: {place}.")

    def bounded(self, terms: int) -> int:
        if terms > MAX_TERMS:
            raise DataError(
                f"The formula {self.formula!r} has too many interactions: the limit is {MAX_TERMS:,} terms, "
                f"and powers of at most {expressions.MAX_ORDER}."
            )
        return terms

    def sum(self, depth: int) -> int:
        if depth > expressions.MAX_DEPTH:
            raise DataError(f"A formula's brackets may be nested at most {expressions.MAX_DEPTH} deep.")
        terms = self.product(depth)
        while self.peek() in ("+", "-"):
            terms = self.bounded(terms + self.product(depth))
        return terms

    def product(self, depth: int) -> int:
        terms = self.interaction(depth)
        while self.peek() in ("*", "/", "%in%"):
            crossed = self.take().text == "*"
            others = self.interaction(depth)
            terms = self.bounded(terms + others + crossed * terms * others)
        return terms

    def interaction(self, depth: int) -> int:
        terms = self.power(depth)
        while self.peek() == ":":
            self.take()
            terms = self.bounded(terms * self.power(depth))
        return terms

    def power(self, depth: int) -> int:
        while self.peek() in ("+", "-"):
            self.take()
        terms = self.factor(depth)
        if self.peek() in ("**", "^"):
            self.take()
            order = self.exponent()
            terms = self.bounded(terms**order if order <= expressions.MAX_ORDER else MAX_TERMS + 1)
        return terms

    def exponent(self) -> int:
        bracketed = self.peek() == "("
        self.position += bracketed
        if not (self.peek().isascii() and self.peek().isdigit()):
            raise self.unreadable()
        order = int(self.take().text)
        if bracketed:
            self.close()
        return order

    def close(self) -> None:
        if self.peek() != ")":
            raise self.unreadable()
        self.take()

    def factor(self, depth: int) -> int:
        token = self.take()
        if token.text == "(":
            terms = self.sum(depth + 1)
            self.close()
            return terms
        if token.text == "{":
            self.expression(token.end, self.matching("{").start)
        elif token.kind == "name" and self.peek() == "(":
            self.take()
            self.expression(token.start, self.matching("(").end)
        elif token.kind in ("name", "quoted"):
            self.columns.append(token.text.strip("`"))
        elif token.kind != "number":
            self.position -= 1
            raise self.unreadable()
        elif not token.text.replace(".", "").isdigit():  # formulaic takes 1_000 or 1e3 for a column
            self.columns.append(token.text)
        return 1

    def matching(self, opening: str) -> Token:
        """Read up to the bracket that closes the one just read."""
        level = 1
        while level:
            token = self.take()
            level += (token.text == opening) - (token.text == _CLOSING[opening])
        return token

    def expression(self, start: int, end: int) -> None:
        self.expressions.append((start, end))
        self.columns += expressions.parse(self.formula[start:end]).columns.values()
