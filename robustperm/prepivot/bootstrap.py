"""Bootstrap prepivoting (Fogarty 2021, section 3.4 and appendix B).

Every split meets the same bootstrap counts, with each group's values in sorted order. The
tail probability is then one fixed function of the split, so the test stays exact.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.engine.run import Workload, blocks_of
from robustperm.engine.tails import Evidence, Key, Tolerance, at_least, count_true
from robustperm.parameters.base import Rows, drawn_rows
from robustperm.parameters.shared.estimates import Estimates, Order
from robustperm.prepivot.base import Ranking
from robustperm.schemes.bootstrap import SharedDraws, counts_to_positions


class Bootstrap(Ranking):
    """Ranks a split by how few of its own bootstrap draws are as extreme as it is."""

    needs_rows = True

    def __init__(
        self,
        inner: Ranking,
        n_draws: int,
        seed: int,
        layer: int,
        store: dict[Any, SharedDraws] | None,
    ) -> None:
        super().__init__(inner.form)
        self.order = inner.order
        self._inner = inner
        self._estimator = estimator = inner.form.hypothesis.estimator
        per_draw = self.form.footprint + estimator.estimates_footprint(self.order)
        store, settings = (
            {} if store is None else store,
            (estimator.pool.sizes, n_draws, seed, layer),
        )
        if settings not in store:
            store[settings] = SharedDraws(*settings, self._prepare, per_draw)
        self._draws = store[settings]

    def _prepare(self, counts: Integers) -> Any:
        return self._estimator.prepare_draws(counts)

    @property
    def workload(self) -> Workload:
        n_draws = self._draws.chunk_size
        footprint, least = self._estimator.draws_workload(n_draws, self.order)
        # Few splits at a time when the inner layer is costly, so that Ctrl-C is felt.
        per_draw = self.form.footprint + self._inner.workload.footprint // 8
        return Workload(footprint + n_draws * per_draw, least)

    def evidence(self, values: Floats, estimates: Estimates, rows: Rows | None) -> Evidence:
        assert rows is not None
        own = self._inner.evidence(values, estimates, rows)
        reference = tuple(Key(key.values[..., None], key.tolerance) for key in own)
        counts = np.zeros(own[0].values.shape)
        for evidence in self._evidence_of_draws(rows):
            counts -= count_true(at_least(evidence, reference))
        return Key(counts, Tolerance(0, 0)), own[-1]

    def _evidence_of_draws(self, rows: Rows) -> Iterator[Evidence]:
        """The inner ranking's evidence, [tail, split, draw], a few draws at a time."""
        for drawn in self._estimator.on_draws(rows, self._draws, self.order):
            yield self._inner.evidence(self.form.value(drawn), drawn, None)


class IteratedBootstrap(Bootstrap):
    """The outer layer of a double bootstrap (appendix C): each draw is itself resampled."""

    def _prepare(self, counts: Integers) -> Any:
        return counts_to_positions(counts)

    @property
    def workload(self) -> Workload:
        return Workload(self._inner.workload.footprint * self._draws.chunk_size)

    def _evidence_of_draws(self, rows: Rows) -> Iterator[Evidence]:
        n_splits = len(rows[0])
        own = self._estimator.on_rows(rows, Order.ESTIMATE).theta
        for chunk in self._draws:
            size = max(1, self._inner.workload.block_size() // n_splits)
            for draws in blocks_of(len(chunk[0]), size):
                picked = drawn_rows(rows, [positions[draws] for positions in chunk])
                drawn = self._estimator.on_rows(picked, self.order)
                drawn = drawn._replace(theta=drawn.theta - own.repeat(len(draws), axis=-1))
                yield tuple(
                    Key(key.values.reshape(*key.values.shape[:-1], n_splits, -1), key.tolerance)
                    for key in self._inner.evidence(self.form.value(drawn), drawn, picked)
                )
