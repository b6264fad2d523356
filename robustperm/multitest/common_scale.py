"""One scale of evidence for all columns: the studentized statistic, as it is on normal data.

A sparse, skewed or tied column's t is far from that; a small group that happens to be all zero
gives a huge one. Such a column is ranked by its groups' sums of influences instead, through their
own permutation tails. The choice looks at the pooled column alone, so the test stays exact.
"""

from functools import cached_property

import numpy as np
from scipy import special

from robustperm._typing import Booleans, Floats
from robustperm.designs.observed import Observed
from robustperm.forms.table import studentized_twin
from robustperm.multitest.column_sums import ColumnSums
from robustperm.multitest.saddlepoint import interpolate, score_tables
from robustperm.plan import Plan
from robustperm.resampling.splits import Splits, unpack_bits
from robustperm.resampling.tails import orient_to_alternative
from robustperm.safeguards.edgeworth_tails import chi_square_with, welch_f
from robustperm.statistics.estimates import z_scores

_MOST_SKEWNESS = 0.1  # Of t under permutation.
_LOG_RARE = np.log(1e-6)  # The chance that a group is constant.


class Scale:
    """Between statistics, turned to grow with the evidence, their tails and normal scores.

    The normal score of a statistic with several degrees of freedom is the root of a chi-square.
    """

    def __init__(self, plan: Plan) -> None:
        hypothesis, twin = plan.form.hypothesis, studentized_twin(plan.form)
        sizes, contrasts = np.array(plan.observed.pool.n_units), hypothesis.basis
        self.rank = 1 if twin.is_maximum else hypothesis.rank
        self.n_sides = 2 if self.rank == 1 and plan.alternative == "two-sided" else 1
        roots = contrasts[: self.rank] / np.sqrt(sizes)
        shares = (np.linalg.qr(roots.T)[0] ** 2).sum(axis=1)
        uncertainty = 2 / plan.observed.degrees_of_freedom @ shares**2
        divisor, df = welch_f(self.rank, uncertainty)
        # Bartlett's transformation of F.
        self._unit, self._stretch = divisor * df / self.rank, df + self.rank / 2 - 1

    def score_of(self, oriented: Floats) -> Floats:
        square = np.minimum(np.abs(oriented), 1e150) ** (2 if self.rank == 1 else 1)
        return np.sign(oriented) * np.sqrt(self._stretch * np.log1p(square / self._unit))

    def statistic_at(self, score: Floats) -> Floats:
        square = self._unit * np.expm1(np.minimum(np.abs(score) ** 2 / self._stretch, 600))
        return np.sign(score) * (np.sqrt(square) if self.rank == 1 else square)

    def score_at(self, log_pvalue: Floats) -> Floats:
        if self.rank > 1:
            return np.sqrt(chi_square_with(log_pvalue, self.rank))
        return -special.ndtri_exp(np.minimum(log_pvalue - np.log(self.n_sides), -1e-12))

    def pvalue_at(self, score: Floats) -> Floats:
        if self.rank > 1:
            return special.chdtrc(self.rank, score**2)
        return np.minimum(1.0, self.n_sides * special.ndtr(-score))


class IrregularColumns:
    """Those of a plan's columns, ``which``, whose t is off the common scale."""

    def __init__(self, plan: Plan, is_two_valued: Booleans) -> None:
        parameter, self._plan = Observed(plan.form.hypothesis.parameter), plan
        self._sizes = np.array(parameter.pool.sizes)
        self.is_irregular = np.zeros(len(is_two_valued), bool)
        influence = parameter.pooled_influence() if _is_of_equality(plan) else None
        if influence is not None:
            scores = z_scores(influence)
            self.is_irregular = (
                is_two_valued | self._is_skewed(scores) | self._is_tied(parameter.pool.values)
            )
            self.is_irregular &= scores.any(axis=1)
            self._scores = parameter.pool.in_drawn_order(scores[self.is_irregular])
        self.which = np.flatnonzero(self.is_irregular)
        # Of two groups, the smaller one's sum says it all.
        is_pair, smaller = len(self._sizes) == 2, int(self._sizes.argmin())
        self._groups = [smaller] if is_pair else list(range(len(self._sizes)))
        self._sign = np.sign(plan.contrasts.matrix[0, smaller])

    def _is_skewed(self, scores: Floats) -> Booleans:
        size, n_rows = self._sizes.min(), self._sizes.sum()
        imbalance = 1 - 2 * size / n_rows if len(self._sizes) == 2 else 1.0
        skewness = np.einsum("cn,cn,cn->c", scores, scores, scores) / n_rows
        return np.abs(skewness) * imbalance > _MOST_SKEWNESS * np.sqrt(size)

    def _is_tied(self, values: Floats) -> Booleans:
        """Whether one value fills so many rows that a group's standard error can vanish."""
        share = np.exp(_LOG_RARE / self._sizes.min())
        share = share if self._plan.observed.traits.is_smooth else min(share, 0.1)
        run, ordered = max(int(share * values.shape[1]), 2), np.sort(values)
        return np.logical_or.reduce(ordered[:, run:] == ordered[:, :-run], axis=1)

    @cached_property
    def _tables(self) -> list[Floats]:
        sizes = self._sizes[self._groups].tolist()
        tables = {size: score_tables(self._scores, size) for size in set(sizes)}
        return [tables[size] for size in sizes]

    @cached_property
    def _smaller_sums(self) -> ColumnSums:
        return ColumnSums(self._scores)

    def sums(self, splits: Splits) -> Floats:
        """``sums[group, column, split]``."""
        if len(self._groups) == 1:
            return self._smaller_sums(splits)[None]
        inside = unpack_bits(splits.masks, self._scores.shape[1])
        return np.array([self._scores @ group.T.astype(float) for group in inside])

    def pooled_statistics(self, sums: Floats) -> Floats:
        """The t or the chi-square that uses the pooled variance."""
        sizes = self._sizes[self._groups, None, None]
        return self._combined(sums / np.sqrt(sizes * (1 - sizes / self._sizes.sum())), 2)

    def scores(self, sums: Floats) -> Floats:
        """``scores[column, split]``, turned to grow with the evidence."""
        z = np.empty(sums.shape)
        for own, tables, out in zip(sums, self._tables, z, strict=True):
            interpolate(own, tables, out)
        return orient_to_alternative(self._combined(z, 1), self._plan.alternative)

    def _combined(self, z: Floats, power: int) -> Floats:
        if len(z) == 1:
            return self._sign * z[0]
        weights = 1 - self._sizes / self._sizes.sum()
        return np.einsum("g,gcs,gcs->cs", weights, z, z) ** (power / 2)


def _is_of_equality(plan: Plan) -> bool:
    """Whether the null makes the groups alike, and the statistic is the Wald one."""
    n_groups = len(plan.observed.pool.sizes)
    is_wald = n_groups == 2 or not plan.form.is_maximum
    return plan.is_exact and is_wald and plan.form.hypothesis.rank == n_groups - 1
