"""What the default asks of a second opinion."""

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

SMALLEST_PVALUE = 1e-300
MOST_FOR_ALL_PAIRS = 12


class PValue(Protocol):
    """The `TailCounts` of a resampling, or a `ComputedPValue`."""

    @property
    def pvalue(self) -> float: ...

    @property
    def pvalue_se(self) -> float: ...

    def rejection_probability(self, alpha: float) -> float: ...


@dataclass(frozen=True)
class ComputedPValue:
    pvalue: float
    pvalue_se: float = 0.0

    @classmethod
    def of(cls, pvalue: float) -> "ComputedPValue":
        return cls(min(max(float(pvalue), SMALLEST_PVALUE), 1.0))

    def rejection_probability(self, alpha: float) -> float:
        return float(self.pvalue <= alpha)


class Safeguard(ABC):
    """Another test of a plan's effects. Nulls and bounds are laid out as the plan's are."""

    title: str
    handles: frozenset[Diagnostic]
    replaces_permutation = (
        False  # Whether it takes the studentized test's place, instead of joining it.
    )
    caveat = ""  # What it cannot mend.
    # For one that stands alone: what it guarantees, and whose test its interval inverts.
    claims = "Not exact, since the proportions are estimated.", "for any proportions"
    inverted = "a score or binomial test"

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @abstractmethod
    def pvalues(self, null: Floats) -> list[PValue]:
        """One for each of the plan's tests."""

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        """For a plan of one effect: the values that it does not reject."""
        raise NotImplementedError

    @property
    def replaces_in_intervals(self) -> bool:
        """Whether it stands alone at the null values of an interval."""
        return self.replaces_permutation

    @property
    def as_tested(self) -> "Safeguard | None":
        """The opinion whose plan has the statistic that is reported."""
        return self

    def critical_values(self, alpha: float) -> list[float] | None:
        """For each tail, where moving the null would not show them."""
        return None

    def is_exact_at(self, null: Floats) -> bool:
        """For one that stands alone: whether it holds its level at any sample size."""
        return False

    def log_pvalues(self, null: Floats) -> Floats:
        return np.log([each.pvalue for each in self.pvalues(null)])

    def pvalue(self, null: Floats) -> float:
        return largest(self.pvalues(null)).pvalue


def largest(pvalues: Iterable[PValue]) -> PValue:
    return max(pvalues, key=lambda each: each.pvalue)


def sided_pvalue(alternative: str, greater: float, less: float) -> float:
    return {"greater": greater, "less": less, "two-sided": 2 * min(greater, less)}[alternative]


def normal_pvalue(z: float, alternative: str) -> ComputedPValue:
    tail = special.ndtr(-orient_to_alternative(np.array(z), alternative))
    return ComputedPValue.of(tail / per_side(alternative, 1.0))


def per_side(alternative: str, alpha: float) -> float:
    return alpha / 2 if alternative == "two-sided" else alpha


def open_ended(alternative: str, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """A one-sided test gives one bound."""
    return (
        np.full_like(lower, -np.inf) if alternative == "less" else lower,
        np.full_like(upper, np.inf) if alternative == "greater" else upper,
    )


class Bonferroni(Safeguard):
    def __init__(self, plan: Plan, of_one_effect: Callable[[Plan], Safeguard]) -> None:
        super().__init__(plan)
        self._of_one_effect = of_one_effect
        first = of_one_effect(plan.one_effect(0, 0))
        self.title = f"{first.title}, with Bonferroni's correction"
        self.handles, self.replaces_permutation = first.handles, first.replaces_permutation

    def _each(self, plan: Plan) -> list[Safeguard]:
        return [self._of_one_effect(plan.one_effect(*at)) for at in np.ndindex(plan.null.shape)]

    def pvalues(self, null: Floats) -> list[PValue]:
        plan = replace(self.plan, null=null)
        # All pairs do not depend on the reference, but among many groups they are too many.
        each = self._each(plan.all_pairs() if len(null) < MOST_FOR_ALL_PAIRS else plan)
        return [ComputedPValue.of(len(each) * min(one.pvalue(one.plan.null) for one in each))]
