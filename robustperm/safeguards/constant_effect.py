"""Shapes of the outcome on which a test of a constant effect fails."""

import numpy as np

from robustperm._caution import Caution, Invalidates
from robustperm._typing import Floats
from robustperm.distances.alignment import Alignment

_FEWEST_FOR_A_SHAPE = 30
_SHARP_EDGE = 2.0  # The gaps between the top values over the central ones; 1 for a uniform.
_LEFT_SKEW = -0.25  # By the 5%, 50% and 95% quantiles; an exponential's mirror has -0.56.


def constant_effect_cautions(
    method: str, alignment: Alignment, has_score: bool
) -> tuple[Caution, ...]:
    cautions = []
    if method == "plug_in":
        text = (
            "method='plug_in' is NOT valid: it treats the estimated shift as known, and for "
            "skewed data rejects far too often. method='khmaladze' is valid."
        )
        cautions.append(Caution(text))
    if method == "chung_olivares" and (shape := _fragile_shape(alignment)):
        text = (
            f"The outcome {shape}, and on such data method='chung_olivares' can reject a true "
            "null far too often. method='khmaladze' holds its level."
        )
        cautions.append(Caution(text))
    elif alignment.is_discrete():
        text = (
            "The outcome looks discrete, since over a tenth of its values are repeats. The theory "
            "assumes that it is continuous."
        )
        cautions.append(Caution(text, Invalidates.NOTHING, warns=False))
    if method == "chung_olivares" and has_score and _skewness(_aligned(alignment)) > -_LEFT_SKEW:
        text = (
            "With a known score and an outcome that is skewed to the right, this method can reject "
            "a true null about 8% of the time at level 5%. method='khmaladze' holds its level."
        )
        cautions.append(Caution(text, Invalidates.AT_THESE_SIZES, warns=False))
    return tuple(cautions)


def _aligned(alignment: Alignment) -> Floats:
    return alignment.merge(alignment.mean_difference)[0]


def _skewness(x: Floats) -> float:
    low, middle, high = np.quantile(x, [0.05, 0.5, 0.95])
    return float((low + high - 2 * middle) / ((high - low) or 1.0))


def _fragile_shape(alignment: Alignment) -> str:
    """The printed transform runs upwards, and cannot absorb a wrong shift at an edge up there."""
    if alignment.is_discrete():
        return "has many ties"
    x = _aligned(alignment)
    if len(x) < _FEWEST_FOR_A_SHAPE:
        return ""
    if _skewness(x) < _LEFT_SKEW:
        return "is skewed to the left"
    top, (first, third) = int(np.sqrt(len(x))), np.quantile(x, [0.25, 0.75])
    if (x[-1] - x[-1 - top]) / top < _SHARP_EDGE * (third - first) / (len(x) / 2):
        return "ends sharply at the top"
    return ""
