"""Expand ``covariates``, a formula's right side such as ``baseline + C(sex)``, into columns.

With an intercept, a term's columns span the same space as in a regression. They may be redundant.
"""

import ast
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix

from robustperm._options import listing
from robustperm._typing import Floats
from robustperm.exceptions import InputError
from robustperm.inputs.columns import COVARIATE, FACTOR, read_column
from robustperm.inputs.covariates import check_n_covariates, covariate_columns
from robustperm.inputs.design import Grouping
from robustperm.inputs.formula_parsing import Formula, evaluate_variables, parse
from robustperm.inputs.formula_variables import Columns, Evaluated, is_a_name


def read_terms(text: str, formula: str, columns: Columns) -> list[tuple[Hashable, Any]]:
    """Return numeric columns, each with its term's name. ``formula`` is the test's, or empty."""
    right_side = f"`{text}`" if text in columns else text
    parsed = parse(right_side, columns, has_response=False).normalized()
    if not parsed.terms:
        raise InputError(f"covariates={text!r} names no column. Pass None if there are none.")
    try:
        values = evaluate_variables(parsed, columns)
    except InputError as error:
        message = str(error).replace("The formula names", "covariates names")
        raise InputError(message) from error.__cause__
    model = parse(formula, columns) if formula else None
    named: list[tuple[Hashable, Any]] = []
    for term in parsed.terms:
        name = ":".join(map(parsed.name, term))
        product, *others = (_numeric_columns(values[code], len(term) > 1) for code in term)
        if model is not None:
            _refuse_overlap(name, _columns_used(term, parsed, columns), model, columns)
        for other in others:
            check_n_covariates(len(product) * len(other), f"The term {name!r}")
            product = (product[:, None] * other).reshape(-1, other.shape[1])
        named += [(name, column) for column in product]
    return named


def _numeric_columns(variable: Evaluated, is_in_interaction: bool) -> Floats:
    """Return a variable's columns. A factor's span the constant, so that products span all cells.

    Shape: (column, observation).
    """
    name = variable.name
    values = variable.with_levels()
    if values.ndim == 2:  # As from poly() or bs().
        parts = [read_column(column, COVARIATE, name) for column in values.T]
        return np.concatenate([covariate_columns(part) for part in parts])
    # As in a regression, x:flag has a slope for False and one for True.
    is_factor = variable.is_factor or (
        is_in_interaction and pd.api.types.infer_dtype(values) == "boolean"
    )
    covariate = read_column(values, FACTOR if is_factor else COVARIATE, name)
    numbers = covariate_columns(covariate)
    if not isinstance(covariate, Grouping):
        return numbers
    indicators = np.vstack([numbers, 1 - numbers.sum(axis=0)])
    if variable.contrast is None:
        return indicators
    coding = _coding_matrix(variable, covariate)
    if np.linalg.matrix_rank(coding) == len(coding):
        return indicators
    return np.where(covariate.codes < 0, np.nan, coding[covariate.codes].T)


def _coding_matrix(variable: Evaluated, factor: Grouping) -> Floats:
    """Return [1 | coding] for the contrast in ``C()``, with a row for each level that occurs."""
    levels = list(factor.levels if variable.levels is None else variable.levels)
    try:
        coding = code_contrast_matrix(False, levels, variable.contrast).matrix
    except patsy.PatsyError as error:
        raise InputError(f"{variable.name!r} cannot be coded: {error.message}.") from None
    if len(coding) != len(levels):
        raise InputError(f"{variable.name!r} needs a row for each of {listing(levels)}.")
    rows = [levels.index(level) for level in factor.levels]
    return np.column_stack([np.ones(len(rows)), coding[rows]])


def _columns_used(variables: Sequence[str], formula: Formula, columns: Columns) -> set[str]:
    """Return the names of the columns that occur in these variables of the formula."""
    names = set()
    for code in variables:
        if is_a_name(code, columns):
            names.add(code)
        else:
            nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
            called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
            names |= {x.id for x in nodes if isinstance(x, ast.Name) and id(x) not in called}
    return set(map(formula.name, names)) & set(columns)


def _refuse_overlap(name: str, used: set[str], model: Formula, columns: Columns) -> None:
    """Refuse a covariate that uses a grouping, or all the columns of a response.

    A baseline may be one part of a response, as in ``I(post - pre)``.
    """
    for response in model.responses:
        response_columns = _columns_used([response], model, columns)
        if response_columns and response_columns <= used:
            raise ValueError(
                f"The covariate {name!r} holds the response itself. Covariates must be measured "
                "before the groups could affect them."
            )
    if shared := used & _columns_used(model.factors, model, columns):
        raise ValueError(
            f"The covariate {name!r} holds the grouping {listing(shared)}. Leave it out: each "
            "group gets slopes of its own already."
        )
