"""Normal maximum likelihood for the means of one group whose visits have gaps.

The likelihood factors into a regression of each visit on the covariates and the earlier visits,
among the subjects who have not left by then (Anderson 1957). Chaining the predictions gives the
means. A *hole* is a gap before a subject's last visit; EM fills holes with their expectations.

A subject's score is the gradient of the means, times the inverse of the observed information
(Louis 1982), times the subject's likelihood score. Its part in each regression is divided by the
root of 1 less its leverage there, so that without holes the variance is HC2.

The columns of ``z`` are a constant, the covariates, and from ``first`` on the visits.
"""

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Booleans, Floats, Integers

MOST_STEPS = 500
_TOLERANCE = 1e-8  # For a step of EM, in standard deviations.
_SINGULAR = 1e-10  # The share of a variance that counts as none.


@kernel
def fit_groups(
    values: Floats, seen: Booleans, first: int, rows: Integers
) -> tuple[Floats, Floats, Booleans]:
    """``means[visit, resample]``, ``scores[visit, resample, i]``, and whether each fit settled.

    ``values[row, column]`` and ``seen`` are laid out as ``z``. The means are at covariates of 0.
    """
    (count, n), d = rows.shape, values.shape[1] - first
    means, scores = np.empty((d, count)), np.empty((d, count, n))
    settled = np.empty(count, np.bool_)
    for r in range(count):
        z, centre, scale = _standardized(values, seen, rows[r])
        last, holes, n_holes = _pattern(seen, first, rows[r])
        spreads = np.zeros((n, n_holes.max(), n_holes.max()))  # Of the holes, given the rest.
        grams, inverses, errors, sigma, settled[r] = _maximize(
            z, first, last, holes, n_holes, spreads
        )
        at = np.empty(len(centre))
        for c in range(len(at)):
            at[c] = -centre[c] / scale[c]
        at[0] = 1.0
        for j in range(d):
            c = first + j
            at[c] = -sigma[j] * _dot(errors[j], at, c)
            means[j, r] = centre[c] + scale[c] * at[c]
        own = _scores(z, last, holes, n_holes, spreads, grams, inverses, errors, sigma, at)
        for j in range(d):
            middle = own[:, j].mean()
            for i in range(n):
                scores[j, r, i] = scale[first + j] * (own[i, j] - middle)
    return means, scores, settled


