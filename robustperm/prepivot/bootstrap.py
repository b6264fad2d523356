"""Bootstrap prepivoting (Fogarty 2021, section 3.4 and appendix B).

Every split meets the same bootstrap counts, with each group's values in sorted order. The
tail probability is then one fixed function of the split, so the test stays exact.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.engine.run import Workload, blocks_of
from robustperm.engine.tails import SortKey, SortKeys, Tolerance, at_least, count_true
from robustperm.parameters.base import Rows, drawn_rows
from robustperm.parameters.shared.estimates import Estimates, Moments
from robustperm.prepivot.base import Prepivot
from robustperm.schemes.base import Scheme
from robustperm.schemes.bootstrap import SharedDraws


class Bootstrap(Prepivot):
    """Ranks a split by how few of its own bootstrap draws are as extreme as it is."""

    needs_rows = True

    def __init__(
        self,
        inner: Prepivot,
        scheme: Scheme,
        n_draws: int,
        seed: int,
        layer: int,
        store: dict[Any, SharedDraws] | None,
    ) -> None:
        super().__init__(inner.form)
        self.moments = inner.moments
        self._inner = inner
        self._parameter = parameter = inner.form.hypothesis.parameter
        per_draw = self.form.footprint + parameter.estimates_footprint(self.moments)
        store = {} if store is None else store
        if (settings := (scheme.sizes, n_draws, seed, layer)) not in store:
            store[settings] = SharedDraws(scheme, n_draws, seed, layer, self._prepare, per_draw)
        self._draws = store[settings]

    def _prepare(self, counts: Integers) -> Any:
        return self._parameter.prepare_draws(counts)

    @property
    def workload(self) -> Workload:
        n_draws = self._draws.chunk_size
        footprint, least = self._parameter.draws_workload(n_draws, self.moments)
        # Few splits at a time when the inner layer is costly, so that Ctrl-C is felt.
        per_draw = self.form.footprint + self._inner.workload.footprint // 8
        return Workload(footprint + n_draws * per_draw, least)

    def sort_keys(self, values: Floats, estimates: Estimates, rows: Rows | None) -> SortKeys:
        assert rows is not None
        own = self._inner.sort_keys(values, estimates, rows)
        reference = tuple(SortKey(key.values[..., None], key.tolerance) for key in own)
        counts = np.zeros(own[0].values.shape)
        for sort_keys in self._keys_of_draws(rows):
            counts -= count_true(at_least(sort_keys, reference))
        return SortKey(counts, Tolerance(0, 0)), own[-1]

    def _keys_of_draws(self, rows: Rows) -> Iterator[SortKeys]:
        """The inner prepivot's keys, [tail, split, draw], a few draws at a time."""
        for drawn in self._parameter.on_draws(rows, self._draws, self.moments):
            yield self._inner.sort_keys(self.form.value(drawn), drawn, None)


class IteratedBootstrap(Bootstrap):
    """The outer layer of a double bootstrap (appendix C): each draw is itself resampled."""

    def _prepare(self, counts: Integers) -> Any:
        return self._parameter.positions(counts)

    @property
    def workload(self) -> Workload:
        return Workload(self._inner.workload.footprint * self._draws.chunk_size)

    def _keys_of_draws(self, rows: Rows) -> Iterator[SortKeys]:
        n_splits = len(rows[0])
        own = self._parameter.on_rows(rows, Moments.ESTIMATE).theta
        for chunk in self._draws:
            size = max(1, self._inner.workload.block_size() // n_splits)
            for draws in blocks_of(len(chunk[0]), size):
                picked = drawn_rows(rows, [positions[draws] for positions in chunk])
                drawn = self._parameter.on_rows(picked, self.moments)
                drawn = drawn._replace(theta=drawn.theta - own.repeat(len(draws), axis=-1))
                yield tuple(
                    SortKey(key.values.reshape(*key.values.shape[:-1], n_splits, -1), key.tolerance)
                    for key in self._inner.sort_keys(self.form.value(drawn), drawn, picked)
                )
