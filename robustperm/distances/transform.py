"""Khmaladze's martingale transform of the two-sample empirical process.

The transform (Chung and Olivares 2019, section 3, equation 13) is computed by recursive residuals
(section 3.1, equation 17). Each increment of the process is replaced by its residual from a
regression on (1, g) over that increment and all later ones, where g = f'/f is the density score.
This removes, to first order, the effect of an error in the estimated shift.

Level j is the j-th distinct value among the N pooled observations. It has the score g_j and holds
t_j observations, c_j of them in one group. The increments are proportional to c_j less a multiple
of t_j, which the intercept absorbs, so the counts take their place. With sums over k >= j,

    R_j = sum t_k,    gbar_j = sum t_k g_k / R_j,    S_j = sum t_k (g_k - gbar_j)²,
    b_j = sum (g_k - gbar_j) c_k / (S_j + lambda),
    e_j = c_j - t_j * (sum c_k / R_j + b_j (g_j - gbar_j)).

The slope b_j is 0 where its denominator is negligible. The transformed process is proportional to
e_1 + ... + e_j. The last regressions have too few observations, so e_j = 0 for the levels whose
midpoint lies beyond the proportion `Variant.stop` of the pooled sample.

`UNDAMPED` is the paper's method, with lambda = 0, but for that truncation. `DAMPED` is this
library's own, with the heuristic ridge penalty lambda = 40 S_1 / sqrt(N). A damped slope leaves
some of the score in the residuals, so the counts are first regressed on the centred score over the
whole sample: c_j becomes c_j - t_j g_j (g . c) / S_1, where g . c = sum g_k c_k over all levels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers
from robustperm.distances.brownian import integral_tail, supremum_tail

# The simulated Brownian motion behind the asymptotic p-value of the damped transform.
_MAX_STEPS = 256
_N_PATHS = 2**14
# The expected shortfall of a Brownian motion's maximum over a grid from its maximum over all
# times, in standard deviations of one step: -zeta(1/2) / sqrt(2 pi).
_DISCRETE_MAX_CORRECTION = 0.5826


class Variant(NamedTuple):
    """The tuning constants of the transform."""

    stop: float  # The proportion of the pooled sample after which the process is truncated.
    ridge: float  # The penalty on the slopes is lambda = ridge * S_1 / sqrt(N).


DAMPED = Variant(stop=0.98, ridge=40.0)
UNDAMPED = Variant(stop=0.95, ridge=0.0)


@kernel
def _max_abs_path(counts: Floats, terms: Floats, score_products: Floats, out: Floats) -> None:
    """Fill ``out`` with ``abs(Transform.paths(counts)).max(axis=0)``, in one backward pass.

    A partial sum of the residuals is their total less the sum over the later levels, so the
    extremes of the latter suffice. ``score_products`` is g . c, and `Transform` defines ``terms``.

    Shapes: counts (level, resample); terms (level, 5); score_products and out (resample,).
    """
    n_resamples = counts.shape[1]
    count_sums = np.zeros(n_resamples)
    score_sums = np.zeros(n_resamples)
    residual_sums = np.zeros(n_resamples)
    largest = np.zeros(n_resamples)
    smallest = np.zeros(n_resamples)
    for step in range(len(counts)):
        level = np.uint64(len(counts) - 1 - step)  # Unsigned: numba skips its check for negatives.
        score = terms[level, 0]
        is_included = terms[level, 1]
        count_weight = terms[level, 2]
        score_weight = terms[level, 3]
        leftover = terms[level, 4]
        for i in range(n_resamples):
            count = counts[level, i]
            count_sum = count_sums[i] + count
            score_sum = score_sums[i] + score * count
            fitted = (
                count_weight * count_sum + score_weight * score_sum + leftover * score_products[i]
            )
            value = residual_sums[i] + (is_included * count - fitted)
            count_sums[i] = count_sum
            score_sums[i] = score_sum
            residual_sums[i] = value
            largest[i] = value if value > largest[i] else largest[i]
            smallest[i] = value if value < smallest[i] else smallest[i]
    for i in range(n_resamples):
        out[i] = max(residual_sums[i] - smallest[i], largest[i] - residual_sums[i])


def _residuals(counts: Floats, terms: Sequence[Floats]) -> Floats:
    """Return the recursive residuals e_j along the first axis, with 0 after the truncation."""
    score, is_included, count_weight, score_weight = terms[:4]
    return (
        is_included * counts
        - count_weight * _tail_sums(counts)
        - score_weight * _tail_sums(score * counts)
    )


def _tail_sums(values: Floats) -> Floats:
    """Return the sum over k >= j for each j along the first axis."""
    return values[::-1].cumsum(axis=0)[::-1]


class Transform:
    """The linear map from one group's counts c_j to the transformed process.

    Shapes: totals t_j and the centred score g_j (level,); counts (level, resample).
    """

    def __init__(self, totals: Integers, score: Floats, variant: Variant) -> None:
        self.totals = totals
        self._score = score
        self._variant = variant
        n_total = totals.sum()
        remaining = totals[::-1].cumsum()[::-1]  # R_j
        mean = _tail_sums(totals * score) / remaining  # gbar_j
        ss = np.maximum(_tail_sums(totals * score * score) - remaining * mean * mean, 0.0)  # S_j
        total_ss = ss[0] if ss[0] > 1e-9 else np.inf  # A constant score gets slopes of 0.
        # Where the remaining score is nearly flat, an undamped slope would fit random variation, or
        # the very difference under test.
        penalty = variant.ridge / np.sqrt(n_total) * total_ss if variant.ridge else 0.0
        damped_ss = ss + penalty
        slope_factor = (score - mean) / np.where(damped_ss > 1e-12 * total_ss, damped_ss, np.inf)
        is_included = 1.0 * (n_total - remaining + totals / 2 <= variant.stop * n_total)
        included = totals * is_included
        self.weights = included / n_total  # t_j / N, or 0 after the truncation.
        # The fitted value of c_j is count_weight * sum c_k + score_weight * sum g_k c_k.
        count_weight = included * (1 / remaining - slope_factor * mean)
        score_weight = included * slope_factor
        terms = [score, is_included, count_weight, score_weight]
        # By linearity, the regression over the whole sample subtracts leftover * (g . c) from e_j.
        leftover = _residuals(totals * score, terms) / total_ss
        self._terms = np.column_stack([*terms, leftover])

    def paths(self, counts: Floats) -> Floats:
        """Return the partial sums e_1 + ... + e_j, of shape (level, resample)."""
        terms = self._terms.T[..., None]
        leftover = terms[4]
        return (_residuals(counts, list(terms)) - leftover * (self._score @ counts)).cumsum(axis=0)

    def statistics(self, counts: Floats, statistic: str, scale: float) -> Floats:
        """Return max |w_j| for "ks" or sum t_j w_j² / N for "cvm", where w = scale * paths."""
        if statistic == "cvm":
            return scale**2 * (self.weights @ self.paths(counts) ** 2)
        largest = np.empty(counts.shape[1])
        _max_abs_path(counts, self._terms, self._score @ counts, largest)
        return scale * largest

    def pvalue(self, value: float, statistic: str) -> float:
        """Return the asymptotic p-value of a statistic, taking the increments as Brownian.

        For continuous data, the undamped transform tends to a Brownian motion (Theorem 5), here on
        [0, duration]. The damped one is not Brownian at finite N, so its distribution is simulated.
        """
        duration = self.weights.sum()
        if duration == 0:
            return 1.0
        if self._variant.ridge:
            return self._simulated_pvalue(value, statistic)
        if statistic == "cvm":
            return integral_tail(value / duration**2)
        return supremum_tail(value / np.sqrt(duration))

    def _simulated_pvalue(self, value: float, statistic: str) -> float:
        """Transform normal increments from a fixed seed, with the levels merged into few steps."""
        n_total = self.totals.sum()
        cumulative = self.totals.cumsum()
        starts = np.unique((cumulative - 1) * _MAX_STEPS // n_total, return_index=True)[1]
        totals = np.add.reduceat(self.totals, starts)
        score = np.add.reduceat(self.totals * self._score, starts) / totals
        increments = np.random.default_rng(0).normal(size=(len(totals), _N_PATHS))
        increments *= np.sqrt(totals)[:, None]
        merged = Transform(totals, score, self._variant)
        simulated = merged.statistics(increments, statistic, n_total**-0.5)
        if statistic == "ks":  # A maximum over the merged levels is smaller than one over all.
            simulated += _DISCRETE_MAX_CORRECTION * (len(totals) ** -0.5 - len(self.totals) ** -0.5)
        return (1 + int(np.count_nonzero(simulated >= value - 1e-9))) / (1 + _N_PATHS)
