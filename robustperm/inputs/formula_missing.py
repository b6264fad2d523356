"""Decide where a computed term is missing, given the missing values in its columns.

A term should be missing where its value would depend on a missing input. Two checks look for this.
First, the term is evaluated in three-valued logic, as in R: a comparison with a missing value is
missing, not False. Second, it is evaluated under several imputations, from low to high, to see
whether its value changes. The second check is this library's own heuristic, and misses a dependence
that none of those imputations shows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from robustperm._typing import Booleans

# Evaluates a term, after applying the given function to each column that the term uses.
Evaluation = Callable[[Callable[[pd.Series], pd.Series]], Any]

_N_QUANTILES = 9  # Equally spaced quantiles that are tried as imputations.
_EXTREME_VALUE = 1e15  # Imputed to pass any threshold that a term compares with.


class _ThreeValued(pd.Series):
    """A Series whose comparisons are missing wherever an operand is missing."""

    @property
    def _constructor(self) -> Any:
        return _ThreeValued


def _unknown_where_missing(name: str) -> Callable[..., Any]:
    """Return the three-valued version of the Series comparison with this name."""

    def compare(self: pd.Series, *args: Any, **options: Any) -> Any:
        result = getattr(pd.Series, name)(self, *args, **options).astype("boolean")
        if name == "isin" and pd.isna(pd.Series(list(args[0]), dtype=object)).any():
            return result  # The term tests for missing values explicitly.
        others = [x for x in args if isinstance(x, pd.Series) and name != "isin"]
        return result.mask(np.any([x.isna() for x in (self, *others)], axis=0))

    return compare


for _name in ("eq", "ne", "lt", "le", "gt", "ge"):
    setattr(_ThreeValued, _name, _unknown_where_missing(_name))
    setattr(_ThreeValued, f"__{_name}__", _unknown_where_missing(f"__{_name}__"))
_ThreeValued.isin = _unknown_where_missing("isin")


def classify_missing(
    evaluate: Evaluation, values: Any, has_missing_input: Booleans
) -> tuple[Booleans, Booleans]:
    """Classify the observations whose term has a value although an input is missing.

    Return two masks. The first is True where the term is missing in three-valued logic. The second
    is True where the term has silently treated the missing input as some ordinary value, as
    ``x.astype(bool)`` does.
    """
    term = pd.Series(values).to_numpy(object, na_value=None)
    imputed = _values_under_imputations(evaluate, len(term))
    has_value = has_missing_input & ~pd.isna(term)
    varies = np.logical_or.reduce(imputed != imputed[:1]) if len(imputed) else has_value
    # A term that treats a missing input unlike every value, as isna() does, does so on purpose.
    matches_imputation = np.logical_or.reduce(imputed == term) if len(imputed) else has_value
    try:
        is_unknown = pd.isna(np.asarray(pd.Series(evaluate(_ThreeValued)).astype(object)))
    except Exception:  # np.where, for one, raises on a missing comparison.
        is_unknown = matches_imputation & varies
    return has_value & is_unknown, has_value & ~is_unknown & varies & matches_imputation


def _values_under_imputations(evaluate: Evaluation, n_rows: int) -> Any:
    """Evaluate the term with its missing inputs replaced by low to high values of their columns.

    Shape: (imputation, observation).
    """
    results = []
    for quantile in [*np.linspace(0, 1, _N_QUANTILES), -1.0, 2.0]:  # -1 and 2 ask for extremes.
        for is_alternating in (False, True):
            try:
                values = evaluate(_imputer(quantile, is_alternating))
            except Exception:  # A failure on imputed values is no reason to refuse the term.
                continue
            results.append(pd.Series(values).to_numpy(object, na_value=None))
    return np.array(results, object).reshape(-1, n_rows)


def _imputer(quantile: float, is_alternating: bool) -> Callable[[pd.Series], pd.Series]:
    """Return a function that fills a column with this quantile of its distinct values.

    A ``quantile`` outside [0, 1] gives a float column a number far beyond its range. With
    ``is_alternating``, every second column gets 1 - quantile.
    """
    positions: dict[Any, int] = {}

    def fill(column: pd.Series) -> pd.Series:
        distinct = column.dropna().drop_duplicates().sort_values()
        is_reversed = is_alternating and positions.setdefault(column.name, len(positions)) % 2
        probability = 1 - quantile if is_reversed else quantile
        if not 0 <= probability <= 1 and column.dtype.kind == "f":
            return column.fillna(np.sign(probability) * _EXTREME_VALUE)
        return column.fillna(distinct.iloc[round((len(distinct) - 1) * np.clip(probability, 0, 1))])

    return fill
