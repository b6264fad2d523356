"""The ``compare`` argument: the scale on which an effect is tested, and how it is reported.

Tests and intervals work with an effect d, which results transform back. For groups 0 and 1:

    scale           d                                    reported
    difference      theta_1 - theta_0                    d
    ratio           log(theta_1) - log(theta_0)          exp(d)
    lift            log(theta_1) - log(theta_0)          exp(d) - 1
    odds ratio      logit(theta_1) - logit(theta_0)      exp(d)
    standardized    (mean_1 - mean_0) / sd               d
    win odds        a two-sample probability             d / (1 - d)
"""

from typing import Any, NamedTuple

import numpy as np

from robustperm._options import check_choice
from robustperm._typing import Floats

_INFINITE_LINK = 1e3  # A finite stand-in for an infinite log or logit.
_INFINITE_ERROR = 1e6  # Its standard error, so large that the t of a contrast with it is near 0.


class Scale(NamedTuple):
    """An effect scale, with the transformations between tested and reported effects."""

    name: str
    link: str = ""  # "log" or "logit", applied to each group's estimate. `ODDS` needs none.
    offset: float = 0.0  # Subtracted from a reported ratio: 1 for a lift.
    sign: float = 1.0  # The estimates' common sign. If negative, the lower has the larger ratio.
    tail_variance: float = 0.0  # What a long tail may add to var(d) at a standardized d of 1.

    @property
    def is_ratio(self) -> bool:
        return self.name not in ("difference", "standardized")

    def linked(self, estimates: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the link of the estimates, its derivative, and a variance to add.

        The boundary is an estimate of at most 1e-14, or for a logit also one that close to 1. There
        the link and the variance are the stand-ins above, and the derivative is 0. Elsewhere the
        variance is 0.
        """
        # The link is log(estimates / rest), where rest is 1 for a logarithm.
        rest = 1 - estimates if self.link == "logit" else np.sign(estimates) ** 2
        is_inside = (estimates > 1e-14) & (rest > 1e-14)
        x, y = np.where(is_inside, [estimates, rest], 1.0)
        theta = np.where(
            is_inside, np.log(x / y), np.where(estimates > 0.5, 1, -1) * _INFINITE_LINK
        )
        return theta, is_inside / (x * y), ~is_inside * _INFINITE_ERROR**2

    def back_transformed(self, effects: Any) -> Any:
        """Convert tested effects to reported ones."""
        if not self.is_ratio:
            return effects
        with np.errstate(over="ignore", divide="ignore"):
            ratios = np.exp(effects) if self.link else np.divide(effects, 1 - np.asarray(effects))
        return ratios - self.offset

    def back_transformed_with_errors(
        self, effects: Floats, errors: Floats
    ) -> tuple[Floats, Floats]:
        """Return the reported effects with their delta-method standard errors.

        A ratio of 0 or infinity has a NaN error, and 0 / 0 is itself NaN.
        """
        if not self.is_ratio:
            return effects, errors
        ratios = self.back_transformed(effects)
        is_on_boundary = errors > _INFINITE_ERROR / 1e3  # A margin for small contrast weights.
        with np.errstate(invalid="ignore"):
            errors = errors * (
                ratios + self.offset if self.link else (1 + ratios + self.offset) ** 2
            )
        is_undefined = is_on_boundary & (np.abs(effects) < 1e-6)  # Two stand-ins have cancelled.
        return np.where(is_undefined, np.nan, ratios), np.where(is_on_boundary, np.nan, errors)

    def to_link(self, values: Any, argument: str) -> Any:
        """Invert `back_transformed`, for the user's null values and margins."""
        if not self.is_ratio:
            return values
        if np.any((ratios := np.asarray(values, float) + self.offset) <= 0):
            # `0 - offset` prints as 0 where `-offset` would print as -0.
            raise ValueError(
                f"{argument} must be above {0 - self.offset:g} for a {self.name}, for which "
                f"{1 - self.offset:g} is no effect; got {np.squeeze(values).tolist()}."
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
ODDS = Scale("win odds")  # P(Y > X) / P(Y < X), with ties counted half in each.


def resolve_scale(compare: Any) -> Scale:
    """Return the scale that the argument ``compare`` names."""
    if isinstance(compare, str) and "hazard" in compare:
        raise ValueError(
            "DistributionTest('logrank') gives the groups' hazard ratio, from a Cox model. Here, "
            "compare='ratio' gives that of restricted means, medians or survival probabilities."
        )
    return SCALES[check_choice("compare", compare, SCALES)]
