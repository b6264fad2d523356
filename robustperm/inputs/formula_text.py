"""Clean and check the text that a term such as ``I(status == "dead")`` compares.

The term sees the same cleaned labels that the column would have as a grouping.
"""

import ast
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from robustperm._options import listing
from robustperm.inputs.labels import (
    DECLARE_IT,
    casefolded,
    clean_label,
    encode_labels,
    refuse_placeholders,
    sorted_order,
)


def compared_texts(code: str) -> set[str]:
    """Return the string literals in a term, or none if the term edits the text itself."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    if any(isinstance(x, ast.Attribute) and x.attr in ("str", "replace") for x in nodes):
        return set()
    return {x.value for x in nodes if isinstance(x, ast.Constant) and isinstance(x.value, str)}


def spelled_as(column: pd.Series, texts: set[str]) -> pd.Series:
    """Return the column with cleaned labels, each spelled as in ``texts`` if it occurs there."""
    labels = encode_labels(column, column.name, sorted_order)
    spelling = {clean_label(text): text for text in sorted(texts)}
    wanted = {casefolded(label): text for label, text in spelling.items()}
    unmatched = [label for label in labels.levels if label not in spelling]
    for label in unmatched:
        if casefolded(label) in wanted:
            raise ValueError(
                f"{column.name!r} holds {label!r}, which differs from "
                f"{wanted[casefolded(label)]!r} only in letter case. Spell them alike. If they "
                f"are meant to differ, {DECLARE_IT}"
            )
    refuse_placeholders(labels, "column", unmatched)
    values = np.array([*(spelling.get(label, label) for label in labels.levels), np.nan], object)
    return pd.Series(values[labels.codes], column.index, object, column.name)


def check_comparisons(code: str, column_of: Callable[[str], pd.Series | None]) -> None:
    """Refuse a comparison of a column with a constant that is surely a mistake.

    Those are text against a number, a label that never occurs, and ``<`` or ``>`` between words.
    """
    for node in ast.walk(ast.parse(code, mode="eval")):
        match node:
            case ast.Compare(ast.Name(name), [operator], [ast.Constant(value)]) | ast.Compare(
                ast.Constant(value), [operator], [ast.Name(name)]
            ) if value is not None and (column := column_of(name)) is not None:
                _check_comparison(column, value, isinstance(operator, ast.Eq | ast.NotEq))


def _check_comparison(column: pd.Series, value: Any, is_equality: bool) -> None:
    kind = pd.api.types.infer_dtype(column)
    if not isinstance(value, str):
        if kind in ("string", "mixed", "mixed-integer"):
            raise ValueError(
                f"{column.name!r} holds text, which never equals {value!r}. Convert it with "
                "pd.to_numeric, or compare it with text"
            )
    elif kind in ("integer", "floating", "boolean"):
        raise ValueError(f"{column.name!r} holds no text, so it never equals {value!r}")
    elif kind == "string" and not is_equality and not re.search(r"\d", value):
        raise ValueError(
            f"{column.name!r} would be compared with {value!r} by the alphabet. Give its order "
            "with pd.Categorical(column, levels, ordered=True)"
        )
    elif kind in ("string", "categorical") and is_equality:
        labels = encode_labels(column, column.name, sorted_order)
        levels = labels.categories or labels.levels
        matches_when_cleaned = not labels.is_declared and casefolded(clean_label(value)) in map(
            casefolded, levels
        )
        if (
            value not in levels and not matches_when_cleaned
        ):  # Near matches are left to `spelled_as`.
            raise ValueError(
                f"{column.name!r} never equals {value!r}; it holds {listing(levels, 6)}. If that "
                "label merely does not occur, list it among the categories of a Categorical"
            )
