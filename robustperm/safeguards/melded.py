"""Quantiles compared through order statistics, which need no density and allow any ties.

If B is binomial, the B-th smallest value is a lower confidence variable for the quantile, and
the next one an upper. Fay, Proschan and Brittain (2015) meld such variables across groups.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from robustperm._caution import Diagnostic
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.safeguards.base import (
    ComputedPValue,
    PValue,
    Safeguard,
    open_ended,
    per_side,
    sided_pvalue,
)
from robustperm.statistics.base import in_data_units
from robustperm.statistics.pool import EPS

_MOST_ATOMS = 512
_NEGLIGIBLE = 1e-13
_BLUNTEST = 0.04


class Atoms(NamedTuple):
    """A discrete distribution, in rising order."""

    values: Floats
    chances: Floats

    @classmethod
    def of(cls, values: Floats, chances: Floats) -> "Atoms":
        distinct, which = np.unique(values.ravel(), return_inverse=True)
        return cls(distinct, np.bincount(which, chances.ravel()).astype(float))

    def coarsened(self) -> "Atoms":
        """Chances only move down, which can only lower a lower bound."""
        passed = self.chances.cumsum()
        kept = np.flatnonzero((self.chances > 0) & (passed - self.chances < 1 - _NEGLIGIBLE))
        first = np.searchsorted(passed, _NEGLIGIBLE)
        kept = np.union1d(kept[:1], kept[kept >= first])
        if len(kept) > _MOST_ATOMS:
            grid = np.linspace(self.values[kept[1]], self.values[kept[-1]], _MOST_ATOMS)
            kept = np.union1d(kept[:1], np.searchsorted(self.values, grid))
        return Atoms(self.values[kept], np.add.reduceat(self.chances, kept))

    def plus(self, other: "Atoms") -> "Atoms":
        a, b = self.coarsened(), other.coarsened()
        return Atoms.of(np.add.outer(a.values, b.values), np.outer(a.chances, b.chances))


def _lower_variable(sample: Floats, counts: Floats, q: float, weight: float) -> Atoms:
    """For ``weight`` times the quantile of a sample, whose values occur ``counts`` times."""
    order, q = (weight * sample).argsort(), q if weight > 0 else 1 - q
    passed = np.append(0, counts[order].cumsum())
    with np.errstate(invalid="ignore"):
        at_most = np.where(
            passed < passed[-1], special.betainc(passed[-1] - passed, passed + 1, 1 - q), 1.0
        )
    return Atoms.of(np.append(-np.inf, weight * sample[order]), np.diff(at_most, prepend=0.0))


def cannot_reach_significance(plan: Plan, diagnostics: tuple[Diagnostic, ...]) -> bool:
    """For untied medians of many small groups, order statistics could not reject any effect."""
    observed = plan.observed.base
    unbounded = (plan.contrasts.matrix != 0) @ 0.5 ** np.array(observed.pool.sizes)
    smallest_pvalue = 2 * plan.null.size * unbounded.min()
    return (
        observed.traits.quantile == 0.5
        and Diagnostic.TIES not in diagnostics
        and smallest_pvalue > _BLUNTEST
    )


class Melded(Safeguard):
    """For one contrast of one response."""

    title = "a test by order statistics"
    handles = frozenset(Diagnostic)

    @cached_property
    def _variables(self) -> list[Atoms]:
        """Lower confidence variables for the effect and for minus the effect, in working units."""
        observed, (contrast,) = self.plan.observed.base, self.plan.contrasts.matrix
        q = observed.traits.quantile
        assert q is not None
        centre = observed.pool.centre * (len(contrast) > 1)  # A contrast of groups cancels it.
        pool, samples, variables = observed.pool, observed.pool.samples(), []
        counts = np.ones(pool.n_rows) if pool.counts is None else pool.counts
        for weights in (contrast, -contrast):
            total, *others = (
                _lower_variable(sample[0] - centre, counts[pool.codes == g], q, weight)
                for g, (sample, weight) in enumerate(zip(samples, weights, strict=True))
                if weight
            )
            for other in others:
                total = total.plus(other)
            variables.append(total)
        return variables

    def pvalues(self, null: Floats) -> list[PValue]:
        value = in_data_units(null, -self.plan.observed.exponent).item()
        rounding_tolerance = self.plan.hypothesis.rounding_tolerance.item() + 16 * EPS * abs(value)
        greater, less = (
            atoms.chances[atoms.values <= side * value + rounding_tolerance].sum()
            for atoms, side in zip(self._variables, (1, -1), strict=True)
        )
        return [ComputedPValue.of(sided_pvalue(self.plan.alternative, greater, less))]

    def bounds(self, alpha: float) -> tuple[Floats, Floats]:
        level = per_side(self.plan.alternative, alpha)
        lower, negated = (
            in_data_units(
                np.full((1, 1), atoms.values[np.argmax(atoms.chances.cumsum() > level)]),
                self.plan.observed.exponent,
            )
            for atoms in self._variables
        )
        return open_ended(self.plan.alternative, lower, 0.0 - negated)
