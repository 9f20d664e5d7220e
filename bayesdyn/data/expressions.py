"""The closed language of formulas and conditions: its tokens, its expressions and their values.

A formula may come from a stranger's saved fit, and formula libraries evaluate terms as Python, some while
they parse. So every character is checked here, with nothing but the standard library, before they see it.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError

MAX_LENGTH = 2000
MAX_ORDER = 30
MAX_DEPTH = 40

ELEMENTWISE = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}
TRANSFORMS = ("C", "I", "poly", "bs", "center", "scale", *ELEMENTWISE)
_SETTINGS = ("degree", "df", "raw")

_ARITHMETIC: dict[type, Callable[..., pd.Series]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
# As in DataFrame.query and in Stata, these bind less tightly than comparisons. In Python they bind more.
_CONNECTIVES = {"&": "and", "|": "or"}
_COMPARISONS: dict[type, Callable[..., pd.Series]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}

# No backslash anywhere, and no backtick in text, so that every reader agrees on where a quotation ends.
_TOKEN = re.compile(
    r"""(?P<space>[ \t\r\n]+)
    |(?P<quoted>`[^`\\\x00\r\n]+`)
    |(?P<text>'[^'`\\\x00\r\n]*'|"[^"`\\\x00\r\n]*")
    |(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))
    |(?P<name>\w[\w.]*)
    |(?P<sign>\*\*|//|%in%|[=!<>]=|[-+*/:^%<>&|~=,(){}\[\]])""",
    re.VERBOSE,
)


class Token(NamedTuple):
    """A word or sign, and where it stands."""

    kind: str
    text: str
    start: int
    end: int


class Expression(NamedTuple):
    """A checked expression. ``columns`` maps each name in ``tree`` to the column that it stands for."""

    tree: ast.expr
    columns: dict[str, str]


def refusal(text: str) -> DataError:
    """Return the error for what the language does not have."""
    return DataError(
        f"The term {text!r} is not allowed in a formula. Use columns, numbers, arithmetic on columns, "
        f"comparisons and {', '.join(TRANSFORMS)} (of order at most {MAX_ORDER}); "
        "compute anything else as a column first."
    )


def tokenize(text: str) -> list[Token]:
    """Cut a formula or a condition into tokens, or raise ``DataError`` at the first that is not allowed."""
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise DataError(f"A formula must be text of at most {MAX_LENGTH} characters.")
    tokens: list[Token] = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise refusal(text)
        # Text that touches a word could be a Python f-string, or part of a triple quotation.
        touches = tokens and tokens[-1].end == position and tokens[-1].kind != "sign"
        if touches and match.lastgroup in ("text", "quoted"):
            raise refusal(text)
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), match.group(), *match.span()))
        position = match.end()
    return tokens


def parse(text: str, *, condition: bool = False) -> Expression:
    """Check an expression. A ``condition`` may also use ``in``, and only the elementwise functions."""
    tokens = tokenize(text)
    quotes = sum(text.count(mark) for mark in "'\"")
    in_names = any(token.kind == "quoted" and set(token.text) & set("'\"") for token in tokens)
    if in_names and quotes > 1 and not condition:
        raise refusal(text)  # a library could pair these quotation marks otherwise than we do
    quoted = {
        f"_{position}": token.text[1:-1] for position, token in enumerate(tokens) if token.kind == "quoted"
    }
    if any(token.kind == "name" and token.text.startswith("_") for token in tokens):
        raise refusal(text)
    words = [f"_{position}" if t.kind == "quoted" else t.text for position, t in enumerate(tokens)]
    try:
        tree = ast.parse(" ".join(_CONNECTIVES.get(word, word) for word in words), mode="eval").body
        names = _Checker(text, condition).names(tree, 0)
    except (SyntaxError, RecursionError, MemoryError):
        raise refusal(text) from None
    return Expression(tree, {name: quoted.get(name, name) for name in names})


