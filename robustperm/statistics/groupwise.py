"""A statistic that each group has by itself, such as its mean or its median."""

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

_MOST_LEFT_OUT = 1000


class GroupwiseParameter(Parameter, HasPooledInfluence):
    """It writes `traits` and `estimate`, and `influence` unless the jackknife will do."""

    @abstractmethod
    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        """One group's moments from ``samples[response, resample, row]``.

        They are the estimates, ``[response, resample]``, and unless ``moments`` is `ESTIMATE` also
        their covariance. A location is measured from ``origin[response, 0]``, to keep its digits.
        """

    def influence(self, sample: Floats) -> Floats:
        """Of each row of ``sample[response, ..., row]``, by the jackknife.

        In a large sample, each row left out stands for its neighbours. An override needs to be
        right only up to a scale and an origin.
        """
        size, origin = sample.shape[-1], self.pool.centre[:, None]
        stride, others = -(-size // _MOST_LEFT_OUT), np.arange(size - 1)
        rows, parts = np.minimum(np.arange(0, size, stride) + stride // 2, size - 1), []
        for part in batches(rows, sample.size):
            reduced = sample[..., others + (others >= part[:, None])]
            flat = reduced.reshape(len(sample), -1, size - 1)
            (theta,) = self.estimate(flat, Moments.ESTIMATE, origin)
            parts.append(theta.reshape(-1, *reduced.shape[1:-1]))
        return -np.concatenate(parts, axis=-1).repeat(stride, axis=-1)[..., :size]

    def estimate_weighted(
        self, samples: Floats, shares: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        """One group's part of `weighted`, measured from the same origin as in `on_rows`."""
        raise no_weighted_form(self.traits)

    def weighted(self, rows: Rows, shares: list[Floats], sizes: list[Floats]) -> Fit:
        samples = (self.pool.values.take(group, axis=1) for group in rows)
        theta, influences = zip(*map(self.estimate_weighted, samples, shares, sizes), strict=True)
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

    def describe(self, moments: Moments) -> tuple[Floats, Floats]:
        """Not through `origin`, which would cost a group that lies far from it its digits."""
        zero = np.zeros((len(self.pool.values), 1))
        found = Estimates.stack(
            self.estimate(x[:, None], moments, zero) for x in self.pool.samples()
        )
        theta, errors = found.theta[..., 0], np.sqrt(found.variance[..., 0])
        return in_data_units(theta, self.exponent), in_data_units(errors, self.exponent)

    @cached_property
    def origin(self) -> Floats:
        own = in_data_units(self.on_observed(Moments.ESTIMATE).theta[..., 0], self.exponent)
        return (self.describe(Moments.ESTIMATE)[0] - own).mean(axis=0)
