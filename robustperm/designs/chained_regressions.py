"""Normal maximum likelihood estimates of one group's means at visits with missing values.

The likelihood factors into a regression of each visit y_j on the covariates x and the earlier
visits, among the subjects who have not dropped out by then (Anderson 1957):

    y_j = a_j + c_j'x + sum(b_jk * y_k for k < j) + sigma_j * e_j,    e_j ~ N(0, 1).

At x = 0, the means follow in turn:

    mu_j = a_j + sum(b_jk * mu_k for k < j).

A missing value before a subject's last observed visit is intermittent. If there are any, the
regressions are fitted by EM. Subject i's influence value on the means is

    u_i = G inv(I) score_i,

where G is the gradient of mu in the regression parameters, I the observed information (Louis 1982),
and score_i the subject's likelihood score. Each regression's part of score_i is divided by
sqrt(1 - h), as in HC2, with h the subject's leverage there; it is 0 if h is 1 up to rounding. The
u_i are then centred, and sum_i u_i**2 estimates the variance of the means.

The functions use these arrays, with d visits, and with a first axis for the resample:

    z (subject, column)           a constant, the covariates, and from column ``first`` the visits
    last (subject,)               the last observed visit, or -1
    missing (subject, m)          the columns of the ``n_missing`` intermittent missing values
    missing_cov (subject, m, m)   their covariance, given the subject's observed values
    grams (d, column, column)     each regression's expected cross-products, as a lower triangle
    inverses (d, column, column)  the inverse of the regressors' block of ``grams``
    error_coefs (d, column)       coefficients such that e_j = error_coefs[j] @ z[i]

Each kernel is a plain loop over the resamples, and allocates nothing. numba optimizes a kernel
again inside every kernel that calls it, so NumPy joins them, which keeps the first fit short.
"""

import math
from typing import NamedTuple

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Booleans, Floats, Integers
from robustperm.statistics.base import batches

MAX_EM_STEPS = 500  # The limit on EM iterations.
_TOLERANCE = 1e-8  # EM has converged when no step is larger, in standard deviations.
_SINGULAR = 1e-10  # A residual variance below this fraction of the total counts as 0.


class _Pattern(NamedTuple):
    """Which values each subject lacks."""

    last: Integers
    missing: Integers
    n_missing: Integers


class _Regressions(NamedTuple):
    """The regressions of all visits."""

    grams: Floats
    inverses: Floats
    error_coefs: Floats
    sigma: Floats


def fit_groups(
    values: Floats, is_observed: Booleans, first: int, rows: Integers
) -> tuple[Floats, Floats, Booleans]:
    """Return one group's means at x = 0, their influence values, and whether each fit converged.

    Shapes: values and is_observed (observation, column), with the columns of z; rows
    (resample, subject); means (visit, resample); influence (visit, resample, subject).
    """
    pattern = _missing_pattern(is_observed, first)
    n_parameters = sum(range(first + 1, values.shape[1] + 1))
    footprint = n_parameters * (rows.shape[1] + n_parameters) // 2  # The scores and I.
    fits = [
        _fit(values, is_observed, first, batch, _Pattern(*(x.take(batch, 0) for x in pattern)))
        for batch in batches(rows, footprint)
    ]
    means, influence, converged = map(np.concatenate, zip(*fits, strict=True))
    return means.T, influence.swapaxes(0, 1), converged


def _missing_pattern(is_observed: Booleans, first: int) -> _Pattern:
    """Return the pattern of every observation, without an axis for the resample."""
    seen = is_observed[:, first:]
    visits = np.arange(seen.shape[1])
    last = np.where(seen, visits, -1).max(axis=1)
    n_missing = last + 1 - seen.sum(axis=1)
    missing = first + seen.argsort(axis=1, kind="stable")[:, : n_missing.max()]
    return _Pattern(last, missing, n_missing)


def _fit(
    values: Floats, is_observed: Booleans, first: int, rows: Integers, pattern: _Pattern
) -> tuple[Floats, Floats, Booleans]:
    """Return the results of `fit_groups`, with the resample as their first axis."""
    width = values.shape[1]
    z = np.zeros((*rows.shape, width))
    z[..., 0] = 1.0
    centre = np.zeros((len(rows), width))
    scale = np.ones((len(rows), width))
    _standardize(values, is_observed, rows, z, centre, scale)
    missing_cov = np.zeros((*pattern.missing.shape, pattern.missing.shape[-1]))
    regressions, converged = _maximize(z, first, pattern, missing_cov)
    # The point of prediction, in the units of z: covariates of 0, and then each mu_j in turn.
    point = -centre / scale
    point[:, 0] = 1.0
    for j, c in enumerate(range(first, width)):
        prediction = np.vecdot(regressions.error_coefs[:, j, :c], point[:, :c])
        point[:, c] = -regressions.sigma[:, j] * prediction
    influence = _influence_values(z, pattern, missing_cov, regressions, point)
    influence -= influence.mean(axis=-1, keepdims=True)
    influence *= scale[:, first:, None]
    return (centre + scale * point)[:, first:], influence, converged


