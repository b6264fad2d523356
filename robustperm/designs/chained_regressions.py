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

The functions use these arrays, with d visits:

    z (subject, column)           a constant, the covariates, and from column ``first`` the visits
    last (subject,)               the last observed visit, or -1
    missing (subject, d)          the columns of the ``n_missing`` intermittent missing values
    missing_cov (subject, m, m)   their covariance, given the subject's observed values
    grams (d, column, column)     each regression's expected cross-products, as a lower triangle
    inverses (d, column, column)  the inverse of the regressors' block of ``grams``
    error_coefs (d, column)       coefficients such that e_j = error_coefs[j] @ z[i]
"""

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Booleans, Floats, Integers

MAX_EM_STEPS = 500  # The limit on EM iterations.
_TOLERANCE = 1e-8  # EM has converged when no step is larger, in standard deviations.
_SINGULAR = 1e-10  # A residual variance below this fraction of the total counts as 0.


@kernel
def fit_groups(
    values: Floats, is_observed: Booleans, first: int, rows: Integers
) -> tuple[Floats, Floats, Booleans]:
    """Return one group's means at x = 0, their influence values, and whether each fit converged.

    Shapes: values and is_observed (observation, column), with the columns of z; rows
    (resample, subject); means (visit, resample); influence (visit, resample, subject).
    """
    n_resamples, n = rows.shape
    d = values.shape[1] - first
    means = np.empty((d, n_resamples))
    influence = np.empty((d, n_resamples, n))
    converged = np.empty(n_resamples, np.bool_)
    for r in range(n_resamples):
        z, centre, scale = _standardized(values, is_observed, rows[r])
        last, missing, n_missing = _missing_pattern(is_observed, first, rows[r])
        missing_cov = np.zeros((n, n_missing.max(), n_missing.max()))
        grams, inverses, error_coefs, sigma, converged[r] = _maximize(
            z, first, last, missing, n_missing, missing_cov
        )
        # The point of prediction, in the units of z: covariates of 0, and then each mu_j in turn.
        point = np.empty(len(centre))
        for c in range(len(point)):
            point[c] = -centre[c] / scale[c]
        point[0] = 1.0
        for j in range(d):
            c = first + j
            point[c] = -sigma[j] * _dot(error_coefs[j], point, c)
            means[j, r] = centre[c] + scale[c] * point[c]
        uncentred = _influence_values(
            z, last, missing, n_missing, missing_cov, grams, inverses, error_coefs, sigma, point
        )
        for j in range(d):
            mean = uncentred[:, j].mean()
            for i in range(n):
                influence[j, r, i] = scale[first + j] * (uncentred[i, j] - mean)
    return means, influence, converged


@kernel
def _dot(a: Floats, b: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@kernel
def _standardized(
    values: Floats, is_observed: Booleans, rows: Integers
) -> tuple[Floats, Floats, Floats]:
    """Return z, and the mean and standard deviation of each column's observed values.

    Missing values, and all of a constant column other than the first, are 0 in z.
    """
    n = len(rows)
    width = values.shape[1]
    z = np.zeros((n, width))
    centre = np.zeros(width)
    scale = np.ones(width)
    z[:, 0] = 1.0
    for c in range(1, width):
        count = 0
        squares = 0.0
        for row in rows:
            if is_observed[row, c]:
                count += 1
                step = values[row, c] - centre[c]
                centre[c] += step / count
                squares += step * (values[row, c] - centre[c])
        if squares > 0:
            scale[c] = np.sqrt(squares / count)
            for i in range(n):
                if is_observed[rows[i], c]:
                    z[i, c] = (values[rows[i], c] - centre[c]) / scale[c]
    return z, centre, scale


@kernel
def _missing_pattern(
    is_observed: Booleans, first: int, rows: Integers
) -> tuple[Integers, Integers, Integers]:
    """Return ``last``, ``missing`` and ``n_missing``."""
    n = len(rows)
    d = is_observed.shape[1] - first
    last = np.full(n, -1)
    missing = np.empty((n, d), np.intp)
    n_missing = np.zeros(n, np.intp)
    for i in range(n):
        for j in range(d):
            if is_observed[rows[i], first + j]:
                last[i] = j
        for c in range(first, first + last[i]):
            if not is_observed[rows[i], c]:
                missing[i, n_missing[i]] = c
                n_missing[i] += 1
    return last, missing, n_missing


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


@kernel
def _maximize(
    z: Floats,
    first: int,
    last: Integers,
    missing: Integers,
    n_missing: Integers,
    missing_cov: Floats,
) -> tuple[Floats, Floats, Floats, Floats, bool]:
    """Run EM, and return ``grams``, ``inverses``, ``error_coefs``, sigma and whether it converged.

    The intermittent missing values of ``z``, and ``missing_cov``, are filled in place.
    """
    width = z.shape[1]
    d = width - first
    work = np.empty(width)
    fixed_grams = np.zeros((d, width, width))
    grams = np.empty((d, width, width))
    inverses = np.zeros_like(fixed_grams)
    precisions = np.zeros_like(fixed_grams)
    error_coefs = np.zeros((d, width))
    sigma = np.ones(d)
    _add_products(fixed_grams, z, first, last, np.flatnonzero(n_missing == 0))
    intermittent = np.flatnonzero(n_missing)
    n_exact = 0  # The number of perfect fits in the first step.
    for step in range(MAX_EM_STEPS):
        for j in range(d):
            for a in range(first + j + 1):
                for b in range(a + 1):
                    grams[j, a, b] = fixed_grams[j, a, b]
        _add_products(grams, z, first, last, intermittent)
        for i in intermittent:
            for a in range(n_missing[i]):
                for b in range(a + 1):
                    grams[last[i], missing[i, a], missing[i, b]] += missing_cov[i, a, b]
        sigma_change, n_exact_now = _m_step(grams, first, inverses, error_coefs, sigma, work)
        if len(intermittent) == 0:
            return grams, inverses, error_coefs, sigma, True
        n_exact = n_exact_now if step == 0 else n_exact
        imputed_change = _e_step(
            z,
            first,
            last,
            intermittent,
            missing,
            n_missing,
            error_coefs,
            missing_cov,
            precisions,
            work,
        )
        if max(sigma_change, imputed_change) < _TOLERANCE:
            # If a regression became a perfect fit during EM, the likelihood is unbounded there.
            return grams, inverses, error_coefs, sigma, n_exact_now <= n_exact
    return grams, inverses, error_coefs, sigma, False


@kernel
def _add_products(grams: Floats, z: Floats, first: int, last: Integers, subjects: Integers) -> None:
    """Add each subject's cross-products to the lower triangle of ``grams`` at its last visit."""
    for i in subjects:
        j = last[i]
        for a in range(first + j + 1 if j >= 0 else 0):
            for b in range(a + 1):
                grams[j, a, b] += z[i, a] * z[i, b]


