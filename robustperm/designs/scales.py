"""The ``compare`` argument: on what scale an effect is tested, and how it is reported.

A ratio is a contrast of logarithms, and an odds ratio one of logits. Tests and intervals work on
that scale, and results show the exponential.
"""

from typing import Any, NamedTuple

import numpy as np

from robustperm._options import check_choice
from robustperm._typing import Floats

# What stands for the logarithm of 0. With that error, it is no evidence in any contrast.
_BOUNDLESS, _NO_PRECISION = 1e3, 1e6


class Scale(NamedTuple):
    """``link`` is applied to each group's estimate. A chance of two groups has none: see `ODDS`."""

    name: str
    link: str = ""
    less: float = 0.0  # What is taken off a ratio.
    sign: float = 1.0  # Of the estimates. Of two negative ones, the lower has the larger ratio.
    tail_variance: float = 0.0  # What an unseen long tail may add to that of a standardized 1.

    @property
    def is_ratio(self) -> bool:
        return self.name not in ("difference", "standardized")

    def linked(self, estimates: Floats) -> tuple[Floats, Floats, Floats]:
        """Their logarithms or logits, the derivatives, and a variance for those that have none."""
        rest = 1 - estimates if self.link == "logit" else np.sign(estimates) ** 2
        is_inside = (estimates > 1e-14) & (rest > 1e-14)
        x, y = np.where(is_inside, [estimates, rest], 1.0)
        theta = np.where(is_inside, np.log(x / y), np.where(estimates > 0.5, 1, -1) * _BOUNDLESS)
        return theta, is_inside / (x * y), ~is_inside * _NO_PRECISION**2

    def back_transformed(self, effects: Any) -> Any:
        if not self.is_ratio:
            return effects
        with np.errstate(over="ignore", divide="ignore"):
            ratios = np.exp(effects) if self.link else np.divide(effects, 1 - np.asarray(effects))
        return ratios - self.less

    def back_transformed_with_errors(
        self, effects: Floats, errors: Floats
    ) -> tuple[Floats, Floats]:
        """By the delta method. A ratio of 0 or infinity has no error, and 0 / 0 no value."""
        if not self.is_ratio:
            return effects, errors
        ratios, is_void = self.back_transformed(effects), errors > _NO_PRECISION / 1e3
        with np.errstate(invalid="ignore"):
            errors = errors * (ratios + self.less if self.link else (1 + ratios + self.less) ** 2)
        is_undefined = is_void & (np.abs(effects) < 1e-6)
        return np.where(is_undefined, np.nan, ratios), np.where(is_void, np.nan, errors)

    def to_link(self, values: Any, argument: str) -> Any:
        """The inverse of `back_transformed`, for the user's null values and margins."""
        if not self.is_ratio:
            return values
        if np.any((ratios := np.asarray(values, float) + self.less) <= 0):
            raise ValueError(
                f"{argument} must be above {0 - self.less:g} for a {self.name}, for which "
                f"{1 - self.less:g} is no effect; got {np.squeeze(values).tolist()}."
            )
        return np.log(ratios) if self.link else ratios / (1 + ratios)


DIFFERENCE = Scale("difference")
STANDARDIZED = Scale("standardized")
SCALES = {
    "difference": DIFFERENCE,
    "ratio": Scale("ratio", "log"),
    "lift": Scale("lift", "log", 1.0),
    "odds_ratio": Scale("odds ratio", "logit"),
    "standardized": STANDARDIZED,
}
ODDS = Scale("win odds")  # The chance that one exceeds the other, over that of the reverse.


def resolve_scale(compare: Any) -> Scale:
    if isinstance(compare, str) and "hazard" in compare:
        raise ValueError(
            "A hazard ratio needs a Cox model, which lifelines fits. Here, compare='ratio' gives "
            "the ratio of restricted means, of medians or of survival probabilities."
        )
    return SCALES[check_choice("compare", compare, SCALES)]
