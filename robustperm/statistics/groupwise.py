"""`GroupwiseParameter`: the base of statistics that are estimated from each group separately.

A subclass estimates one sample, such as its mean or median, and this class applies that to every
group of every resample. These are the parameters theta(P) of Chung and Romano (2013, section 2).
"""

from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from robustperm._typing import Floats
from robustperm.resampling.splits import Splits
from robustperm.statistics.base import Parameter, Rows, batches, in_data_units
from robustperm.statistics.capabilities import HasPooledInfluence
from robustperm.statistics.estimates import Estimates, GroupEstimates, Moments
from robustperm.statistics.fits import Fit
from robustperm.statistics.weighted import no_weighted_form

_MAX_LEFT_OUT = 1000  # The most observations that the jackknife of one sample leaves out.


class GroupwiseParameter(Parameter, HasPooledInfluence):
    """A statistic of one sample.

    A subclass defines `traits` and `estimate`, and `influence` unless the jackknife suffices.
    """

    @abstractmethod
    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        """Return one group's estimates and, unless ``moments`` is `ESTIMATE`, their covariance.

        A location is returned minus ``origin``, which preserves its precision.

        Shapes: samples (response, resample, observation); origin (response, 1); the estimates
        (component, resample); the covariance (packed entry, resample).
        """

    def influence(self, sample: Floats) -> Floats:
        """Return the influence values of ``sample`` (response, ..., observation).

        The default is the jackknife: minus the leave-one-out estimates. In a large sample, each
        observation left out stands for its neighbours. An override needs to be right only up to a
        scale and an origin.
        """
        size = sample.shape[-1]
        origin = self.pool.centre[:, None]
        stride = -(-size // _MAX_LEFT_OUT)  # The quotient, rounded up.
        others = np.arange(size - 1)
        rows = np.minimum(np.arange(0, size, stride) + stride // 2, size - 1)
        parts = []
        for batch in batches(rows, sample.size):
            reduced = sample[..., others + (others >= batch[:, None])]
            flat = reduced.reshape(len(sample), -1, size - 1)
            (theta,) = self.estimate(flat, Moments.ESTIMATE, origin)
            parts.append(theta.reshape(-1, *reduced.shape[1:-1]))
        return -np.concatenate(parts, axis=-1).repeat(stride, axis=-1)[..., :size]

    def estimate_weighted(
        self, samples: Floats, weights: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        """Return one group's estimates and influence values for `weighted`.

        ``weights`` sum to 1, and ``size`` is the effective sample size, which need not be whole.
        The influence values are centred, and their weighted mean square over ``size - 1`` is the
        estimated variance. The estimates have the same origin as in `on_rows`.

        Shapes: samples (response, resample, observation); weights (resample, observation); size
        (resample, 1); the estimates (component, resample); the influence values (component,
        resample, observation).
        """
        raise no_weighted_form(self.traits)

    def weighted(self, rows: Rows, weights: list[Floats], sizes: list[Floats]) -> Fit:
        samples = (self.pool.values.take(group, axis=1) for group in rows)
        theta, influences = zip(*map(self.estimate_weighted, samples, weights, sizes), strict=True)
        return Fit(np.array(theta), list(influences))

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        return self._on_samples((self.pool.values.take(group, axis=1) for group in rows), moments)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        if len(self.pool.values) > 1:
            return super().on_splits(splits, moments)
        samples = self.pool.align(splits).gather(self.pool.values[0])
        return self._on_samples((sample[None] for sample in samples), moments)

    def _on_samples(self, samples: Iterable[Floats], moments: Moments) -> Estimates:
        origin = self.pool.centre[:, None]
        return Estimates.stack(self.estimate(sample, moments, origin) for sample in samples)

    def influences(self, rows: Rows) -> list[Floats]:
        return [self.influence(self.pool.values.take(group, axis=1)) for group in rows]

    def pooled_influence(self) -> Floats | None:
        return self.influence(self.pool.values)

    def observed_from(self, origin: Floats, moments: Moments) -> Estimates:
        """Return `estimate` of each observed group."""
        samples = self.pool.samples()
        return Estimates.stack(self.estimate(x[:, None], moments, origin) for x in samples)

    def describe(self, moments: Moments) -> tuple[Floats, Floats]:
        """Return the observed estimates and standard errors, computed without centring.

        Going through `origin` would lose precision in a group that is distant from it.
        """
        estimates = self.observed_from(np.zeros((len(self.pool.values), 1)), moments)
        theta = estimates.theta[..., 0]
        errors = np.sqrt(estimates.variance[..., 0])
        return in_data_units(theta, self.exponent), in_data_units(errors, self.exponent)

    @cached_property
    def origin(self) -> Floats:
        """The uncentred estimates minus the centred ones, which is 0 except for a location."""
        centred = in_data_units(self.on_observed(Moments.ESTIMATE).theta[..., 0], self.exponent)
        return (self.describe(Moments.ESTIMATE)[0] - centred).mean(axis=0)
