"""Any statistic on a log, logit or standardized scale, by the delta method.

If the estimates theta have the covariance V, then to first order f(theta) has the covariance
J V J', where J is the Jacobian of f. For the estimate of group g:

    log             f = log(theta_g),      J = 1 / theta_g
    logit           f = logit(theta_g),    J = 1 / (theta_g * (1 - theta_g))
    standardized    f = (m_g - mean(m)) / sd,    sd**2 = mean(n_g / (n_g - 1) * (q_g - m_g**2))

Here m_g and q_g are the means of the group's n_g values and of their squares, and mean() is the
unweighted average over the groups. With sampling weights, n_g is Kish's effective size.

An infinite log or logit gets a finite stand-in with a huge variance (`Scale.linked`). If sd is 0 up
to rounding, f is 0. With covariates, the reported V includes the error of their pooled mean.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm.designs.covariates import with_covariate_uncertainty
from robustperm.designs.scales import Scale
from robustperm.designs.wrapper import Wrapper
from robustperm.inputs.weights import effective_sizes
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter, Rows, in_data_units
from robustperm.statistics.capabilities import (
    HasCumulants,
    cumulants_of,
)
from robustperm.statistics.estimates import (
    Estimates,
    Moments,
    divide_or_zero,
    kept_pairs,
    packed_positions,
)
from robustperm.statistics.fits import Fit
from robustperm.statistics.pool import Pool
from robustperm.statistics.skewness import Cumulants
from robustperm.statistics.traits import Kind, Scope


class Transformed(Wrapper):
    """A smooth function of a statistic.

    Its estimates have no units, and no shift of the data makes a null hypothesis about them true.
    """

    def __init__(self, inner: Parameter, dimension: int) -> None:
        super().__init__(inner)
        # The factors are margins for the rounding error that f magnifies.
        self._set_unitless(1e3 * inner.precision, 16 * inner.precision, dimension)
        reported = in_data_units(inner.describe(Moments.ESTIMATE)[0], -inner.exponent)
        observed = inner.on_observed(Moments.ESTIMATE)
        # What centring took off the inner estimates, in working units (see `Parameter`). f needs it
        # added back.
        self._origin = (reported[..., None] - observed.theta).mean(0)
        kind = Kind.AVERAGE if inner.traits.is_linear else inner.traits.kind
        self.traits = replace(
            inner.traits,
            kind=kind,
            bounds=(-np.inf, np.inf),
            safeguard="Welch",  # The safeguard test (see `safeguards.rule`) for any statistic.
            is_location=False,
        )

    @abstractmethod
    def _transformed(self, estimates: Estimates, moments: Moments) -> Estimates:
        """Apply f to the inner statistic's estimates, and the delta method to their covariance."""

    def _needed(self, moments: Moments) -> Moments:
        """Return the moments of the inner statistic that these moments require."""
        return moments

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        return self._transformed(self.inner.on_rows(rows, self._needed(moments)), moments)

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        return self._transformed(self.inner.on_splits(splits, self._needed(moments)), moments)

    def estimates(self, moments: Moments) -> Estimates:
        estimates = self.inner.estimates(self._needed(moments))
        return self._transformed(with_covariate_uncertainty(self.inner, estimates), moments)

    @property
    def observed_resample(self) -> Any:
        return self.inner.observed_resample

    def workload(self, moments: Moments) -> Workload:
        footprint, at_least = self.inner.workload(self._needed(moments))
        return Workload(footprint + 2 * self.estimates_footprint(moments), at_least)

    def effect_range(self, contrasts: Floats) -> tuple[Floats, Floats]:
        return Parameter.effect_range(self, contrasts)


class OnLinkScale(Transformed, HasCumulants):
    """The logarithms or logits of the estimates. Negative estimates are first multiplied by -1."""

    def __init__(self, inner: Parameter, scale: Scale) -> None:
        super().__init__(inner, inner.dimension)
        self._scale = scale
        # A logit needs the data's units. A log does not, since the unit cancels between groups.
        self._unit = np.full((self.dimension, 1), scale.sign)
        if scale.link == "logit":
            self._unit = in_data_units(self._unit, inner.exponent[:, None])

    def around(self, inner: Parameter) -> Parameter:
        return OnLinkScale(inner, self._scale)

    def _transformed(self, estimates: Estimates, moments: Moments) -> Estimates:
        theta, derivatives, boundary_variance = self._scale.linked(
            (estimates.theta + self._origin) * self._unit
        )
        if estimates.cov is None:
            return Estimates(theta)
        i, j = kept_pairs(self.dimension, moments)
        derivatives = derivatives * self._unit
        joint = None
        cov = (
            estimates.cov * derivatives[:, i] * derivatives[:, j]
            + boundary_variance[:, i] * (i == j)[:, None]
        )
        if estimates.joint is not None:
            flat = derivatives.reshape(len(estimates.joint), -1)
            diagonal = np.arange(len(estimates.joint))
            joint = estimates.joint * flat * flat[:, None]
            joint[diagonal, diagonal] += boundary_variance.reshape(flat.shape)
        return Estimates(theta, cov, joint=joint)

    def fit(self, rows: Rows) -> Fit:
        inner_theta, influence, _ = self.inner.fit(rows)
        theta, derivatives, _ = self._scale.linked((inner_theta + self._origin) * self._unit)
        return Fit(theta, list(map(np.multiply, (derivatives * self._unit)[..., None], influence)))

    @cached_property
    def residuals(self) -> list[Floats]:
        return list(map(np.multiply, self._derivatives, self.inner.residuals))

    @property
    def _derivatives(self) -> Floats:
        """The derivative of the link at each observed estimate."""
        theta = self.inner.on_observed(Moments.ESTIMATE).theta
        _, derivatives, _ = self._scale.linked((theta + self._origin) * self._unit)
        return derivatives * self._unit

    @property
    def distinct_residuals(self) -> list[tuple[Floats, Floats]] | None:
        distinct = self.inner.distinct_residuals if isinstance(self.inner, HasCumulants) else None
        return distinct and [
            (x * derivatives, counts)
            for (x, counts), derivatives in zip(distinct, self._derivatives, strict=True)
        ]

    @cached_property
    def cumulants(self) -> Cumulants:
        inner = cumulants_of(self.inner)
        derivatives = self._derivatives[..., 0]
        return inner._replace(
            variance=inner.variance * derivatives**2, skewness=inner.skewness * np.sign(derivatives)
        )


