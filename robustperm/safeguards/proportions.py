"""Two-valued responses, which are never shifted.

Equal means make their distributions equal, so a permutation test of no effect is exact with any
statistic. It uses the pooled variance, which keeps its power when a small group has no events.
Other nulls use a score statistic, with its distribution at the estimates under that null.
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
    contrast_scores,
    jointly_restricted,
    paired_scores,
    restricted_falls,
    restricted_proportions,
    support,
    tables,
    upper_tail,
)
from robustperm.statistics.base import in_data_units

_MOST_TABLES, _MOST_JOINT_TABLES = 2**9, 2**14
_INSIDE = 1 - 1e-9  # At the ends of its range, a null leaves nothing to chance.


def proportions_safeguard(plan: Plan) -> Safeguard | None:
    """None unless the effects are contrasts of proportions."""
    observed, pool = plan.observed, plan.observed.pool
    if (
        observed.pairs is not None
        and observed.traits.is_linear
        and pool.units is None
        and plan.scale.name == "difference"
    ):
        return _of_pairs(plan, observed.pairs)
    if (counts := events_of(observed)) is None:
        return None
    values = pool.values[0]
    low, high = in_data_units(np.array([values.min(), values.max()]), pool.exponent).tolist()
    unit = 0.5 if observed.traits.is_two_sample else (high - low) or 1.0
    return Proportions(plan, counts, unit) if np.isfinite(unit) else None


def events_of(observed: Observed) -> Floats | None:
    """By group, the rows with the higher of two values; None unless those make the statistic."""
    pool = observed.pool
    if len(pool.values) > 1 or not observed.traits.permutes_groups:
        return None
    if not observed.are_binary().all():
        return None
    is_higher = pool.values[0] > pool.values.min()
    return np.bincount(
        pool.codes, is_higher * (1.0 if pool.counts is None else pool.counts)
    ).astype(float)


def _of_pairs(plan: Plan, values: Floats) -> Safeguard | None:
    low, high = values.min(), values.max()
    if len(values) == 1 and low >= 0 and high <= 1 and 0 < plan.null.item() < 1:
        return OneProportion(plan, values[0]) if np.isin(values, (0, 1)).all() else None
    if len(values) == 1:
        return (
            PairedProportions(plan, values[0], 1.0) if np.isin(values, (-1, 0, 1)).all() else None
        )
    if ((values > low) & (values < high)).any() or (low == high and low not in (0, 1)):
        return None
    unit = float(high) - float(low) or 1.0
    return PairedProportions(plan, values[1] - values[0], unit) if np.isfinite(unit) else None


class _Score(Safeguard):
    """An effect is its value under no effect, plus ``unit`` times a contrast of proportions."""

    handles = frozenset(Diagnostic)
    replaces_permutation = True
    _unit = 1.0
    _range = (-1.0, 1.0)
    _estimate: float
    _reach = np.inf  # The bounds are expected within this distance of the estimate.

    @abstractmethod
    def _tail(self, null: float, side: int, absolute: bool) -> float:
        """The chance that ``side`` times the score reaches the data's, or its absolute value."""

    def _exact_test(self) -> Plan | None:
        """The permutation test of no effect, if that null makes the rows exchangeable."""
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
        alternative, (low, high) = self.plan.alternative, self._range
        value = float(np.clip(null.item(), low * _INSIDE + 1e-12, high * _INSIDE))
        if not low <= null.item() <= high:
            return float(alternative == ("greater" if null.item() > high else "less"))
        if alternative != "two-sided":
            return self._tail(value, 1 if alternative == "greater" else -1, False)
        if self.plan.two_sided == "absolute":
            return self._tail(value, 1, True) + self._tail(value, -1, True)
        own = self._tail(value, side := 1 if self._estimate > value else -1, False)
        return 2 * (own if own < 0.5 else min(own, self._tail(value, -side, False)))

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        no_effect = self.plan.observed.traits.no_effect
        lower, upper = (no_effect + self._unit * self._bound(alpha, side) for side in (-1, 1))
        return np.full((1, 1), lower), np.full((1, 1), upper)

    def _bound(self, alpha: float, side: int) -> float:
        from scipy.optimize import brentq

        @cache
        def margin(null: float) -> float:
            return (
                special.ndtri(np.clip(self._score_pvalue(np.array(null)), 1e-30, 1 - 1e-9)) - goal
            )

        goal, far, near = special.ndtri(alpha), *self._range[::-side]
        if self.plan.alternative == ("less" if side < 0 else "greater"):
            return far
        close, precision = self._estimate + side * self._reach, 1e-9
        if self._reach < 0.01 and side * close < side * far and margin(close) < 0:
            far, precision = close, 1e-6 * self._reach
        elif margin(far) > 0:
            return far
        start = self._estimate if margin(self._estimate) > 0 else near
        return brentq(margin, start, far, xtol=precision) if margin(start) > 0 else self._estimate


