"""Critical values: how extreme the data must be for a test to reject."""

from functools import partial
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm.inference.plan import Plan
from robustperm.inference.scorer import ParameterScorer
from robustperm.resampling.engine import map_blocks
from robustperm.resampling.tails import Evidence, Key, Tail, at_least
from robustperm.statistics.estimates import Estimates

_GRID, _ROUNDS, _REACH = 17, 14, 60.0


def _most_extreme(evidence: Evidence, count: int) -> Evidence:
    """Each tail's ``count`` most extreme resamples, the most extreme first."""
    order = np.lexsort([-key.values for key in evidence[::-1]])[:, :count]
    return tuple(Key(np.take_along_axis(k.values, order, axis=1), k.tolerance) for k in evidence)


def _join(blocks: list[Evidence]) -> Evidence:
    return tuple(
        Key(np.concatenate([key.values for key in keys], axis=1), keys[0].tolerance)
        for keys in zip(*blocks, strict=True)
    )


def _evidence(scorer: ParameterScorer, block: Any) -> Evidence:
    return scorer.score(block).evidence


def critical_evidence(plan: Plan, scorer: ParameterScorer, rank: int) -> Evidence:
    """For each tail, the evidence of the ``rank``-th most extreme resample."""
    kept: list[Evidence] = []
    held = 0
    for block in map_blocks(
        partial(_evidence, scorer), plan.scheme, scorer.workload, plan.execution
    ):
        kept.append(block)
        held += block[0].values.shape[1]
        if held > 2 * rank + 2**16:
            kept, held = [_most_extreme(_join(kept), rank)], rank
    top = _most_extreme(_join(kept), rank)
    return tuple(Key(key.values[:, -1:], key.tolerance) for key in top)


def prepivoted_critical_values(plan: Plan, rank: int) -> list[float]:
    """For each tail, the statistic at which these data would become extreme enough to reject.

    A prepivoted test ranks tail probabilities. The critical one is taken back to the
    statistic's scale by stretching the observed effects and keeping all else about the data.
    """
    scorer = plan.scorer()
    critical = critical_evidence(plan, scorer, rank)
    return [_invert(scorer, critical, tail) for tail in range(len(scorer.tails))]


def _invert(scorer: ParameterScorer, critical: Evidence, tail: int) -> float:
    form, (observed, rows) = scorer.form, scorer.observed()
    first = np.zeros(_GRID, int)
    estimates, rows = observed.at(first), rows and [group[first] for group in rows]
    direction = _direction(scorer, observed, tail)
    # The stretch is sinh(u), which covers every scale in few steps.
    both_signs = form.is_signed and scorer.tails[tail] is not Tail.ABSOLUTE
    low, high = -_REACH * both_signs, _REACH
    for _ in range(_ROUNDS):
        grid = np.linspace(low, high, _GRID)
        scores = scorer.score_estimates(estimates._replace(theta=direction * np.sinh(grid)), rows)
        rejects = at_least(scores.evidence, critical, strictly=True)[tail]
        if not rejects.any():
            return -np.inf if scorer.tails[tail] is Tail.LESS else np.inf
        edge = max(int(rejects.argmax()), 1)
        low, high = grid[edge - 1 : edge + 1]
    return float(scores.statistic[edge - 1])


def _direction(scorer: ParameterScorer, observed: Estimates, tail: int) -> Floats:
    """Estimates whose multiples grow more extreme in this tail."""
    form, hypothesis = scorer.form, scorer.form.hypothesis
    is_plain = form.is_signed or hypothesis.alternative != "two-sided"
    if not is_plain and np.any(np.abs(hypothesis.effects(observed)[..., 0]) > hypothesis.noise):
        return observed.theta - observed.theta[0]
    sign = -1.0 if scorer.tails[tail] is Tail.LESS else 1.0
    return sign * (hypothesis.contrasts[0][:, None] * scorer.estimator.scale)[..., None]
