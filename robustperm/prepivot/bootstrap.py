"""Bootstrap prepivoting (Fogarty 2021, section 3.4 and appendix B).

Every split meets the same bootstrap counts, with each group's values in sorted order. The
tail probability is then one fixed function of the split, so the test stays exact.
"""

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.prepivot.base import Ranking
from robustperm.resampling.bootstrap import SharedDraws
from robustperm.resampling.engine import Workload
from robustperm.resampling.tails import Evidence, Key, Tolerance, at_least
from robustperm.statistics.base import Rows
from robustperm.statistics.estimates import Estimates


class Bootstrap(Ranking):
    """Ranks a split by how few of its own bootstrap draws are as extreme as it is."""

    needs_rows = True

    def __init__(self, inner: Ranking, n_draws: int, seed: int) -> None:
        super().__init__(inner.form)
        self.order = inner.order
        self.description = f"bootstrap, {n_draws:,} draws"
        self._inner = inner
        self._estimator = inner.form.hypothesis.estimator
        sizes = self._estimator.pool.sizes
        self._draws = SharedDraws(sizes, n_draws, seed, 0, self._estimator.prepare_draws)

    @property
    def workload(self) -> Workload:
        return self._estimator.draws_workload(self._draws.chunk_size, self.order)

    def evidence(self, values: Floats, estimates: Estimates, rows: Rows | None) -> Evidence:
        assert rows is not None
        own = self._inner.evidence(values, estimates, rows)
        return Key(-self._count_as_extreme(own, rows).astype(float), Tolerance(0, 0)), own[-1]

    def _count_as_extreme(self, own: Evidence, rows: Rows) -> Integers:
        reference = tuple(Key(key.values[..., None], key.tolerance) for key in own)
        counts = np.zeros(own[0].values.shape, np.int64)
        for drawn in self._estimator.on_draws(rows, self._draws, self.order):
            evidence = self._inner.evidence(self.form.value(drawn), drawn, None)
            counts += at_least(evidence, reference).sum(axis=-1, dtype=np.int32)
        return counts
