"""Bootstrap prepivoting (Fogarty 2021, section 3.4 and appendix B).

Every split meets the same bootstrap counts, with each group's values in sorted order. The
tail probability is then one fixed function of the split, so the test stays exact.
"""

import copy
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.prepivots.base import NoPrepivot, Prepivot
from robustperm.prepivots.joint_screening import JointScreen, Whitened
from robustperm.prepivots.screening import Screen, can_screen
from robustperm.resampling.bootstrap import SharedDraws
from robustperm.resampling.run import MEMORY_WORDS, Workload, blocks_of
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.tails import SortKey, SortKeys, Tolerance, at_least, count_true
from robustperm.statistics.base import Rows
from robustperm.statistics.bootstrap import drawn_rows, draws_of
from robustperm.statistics.estimates import Estimates, Moments


class Bootstrap(Prepivot):
    """Ranks a split by how few of its own bootstrap draws are as extreme as it is."""

    needs_rows = True
    _limits: tuple[Floats, Floats] | None = None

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
        self._bootstrap = draws_of(parameter)
        per_draw = self.form.footprint + parameter.estimates_footprint(self.moments)
        store = {} if store is None else store
        if (settings := (scheme.sizes, n_draws, seed, layer)) not in store:
            store[settings] = SharedDraws(scheme, n_draws, seed, layer, self._prepare, per_draw)
        self._draws = store[settings]

    def _prepare(self, counts: Integers) -> Any:
        return self._bootstrap.prepare(counts)

    @property
    def workload(self) -> Workload:
        if self._limits is None or self._whitened is None:
            return self._unscreened_workload
        hypothesis, n_rows = self.form.hypothesis, self._parameter.pool.n_rows
        footprint = 2 * hypothesis.dimension * n_rows + 4 * hypothesis.rank**2 * self._draws.count
        return Workload(footprint, at_least=256)

    @property
    def _unscreened_workload(self) -> Workload:
        n_draws = self._draws.chunk_size
        footprint, least = self._bootstrap.workload(n_draws, self.moments)
        # Few splits at a time when the inner layer is costly, so that Ctrl-C is felt.
        per_draw = self.form.footprint + self._inner.workload.footprint // 8
        if self._limits is not None:  # Most splits drop out early, so a block can be longer.
            least *= 2 if self._singles is None else 4
        return Workload(footprint + n_draws * per_draw, least)

    def within(self, lowest: Floats, highest: Floats) -> "Bootstrap":
        other = copy.copy(self)
        other._limits = -highest[:, None], -lowest[:, None]
        return other

    def sort_keys(self, values: Floats, estimates: Estimates, rows: Rows | None) -> SortKeys:
        assert rows is not None
        own = self._inner.sort_keys(values, estimates, rows)
        if self._limits is None:
            counts = self._count(own, rows, self._draws, slice(None))
        else:
            counts = self._count_until_decided(own, rows, self._screen(rows, values))
        return SortKey(-1.0 * counts, Tolerance(0, 0)), own[-1]

    def _count(self, own: SortKeys, rows: Rows, chunks: Iterable[Any], chosen: Any) -> Integers:
        """``counts[tail, split]`` of the draws that reach the chosen splits."""
        reference = tuple(SortKey(x.values[..., chosen, None], x.tolerance) for x in own)
        counts = np.zeros(reference[0].values.shape[:-1], np.int64)
        for sort_keys in self._keys_of_draws([group[chosen] for group in rows], chunks):
            counts += count_true(at_least(sort_keys, reference))
        return counts

    def _count_until_decided(
        self, own: SortKeys, rows: Rows, screen: Screen | JointScreen | None
    ) -> Integers:
        """A split drops out once its count is sure to end below the limits or above them."""
        assert self._limits is not None
        fewest, most = self._limits
        total, undecided = self._draws.count, np.arange(len(rows[0]))
        sure, possible = np.zeros((2, *own[0].values.shape), np.int64)
        earliest = np.minimum(most, total - fewest).max()  # No split can drop out sooner.
        growth = 1.3 if screen else 2.0  # By what a stage costs to prepare.
        start = 0
        while start < total and len(undecided):
            stop = int(growth * max(start, earliest)) + 16
            stop -= 0 if screen is None or stop < start + screen.step else stop % screen.step
            stop = stop if stop < 0.85 * total else total
            if screen is None:
                found = self._count(own, rows, self._draws.between(start, stop), undecided)
                least = greatest = found
            else:
                least, greatest = screen.counts(undecided, [x[start:stop] for x in self._singles])
            sure[:, undecided] += least
            possible[:, undecided] += greatest
            is_out = (sure > most) | (possible + (total - stop) < fewest)
            start, undecided = stop, np.flatnonzero(~is_out.all(axis=0))
        unsure = undecided[(sure != possible)[:, undecided].any(axis=0)]
        for part in blocks_of(len(unsure), self._unscreened_workload.block_size()):
            chosen = unsure[part.start : part.stop]
            keys = tuple(SortKey(x.values[..., chosen], x.tolerance) for x in own)
            sure[:, chosen] = self._count_until_decided(keys, [x[chosen] for x in rows], None)
        return sure

    def _screen(self, rows: Rows, values: Floats) -> Screen | JointScreen | None:
        if self._whitened is not None:
            return JointScreen(self._whitened, rows, values)
        return None if self._singles is None else Screen(self.form, rows, values)

    @property
    def _may_screen(self) -> bool:
        n_words = self._draws.count * self._parameter.pool.n_rows
        return isinstance(self._inner, NoPrepivot) and n_words <= MEMORY_WORDS

    @cached_property
    def _whitened(self) -> Whitened | None:
        return Whitened.of(self.form) if self._may_screen else None

    @cached_property
    def _singles(self) -> Any:
        """Each group's weights ``[draw, row]`` in single precision, if a screen applies."""
        if self._whitened is None and not (self._may_screen and can_screen(self.form)):
            return None
        return [np.vstack(each, dtype=np.float32) for each in zip(*self._draws, strict=True)]

    def _keys_of_draws(self, rows: Rows, chunks: Iterable[Any]) -> Iterator[SortKeys]:
        """The inner prepivot's keys, [tail, split, draw], a few draws at a time."""
        for drawn in self._bootstrap.estimates(rows, chunks, self.moments):
            yield self._inner.sort_keys(self.form.value(drawn), drawn, None)


class IteratedBootstrap(Bootstrap):
    """The outer layer of a double bootstrap (appendix C): each draw is itself resampled."""

    def _prepare(self, counts: Integers) -> Any:
        return self._bootstrap.positions(counts)

    @property
    def workload(self) -> Workload:
        return Workload(self._inner.workload.footprint * self._draws.chunk_size)

    def _keys_of_draws(self, rows: Rows, chunks: Iterable[Any]) -> Iterator[SortKeys]:
        n_splits = len(rows[0])
        own = self._parameter.on_rows(rows, Moments.ESTIMATE).theta
        for chunk in chunks:
            size = max(1, self._inner.workload.block_size() // n_splits)
            for draws in blocks_of(len(chunk[0]), size):
                picked = drawn_rows(rows, [positions[draws] for positions in chunk])
                drawn = self._parameter.on_rows(picked, self.moments)
                drawn = drawn._replace(theta=drawn.theta - own.repeat(len(draws), axis=-1))
                yield tuple(
                    SortKey(key.values.reshape(*key.values.shape[:-1], n_splits, -1), key.tolerance)
                    for key in self._inner.sort_keys(self.form.value(drawn), drawn, picked)
                )
