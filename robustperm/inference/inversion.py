"""The confidence interval for one location effect or ratio, by test inversion.

Let p(v) be the permutation p-value of H0: effect = v, on the same resamples for every v. A bound is
a value at which p(v) crosses alpha. Equivalently, v is rejected if fewer than ``rank``
(`Plan.critical_rank`) resamples are at least as extreme as the data. The search starts at the
normal approximation to the bound, steps until the decision changes, and then uses Brent's method.
It is the library's own. If p(v) crosses alpha only once on each side, the interval is the set of v
with p(v) > alpha; otherwise one of the crossings is returned.

`curves` gives the same bounds faster for a linear effect. `fixed_reference` handles linearized
tests, and `glm_inversion` the full test of a generalized linear model.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from robustperm._typing import Integers
from robustperm.inference.critical import most_extreme_of_plan
from robustperm.inference.curves import curve_bound, has_curves, in_standard_errors
from robustperm.inference.fixed_reference import critical_keys, reference_bound
from robustperm.inference.glm_inversion import sign_flip_bound
from robustperm.plan import Plan
from robustperm.resampling.progress import progress_fraction, steps
from robustperm.resampling.tails import SortKey, SortKeys, Tail, Tails, at_least
from robustperm.resampling.workers import Execution
from robustperm.safeguards.base import alpha_per_tail
from robustperm.safeguards.search import PRECISION, bracket, root, round_bound
from robustperm.statistics.base import in_data_units

_LONGEST_STRIDE = 1e9  # In standard errors. If the search needs longer steps, there is no bound.


def inverted_bounds(plan: Plan, alpha: float) -> tuple[float, float]:
    """Return the lower and upper 1 - alpha confidence bounds, which may be infinite."""
    rank = plan.critical_rank(alpha)
    tails = plan.form.tails
    guess = normal_critical_value(plan.alternative, alpha)
    bounds = [-math.inf, math.inf]
    curves = None
    if rank and has_curves(plan):
        # The standard error in the test statistic, which need not be the one that is reported.
        se = plan.hypothesis.errors(plan.observed.as_tested(plan.moments)).ravel()
        estimate = plan.effects[0].item(), in_data_units(se, plan.observed.exponent).item()
        with progress_fraction(0.9):
            curves = in_standard_errors(plan.curves, se)
    search_plan = replace(plan, prepivots=plan.prepivots.sharing_draws())
    if rank and plan.is_linearized:
        search_plan = replace(search_plan, resampling="linearized")  # Decide that only once.
        with progress_fraction(0.9):
            critical = critical_keys(search_plan, rank)
    for side, tail in steps(bounded_sides(plan.alternative, tails) if rank else []):
        bound = math.inf
        if curves is not None:
            tolerance = plan.form.tolerance.relative
            bound = curve_bound(curves, estimate, tails[tail], side, tolerance, rank, guess)
        if plan.is_linearized:
            bound = reference_bound(search_plan, critical[tail], tail, side, guess)
        elif plan.observed.traits.safeguard == "score":  # A generalized linear model.
            bound = sign_flip_bound(plan, side, tail, alpha)
        elif math.isinf(bound):
            bound = _Search(search_plan, tail, side, rank).bound(guess)
        bounds[side > 0] = bound  # The lower bound is first.
    return bounds[0], bounds[1]


def normal_critical_value(alternative: str, alpha: float) -> float:
    """Return the normal critical value, which is where the search for a bound starts."""
    return -float(ndtri(alpha_per_tail(alternative, alpha)))


def bounded_sides(alternative: str, tails: Tails) -> list[tuple[int, int]]:
    """Return each bound's side (-1 lower, 1 upper), and the index of its rejecting tail."""
    # A null value below the interval is rejected because the effect is greater.
    return [
        (side, tails.index(tail) if len(tails) == 2 else 0)
        for side, tail in [(-1, Tail.GREATER), (1, Tail.LESS)]
        if alternative in ("two-sided", tail.value)
    ]


