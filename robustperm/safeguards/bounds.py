"""The confidence bounds of a safeguard test, by test inversion.

A bound is the null value at which the p-value falls to alpha. The search looks at the null values

    estimate + side * distance * step,

where the side is -1 for the lower bound and 1 for the upper, and the step is usually the standard
error. It brackets the bound by growing strides from the normal approximation, and then finds the
root of probit(p) - probit(alpha), which is nearly linear in the distance. The p-value may jump, as
with discrete data. The bound is the last null value that is not rejected.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from robustperm._typing import Floats, Integers
from robustperm.plan import Plan
from robustperm.safeguards.search import PRECISION, root, round_bound
from robustperm.statistics.base import in_data_units
from robustperm.statistics.pool import EPS

_NEAREST = 1e-12  # A test that rejects at this distance has the estimate as its bound.
_STRIDES = (0.5, 1.5, 4, 12, 40, 200, 1e4, 1e8, 1e16)  # Past the last, a bound is infinite.


class Search(NamedTuple):
    """What a test knows about its bounds, where the plan does not tell."""

    step: float | None = None  # In place of the standard error.
    limits: tuple[float, float] | None = None  # In place of the plan's range of the effect.
    precision: float = PRECISION  # The tolerance, relative to the distance.


def confidence_bounds(
    log_pvalues: Callable[[Floats], Floats], plan: Plan, alpha: float, search: Search
) -> tuple[Floats, Floats]:
    """Return the bounds (1, test) of a plan with one effect for each test.

    ``log_pvalues`` gives NaN for a null value that it cannot test. If the search ends at such a
    value, the bound is the end of the effect's range.
    """
    estimate, step = (x[0] for x in plan.effects)
    if search.step is not None:
        step = np.full_like(estimate, search.step)
    for fallback in (in_data_units(plan.parameter.scale, plan.observed.exponent), 1.0):
        step = np.where((step > 0) & (step < np.inf), step, fallback)
    limits = [np.zeros(plan.null.shape) + end for end in search.limits or plan.effect_range()]
    bounds = []
    for side, limit, open_alternative in zip((-1, 1), limits, ("less", "greater"), strict=True):
        if plan.alternative == open_alternative or not (side * estimate < np.inf).any():
            bounds.append(limit)
            continue
        bracket = _Bracket(log_pvalues, estimate, side * step, limits, plan.alternative, alpha)
        bracket.widen()
        bracket.narrow(search.precision)
        bounds.append(
            np.where(bracket.is_bounded & (side * estimate < np.inf), bracket.bound, limit)
        )
    return bounds[0], bounds[1]


class _Bracket:
    """For each test, the largest distance that was not rejected and the smallest that was."""

    def __init__(
        self,
        log_pvalues: Callable[[Floats], Floats],
        estimate: Floats,
        step: Floats,
        limits: Sequence[Floats],
        alternative: str,
        alpha: float,
    ) -> None:
        self._log_pvalues = log_pvalues
        self._start = np.where(np.isfinite(estimate), estimate, 0.0)
        self._step = step
        self._limits = limits
        self._log_sides = np.log(2 if alternative == "two-sided" else 1)
        self._probit_alpha = self._probit(np.log(alpha))
        # A two-sided test rejects again beyond its estimate, so the search must stop there.
        self._lowest = np.where(np.isfinite(estimate) & (alternative == "two-sided"), 0, -np.inf)
        self._inside = np.full(len(estimate), -np.inf)
        self._outside = np.full(len(estimate), np.inf)
        self.is_bounded = np.zeros(len(estimate), bool)
        self._margins: dict[bytes, Floats] = {}

    def _probit(self, log_p: Floats) -> Floats:
        return special.ndtri_exp(np.minimum(np.maximum(log_p - self._log_sides, -700), -1e-12))

    def _null(self, distance: Floats) -> Floats:
        return np.clip(self._start + self._step * distance, *self._limits)

    def _margin(self, distance: Floats) -> Floats:
        """Return values that are negative where the test rejects, and update the bracket."""
        if (key := distance.tobytes()) not in self._margins:
            with np.errstate(over="ignore", invalid="ignore"):
                margin = self._probit(self._log_pvalues(self._null(distance))) - self._probit_alpha
            margin = np.where(distance <= self._lowest, np.fmax(margin, 1), margin)
            is_between = (self._inside < distance) & (distance < self._outside)
            is_rejected = is_between & ~(margin > 0)
            self._inside = np.where(is_between & ~is_rejected, distance, self._inside)
            self._outside = np.where(is_rejected, distance, self._outside)
            self.is_bounded = np.where(is_rejected, margin <= 0, self.is_bounded)
            self._margins[key] = np.where(margin < np.inf, margin, -1) - 1e-300  # Never 0.
        return self._margins[key]

    def widen(self) -> None:
        """Step outwards while a test does not reject, and inwards while it does."""
        self._margin(np.full(len(self._start), -self._probit_alpha).clip(_NEAREST))
        for stride in _STRIDES:
            if np.isfinite(self._outside - self._inside).all():
                return
            lowest = np.where(self._outside > _NEAREST, _NEAREST, self._lowest)
            inwards = np.maximum(self._outside - stride, lowest)
            self._margin(np.where(np.isinf(self._outside), self._inside + stride, inwards))

    def narrow(self, precision: float) -> None:
        """Close each bracket on a root of the margin."""
        from scipy.optimize import elementwise

        tests = np.flatnonzero(np.isfinite(self._outside - self._inside))
        ends = self._inside[tests], self._outside[tests]
        if len(self._start) == len(tests) == 1:  # For one root, this solver is much quicker.
            root(
                lambda distance: self._margin(np.array([distance])).item(),
                (ends[0].item(), ends[1].item()),
                xtol=2 * _NEAREST if ends[1] == _NEAREST else EPS,
                rtol=precision,
                maxiter=200,
            )
        elif len(tests):
            tolerances = {"xatol": _NEAREST, "xrtol": precision, "fatol": 0}
            elementwise.find_root(self._margins_of, ends, args=(tests,), tolerances=tolerances)

    def _margins_of(self, distances: Floats, tests: Integers) -> Floats:
        distance = np.where(np.isfinite(self._inside), self._inside, self._outside)
        distance[tests] = distances
        return self._margin(distance)[tests]

    @property
    def bound(self) -> Floats:
        """The last null value that is not rejected, or the estimate if all are.

        With discrete data that is often a round number, which is restored from its rounding error.
        """
        is_apart = np.isfinite(self._inside) & (np.abs(self._inside) > _NEAREST)
        with np.errstate(over="ignore"):
            bounds = self._null(np.where(is_apart, self._inside, 0.0))[0]
        steps = np.abs(self._step)
        rounded = np.array(list(map(round_bound, bounds.tolist(), steps.tolist())))
        is_round = np.isclose(bounds, rounded, rtol=64 * EPS, atol=_NEAREST * steps)
        return np.where(is_round, rounded, bounds)
