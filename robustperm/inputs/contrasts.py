"""The effects that a test compares with their null values, and the named families of them."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm.inputs.design import Grouping
from robustperm.inputs.groupings import distinct_texts, find_level, label_text, printed_label
from robustperm.inputs.level_order import level_numbers, level_steps, time_unit

Levels = Sequence[Hashable]

MAX_PAIRS = 45_000  # Those of 300 groups.


@dataclass(frozen=True)
class Contrasts:
    """A labelled row per effect and a column per group. ``implicit`` ones were not asked for."""

    matrix: Floats
    labels: tuple[str, ...]
    implicit: bool = False
    every_pair: Callable[[], "Contrasts"] | None = None  # The same null, pair by pair.
    renamed: tuple[str, ...] = ()  # Where a summary's labels differ from those of a frame.
    unclear_reference: str = ""  # The error for a side or a margin, if their signs are a guess.

    @property
    def printed(self) -> tuple[str, ...]:
        return self.renamed or self.labels

    def with_names(self, levels: Levels, names: Sequence[str]) -> "Contrasts":
        """Labels that were made of the levels are printed with these names for them."""
        if tuple(names) == tuple(map(label_text, levels)):
            return self
        known: dict[str, str] = {}
        for family, mark in [(_helmert, " - mean("), (_grand_mean, " - grand mean")]:
            if mark in self.labels[-1]:
                known |= zip(family(levels, 0).labels, family(names, 0).labels, strict=True)
        old, new = distinct_texts(levels), distinct_texts(names)
        renamed = tuple(
            describe_weights(row, new)
            if label == describe_weights(row, old)
            else known.get(label, label)
            for row, label in zip(self.matrix, self.labels, strict=True)
        )
        wider = self.every_pair and partial(_with_names, self.every_pair, levels, names)
        return replace(self, renamed=renamed, every_pair=wider)

    def offsets(self, effects: Floats) -> Floats:
        """The smallest ``offsets[group, component]`` that have these effects."""
        if len(self.matrix) == 1:  # Without a solver's rounding.
            return self.matrix.T / np.sum(self.matrix**2) * effects
        if not effects.any():  # For thousands of groups, the solver would take minutes.
            return np.zeros((self.matrix.shape[1], effects.shape[1]))
        lengths = np.linalg.norm(self.matrix, axis=1, keepdims=True)
        return np.linalg.lstsq(self.matrix / lengths, effects / lengths, rcond=1e-9)[0]


def _with_names(make: Callable[[], Contrasts], levels: Levels, names: Sequence[str]) -> Contrasts:
    return make().with_names(levels, names)


def reference_position(reference: Any, levels: Levels) -> int:
    return 0 if reference is None else find_level(reference, levels, "reference")


def describe_weights(weights: Floats, names: Sequence[str]) -> str:
    """Such as 'c - 0.5*a - 0.5*b'."""
    text = ""
    for i in (*np.flatnonzero(weights > 0), *np.flatnonzero(weights < 0)):
        factor = "" if abs(weights[i]) == 1 else f"{abs(weights[i]):.4g}*"
        text += f" {'+' if weights[i] > 0 else '-'} {factor}{names[i]}"
    return text[3:] if text.startswith(" +") else f"-{text[3:]}" if text else "0"


def from_weights(matrix: Floats, levels: Levels) -> Contrasts:
    names = distinct_texts(levels)
    return Contrasts(matrix, tuple(describe_weights(row, names) for row in matrix))


def differences(pairs: Sequence[tuple[int, int]], levels: Levels) -> Contrasts:
    """For each pair of positions, the first level minus the second."""
    matrix = np.zeros((len(pairs), len(levels)))
    for row, (plus, minus) in zip(matrix, pairs, strict=True):
        row[plus], row[minus] = 1, -1
    names = distinct_texts(levels)
    return Contrasts(matrix, tuple(f"{names[plus]} - {names[minus]}" for plus, minus in pairs))


def check_n_pairs(count: int) -> None:
    """Before their matrix is made, which for a thousand groups would take gigabytes."""
    if count > MAX_PAIRS:
        raise ValueError(
            f"That makes {count:,} pairs of groups, past the limit of {MAX_PAIRS:,}. Use "
            "contrasts='control' or others of your own, or form='wald' for one overall test."
        )


def all_equal(levels: Levels, reference: int, every_pair: bool) -> Contrasts:
    """Each level against the reference. A maximum needs the other pairs too."""
    others = [level for level in range(len(levels)) if level != reference]
    pairs = [(level, reference) for level in others]
    if every_pair:
        check_n_pairs(math.comb(len(levels), 2))
        pairs += [(later, earlier) for earlier, later in itertools.combinations(others, 2)]
    wider = None if every_pair or len(levels) == 2 else partial(all_equal, levels, reference, True)
    return replace(differences(pairs, levels), implicit=True, every_pair=wider)


def _control(levels: Levels, reference: int) -> Contrasts:
    return replace(all_equal(levels, reference, every_pair=False), implicit=False, every_pair=None)


def _pairwise(levels: Levels, reference: int) -> Contrasts:
    return replace(all_equal(levels, 0, every_pair=True), implicit=False)


def _successive(levels: Levels, reference: int) -> Contrasts:
    return differences([(i, i - 1) for i in range(1, len(levels))], levels)


def _helmert(levels: Levels, reference: int) -> Contrasts:
    k, names = len(levels), [label_text(level) for level in levels]
    matrix = np.eye(k)[1:] - np.tri(k - 1, k) / np.arange(1, k)[:, None]
    earlier = [names[0], *(f"mean({', '.join(names[:i])})" for i in range(2, k))]
    return Contrasts(matrix, tuple(f"{a} - {b}" for a, b in zip(names[1:], earlier, strict=True)))


def _polynomial(groups: Grouping) -> Contrasts:
    """Orthonormal, in the levels' steps."""
    k, steps = len(groups.levels), level_steps(groups)
    x, rows = steps - steps.mean(), np.full((1, k), k**-0.5)
    for _ in range(1, k):
        row = x * rows[-1]
        for _ in range(2):
            row -= rows @ row @ rows
        rows = np.vstack([rows, row / np.linalg.norm(row)])
    rows[np.abs(rows) < 1e-14] = 0.0
    names = ["linear", "quadratic", "cubic", *(f"degree {i}" for i in range(4, k))]
    return Contrasts(rows[1:], tuple(names[: k - 1]))


