"""The keywords ``exposure`` and ``offset``: the part of a linear predictor that is known."""

from typing import Any, NamedTuple

import numpy as np

from robustperm._typing import Floats
from robustperm.inputs.columns import OFFSET, Anchor, read_column
from robustperm.inputs.containers import first_indexed, without_index
from robustperm.inputs.design import Response
from robustperm.inputs.formula_variables import Columns
from robustperm.inputs.glm_families import Distribution
from robustperm.inputs.groups import the_frame


class Offsets(NamedTuple):
    """As they were given to ``fit``."""

    exposure: Any = None
    offset: Any = None


def read_offsets(
    offsets: Offsets, distribution: Distribution | None, y: Any, x: Any, data: Any, n_rows: int
) -> Response | None:
    """A column for each one that is given, on the link's scale. The others are ``fit``'s."""
    given = {argument: own for argument, own in offsets._asdict().items() if own is not None}
    if not given:
        return None
    if "exposure" in given and (distribution is None or distribution.link != "log"):
        raise ValueError(
            "exposure= multiplies the mean, which takes a log link, as family='poisson' has. To "
            "add a known term on the scale of another link, use offset=."
        )
    columns = Columns(the_frame(x, data), y) if isinstance(y, str) else None
    indexed = first_indexed(y, x, *given.values()) if columns is None else columns.anchor
    parts = []
    for argument, own in given.items():
        if isinstance(own, str):
            if columns is None:
                raise TypeError(f"{argument}={own!r} names a column. With arrays, pass the values.")
            own = without_index(columns.named(own, argument))
        anchor = Anchor("y", n_rows, indexed, f"{argument} must have one value for each row.")
        values = read_column(own, OFFSET, argument, anchor).values
        parts.append(_logarithms(values) if argument == "exposure" else values)
    return Response(np.vstack(parts), tuple(given))


def _logarithms(exposure: Floats) -> Floats:
    if (is_bad := exposure <= 0).any():
        raise ValueError(
            f"exposure must be positive, but it is {exposure[is_bad][0]:g} in row "
            f"{is_bad.argmax():,}. A row without exposure says nothing of a rate, so remove it. "
            "If these are logarithms already, pass them as offset=."
        )
    return np.log(exposure)
