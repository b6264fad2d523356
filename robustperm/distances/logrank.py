"""The stratified k-sample log-rank statistic, with its variance recomputed in every permutation.

At an event time in a stratum, n observations are at risk, n_g of them in group g, and there are d
events, d_g of them in group g. Summing over the event times and strata,

    U_g  = sum (d_g - d n_g / n)                                 (observed less expected events)
    V_gh = sum d (n - d) / (n² (n - 1)) * n_g (n [g = h] - n_h)  (hypergeometric covariance).

Here [g = h] is 1 or 0, and a time with n = 1 adds nothing to V. The statistic is U' V^- U over the
groups other than the reference, where V^- is a generalized inverse. For a one-sided test of two
groups, it is z = -U / sqrt(V), or 0 if V = 0. Recomputing V in each permutation keeps the test
asymptotically valid if censoring differs by group but is independent of survival (Neuhaus 1993).
"""

import numpy as np
from scipy import special

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits, unpack_bits
from robustperm.resampling.tails import Scores, SortKey, Tail, Tails, Tolerance, orient
from robustperm.statistics.estimates import divide_or_zero, packed_positions
from robustperm.statistics.pool import EPS, Pool

_SOLVING_PRECISION = 1e-9  # The relative tolerance for the rank of V, and for tied statistics.