@kernel
def _m_step(
    grams: Floats, first: int, inverses: Floats, error_coefs: Floats, sigma: Floats, work: Floats
) -> tuple[float, int]:
    """Fit the regressions. Return the largest change in sigma, and the number of perfect fits."""
    d = len(sigma)
    change = 0.0
    n_exact = 0
    for j in range(d - 1, -1, -1):
        c = first + j
        for a in range(c + 1):
            for b in range(a + 1):
                if j + 1 < d:  # Subjects who stayed longer are in this regression too.
                    grams[j, a, b] += grams[j + 1, a, b]
                inverses[j, a, b] = inverses[j, b, a] = grams[j, a, b]
        n = int(grams[j, 0, 0])
        # The limit on the rank leaves a residual degree of freedom, unless n is 1.
        _invert(inverses[j], c, max(n - 1, 1), work)
        rss = grams[j, c, c]
        for a in range(c):
            work[a] = 0.0
            for b in range(c):
                work[a] += inverses[j, a, b] * grams[j, c, b]
            rss -= work[a] * grams[j, c, a]
        new_sigma = np.sqrt(max(rss / max(n, 1), _SINGULAR))
        change = max(change, abs(new_sigma - sigma[j]))
        sigma[j] = new_sigma
        n_exact += _is_exact(new_sigma)
        for a in range(c):
            error_coefs[j, a] = -work[a] / new_sigma
        error_coefs[j, c] = 1 / new_sigma
    return change, n_exact


