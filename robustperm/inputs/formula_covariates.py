"""The right side of a formula, such as ``baseline + C(sex)``, becomes columns of covariates."""

import ast
import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from robustperm._options import listing
from robustperm._typing import Floats
from robustperm.exceptions import InputError
from robustperm.inputs.columns import COVARIATE, FACTOR, read_column
from robustperm.inputs.covariates import check_n_covariates, covariate_columns
from robustperm.inputs.design import Grouping
from robustperm.inputs.formula_parsing import parse
from robustperm.inputs.formula_variables import Backticks, Columns, evaluate, is_a_name


def read_terms(text: str, formula: str, columns: Columns) -> list[tuple[Hashable, Any]]:
    """Columns of numbers, each under its term's name. ``formula`` is the test's own, or empty."""
    backticks = Backticks(f"`{text}`" if text in columns else text)
    if "~" in backticks.formula.strip().removeprefix("~") or "|" in backticks.formula:
        raise ValueError(f"covariates takes only a right side, such as 'x + C(z)'; got {text!r}.")
    if re.search(r"\w(\([^()]*\))?\s*\^\s*\d", backticks.formula):  # formulaic reads x^2 as x.
        raise ValueError(f"'^' is not a power in {text!r}. Write it as in I(x ** 2).")
    try:
        terms = parse(f"y ~ {backticks.formula.strip().removeprefix('~')}")[1]
        parts = [[_numbers(factor, columns, backticks) for factor in term] for term in terms]
    except ValueError as error:
        message = backticks.restored(str(error)).replace("The formula names", "covariates names")
        raise InputError(message + columns.backtick_advice(text)) from error.__cause__
    found: list[tuple[Hashable, Any]] = []
    for term, (product, *others) in zip(terms, parts, strict=True):
        name = ":".join(backticks.restored(factor.expr) for factor in term)
        if formula:
            _refuse_overlap(name, _variables(term, backticks, columns), formula, columns)
        for other in others:
            check_n_covariates(len(product) * len(other), f"The term {name!r}")
            product = (product[:, None] * other).reshape(-1, other.shape[1])
        found += [(name, column) for column in product]
    return found


def _numbers(factor: Any, columns: Columns, backticks: Backticks) -> Floats:
    """A categorical variable gets an indicator for every level, so that its products span all."""
    name = backticks.restored(factor.expr)
    value = evaluate(factor, columns, backticks, is_response=False, may_be_wide=True)
    if value.ndim == 2:  # As from poly() or bs().
        parts = [read_column(column, COVARIATE, name) for column in value.T]
        return np.concatenate([covariate_columns(part) for part in parts])
    covariate = read_column(value, FACTOR if factor.expr.startswith("C(") else COVARIATE, name)
    numbers, is_categorical = covariate_columns(covariate), isinstance(covariate, Grouping)
    return np.vstack([numbers, 1 - numbers.sum(axis=0)]) if is_categorical else numbers


def _variables(factors: list[Any], backticks: Backticks, columns: Columns) -> set[str]:
    """The columns that these factors use."""
    names = set()
    for factor in factors:
        if is_a_name(factor, columns):
            names.add(factor.expr)
        else:
            nodes = list(ast.walk(ast.parse(factor.expr.strip(), mode="eval")))
            called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
            names |= {x.id for x in nodes if isinstance(x, ast.Name) and id(x) not in called}
    return {backticks.restored(name) for name in names} & set(columns)


def _refuse_overlap(name: str, used: set[str], formula: str, columns: Columns) -> None:
    """A baseline may also be part of a response, as in ``I(post - pre)``."""
    backticks = Backticks(formula)
    responses, terms, _ = parse(backticks.formula)
    for response in responses:
        if (own := _variables([response], backticks, columns)) and own <= used:
            raise ValueError(
                f"The covariate {name!r} holds the response itself. Covariates must be measured "
                "before the groups could affect them."
            )
    if shared := used & _variables([f for term in terms for f in term], backticks, columns):
        raise ValueError(
            f"The covariate {name!r} holds the grouping {listing(shared)}. Leave it out: each "
            "group gets slopes of its own already."
        )
