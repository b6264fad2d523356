"""Melded tests and confidence intervals for contrasts of quantiles, from order statistics.

For the q quantile of a group with order statistics x_(1) <= ... <= x_(n), let B ~ Binomial(n, q).
Then x_(B) is a lower confidence variable and x_(B+1) an upper one, with x_(0) = -inf and
x_(n+1) = inf. For a contrast with weights c_g, meld independent such variables (Fay, Proschan and
Brittain 2015):

    L = sum(c_g x_(B_g) if c_g > 0, else c_g x_(B_g + 1)).

The p-value against "greater" is P(L <= null), and the lower confidence bound is the alpha quantile
of L (alpha / 2 if two-sided), which can be infinite. The other side negates the contrast, and a
two-sided p-value is twice the smaller. No density is estimated, and any ties are allowed. Before
each convolution, a distribution with many values is rounded down, which can only raise a p-value.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from robustperm._caution import Diagnostic
from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.safeguards.base import Safeguard, log_pvalue, sided_pvalue
from robustperm.safeguards.bounds import Search
from robustperm.statistics.base import in_data_units
from robustperm.statistics.pool import EPS

_MAX_ATOMS = 512  # A distribution with more values is rounded to a grid before a convolution.
_NEGLIGIBLE = 1e-13  # A tail with less probability is merged into one value.


class DiscreteDistribution(NamedTuple):
    """Distinct values in ascending order, with their probabilities."""

    values: Floats
    probabilities: Floats

    @classmethod
    def of(cls, values: Floats, probabilities: Floats) -> "DiscreteDistribution":
        """Sort the values, and add up the probabilities of equal ones."""
        distinct, inverse = np.unique(values.ravel(), return_inverse=True)
        return cls(distinct, np.bincount(inverse, probabilities.ravel()).astype(float))

    def coarsened(self) -> "DiscreteDistribution":
        """Return a distribution with fewer values. Mass only moves down, which is conservative."""
        cdf = self.probabilities.cumsum()
        kept = np.flatnonzero(
            (self.probabilities > 0) & (cdf - self.probabilities < 1 - _NEGLIGIBLE)
        )
        first = np.searchsorted(cdf, _NEGLIGIBLE)
        kept = np.union1d(kept[:1], kept[kept >= first])
        if len(kept) > _MAX_ATOMS:
            grid = np.linspace(self.values[kept[1]], self.values[kept[-1]], _MAX_ATOMS)
            kept = np.union1d(kept[:1], np.searchsorted(self.values, grid))
        return DiscreteDistribution(self.values[kept], np.add.reduceat(self.probabilities, kept))

    def plus(self, other: "DiscreteDistribution") -> "DiscreteDistribution":
        """Return the distribution of the sum of two independent variables."""
        a = self.coarsened()
        b = other.coarsened()
        return DiscreteDistribution.of(
            np.add.outer(a.values, b.values), np.outer(a.probabilities, b.probabilities)
        )


def _lower_variable(
    sample: Floats, counts: Floats, q: float, weight: float
) -> DiscreteDistribution:
    """Return the lower confidence variable for ``weight`` times a sample's q quantile.

    ``counts`` has the number of times that each value of the sample occurs.
    """
    order = (weight * sample).argsort()
    q = q if weight > 0 else 1 - q
    ranks = np.append(0, counts[order].cumsum())
    n = ranks[-1]
    with np.errstate(invalid="ignore"):
        cdf = np.where(ranks < n, special.betainc(n - ranks, ranks + 1, 1 - q), 1.0)  # P(B <= rank)
    return DiscreteDistribution.of(
        np.append(-np.inf, weight * sample[order]), np.diff(cdf, prepend=0.0)
    )


def melded_test(plan: Plan) -> Safeguard:
    """Return the melded test of one contrast of the quantiles of one response."""
    log_pvalues = partial(_log_pvalue, plan, _melded_variables(plan))
    search = Search(precision=4 * EPS)  # A bound is a contrast of observations, to the last digit.
    return Safeguard("a test by order statistics", plan, log_pvalues, search, frozenset(Diagnostic))


def _melded_variables(plan: Plan) -> list[DiscreteDistribution]:
    """Return the distributions of L for the contrast and for its negative.

    Their values are in working units (see `statistics.pool`).
    """
    observed = plan.observed.base
    (contrast,) = plan.contrasts.matrix
    q = observed.traits.quantile
    assert q is not None
    # Centring saves digits. A contrast of groups cancels it, but one sample is left uncentred.
    centre = observed.pool.centre * (len(contrast) > 1)
    pool = observed.pool
    samples = pool.samples()
    variables = []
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


def _log_pvalue(plan: Plan, variables: list[DiscreteDistribution], null: Floats) -> Floats:
    value = in_data_units(null, -plan.observed.exponent).item()
    # A value of L within rounding error of the null value ties with it.
    tolerance = plan.hypothesis.rounding_tolerance.item() + 16 * EPS * abs(value)
    greater, less = (
        probabilities[: values.searchsorted(side * value + tolerance, "right")].sum()
        for (values, probabilities), side in zip(variables, (1, -1), strict=True)
    )
    return log_pvalue(sided_pvalue(plan.alternative, greater, less))