@kernel
def _is_exact(sigma: float) -> bool:
    """Return whether a regression is a perfect fit, so that its sigma is at the floor."""
    return sigma * sigma < 2 * _SINGULAR


@kernel
def _e_step(
    z: Floats,
    first: int,
    last: Integers,
    intermittent: Integers,
    missing: Integers,
    n_missing: Integers,
    error_coefs: Floats,
    missing_cov: Floats,
    precisions: Floats,
    work: Floats,
) -> float:
    """Set the intermittent values to their conditional means, and return the largest change."""
    # precisions[j] is the precision matrix of the visits up to j.
    for j in range(len(error_coefs)):
        for a in range(first, first + j + 1):
            for b in range(first + j + 1):
                earlier = precisions[j - 1, a, b] if j else 0.0
                precisions[j, a, b] = earlier + error_coefs[j, a] * error_coefs[j, b]
    largest_step = 0.0
    for i in intermittent:
        j = last[i]
        m = n_missing[i]
        if m == 1:
            missing_cov[i, 0, 0] = 1 / precisions[j, missing[i, 0], missing[i, 0]]
        else:
            for a in range(m):
                for b in range(m):
                    missing_cov[i, a, b] = precisions[j, missing[i, a], missing[i, b]]
            _invert(missing_cov[i], m, m, work)
        for a in range(m):
            gradient = 0.0
            for b in range(first + j + 1):
                gradient += precisions[j, missing[i, a], b] * z[i, b]
            work[a] = gradient
        for a in range(m):
            step = 0.0
            for b in range(m):
                step += missing_cov[i, a, b] * work[b]
            z[i, missing[i, a]] -= step
            largest_step = max(largest_step, abs(step))
    return largest_step


@kernel
def _influence_values(
    z: Floats,
    last: Integers,
    missing: Integers,
    n_missing: Integers,
    missing_cov: Floats,
    grams: Floats,
    inverses: Floats,
    error_coefs: Floats,
    sigma: Floats,
    point: Floats,
) -> Floats:
    """Return u as (subject, visit). ``point`` is a row of z that holds x = 0 and the means.

    A visit's parameters are its coefficients divided by sigma, and then log(sigma). Let v be z
    followed by the residuals e. The score of each parameter is a product of the two entries of v
    that ``factors`` names: z_a * e_j for a coefficient, and e_j * e_j - 1 for log(sigma).
    """
    n, width = z.shape
    d = len(sigma)
    first = width - d
    starts = np.zeros(d + 1, np.intp)
    for j in range(d):
        starts[j + 1] = starts[j] + first + j + 1
    q = starts[d]
    has_intermittent = n_missing.max() > 0
    factors = np.empty((q, 2), np.intp)
    for j in range(d):
        for a in range(first + j + 1):
            factors[starts[j] + a, 0] = a if a < first + j else width + j
            factors[starts[j] + a, 1] = width + j
    information = np.zeros((q, q) if has_intermittent else (0, 0))
    v = np.zeros(width + d)
    cov = np.zeros((width + d, width + d))
    scores = np.zeros((n, q))
    loadings = np.zeros((width + d, d))
    for i in range(n):
        for a in range(width):
            v[a] = z[i, a]
        for j in range(last[i] + 1):
            v[width + j] = _dot(error_coefs[j], v, first + j + 1)
        if n_missing[i]:
            _covariance(missing[i, : n_missing[i]], missing_cov[i], error_coefs, loadings, cov)
            _subtract_missing_information(v, cov, factors[: starts[last[i] + 1]], information)
        for j in range(last[i] + 1):
            c = first + j
            leverage = 0.0
            for a in range(c):
                for b in range(c):
                    leverage += v[a] * inverses[j, a, b] * v[b]
            correction = 1 / np.sqrt(1 - leverage) if leverage < 1 - 1e-8 else 0.0
            for k in range(starts[j], starts[j + 1]):
                a = factors[k, 0]
                b = factors[k, 1]
                product = v[a] * v[b] + (cov[a, b] if n_missing[i] else 0.0)
                scores[i, k] = correction * (product - (a == b))
    weights = _weights(information, starts, grams, inverses, sigma, point)
    influence = np.zeros((n, d))
    for i in range(n):
        for j in range(d):
            total = 0.0
            for k in range(
                0 if has_intermittent else starts[j], q if has_intermittent else starts[j + 1]
            ):
                total += weights[j, k] * scores[i, k]
            for k in range(j):  # The chain rule, through b_jk * mu_k.
                total -= sigma[j] * error_coefs[j, first + k] * influence[i, k]
            influence[i, j] = total
    return influence