def _linear(groups: Grouping) -> Contrasts:
    """The least-squares slope of the groups' parameters. Its label shows what it is a slope on."""
    levels, numbers = groups.levels, level_numbers(groups.levels)
    if numbers is None:
        numbers, order = level_steps(groups), groups.categories if groups.is_ordered else ()
        steps = (order or levels)[int(numbers[0]) : int(numbers[-1]) + 1]
        label = f"slope per step of {' < '.join(map(printed_label, steps))}"
    elif unit := time_unit(levels):
        label = f"slope per {unit}"
    else:
        label = f"slope on {', '.join(map(printed_label, np.sort(numbers).tolist()))}"
    x = numbers - numbers.mean()
    return Contrasts((x / (x @ x))[None], (label,))


def _grand_mean(levels: Levels, reference: int) -> Contrasts:
    """Against the unweighted mean of the groups' parameters."""
    labels = tuple(f"{label_text(level)} - grand mean" for level in levels)
    return Contrasts(np.eye(len(levels)) - 1 / len(levels), labels)


FAMILIES: dict[str, Callable[[Levels, int], Contrasts]] = {
    "pairwise": _pairwise,
    "control": _control,
    "successive": _successive,
    "helmert": _helmert,
    "grand_mean": _grand_mean,
}
TRENDS: dict[str, Callable[[Grouping], Contrasts]] = {"poly": _polynomial, "linear": _linear}
