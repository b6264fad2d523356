"""Hypotheses that depend on the order of the levels, which the user may never have chosen."""

import datetime
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from robustperm._options import listing
from robustperm._typing import Floats
from robustperm.exceptions import InputError
from robustperm.inputs.containers import is_frame
from robustperm.inputs.design import Grouping
from robustperm.inputs.labels import are_numbers, natural_key, natural_order
from robustperm.inputs.ordered_words import control_labels, event_position, first_in_meaning

_RANGE = re.compile(r"(\d+)(?:\+| ?(?:[-\u2013]|to) ?(\d+))\D*")
_CODINGS = {"Poly": "poly", "Helmert": "helmert", "Diff": "successive"}


def _family(contrasts: Any) -> str:
    """The name of a family or of its coding, "positional" for bare weights, or else ""."""
    if isinstance(contrasts, str):
        return contrasts
    if getattr(contrasts, "scores", None) is not None:
        return "positional"
    kind = getattr(contrasts, "__name__", type(contrasts).__name__).removesuffix("Contrasts")
    if isinstance(contrasts, list | tuple) and contrasts:
        return (
            ""
            if isinstance(contrasts[0], str | Mapping) or is_frame(contrasts[0])
            else "positional"
        )
    return "positional" if isinstance(contrasts, np.ndarray) else _CODINGS.get(kind, "")


def level_numbers(levels: Sequence[Any]) -> Floats | None:
    """Each level's number, if each is one or holds one, as "5 mg" does. Times count in days."""
    if are_numbers(levels):
        return numbers if np.isfinite(numbers := np.array(levels, float)).all() else None
    if all(isinstance(level, datetime.date) for level in levels):
        levels = [level - levels[0] for level in levels]
    if all(isinstance(level, datetime.timedelta) for level in levels):
        return np.array([level / datetime.timedelta(days=1) for level in levels])
    if all(isinstance(level, pd.Period) for level in levels):
        return np.array([level.ordinal - levels[0].ordinal for level in levels], float)
    keys = [natural_key(str(level)) for level in levels]
    if not all(len(key) in (2, 3) and key[::2] == keys[0][::2] for key in keys):
        return None
    numbers = np.array([key[1] for key in keys], float)
    return numbers if len(set(numbers)) == len(levels) else None


def level_steps(groups: Grouping) -> Floats:
    """Each level's place in its order. An unused level of an ordered Categorical keeps its own."""
    order = groups.categories if groups.is_ordered and groups.categories else groups.levels
    place = {level: i for i, level in enumerate(order)}
    return np.array([place[level] for level in groups.levels], float)


def has_chosen_order(groups: Grouping) -> bool:
    """False for text that is merely sorted, also as the categories of an unordered Categorical.

    polars and pyarrow list categories as they first occur, which shows if the words disagree.
    """
    levels: list[Any] = list(groups.levels)
    if groups.is_ordered or not all(isinstance(level, str) for level in levels):
        return True
    if levels in (sorted(levels), natural_order(levels)):
        return False
    is_backwards = len(levels) == 2 and event_position(levels) == 0
    if not is_backwards and first_in_meaning(levels) is None:
        return True
    return bool((np.diff(pd.unique(groups.codes[groups.codes >= 0])) < 0).any())


def _are_ranges(levels: Sequence[Hashable]) -> bool:
    """Such as "25-34" and "75+", whose natural order is their meaning."""
    matches = [_RANGE.fullmatch(str(level)) for level in levels]
    return all(match and int(match[1]) < float(match[2] or "inf") for match in matches)


def event_of(labels: Grouping) -> int:
    """The position of the event among two labels: the second, unless the words say otherwise."""
    return 1 if has_chosen_order(labels) else event_position(labels.levels)


def check_order(contrasts: Any, groups: Grouping, reference: Any = None) -> None:
    """Refuse contrasts that would rest on the alphabet."""
    family, levels = _family(contrasts), groups.levels
    numbers, is_chosen = level_numbers(levels), has_chosen_order(groups)
    is_guessed = numbers is None and not (is_chosen or _are_ranges(levels))
    if family == "control" and reference is None:
        controls = control_labels(levels)
        if levels[0] not in controls and (controls or is_guessed):
            raise InputError(
                f"contrasts='control' needs to know the control group of {groups.name!r}, among "
                f"{listing(levels)}. Name it, as in reference={(controls or levels)[0]!r}."
            )
    if is_chosen or (family == "linear" and numbers is not None):
        return
    is_misordered = list(levels) != natural_order(levels) or (
        len(levels) > 2 and first_in_meaning(levels) is not None
    )
    if (family in ("linear", "poly") and is_guessed) or (
        family in ("poly", "successive", "helmert", "positional") and is_misordered
    ):
        raise InputError(
            f"These contrasts depend on the order of the levels of {groups.name!r}, which is only "
            f"alphabetical or incidental: {listing(levels)}. Give the order that you mean, with "
            "pd.Categorical(column, levels, ordered=True), or use numbers as labels."
        )


def unclear_reference(groups: Grouping, spelling: str = "reference={level}") -> str:
    """An error message, if the labels suggest another reference than the first level; else ""."""
    levels = groups.levels
    if has_chosen_order(groups):
        return ""
    likely = next(iter(control_labels(levels)), None) or first_in_meaning(levels)
    if likely is None and len(levels) == 2 and event_position(levels) == 0:
        likely = levels[1]
    if likely is None or likely == levels[0]:
        return ""
    name = re.sub(r"^C\((.*)\)$", r"\1", str(groups.name))
    return (
        f"A one-sided test or a margin depends on which level of {name!r} is subtracted, and "
        f"{levels[0]!r} is first only by sorting. Name the reference level, as in "
        f"{spelling.format(level=repr(likely), name=name)}."
    )


def spacing_caution(contrasts: Any, groups: Grouping) -> str:
    numbers = level_numbers(groups.levels) if _family(contrasts) == "poly" else None
    if numbers is None:
        return ""
    slopes = np.diff(numbers) / np.diff(level_steps(groups))
    if np.allclose(slopes, slopes[0], 1e-6, 0):
        return ""
    return (
        f"The 'poly' contrasts take the levels {listing(groups.levels)} as equally spaced. For a "
        "trend in the numbers themselves, pass contrasts='linear'."
    )


def with_declared_steps(coding: Any, groups: Grouping) -> Any:
    """A polynomial coding without scores is given the steps, if an unused level lies among them."""
    steps = level_steps(groups)
    if isinstance(coding, str) or _family(coding) != "poly" or (np.diff(steps) == 1).all():
        return coding
    return (coding if isinstance(coding, type) else type(coding))(scores=steps)


def time_unit(levels: Sequence[Hashable]) -> str:
    """What one unit of `level_numbers` is, if the levels are times."""
    if isinstance(levels[0], datetime.date | datetime.timedelta):
        return "day"
    return "period" if isinstance(levels[0], pd.Period) else ""
