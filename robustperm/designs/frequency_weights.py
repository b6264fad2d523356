"""Any statistic under frequency weights, at a cost proportional to the number of distinct values.

The pool lists each distinct observation j once for every group, with its count c_j in that group.
A resample changes only the counts. In stratum s of weight w_s, let a group have n_s = sum(c_j)
observations, and let theta_s and IF_j be the statistic and the unscaled influence values of the
distribution with probabilities c_j / n_s (`Parameter.weighted`). The estimate and its variance are

    theta = sum_s w_s * theta_s,
    u_j = w_s * IF_j / sqrt(n_s * (n_s - 1)),    var(theta) = sum_j c_j * u_j**2.

These equal the estimates from the data with each observation repeated c_j times.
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
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.fits import Fit
from robustperm.statistics.pool import Pool
from robustperm.statistics.skewness import Cumulants


class FrequencyTable(Wrapper, HasCumulants, CanBeProportion):
    """A statistic of a table of counts. A resample is counts (resample, group, distinct value)."""

    def __init__(self, make: Callable[[Pool], Parameter], pool: Pool) -> None:
        assert pool.counts is not None
        k = len(pool.sizes)
        strata = pool.units
        super().__init__(
            make(replace(pool, sizes=(pool.n_rows // k,) * k, units=None, counts=None)), pool
        )
        self._counts = pool.counts
        self._rows = np.array([np.flatnonzero(pool.codes == g) for g in range(k)])
        of_row = np.zeros(pool.n_rows, int) if strata is None else strata.strata[strata.of_row]
        self._strata = [np.flatnonzero(of_row[self._rows[0]] == s) for s in range(of_row.max() + 1)]
        self._stratum_weights = np.ones(1) if strata is None else strata.stratum_weights
        # Without strata, the statistic keeps its own safeguard test (see `safeguards.rule`).
        safeguard = self.inner.traits.safeguard if strata is None else self.traits.safeguard
        # A shift would change which observations are distinct, and with them the resamples.
        self.traits = replace(self.traits, is_location=False, safeguard=safeguard)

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
        """Return theta, and each group's u_j as (component, resample, distinct value)."""
        theta = np.zeros(1)
        influence = []
        for columns, weight in zip(self._strata, self._stratum_weights, strict=True):
            stratum_counts = counts[..., columns].swapaxes(0, 1)
            sizes = stratum_counts.sum(axis=2, keepdims=True)
            rows = [np.broadcast_to(x[columns], stratum_counts.shape[1:]) for x in self._rows]
            estimates, influences, _ = self.inner.weighted(
                rows, list(stratum_counts / sizes), list(sizes)
            )
            theta = theta + weight * estimates
            influence.append(
                [weight * x / np.sqrt(n * (n - 1)) for x, n in zip(influences, sizes, strict=True)]
            )
        order = np.concatenate(self._strata).argsort()
        return theta, [
            np.concatenate(group, axis=-1)[..., order] for group in zip(*influence, strict=True)
        ]

    def fit(self, counts: Floats) -> Fit:
        """Return the estimates, with sqrt(c_j) * u_j as the influence values."""
        theta, influence = self._by_stratum(counts)
        return Fit(theta, [x * np.sqrt(counts[:, g]) for g, x in enumerate(influence)])

    def on_splits(self, splits: Floats, moments: Moments) -> Estimates:
        return self.zero_rounding_errors(self.fit(splits).estimates(moments))

    def workload(self, moments: Moments) -> Workload:
        width = self.dimension * len(self.pool.sizes)
        return Workload(2 * self.inner.rows_footprint + width * self.pool.n_rows, at_least=64)

    @property
    def degrees_of_freedom(self) -> Floats:
        return np.array(self.pool.sizes, float) - len(self._strata)

    @cached_property
    def _observed_influence(self) -> list[Floats]:
        theta, influence = self._by_stratum(self.observed_resample)
        return [x[:, 0] for x in Fit(theta, influence).group_influence]

    @cached_property
    def residuals(self) -> list[Floats]:
        """Residuals with the right second moments only. See `distinct_residuals`."""
        m = self._rows.shape[1]
        roots = np.sqrt(self.observed_resample[0])
        return [
            x * c * np.sqrt(m * (m - 1))
            for x, c in zip(self._observed_influence, roots, strict=True)
        ]

    @cached_property
    def distinct_residuals(self) -> list[tuple[Floats, Floats]]:
        return [
            (x * np.sqrt(n * (n - 1.0)), counts)
            for x, n, counts in zip(
                self._observed_influence, self.pool.sizes, self.observed_resample[0], strict=True
            )
        ]

    @cached_property
    def cumulants(self) -> Cumulants:
        return Cumulants.of_counts(self.distinct_residuals)

    def are_binary(self) -> Booleans:
        return are_binary(self.inner) & (self.pool.units is None)

    def diagnostics(self) -> dict[Diagnostic, Booleans]:
        return {Diagnostic.TIES: np.array([not self.traits.is_smooth])}

    def redrawn(self, rng: np.random.Generator) -> Parameter:
        counts = self._counts.copy()
        for rows in (group_rows[columns] for group_rows in self._rows for columns in self._strata):
            counts[rows] = rng.multinomial(int(total := counts[rows].sum()), counts[rows] / total)
        return self.on_pool(replace(self.pool, counts=counts))
