"""Design matrices from formulas. ``formula_grammar`` checks each before formulaic sees it."""

import ast
import copy
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd
from scipy import sparse

from bayesdyn.data import expressions, formula_grammar
from bayesdyn.data.errors import DataError, DataWarning, suggestion
from bayesdyn.data.expressions import ELEMENTWISE
from bayesdyn.data.readers import codes, plausibility
from bayesdyn.data.readers.numbers import is_number

if TYPE_CHECKING:
    from formulaic import SimpleFormula

MAX_CELLS = 2_000_000_000  # of a design matrix: 40 million rows by 50 columns
MAX_COLUMNS = 3000
MAX_SPARSE_COLUMNS = 6000
_SPARSE_FROM = (30, 1_000_000)  # the categories of one factor, and the cells of the design
_SPLINE_DEGREE = 3


class DesignState(TypedDict):
    """What :func:`apply_design` needs to repeat a design, as plain values."""

    transforms: dict[str, dict[str, object]]  # the constants of poly, bs, center and scale
    levels: dict[str, list[object]]  # the values of each category
    text: list[str]  # the columns that hold text
    columns: list[str]


class Regressors(NamedTuple):
    """A design matrix, which may be sparse, and the labels of the rows that have all of its columns."""

    values: np.ndarray | sparse.csc_array
    index: pd.Index


def formula_columns(formula: str) -> list[str]:
    """Return the columns that a formula uses, or raise ``DataError`` if it holds anything not allowed."""
    columns = formula_grammar.check(formula).columns
    _terms(formula)
    return columns


def _terms(formula: str) -> "SimpleFormula":
    """Expand a formula into its terms, without evaluating any of it."""
    from formulaic import Formula, SimpleFormula

    checked = formula_grammar.check(formula)
    try:
        terms = Formula(checked.for_python)
    except Exception as error:  # the parser has no one type of error
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise DataError(f"Cannot read the formula {formula!r}: {reason}") from None
    assert isinstance(terms, SimpleFormula)
    return terms


def _check_size(formula: str, data: pd.DataFrame, may_be_sparse: bool) -> str:
    """Refuse a design that is past the limits, before it is made. Return the form in which formulaic should make it."""
    widths: dict[str, int] = {}
    sizes = {}
    for term in _terms(formula):
        for factor in term.factors:
            if factor.expr not in widths:
                widths[factor.expr] = _width(factor.expr, factor.eval_method.value, data)
        sizes[str(term)] = math.prod(widths[factor.expr] for factor in term.factors)
    total, (categories, cells) = sum(sizes.values()), _SPARSE_FROM
    # No polynomial or spline is that wide, so such a factor is a category.
    wide = {name: width for name, width in widths.items() if width > categories}
    is_sparse = may_be_sparse and bool(wide) and total * len(data) > cells
    most, stored = MAX_COLUMNS, total
    if is_sparse:
        most = MAX_SPARSE_COLUMNS
        stored = sum(
            math.prod(widths[f.expr] for f in term.factors if f.expr not in wide) for term in _terms(formula)
        )
    if total > most or stored * len(data) > MAX_CELLS:
        widest = max(sizes, key=sizes.__getitem__)
        raise DataError(
            f"The term {widest!r} has {sizes[widest]:,} categories, too many for {len(data):,} rows: the limits "
            f"of a design are {most:,} columns and {MAX_CELLS:,} cells. "
            "For an effect of each person use individual_effects=True."
        )
    return "sparse" if is_sparse else "pandas"


def _width(factor: str, method: str, data: pd.DataFrame) -> int:
    """The most columns that one factor gives."""
    if method == "literal":
        return 1
    if method == "lookup":
        column = data[factor]
        return 1 if pd.api.types.is_numeric_dtype(column) else column.nunique()
    expression = expressions.parse(factor)
    values = {name: data[column] for name, column in expression.columns.items()}
    width = 1
    for call in ast.walk(expression.tree):
        if isinstance(call, ast.Call) and expressions.function_name(call) in ("poly", "bs"):
            settings = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
            default = _SPLINE_DEGREE if expressions.function_name(call) == "bs" else 1
            width *= max([default, *map(ast.literal_eval, settings)])
    declared = _is_declared(expression)
    has_text = not all(map(pd.api.types.is_numeric_dtype, values.values()))
    if values and (declared or has_text):
        try:
            with np.errstate(all="ignore"):
                result = expressions.evaluate(expression.tree, values)
        except (TypeError, ValueError, OverflowError) as error:
            raise DataError(f"Cannot evaluate the term {factor!r}: {error}.") from None
        if declared or not pd.api.types.is_numeric_dtype(result):
            width *= result.nunique()
    return width


