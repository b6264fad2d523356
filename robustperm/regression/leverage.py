"""Cautions on a coefficient that rests on few rows. ``shares`` are theirs in its variance."""

from robustperm._caution import Caution, Invalidates
from robustperm._typing import Floats
from robustperm.statistics.estimates import z_scores

FEW_UNITS = 10
_HIGH_LEVERAGE, _LARGE_SHARE = 0.5, 0.25
_ALONE = 0.9  # One treated cluster has a leverage of 1, or a little less with covariates.
_MOST_UNEVENNESS = 1.5


def rests_on_one_unit(shares: Floats, leverage: Floats) -> bool:
    return bool(shares[leverage > _ALONE].sum() > _LARGE_SHARE)


def leverage_cautions(shares: Floats, leverage: Floats, unit: str) -> list[Caution]:
    """A unit that the model nearly fits leaves a residual that says little of its error."""
    is_high = leverage > _HIGH_LEVERAGE + 1e-9
    if shares[is_high].sum() <= _LARGE_SHARE:
        return []
    count = int(is_high.sum())
    text = (
        f"{count} {unit}{'s have' if count > 1 else ' has'} high leverage, up to "
        f"{leverage.max():.2f}, and a tested coefficient rests largely on "
        f"{'them' if count > 1 else 'it'}. Its standard error is then unreliable. Check "
        f"those data for errors; if they are right, only more such {unit}s can help."
    )
    return [Caution(text, Invalidates.AT_THESE_SIZES)]


def unevenness_cautions(errors: Floats, shares: Floats) -> list[Caution]:
    """For residuals that are permuted."""
    if (z_scores(errors) ** 2 @ shares).max() <= _MOST_UNEVENNESS:
        return []
    text = (
        "The errors' spread varies with a tested regressor, so that permuting the residuals can "
        "reject a true null too often at this size. scheme='sign_flip' holds the level better."
    )
    return [Caution(text, Invalidates.AT_THESE_SIZES, warns=False)]
