"""Holm's method for a table of outcomes, each with a separate test and perhaps several effects.

The K outcomes divide alpha equally. Within its part, an outcome's overall test comes first, and
then its effects, adjusted for one another. As in Holm (1979), that part passes to the remaining
outcomes, but only once all of the outcome's hypotheses are rejected. Let p be a hypothesis's
p-value within its outcome: for an effect, the larger of its adjusted p-value and the overall one.
Let P_1 <= ... <= P_K be the outcomes' largest p. The first i outcomes are completely rejected once
alpha is at least

    L_i = max((K - l + 1) * P_l for l <= i),    with L_0 = 0, so that
    adjusted p = min(max(L_i, (K - i) * p) for 0 <= i < K),    capped at 1.

Until the first false rejection, each of the k outcomes with a true hypothesis is tested at a level
of at most alpha / k. So if each outcome's p-values control its own familywise error rate, the
table's is at most alpha, under any dependence between outcomes. With one effect for each outcome
this is Holm's method; the extension is the library's own.
"""

from typing import NamedTuple

import numpy as np

from robustperm._typing import Floats
from robustperm.multitest.adjustments import STEP_DOWN, adjust_pvalues

HOLM = "holm"


class OutcomePValues(NamedTuple):
    """The p-values of one outcome, before any adjustment for the other outcomes."""

    overall: float
    effects: Floats
    effects_adjusted: Floats  # Adjusted for the outcome's other effects.


def outcomes_adjustment(adjust: str | None) -> str | None:
    """Return the method to use for a table of outcomes, where "max_t" becomes Holm's.

    The outcomes differ in their observations and statistics, so there is no maximum to resample.
    "h" is statsmodels' alias for Holm's method.
    """
    return HOLM if adjust is not None and adjust.lower() in (STEP_DOWN, HOLM, "h") else adjust


def adjust_outcomes(
    outcomes: list[OutcomePValues], method: str | None, alpha: float
) -> tuple[Floats, list[Floats]]:
    """Return the outcomes' adjusted overall p-values, and each outcome's adjusted effects'.

    Any method other than Holm's treats the overall tests as one family and the effects as another.
    """
    overall = np.array([outcome.overall for outcome in outcomes])
    if method == HOLM:
        within = [np.maximum(outcome.overall, outcome.effects_adjusted) for outcome in outcomes]
        # An effect without a p-value is never rejected, so its outcome keeps its part of alpha.
        largest = np.sort([np.nan_to_num(p, nan=1.0).max() for p in within])  # P_1, ..., P_K.
        n_remaining = np.arange(len(largest), 0, -1)  # K - i.
        levels = np.maximum.accumulate(np.append(0.0, (n_remaining * largest)[:-1]))  # L_i.

        def adjusted(pvalues: Floats) -> Floats:
            return np.maximum(levels, np.outer(pvalues, n_remaining)).min(axis=1).clip(max=1)

        return adjusted(overall), [adjusted(p) for p in within]
    raw_effects = np.concatenate([outcome.effects for outcome in outcomes])
    effects = adjust_pvalues(raw_effects, method, alpha)
    ends = np.cumsum([len(outcome.effects) for outcome in outcomes])
    return adjust_pvalues(overall, method, alpha), np.split(effects, ends[:-1])
