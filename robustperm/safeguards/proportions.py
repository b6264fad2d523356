"""Tests of proportions, which replace the studentized permutation test for a binary response.

Binary data cannot be shifted to meet a null value, so the test depends on the hypothesis:

    groups, all equal           a permutation test with the pooled variance; for two, Fisher's test
    groups, one contrast        the score test of Miettinen and Nurminen (1985)
    groups, a maximum           that test of each contrast, with Bonferroni's correction
    groups, several contrasts   Pearson's chi-square statistic, e' (C V C')^+ e
    pairs, no effect            sign flips, which give McNemar's exact test
    pairs, another null         the score test of Tango (1998)
    one sample                  the binomial test, with the Clopper-Pearson interval

Equal proportions imply equal distributions, so a permutation test of no effect is exact with any
statistic. The pooled variance keeps its power when a small group has no events. That test needs
contrasts that equate all the groups they use, and is not run for a one-sided maximum.

In the chi-square, C has the contrasts, e = C (x / n - p) and V = diag(p (1 - p) / n), for the
counts x, the sizes n and the maximum likelihood estimates p under the null. It and the score
statistics are referred to their distributions under binomial sampling at p, which is not exact. The
chi-square's p-value is floored at 2^-14, or is 0 if no proportions satisfy the null.
`binomial_tails` has the score statistics' formulas.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from robustperm._caution import Diagnostic
from robustperm._typing import Floats
from robustperm.designs.observed import Observed
from robustperm.forms.base import Form
from robustperm.forms.maxima import Difference, Tukey
from robustperm.forms.pooled import AnovaF
from robustperm.plan import Plan, with_classical_scheme, without_unused_groups
from robustperm.prepivots.table import Prepivots
from robustperm.safeguards.base import (
    Bonferroni,
    ComputedPValue,
    PValue,
    Safeguard,
    sided_pvalue,
)
from robustperm.safeguards.binomial_tails import (
    binomial_support,
    binomial_tables,
    contrast_scores,
    jointly_restricted_proportions,
    paired_scores,
    restricted_fall_probability,
    restricted_proportions,
    upper_tail,
)
from robustperm.statistics.base import in_data_units

_MAX_TABLES = 2**9  # The limit on tables summed over for one contrast; beyond it they are sampled.
_MAX_JOINT_TABLES = 2**14  # The same limit for several contrasts.
_RANGE_SHRINKAGE = 1 - 1e-9  # Keeps a null off the ends of its range, where z has no variance.
_MAX_NULL_VIOLATION = 1e-4  # If the restricted estimates miss the null by more, it is unattainable.

# A confidence bound is expected within this many standard errors of the estimate.
_SEARCH_RADIUS_IN_SE = 6
_COUNT_SD_MARGIN = 2  # For that, this is added to each count's standard deviation, which may be 0.
_MAX_SEARCH_RADIUS = 0.01  # A smaller radius is searched first, before the effect's whole range.


def proportions_safeguard(plan: Plan) -> Safeguard | None:
    """Return the test of proportions that suits the plan, or None if it compares no proportions."""
    observed = plan.observed
    pool = observed.pool
    if (
        observed.pairs is not None
        and observed.traits.is_linear
        and pool.units is None
        and plan.scale.name == "difference"
    ):
        return _paired_safeguard(plan, observed.pairs)
    if (counts := event_counts(observed)) is None:
        return None
    values = pool.values[0]
    low, high = in_data_units(np.array([values.min(), values.max()]), pool.exponent).tolist()
    # The Wilcoxon effect of binary data is 1/2 plus half the difference of the proportions.
    # Otherwise the unit is the gap between the two values, or 1 for a constant response.
    unit = 0.5 if observed.traits.is_two_sample else (high - low) or 1.0
    return Proportions(plan, counts, unit) if np.isfinite(unit) else None


def event_counts(observed: Observed) -> Floats | None:
    """Return each group's count of the higher value, or None if the statistic is no proportion."""
    pool = observed.pool
    if len(pool.values) > 1 or not observed.traits.permutes_groups:
        return None
    if not observed.are_binary().all():
        return None
    is_higher = pool.values[0] > pool.values.min()
    return np.bincount(
        pool.codes, is_higher * (1.0 if pool.counts is None else pool.counts)
    ).astype(float)