class _Search:
    """The search for one bound, among the null values ``effect + side * distance * se``.

    Only resamples that are extreme near the bound can decide it, so the search runs on those
    candidates. Leaving out the others can only turn acceptance into rejection. So a last run on all
    resamples confirms the rejection, or else adds candidates, and the search goes on from there.
    """

    def __init__(self, plan: Plan, tail: int, side: int, rank: int) -> None:
        self._plan = plan
        self._tail = tail
        self._rank = rank
        self._effect, se = (values.item() for values in plan.effects)
        data_scale = np.ldexp(plan.parameter.scale, plan.observed.exponent).item()
        # If the se is 0 or NaN, step by the data's scale, or by 1 if that is 0 too.
        self._step = side * (se if se > 0 else data_scale or 1.0)
        # The number of candidates from each full run: the rank, with a heuristic surplus.
        self._n_kept = min(2 * rank + 32, plan.scheme.count)
        self._candidates: Integers = np.empty(0, np.intp)
        # The fewest ties seen so far, which bounds the number of copies of the observed sample.
        self._n_copies = self._n_kept
        self._margins: dict[float, float] = {}  # A cache of `_margin`, by distance.

    def bound(self, distance: float) -> float:
        """Return the confidence bound, starting the search at this distance."""
        self._margin(distance, use_all=True)
        while True:
            ends = bracket(lambda x: self._margin(x) > 0, distance, _LONGEST_STRIDE)
            if ends is None:
                return math.copysign(math.inf, self._step)
            inside, outside = self._narrow(*ends)
            has_all = len(self._candidates) == self._plan.scheme.count
            if has_all or self._margin(outside, use_all=True) > 0:
                return self._rounded_bound(inside, outside)
            distance = outside
            self._margins = {outside: self._margins[outside]}

    def _null_value(self, distance: float) -> float:
        return self._effect + self._step * distance

    def _margin(self, distance: float, use_all: bool = False) -> float:
        """Return `_margin_at` the null value at this distance, from the cache if possible."""
        if use_all or distance not in self._margins:
            self._margins[distance] = self._margin_at(self._null_value(distance), use_all)
        return self._margins[distance]

    def _margin_at(self, value: float, use_all: bool) -> float:
        """Test this null value on the candidates, or on all resamples, and return the margin.

        The margin is positive if the test rejects, and negative if not.
        """
        execution = self._plan.execution if use_all else Execution()
        plan = replace(self._plan, null=np.full((1, 1), value), execution=execution)
        scorer = plan.scorer()
        subset = None if use_all else self._candidates
        # These fractions are guesses, since the number of runs is not known in advance.
        with progress_fraction(0.3 if use_all else 0.04):
            (top,) = most_extreme_of_plan(plan, scorer, [self._tail], self._n_kept, subset)
        if use_all:
            self._candidates = np.union1d(self._candidates, top.indices)
        observed = tuple(
            SortKey(k.values[self._tail], k.tolerance) for k in scorer.score_observed().sort_keys
        )
        extremes = tuple(
            SortKey(values, k.tolerance) for values, k in zip(top.keys, observed, strict=True)
        )
        return self._margin_among(observed, extremes)

    def _margin_among(self, observed: SortKeys, extremes: SortKeys) -> float:
        """Return the distance from the data to the critical resample, positive for a rejection.

        Only the sign is exact; the size guides the root finder, and is as smooth as the keys are.
        ``extremes`` holds the most extreme resamples, the most extreme first.
        """
        reached = at_least(extremes, observed)
        beyond = at_least(extremes, observed, strictly=True)
        rejects = np.count_nonzero(reached) < self._rank
        is_tied = reached & ~beyond
        # Copies of the observed sample tie with it at every null value. Any other tie marks a null
        # value at which a resample's statistic crosses the observed one.
        n_tied = int(np.count_nonzero(is_tied))
        self._n_copies = min(self._n_copies, n_tied)
        if not rejects and np.count_nonzero(beyond) + self._n_copies < self._rank:
            return -PRECISION / 1000  # Only a crossing prevents rejection, so this is the bound.
        untied = np.flatnonzero(~is_tied)
        critical = self._rank - 1 - n_tied  # The critical resample's position among the untied.
        size = 1.0
        if 0 <= critical < len(untied):
            size = _key_distance(observed, extremes, untied[critical])
        return size if rejects else -size

    def _narrow(self, inside: float, outside: float) -> tuple[float, float]:
        """Narrow a bracket by Brent's method, to an accepted and a rejected distance."""
        precision = max(PRECISION, 4 * math.ulp(self._effect) / abs(self._step))
        crossing = root(self._margin, (inside, outside), xtol=precision, maxiter=500)
        nearest = sorted(self._margins, key=lambda distance: abs(distance - crossing))
        inside = next(distance for distance in nearest if self._margins[distance] < 0)
        return inside, next(distance for distance in nearest if self._margins[distance] > 0)

    def _rounded_bound(self, inside: float, outside: float) -> float:
        """Return the last accepted null value, or a round number beside it that is also accepted.

        With discrete data, the exact bound is a round number.
        """
        accepted = self._null_value(inside)
        rejected = self._null_value(outside)
        unit = abs(self._step)
        rounded = round_bound(accepted, unit)
        is_near = abs(rounded - accepted) <= abs(rejected - accepted) + 10 * PRECISION * unit
        return rounded if is_near and self._margin_at(rounded, use_all=False) < 0 else accepted


def _key_distance(observed: SortKeys, extremes: SortKeys, resample: int) -> float:
    """Return the distance from the data to a resample, in the first key in which they differ."""
    for observed_key, key in zip(observed, extremes, strict=True):
        distance = abs(float(observed_key.values[0]) - float(key.values[resample]))
        if distance > 0:  # Two infinite keys give NaN, which also fails this.
            return min(distance, 1e6)  # The root finder needs a finite value.
    return 1.0
