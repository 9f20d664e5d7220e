"""Formulas that can name columns and a fixed list of transforms, and nothing else.

formulaic evaluates the terms of a formula as Python. A formula may come from a stranger's saved fit, so
every term is checked against a closed grammar before it gets there.
"""

import ast
import copy
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.data.errors import DataError, DataWarning, suggestion
from bayesdyn.data.numbers import is_number

_ELEMENTWISE = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}
TRANSFORMS = ("C", "I", "poly", "bs", "center", "scale", *_ELEMENTWISE)
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub, ast.UAdd)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.BitAnd, ast.BitOr)
_STRUCTURE = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Load)
_MAX_LENGTH, _MAX_ORDER, _MAX_CELLS = 2000, 30, 500_000_000


def formula_columns(formula: str) -> list[str]:
    """Return the columns that a formula uses, or raise ``DataError`` if it holds anything not allowed."""
    return list(
        dict.fromkeys(name for term in _terms(formula) for f in term.factors for name in _factor_columns(f))
    )


def _terms(formula: str) -> Any:
    """Parse a formula, without evaluating any of it."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    if not isinstance(formula, str) or len(formula) > _MAX_LENGTH:
        raise DataError(f"A formula must be text of at most {_MAX_LENGTH} characters.")
    # Each product doubles the number of terms.
    if re.search(r"\)\s*(\*\*|\^)\s*([4-9]|\d\d)", formula) or any(
        len(re.findall(r"(?<!\*)\*(?!\*)", part)) > 8 for part in formula.split("+")
    ):
        raise DataError(f"The formula {formula!r} has too many interactions.")
    try:
        terms = Formula(formula)
    except (FormulaicError, SyntaxError, ValueError) as error:
        raise DataError(f"Cannot read the formula {formula!r}: {str(error).splitlines()[0]}") from None
    if not isinstance(terms, SimpleFormula):
        raise DataError(f"Give only the right-hand side of the formula {formula!r}, without '~' or '|'.")
    return terms


def _factor_columns(factor: Any) -> list[str]:
    if factor.eval_method.value == "python":
        return _expression_columns(factor.expr)
    return [factor.expr] if factor.eval_method.value == "lookup" else []


def _expression_columns(text: str) -> list[str]:
    from formulaic.utils.code import sanitize_variable_names

    quoted: dict[str, str] = {}
    refusal = DataError(
        f"The term {text!r} is not allowed in a formula. Use columns, numbers, arithmetic on columns, "
        f"comparisons and {', '.join(TRANSFORMS)} (of order at most {_MAX_ORDER}); "
        "compute anything else as a column first."
    )
    try:
        # Backticks are resolved as formulaic resolves them, so that the code checked is the code it runs.
        tree = ast.parse(sanitize_variable_names(text, {}, quoted, template="quoted_{}_"), mode="eval")
    except (SyntaxError, IndexError):
        raise refusal from None

    def visit(node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name) and (node.id in quoted or not node.id.startswith("_")):
            return [quoted.get(node.id, node.id)]
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
            return []
        if isinstance(node, ast.Call) and ast.unparse(node.func).removeprefix("np.") in TRANSFORMS:
            settings = [*node.args[1:], *(k.value for k in node.keywords)]
            small = all(
                isinstance(s, ast.Constant) and isinstance(s.value, int) and s.value <= _MAX_ORDER
                for s in settings
            )
            named = all(k.arg in ("degree", "df", "raw") for k in node.keywords)
            if node.args and small and named and (used := visit(node.args[0])):
                return used
        elif isinstance(node, (*_STRUCTURE, *_OPERATORS, *_COMPARISONS)):
            used = [name for child in ast.iter_child_nodes(node) for name in visit(child)]
            # Powers and products of constants alone could take for ever: 9**9**9, or repeated text.
            if not isinstance(node, ast.BinOp) or (used and not _holds_text(node)):
                return used
        raise refusal

    return visit(tree)


def _holds_text(node: ast.BinOp) -> bool:
    return any(isinstance(s, ast.Constant) and isinstance(s.value, str) for s in (node.left, node.right))


def formula_data(formula: str, frame: pd.DataFrame, aliases: Mapping[str, str] | None = None) -> pd.DataFrame:
    """Return the columns that the formula uses, under the names it uses."""
    known = {str(c): str(c) for c in frame} | dict(aliases or {})
    folded = {k.casefold(): v for k, v in known.items()}
    columns = {}
    for name in formula_columns(formula):
        source = known.get(name) or folded.get(name.casefold())
        if source is None:
            raise DataError(f"The formula uses {name!r}, which is not a column. {suggestion(name, known)}")
        columns[name] = frame[source]
    return pd.DataFrame(columns, index=frame.index)


def design_matrix(
    formula: str, frame: pd.DataFrame, aliases: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Evaluate a formula on the rows that have all of its columns; the index says which those are."""
    return learn_design(formula, frame, aliases)[0]