@kernel
def _covariance(
    missing: Integers, missing_cov: Floats, error_coefs: Floats, loadings: Floats, cov: Floats
) -> None:
    """Write to ``cov`` the covariance of one subject's v, given its observed values."""
    d, width = error_coefs.shape
    m = len(missing)
    for h in range(m):
        for a in range(width):
            loadings[a, h] = a == missing[h]
        for j in range(d):
            loadings[width + j, h] = error_coefs[j, missing[h]]
    cov.fill(0.0)
    for a in range(width + d):
        for h in range(m):
            weight = 0.0
            for g in range(m):
                weight += loadings[a, g] * missing_cov[g, h]
            if weight:
                for b in range(width + d):
                    cov[a, b] += weight * loadings[b, h]


@kernel
def _subtract_missing_information(
    v: Floats, cov: Floats, factors: Integers, information: Floats
) -> None:
    """Subtract the conditional covariance of a subject's scores from the lower triangle.

    The scores are products of normal variables, so Isserlis' theorem gives that covariance.
    """
    for k in range(len(factors)):
        a = factors[k, 0]
        b = factors[k, 1]
        if cov[b, b] == 0 and cov[a, a] == 0:
            continue
        for m in range(k + 1):
            c = factors[m, 0]
            e = factors[m, 1]
            information[k, m] -= (
                cov[a, c] * (cov[b, e] + v[b] * v[e])
                + cov[a, e] * (cov[b, c] + v[b] * v[c])
                + v[a] * (v[c] * cov[b, e] + v[e] * cov[b, c])
            )


@kernel
def _weights(
    information: Floats,
    starts: Integers,
    grams: Floats,
    inverses: Floats,
    sigma: Floats,
    point: Floats,
) -> Floats:
    """Return the gradient of each regression's prediction times inv(I), as (visit, parameter).

    On entry ``information`` is minus the missing information, or empty if no value is intermittent.
    In the second case I is block diagonal, and ``inverses`` suffices.
    """
    d = len(sigma)
    q = len(information)
    first = len(point) - d
    weights = np.zeros((d, starts[d]))
    if q:
        for j in range(d):
            c = first + j
            start = starts[j]
            for a in range(c):
                for b in range(a + 1):
                    information[start + a, start + b] += grams[j, a, b]
            information[start + c, start + c] += 2 * grams[j, 0, 0]
        for a in range(q):
            for b in range(a):
                information[b, a] = information[a, b]
        _invert(information, q, q, np.empty(q))
    for j in range(d):
        c = first + j
        start = starts[j]
        if _is_exact(sigma[j]):
            continue
        for k in range(q):
            weights[j, k] = sigma[j] * _dot(information[k, start:], point, c)
        for a in range(0 if q else c):
            weights[j, start + a] = sigma[j] * _dot(inverses[j, a], point, c)
    return weights
