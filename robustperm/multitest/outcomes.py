"""Adjusting a table in which each outcome has a test of its own, and may have several effects.

The outcomes share the level equally. Within its share, an outcome's test comes first, and then its
effects, adjusted for one another. As in Holm (1979), a share passes to the other outcomes, but only
once all of its hypotheses are rejected. So until the first false rejection, each of the k outcomes
with a true hypothesis holds at most alpha / k, and the familywise error is at most alpha under any
dependence. With one effect for each outcome, this is Holm's method.
"""

from typing import NamedTuple

import numpy as np

from robustperm._typing import Floats
from robustperm.multitest.adjustments import STEP_DOWN, adjust_pvalues

HOLM = "holm"


class OutcomePValues(NamedTuple):
    """An outcome's own p-value, and its effects': alone, and adjusted for one another."""

    whole: float
    effects: Floats
    effects_adjusted: Floats


def outcomes_adjustment(adjust: str | None) -> str | None:
    """Outcomes with their own rows and statistics have no maximum to resample."""
    return HOLM if adjust is not None and adjust.lower() in (STEP_DOWN, HOLM, "h") else adjust


def adjust_outcomes(
    outcomes: list[OutcomePValues], method: str | None, alpha: float
) -> tuple[Floats, list[Floats]]:
    """By outcome: its adjusted p-value, and those of its effects."""
    wholes = np.array([each.whole for each in outcomes])
    if method == HOLM:
        within = [np.maximum(each.whole, each.effects_adjusted) for each in outcomes]
        # An effect without a p-value is never rejected, so its outcome keeps its share.
        last = np.sort([np.nan_to_num(own, nan=1.0).max() for own in within])
        n_sharing = np.arange(len(last), 0, -1)
        reached_at = np.maximum.accumulate(np.append(0.0, (n_sharing * last)[:-1]))

        def smallest_level(pvalues: Floats) -> Floats:
            return np.maximum(reached_at, np.outer(pvalues, n_sharing)).min(axis=1).clip(max=1)

        return smallest_level(wholes), [smallest_level(own) for own in within]
    effects = adjust_pvalues(np.concatenate([each.effects for each in outcomes]), method, alpha)
    ends = np.cumsum([len(each.effects) for each in outcomes])
    return adjust_pvalues(wholes, method, alpha), np.split(effects, ends[:-1])
