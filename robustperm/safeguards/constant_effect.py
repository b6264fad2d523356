"""Cautions for tests of a constant effect, on outcomes whose shape makes a method invalid.

The method of Chung and Olivares (2019) can reject too often if the outcome has many ties (see
`Alignment.is_discrete`), is skewed to the left or has a sharp upper edge. The last two are judged
on the pooled sample of n values, aligned at the means:

    skewness = (q_95 + q_5 - 2 q_50) / (q_95 - q_5),    for its percentiles q;
    spacing ratio = mean spacing of the top sqrt(n) values / mean spacing between the quartiles.

The criteria and their thresholds are this library's own.
"""

import numpy as np

from robustperm._caution import Caution, Invalidates
from robustperm._typing import Floats
from robustperm.distances.alignment import Alignment

_MIN_N_FOR_SHAPE = 30  # A smaller pooled sample is not checked for left skewness or an edge.
_MIN_SPACING_RATIO = 2.0  # Below this, the upper edge is sharp. A uniform distribution has 1.
# Data are left-skewed below this, and right-skewed above its negative. An exponential has 0.56.
_MIN_SKEWNESS = -0.25


def constant_effect_cautions(
    method: str, alignment: Alignment, has_score: bool
) -> tuple[Caution, ...]:
    """Return the cautions for a method. ``has_score`` is whether the user gave a density score."""
    cautions = []
    if method == "plug_in":
        text = (
            "method='plug_in' is NOT valid: it treats the estimated shift as known, and for "
            "skewed data rejects far too often. method='khmaladze' is valid."
        )
        cautions.append(Caution(text))
    if method == "chung_olivares" and (shape := _invalidating_shape(alignment)):
        text = (
            f"The outcome {shape}, and on such data method='chung_olivares' can reject a true "
            "null far too often. method='khmaladze' does not."
        )
        cautions.append(Caution(text))
    elif alignment.is_discrete():
        text = (
            "The outcome looks discrete, since over a tenth of its values are repeats. The theory "
            "assumes that it is continuous."
        )
        cautions.append(Caution(text, Invalidates.NOTHING, warns=False))
    if (
        method == "chung_olivares"
        and has_score
        and _quantile_skewness(_aligned(alignment)) > -_MIN_SKEWNESS
    ):
        text = (
            "With a known score and an outcome that is skewed to the right, this method can reject "
            "a true null about 8% of the time at alpha = 0.05. method='khmaladze' does not."
        )
        cautions.append(Caution(text, Invalidates.AT_THESE_SIZES, warns=False))
    return tuple(cautions)


def _aligned(alignment: Alignment) -> Floats:
    """Return the sorted pooled sample, after the difference of means is subtracted."""
    return alignment.merge(alignment.mean_difference)[0]


def _quantile_skewness(x: Floats) -> float:
    low, median, high = np.quantile(x, [0.05, 0.5, 0.95])
    return float((low + high - 2 * median) / ((high - low) or 1.0))  # 0 if low == high.


def _invalidating_shape(alignment: Alignment) -> str:
    """Return a phrase for the shape that invalidates the published method, or "" if none does.

    Its martingale transform runs from the lowest value up, and cannot remove the effect of an error
    in the shift at an upper edge.
    """
    if alignment.is_discrete():
        return "has many ties"
    x = _aligned(alignment)
    if len(x) < _MIN_N_FOR_SHAPE:
        return ""
    if _quantile_skewness(x) < _MIN_SKEWNESS:
        return "is skewed to the left"
    n_top = int(np.sqrt(len(x)))
    q1, q3 = np.quantile(x, [0.25, 0.75])
    top_spacing = (x[-1] - x[-1 - n_top]) / n_top
    if top_spacing < _MIN_SPACING_RATIO * (q3 - q1) / (len(x) / 2):
        return "ends sharply at the top"
    return ""