@kernel
def _standardize(
    values: Floats, is_observed: Booleans, rows: Integers, z: Floats, centre: Floats, scale: Floats
) -> None:
    """Write z, and the mean and standard deviation of each column's observed values.

    Missing values, and all of a constant column other than the first, stay 0 in z.
    """
    for r in range(len(rows)):
        for c in range(1, values.shape[1]):
            count = 0
            mean = 0.0
            squares = 0.0
            for i in range(rows.shape[1]):
                if is_observed[rows[r, i], c]:
                    count += 1
                    step = values[rows[r, i], c] - mean
                    mean += step / count
                    squares += step * (values[rows[r, i], c] - mean)
            centre[r, c] = mean
            if squares > 0:
                scale[r, c] = math.sqrt(squares / count)
                for i in range(rows.shape[1]):
                    if is_observed[rows[r, i], c]:
                        z[r, i, c] = (values[rows[r, i], c] - mean) / scale[r, c]


@kernel
def _invert(a: Floats, size: int, max_rank: int, min_pivots: Floats) -> None:
    """Invert ``a[:size, :size]`` in place by Gauss-Jordan elimination. ``min_pivots`` is scratch.

    As in R's lm, a collinear column gets zeros. So does any column beyond a rank of ``max_rank``.
    """
    for k in range(size):
        min_pivots[k] = _SINGULAR * abs(a[k, k])
    for k in range(size):
        if max_rank == 0 or not a[k, k] > min_pivots[k]:
            for i in range(size):
                a[i, k] = a[k, i] = 0.0
            continue
        max_rank -= 1
        inverse = 1 / a[k, k]
        a[k, k] = 1.0
        for j in range(size):
            a[k, j] *= inverse
        for i in range(size):
            if i != k:
                factor = a[i, k]
                a[i, k] = 0.0
                for j in range(size):
                    a[i, j] -= factor * a[k, j]


def _is_exact(sigma: Floats) -> Booleans:
    """Return whether each regression is a perfect fit, so that its sigma is at the floor."""
    return sigma * sigma < 2 * _SINGULAR


def _maximize(
    z: Floats, first: int, pattern: _Pattern, missing_cov: Floats
) -> tuple[_Regressions, Booleans]:
    """Run EM, and return the regressions and whether each resample converged.

    The intermittent missing values of ``z``, and ``missing_cov``, are filled in place.
    """
    n_resamples, _, width = z.shape
    d = width - first
    fixed_grams, grams, inverses = np.zeros((3, n_resamples, d, width, width))
    error_coefs = np.zeros((n_resamples, d, width))
    sigma = np.ones((n_resamples, d))
    regressions = _Regressions(grams, inverses, error_coefs, sigma)
    precisions = np.zeros((d, width, width))
    work = np.empty(width)
    change = np.empty(n_resamples)
    is_intermittent = pattern.n_missing > 0
    active = np.arange(n_resamples)  # The resamples that have not converged.
    _add_products(active, ~is_intermittent, z, first, *pattern, missing_cov, fixed_grams)
    for step in range(MAX_EM_STEPS):
        grams[active] = fixed_grams[active]
        _add_products(active, is_intermittent, z, first, *pattern, missing_cov, grams)
        _m_step(active, first, *regressions, change, work)
        if step == 0:
            n_exact = _is_exact(sigma).sum(axis=1)
            active = np.flatnonzero(is_intermittent.any(axis=1))
        if len(active):
            _e_step(active, z, first, *pattern, error_coefs, missing_cov, change, precisions, work)
            active = active[~(change[active] < _TOLERANCE)]
        if not len(active):
            break
    # If a regression became a perfect fit during EM, the likelihood is unbounded there.
    converged = _is_exact(sigma).sum(axis=1) <= n_exact
    converged[active] = False
    return regressions, converged


