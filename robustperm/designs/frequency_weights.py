"""Any statistic of a table of counts, at a cost that follows its distinct rows.

The pool has every distinct row once for each group, with how often the group holds it. A resample
only changes those counts, and a group's statistic is that of the distribution that they give.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from robustperm._caution import Diagnostic
from robustperm._typing import Booleans, Floats
from robustperm.designs.wrapper import Wrapper
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter
from robustperm.statistics.capabilities import CanBeProportion, HasCumulants, are_binary
from robustperm.statistics.estimates import Cumulants, Estimates, Moments, divide_or_zero
from robustperm.statistics.fits import Fit
from robustperm.statistics.pool import Pool


class FrequencyTable(Wrapper, HasCumulants, CanBeProportion):
    def __init__(self, make: Callable[[Pool], Parameter], pool: Pool) -> None:
        assert pool.counts is not None
        k, strata = len(pool.sizes), pool.units
        super().__init__(
            make(replace(pool, sizes=(pool.n_rows // k,) * k, units=None, counts=None)), pool
        )
        self._counts = pool.counts
        self._rows = np.array([np.flatnonzero(pool.codes == g) for g in range(k)])
        of_row = np.zeros(pool.n_rows, int) if strata is None else strata.strata[strata.of_row]
        self._strata = [np.flatnonzero(of_row[self._rows[0]] == s) for s in range(of_row.max() + 1)]
        self._shares = np.ones(1) if strata is None else strata.stratum_weights
        # A shift would change which rows are distinct, and with them the resamples.
        safeguard = self.inner.traits.safeguard if strata is None else self.traits.safeguard
        self.traits = replace(
            self.traits,
            is_location=False,
            is_sensitive_to_location=False,
            safeguard=safeguard,
        )

    def around(self, inner: Parameter) -> Parameter:
        return FrequencyTable(inner.on_pool, self.pool)

    def on_pool(self, pool: Pool) -> Parameter:
        return FrequencyTable(self.inner.on_pool, pool)

    @property
    def base_statistic(self) -> Parameter:
        return self

    @property
    def observed_resample(self) -> Floats:
        return self._counts[self._rows][None]

    def _by_stratum(self, counts: Floats) -> tuple[Floats, list[Floats]]:
        """The estimates, and by group each row's part in their error, were it there just once."""
        theta, parts = np.zeros(1), []
        for places, share in zip(self._strata, self._shares, strict=True):
            own = counts[..., places].swapaxes(0, 1)
            sizes = own.sum(axis=2, keepdims=True)
            rows = [np.broadcast_to(x[places], own.shape[1:]) for x in self._rows]
            estimates, influences, _ = self.inner.weighted(rows, list(own / sizes), list(sizes))
            theta = theta + share * estimates
            parts.append(
                [share * x / np.sqrt(n * (n - 1)) for x, n in zip(influences, sizes, strict=True)]
            )
        order = np.concatenate(self._strata).argsort()
        return theta, [
            np.concatenate(group, axis=-1)[..., order] for group in zip(*parts, strict=True)
        ]

    def fit(self, counts: Floats) -> Fit:
        """``counts[resample, group, distinct row]``."""
        theta, parts = self._by_stratum(counts)
        return Fit(theta, [x * np.sqrt(counts[:, g]) for g, x in enumerate(parts)])

    def on_splits(self, splits: Floats, moments: Moments) -> Estimates:
        return self.zero_rounding_errors(self.fit(splits).estimates(moments))

    def workload(self, moments: Moments) -> Workload:
        width = self.dimension * len(self.pool.sizes)
        return Workload(2 * self.inner.rows_footprint + width * self.pool.n_rows, at_least=64)

    @property
    def degrees_of_freedom(self) -> Floats:
        return np.array(self.pool.sizes, float) - len(self._strata)

    @cached_property
    def _observed_parts(self) -> list[Floats]:
        theta, parts = self._by_stratum(self.observed_resample)
        return [x[:, 0] for x in Fit(theta, parts).group_influence]

    @cached_property
    def residuals(self) -> list[Floats]:
        """They have the right sums of squares and products, but no more: see `cumulants`."""
        m, roots = self._rows.shape[1], np.sqrt(self.observed_resample[0])
        return [
            x * c * np.sqrt(m * (m - 1)) for x, c in zip(self._observed_parts, roots, strict=True)
        ]

    @cached_property
    def cumulants(self) -> Cumulants:
        return self._cumulants_of(self._observed_parts)

    def _cumulants_of(self, parts: list[Floats]) -> Cumulants:
        sums = (
            np.einsum("gcm,gm->gc", np.array(parts) ** k, self.observed_resample[0]) for k in (2, 3)
        )
        return Cumulants(np.array(self.pool.sizes, float)[:, None], *sums)

    def skewness_along(self, weights: Floats) -> Floats:
        own = self._cumulants_of(
            [w[None] @ x for w, x in zip(weights, self._observed_parts, strict=True)]
        )
        return divide_or_zero(own.third.sum(axis=0), own.variance.sum(axis=0) ** 1.5)

    def are_binary(self) -> Booleans:
        return are_binary(self.inner) & (self.pool.units is None)

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        return {Diagnostic.TIES: np.array([not self.traits.is_smooth])}

    def redrawn(self, rng: np.random.Generator) -> Parameter:
        counts = self._counts.copy()
        for rows in (own[places] for own in self._rows for places in self._strata):
            counts[rows] = rng.multinomial(int(total := counts[rows].sum()), counts[rows] / total)
        return self.on_pool(replace(self.pool, counts=counts))
