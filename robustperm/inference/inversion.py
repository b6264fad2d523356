"""The bounds at which a test of one location begins to reject, on the test's own resamples."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from robustperm._typing import Integers
from robustperm.inference.critical import plans_most_extreme
from robustperm.inference.curves import curve_bound, has_curves, in_errors
from robustperm.inference.glm_inversion import flipped_bound
from robustperm.plan import Plan
from robustperm.resampling.progress import progress_fraction, steps
from robustperm.resampling.tails import SortKey, SortKeys, Tail, Tails, at_least
from robustperm.resampling.workers import Execution
from robustperm.safeguards.base import per_side
from robustperm.safeguards.search import PRECISION, bracket, round_number
from robustperm.statistics.base import in_data_units

_LONGEST_STRIDE = 1e9


def inverted_bounds(plan: Plan, alpha: float) -> tuple[float, float]:
    rank, tails = plan.critical_rank(alpha), plan.form.tails
    guess, bounds = first_guess(plan.alternative, alpha), [-math.inf, math.inf]
    curves = None
    if rank and has_curves(plan):
        # The test's own standard error, which need not be the one that is reported.
        error = plan.hypothesis.errors(plan.observed.as_tested(plan.moments)).ravel()
        estimate = plan.effects[0].item(), in_data_units(error, plan.observed.exponent).item()
        with progress_fraction(0.9):
            curves = in_errors(plan.curves, error)
    searched = replace(plan, prepivots=plan.prepivots.sharing_draws())
    for side, index in steps(bounded_sides(plan.alternative, tails) if rank else []):
        bound = math.inf
        if curves is not None:
            settings = plan.form.tolerance.relative, rank, guess
            bound = curve_bound(curves, estimate, tails[index], side, *settings)
        if plan.observed.traits.safeguard == "score":
            bound = flipped_bound(plan, side, index, alpha)
        elif math.isinf(bound):
            bound = _Search(searched, index, side, rank).bound(guess)
        bounds[side > 0] = bound
    return bounds[0], bounds[1]


def first_guess(alternative: str, alpha: float) -> float:
    return -float(ndtri(per_side(alternative, alpha)))


def bounded_sides(alternative: str, tails: Tails) -> list[tuple[int, int]]:
    """Each side that has a bound, -1 for the lower, and the tail that rejects beyond it."""
    # Values below the interval are rejected for being too small: the effect is greater.
    return [
        (side, tails.index(tail) if len(tails) == 2 else 0)
        for side, tail in [(-1, Tail.GREATER), (1, Tail.LESS)]
        if alternative in ("two-sided", tail.value)
    ]


class _Search:
    """Looks along ``value = effect + sign * distance * unit`` for where the verdict changes.

    Only resamples that are extreme near the bound can decide it, so the search runs on those.
    Leaving out the others can only turn acceptance into rejection, so a last run over all of
    them confirms the rejection, or else the search goes on from there.
    """

    def __init__(self, plan: Plan, tail: int, sign: int, rank: int) -> None:
        self._plan, self._tail, self._rank = plan, tail, rank
        self._effect, error = (values.item() for values in plan.effects)
        fallback = np.ldexp(plan.parameter.scale, plan.observed.exponent).item()
        self._step = sign * (error if error > 0 else fallback or 1.0)  # The error may be NaN.
        self._n_kept = min(2 * rank + 32, plan.scheme.count)
        self._contenders: Integers = np.empty(0, np.intp)
        self._n_copies = self._n_kept
        self._margins: dict[float, float] = {}

    def bound(self, distance: float) -> float:
        self._margin(distance, over_all=True)
        while True:
            ends = bracket(lambda x: self._margin(x) > 0, distance, _LONGEST_STRIDE)
            if ends is None:
                return math.copysign(math.inf, self._step)
            inside, outside = self._narrow(*ends)
            if len(self._contenders) == self._plan.scheme.count or self._margin(outside, True) > 0:
                return self._tidy(inside, outside)
            distance, self._margins = outside, {outside: self._margins[outside]}

    def _value(self, distance: float) -> float:
        return self._effect + self._step * distance

    def _margin(self, distance: float, over_all: bool = False) -> float:
        if over_all or distance not in self._margins:
            self._margins[distance] = self._margin_at(self._value(distance), over_all)
        return self._margins[distance]

    def _margin_at(self, value: float, over_all: bool) -> float:
        """Positive just where the test rejects, and as smooth as the sort keys are."""
        execution = self._plan.execution if over_all else Execution()
        plan = replace(self._plan, null=np.full((1, 1), value), execution=execution)
        scorer, subset = plan.scorer(), None if over_all else self._contenders
        with progress_fraction(
            0.3 if over_all else 0.04
        ):  # How many more runs will follow is not known.
            (top,) = plans_most_extreme(plan, scorer, [self._tail], self._n_kept, subset)
        if over_all:
            self._contenders = np.union1d(self._contenders, top.numbers)
        observed = tuple(
            SortKey(k.values[self._tail], k.tolerance) for k in scorer.score_observed().sort_keys
        )
        others = tuple(
            SortKey(values, k.tolerance) for values, k in zip(top.keys, observed, strict=True)
        )
        return self._margin_among(observed, others)

    def _margin_among(self, observed: SortKeys, others: SortKeys) -> float:
        """Its sign is the verdict. Its size only guides the root finder.

        ``others`` are the most extreme resamples, the most extreme first.
        """
        reached, beyond = at_least(others, observed), at_least(others, observed, strictly=True)
        rejects, is_tied = np.count_nonzero(reached) < self._rank, reached & ~beyond
        # Copies of the observed split tie with it at every value; other ties mark a crossing.
        n_tied = int(np.count_nonzero(is_tied))
        self._n_copies = min(self._n_copies, n_tied)
        if not rejects and np.count_nonzero(beyond) + self._n_copies < self._rank:
            return -PRECISION / 1000  # Only such a tie keeps it from rejecting: this is the bound.
        untied, place = np.flatnonzero(~is_tied), self._rank - 1 - n_tied
        gap = _gap(observed, others, untied[place]) if 0 <= place < len(untied) else 1.0
        return gap if rejects else -gap

    def _narrow(self, inside: float, outside: float) -> tuple[float, float]:
        from scipy.optimize import brentq

        precision = max(PRECISION, 4 * math.ulp(self._effect) / abs(self._step))
        root = brentq(self._margin, inside, outside, xtol=precision, maxiter=500)
        nearest = sorted(self._margins, key=lambda distance: abs(distance - root))
        inside = next(distance for distance in nearest if self._margins[distance] < 0)
        return inside, next(distance for distance in nearest if self._margins[distance] > 0)

    def _tidy(self, inside: float, outside: float) -> float:
        accepted, rejected = self._value(inside), self._value(outside)
        rounded = round_number(accepted, abs(self._step))
        is_near = abs(rounded - accepted) <= abs(rejected - accepted) + 10 * PRECISION * abs(
            self._step
        )
        return rounded if is_near and self._margin_at(rounded, over_all=False) < 0 else accepted


def _gap(observed: SortKeys, others: SortKeys, resample: int) -> float:
    """How far the data are from a resample, in the first key that tells them apart."""
    for own, other in zip(observed, others, strict=True):
        gap = abs(float(own.values[0]) - float(other.values[resample]))
        if gap > 0:  # Two infinite keys give NaN, which also fails this.
            return min(gap, 1e6)
    return 1.0
