"""Any statistic at several visits of the same subjects.

A cell is one group at one visit, and the statistic treats the cells as its groups. If s_iv is
subject i's scaled influence value on the estimate at visit v, whose squares sum to its variance
(see `statistics.fits`), then the covariance within a group is estimated by

    cov(theta_v, theta_w) = sum_i s_iv * s_iw.

So each cell keeps the statistic's usual variance, and the influence values give the correlations.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.designs.wrapper import Wrapper
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter, Rows
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.fits import Fit
from robustperm.statistics.pool import Pool, sorting_order


class AtVisits(Wrapper):
    """A statistic with one component for each visit, when subjects are permuted between groups.

    ``pool`` has an observation for each subject, and a response for each measure at each visit.
    ``inner`` is bound to the same data in long format.
    """

    def __init__(self, make: Callable[[Pool], Parameter], pool: Pool, visits: tuple) -> None:
        n_visits = len(visits)
        self._visits = visits
        values = pool.original_values().reshape(-1, n_visits * pool.n_rows)
        cells = (pool.codes * n_visits + np.arange(n_visits)[:, None]).ravel()
        labels = tuple((g, v) if len(pool.labels) > 1 else v for g in pool.labels for v in visits)
        order = sorting_order(values, cells)
        sizes = tuple(np.bincount(cells).tolist())
        super().__init__(make(Pool.from_rows(values[:, order], cells[order], sizes, labels)), pool)
        if self.traits.is_two_sample or self.dimension > 1:
            raise ValueError(
                f"Repeated measures need one number for each group at each visit, and the "
                f"{self.traits.name} does not give that."
            )
        self._long_rows = order.argsort().reshape(n_visits, -1)  # (visit, subject)
        self.exponent = self.exponent.repeat(n_visits)
        self.scale = self.scale.repeat(n_visits)
        self.rounding_tolerance = self.rounding_tolerance.repeat(n_visits)
        self.traits = replace(self.traits, is_per_response=False)

    def around(self, inner: Parameter) -> Parameter:
        return type(self)(inner.on_pool, self.pool, self._visits)

    def on_pool(self, pool: Pool) -> Parameter:
        return type(self)(self.inner.on_pool, pool, self._visits)

    def shifted(self, offsets: Floats) -> Parameter:
        """Shift the data in the subjects' order, so that all null values get the same resamples."""
        values = self.pool.original_values() - offsets.T[:, self.pool.codes]
        return self.on_pool(self.pool.in_order(np.arange(self.pool.n_rows), values))

    def fit(self, rows: Rows) -> Fit:
        return self._of_cells([self._long_rows[:, subjects] for subjects in rows])

    def _of_cells(self, cells: list[Integers]) -> Fit:
        """Fit the cells, from each group's long-format rows (visit, resample, subject)."""
        flat = [cell for group_cells in cells for cell in group_cells]
        orders = [cell.argsort(axis=1) for cell in flat]
        fit = self.inner.fit([np.sort(cell, axis=1) for cell in flat])
        # The statistic takes sorted rows, so put its influence values back in the subjects' order.
        for x, order in zip(fit.influence, orders, strict=True):
            np.put_along_axis(x, order[None], x.copy(), 2)
        n_visits = len(self._visits)
        # Joint influence values already have a row for every cell, so a subject's visits add up.
        join = sum if fit.is_joint else np.concatenate
        influence: Any = [
            join(fit.influence[i : i + n_visits]) for i in range(0, len(flat), n_visits)
        ]
        return Fit(fit.theta.reshape(len(cells), n_visits, -1), influence)

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        return self.zero_rounding_errors(self.fit(rows).estimates(moments))

    def observed_influences(self) -> list[Floats]:
        return [x[:, 0] for x in AtVisits.fit(self, self._members).group_influence]

    @property
    def _members(self) -> Rows:
        """Each group's observed subjects, as (1, subject)."""
        return [np.flatnonzero(self.pool.codes == g)[None] for g in range(len(self.pool.sizes))]

    @property
    def degrees_of_freedom(self) -> Floats:
        return self.inner.degrees_of_freedom[:: len(self._visits)]

    @property
    def rows_footprint(self) -> int:
        return 2 * self.inner.rows_footprint + 4 * self._long_rows.size

    def described(self, estimates: Estimates) -> tuple[Floats, Floats]:
        by_cell = (x.reshape(-1, 1, 1) for x in (estimates.theta, estimates.variance))
        theta, errors = self.inner.described(Estimates(*by_cell))
        return theta.reshape(-1, self.dimension), errors.reshape(-1, self.dimension)


class ShuffledVisits(AtVisits):
    """The same statistic, when each subject's visits are permuted.

    A block of resamples is ``orders`` (resample, subject, visit): the visit from which each value
    is taken.
    """

    def __init__(self, make: Callable[[Pool], Parameter], pool: Pool, visits: tuple) -> None:
        super().__init__(make, pool, visits)
        self.traits = replace(self.traits, permutes_groups=False)

    @property
    def observed_resample(self) -> Integers:
        return np.tile(np.arange(self.dimension), (1, self.pool.n_rows, 1))

    def fit(self, orders: Any) -> Fit:
        rows = self._long_rows[orders.transpose(2, 0, 1), np.arange(self.pool.n_rows)]
        return self._of_cells([rows[..., subjects[0]] for subjects in self._members])

    def workload(self, moments: Moments) -> Workload:
        return Workload(super().workload(moments).footprint, at_least=16)
