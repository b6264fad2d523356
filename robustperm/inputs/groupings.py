"""Crossing groupings, finding a level by its label, and printing labels."""

import itertools
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from robustperm._options import listing
from robustperm._typing import Integers
from robustperm.inputs.design import Grouping
from robustperm.inputs.labels import clean_label


def cross(factors: Sequence[Grouping]) -> tuple[Grouping, Integers]:
    """The combinations of levels that occur, and ``cells[combination, factor]``."""
    if len(factors) == 1:
        return factors[0], np.arange(len(factors[0].levels))[:, None]
    table = np.array([factor.codes for factor in factors])
    complete = np.logical_and.reduce(table >= 0)
    codes = np.zeros(np.count_nonzero(complete), np.intp)
    for factor in factors:
        keys = codes * len(factor.levels) + factor.codes[complete]
        _, first_rows, codes = np.unique(keys, return_index=True, return_inverse=True)
    cells, all_codes = table[:, complete][:, first_rows].T, np.full(len(complete), -1)
    all_codes[complete] = codes
    levels = tuple(tuple(f.levels[i] for f, i in zip(factors, c, strict=True)) for c in cells)
    return Grouping(all_codes, levels, ":".join(str(f.name) for f in factors)), cells


def find_level(label: Any, levels: Sequence[Hashable], argument: str) -> int:
    """The position of a label. Text may stand for a number or a date that prints the same."""
    if not isinstance(label, Hashable):
        raise TypeError(f"{argument} must name one level; got {label!r}.")
    matches = [i for i, level in enumerate(levels) if level == label]
    for write in (str, label_text, printed_label) if isinstance(label, str) else ():
        spellings = label, clean_label(label)
        matches = matches or [i for i, level in enumerate(levels) if write(level) in spellings]
    if len(matches) != 1:
        raise ValueError(f"{argument} names {label!r}, but the levels are {listing(levels)}.")
    return matches[0]


def label_text(label: Hashable) -> str:
    """A label as it stands in the index of a result."""
    if isinstance(label, tuple):
        return ":".join(label_text(part) for part in label)
    return str(label).removesuffix(" 00:00:00")


def distinct_texts(levels: Sequence[Hashable]) -> list[str]:
    """As `label_text`, with brackets where two levels or two differences would get one name."""
    texts = [label_text(level) for level in levels]
    if len(set(texts)) < len(texts):
        texts = [repr(level) for level in levels]
    if any(" - " in text for text in texts):
        pairs = [f"{first} - {second}" for first, second in itertools.permutations(texts, 2)]
        if len(set(pairs)) < len(pairs):
            return [f"({text})" if " - " in text else text for text in texts]
    return texts


def printed_label(label: Hashable) -> str:
    """A label as a person would write it: 10 for 10.0, and 0.1 for the float32 nearest to that."""
    if isinstance(label, tuple):
        return ":".join(map(printed_label, label))
    if not isinstance(label, float):
        return label_text(label)
    is_short = abs(label) < 1e6 and float(np.float32(f"{label:g}")) == label
    return f"{label:g}" if is_short else str(label).removesuffix(".0")


def named_levels(levels: Sequence[Hashable], name: Hashable) -> tuple[str, ...]:
    """As printed. Numbers would read as arithmetic, so they follow their variable's name."""
    texts = tuple(map(printed_label, levels))
    if any(
        re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?|True|False", part)
        for x in texts
        for part in x.split(":")
    ):
        return tuple(f"{label_text(name)} {text}" for text in texts)
    return texts


def comparison(name: Hashable, label: Any) -> str:
    """As it would stand in a formula: ``status == "dead"``."""
    column = name if str(name).isidentifier() else f"`{name}`"
    value = f'"{label}"' if isinstance(label, str) else printed_label(label)
    return f"{column} == {value}"
