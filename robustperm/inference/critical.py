"""Critical values: how extreme the data must be for a test to reject."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.plan import Plan
from robustperm.prepivots.scorer import ParameterScorer
from robustperm.resampling.run import Resamples, Scorer, map_blocks
from robustperm.resampling.tails import SortKey, SortKeys, Tail, at_least
from robustperm.resampling.workers import Execution
from robustperm.safeguards.base import Safeguard
from robustperm.statistics.base import in_data_units
from robustperm.statistics.estimates import Estimates

_GRID, _ROUNDS = 17, 14
_REACH, _STEPS = 20.0, 36


class Extremes(NamedTuple):
    """One tail's keys, ``keys[key, resample]``, and the resamples' numbers."""

    keys: Floats
    numbers: Integers

    def top(self, count: int) -> "Extremes":
        """The most extreme first."""
        first = self.keys[0]
        floor = np.partition(first, -count)[-count] if count < len(first) else -np.inf
        (contenders,) = np.nonzero(first >= floor)
        order = contenders[np.lexsort(-self.keys[::-1, contenders])[:count]]
        return Extremes(self.keys[:, order], self.numbers[order])


def _keys(scorer: Scorer, block: Any) -> Floats:
    return np.array([key.values for key in scorer.score(block).sort_keys])


def most_extreme(
    scheme: Resamples,
    scorer: Scorer,
    execution: Execution,
    tails: Sequence[int],
    count: int,
    subset: Integers | None = None,
) -> list[Extremes]:
    """For each of these tails, the ``count`` most extreme resamples. Others are not kept."""
    kept: list[list[Extremes]] = [[] for _ in tails]
    start = last_cut = 0
    for keys in map_blocks(partial(_keys, scorer), scheme, scorer.workload, execution, subset):
        numbers = np.arange(start, start + keys.shape[-1])
        start += len(numbers)
        for parts, tail in zip(kept, tails, strict=True):
            parts.append(Extremes(keys[:, tail], numbers if subset is None else subset[numbers]))
        if start - last_cut > count + 2**16:
            kept, last_cut = [[_joined(parts).top(count)] for parts in kept], start
    return [_joined(parts).top(count) for parts in kept]


def plans_most_extreme(
    plan: Plan, scorer: ParameterScorer, tails: Sequence[int], count: int, subset: Any = None
) -> list[Extremes]:
    """As `most_extreme`. A bootstrap first tries dropping the splits that many draws reach."""
    if n_draws := plan.prepivots.counts(plan.form)[-1:]:
        lowest = np.full(len(scorer.tails), 1.0)
        lowest[list(tails)] = floor = -(n_draws[0] * 1.5 * count // plan.scheme.count + 4)
        quicker = scorer.within(lowest, np.full(len(lowest), np.inf))
        found = most_extreme(plan.scheme, quicker, plan.execution, tails, count, subset)
        if all(each.keys[0, -1] >= floor for each in found):
            return found
    return most_extreme(plan.scheme, scorer, plan.execution, tails, count, subset)


def _joined(parts: list[Extremes]) -> Extremes:
    return Extremes(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def critical_values(plan: Plan, rank: int) -> list[float]:
    """For each tail, the statistic at which these data would become extreme enough to reject.

    A prepivoted test ranks tail probabilities. The critical one is taken back to the
    statistic's scale by stretching the observed effects and keeping all else about the data.
    """
    scorer, tails = plan.scorer(), range(len(plan.form.tails))
    extremes = plans_most_extreme(plan, scorer, tails, rank)
    keys = np.array([found.keys[:, -1:] for found in extremes])
    if not plan.prepivots.changes(plan.form):
        return [
            -x if tail is Tail.LESS else x
            for x, tail in zip(keys.ravel().tolist(), scorer.tails, strict=True)
        ]
    observed = scorer.score_observed().sort_keys
    critical = tuple(SortKey(keys[:, i], key.tolerance) for i, key in enumerate(observed))
    return [_invert(scorer, critical, tail) for tail in tails]


def _invert(scorer: ParameterScorer, critical: SortKeys, tail: int) -> float:
    form, (observed, rows) = scorer.form, scorer.observed()
    first = np.zeros(_GRID, int)
    estimates, rows = observed.at(first), rows and [group[first] for group in rows]
    direction = direction_of(scorer, observed, tail)
    # The stretch is sinh(u), which covers every scale in few steps.
    both_signs = form.is_signed and scorer.tails[tail] is not Tail.ABSOLUTE
    low, high = -_REACH * both_signs, _REACH
    for _ in range(_ROUNDS):
        grid = np.linspace(low, high, _GRID)
        scores = scorer.score_estimates(estimates._replace(theta=direction * np.sinh(grid)), rows)
        rejects = at_least(scores.sort_keys, critical, strictly=True)[tail]
        if not rejects.any():
            return -np.inf if scorer.tails[tail] is Tail.LESS else np.inf
        edge = max(int(rejects.argmax()), 1)
        low, high = grid[edge - 1 : edge + 1]
    return float(scores.statistic[edge - 1])


def direction_of(scorer: ParameterScorer, observed: Estimates, tail: int) -> Floats:
    """Estimates whose multiples grow more extreme in this tail, without becoming infinite."""
    form, hypothesis = scorer.form, scorer.form.hypothesis
    has_sides = form.is_signed or hypothesis.alternative != "two-sided"
    has_effects = np.any(
        np.abs(hypothesis.effects(observed)[..., 0]) > hypothesis.rounding_tolerance
    )
    if has_effects and not has_sides and np.isfinite(form.standardize(observed)).all():
        return observed.theta - observed.theta[0] * np.allclose(hypothesis.contrasts.sum(axis=1), 0)
    sign = -1.0 if scorer.tails[tail] is Tail.LESS else 1.0
    errors = hypothesis.errors(observed)[..., 0]
    if not errors.max() > 0:
        return sign * (hypothesis.contrasts[0][:, None] * scorer.parameter.scale)[..., None]
    # Moving along one effect's covariances leaves alone the effects that have no variance.
    effect, component = np.unravel_index(errors.argmax(), errors.shape)
    weights = sign * hypothesis.contrasts[effect][:, None, None] / errors.max()
    return weights * observed.covariances_with(int(component))


def safeguard_critical_values(safeguard: Safeguard, alpha: float) -> list[float]:
    """For each tail. The null moves away from the effects, and all about the data is kept."""
    if known := safeguard.critical_values(alpha):
        return known
    return [_in_one_tail(safeguard, alpha, i) for i in range(len(safeguard.plan.form.tails))]


def _in_one_tail(safeguard: Safeguard, alpha: float, tail: int) -> float:
    plan = safeguard.plan
    scorer, form = plan.scorer(), plan.form
    observed, kind = scorer.observed()[0], form.tails[tail]
    direction = direction_of(scorer, observed, tail)
    if kind is Tail.ABSOLUTE and (plan.effects[0] < plan.null).all():
        direction = -direction
    step = in_data_units(
        plan.contrasts.matrix @ direction[..., 0], form.hypothesis.parameter.exponent
    )
    # The stretch is sinh(u), which covers every scale in few steps.
    low, high = -_REACH * (plan.alternative != "two-sided"), _REACH
    if safeguard.pvalue(plan.effects[0] - step * np.sinh(high)) > alpha:
        return -np.inf if kind is Tail.LESS else np.inf
    for _ in range(_STEPS):
        middle = (low + high) / 2
        is_beyond = safeguard.pvalue(plan.effects[0] - step * np.sinh(middle)) <= alpha
        low, high = (low, middle) if is_beyond else (middle, high)
    value = float(form.value(observed._replace(theta=direction * np.sinh(high)))[0])
    return abs(value) if kind is Tail.ABSOLUTE else value