def _paired_safeguard(plan: Plan, values: Floats) -> Safeguard | None:
    """Return the test for binary pairs or one binary sample, or None for other data.

    Shapes: values (condition, pair). One condition is a single sample, or the pairs' differences.
    It counts as a sample of proportions only if the null value lies strictly between 0 and 1.
    """
    low = values.min()
    high = values.max()
    if len(values) == 1 and low >= 0 and high <= 1 and 0 < plan.null.item() < 1:
        return OneProportion(plan, values[0]) if np.isin(values, (0, 1)).all() else None
    if len(values) == 1:
        return (
            PairedProportions(plan, values[0], 1.0) if np.isin(values, (-1, 0, 1)).all() else None
        )
    if ((values > low) & (values < high)).any() or (low == high and low not in (0, 1)):
        return None
    unit = float(high) - float(low) or 1.0  # The gap between the two values, or 1 if constant.
    return PairedProportions(plan, values[1] - values[0], unit) if np.isfinite(unit) else None


class _BinomialScoreTest(Safeguard):
    """A permutation test of no effect, and a score test with binomial tails at other null values.

    The effect is ``no_effect + _unit * d`` for a contrast of proportions d. Private methods and
    attributes are on the scale of d.
    """

    handles = frozenset(Diagnostic)
    replaces_permutation = True
    _unit = 1.0
    _range = (-1.0, 1.0)  # The possible values of d.
    _estimate: float
    _search_radius = np.inf  # The bounds are expected within this distance of the estimate.

    @abstractmethod
    def _tail(self, null: float, side: int, absolute: bool) -> float:
        """Return P(side Z >= side z) for the observed z, or if ``absolute`` P(side Z >= |z|)."""

    def _exact_test(self) -> Plan | None:
        """Return the permutation test of no effect, if that null makes the data exchangeable."""
        return None

    def is_exact_at(self, null: Floats) -> bool:
        return (
            bool((null == self.plan.observed.traits.no_effect).all())
            and self._exact_test() is not None
        )

    def pvalues(self, null: Floats) -> list[PValue]:
        if (null == self.plan.observed.traits.no_effect).all() and (exact := self._exact_test()):
            return [replace(exact, null=np.full(exact.null.shape, null.flat[0])).run().counts]
        return [
            ComputedPValue.of(
                self._score_pvalue((null - self.plan.observed.traits.no_effect) / self._unit)
            )
        ]

    def _score_pvalue(self, null: Floats) -> float:
        """Return the p-value. For a null outside the range of d, it is 0 or 1."""
        alternative = self.plan.alternative
        low, high = self._range
        value = float(np.clip(null.item(), low * _RANGE_SHRINKAGE + 1e-12, high * _RANGE_SHRINKAGE))
        if not low <= null.item() <= high:
            return float(alternative == ("greater" if null.item() > high else "less"))
        if alternative != "two-sided":
            return self._tail(value, 1 if alternative == "greater" else -1, absolute=False)
        if self.plan.two_sided == "absolute":
            return self._tail(value, 1, absolute=True) + self._tail(value, -1, absolute=True)
        side = 1 if self._estimate > value else -1
        tail = self._tail(value, side, absolute=False)
        # Twice the smaller tail. The other can be the smaller only if this one is at least 1/2.
        return 2 * (tail if tail < 0.5 else min(tail, self._tail(value, -side, absolute=False)))

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        no_effect = self.plan.observed.traits.no_effect
        lower, upper = (no_effect + self._unit * self._bound(alpha, side) for side in (-1, 1))
        return np.full((1, 1), lower), np.full((1, 1), upper)

    def _bound(self, alpha: float, side: int) -> float:
        """Return the lower (-1) or upper (1) bound for d, by inverting the score test."""
        from scipy.optimize import brentq

        @cache
        def margin(null: float) -> float:
            """Return a value that is negative where the test rejects, on the probit scale."""
            pvalue = np.clip(self._score_pvalue(np.array(null)), 1e-30, 1 - 1e-9)
            return special.ndtri(pvalue) - z_alpha

        z_alpha = special.ndtri(alpha)
        outer_end, opposite_end = self._range[::-side]  # The end on this side comes first.
        if self.plan.alternative == ("less" if side < 0 else "greater"):
            return outer_end
        expected_end = self._estimate + side * self._search_radius
        tolerance = 1e-9
        if (
            self._search_radius < _MAX_SEARCH_RADIUS
            and side * expected_end < side * outer_end
            and margin(expected_end) < 0
        ):
            outer_end = expected_end
            tolerance = 1e-6 * self._search_radius
        elif margin(outer_end) > 0:
            return outer_end
        start = self._estimate if margin(self._estimate) > 0 else opposite_end
        if margin(start) > 0:
            return brentq(margin, start, outer_end, xtol=tolerance)
        return self._estimate


