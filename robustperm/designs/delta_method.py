"""Any statistic on another scale. By the delta method, its covariance becomes J cov J'."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats, Integers
from robustperm.designs.covariates import with_covariate_uncertainty
from robustperm.designs.paired_mean import pairs_of
from robustperm.designs.scales import ODDS, Scale
from robustperm.designs.wrapper import Wrapper, layers
from robustperm.inputs.weights import effective_sizes
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter, Rows, in_data_units
from robustperm.statistics.capabilities import (
    HasCumulants,
    RatioOfSums,
    are_binary,
    cumulants_of,
)
from robustperm.statistics.estimates import (
    Cumulants,
    Estimates,
    Moments,
    divide_or_zero,
    kept_pairs,
    packed_positions,
)
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Kind, Scope, Traits

_SKEWED = 0.6


class Transformed(Wrapper):
    """Its estimates have no units, and no shift of the data makes a null about them true."""

    def __init__(self, inner: Parameter, dimension: int) -> None:
        super().__init__(inner)
        self._set_unitless(1e3 * inner.precision, 16 * inner.precision, dimension)
        self._given, own = inner.describe(Moments.ESTIMATE)[0], inner.on_observed(Moments.ESTIMATE)
        self._origin = (in_data_units(self._given, -inner.exponent)[..., None] - own.theta).mean(0)
        kind = Kind.AVERAGE if inner.traits.is_linear else inner.traits.kind
        self.traits = replace(
            inner.traits,
            kind=kind,
            bounds=(-np.inf, np.inf),
            safeguard="Welch",
            is_location=False,
        )

    @abstractmethod
    def _transformed(self, found: Estimates, moments: Moments) -> Estimates: ...

    def _needed(self, moments: Moments) -> Moments:
        return moments

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        return self._transformed(self.inner.on_rows(rows, self._needed(moments)), moments)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        return self._transformed(self.inner.on_splits(splits, self._needed(moments)), moments)

    def estimates(self, moments: Moments) -> Estimates:
        found = self.inner.estimates(self._needed(moments))
        return self._transformed(with_covariate_uncertainty(self.inner, found), moments)

    @property
    def observed_resample(self) -> Any:
        return self.inner.observed_resample

    def workload(self, moments: Moments) -> Workload:
        footprint, at_least = self.inner.workload(self._needed(moments))
        return Workload(footprint + 2 * self.estimates_footprint(moments), at_least)

    def effect_range(self, contrasts: Floats) -> tuple[Floats, Floats]:
        return Parameter.effect_range(self, contrasts)


class OnLinkScale(Transformed, HasCumulants):
    """The logarithms or logits of the estimates. Those of a negative response lose their sign."""

    def __init__(self, inner: Parameter, scale: Scale) -> None:
        super().__init__(inner, inner.dimension)
        self._scale = scale
        self._unit = np.full((self.dimension, 1), scale.sign)
        if scale.link == "logit":
            self._unit = in_data_units(self._unit, inner.exponent[:, None])

    def around(self, inner: Parameter) -> Parameter:
        return OnLinkScale(inner, self._scale)

    def _transformed(self, found: Estimates, moments: Moments) -> Estimates:
        theta, slopes, void = self._scale.linked((found.theta + self._origin) * self._unit)
        if found.cov is None:
            return Estimates(theta)
        (i, j), slopes, joint = kept_pairs(self.dimension, moments), slopes * self._unit, None
        cov = found.cov * slopes[:, i] * slopes[:, j] + void[:, i] * (i == j)[:, None]
        if found.joint is not None:
            flat, each = slopes.reshape(len(found.joint), -1), np.arange(len(found.joint))
            joint = found.joint * flat * flat[:, None]
            joint[each, each] += void.reshape(flat.shape)
        return Estimates(theta, cov, joint=joint)

    @cached_property
    def residuals(self) -> list[Floats]:
        return list(map(np.multiply, self._slopes, self.inner.residuals))

    @property
    def _slopes(self) -> Floats:
        theta = self.inner.on_observed(Moments.ESTIMATE).theta
        return self._scale.linked((theta + self._origin) * self._unit)[1] * self._unit

    @cached_property
    def cumulants(self) -> Cumulants:
        own, slopes = cumulants_of(self.inner), self._slopes[..., 0]
        return own._replace(variance=own.variance * slopes**2, third=own.third * slopes**3)


class Standardized(Transformed):
    """Means over the root of the mean variance of all the groups, or of all the cells of visits.

    ``inner`` has the means of the responses, and then those of their squares: see `with_squares`.
    """

    def __init__(self, inner: Parameter, shares_a_spread: bool) -> None:
        super().__init__(inner, inner.dimension // 2)
        self.traits, self._shares_a_spread = replace(self.traits, scope=Scope.ALL), shares_a_spread
        self._units = np.ldexp(1.0, inner.exponent)[:, None]
        pool, self._sizes = self.pool, np.array(self.pool.sizes, float)
        if pool.units is not None and (w := pool.units.weights) is not None:
            self._sizes = effective_sizes(w, pool.codes)

    def around(self, inner: Parameter) -> Parameter:
        return Standardized(inner, self._shares_a_spread)

    def component(self, index: int) -> Parameter:
        both = self.pool.original_values()[[index, index + self.dimension]]
        return self.on_pool(self.pool.with_values(both))

    def _needed(self, moments: Moments) -> Moments:
        return moments if moments == Moments.ESTIMATE else Moments.COVARIANCE

    def _with_jacobian(self, theta: Floats) -> tuple[Floats, Floats]:
        """The estimates, and ``[group and component, group, inner's component, resample]``."""
        (k, _, count), d = theta.shape, self.dimension
        means, squares = np.split((theta + self._origin) * self._units, 2, axis=1)
        n = self._sizes[:, None, None]
        mixing = np.full((d, d), 1 / d) if self._shares_a_spread else np.eye(d)
        weights = n / (n - 1) / k * mixing[:, None, :, None]  # Of each variance in each spread.
        variance = np.einsum("cgjr,gjr->cr", weights, squares - means * means)
        inverse = np.sqrt(
            divide_or_zero(np.ones(1), variance * (variance > 1e-12 * squares.max(axis=0)))
        )
        # Contrasts do not see a common origin, and the spread's error matters only without it.
        effects = (means - means.mean(axis=(0, 1) if self._shares_a_spread else 0)) * inverse
        by_square = (-effects * inverse**2 / 2)[:, :, None, None] * weights
        by_mean = np.eye(k * d).reshape(k, d, k, d, 1) * inverse - 2 * by_square * means
        jacobian = np.concatenate([by_mean, by_square], axis=3) * self._units
        return effects, jacobian.reshape(k * d, k, 2 * d, count)

    def _transformed(self, found: Estimates, moments: Moments) -> Estimates:
        theta, jacobian = self._with_jacobian(found.theta)
        if moments == Moments.ESTIMATE:
            return Estimates(theta)
        k, d, count = theta.shape
        if found.joint is None:
            full = found.covariance[:, packed_positions(2 * d)]
            half = np.einsum("agir,gijr->agjr", jacobian, full)
        else:
            half = np.einsum(
                "agir,gihjr->ahjr", jacobian, found.joint.reshape(k, 2 * d, k, 2 * d, count)
            )
        joint = np.einsum("agjr,bgjr->abr", half, jacobian)
        blocks = np.einsum("gcger->gcer", joint.reshape(k, d, k, d, count))
        return Estimates(theta, blocks[:, *kept_pairs(d, moments)], joint=joint)

    def observed_influences(self) -> list[Floats]:
        return [x[: self.dimension] for x in self.inner.residuals]


def with_squares(pool: Pool, shares_a_spread: bool) -> Pool:
    """The same rows in the same order, centred and near 1 in size, followed by their squares."""
    values = pool.values - pool.centre[:, None]
    if shares_a_spread:
        values = np.ldexp(pool.original_values(), -pool.exponent.max())
        values -= np.median(values)
    values = np.vstack([values, values * values])
    if pool.counts is not None:
        return pool.with_values(values)
    return pool.in_order(np.arange(pool.n_rows), values)


def scale_for(scale: Scale, traits: Traits) -> Scale:
    """A chance that belongs to two samples has one ratio: its odds."""
    if not traits.no_effect or not scale.is_ratio:
        return scale
    return ODDS._replace(less=scale.less, name="lift" if scale.less else ODDS.name)


def tail_variance(parameter: Parameter) -> float:
    """Of the logarithm of the standardizing spread, were each kurtosis 3 + 3 skewness².

    `LogVariances` has a like guard. Only its excess over the kurtosis that is seen counts.
    """
    pool = parameter.base_statistic.pool
    if (pairs := pairs_of(parameter)) is not None:
        pool = Pool.from_samples(list(pairs[:, None]), ())
    (skewness, kurtosis), n = pool.shapes, np.array(pool.sizes)[:, None]
    unseen = (3 + 3 * skewness**2 - kurtosis).clip(min=0) * (np.abs(skewness) > _SKEWED)
    shares = divide_or_zero(pool.variances, pool.variances.sum(axis=0))
    return float((shares**2 * unseen / (4 * n)).sum(axis=0).max())


def without_rounding(parameter: Parameter) -> Floats:
    """Its estimates. That of a group of zeros may be a sum of terms that do not quite cancel."""
    estimates = parameter.describe(Moments.ESTIMATE)[0]
    return np.where(np.abs(estimates) < 1e-13 * np.abs(estimates).max(axis=0), 0.0, estimates)


def is_on_boundary(scale: Scale, estimates: Floats) -> Booleans:
    """Whether each is 0, or for odds also 1."""
    return scale.linked(np.sign(estimates) ** 2 if scale.link == "log" else estimates)[2] > 0


def check_scale(scale: Scale, parameter: Parameter, estimates: Floats, labels: tuple) -> None:
    """``estimates[group, component]`` are in the data's units."""
    traits, values = parameter.traits, parameter.base_statistic.pool.original_values()
    values = values if (pairs := pairs_of(parameter)) is None else pairs
    instead = "Use compare='difference'."
    if scale.name == "standardized" and not traits.is_linear:
        raise ValueError(f"compare='standardized' is for means; got the {traits.name}. {instead}")
    if not scale.link:
        return
    if traits.is_two_sample:
        raise ValueError(f"The {traits.name} belongs to both groups, so it has no ratio. {instead}")
    if scale.link == "logit":
        parts = values if traits.is_linear else estimates
        is_a_share = (
            traits.bounds == (0.0, 1.0)
            or isinstance(layers(parameter)[-1], RatioOfSums)
            or traits.is_linear
        )
        if not is_a_share or parts.min() < -1e-12 or parts.max() > 1 + 1e-12:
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
    if scale.less and estimates.min() < 0:
        raise ValueError(
            f"The {traits.name} is negative in {labels[estimates.argmin() // estimates.shape[1]]!r}"
            f", so a rise would show as a negative lift. {instead} For a loss or a cost, multiply "
            "the response by -1."
        )
    is_void = is_on_boundary(scale, estimates)
    if is_void.all(axis=0).any() or (is_void.any() and not are_binary(parameter).all()):
        at = np.unravel_index(is_void.argmax(), is_void.shape)
        raise ValueError(
            f"The {traits.name} is {abs(estimates[at]):.3g} in {labels[at[0]]!r}, so the "
            f"{scale.name} has no standard error. {instead}"
        )


def on_scale(scale: Scale, parameter: Parameter, shares_a_spread: bool = False) -> Parameter:
    if scale.name == "standardized":
        moments = parameter.on_pool(with_squares(parameter.pool, shares_a_spread))
        return Standardized(moments, shares_a_spread)
    return OnLinkScale(parameter, scale) if scale.link else parameter


def pseudo_values(scale: Scale, values: Floats, codes: Integers, weights: Floats | None) -> Floats:
    """For sign flips: ``[visit, subject]``, whose means are the means on this scale.

    Each is its cell's estimate plus the subject's influence on it.
    """
    weights = np.ones(len(codes)) if weights is None else weights
    values = (
        values if scale.link == "logit" else np.ldexp(values, -np.frexp(np.abs(values).max())[1])
    )
    shares = weights / np.bincount(codes, weights)[codes]
    sizes = effective_sizes(weights, codes)
    means = np.array([np.bincount(codes, shares * x) for x in values])
    deviations = values - means[:, codes]
    if scale.link:
        theta, slopes, _ = scale.linked(scale.sign * means)
        return theta[:, codes] + scale.sign * slopes[:, codes] * deviations
    # Each subject's part in the mean of the cells' variances.
    squares = np.mean(deviations**2, axis=0) * (sizes / (sizes - 1))[codes]
    by_group = np.bincount(codes, shares * squares)
    if not (variance := by_group.mean()):
        raise ValueError("The data do not vary, so there is no spread to standardize by.")
    means = means - (means.mean() if means.size > 1 else 0.0)
    change = (squares - by_group[codes]) / (2 * variance)
    return (means[:, codes] + deviations - means.mean(axis=1, keepdims=True) * change) / np.sqrt(
        variance
    )
