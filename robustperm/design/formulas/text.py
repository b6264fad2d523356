"""A term such as ``I(status == "dead")`` sees the labels that the column would give as a group."""

import ast

import numpy as np
import pandas as pd

from robustperm.design.frames.labels import (
    DECLARE_IT,
    clean_label,
    encode_labels,
    folded,
    refuse_placeholders,
    sorted_order,
)


def compared_texts(code: str) -> set[str]:
    """The strings in a term, unless it edits the text itself."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    if any(isinstance(x, ast.Attribute) and x.attr in ("str", "replace") for x in nodes):
        return set()
    return {x.value for x in nodes if isinstance(x, ast.Constant) and isinstance(x.value, str)}


def spelled_as(column: pd.Series, texts: set[str]) -> pd.Series:
    """The column with clean labels, and with those among ``texts`` spelled as they are there."""
    labels = encode_labels(column, column.name, sorted_order)
    spelling = {clean_label(text): text for text in sorted(texts)}
    wanted = {folded(label): text for label, text in spelling.items()}
    others = [label for label in labels.levels if label not in spelling]
    for label in others:
        if folded(label) in wanted:
            raise ValueError(
                f"{column.name!r} holds {label!r}, which differs from {wanted[folded(label)]!r} "
                f"only in letter case. Spell them alike. If they are meant to differ, {DECLARE_IT}"
            )
    refuse_placeholders(labels, "column", others)
    values = np.array([*(spelling.get(label, label) for label in labels.levels), np.nan], object)
    return pd.Series(values[labels.codes], column.index, object, column.name)
