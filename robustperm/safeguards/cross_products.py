"""The safeguard test of several skewed responses: Chen and Qin's (2010) cross-product statistic.

A sample that misses a response's long tail has both a low mean and a low standard error. Among many
responses some sample does, and statistics that divide each effect by its own standard error then
reject far too often. This test does not. Each response is divided by one scale for all groups
(`_scales`), and the contrasts are made orthonormal. With the vector e of effects less their null
values, and each unit's contribution u_i to e, the statistic is

    T = |e|² - sum(|u_i|²),

which has mean 0 under the null. Flipping the signs of the residuals gives it the distribution of
sum(s_i s_j G_ij) over i != j, with G_ij = u_i' u_j and independent signs s_i. For the matrix G with
a zero diagonal, that has the variance 2 trace(G²) and the third cumulant 8 trace(G³). The p-value
is from the shifted and scaled chi-square distribution with those cumulants (Pearson 1959), so
nothing is drawn. The scale, the sign flips and their approximation are the library's own choices.
"""

from functools import partial

import numpy as np
from scipy import special

from robustperm._typing import Floats
from robustperm.plan import Plan
from robustperm.safeguards.base import Safeguard, centred_estimates, log_pvalue
from robustperm.statistics.estimates import divide_or_zero
from robustperm.statistics.skewness import counted_sd

_MAX_DF = 1e6  # With these degrees of freedom, the chi-square distribution is nearly normal.


def cross_product_test(plan: Plan) -> Safeguard:
    """Return the two-sided test of all the plan's effects."""
    groups = plan.observed.counted_residuals
    contrasts = np.linalg.qr(plan.hypothesis.basis.T)[0].T
    sd = _scales([groups[g] for g in np.flatnonzero(plan.contrasts.matrix.any(axis=0))])
    scales = divide_or_zero(np.ones(len(sd)), sd)
    # A unit of group g contributes the Kronecker product of contrasts[:, g] and its column here.
    columns = [scales[:, None] * x / np.sqrt(c.sum() * (c.sum() - 1)) for x, c in groups]
    contributions = np.hstack(
        [np.kron(weights[:, None], x) for weights, x in zip(contrasts.T, columns, strict=True)]
    )
    cumulants = _flip_cumulants(contributions, np.concatenate([counts for _, counts in groups]))
    log_pvalues = partial(_log_pvalue, plan, contrasts, scales, cumulants)
    return Safeguard("the cross-product test of Chen and Qin", plan, log_pvalues)


def _scales(groups: list[tuple[Floats, Floats]]) -> Floats:
    """Return the geometric mean of the groups' standard deviations, weighted by their sizes.

    The usual pooled value rests on the most variable group, so it would bring back that group's low
    standard errors. A fraction of it is a floor, so that no response outweighs all the others.
    """
    sizes = np.array([counts.sum() for _, counts in groups])
    weights = sizes / sizes.sum()
    sd = counted_sd(groups)
    return np.maximum(np.prod(sd ** weights[:, None], axis=0), np.sqrt(weights @ sd**2) / 3)


def _flip_cumulants(u: Floats, counts: Floats) -> tuple[float, float, float]:
    """Return the first three cumulants of |u @ s|² for random signs s.

    Each column of u (effect, unit) stands for ``counts`` units with signs of their own. With the
    diagonal D of K = u'u, G = K - D. The traces of powers of K are those of u u' too, so the
    smaller of the two matrices is formed.
    """
    d = np.einsum("en,en->n", u, u)
    u = u * np.sqrt(counts)
    if len(u) < u.shape[1]:
        gram = u @ u.T
        diagonal_of_square = np.einsum("en,en->n", u, gram @ u)
    else:
        gram = u.T @ u
        diagonal_of_square = np.einsum("mn,mn->n", gram, gram)
    squares = diagonal_of_square.sum() - counts @ d**2
    cubes = np.sum(gram @ gram * gram) - 3 * d @ diagonal_of_square + 2 * counts @ d**3
    return counts @ d, 2 * squares, 8 * cubes


def _log_pvalue(
    plan: Plan,
    contrasts: Floats,
    scales: Floats,
    cumulants: tuple[float, float, float],
    null: Floats,
) -> Floats:
    mean, variance, third = cumulants
    effects = contrasts @ centred_estimates(plan, null) * scales
    z = (np.sum(effects**2) - mean) / np.sqrt(variance)
    df = 1 / max(third * abs(third) / (8 * variance**3), 1 / _MAX_DF)
    return log_pvalue(special.chdtrc(df, max(df + z * np.sqrt(2 * df), 0)))
