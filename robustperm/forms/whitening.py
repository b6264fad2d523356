"""Whitening by the L D L' factorization, for many resamples at once.

A vector x with covariance V = L D L', where L is unit lower triangular and D diagonal, becomes

    z = inv(L) x / sqrt(D),    so that    z'z = x' inv(V) x.

Element i of inv(L) x is the residual of x_i given the earlier variables, and the pivot D_i is its
variance. If V is singular, some D_i is 0. Then z_i is 0 if its residual is 0, and infinite if not.
So z'z is the quadratic form in the pseudo-inverse if x is in the range of V, and otherwise inf.

Matrices are packed: the lower triangle, row by row. Resamples are on the last axis.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustperm._jit import summing_kernel
from robustperm._typing import Floats
from robustperm.statistics.estimates import diagonal, packed_pairs, studentize

# A pivot up to this fraction of its variable's variance counts as zero.
_SINGULAR = 1e-10


@summing_kernel
def _factor(packed: Floats, size: int) -> None:
    """Overwrite ``packed`` (entry, resample) with L below the diagonal and D on it."""
    n = packed.shape[1]
    scaled = np.empty((size, n))  # L[i, j] * D[j], for the current row i.
    inverse = np.empty((size, n))  # 1 / D[j], or 0 for a zero pivot.
    floor = np.empty(n)
    for i in range(size):
        row = i * (i + 1) // 2
        pivot = packed[row + i]
        for r in range(n):
            floor[r] = _SINGULAR * pivot[r]
        for j in range(i):
            entry = packed[row + j]
            product = scaled[j]
            reciprocal = inverse[j]
            for k in range(j):
                earlier = scaled[k]
                factor = packed[j * (j + 1) // 2 + k]
                for r in range(n):
                    entry[r] -= earlier[r] * factor[r]
            for r in range(n):
                product[r] = entry[r]
                entry[r] *= reciprocal[r]
                pivot[r] -= product[r] * entry[r]
        for r in range(n):
            usable = pivot[r] > floor[r]
            inverse[i, r] = 1.0 / pivot[r] if usable else 0.0
            pivot[r] = pivot[r] if usable else 0.0


@summing_kernel
def _forward_substitute(packed: Floats, vectors: Floats) -> None:
    """Overwrite each x in ``vectors`` (vector, variable, resample) with inv(L) x."""
    for m in range(len(vectors)):
        for i in range(vectors.shape[1]):
            target = vectors[m, i]
            for j in range(i):
                factor = packed[i * (i + 1) // 2 + j]
                earlier = vectors[m, j]
                for r in range(len(target)):
                    target[r] -= factor[r] * earlier[r]


class Factors(NamedTuple):
    """The L D L' factorization of one covariance matrix for each resample."""

    packed: Floats  # L below the diagonal and D on it: (entry, resample).
    variances: Floats  # The diagonal of V: (variable, resample).
    pivots: Floats  # D, with zeros where V is singular: (variable, resample).

    @classmethod
    def of(cls, covariance: Floats, size: int) -> Factors:
        """Factor the packed matrices ``covariance`` (entry, ...), which have ``size`` rows."""
        packed = np.array(covariance.reshape(len(covariance), -1), order="C")
        variances = packed[diagonal(size)]
        _factor(packed, size)
        return cls(packed, variances, packed[diagonal(size)])

    def whiten(self, vectors: Floats, rounding_tolerance: Floats) -> Floats:
        """Return z for each x in ``vectors`` (vector, variable, resample).

        A residual within ``rounding_tolerance``, which is in the units of x, gives z = 0.
        """
        residuals = np.array(vectors, order="C")
        _forward_substitute(self.packed, residuals)
        if not self.pivots.all():
            # At a zero pivot, also allow 10 sqrt(_SINGULAR) of that variable's standard deviation.
            negligible = np.sqrt(100 * _SINGULAR * np.abs(self.variances))
            rounding_tolerance = rounding_tolerance + (self.pivots == 0) * negligible
        return studentize(residuals, np.sqrt(self.pivots), rounding_tolerance)

    def cholesky_factor(self) -> Floats:
        """Return L sqrt(D), of shape (row, column, resample)."""
        size = len(self.pivots)
        lower = np.zeros((size, *self.pivots.shape))
        lower[packed_pairs(size)] = self.packed
        lower[np.diag_indices(size)] = 1.0
        return lower * np.sqrt(self.pivots)


def whiten_from_root(vectors: Floats, root: Floats, rounding_tolerance: Floats) -> Floats:
    """Whiten as `Factors.whiten` does, given any R with R R' = V, by modified Gram-Schmidt.

    This is slower, but keeps twice as many digits, since V is never formed. A residual standard
    deviation counts as zero up to 1e-11 of its variable's own, and its residual up to 1e-10 of it.
    The rounding tolerance is widened by 1e-11 |x|.

    Shapes: vectors (vector, variable, resample); root (variable, column, resample).
    """
    residuals = vectors.copy()
    root = root.copy()
    sd = np.sqrt(np.einsum("isr,isr->ir", root, root))
    tolerance = rounding_tolerance + 1e-11 * np.abs(vectors)
    residual_sd = np.empty_like(sd)
    for i, row in enumerate(root):
        norm = np.sqrt(np.einsum("sr,sr->r", row, row))
        residual_sd[i] = np.where(norm > 1e-11 * sd[i], norm, 0.0)
        inverse = np.divide(1.0, norm, out=np.zeros_like(norm), where=residual_sd[i] > 0)
        unit = row * inverse
        projections = np.einsum("isr,sr->ir", root[i + 1 :], unit)
        root[i + 1 :] -= projections[:, None] * unit
        residuals[:, i + 1 :] -= projections * (residuals[:, i, None] * inverse)
    return studentize(residuals, residual_sd, tolerance + (residual_sd == 0) * 1e-10 * sd)


def whiten_along(vectors: Floats, n_resamples: int, whiten: Callable[[Floats], Floats]) -> Floats:
    """Apply ``whiten``, which takes (vector, variable, resample), to arrays with more axes.

    Shapes: vectors (vector, variable, ...), whose later axes hold ``n_resamples`` resamples. A last
    axis beyond those, as in `Form.loadings`, holds several vectors for each resample.
    """
    m, size = vectors.shape[:2]
    stacked = np.moveaxis(vectors.reshape(m, size, n_resamples, -1), -1, 0)
    whitened = whiten(stacked.reshape(-1, size, n_resamples)).reshape(stacked.shape)
    return np.moveaxis(whitened, 0, -1).reshape(vectors.shape)