class Proportions(_BinomialScoreTest):
    """The test of contrasts of independent groups, which have ``counts`` events.

    ``unit`` is the effect per unit of difference in the proportions.
    """

    def __init__(self, plan: Plan, counts: Floats, unit: float) -> None:
        super().__init__(plan)
        self._all_counts = counts
        self._unit = unit
        used = plan.contrasts.matrix.any(axis=0)
        self._contrasts = plan.contrasts.matrix[:, used]
        self._counts = counts[used]
        self._sizes = np.array(plan.observed.pool.sizes, float)[used]
        max_effect = np.abs(self._contrasts[0]).sum() / 2  # The weights sum to 0.
        self._range = (-max_effect, max_effect)
        self._estimate = self._contrasts[0] @ (self._counts / self._sizes)
        count_sd = np.sqrt(self._counts * (1 - self._counts / self._sizes)) + _COUNT_SD_MARGIN
        se = float(np.linalg.norm(self._contrasts[0] * count_sd / self._sizes))
        self._search_radius = _SEARCH_RADIUS_IN_SE * se
        self.title = "a score test with binomial tails"
        if self.is_exact_at(plan.null):
            self.title = "permutations ranked by the pooled variance"

    def _exact_test(self) -> Plan | None:
        plan = self.plan
        is_one_sided_maximum = plan.null.size > 1 and plan.alternative != "two-sided"
        if plan.hypothesis.rank < len(self._sizes) - 1 or is_one_sided_maximum:
            return None
        form: type[Form] = Tukey if plan.form.is_maximum else AnovaF
        form = Difference if plan.form.is_signed else form
        return replace(without_unused_groups(plan), form_type=form, prepivots=Prepivots())

    def _tail(self, null: float, side: int, absolute: bool) -> float:
        weights = side * self._contrasts[0]
        null = side * null
        sizes = self._sizes
        observed = contrast_scores(self._counts[None], sizes, weights, null).item()
        (p,) = restricted_proportions(self._counts[None], sizes, weights, null)
        # Of the groups whose counts raise z, the most variable is summed in closed form.
        last = int(np.argmax(np.where(weights > 0, weights**2 * p * (1 - p) / sizes, -1)))
        other_counts, probabilities = binomial_tables(
            np.delete(sizes, last), np.delete(p, last), _MAX_TABLES
        )
        counts = np.insert(other_counts, last, 0.0, axis=1)

        def score(count: Floats) -> Floats:
            counts[:, last] = count
            return contrast_scores(counts, sizes, weights, null)

        return upper_tail(
            score, abs(observed) if absolute else observed, probabilities, sizes[last], p[last]
        )

    def _score_pvalue(self, null: Floats) -> float:
        plan = self.plan
        sizes = self._sizes
        if null.size == 1:
            return super()._score_pvalue(null)
        if plan.form.is_maximum:
            bonferroni = Bonferroni(
                plan, lambda single_plan: Proportions(single_plan, self._all_counts, self._unit)
            )
            return bonferroni.pvalue(plan.observed.traits.no_effect + self._unit * null)
        contrasts = self._contrasts
        null_values = null[:, 0]
        p = jointly_restricted_proportions(self._counts, sizes, contrasts, null_values)
        if np.abs(contrasts @ p - null_values).max() > _MAX_NULL_VIOLATION:
            return 0.0
        tables, probabilities = binomial_tables(sizes, p, _MAX_JOINT_TABLES)
        effects = (np.vstack([self._counts, tables]) / sizes - p) @ contrasts.T
        covariance = contrasts * (p * (1 - p) / sizes) @ contrasts.T
        inverse = np.linalg.pinv(covariance, hermitian=True)
        chi_squares = np.einsum("te,te->t", effects @ inverse, effects)
        observed = chi_squares[0]
        # The tolerances let tables tie with the observed one despite the error in p.
        tail = probabilities @ (chi_squares[1:] >= observed * (1 - 1e-6) - 1e-9)
        return max(float(tail), 1 / _MAX_JOINT_TABLES)