def _is_declared(expression: expressions.Expression) -> bool:
    calls = (node for node in ast.walk(expression.tree) if isinstance(node, ast.Call))
    return any(expressions.function_name(call) == "C" for call in calls)


def telling_rows(formula: str, data: pd.DataFrame) -> list[Any]:
    """Return the labels of rows that show each category of each factor, and the ends of the range of the others."""
    labels: list[Any] = []
    for factor in {factor for term in _terms(formula) for factor in term.factors}:
        if factor.eval_method.value == "literal":
            continue
        if factor.eval_method.value == "lookup":
            values, declared = data[factor.expr], False
        else:
            expression = expressions.parse(factor.expr)
            columns = {name: data[column] for name, column in expression.columns.items()}
            try:
                with np.errstate(all="ignore"):
                    values, declared = (
                        expressions.evaluate(expression.tree, columns),
                        _is_declared(expression),
                    )
            except (TypeError, ValueError, OverflowError) as error:
                raise DataError(f"Cannot evaluate the term {factor.expr!r}: {error}.") from None
        if declared or not pd.api.types.is_numeric_dtype(values):
            labels += values.drop_duplicates().index[: MAX_SPARSE_COLUMNS + 1].tolist()
        elif values.notna().any():
            labels += [values.idxmin(), values.idxmax()]
    return labels


def named_columns(
    names: Sequence[str], frame: pd.DataFrame, aliases: Mapping[str, str] | None, user: str = "formula"
) -> pd.DataFrame:
    """Return columns under the names given, which may be those of the source or in another letter case."""
    known = {str(c): str(c) for c in frame} | dict(aliases or {})
    folded = {k.casefold(): v for k, v in known.items()}
    columns = {}
    for name in names:
        source = known.get(name) or folded.get(name.casefold())
        if source is None:
            raise DataError(f"The {user} uses {name!r}, which is not a column. {suggestion(name, known)}")
        columns[name] = frame[source]
    return pd.DataFrame(columns, index=frame.index)


def formula_data(formula: str, frame: pd.DataFrame, aliases: Mapping[str, str] | None = None) -> pd.DataFrame:
    """Return the columns that the formula uses, under the names it uses."""
    return named_columns(formula_columns(formula), frame, aliases)


