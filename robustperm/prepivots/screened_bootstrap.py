"""A fast path for `Bootstrap`, which stops drawing for a permutation once its rank is decided.

`Bootstrap` counts the c of B draws that are at least as extreme as a permutation's statistic
(Fogarty 2021, appendix B). A p-value needs to know only whether c lies below, within or above some
limits. If s of the first b draws are that extreme, then

    s <= c <= s + (B - b),

so the draws are taken in stages, and a permutation is dropped once this range misses the limits.

For means, a screen (`screening`, `joint_screening`) evaluates the draws in single precision, and
gives a lower and an upper bound on s. A permutation that these leave undecided is counted again in
double precision. The p-value therefore equals that of `Bootstrap`. The method is the library's own.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.forms.base import Form
from robustperm.prepivots.base import NoPrepivot, Prepivot
from robustperm.prepivots.joint_screening import JointScreen, Whitened
from robustperm.prepivots.screening import Screen, can_screen
from robustperm.resampling.bootstrap import SharedDraws
from robustperm.resampling.run import MEMORY_WORDS, Workload, blocks_of
from robustperm.resampling.tails import SortKey, SortKeys, Tolerance
from robustperm.statistics.base import Rows
from robustperm.statistics.estimates import Estimates, Moments


class FullBootstrap(Protocol):
    """The members of `Bootstrap` that the fast path uses."""

    form: Form
    moments: Moments
    inner: Prepivot
    draws: SharedDraws

    @property
    def workload(self) -> Workload: ...

    def count_as_extreme(self, inner_keys: SortKeys, rows: Rows, chunks: Iterable[Any]) -> Integers:
        """Count the draws in ``chunks`` that are at least as extreme as each permutation."""


class ScreenedBootstrap(Prepivot):
    """A bootstrap prepivot whose first key, -c, is right only from ``lowest`` to ``highest``."""

    needs_rows = True

    def __init__(self, bootstrap: FullBootstrap, lowest: Floats, highest: Floats) -> None:
        super().__init__(bootstrap.form)
        self.moments = bootstrap.moments
        self._bootstrap = bootstrap
        self._draws = bootstrap.draws
        self._n_rows = self.form.hypothesis.parameter.pool.n_rows
        # The limits on c, of shape (tail, 1).
        self._min_count = -highest[:, None]
        self._max_count = -lowest[:, None]

    def within(self, lowest: Floats, highest: Floats) -> Prepivot:
        return ScreenedBootstrap(self._bootstrap, lowest, highest)

    def sort_keys(self, values: Floats, estimates: Estimates, rows: Rows | None) -> SortKeys:
        assert rows is not None
        inner_keys = self._bootstrap.inner.sort_keys(values, estimates, rows)
        counts = self._count_until_decided(inner_keys, rows, self._screen(rows, values))
        return SortKey(-1.0 * counts, Tolerance(0, 0)), inner_keys[-1]

    def _count_until_decided(
        self, inner_keys: SortKeys, rows: Rows, screen: Screen | JointScreen | None
    ) -> Integers:
        """Return c where it is within the limits, and elsewhere a count on the same side of them.

        Shapes: result (tail, permutation).
        """
        n_draws = self._draws.count
        undecided = np.arange(len(rows[0]))
        lower, upper = np.zeros((2, *inner_keys[0].values.shape), np.int64)  # The bounds on s.
        start = 0
        while start < n_draws and len(undecided):
            stop = self._end_of_stage(start, screen)
            if screen is None:
                chunks = self._draws.between(start, stop)
                counts = self._bootstrap.count_as_extreme(
                    *_subset(inner_keys, rows, undecided), chunks
                )
                certain = possible = counts
            else:
                certain, possible = screen.counts(undecided, [x[start:stop] for x in self._weights])
            lower[:, undecided] += certain
            upper[:, undecided] += possible
            is_decided = (lower > self._max_count) | (upper + (n_draws - stop) < self._min_count)
            undecided = np.flatnonzero(~is_decided.all(axis=0))
            start = stop
        to_recount = undecided[(lower != upper)[:, undecided].any(axis=0)]
        for block in blocks_of(len(to_recount), self._double_precision_workload.block_size()):
            chosen = to_recount[block.start : block.stop]
            lower[:, chosen] = self._count_until_decided(*_subset(inner_keys, rows, chosen), None)
        return lower

    def _end_of_stage(self, start: int, screen: Screen | JointScreen | None) -> int:
        """Return the draw at which the next stage ends. The constants are tuned for speed."""
        n_draws = self._draws.count
        # No permutation can be decided by fewer draws than this.
        earliest = np.minimum(self._max_count, n_draws - self._min_count).max()
        growth = 1.3 if screen else 2.0  # A screen's stages are cheaper to set up.
        stop = int(growth * max(start, earliest)) + 16
        if screen is not None and stop >= start + screen.step:
            stop -= stop % screen.step
        return stop if stop < 0.85 * n_draws else n_draws  # Avoid a short last stage.

    # The choice of a single-precision screen.

    def _screen(self, rows: Rows, values: Floats) -> Screen | JointScreen | None:
        if self._whitened is not None:
            return JointScreen(self._whitened, rows, values)
        return None if self._weights is None else Screen(self.form, rows, values)

    @property
    def _may_screen(self) -> bool:
        """Whether the form itself is bootstrapped, and all the draws fit in memory."""
        n_words = self._draws.count * self._n_rows
        return isinstance(self._bootstrap.inner, NoPrepivot) and n_words <= MEMORY_WORDS

    @cached_property
    def _whitened(self) -> Whitened | None:
        """The data for a `JointScreen`, or None if that does not apply."""
        return Whitened.of(self.form) if self._may_screen else None

    @cached_property
    def _weights(self) -> Any:
        """The bootstrap weights for either screen, or None if neither applies."""
        if self._whitened is None and not (self._may_screen and can_screen(self.form)):
            return None
        return single_precision_weights(self._draws)

    # The sizes of the blocks of permutations (see `resampling.run`). The factors are tuned.

    @property
    def workload(self) -> Workload:
        if self._whitened is None:
            return self._double_precision_workload
        hypothesis = self.form.hypothesis
        for_data = 2 * hypothesis.dimension * self._n_rows
        for_draws = 4 * hypothesis.rank**2 * self._draws.count
        return Workload(for_data + for_draws, at_least=256)

    @property
    def _double_precision_workload(self) -> Workload:
        """The bootstrap's workload, in longer blocks because most permutations drop out early."""
        workload = self._bootstrap.workload
        if self._bootstrap.inner.needs_rows:  # A double bootstrap is slow even in short blocks.
            return workload
        factor = 2 if self._weights is None else 4
        return workload._replace(at_least=factor * workload.at_least)


def single_precision_weights(draws: SharedDraws) -> list[Floats]:
    """Return each group's bootstrap counts over its size. Shapes: (draw, observation)."""
    return [np.vstack(chunks, dtype=np.float32) for chunks in zip(*draws, strict=True)]


def _subset(keys: SortKeys, rows: Rows, chosen: Integers) -> tuple[SortKeys, Rows]:
    """Return the keys and the rows of the chosen permutations."""
    chosen_keys = tuple(SortKey(key.values[..., chosen], key.tolerance) for key in keys)
    return chosen_keys, [group[chosen] for group in rows]
