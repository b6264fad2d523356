"""Normal scores that make the statistics of different columns comparable in a maximum.

A regular column's Wald statistic W of rank q (W = t^2 if q = 1) is taken to have the distribution
that it has for normal data with equal variances. By Welch's approximation, W / c is F(q, df), with
c and df from `welch_f`. Bartlett's approximate transformation of F to a chi-square gives the score

    z = sign(t) * sqrt((df + q / 2 - 1) * log(1 + q * W / (c * df))).

For q = 1, this "normal score" is referred to the standard normal. A maximum of t ratios is treated
as one t. For q > 1, z has no sign, and z^2 is referred to a chi-square with q degrees of freedom.

That fails for an irregular column, one that is sparse, tied or skewed: a small group that happens
to be all zero gives a huge t, which would hide every other column. Such a column is ranked by S_g,
the sum in group g of the pooled sample's influence values, standardized to mean 0 and variance 1.
For a mean, those are the data's z-scores. With z_g the normal score of S_g under permutation (see
`saddlepoint`), and n_g of the N observations in group g,

    z = +-z_g of the smaller group          for two groups, with that group's sign in the contrast,
    z = sqrt(sum((1 - n_g / N) * z_g^2))    for more.

Whether a column is irregular depends only on its pooled values, so the test stays exact if the
groups are exchangeable. This use of the two scores is the library's own.
"""

from functools import cached_property

import numpy as np
from scipy import special

from robustperm import _thresholds
from robustperm._typing import Booleans, Floats
from robustperm.designs.observed import Observed
from robustperm.forms.table import studentized_form
from robustperm.multitest.column_sums import ColumnSums
from robustperm.multitest.saddlepoint import interpolate, score_tables
from robustperm.plan import Plan
from robustperm.resampling.splits import Splits, unpack_bits
from robustperm.resampling.tails import orient_to_alternative
from robustperm.safeguards.edgeworth_tails import chi_square_from_log_tail, welch_f
from robustperm.statistics.estimates import z_scores

_LOG_MAX_CONSTANT_PROBABILITY = np.log(1e-6)  # That a permuted group is constant; see `_is_tied`.


class CommonScale:
    """Conversions between a regular column's statistic, its normal score and its p-value.

    Statistics and scores are oriented so that larger is more extreme. The caps at 1e150, 600 and
    -1e-12 only prevent overflow, and a score of -inf at p = 1.
    """

    def __init__(self, plan: Plan) -> None:
        hypothesis = plan.form.hypothesis
        sizes = np.array(plan.observed.pool.n_units)
        self.rank = 1 if studentized_form(plan.form).is_maximum else hypothesis.rank
        self.n_sides = 2 if self.rank == 1 and plan.alternative == "two-sided" else 1
        # For one contrast, a group's leverage is its proportion of the contrast's variance, and
        # df is Satterthwaite's.
        loadings = hypothesis.basis[: self.rank] / np.sqrt(sizes)
        leverages = (np.linalg.qr(loadings.T)[0] ** 2).sum(axis=1)
        divisor, df = welch_f(self.rank, 2 / plan.observed.degrees_of_freedom @ leverages**2)
        self._wald_scale = divisor * df / self.rank
        self._bartlett_factor = df + self.rank / 2 - 1

    def score_of(self, oriented: Floats) -> Floats:
        """Return the normal score of a statistic, which is t for rank 1 and W otherwise."""
        wald = np.minimum(np.abs(oriented), 1e150) ** (2 if self.rank == 1 else 1)
        chi_square = self._bartlett_factor * np.log1p(wald / self._wald_scale)
        return np.sign(oriented) * np.sqrt(chi_square)

    def statistic_at(self, score: Floats) -> Floats:
        """Return the statistic that has this normal score: the inverse of `score_of`."""
        exponent = np.minimum(np.abs(score) ** 2 / self._bartlett_factor, 600)
        wald = self._wald_scale * np.expm1(exponent)
        return np.sign(score) * (np.sqrt(wald) if self.rank == 1 else wald)

    def score_at(self, log_pvalue: Floats) -> Floats:
        """Return the normal score that has this log p-value."""
        if self.rank > 1:
            return np.sqrt(chi_square_from_log_tail(log_pvalue, self.rank))
        return -special.ndtri_exp(np.minimum(log_pvalue - np.log(self.n_sides), -1e-12))

    def pvalue_at(self, score: Floats) -> Floats:
        """Return the p-value of a normal score."""
        if self.rank > 1:
            return special.chdtrc(self.rank, score**2)
        return np.minimum(1.0, self.n_sides * special.ndtr(-score))