class _Checker(NamedTuple):
    text: str
    condition: bool

    def names(self, node: ast.AST, depth: int) -> list[str]:
        """The variables of a node, if the language has it."""
        if depth > 10 * MAX_DEPTH:
            raise refusal(self.text)
        if isinstance(node, ast.Name):
            return [node.id]
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
            return []
        names = [name for operand in self._operands(node) for name in self.names(operand, depth + 1)]
        # Arithmetic on constants alone could take for ever, as in 9**9**9.
        if not names and isinstance(node, ast.BinOp | ast.Call):
            raise refusal(self.text)
        return names

    def _operands(self, node: ast.AST) -> list[ast.expr]:
        if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            if not (_is_text(node.left) or _is_text(node.right)):
                return [node.left, node.right]
        elif isinstance(node, ast.UnaryOp):
            return [node.operand]
        elif isinstance(node, ast.Compare):
            if all(type(sign) in _COMPARISONS for sign in node.ops):
                return [node.left, *node.comparators]
            if self.condition and _is_membership(node):
                return [node.left]
        elif isinstance(node, ast.BoolOp):
            return node.values
        elif isinstance(node, ast.Call) and self._is_transform(node):
            return node.args[:1]
        raise refusal(self.text)

    def _is_transform(self, call: ast.Call) -> bool:
        settings = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
        small = all(
            isinstance(s, ast.Constant) and isinstance(s.value, int) and s.value <= MAX_ORDER
            for s in settings
        )
        named = all(keyword.arg in _SETTINGS for keyword in call.keywords)
        known = function_name(call) in (ELEMENTWISE if self.condition else TRANSFORMS)
        return bool(call.args) and small and named and known


def function_name(call: ast.Call) -> str:
    """Return the name of the function called, without NumPy's prefix."""
    return ast.unparse(call.func).removeprefix("np.")


def spelt(node: ast.expr, columns: Mapping[str, str]) -> str:
    """Write an expression, with the names of its columns in backticks where they had them."""
    quoted = {name: f"`{column}`" for name, column in columns.items() if name != column}
    return re.sub(
        r"""'[^']*'|"[^"]*"|\b_\d+\b""", lambda word: quoted.get(word[0], word[0]), ast.unparse(node)
    )


def for_python(text: str) -> str:
    """Return a formula's expression, with its logic written so that Python reads it as we do."""
    tree, columns = parse(text)
    if not any(
        isinstance(node, ast.BoolOp) or _is_negation(node) or _is_chain(node) for node in ast.walk(tree)
    ):
        return text
    # A chain repeats its middle terms, so chains within chains would grow without bound.
    chains = [node for node in ast.walk(tree) if _is_chain(node)]
    if any(_is_chain(inner) and inner is not chain for chain in chains for inner in ast.walk(chain)):
        raise refusal(text)
    return spelt(_Bitwise().visit(tree), columns)


class _Bitwise(ast.NodeTransformer):
    """Turns logic into the operators that pandas applies row by row."""

    def _truth(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.BoolOp | ast.Compare) or _is_negation(node):
            return self.visit(node)  # type: ignore[no-any-return]
        return ast.Compare(self.visit(node), [ast.NotEq()], [ast.Constant(0)])

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, sign, right), map(self._truth, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if _is_negation(node):
            return ast.Compare(self._truth(node.operand), [ast.Eq()], [ast.Constant(0)])
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        links: list[ast.expr] = [
            ast.Compare(left, [sign], [right])
            for sign, left, right in zip(node.ops, sides, sides[1:], strict=False)
        ]
        return reduce(lambda left, right: ast.BinOp(left, ast.BitAnd(), right), links)


def _is_negation(node: ast.AST) -> bool:
    return isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert)


