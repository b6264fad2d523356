"""A fast path for the mean of a large sample with mostly tied values, such as conversions.

A run is a stretch of the sorted pool with one value and one group. `TiedSplits` holds how many
observations of each long run go to each group, so a group's sum is

    sum(count * value) over the runs + the sum of its other observations.

Up to rounding, the result equals that of `Mean` on the same permutations.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm.resampling.ties import TiedPermutations, TiedSplits
from robustperm.statistics.base import Parameter, recomputed
from robustperm.statistics.curves import Curves, curves_of_means
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.mean import Mean
from robustperm.statistics.pool import Pool

_MIN_RUN_LENGTH = 2000  # Drawing a run's count costs about as much as this many observations.
_MIN_TIED = 50_000  # The fewest observations in long runs for which this path is used.
_MAX_UNTIED = 0.1  # The largest proportion of observations outside long runs.


def long_runs(parameter: Parameter) -> list[slice]:
    """Return the long runs, or an empty list if the fast path would not save time.

    A run lies within one group, so it stays tied when the groups are shifted.
    """
    pool = parameter.pool
    if type(parameter) is not Mean or parameter.dimension > 1 or pool.n_rows < _MIN_TIED:
        return []
    changes = np.flatnonzero((np.diff(pool.values[0]) != 0) | (np.diff(pool.codes) != 0))
    edges = np.concatenate([[0], changes + 1, [pool.n_rows]])
    long = np.flatnonzero(np.diff(edges) >= _MIN_RUN_LENGTH)
    n_tied = np.diff(edges)[long].sum()
    if n_tied < max(_MIN_TIED, (1 - _MAX_UNTIED) * pool.n_rows):
        return []
    return list(map(slice, edges[long].tolist(), edges[long + 1].tolist()))


class TiedMean(Mean):
    """A mean that sums `TiedSplits` by their counts, if its data are constant within each run."""

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self._cached_runs: dict[TiedPermutations, Floats | None] = {}

    def _condensed(self, splits: Any) -> Floats | None:
        """Return the centred value and the group of each run, and then of each other observation.

        Return None if the fast path does not apply. Shapes: (2, run or observation).
        """
        if not isinstance(splits, TiedSplits):
            return None
        if (scheme := splits.scheme) not in self._cached_runs:
            columns = self.centred[0], self.pool.in_drawn_order(self.pool.codes)
            is_tied = not any(np.ptp(x[run]) for x in columns for run in scheme.runs)
            rows = np.append([run.start for run in scheme.runs], scheme.other_rows)
            self._cached_runs[scheme] = np.array([x[rows] for x in columns]) if is_tied else None
        return self._cached_runs[scheme]

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        if (condensed := self._condensed(splits)) is None:
            return super().on_splits(splits, moments)
        sizes = np.array(splits.sizes, float)[:, None, None]
        sums = splits.sums(self.stacked_features(condensed[:1], moments))
        estimates, cancelled = self.combine(sums / sizes, sizes, moments)
        return recomputed(
            estimates,
            np.logical_or.reduce(cancelled),
            self.rows_footprint,
            lambda batch: self.on_rows(self.pool.rows(splits.select(batch)), moments),
        )

    def curves_of(self, contrast: Floats) -> Callable[[Any], Curves]:
        effect = contrast @ self.on_observed(Moments.ESTIMATE).theta.ravel()
        return partial(self._curves, contrast, float(effect), self.centred.mean())

    def _curves(self, contrast: Floats, effect: float, mean: float, splits: Any) -> Curves:
        """Return the `Curves` of a batch of permutations, with r and o as defined in `curves`."""
        if (condensed := self._condensed(splits)) is None:
            return super().curves_of(contrast)(splits)
        shifts = contrast / (contrast @ contrast)
        sizes = np.array(splits.sizes, float)
        o = (shifts - np.average(shifts, weights=sizes))[condensed[1].astype(np.intp)]
        r = condensed[0] - mean - effect * o
        return curves_of_means(splits.sums(np.array([r, o, r * r, r * o, o * o])), sizes, contrast)
