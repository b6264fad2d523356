"""A formula and a frame become a response and groupings.

formulaic parses the formula. The columns are evaluated here, because every right-hand
variable is a grouping and no model matrix is wanted.
"""

import inspect
from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from robustperm._options import listing
from robustperm.design.containers import align, as_column, is_frame
from robustperm.design.groupings import read_grouping
from robustperm.design.model import Grouping, Response
from robustperm.design.responses import join_columns


@dataclass(frozen=True)
class FormulaColumns:
    """The evaluated parts of ``response ~ factors | block``; a term lists factor positions."""

    response: Response
    factors: tuple[Grouping, ...]
    terms: tuple[tuple[int, ...], ...]
    block: Grouping | None


class _Columns(Mapping[str, Any]):
    """A frame's columns as pandas Series, converted only when a formula names them."""

    def __init__(self, data: Any) -> None:
        if not (is_frame(data) or isinstance(data, Mapping)):
            raise TypeError(
                "A formula needs data: a pandas or polars DataFrame, or a dict of columns, as in "
                f"fit('y ~ g', data=df); got {type(data).__name__}."
            )
        self._data = data
        self._names = list(data.columns if is_frame(data) else data)

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        if self._names.count(name) > 1:
            raise ValueError(f"The data have more than one column named {name!r}.")
        return pd.Series(as_column(self._data[name], name), name=name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def read_formula(formula: str, data: Any) -> FormulaColumns:
    left, right, after_bar = _parse(formula)
    columns = _Columns(data)
    factors = list(dict.fromkeys(factor for term in right for factor in term))
    used = [*left, *factors, *after_bar]
    values = [_evaluate(factor, columns) for factor in used]
    named = [
        (factor.expr, align(value, values[0], (used[0].expr, factor.expr)))
        for factor, value in zip(used, values, strict=True)
    ]
    if len({len(value) for value in values}) > 1:
        lengths = ", ".join(f"{name} has {len(value)}" for name, value in named)
        raise ValueError(f"The columns of {formula!r} differ in length: {lengths}.")
    groupings = [read_grouping(_unnamed(value), name) for name, value in named[len(left) :]]
    return FormulaColumns(
        response=join_columns(named[: len(left)]),
        factors=tuple(groupings[: len(factors)]),
        terms=tuple(tuple(factors.index(factor) for factor in term) for term in right),
        block=groupings[-1] if after_bar else None,
    )


def _unnamed(column: Any) -> Any:
    return column.array if isinstance(column, pd.Series) else column


def _parse(formula: str) -> tuple[list[Any], list[list[Any]], list[Any]]:
    """The responses, the factors of each right-hand term, and the variable after a bar."""
    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"The formula {formula!r} cannot be read: {reason}") from None
    if not hasattr(parsed, "lhs") or isinstance(parsed.lhs, tuple):
        raise ValueError(f"A formula has the shape 'response ~ group'; got {formula!r}.")
    sides = parsed.rhs if isinstance(parsed.rhs, tuple) else (parsed.rhs,)
    left, right, *after_bars = (_variable_terms(side) for side in (parsed.lhs, *sides))
    if not left or not right or any(len(term) > 1 for term in left):
        raise ValueError(
            f"The formula {formula!r} needs responses joined by '+' on the left, and a grouping "
            "on the right. To compute a response, write it as in 'I(a * b) ~ group'."
        )
    after_bar = [factor for side in after_bars for term in side for factor in term]
    if after_bars and len(after_bar) != 1:
        raise ValueError(f"The formula {formula!r} may have one variable after '|'.")
    return [term[0] for term in left], right, after_bar


def _variable_terms(side: Any) -> list[list[Any]]:
    """The factors of each term, without the intercept and other constants."""
    terms = ([f for f in term.factors if f.eval_method.value != "literal"] for term in side)
    return [term for term in terms if term]


def _evaluate(factor: Any, columns: _Columns) -> Any:
    if factor.eval_method.value == "lookup":
        if factor.expr not in columns:
            raise ValueError(
                f"The formula names {factor.expr!r}, but the columns are {listing(columns)}."
            )
        return columns[factor.expr]
    builtins = {"C": _categorical, "Q": columns.__getitem__, "np": np}
    scope: list[Any] = [{}, builtins, columns, _callers_names(), TRANSFORMS]
    try:
        value = as_column(stateful_eval(factor.expr, ChainMap(*scope), {}, {}, None), factor.expr)
    except Exception as error:
        raise ValueError(
            f"The formula's term {factor.expr!r} cannot be evaluated: {error}. "
            f"The columns are {listing(columns)}."
        ) from error
    if value.ndim != 1:
        raise ValueError(f"The formula's term {factor.expr!r} must give one column.")
    return value


def _categorical(column: Any, *coding: Any, levels: Any = None, **options: Any) -> Any:
    """``C(x)``: every right-hand variable is a grouping already, so only an order matters."""
    if coding or options:
        raise ValueError("C() takes only levels=; pass reference= or contrasts= to the test")
    if levels is None:
        return column
    labels = pd.Series(column)
    unlisted = labels[labels.notna() & ~labels.isin(levels)].unique().tolist()
    if unlisted:
        raise ValueError(f"levels= leaves out {listing(unlisted)}")
    return labels.astype(pd.CategoricalDtype(levels))


def _callers_names() -> Mapping[str, Any]:
    """The names visible where ``fit`` was called, so that a formula can use their functions."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("robustperm."):
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}
