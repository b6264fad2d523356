"""An opinion on several effects, from one on each."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustperm._typing import Floats
from robustperm.inference.opinions.base import Computed, Finding, Opinion
from robustperm.inference.plan import Plan

_MOST_FOR_ALL_PAIRS = 12


class Bonferroni(Opinion):
    def __init__(self, plan: Plan, of_one_effect: Callable[[Plan], Opinion]) -> None:
        super().__init__(plan)
        self._of_one_effect = of_one_effect
        first = of_one_effect(plan.one_effect(0, 0))
        self.title = f"{first.title}, with Bonferroni's correction"
        self.answers, self.stands_alone = first.answers, first.stands_alone

    def _each(self, plan: Plan) -> list[Opinion]:
        return [self._of_one_effect(plan.one_effect(*at)) for at in np.ndindex(plan.null.shape)]

    def findings(self, null: Floats) -> list[Finding]:
        plan = replace(self.plan, null=null)
        # All pairs do not depend on the reference, but among many groups they are too many.
        each = self._each(plan.all_pairs() if len(null) < _MOST_FOR_ALL_PAIRS else plan)
        return [Computed.of(len(each) * min(one.pvalue(one.plan.null) for one in each))]