@kernel
def _add_products(
    active: Integers,
    is_chosen: Booleans,
    z: Floats,
    first: int,
    last: Integers,
    missing: Integers,
    n_missing: Integers,
    missing_cov: Floats,
    grams: Floats,
) -> None:
    """Add each chosen subject's expected cross-products to ``grams`` at its last visit."""
    for r in active:
        for i in range(z.shape[1]):
            j = last[r, i]
            if j < 0 or not is_chosen[r, i]:
                continue
            for a in range(first + j + 1):
                for b in range(a + 1):
                    grams[r, j, a, b] += z[r, i, a] * z[r, i, b]
            for a in range(n_missing[r, i]):
                for b in range(a + 1):
                    grams[r, j, missing[r, i, a], missing[r, i, b]] += missing_cov[r, i, a, b]


@kernel
def _m_step(
    active: Integers,
    first: int,
    grams: Floats,
    inverses: Floats,
    error_coefs: Floats,
    sigma: Floats,
    change: Floats,
    work: Floats,
) -> None:
    """Fit the regressions, and write the largest change in sigma to ``change``."""
    d = sigma.shape[1]
    for r in active:
        change[r] = 0.0
        for j in range(d - 1, -1, -1):
            c = first + j
            gram = grams[r, j]
            inverse = inverses[r, j]
            for a in range(c + 1):
                for b in range(a + 1):
                    if j + 1 < d:  # Subjects who stayed longer are in this regression too.
                        gram[a, b] += grams[r, j + 1, a, b]
                    inverse[a, b] = inverse[b, a] = gram[a, b]
            n = int(gram[0, 0])
            # The limit on the rank leaves a residual degree of freedom, unless n is 1.
            _invert(inverse, c, max(n - 1, 1), work)
            rss = gram[c, c]
            for a in range(c):
                slope = 0.0
                for b in range(c):
                    slope += inverse[a, b] * gram[c, b]
                rss -= slope * gram[c, a]
                work[a] = slope
            new_sigma = math.sqrt(max(rss / max(n, 1), _SINGULAR))
            change[r] = max(change[r], abs(new_sigma - sigma[r, j]))
            sigma[r, j] = new_sigma
            for a in range(c):
                error_coefs[r, j, a] = -work[a] / new_sigma
            error_coefs[r, j, c] = 1 / new_sigma


@kernel
def _e_step(
    active: Integers,
    z: Floats,
    first: int,
    last: Integers,
    missing: Integers,
    n_missing: Integers,
    error_coefs: Floats,
    missing_cov: Floats,
    change: Floats,
    precisions: Floats,
    work: Floats,
) -> None:
    """Set the intermittent values to their conditional means, and raise ``change`` to any step."""
    for r in active:
        # precisions[j] is the precision matrix of the visits up to j.
        for j in range(len(precisions)):
            for a in range(first, first + j + 1):
                for b in range(first + j + 1):
                    earlier = precisions[j - 1, a, b] if j else 0.0
                    precisions[j, a, b] = earlier + error_coefs[r, j, a] * error_coefs[r, j, b]
        for i in range(z.shape[1]):
            j = last[r, i]
            m = n_missing[r, i]
            if m == 1:
                missing_cov[r, i, 0, 0] = 1 / precisions[j, missing[r, i, 0], missing[r, i, 0]]
            elif m > 1:
                for a in range(m):
                    for b in range(m):
                        missing_cov[r, i, a, b] = precisions[j, missing[r, i, a], missing[r, i, b]]
                _invert(missing_cov[r, i], m, m, work)
            for a in range(m):
                gradient = 0.0
                for b in range(first + j + 1):
                    gradient += precisions[j, missing[r, i, a], b] * z[r, i, b]
                work[a] = gradient
            for a in range(m):
                step = 0.0
                for b in range(m):
                    step += missing_cov[r, i, a, b] * work[b]
                z[r, i, missing[r, i, a]] -= step
                change[r] = max(change[r], abs(step))


