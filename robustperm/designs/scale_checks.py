"""Check that an effect scale has a meaning for the observed estimates, and adapt it to them."""

import numpy as np

from robustperm._typing import Booleans, Floats
from robustperm.designs.paired_mean import pairs_of
from robustperm.designs.scales import ODDS, Scale
from robustperm.designs.wrapper import layers
from robustperm.statistics.base import Parameter
from robustperm.statistics.capabilities import (
    RatioOfSums,
    are_binary,
)
from robustperm.statistics.estimates import (
    Moments,
    divide_or_zero,
)
from robustperm.statistics.pool import Pool
from robustperm.statistics.skewness import conservative_kurtosis, shrink
from robustperm.statistics.traits import Traits


def scale_for(scale: Scale, traits: Traits) -> Scale:
    """Replace a ratio or lift of a two-sample probability by its win odds."""
    if not traits.no_effect or not scale.is_ratio:  # `no_effect` is 1/2 for such a probability.
        return scale
    return ODDS._replace(offset=scale.offset, name="lift" if scale.offset else ODDS.name)


def tail_variance(parameter: Parameter) -> float:
    """Return what an undersampled long tail may add to the variance of log(sd).

    That is sum_g f_g**2 * (K_g - kurtosis_g) / (4 * n_g) over the groups with a shrunken skewness,
    where K_g is the `conservative_kurtosis`, and f_g the group's fraction of the summed variances.
    The largest value over the responses is returned. This is a heuristic.
    """
    pool = parameter.base_statistic.pool
    if (pairs := pairs_of(parameter)) is not None:
        pool = Pool.from_samples(list(pairs[:, None]), ())
    skewness, kurtosis = pool.shapes
    n = np.array(pool.sizes)[:, None]
    skewness = shrink(skewness, n)
    extra_kurtosis = (conservative_kurtosis(skewness, kurtosis, n) - kurtosis) * (skewness != 0)
    variance_fractions = divide_or_zero(pool.variances, pool.variances.sum(axis=0))
    return float((variance_fractions**2 * extra_kurtosis / (4 * n)).sum(axis=0).max())


def without_rounding(parameter: Parameter) -> Floats:
    """Return the observed estimates, with those that are only rounding error set to 0.

    The estimate of a group of zeros may be a sum of terms that do not quite cancel.
    """
    estimates = parameter.describe(Moments.ESTIMATE)[0]
    return np.where(np.abs(estimates) < 1e-13 * np.abs(estimates).max(axis=0), 0.0, estimates)


def is_on_boundary(scale: Scale, estimates: Floats) -> Booleans:
    """Return whether each estimate has an infinite link: it is 0, or for a logit also 1."""
    # For a log, any nonzero estimate is replaced by 1, so that its sign and units do not matter.
    *_, added_variance = scale.linked(np.sign(estimates) ** 2 if scale.link == "log" else estimates)
    return added_variance > 0


def check_scale(scale: Scale, parameter: Parameter, estimates: Floats, labels: tuple) -> None:
    """Raise if the scale has no meaning for ``estimates`` (group, component), in data units."""
    traits = parameter.traits
    values = parameter.base_statistic.pool.original_values()
    values = values if (pairs := pairs_of(parameter)) is None else pairs
    instead = "Use compare='difference'."
    if scale.name == "standardized" and not traits.is_linear:
        raise ValueError(f"compare='standardized' is for means; got the {traits.name}. {instead}")
    if not scale.link:
        return
    if traits.is_two_sample:
        raise ValueError(f"The {traits.name} belongs to both groups, so it has no ratio. {instead}")
    if scale.link == "logit":
        probabilities = values if traits.is_linear else estimates
        is_probability = (
            traits.bounds == (0.0, 1.0)
            or isinstance(layers(parameter)[-1], RatioOfSums)
            or traits.is_linear
        )
        if not is_probability or probabilities.min() < -1e-12 or probabilities.max() > 1 + 1e-12:
            raise ValueError(
                f"An odds ratio compares probabilities, and the {traits.name} of these data is "
                "none. Code a yes-or-no response as 0 and 1, or use compare='ratio'."
            )
    if ((estimates < 0).any(axis=0) & (estimates > 0).any(axis=0)).any():
        low, high = (
            labels[i // estimates.shape[1]] for i in (estimates.argmin(), estimates.argmax())
        )
        raise ValueError(
            f"The {traits.name} is negative in {low!r} and positive in {high!r}, and a "
            f"{scale.name} of estimates of opposite sign has no meaning. {instead}"
        )
    if estimates.min() < 0 < estimates.max():
        raise ValueError(
            f"The {traits.name} is negative for some responses or visits and positive for others, "
            f"and a {scale.name} needs estimates of one sign. {instead} A response that is "
            "compared only with itself may also be multiplied by -1, which keeps its ratios."
        )
    if scale.offset and estimates.min() < 0:
        raise ValueError(
            f"The {traits.name} is negative in {labels[estimates.argmin() // estimates.shape[1]]!r}"
            f", so a rise would show as a negative lift. {instead} For a loss or a cost, multiply "
            "the response by -1."
        )
    on_boundary = is_on_boundary(scale, estimates)
    # Only proportions may be on the boundary, and not in every group.
    if on_boundary.all(axis=0).any() or (on_boundary.any() and not are_binary(parameter).all()):
        index = np.unravel_index(on_boundary.argmax(), on_boundary.shape)
        raise ValueError(
            f"The {traits.name} is {abs(estimates[index]):.3g} in {labels[index[0]]!r}, so the "
            f"{scale.name} has no standard error. {instead}"
        )
