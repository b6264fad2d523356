"""Evaluating one variable of a formula on a frame's columns."""

import inspect
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from robustperm._options import listing
from robustperm.design.containers import as_column, is_frame


class Columns(Mapping[str, Any]):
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


class _Operands(Mapping[str, Any]):
    """The columns in types wide enough to compute with: uint8 would wrap round at 4 - 5."""

    def __init__(self, columns: Columns, as_floats: bool) -> None:
        self._columns, self._as_floats = columns, as_floats
        self.used: list[pd.Series] = []

    def __getitem__(self, name: str) -> Any:
        column = self._columns[name]
        self.used.append(column)
        kind = pd.api.types.infer_dtype(column)
        if kind == "integer" and not (self._as_floats or column.hasnans):
            return column.astype("int64")
        if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
            return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=name)
        return column

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


def evaluate(factor: Any, columns: Columns, is_response: bool) -> Any:
    if factor.eval_method.value == "lookup":
        if factor.expr not in columns:
            raise ValueError(
                f"The formula names {factor.expr!r}, but the columns are {listing(columns)}."
            )
        return columns[factor.expr]
    operands = _Operands(columns, is_response)
    builtins = {"C": _categorical, "Q": operands.__getitem__, "np": np}
    scope: list[Any] = [{}, builtins, operands, _callers_names(), TRANSFORMS]
    try:
        value = as_column(stateful_eval(factor.expr, ChainMap(*scope), {}, {}, None), factor.expr)
    except Exception as error:
        raise ValueError(
            f"The formula's term {factor.expr!r} cannot be evaluated: {error}. "
            f"The columns are {listing(columns)}."
        ) from error
    if value.ndim != 1:
        raise ValueError(f"The formula's term {factor.expr!r} must give one column.")
    # A comparison with NaN is False, which would put the row in a group instead of dropping it.
    gaps = [used.isna().to_numpy() for used in operands.used if len(used) == len(value)]
    if re.search("[<>]|[=!]=", factor.expr) and np.any(gaps):
        return pd.Series(value).mask(np.any(gaps, axis=0))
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
