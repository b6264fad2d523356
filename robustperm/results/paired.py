"""The result of a test on pairs."""

from dataclasses import dataclass
from functools import cached_property

from robustperm._typing import Floats
from robustperm.results.base import Wording
from robustperm.results.studentized import StudentizedResult
from robustperm.results.summary import number
from robustperm.results.wording import alternative, full_guarantee, joined, opinion


@dataclass(frozen=True, eq=False, repr=False)
class PairedResult(StudentizedResult):
    _reference: int

    _unit = "pair"

    @cached_property
    def _described(self) -> tuple[Floats, Floats]:
        means, errors = self._plan.parameter.describe(self._plan.moments)
        means = means + self._layout.origin
        return (means[::-1], errors[::-1]) if self._reference else (means, errors)

    def _wording(self) -> Wording:
        plan, response = self._plan, joined(self._layout.responses)
        effect = f"of {plan.contrasts.labels[0]}" if len(self._layout.levels) == 2 else "difference"
        subject = "the mean difference" + (response != "y") * f" in {response}"
        return Wording(
            title=f"Paired test of {subject}",
            subject=subject,
            null=f"The mean {effect} is {number(plan.null.item())}.",
            alternative=alternative(plan),
            statistic="t",
            guarantee=full_guarantee(
                self._review,
                self._cautions,
                plan.scheme.exactness(""),
                "whatever the shapes and the dependence within pairs",
            ),
            resamples=plan.scheme.noun,
            opinion=opinion(self._review),
        )