def _influence_values(
    z: Floats, pattern: _Pattern, missing_cov: Floats, regressions: _Regressions, point: Floats
) -> Floats:
    """Return u (resample, visit, subject). ``point`` is a row of z that holds x = 0 and the means.

    A visit's parameters are its coefficients divided by sigma, and then log(sigma). Let v be z
    followed by the residuals e. The score of each parameter is a product of the two entries of v
    that ``factors`` names: z_a * e_j for a coefficient, and e_j * e_j - 1 for log(sigma).
    """
    _, inverses, error_coefs, sigma = regressions
    n_resamples, d, width = error_coefs.shape
    first = width - d
    factors = np.array([(a, width + j) for j in range(d) for a in (*range(first + j), width + j)])
    starts = np.cumsum([0, *range(first + 1, width + 1)])  # Of each visit's parameters.
    q = len(factors)
    # v = loadings @ z
    loadings = np.hstack([np.broadcast_to(np.eye(width), (n_resamples, width, width)), error_coefs])
    v = z @ loadings.mT.copy()
    scores = np.zeros((*z.shape[:2], q))
    # The gradient of each regression's prediction, and its product with inv(I). Without
    # intermittent values I is block diagonal, and ``inverses`` suffices.
    gradients, weights = np.zeros((2, n_resamples, d, q))
    for j, c in enumerate(range(first, width)):
        coefficients = slice(starts[j], starts[j] + c)
        gradients[:, j, coefficients] = point[:, :c]
        weights[:, j, coefficients] = (inverses[:, j, :c, :c] @ point[:, :c, None])[..., 0]
    if len(active := np.flatnonzero(pattern.n_missing.any(axis=1))):
        information = _complete_information(regressions.grams, starts)
        cov = np.empty((width + d, width + d))
        _condition_on_observed(
            v, *pattern, missing_cov, loadings, factors, starts, cov, scores, information
        )
        information = information[active]
        information += np.tril(information, -1).mT
        work = np.empty(q)
        for matrix in information:
            _invert(matrix, q, q, work)
        weights[active] = gradients[active] @ information.mT
    weights *= np.where(_is_exact(sigma), 0.0, sigma)[..., None]
    for j in range(1, d):  # The chain rule, through b_jk * mu_k.
        slopes = -sigma[:, j, None] * error_coefs[:, j, first : first + j]
        weights[:, j] += (slopes[:, None] @ weights[:, :j])[:, 0]
    _finish_scores(v, pattern.last, inverses, factors, starts, scores)
    return weights @ scores.mT


def _complete_information(grams: Floats, starts: Integers) -> Floats:
    """Return the lower triangle of the expected information of the data without missing values."""
    information = np.zeros((len(grams), starts[-1], starts[-1]))
    for j, (start, end) in enumerate(zip(starts[:-1], starts[1:] - 1, strict=True)):
        information[:, start:end, start:end] = grams[:, j, : end - start, : end - start]
        information[:, end, end] = 2 * grams[:, j, 0, 0]
    return information


@kernel
def _condition_on_observed(
    v: Floats,
    last: Integers,
    missing: Integers,
    n_missing: Integers,
    missing_cov: Floats,
    loadings: Floats,
    factors: Integers,
    starts: Integers,
    cov: Floats,
    scores: Floats,
    information: Floats,
) -> None:
    """Account for ``cov``, the covariance of each subject's v given its observed values.

    That of each pair of ``factors`` is written to ``scores``. The conditional covariance of the
    scores is subtracted from the lower triangle of ``information``. They are products of normal
    variables, so Isserlis' theorem gives it.
    """
    for r in range(len(v)):
        for i in range(v.shape[1]):
            if n_missing[r, i] == 0:
                continue
            x = v[r, i]
            for a in range(len(x)):
                for b in range(len(x)):
                    cov[a, b] = 0.0
                for h in range(n_missing[r, i]):
                    weight = 0.0
                    for g in range(n_missing[r, i]):
                        weight += loadings[r, a, missing[r, i, g]] * missing_cov[r, i, g, h]
                    for b in range(len(x) if weight else 0):
                        cov[a, b] += weight * loadings[r, b, missing[r, i, h]]
            for k in range(starts[last[r, i] + 1]):
                a = factors[k, 0]
                b = factors[k, 1]
                scores[r, i, k] = cov[a, b]
                if cov[b, b] == 0 and cov[a, a] == 0:
                    continue
                for m in range(k + 1):
                    c = factors[m, 0]
                    e = factors[m, 1]
                    information[r, k, m] -= (
                        cov[a, c] * (cov[b, e] + x[b] * x[e])
                        + cov[a, e] * (cov[b, c] + x[b] * x[c])
                        + x[a] * (x[c] * cov[b, e] + x[e] * cov[b, c])
                    )


@kernel
def _finish_scores(
    v: Floats, last: Integers, inverses: Floats, factors: Integers, starts: Integers, scores: Floats
) -> None:
    """Add the products of ``factors`` to ``scores``, and correct each regression's for leverage."""
    for r in range(len(v)):
        for i in range(v.shape[1]):
            for j in range(last[r, i] + 1):
                c = starts[j + 1] - starts[j] - 1
                leverage = 0.0
                for a in range(c):
                    for b in range(c):
                        leverage += v[r, i, a] * inverses[r, j, a, b] * v[r, i, b]
                correction = 1 / math.sqrt(1 - leverage) if leverage < 1 - 1e-8 else 0.0
                for k in range(starts[j], starts[j + 1]):
                    a = factors[k, 0]
                    b = factors[k, 1]
                    product = v[r, i, a] * v[r, i, b] + scores[r, i, k]
                    scores[r, i, k] = correction * (product - (a == b))
