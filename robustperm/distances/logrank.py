"""The log-rank statistic: each group's events less those expected, over their variance.

At an event time, a stratum has d events among n rows at risk, of which a share p is in the group.
It expects d p of them, with the hypergeometric variance d p (1 - p) (n - d) / (n - 1). Taking that
variance anew in each resample keeps the test valid under unequal censoring (Neuhaus 1993).
"""

import numpy as np
from scipy import special

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits, unpack_bits
from robustperm.resampling.tails import Scores, SortKey, Tail, Tails, Tolerance, orient
from robustperm.statistics.estimates import packed_positions, quotient
from robustperm.statistics.pool import EPS, Pool

_SOLVING_PRECISION = 1e-9


@kernel
def _sweep(
    members: np.ndarray, steps: Integers, terms: Floats, excess: Floats, packed: Floats
) -> None:
    """``members[row, group, resample]`` goes back in time, stratum by stratum.

    ``steps[row]`` says whether it starts a stratum and whether it is an event. Where it completes
    an event time, ``terms[row]`` has n, d / n, and the variance's factor.
    """
    at_risk = np.zeros(excess.shape)
    for row in range(len(members)):
        if steps[row, 0]:
            at_risk[:] = 0.0
        is_event, (n, hazard, factor) = steps[row, 1], terms[row]
        for g in range(len(excess)):
            for r in range(excess.shape[1]):
                at_risk[g, r] += members[row, g, r]
                excess[g, r] += is_event * members[row, g, r] - hazard * at_risk[g, r]
        for g in range(len(excess) if factor else 0):
            for h in range(g + 1):
                entry, own = packed[g * (g + 1) // 2 + h], n * (g == h)
                for r in range(len(entry)):
                    entry[r] += factor * at_risk[g, r] * (own - at_risk[h, r])


class LogRank:
    """A chi-square, or for one side a z that is large where the other group survives longer."""

    def __init__(self, pool: Pool, reference: int, alternative: str) -> None:
        if alternative != "two-sided" and len(pool.sizes) > 2:
            raise ValueError(
                f"alternative={alternative!r} needs two groups; got {len(pool.sizes)}."
            )
        self.pool, self.reference, self.alternative = pool, reference, alternative
        self.tails: Tails = (Tail.LESS if alternative == "less" else Tail.GREATER,)
        self._others = [g for g in range(len(pool.sizes)) if g != reference]
        units, (times, censored) = pool.units, pool.values
        of_row = np.arange(pool.n_rows) if units is None else units.of_row
        strata = np.zeros_like(of_row) if units is None else units.strata[of_row]
        order = np.lexsort((-times, strata))
        self._units = of_row[order]
        self._steps, self._terms = _risk_sets(times[order], censored[order] == 0, strata[order])

    @property
    def workload(self) -> Workload:
        k = len(self._others)
        return Workload(k * self.pool.n_rows // 2 + 2 * k * k + 1, at_least=32)

    def _sums(self, splits: Splits) -> tuple[Floats, Floats]:
        """Of the groups but the reference: the excess events, and their covariance."""
        k = len(self._others)
        members = unpack_bits(splits.masks[self._others], self.pool.n_rows).transpose(2, 0, 1)
        members = np.ascontiguousarray(members[self._units]).view(np.uint8)
        excess, packed = np.zeros((k, len(splits))), np.zeros((k * (k + 1) // 2, len(splits)))
        _sweep(members, self._steps, self._terms, excess, packed)
        return excess, packed[packed_positions(k)]

    def key(self, values: Floats) -> SortKey:
        precision = max(self.pool.arithmetic_precision, _SOLVING_PRECISION)
        return SortKey(orient(values, self.tails), Tolerance(precision, precision))

    def score(self, resamples: Splits) -> Scores:
        excess, covariance = self._sums(resamples)
        excess[np.abs(excess) <= 64 * EPS * self.pool.n_rows] = 0.0
        z = _whitened(excess, covariance)
        values = (z * z).sum(axis=0) if self.alternative == "two-sided" else 0.0 - z[0]
        return Scores(values, (self.key(values),))

    def score_observed(self) -> Scores:
        return self.score(self.pool.observed)

    def excess_events(self) -> Floats:
        """Each group's observed events less the expected ones."""
        excess = self._sums(self.pool.observed)[0][:, 0]
        return np.insert(excess, self.reference, -excess.sum())

    @property
    def df(self) -> int:
        """A group that is never at risk at an event has no degree of freedom."""
        return max(
            1,
            int(
                np.linalg.matrix_rank(
                    self._sums(self.pool.observed)[1][..., 0], rtol=_SOLVING_PRECISION
                )
            ),
        )

    def asymptotic_pvalue(self) -> float:
        (value,) = self.score_observed().statistic
        if self.alternative == "two-sided":
            return float(special.chdtrc(self.df, value))
        return float(special.ndtr(value if self.alternative == "less" else -value))


def _whitened(excess: Floats, covariance: Floats) -> Floats:
    """In place, take from each group's excess what the earlier ones explain, and standardize it."""
    floors = _SOLVING_PRECISION * np.einsum("ggr->gr", covariance)
    for g, floor in enumerate(floors):
        variance = np.where(covariance[g, g] > floor, covariance[g, g], 0.0)
        slopes = quotient(covariance[g + 1 :, g], variance)
        excess[g + 1 :] -= slopes * excess[g]
        covariance[g + 1 :] -= slopes[:, None] * covariance[g]
        excess[g] = quotient(excess[g], np.sqrt(variance))
    return excess


def _risk_sets(times: Floats, is_event: np.ndarray, strata: Integers) -> tuple[Integers, Floats]:
    """The ``steps`` and ``terms`` of `_sweep`, which no resample changes."""
    starts = np.append(True, np.diff(strata) != 0)
    ends = np.flatnonzero(np.append(starts[1:] | (np.diff(times) != 0), True))
    n = ends + 1.0 - np.flatnonzero(starts)[starts.cumsum()[ends] - 1]
    d = np.diff(is_event.cumsum()[ends], prepend=0)
    terms = np.zeros((len(times), 3))
    terms[ends] = np.column_stack([n, d / n, d * (n - d) / (n * n * np.maximum(n - 1, 1))])
    return np.column_stack([starts, is_event]).astype(np.intp), terms