@kernel
def _dot(a: Floats, b: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@kernel
def _standardized(values: Floats, seen: Booleans, rows: Integers) -> tuple[Floats, Floats, Floats]:
    """By the values that the group has. Gaps are 0, and so is all of a constant column."""
    n, width = len(rows), values.shape[1]
    z, centre, scale = np.zeros((n, width)), np.zeros(width), np.ones(width)
    z[:, 0] = 1.0
    for c in range(1, width):
        count, squares = 0, 0.0
        for row in rows:
            if seen[row, c]:
                count += 1
                step = values[row, c] - centre[c]
                centre[c] += step / count
                squares += step * (values[row, c] - centre[c])
        if squares > 0:
            scale[c] = np.sqrt(squares / count)
            for i in range(n):
                if seen[rows[i], c]:
                    z[i, c] = (values[rows[i], c] - centre[c]) / scale[c]
    return z, centre, scale


@kernel
def _pattern(seen: Booleans, first: int, rows: Integers) -> tuple[Integers, Integers, Integers]:
    """Each subject's last visit or -1, the columns of its holes, and their number."""
    n, d = len(rows), seen.shape[1] - first
    last, holes, n_holes = np.full(n, -1), np.empty((n, d), np.intp), np.zeros(n, np.intp)
    for i in range(n):
        for j in range(d):
            if seen[rows[i], first + j]:
                last[i] = j
        for c in range(first, first + last[i]):
            if not seen[rows[i], c]:
                holes[i, n_holes[i]] = c
                n_holes[i] += 1
    return last, holes, n_holes


@kernel
def _invert(a: Floats, size: int, most: int, floors: Floats) -> None:
    """Invert ``a[:size, :size]`` in place. ``floors`` is room to work in.

    As in R's lm, a column that the earlier ones explain is left out, and so is any past ``most``.
    """
    for k in range(size):
        floors[k] = _SINGULAR * abs(a[k, k])
    for k in range(size):
        if most == 0 or not a[k, k] > floors[k]:
            for i in range(size):
                a[i, k] = a[k, i] = 0.0
            continue
        most -= 1
        inverse, a[k, k] = 1 / a[k, k], 1.0
        for j in range(size):
            a[k, j] *= inverse
        for i in range(size):
            if i != k:
                factor, a[i, k] = a[i, k], 0.0
                for j in range(size):
                    a[i, j] -= factor * a[k, j]


@kernel
def _maximize(
    z: Floats, first: int, last: Integers, holes: Integers, n_holes: Integers, spreads: Floats
) -> tuple[Floats, Floats, Floats, Floats, bool]:
    """Each regression's cross-products and their inverse, ``errors`` and ``sigma``.

    ``errors[visit] @ z[i]`` is a residual over its standard deviation ``sigma[visit]``. The holes
    of ``z`` and their ``spreads`` are filled in.
    """
    width = z.shape[1]
    d, work = width - first, np.empty(width)
    whole, grams = np.zeros((d, width, width)), np.empty((d, width, width))
    inverses, precisions = np.zeros_like(whole), np.zeros_like(whole)
    errors, sigma = np.zeros((d, width)), np.ones(d)
    _add_products(whole, z, first, last, np.flatnonzero(n_holes == 0))
    holed, n_exact = np.flatnonzero(n_holes), 0
    for step in range(MOST_STEPS):
        for j in range(d):
            for a in range(first + j + 1):
                for b in range(a + 1):
                    grams[j, a, b] = whole[j, a, b]
        _add_products(grams, z, first, last, holed)
        for i in holed:
            for a in range(n_holes[i]):
                for b in range(a + 1):
                    grams[last[i], holes[i, a], holes[i, b]] += spreads[i, a, b]
        change, n_exact_now = _regress(grams, first, inverses, errors, sigma, work)
        if len(holed) == 0:
            return grams, inverses, errors, sigma, True
        n_exact = n_exact_now if step == 0 else n_exact
        moved = _fill(z, first, last, holed, holes, n_holes, errors, spreads, precisions, work)
        if max(change, moved) < _TOLERANCE:
            # A regression that became exact on the way has run to a pole of the likelihood.
            return grams, inverses, errors, sigma, n_exact_now <= n_exact
    return grams, inverses, errors, sigma, False


@kernel
def _add_products(grams: Floats, z: Floats, first: int, last: Integers, chosen: Integers) -> None:
    """To the lower triangle of each subject's last visit."""
    for i in chosen:
        j = last[i]
        for a in range(first + j + 1 if j >= 0 else 0):
            for b in range(a + 1):
                grams[j, a, b] += z[i, a] * z[i, b]


@kernel
def _regress(
    grams: Floats, first: int, inverses: Floats, errors: Floats, sigma: Floats, work: Floats
) -> tuple[float, int]:
    """The M step. It gives the largest change in ``sigma``, and how many fits are exact."""
    d, change, n_exact = len(sigma), 0.0, 0
    for j in range(d - 1, -1, -1):
        c = first + j
        for a in range(c + 1):
            for b in range(a + 1):
                if j + 1 < d:  # Whoever stayed longer was here too.
                    grams[j, a, b] += grams[j + 1, a, b]
                inverses[j, a, b] = inverses[j, b, a] = grams[j, a, b]
        n = int(grams[j, 0, 0])
        _invert(inverses[j], c, max(n - 1, 1), work)
        left = grams[j, c, c]
        for a in range(c):
            work[a] = 0.0
            for b in range(c):
                work[a] += inverses[j, a, b] * grams[j, c, b]
            left -= work[a] * grams[j, c, a]
        new = np.sqrt(max(left / max(n, 1), _SINGULAR))
        change, sigma[j] = max(change, abs(new - sigma[j])), new
        n_exact += _is_exact(new)
        for a in range(c):
            errors[j, a] = -work[a] / new
        errors[j, c] = 1 / new
    return change, n_exact


@kernel
def _is_exact(sigma: float) -> bool:
    return sigma * sigma < 2 * _SINGULAR


@kernel
def _fill(
    z: Floats,
    first: int,
    last: Integers,
    holed: Integers,
    holes: Integers,
    n_holes: Integers,
    errors: Floats,
    spreads: Floats,
    precisions: Floats,
    work: Floats,
) -> float:
    """The E step, from the precision matrix of the visits up to the last. Gives the widest move."""
    for j in range(len(errors)):
        for a in range(first, first + j + 1):
            for b in range(first + j + 1):
                earlier = precisions[j - 1, a, b] if j else 0.0
                precisions[j, a, b] = earlier + errors[j, a] * errors[j, b]
    moved = 0.0
    for i in holed:
        j, m = last[i], n_holes[i]
        if m == 1:
            spreads[i, 0, 0] = 1 / precisions[j, holes[i, 0], holes[i, 0]]
        else:
            for a in range(m):
                for b in range(m):
                    spreads[i, a, b] = precisions[j, holes[i, a], holes[i, b]]
            _invert(spreads[i], m, m, work)
        for a in range(m):
            pull = 0.0
            for b in range(first + j + 1):
                pull += precisions[j, holes[i, a], b] * z[i, b]
            work[a] = pull
        for a in range(m):
            move = 0.0
            for b in range(m):
                move += spreads[i, a, b] * work[b]
            z[i, holes[i, a]] -= move
            moved = max(moved, abs(move))
    return moved


@kernel
def _scores(
    z: Floats,
    last: Integers,
    holes: Integers,
    n_holes: Integers,
    spreads: Floats,
    grams: Floats,
    inverses: Floats,
    errors: Floats,
    sigma: Floats,
    at: Floats,
) -> Floats:
    """``scores[subject, visit]``. ``at`` is where the regressions predict: the means themselves.

    A visit's parameters are its slopes over sigma, and then the logarithm of sigma. The likelihood
    score of each is a product of two entries of v, which is z followed by the residuals.
    """
    (n, width), d = z.shape, len(sigma)
    first, starts = width - d, np.zeros(d + 1, np.intp)
    for j in range(d):
        starts[j + 1] = starts[j] + first + j + 1
    q, has_holes = starts[d], n_holes.max() > 0
    factors = np.empty((q, 2), np.intp)
    for j in range(d):
        for a in range(first + j + 1):
            factors[starts[j] + a, 0] = a if a < first + j else width + j
            factors[starts[j] + a, 1] = width + j
    information = np.zeros((q, q) if has_holes else (0, 0))
    v, cov, terms = np.zeros(width + d), np.zeros((width + d, width + d)), np.zeros((n, q))
    loadings = np.zeros((width + d, d))
    for i in range(n):
        for a in range(width):
            v[a] = z[i, a]
        for j in range(last[i] + 1):
            v[width + j] = _dot(errors[j], v, first + j + 1)
        if n_holes[i]:
            _covariance(holes[i, : n_holes[i]], spreads[i], errors, loadings, cov)
            _lose_information(v, cov, factors[: starts[last[i] + 1]], information)
        for j in range(last[i] + 1):
            c, leverage = first + j, 0.0
            for a in range(c):
                for b in range(c):
                    leverage += v[a] * inverses[j, a, b] * v[b]
            stretch = 1 / np.sqrt(1 - leverage) if leverage < 1 - 1e-8 else 0.0
            for k in range(starts[j], starts[j + 1]):
                a, b = factors[k, 0], factors[k, 1]
                product = v[a] * v[b] + (cov[a, b] if n_holes[i] else 0.0)
                terms[i, k] = stretch * (product - (a == b))
    weights = _weights(information, starts, grams, inverses, sigma, at)
    scores = np.zeros((n, d))
    for i in range(n):
        for j in range(d):
            total = 0.0
            for k in range(0 if has_holes else starts[j], q if has_holes else starts[j + 1]):
                total += weights[j, k] * terms[i, k]
            for k in range(j):  # The earlier means' errors pass down the chain.
                total -= sigma[j] * errors[j, first + k] * scores[i, k]
            scores[i, j] = total
    return scores


@kernel
def _covariance(
    holes: Integers, spread: Floats, errors: Floats, loadings: Floats, cov: Floats
) -> None:
    """Of one subject's v, given what was seen."""
    (d, width), m = errors.shape, len(holes)
    for h in range(m):
        for a in range(width):
            loadings[a, h] = a == holes[h]
        for j in range(d):
            loadings[width + j, h] = errors[j, holes[h]]
    cov.fill(0.0)
    for a in range(width + d):
        for h in range(m):
            weight = 0.0
            for g in range(m):
                weight += loadings[a, g] * spread[g, h]
            if weight:
                for b in range(width + d):
                    cov[a, b] += weight * loadings[b, h]


@kernel
def _lose_information(v: Floats, cov: Floats, factors: Integers, information: Floats) -> None:
    """Take the covariance of a subject's products off the lower triangle, by Isserlis' theorem."""
    for k in range(len(factors)):
        a, b = factors[k, 0], factors[k, 1]
        if cov[b, b] == 0 and cov[a, a] == 0:
            continue
        for m in range(k + 1):
            c, e = factors[m, 0], factors[m, 1]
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
    at: Floats,
) -> Floats:
    """``[visit, parameter]``: each prediction's gradient, times the inverse information.

    ``information`` holds what the holes lose, and is empty if there are none.
    """
    d, q = len(sigma), len(information)
    first, weights = len(at) - d, np.zeros((d, starts[d]))
    if q:
        for j in range(d):
            c, start = first + j, starts[j]
            for a in range(c):
                for b in range(a + 1):
                    information[start + a, start + b] += grams[j, a, b]
            information[start + c, start + c] += 2 * grams[j, 0, 0]
        for a in range(q):
            for b in range(a):
                information[b, a] = information[a, b]
        _invert(information, q, q, np.empty(q))
    for j in range(d):
        c, start = first + j, starts[j]
        if _is_exact(sigma[j]):
            continue
        for k in range(q):
            weights[j, k] = sigma[j] * _dot(information[k, start:], at, c)
        for a in range(0 if q else c):
            weights[j, start + a] = sigma[j] * _dot(inverses[j, a], at, c)
    return weights
