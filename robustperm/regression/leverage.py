"""Cautions for regression coefficients: high leverage, and heteroscedasticity under permutation.

A unit is an observation, or a cluster if there are clusters. For an estimate sum_i w_i y_i, the
variance weight of a unit is its part of the estimate's variance under homoscedastic errors:

    v_c = sum(w_i**2 for i in c) / sum_i w_i**2.

Each check asks whether much of this weight lies on units with a high leverage, or with large
residuals. The checks and their thresholds are the library's own.
"""

from robustperm._caution import Caution, Invalidates
from robustperm._typing import Floats
from robustperm.statistics.estimates import z_scores

_HIGH_LEVERAGE = 0.5  # Above it, a residual keeps less than half of its error's variance.
_NEARLY_FULL_LEVERAGE = 0.9  # A single treated cluster has 1, or a little less with covariates.
_LARGE_WEIGHT = 0.25  # The total variance weight above which units of high leverage matter.
_MAX_VARIANCE_RATIO = 1.5  # Of the weighted to the unweighted mean squared residual.


def rests_on_one_unit(variance_weights: Floats, leverage: Floats) -> bool:
    """Return whether the estimate depends heavily on units that the model fits almost exactly."""
    return bool(variance_weights[leverage > _NEARLY_FULL_LEVERAGE].sum() > _LARGE_WEIGHT)


def leverage_cautions(variance_weights: Floats, leverage: Floats, unit: str) -> list[Caution]:
    """Caution if the estimate depends on units of high leverage, whose residuals say little."""
    is_high = leverage > _HIGH_LEVERAGE + 1e-9  # Exactly 1/2 is not high, however it rounds.
    if variance_weights[is_high].sum() <= _LARGE_WEIGHT:
        return []
    count = int(is_high.sum())
    text = (
        f"{count} {unit}{'s have' if count > 1 else ' has'} high leverage, up to "
        f"{leverage.max():.2f}, and a tested coefficient rests largely on "
        f"{'them' if count > 1 else 'it'}. Its standard error is then unreliable. Check "
        f"those data for errors; if they are right, only more such {unit}s can help."
    )
    return [Caution(text, Invalidates.AT_THESE_SIZES)]


def heteroscedasticity_cautions(residuals: Floats, variance_weights: Floats) -> list[Caution]:
    """Caution against permuting residuals that are larger where the estimate has more weight.

    The measure is sum_i v_i z_i**2, for the z-scores z of the residuals, in the worst response.

    Shapes: residuals (response, observation).
    """
    if (z_scores(residuals) ** 2 @ variance_weights).max() <= _MAX_VARIANCE_RATIO:
        return []
    text = (
        "The residuals' variance changes with a tested regressor, so that permuting them can "
        "reject a true null too often at this size. scheme='sign_flip' does so less."
    )
    return [Caution(text, Invalidates.AT_THESE_SIZES, warns=False)]
