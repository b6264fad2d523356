"""The interface of a safeguard test, helpers for p-values, and Bonferroni's correction.

A safeguard test is a further test of the same null hypothesis, which the default runs when a
diagnostic of the data calls for it. The larger of its p-value and the permutation test's is
reported, unless it replaces that test; see `rule`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from robustperm._caution import Diagnostic
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.resampling.tails import orient_to_alternative

SMALLEST_PVALUE = 1e-300  # The floor of a computed p-value, which keeps its logarithm finite.
_ALL_PAIRS_LIMIT = 12  # From this many contrasts on, all pairs are too many to test.


class PValue(Protocol):
    """A p-value with its Monte Carlo error: a resampling's `TailCounts`, or a `ComputedPValue`."""

    @property
    def pvalue(self) -> float: ...

    @property
    def pvalue_se(self) -> float: ...

    def rejection_probability(self, alpha: float) -> float: ...


@dataclass(frozen=True)
class ComputedPValue:
    """A p-value from a formula, which has no Monte Carlo error."""

    pvalue: float
    pvalue_se: float = 0.0

    @classmethod
    def of(cls, pvalue: float) -> "ComputedPValue":
        """Return the p-value clipped to [SMALLEST_PVALUE, 1]."""
        return cls(min(max(float(pvalue), SMALLEST_PVALUE), 1.0))

    def rejection_probability(self, alpha: float) -> float:
        return float(self.pvalue <= alpha)


class Safeguard(ABC):
    """A further test of a plan's effects.

    Null values and confidence bounds have the shape (contrast, component) and the units of
    ``plan.null``.
    """

    title: str  # The test's name in a summary.
    handles: frozenset[Diagnostic]  # Cautions with one of these causes are dropped.
    replaces_permutation = False  # Whether the permutation test's p-value is left out.
    caveat = ""  # A note on what this test cannot correct.
    # If this test replaces the permutation test, a summary's phrases for why it is not exact and
    # for when it is asymptotically valid.
    claims = "Not exact, since the proportions are estimated.", "for any proportions"
    inverted_test = "a score or binomial test"  # Names it if `replaces_in_intervals`.

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @property
    def name(self) -> str:
        """The `title` as it stands outside a sentence, for ``result.method``."""
        return self.title.removeprefix("a ").removeprefix("the ").removesuffix(",")

    @abstractmethod
    def pvalues(self, null: Floats) -> list[PValue]:
        """Return a p-value for each of the plan's tests: one, or one for each column of a batch."""

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        """Return the bounds at level 1 - alpha of one contrast, by test inversion."""
        raise NotImplementedError

    @property
    def replaces_in_intervals(self) -> bool:
        """Whether confidence intervals invert this test without the permutation test."""
        return self.replaces_permutation

    @property
    def as_tested(self) -> "Safeguard | None":
        """The safeguard test whose plan has the reported test statistic; see `Plan.tested`."""
        return self

    def critical_values(self, alpha: float) -> list[float] | None:
        """Return each tail's critical value, on the scale of the permutation test's statistic.

        None leaves the caller to search for them by moving the null value.
        """
        return None

    def is_exact_at(self, null: Floats) -> bool:
        """Return whether a test that replaces the permutation test is exact at this null value."""
        return False

    def log_pvalues(self, null: Floats) -> Floats:
        return np.log([result.pvalue for result in self.pvalues(null)])

    def pvalue(self, null: Floats) -> float:
        """Return the p-value of a plan with one test."""
        return largest(self.pvalues(null)).pvalue


def largest(pvalues: Iterable[PValue]) -> PValue:
    """Return the largest p-value, which is the one that is reported."""
    return max(pvalues, key=lambda result: result.pvalue)


def sided_pvalue(alternative: str, greater: float, less: float) -> float:
    """Return the alternative's one-sided p-value, or if two-sided twice the smaller, uncapped."""
    return {"greater": greater, "less": less, "two-sided": 2 * min(greater, less)}[alternative]


def normal_pvalue(z: float, alternative: str) -> ComputedPValue:
    """Return the p-value of a standard normal test statistic."""
    tail = special.ndtr(-orient_to_alternative(np.array(z), alternative))
    return ComputedPValue.of(tail / alpha_per_tail(alternative, 1.0))  # Doubled if two-sided.


def alpha_per_tail(alternative: str, alpha: float) -> float:
    """Return the significance level of each tail."""
    return alpha / 2 if alternative == "two-sided" else alpha


def bounds_for_alternative(alternative: str, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return the confidence bounds, with the one that a one-sided test lacks made infinite."""
    return (
        np.full_like(lower, -np.inf) if alternative == "less" else lower,
        np.full_like(upper, np.inf) if alternative == "greater" else upper,
    )


def bonferroni_family(plan: Plan, null: Floats) -> Plan:
    """Return the plan whose effects a Bonferroni test of this null hypothesis looks at.

    A two-sided test takes all pairs of groups, which makes the reference irrelevant. A one-sided
    test keeps its contrasts, since its alternative says nothing of the other pairs.
    """
    plan = replace(plan, null=null)
    takes_all_pairs = plan.alternative == "two-sided" and len(null) < _ALL_PAIRS_LIMIT
    return plan.all_pairs() if takes_all_pairs else plan


class Bonferroni(Safeguard):
    """A joint test of m effects, with p = min(1, m * the smallest single-effect p-value).

    The m effects are those of `bonferroni_family`.
    """

    def __init__(self, plan: Plan, make_safeguard: Callable[[Plan], Safeguard]) -> None:
        super().__init__(plan)
        self._make_safeguard = make_safeguard
        first = make_safeguard(plan.one_effect(0, 0))
        self.title = f"{first.title}, with Bonferroni's correction"
        self.handles = first.handles
        self.replaces_permutation = first.replaces_permutation

    def _single_effect_tests(self, plan: Plan) -> list[Safeguard]:
        return [
            self._make_safeguard(plan.one_effect(*index)) for index in np.ndindex(plan.null.shape)
        ]

    def pvalues(self, null: Floats) -> list[PValue]:
        tests = self._single_effect_tests(bonferroni_family(self.plan, null))
        return [ComputedPValue.of(len(tests) * min(test.pvalue(test.plan.null) for test in tests))]
