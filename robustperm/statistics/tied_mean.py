"""The mean of a large sample whose rows are mostly tied, as conversions and revenue are."""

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

_SHORTEST_RUN = 2000  # Its count costs about as much to draw as this many rows do to visit.
_FEWEST_TIED = 50_000  # Rows.
_MOST_LOOSE = 0.1  # Of the rows.


def long_runs(parameter: Parameter) -> list[slice]:
    """Of rows with one value and one group, which a shift keeps tied. None unless they pay."""
    pool = parameter.pool
    if type(parameter) is not Mean or parameter.dimension > 1 or pool.n_rows < _FEWEST_TIED:
        return []
    changes = np.flatnonzero((np.diff(pool.values[0]) != 0) | (np.diff(pool.codes) != 0))
    edges = np.concatenate([[0], changes + 1, [pool.n_rows]])
    long = np.flatnonzero(np.diff(edges) >= _SHORTEST_RUN)
    n_tied = np.diff(edges)[long].sum()
    if n_tied < max(_FEWEST_TIED, (1 - _MOST_LOOSE) * pool.n_rows):
        return []
    return list(map(slice, edges[long].tolist(), edges[long + 1].tolist()))


class TiedMean(Mean):
    """It meets `TiedSplits` by their counts, if its own rows are equal throughout their runs."""

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool)
        self._known: dict[TiedPermutations, Floats | None] = {}

    def _condensed(self, splits: Any) -> Floats | None:
        """The centred values and the groups, of each run and then each loose row."""
        if not isinstance(splits, TiedSplits):
            return None
        if (scheme := splits.scheme) not in self._known:
            columns = self.centred[0], self.pool.in_drawn_order(self.pool.codes)
            is_tied = not any(np.ptp(x[run]) for x in columns for run in scheme.runs)
            rows = np.append([run.start for run in scheme.runs], scheme.other_rows)
            self._known[scheme] = np.array([x[rows] for x in columns]) if is_tied else None
        return self._known[scheme]

    def on_splits(self, splits: Any, moments: Moments) -> Estimates:
        if (rows := self._condensed(splits)) is None:
            return super().on_splits(splits, moments)
        sizes = np.array(splits.sizes, float)[:, None, None]
        sums = splits.sums(self.stacked_features(rows[:1], moments))
        estimates, doubtful = self.combine(sums / sizes, sizes, moments)
        return recomputed(
            estimates,
            np.logical_or.reduce(doubtful),
            self.rows_footprint,
            lambda chosen: self.on_rows(self.pool.rows(splits.select(chosen)), moments),
        )

    def curves_of(self, contrast: Floats) -> Callable[[Any], Curves]:
        effect = contrast @ self.on_observed(Moments.ESTIMATE).theta.ravel()
        return partial(self._curves, contrast, float(effect), self.centred.mean())

    def _curves(self, contrast: Floats, effect: float, mean: float, splits: Any) -> Curves:
        if (rows := self._condensed(splits)) is None:
            return super().curves_of(contrast)(splits)
        moves, sizes = contrast / (contrast @ contrast), np.array(splits.sizes, float)
        o = (moves - np.average(moves, weights=sizes))[rows[1].astype(np.intp)]
        r = rows[0] - mean - effect * o
        return curves_of_means(splits.sums(np.array([r, o, r * r, r * o, o * o])), sizes, contrast)