def _is_chain(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) and len(node.ops) > 1


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _is_membership(node: ast.Compare) -> bool:
    """Whether this is ``x in [1, 2]`` or ``x not in ("a", "b")``."""
    choices = node.comparators[0]
    if len(node.ops) > 1 or not isinstance(node.ops[0], ast.In | ast.NotIn):
        return False
    if not isinstance(choices, ast.List | ast.Tuple):
        return False
    bare = [choice.operand if isinstance(choice, ast.UnaryOp) else choice for choice in choices.elts]
    return all(isinstance(choice, ast.Constant) for choice in bare)


def evaluate(node: ast.expr, values: Mapping[str, pd.Series]) -> pd.Series:
    """Return the value of a checked expression in each row.

    A comparison with a missing value is itself missing, and ``and``, ``or`` and ``not`` follow three-valued
    logic. Transforms other than the elementwise ones pass their argument through.
    """
    index = next(iter(values.values())).index
    if isinstance(node, ast.Name):
        return values[node.id]
    if isinstance(node, ast.Constant):
        return pd.Series(node.value, index)
    if isinstance(node, ast.Call):
        argument = evaluate(node.args[0], values)
        function = ELEMENTWISE.get(function_name(node))
        return argument if function is None else function(_as_numbers(argument))
    if isinstance(node, ast.UnaryOp):
        operand = evaluate(node.operand, values)
        if _is_negation(node):
            return ~as_truth(operand)
        return -_as_numbers(operand) if isinstance(node.op, ast.USub) else operand
    if isinstance(node, ast.BoolOp):
        combine = operator.and_ if isinstance(node.op, ast.And) else operator.or_
        return reduce(combine, (as_truth(evaluate(part, values)) for part in node.values))
    if isinstance(node, ast.BinOp):
        left, right = (_as_numbers(evaluate(side, values)) for side in (node.left, node.right))
        return _ARITHMETIC[type(node.op)](left, right)
    assert isinstance(node, ast.Compare)
    return _compare(node, values)


def _compare(node: ast.Compare, values: Mapping[str, pd.Series]) -> pd.Series:
    left = evaluate(node.left, values)
    if _is_membership(node):
        choices = [pd.Series(choice, left.index) for choice in ast.literal_eval(node.comparators[0])]
        nowhere = pd.Series(False, left.index, dtype="boolean")
        found = reduce(operator.or_, (_relate(operator.eq, left, choice) for choice in choices), nowhere)
        return found if isinstance(node.ops[0], ast.In) else ~found
    sides = [left, *(evaluate(side, values) for side in node.comparators)]
    links = zip(node.ops, sides, sides[1:], strict=False)
    return reduce(operator.and_, (_relate(_COMPARISONS[type(sign)], a, b) for sign, a, b in links))


def _relate(compare: Callable[..., pd.Series], left: pd.Series, right: pd.Series) -> pd.Series:
    left, right = (_without_categories(side) for side in (left, right))
    if pd.api.types.is_numeric_dtype(left) != pd.api.types.is_numeric_dtype(right):
        # Python would call them unequal, and every row would be kept or dropped in silence.
        text = right if pd.api.types.is_numeric_dtype(left) else left
        raise TypeError(f"it compares numbers with text, such as {text.dropna().head(1).tolist()}")
    return compare(left, right).astype("boolean").mask(left.isna() | right.isna())


def _without_categories(values: pd.Series) -> pd.Series:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pd.Series(np.asarray(values), values.index).infer_objects()
    return values


def _as_numbers(values: pd.Series) -> pd.Series:
    values = _without_categories(values)
    if not pd.api.types.is_numeric_dtype(values):
        raise TypeError("it does arithmetic on text")
    return values.astype(float)


def as_truth(values: pd.Series) -> pd.Series:
    """Return True, False or missing. Numbers must be 0 or 1."""
    if not pd.api.types.is_bool_dtype(values) and not values.dropna().isin([0, 1]).all():
        raise TypeError("a part of it is neither true nor false; write a comparison, joined by 'and' or 'or'")
    return values.astype("boolean")
