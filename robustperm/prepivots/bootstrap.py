"""Bootstrap prepivoting (Fogarty 2021, section 3.4, equations 5 and 6, and appendix B).

Let T = g(theta, eta) be the test statistic of a permuted sample, where theta holds the groups'
estimates and eta standardizes them. For the observed sample and for every permutation:

    1. draw B bootstrap samples, each with replacement within the permuted groups;
    2. compute T*_b = g(theta*_b - theta, eta*_b) on each draw (equation 5);
    3. count c = #{b: T*_b >= T}.

Then c / B estimates the tail probability 1 - J(T) of equation 6, and the permutation test takes a
small c as extreme. In a chain of prepivots, T is itself already prepivoted.

This departs from the paper in three ways. A draw that ties with T counts in the tail. Ties in c are
broken by a test statistic. And all permutations share the same bootstrap counts, applied to each
group's sorted values. So c is a fixed function of the permutation, and the test stays exact if the
groups are exchangeable.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.prepivots.base import Prepivot
from robustperm.prepivots.screened_bootstrap import ScreenedBootstrap
from robustperm.resampling.bootstrap import SharedDraws
from robustperm.resampling.run import Workload, blocks_of
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.tails import SortKey, SortKeys, Tolerance, at_least, count_true
from robustperm.statistics.base import Rows
from robustperm.statistics.bootstrap import Draws, drawn_rows, draws_of
from robustperm.statistics.estimates import Estimates, Moments


class Bootstrap(Prepivot):
    """The prepivot that ranks a permutation by how few of its bootstrap draws are as extreme.

    ``inner`` gives the statistic T that is bootstrapped. ``layer`` numbers the bootstraps of a
    chain, and ``store`` is an optional cache of draws that several tests share.
    """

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
        self.inner = inner
        self._parameter = inner.form.hypothesis.parameter
        self._estimator = self._choose_estimator()
        per_draw = self.form.footprint + self._parameter.estimates_footprint(self.moments)
        store = {} if store is None else store
        if (settings := (scheme.sizes, n_draws, seed, layer)) not in store:
            store[settings] = SharedDraws(scheme, n_draws, seed, layer, self._prepare, per_draw)
        self.draws = store[settings]  # Step 1.

    def _choose_estimator(self) -> Draws:
        return draws_of(self._parameter)

    def sort_keys(self, values: Floats, estimates: Estimates, rows: Rows | None) -> SortKeys:
        """Return -c, so that larger is more extreme, and the statistic that breaks its ties."""
        assert rows is not None
        inner_keys = self.inner.sort_keys(values, estimates, rows)
        counts = self.count_as_extreme(inner_keys, rows, self.draws)
        return SortKey(-1.0 * counts, Tolerance(0, 0)), inner_keys[-1]

    def keys_of_draws(self, rows: Rows, chunks: Iterable[Any]) -> Iterator[SortKeys]:
        """Yield T* for a few draws at a time (step 2). Shapes: keys (tail, permutation, draw)."""
        for centred in self._estimator.estimates(rows, chunks, self.moments):  # theta* - theta
            yield self.inner.sort_keys(self.form.value(centred), centred, None)

    def count_as_extreme(self, inner_keys: SortKeys, rows: Rows, chunks: Iterable[Any]) -> Integers:
        """Count the draws in ``chunks`` with T* >= T (step 3). Shapes: (tail, permutation)."""
        reference = tuple(SortKey(key.values[..., None], key.tolerance) for key in inner_keys)
        counts = np.zeros(inner_keys[0].values.shape, np.int64)
        for drawn_keys in self.keys_of_draws(rows, chunks):
            counts += count_true(at_least(drawn_keys, reference))
        return counts

    def within(self, lowest: Floats, highest: Floats) -> Prepivot:
        return ScreenedBootstrap(self, lowest, highest)

    @property
    def workload(self) -> Workload:
        n_draws = self.draws.chunk_size
        footprint, min_block_size = self._estimator.workload(n_draws, self.moments)
        # The inner prepivot's term is nominal: it shortens the blocks of permutations (see
        # `resampling.run`) if that prepivot is costly, so that Ctrl-C takes effect promptly.
        per_draw = self.form.footprint + self.inner.workload.footprint // 8
        return Workload(footprint + n_draws * per_draw, min_block_size)

    def _prepare(self, counts: Integers) -> Any:
        return self._estimator.prepare(counts)


class IteratedBootstrap(Bootstrap):
    """The outer layer of a double bootstrap (appendix C), whose ``inner`` resamples each draw.

    Here T* is the inner layer's -c, computed with the draw in the place of the permuted sample.
    """

    def keys_of_draws(self, rows: Rows, chunks: Iterable[Any]) -> Iterator[SortKeys]:
        n_splits = len(rows[0])
        theta = self._parameter.on_rows(rows, Moments.ESTIMATE).theta
        for chunk in chunks:
            size = max(1, self.inner.workload.block_size() // n_splits)
            for draws in blocks_of(len(chunk[0]), size):
                sample_rows = drawn_rows(rows, [positions[draws] for positions in chunk])
                drawn = self._parameter.on_rows(sample_rows, self.moments)
                centred = drawn._replace(theta=drawn.theta - theta.repeat(len(draws), axis=-1))
                yield tuple(
                    SortKey(key.values.reshape(*key.values.shape[:-1], n_splits, -1), key.tolerance)
                    for key in self.inner.sort_keys(self.form.value(centred), centred, sample_rows)
                )

    @property
    def workload(self) -> Workload:
        return Workload(self.inner.workload.footprint * self.draws.chunk_size)

    def _prepare(self, counts: Integers) -> Any:
        return self._estimator.positions(counts)