class PairedProportions(_BinomialScoreTest):
    """The test of binary pairs. A positive difference is a rise, and a negative one a fall."""

    def __init__(self, plan: Plan, differences: Floats, unit: float) -> None:
        super().__init__(plan)
        self._unit = unit
        self._size = len(differences)
        self._falls, self._rises = (float(np.sum(side * differences > 0)) for side in (-1, 1))
        self._estimate = (self._rises - self._falls) / self._size
        self.title = "Tango's score test with binomial tails"
        if self.is_exact_at(plan.null):
            self.title = "sign flips, which give McNemar's exact test"

    def _exact_test(self) -> Plan:
        plan = self.plan
        return with_classical_scheme(plan, plan.scheme.budget, plan.prepivots.seed)

    def _tail(self, null: float, side: int, absolute: bool) -> float:
        falls, rises = np.array([self._falls, self._rises])[::side]  # Swapped for the lower tail.
        null = side * null
        size = self._size
        observed = float(paired_scores(falls, rises, size, null))
        # Near a null of -1, rounding could make the probabilities sum to over 1.
        p_fall = min(float(restricted_fall_probability(falls, rises, size, null)), (1 - null) / 2)
        fall_counts, probabilities = binomial_support(size, p_fall)
        # Given each count of falls, the rises are binomial among the remaining pairs.
        return upper_tail(
            lambda rise_counts: paired_scores(fall_counts, rise_counts, size, null),
            abs(observed) if absolute else observed,
            probabilities,
            size - fall_counts,
            min(1.0, (p_fall + null) / (1 - p_fall)),
        )


class OneProportion(Safeguard):
    """The exact binomial test of one sample of zeros and ones."""

    title = "the binomial test"
    handles = frozenset(Diagnostic)
    replaces_permutation = True

    def __init__(self, plan: Plan, values: Floats) -> None:
        super().__init__(plan)
        self._events = round(values.sum())
        self._n = values.size

    def is_exact_at(self, null: Floats) -> bool:
        return True

    def _binomtest(self, alternative: str, probability: float = 0.5) -> Any:
        from scipy.stats import binomtest  # scipy.stats is slow to import.

        return binomtest(self._events, self._n, probability, alternative)

    def pvalues(self, null: Floats) -> list[PValue]:
        """Return the p-value. Two-sided, it is twice the smaller tail, to match the interval."""
        probability = float(np.clip(null.item(), 0, 1))
        greater, less = (self._binomtest(side, probability).pvalue for side in ("greater", "less"))
        return [ComputedPValue.of(sided_pvalue(self.plan.alternative, greater, less))]

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        """Return the Clopper-Pearson interval."""
        lower, upper = self._binomtest(self.plan.alternative).proportion_ci(1 - alpha)
        return np.full((1, 1), lower), np.full((1, 1), upper)