def design_matrix(
    formula: str, frame: pd.DataFrame, aliases: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Evaluate a formula on the rows that have all of its columns; the index says which those are."""
    return learn_design(formula, frame, aliases)[0]


def learn_design(
    formula: str, frame: pd.DataFrame, aliases: Mapping[str, str] | None = None
) -> tuple[pd.DataFrame, DesignState]:
    """Return the design matrix, and as plain values what :func:`apply_design` needs to repeat it.

    That state is the levels of each category and the constants of ``poly``, ``bs``, ``center`` and ``scale``.
    """
    regressors, state = learn_regressors(formula, frame, aliases, may_be_sparse=False)
    return pd.DataFrame(regressors.values, regressors.index, state["columns"]), state


def learn_regressors(
    formula: str, frame: pd.DataFrame, aliases: Mapping[str, str] | None, may_be_sparse: bool = True
) -> tuple[Regressors, DesignState]:
    """Carry out :func:`learn_design`, with a sparse matrix if it is large and has many categories."""
    from formulaic import model_matrix

    data = formula_data(formula, frame, aliases).dropna()
    if not len(data):
        raise DataError(f"No row has all the columns of the formula {formula!r}.")
    plausibility.check_covariates(data, frame.attrs.get(codes.REFUSALS))
    for name in data:
        declared = bool(re.search(rf"C\(\s*`?{re.escape(str(name))}`?\s*\)", formula))
        if not pd.api.types.is_numeric_dtype(data[name]):
            data[name] = _as_categories(data[name], declared)
        elif not declared:
            data[name] = data[name].astype(float)
    text = [name for name in data if not pd.api.types.is_numeric_dtype(data[name])]
    output = _check_size(formula, data, may_be_sparse)
    context: dict[str, Any] = {**ELEMENTWISE}
    terms = _terms(formula)
    try:
        with np.errstate(all="ignore"):
            matrix = model_matrix(
                terms, data.reset_index(drop=True), context=context, na_action="ignore", output=output
            )
    except Exception as error:  # formulaic passes on whatever a transform raises
        raise DataError(f"Cannot evaluate the formula {formula!r}: {error}") from None
    spec = matrix.model_spec
    state = {
        "transforms": dict(spec.transform_state),
        "levels": {k: v["categories"] for k, (_, v) in spec.encoder_state.items() if "categories" in v},
        "text": text,
        "columns": list(spec.column_names),
    }
    return _finite(matrix, data.index), _plain(state)


def apply_design(
    formula: str, state: DesignState, frame: pd.DataFrame, aliases: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Evaluate a formula on new rows with the levels and constants that :func:`learn_design` found."""
    regressors = apply_regressors(formula, state, frame, aliases, may_be_sparse=False)
    return pd.DataFrame(regressors.values, regressors.index, state["columns"])


def apply_regressors(
    formula: str,
    state: DesignState,
    frame: pd.DataFrame,
    aliases: Mapping[str, str] | None,
    may_be_sparse: bool = True,
) -> Regressors:
    """Carry out :func:`apply_design`, with a sparse matrix if it is large and has many categories."""
    from formulaic import ModelSpec
    from formulaic.errors import DataMismatchWarning
    from formulaic.parser.types import Factor

    data = formula_data(formula, frame, aliases).dropna()
    if not len(data):
        return Regressors(np.empty((0, len(state["columns"]))), data.index)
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
    most = MAX_SPARSE_COLUMNS if may_be_sparse else MAX_COLUMNS
    if len(state["columns"]) > most or sum(map(len, state["levels"].values())) > 2 * most:
        raise DataError(f"The design of {formula!r} is past the limit of {most:,} columns.")
    output = _check_size(formula, data, may_be_sparse)
    categories, cells = _SPARSE_FROM  # these rows may have only a few of the categories
    is_wide = max(map(len, state["levels"].values()), default=0) > categories
    if may_be_sparse and is_wide and len(state["columns"]) * len(data) > cells:
        output = "sparse"
    encoders = {k: (Factor.Kind.CATEGORICAL, {"categories": list(v)}) for k, v in state["levels"].items()}
    spec = ModelSpec(
        formula=_terms(formula),
        na_action="ignore",  # type: ignore[arg-type]
        transform_state=copy.deepcopy(state["transforms"]),
        encoder_state=encoders,
        output=output,
    )
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(data.reset_index(drop=True), context={**ELEMENTWISE})
    except Exception as error:  # formulaic passes on whatever a transform raises
        raise DataError(f"Cannot evaluate the formula {formula!r} on these values: {error}") from None
    if list(matrix.model_spec.column_names) != list(state["columns"]):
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


def _finite(matrix: Any, index: pd.Index) -> Regressors:
    if matrix.model_spec.output == "sparse":
        values = sparse.csc_array(matrix.__wrapped__, dtype=float)
        column = np.searchsorted(values.indptr, np.flatnonzero(~np.isfinite(values.data)), side="right") - 1
        bad = np.bincount(column, minlength=1)
    else:
        values = np.asarray(matrix, dtype=float)
        bad = (~np.isfinite(values)).sum(axis=0)
    if bad.any():
        first = int(np.flatnonzero(bad)[0])
        raise DataError(
            f"The term {matrix.model_spec.column_names[first]!r} is not finite in {bad[first]:,} rows. Look for the "
            "log of zero, or a polynomial with more terms than the column has values."
        )
    return Regressors(values, index)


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