class IrregularColumns:
    """The two-valued, skewed or tied columns of a plan, and their scores under permutation.

    ``is_irregular`` flags them among the plan's columns, and ``indices`` lists them. The column
    axis of each method's arrays covers only these. None is flagged unless H0 makes all groups
    exchangeable, the statistic has pooled influence values and, with more than two groups, the form
    is not a maximum.
    """

    def __init__(self, plan: Plan, is_two_valued: Booleans) -> None:
        observed = Observed(plan.form.hypothesis.parameter)
        self._plan = plan
        self._sizes = np.array(observed.pool.sizes)
        self.is_irregular = np.zeros(len(is_two_valued), bool)
        influence = observed.pooled_influence() if _is_wald_test_of_equality(plan) else None
        if influence is not None:
            standardized = z_scores(influence)
            self.is_irregular = (
                is_two_valued | self._is_skewed(standardized) | self._is_tied(observed.pool.values)
            )
            self.is_irregular &= standardized.any(axis=1)  # Leave out constant columns.
            self._influence = observed.pool.in_drawn_order(standardized[self.is_irregular])
        self.indices = np.flatnonzero(self.is_irregular)
        # With two groups, the smaller one's sum determines the other's.
        smaller = int(self._sizes.argmin())
        self._groups = [smaller] if len(self._sizes) == 2 else list(range(len(self._sizes)))
        self._sign = np.sign(plan.contrasts.matrix[0, smaller])

    def _is_skewed(self, x: Floats) -> Booleans:
        """Flag the standardized columns whose t is skewed under permutation.

        For a smallest group of m, the measure is skewness(x) * (1 - 2 m / N) / sqrt(m). The factor
        in the middle applies only to two groups.
        """
        m = self._sizes.min()
        n_total = self._sizes.sum()
        imbalance = 1 - 2 * m / n_total if len(self._sizes) == 2 else 1.0
        skewness = np.einsum("cn,cn,cn->c", x, x, x) / n_total
        return np.abs(skewness) * imbalance > _thresholds.SKEWNESS * np.sqrt(m)

    def _is_tied(self, values: Floats) -> Booleans:
        """Flag the columns in which one value is so frequent that a standard error can vanish.

        A value with the proportion f fills a group of m with a probability near f^m. For a
        statistic that is not smooth, such as a quantile, a proportion above 0.1 is enough. In
        either case the value must occur at least three times.
        """
        max_proportion = np.exp(_LOG_MAX_CONSTANT_PROBABILITY / self._sizes.min())
        if not self._plan.observed.traits.is_smooth:
            max_proportion = min(max_proportion, 0.1)
        max_ties = max(int(max_proportion * values.shape[1]), 2)
        ordered = np.sort(values)
        return np.logical_or.reduce(ordered[:, max_ties:] == ordered[:, :-max_ties], axis=1)

    @cached_property
    def _tables(self) -> list[Floats]:
        """For each group, the tables that convert its sums to normal scores."""
        sizes = self._sizes[self._groups].tolist()
        tables = {size: score_tables(self._influence, size) for size in set(sizes)}
        return [tables[size] for size in sizes]

    @cached_property
    def _smaller_sums(self) -> ColumnSums:
        return ColumnSums(self._influence)

    def sums(self, splits: Splits) -> Floats:
        """Return S_g, of shape (group, column, resample). Of two groups, only the smaller's."""
        if len(self._groups) == 1:
            return self._smaller_sums(splits)[None]
        membership = unpack_bits(splits.masks, self._influence.shape[1])
        return np.array([self._influence @ group.T.astype(float) for group in membership])

    def pooled_statistics(self, sums: Floats) -> Floats:
        """Return the score statistics (column, resample), which use the pooled sample's variance.

        With z_g = S_g / sqrt(n_g (1 - n_g / N)), they are the module's z for two groups, and its
        z^2 for more. For binary data, z^2 is Pearson's chi-square.
        """
        sizes = self._sizes[self._groups, None, None]
        return self._combine(sums / np.sqrt(sizes * (1 - sizes / self._sizes.sum())), power=2)

    def normal_scores(self, sums: Floats) -> Floats:
        """Return the scores z (column, resample), oriented so that larger is more extreme."""
        z = np.empty(sums.shape)
        for group_sums, tables, group_z in zip(sums, self._tables, z, strict=True):
            interpolate(group_sums, tables, group_z)
        return orient_to_alternative(self._combine(z, power=1), self._plan.alternative)

    def _combine(self, z: Floats, power: int) -> Floats:
        """Combine the groups' z_g. For over two groups, return the result to this ``power``."""
        if len(z) == 1:
            return self._sign * z[0]
        weights = 1 - self._sizes / self._sizes.sum()
        return np.einsum("g,gcs,gcs->cs", weights, z, z) ** (power / 2)


def _is_wald_test_of_equality(plan: Plan) -> bool:
    """Return whether H0 makes all groups exchangeable. A maximum counts only with two groups."""
    n_groups = len(plan.observed.pool.sizes)
    is_wald = n_groups == 2 or not plan.form.is_maximum
    return plan.is_exact and is_wald and plan.form.hypothesis.rank == n_groups - 1
