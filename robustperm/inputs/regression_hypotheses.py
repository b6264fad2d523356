"""The arguments ``terms``, ``contrasts`` and ``value`` of a regression."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from robustperm._options import listing
from robustperm._typing import Floats
from robustperm.inputs.constraints import parse_constraints
from robustperm.inputs.contrast_arguments import read_null, read_weights
from robustperm.inputs.contrasts import Contrasts, from_weights


def match_term(wanted: Any, terms: Iterable[Hashable]) -> list[Hashable]:
    """Spaces and the order within an interaction do not matter, unless they tell terms apart."""

    def parts(term: Any) -> list[str]:
        return sorted(str(term).replace(" ", "").split(":"))

    alike = [term for term in terms if parts(term) == parts(wanted)]
    return [term for term in alike if str(term) == str(wanted)] or alike


def find_term(wanted: Any, terms: Iterable[Hashable]) -> Hashable:
    if found := match_term(wanted, terms):
        return found[0]
    raise ValueError(f"terms names {wanted!r}, but the terms are {listing(terms)}.")


def read_values(values: Any, argument: str, effects: Contrasts) -> Floats:
    """``null[0, effect]``."""
    return read_null(0.0 if values is None else values, argument, effects, ("y",)).T


def read_coefficient_contrasts(
    given: Any, value: Any, names: Sequence[Hashable]
) -> tuple[Contrasts, Floats]:
    """Independent combinations of the coefficients, and their values under the null."""
    values, argument = None, "the q of contrasts=(R, q)"
    if isinstance(given, list | tuple) and given and all(isinstance(x, str) for x in given):
        given = ", ".join(given)
    if isinstance(given, str):
        matrix, constants = parse_constraints(_with_backticks(given, names), names)
        effects, values = from_weights(matrix, names), constants if constants.any() else None
    else:
        if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]):
            if np.shape(given[0]) == np.shape(given[1]) == (len(names),):
                raise ValueError("Write two rows of contrasts as a list; a tuple means (R, q).")
            given, values = given
        effects = read_weights(given, names, "contrasts", "coefficient")
    if not effects.matrix.any(axis=1).all():
        raise ValueError("A row of contrasts is all zero.")
    if values is not None and value is not None:
        raise ValueError("Give the null values in contrasts or in value, not in both.")
    if values is None:
        values, argument = value, "value"
    return _independent(effects, read_values(values, argument, effects))


def _with_backticks(text: str, names: Sequence[Hashable]) -> str:
    """As in statsmodels, a name such as ``C(g)[T.b]`` may stand bare."""
    odd = [x for x in names if isinstance(x, str) and not re.fullmatch(r"[\w.:]*|.*`.*", x)]
    if not odd:
        return text
    either = "|".join(map(re.escape, sorted(odd, key=len, reverse=True)))
    pattern = rf"`[^`]*`|(?<![\w.:'\"])({either})(?![\w.:])"
    return re.sub(pattern, lambda found: f"`{found[1]}`" if found[1] else found[0], text)


def _independent(effects: Contrasts, null: Floats) -> tuple[Contrasts, Floats]:
    """Without the rows that follow from earlier ones. Their values are known to agree."""
    rows, kept = effects.matrix / np.abs(effects.matrix).max(axis=1, keepdims=True), list[int]()
    for place in range(len(rows)):
        if np.linalg.matrix_rank(rows[[*kept, place]]) > len(kept):
            kept.append(place)
    return Contrasts(effects.matrix[kept], tuple(effects.labels[i] for i in kept)), null[:, kept]