@kernel
def _sweep(
    members: np.ndarray, flags: Integers, terms: Floats, excess: Floats, packed: Floats
) -> None:
    """Accumulate U in ``excess``, and the lower triangle of V in ``packed``.

    The observations run backwards in time within each stratum, so the risk set only grows.
    ``members`` has the 0/1 group indicators, and `_risk_sets` defines ``flags`` and ``terms``.

    Shapes: members (observation, group, resample); excess (group, resample); packed (entry,
    resample).
    """
    at_risk = np.zeros(excess.shape)
    for row in range(len(members)):
        if flags[row, 0]:
            at_risk[:] = 0.0
        is_event = flags[row, 1]
        n, hazard, factor = terms[row]
        for g in range(len(excess)):
            for r in range(excess.shape[1]):
                at_risk[g, r] += members[row, g, r]
                excess[g, r] += is_event * members[row, g, r] - hazard * at_risk[g, r]
        for g in range(len(excess) if factor else 0):  # Skipped where V gains nothing.
            for h in range(g + 1):
                entry = packed[g * (g + 1) // 2 + h]
                n_if_diagonal = n * (g == h)
                for r in range(len(entry)):
                    entry[r] += factor * at_risk[g, r] * (n_if_diagonal - at_risk[h, r])


class LogRank:
    """The log-rank statistic, as a `resampling.run.Scorer`.

    A two-sided test uses the chi-square. A one-sided test uses z, which is positive if the other
    group survives longer than the reference.
    """

    def __init__(self, pool: Pool, reference: int, alternative: str) -> None:
        if alternative != "two-sided" and len(pool.sizes) > 2:
            raise ValueError(
                f"alternative={alternative!r} needs two groups; got {len(pool.sizes)}."
            )
        self.pool = pool
        self.reference = reference
        self.alternative = alternative
        self.tails: Tails = (Tail.LESS if alternative == "less" else Tail.GREATER,)
        self._others = [g for g in range(len(pool.sizes)) if g != reference]
        units = pool.units
        times, censored = pool.values
        unit_of_row = np.arange(pool.n_rows) if units is None else units.of_row
        strata = np.zeros_like(unit_of_row) if units is None else units.strata[unit_of_row]
        order = np.lexsort((-times, strata))
        self._units = unit_of_row[order]
        self._flags, self._terms = _risk_sets(times[order], censored[order] == 0, strata[order])

    @property
    def workload(self) -> Workload:
        k = len(self._others)
        return Workload(k * self.pool.n_rows // 2 + 2 * k * k + 1, at_least=32)

    def _excess_and_covariance(self, splits: Splits) -> tuple[Floats, Floats]:
        """Return U (group, resample) and V (group, group, resample), without the reference."""
        k = len(self._others)
        members = unpack_bits(splits.masks[self._others], self.pool.n_rows).transpose(2, 0, 1)
        members = np.ascontiguousarray(members[self._units]).view(np.uint8)
        excess = np.zeros((k, len(splits)))
        packed = np.zeros((k * (k + 1) // 2, len(splits)))
        _sweep(members, self._flags, self._terms, excess, packed)
        return excess, packed[packed_positions(k)]

    def key(self, values: Floats) -> SortKey:
        precision = max(self.pool.arithmetic_precision, _SOLVING_PRECISION)
        return SortKey(orient(values, self.tails), Tolerance(precision, precision))

    def score(self, resamples: Splits) -> Scores:
        excess, covariance = self._excess_and_covariance(resamples)
        excess[np.abs(excess) <= 64 * EPS * self.pool.n_rows] = 0.0  # Only rounding error.
        z = _whitened(excess, covariance)
        # Subtracting from 0.0 negates the one z of two groups without giving -0.0.
        values = (z * z).sum(axis=0) if self.alternative == "two-sided" else 0.0 - z[0]
        return Scores(values, (self.key(values),))

    def score_observed(self) -> Scores:
        return self.score(self.pool.observed)

    def excess_events(self) -> Floats:
        """Return the observed less the expected events of every group, the reference included."""
        excess = self._excess_and_covariance(self.pool.observed)[0][:, 0]
        return np.insert(excess, self.reference, -excess.sum())

    def risk_sets(self) -> tuple[Floats, Floats, Floats]:
        """Return the numbers at risk (event time, group), and the events by time and by group."""
        members = unpack_bits(self.pool.observed.masks, self.pool.n_rows)[:, 0].T[self._units]
        totals = np.vstack([np.zeros(members.shape[1]), members.cumsum(axis=0)])
        starts, is_event = self._flags.T
        (times,) = self._terms[:, 1].nonzero()
        first = np.flatnonzero(starts)[starts.cumsum()[times] - 1]
        n, hazard, _ = self._terms[times].T
        return totals[times + 1] - totals[first], np.rint(n * hazard), is_event @ (1.0 * members)

    @property
    def df(self) -> int:
        """The degrees of freedom: the rank of the observed V, and at least 1.

        A group that is never at risk at an event time adds no degree of freedom.
        """
        covariance = self._excess_and_covariance(self.pool.observed)[1][..., 0]
        return max(1, int(np.linalg.matrix_rank(covariance, rtol=_SOLVING_PRECISION)))

    def asymptotic_pvalue(self) -> float:
        """Return the p-value from the chi-square distribution, or the normal if one-sided."""
        (value,) = self.score_observed().statistic
        if self.alternative == "two-sided":
            return float(special.chdtrc(self.df, value))
        return float(special.ndtr(value if self.alternative == "less" else -value))


def _whitened(excess: Floats, covariance: Floats) -> Floats:
    """Return z with z'z = U' V^- U, by Gaussian elimination. Both arguments are overwritten.

    z_g is the standardized residual of U_g given the earlier groups, or 0 if that has no variance.
    """
    floors = _SOLVING_PRECISION * np.einsum("ggr->gr", covariance)
    for g, floor in enumerate(floors):
        variance = np.where(covariance[g, g] > floor, covariance[g, g], 0.0)
        slopes = divide_or_zero(covariance[g + 1 :, g], variance)
        excess[g + 1 :] -= slopes * excess[g]
        covariance[g + 1 :] -= slopes[:, None] * covariance[g]
        excess[g] = divide_or_zero(excess[g], np.sqrt(variance))
    return excess


def _risk_sets(times: Floats, is_event: np.ndarray, strata: Integers) -> tuple[Integers, Floats]:
    """Return the inputs of `_sweep` that no permutation changes.

    The data are sorted by stratum and then by descending time. ``flags[row]`` is (starts a stratum,
    is an event). ``terms[row]`` is (n, d / n, d (n - d) / (n² (n - 1))) at the last of the
    observations with one time, and 0 at the others.
    """
    starts = np.append(True, np.diff(strata) != 0)
    ends = np.flatnonzero(np.append(starts[1:] | (np.diff(times) != 0), True))
    n = ends + 1.0 - np.flatnonzero(starts)[starts.cumsum()[ends] - 1]
    d = np.diff(is_event.cumsum()[ends], prepend=0)
    terms = np.zeros((len(times), 3))
    terms[ends] = np.column_stack([n, d / n, d * (n - d) / (n * n * np.maximum(n - 1, 1))])
    return np.column_stack([starts, is_event]).astype(np.intp), terms
