"""The effects that a test compares with their null values."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm.design.groupings import find_level, label_text


@dataclass(frozen=True)
class Contrasts:
    """A labelled row per effect and a column per group."""

    matrix: Floats
    labels: tuple[str, ...]


def reference_position(reference: Any, levels: Sequence[Hashable]) -> int:
    return 0 if reference is None else find_level(reference, levels, "reference")


def differences(pairs: Sequence[tuple[int, int]], levels: Sequence[Hashable]) -> Contrasts:
    """For each pair of positions, the first level minus the second."""
    matrix = np.zeros((len(pairs), len(levels)))
    for row, (plus, minus) in zip(matrix, pairs, strict=True):
        row[plus], row[minus] = 1, -1
    labels = (f"{label_text(levels[plus])} - {label_text(levels[minus])}" for plus, minus in pairs)
    return Contrasts(matrix, tuple(labels))


def against_reference(levels: Sequence[Hashable], reference: int) -> Contrasts:
    others = (level for level in range(len(levels)) if level != reference)
    return differences([(level, reference) for level in others], levels)