class Proportions(_Score):
    """Independent groups, with ``counts`` of the higher value."""

    def __init__(self, plan: Plan, counts: Floats, unit: float) -> None:
        super().__init__(plan)
        self._all_counts, self._unit = counts, unit
        used = plan.contrasts.matrix.any(axis=0)
        self._contrasts, self._counts = plan.contrasts.matrix[:, used], counts[used]
        self._sizes = np.array(plan.observed.pool.sizes, float)[used]
        reach = np.abs(self._contrasts[0]).sum() / 2
        self._range, self._estimate = (
            (-reach, reach),
            self._contrasts[0] @ (self._counts / self._sizes),
        )
        spreads = np.sqrt(self._counts * (1 - self._counts / self._sizes)) + 2
        self._reach = 6 * float(np.linalg.norm(self._contrasts[0] * spreads / self._sizes))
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
        weights, null, sizes = side * self._contrasts[0], side * null, self._sizes
        observed = contrast_scores(self._counts[None], sizes, weights, null).item()
        (p,) = restricted_proportions(self._counts[None], sizes, weights, null)
        last = int(np.argmax(np.where(weights > 0, weights**2 * p * (1 - p) / sizes, -1)))
        others, chances = tables(np.delete(sizes, last), np.delete(p, last), _MOST_TABLES)
        counts = np.insert(others, last, 0.0, axis=1)

        def score(count: Floats) -> Floats:
            counts[:, last] = count
            return contrast_scores(counts, sizes, weights, null)

        return upper_tail(
            score, abs(observed) if absolute else observed, chances, sizes[last], p[last]
        )

    def _score_pvalue(self, null: Floats) -> float:
        plan, sizes = self.plan, self._sizes
        if null.size == 1:
            return super()._score_pvalue(null)
        if plan.form.is_maximum:
            each = Bonferroni(plan, lambda one: Proportions(one, self._all_counts, self._unit))
            return each.pvalue(plan.observed.traits.no_effect + self._unit * null)
        contrasts, goal = self._contrasts, null[:, 0]
        p = jointly_restricted(self._counts, sizes, contrasts, goal)
        if np.abs(contrasts @ p - goal).max() > 1e-4:
            return 0.0
        drawn, chances = tables(sizes, p, _MOST_JOINT_TABLES)
        effects = (np.vstack([self._counts, drawn]) / sizes - p) @ contrasts.T
        inverse = np.linalg.pinv(contrasts * (p * (1 - p) / sizes) @ contrasts.T, hermitian=True)
        observed, *_ = scores = np.einsum("te,te->t", effects @ inverse, effects)
        reached = chances @ (scores[1:] >= observed * (1 - 1e-6) - 1e-9)
        return max(float(reached), 1 / _MOST_JOINT_TABLES)


class PairedProportions(_Score):
    def __init__(self, plan: Plan, differences: Floats, unit: float) -> None:
        super().__init__(plan)
        self._unit, self._size = unit, len(differences)
        self._falls, self._rises = (float(np.sum(side * differences > 0)) for side in (-1, 1))
        self._estimate = (self._rises - self._falls) / self._size
        self.title = "Tango's score test with binomial tails"
        if self.is_exact_at(plan.null):
            self.title = "sign flips, which give McNemar's exact test"

    def _exact_test(self) -> Plan:
        plan = self.plan
        return with_classical_scheme(plan, plan.scheme.budget, plan.prepivots.seed)

    def _tail(self, null: float, side: int, absolute: bool) -> float:
        (falls, rises), null, size = (
            np.array([self._falls, self._rises])[::side],
            side * null,
            self._size,
        )
        observed = float(paired_scores(falls, rises, size, null))
        # Near a null of -1, rounding could leave a chance above 1.
        fall = min(float(restricted_falls(falls, rises, size, null)), (1 - null) / 2)
        counts, chances = support(size, fall)
        return upper_tail(
            lambda count: paired_scores(counts, count, size, null),
            abs(observed) if absolute else observed,
            chances,
            size - counts,
            min(1.0, (fall + null) / (1 - fall)),
        )


class OneProportion(Safeguard):
    title = "the binomial test"
    handles = frozenset(Diagnostic)
    replaces_permutation = True

    def __init__(self, plan: Plan, values: Floats) -> None:
        super().__init__(plan)
        self._events, self._n = round(values.sum()), values.size

    def is_exact_at(self, null: Floats) -> bool:
        return True

    def _binomtest(self, alternative: str, probability: float = 0.5) -> Any:
        from scipy.stats import binomtest  # scipy.stats is slow to import.

        return binomtest(self._events, self._n, probability, alternative)

    def pvalues(self, null: Floats) -> list[PValue]:
        """Two-sided, it is twice the smaller tail, so that it agrees with the interval."""
        probability = float(np.clip(null.item(), 0, 1))
        greater, less = (self._binomtest(side, probability).pvalue for side in ("greater", "less"))
        return [ComputedPValue.of(sided_pvalue(self.plan.alternative, greater, less))]

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        """The Clopper-Pearson interval."""
        lower, upper = self._binomtest(self.plan.alternative).proportion_ci(1 - alpha)
        return np.full((1, 1), lower), np.full((1, 1), upper)