class Standardized(Transformed):
    """Means divided by the root of the groups' average variance.

    ``inner`` estimates the means of the responses and then of their squares: see `with_squares`.
    With ``has_common_sd`` the responses are visits, and the average runs over them too.
    """

    def __init__(self, inner: Parameter, has_common_sd: bool) -> None:
        super().__init__(inner, inner.dimension // 2)
        self.traits = replace(self.traits, scope=Scope.ALL)
        self._has_common_sd = has_common_sd
        self._units = np.ldexp(1.0, inner.exponent)[:, None]
        pool = self.pool
        self._sizes = np.array(self.pool.sizes, float)
        if pool.units is not None and (w := pool.units.weights) is not None:
            self._sizes = effective_sizes(w, pool.codes)

    def around(self, inner: Parameter) -> Parameter:
        return Standardized(inner, self._has_common_sd)

    def component(self, index: int) -> Parameter:
        both = self.pool.original_values()[[index, index + self.dimension]]
        return self.on_pool(self.pool.with_values(both))

    def _needed(self, moments: Moments) -> Moments:
        return moments if moments == Moments.ESTIMATE else Moments.COVARIANCE

    def _with_jacobian(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return f(theta), and J as (group * component, group, inner component, resample).

        J leaves out the derivative of mean(m), which cancels in a contrast.
        """
        k, _, n_resamples = theta.shape
        d = self.dimension
        means, squares = np.split((theta + self._origin) * self._units, 2, axis=1)
        n = self._sizes[:, None, None]
        mixing = np.full((d, d), 1 / d) if self._has_common_sd else np.eye(d)
        weights = n / (n - 1) / k * mixing[:, None, :, None]  # Each variance's weight in sd**2.
        variance = np.einsum("cgjr,gjr->cr", weights, squares - means * means)
        is_positive = variance > 1e-12 * squares.max(axis=0)
        inverse_sd = np.sqrt(divide_or_zero(np.ones(1), variance * is_positive))
        # Centring changes no contrast, and keeps the data's origin from scaling the error of sd.
        effects = (means - means.mean(axis=(0, 1) if self._has_common_sd else 0)) * inverse_sd
        d_squares = (-effects * inverse_sd**2 / 2)[:, :, None, None] * weights
        d_means = np.eye(k * d).reshape(k, d, k, d, 1) * inverse_sd - 2 * d_squares * means
        jacobian = np.concatenate([d_means, d_squares], axis=3) * self._units
        return effects, jacobian.reshape(k * d, k, 2 * d, n_resamples)

    def _transformed(self, estimates: Estimates, moments: Moments) -> Estimates:
        theta, jacobian = self._with_jacobian(estimates.theta)
        if moments == Moments.ESTIMATE:
            return Estimates(theta)
        k, d, n_resamples = theta.shape
        if estimates.joint is None:
            full = estimates.covariance[:, packed_positions(2 * d)]
            j_times_cov = np.einsum("agir,gijr->agjr", jacobian, full)
        else:
            j_times_cov = np.einsum(
                "agir,gihjr->ahjr",
                jacobian,
                estimates.joint.reshape(k, 2 * d, k, 2 * d, n_resamples),
            )
        joint = np.einsum("agjr,bgjr->abr", j_times_cov, jacobian)
        blocks = np.einsum("gcger->gcer", joint.reshape(k, d, k, d, n_resamples))
        return Estimates(theta, blocks[:, *kept_pairs(d, moments)], joint=joint)

    def observed_influences(self) -> list[Floats]:
        return [x[: self.dimension] for x in self.inner.residuals]


def with_squares(pool: Pool, has_common_sd: bool) -> Pool:
    """Return the pool with its responses centred and scaled to about 1, followed by their squares.

    The observations keep their order.
    """
    values = pool.values - pool.centre[:, None]
    if has_common_sd:
        values = np.ldexp(pool.original_values(), -pool.exponent.max())
        values -= np.median(values)
    values = np.vstack([values, values * values])
    if pool.counts is not None:
        return pool.with_values(values)
    return pool.in_order(np.arange(pool.n_rows), values)


def on_scale(scale: Scale, parameter: Parameter, has_common_sd: bool = False) -> Parameter:
    """Wrap the statistic in the scale's transformation, if the scale has one."""
    if scale.name == "standardized":
        moments = parameter.on_pool(with_squares(parameter.pool, has_common_sd))
        return Standardized(moments, has_common_sd)
    return OnLinkScale(parameter, scale) if scale.link else parameter
