"""The argument ``value``, or the q of ``contrasts=(R, q)``, in every spelling."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from robustperm._options import listing
from robustperm._typing import Floats
from robustperm.design.containers import finite_numbers
from robustperm.design.contrasts import Contrasts, Levels


def read_null(
    values: Any, argument: str, contrasts: Contrasts, components: Sequence[Hashable]
) -> Floats:
    """``null[contrast, component]`` from a number, a vector along either axis, or a matrix."""
    shape = len(contrasts.labels), len(components)
    if isinstance(values, Mapping | pd.Series | pd.DataFrame):
        values = _align_values(values, argument, contrasts.labels, components)
    null = finite_numbers(values, argument)
    if null.ndim == 1 and len(null) == shape[0]:
        null = null[:, None]
    if null.ndim > 2 or any(
        a not in (1, b) for a, b in zip(null.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"{argument} must be a number, or hold one for each of the {shape[0]} contrasts "
            f"({listing(contrasts.labels)}) or {shape[1]} responses; got the shape {null.shape}."
        )
    null = np.broadcast_to(null, shape).copy()
    misfit = np.abs(contrasts.matrix @ contrasts.offsets(null) - null)
    if (misfit > 1e-8 * np.abs(null).max(axis=0)).any():
        raise ValueError(
            f"The values in {argument} contradict each other: some of the contrasts "
            f"{listing(contrasts.labels)} follow from the others, and so must their values."
        )
    return null


def _align_values(values: Any, argument: str, labels: Levels, components: Levels) -> Any:
    values = pd.Series(values) if isinstance(values, Mapping) else values
    if isinstance(values.index, pd.MultiIndex):
        values = values.unstack()
    keys = [set(axis) for axis in values.axes]
    if keys == [set(labels), set(components)]:
        return values.loc[list(labels), list(components)].to_numpy()
    if keys == [set(labels)]:
        return values.loc[list(labels)].to_numpy()[:, None]
    # A lone response may stand for many, as in FeaturewiseTest, so its name selects nothing.
    if keys == [set(components)] and len(components) > 1:
        return values.loc[list(components)].to_numpy()[None]
    raise ValueError(f"{argument} must be labelled by the contrasts: {listing(labels)}.")