def learn_design(
    formula: str, frame: pd.DataFrame, aliases: Mapping[str, str] | None = None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the design matrix, and as plain values what :func:`apply_design` needs to repeat it.

    That state is the levels of each category and the constants of ``poly``, ``bs``, ``center`` and ``scale``.
    """
    from formulaic import model_matrix

    data = formula_data(formula, frame, aliases).dropna()
    if not len(data):
        raise DataError(f"No row has all the columns of the formula {formula!r}.")
    sizes = {}
    for name in data:
        categorical = bool(re.search(rf"C\(\s*`?{re.escape(str(name))}`?\s*\)", formula))
        if pd.api.types.is_numeric_dtype(data[name]):
            data[name] = data[name] if categorical else data[name].astype(float)
        else:
            data[name], categorical = _as_categories(data[name], categorical), True
        sizes[name] = data[name].nunique() if categorical else 1
    text = [name for name in data if not pd.api.types.is_numeric_dtype(data[name])]
    for term in _terms(formula):
        # Only a column as it stands, or in C(), has a dummy for each of its values.
        plain = [f for f in term.factors if re.fullmatch(r"C\((\w+|`[^`]*`)\)", f.expr) or f.expr in text]
        size = math.prod(sizes[name] for factor in plain for name in _factor_columns(factor))
        if size * len(data) > _MAX_CELLS and size > 1:
            raise DataError(
                f"The term {str(term)!r} has {size:,} categories, too many for {len(data):,} rows. "
                "For an effect of each person use individual_effects=True."
            )
    context: dict[str, Any] = {**_ELEMENTWISE}
    try:
        with np.errstate(all="ignore"):
            matrix = model_matrix(formula, data.reset_index(drop=True), context=context, na_action="ignore")
    except Exception as error:  # formulaic passes on whatever a transform raises
        raise DataError(f"Cannot evaluate the formula {formula!r}: {error}") from None
    spec = matrix.model_spec
    state = {
        "transforms": dict(spec.transform_state),
        "levels": {k: v["categories"] for k, (_, v) in spec.encoder_state.items() if "categories" in v},
        "text": text,
        "columns": list(matrix.columns),
    }
    return _finite(matrix, data.index), _plain(state)


def apply_design(
    formula: str, state: Mapping[str, Any], frame: pd.DataFrame, aliases: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Evaluate a formula on new rows with the levels and constants that :func:`learn_design` found."""
    from formulaic import Formula, ModelSpec
    from formulaic.errors import DataMismatchWarning
    from formulaic.parser.types import Factor

    data = formula_data(formula, frame, aliases).dropna()
    if not len(data):
        return pd.DataFrame(columns=state["columns"], index=data.index, dtype=float)
    for name in data:
        levels = state["levels"].get(name) or state["levels"].get(f"C({name})")
        if name in state["text"] and levels and isinstance(levels[0], str):
            data[name] = data[name].astype(str)
        if levels and len(unknown := data[name][~data[name].isin(levels)]):
            value = unknown.tolist()[0]
            raise DataError(
                f"Column {name!r} has the value {value!r}, which the fit never saw. "
                + suggestion(value, levels)
            )
        if levels:
            data[name] = pd.Categorical(data[name].map({v: v for v in levels}), categories=levels)
            if name not in state["text"]:
                data[name] = data[name].astype(type(levels[0]))
        elif name not in state["text"]:
            try:
                data[name] = data[name].astype(float)
            except (TypeError, ValueError):
                raise DataError(f"Column {name!r} must hold numbers, as it did in the fit.") from None
    encoders = {k: (Factor.Kind.CATEGORICAL, {"categories": list(v)}) for k, v in state["levels"].items()}
    spec = ModelSpec(
        formula=Formula(formula),
        na_action="ignore",  # type: ignore[arg-type]
        transform_state=copy.deepcopy(state["transforms"]),
        encoder_state=encoders,
    )
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(data.reset_index(drop=True), context={**_ELEMENTWISE})
    except Exception as error:  # formulaic passes on whatever a transform raises
        raise DataError(f"Cannot evaluate the formula {formula!r} on these values: {error}") from None
    if list(matrix.columns) != list(state["columns"]):
        raise DataError(
            f"The formula {formula!r} gives other terms than in the fit. Check the columns' types."
        )
    return _finite(matrix, data.index)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {_plain(k): _plain(v) for k, v in value.items()}
    if isinstance(value, list | tuple | pd.Index):
        return [_plain(v) for v in value]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return value if value is None or isinstance(value, int | float | str) else str(value)


def _finite(matrix: Any, index: pd.Index) -> pd.DataFrame:
    design = pd.DataFrame(np.asarray(matrix, dtype=float), index=index, columns=list(matrix.columns))
    bad = ~np.isfinite(design)
    if bad.any(axis=None):
        term = bad.any().idxmax()
        raise DataError(
            f"The term {term!r} is not finite in {bad[term].sum():,} rows. Look for the log of zero, "
            "or a polynomial with more terms than the column has values."
        )
    return design


def _as_categories(column: pd.Series, declared: bool) -> pd.Series:
    categories = column.astype("category").cat.remove_unused_categories()
    levels = pd.Series(categories.cat.categories.astype(str))
    text = levels[pd.to_numeric(levels, errors="coerce").isna()]
    if 0 < len(text) <= len(levels) / 10:
        raise DataError(
            f"Column {column.name!r} holds numbers and also the text {text.iloc[0]!r}. "
            "Correct it, or declare it with missing=."
        )
    if len(text) and not declared and (numeric := is_number(levels)).mean() > 0.5:
        warnings.warn(
            f"Column {column.name!r} is mostly numbers but holds text such as {[*levels[~numeric], *text][0]!r}, so "
            f"each value became a category. Correct it or declare it with missing=; or write C({column.name}).",
            DataWarning,
            stacklevel=2,
        )
    return categories
