"""Making effects uncorrelated, with unit variance, in every resample of a block at once.

Where a covariance matrix is singular, an effect that it cannot explain is infinite and one
that it can is zero. Otherwise the sum of squares is the pseudo-inverse's quadratic form.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from robustperm._jit import summing_kernel
from robustperm._typing import Floats
from robustperm.statistics.estimates import diagonal, packed_pairs, studentize

# A variable is a combination of the earlier ones when they leave this share of its variance.
_SINGULAR = 1e-10


@summing_kernel
def _factor(packed: Floats, size: int) -> None:
    """Overwrite ``packed[entry, resample]`` with L below the diagonal and D on it: L D L'."""
    n = packed.shape[1]
    scaled, inverse, floor = np.empty((size, n)), np.empty((size, n)), np.empty(n)
    for i in range(size):
        row = i * (i + 1) // 2
        pivot = packed[row + i]
        for r in range(n):
            floor[r] = _SINGULAR * pivot[r]
        for j in range(i):
            entry, product, reciprocal = packed[row + j], scaled[j], inverse[j]
            for k in range(j):
                earlier, factor = scaled[k], packed[j * (j + 1) // 2 + k]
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
def _substitute(packed: Floats, vectors: Floats) -> None:
    """Take from each ``vectors[m, i, resample]`` what the earlier variables explain."""
    for m in range(len(vectors)):
        for i in range(vectors.shape[1]):
            target = vectors[m, i]
            for j in range(i):
                factor, earlier = packed[i * (i + 1) // 2 + j], vectors[m, j]
                for r in range(len(target)):
                    target[r] -= factor[r] * earlier[r]


class Factors(NamedTuple):
    """L D L' of packed covariance matrices. ``pivots`` is D, with 0 where singular."""

    packed: Floats
    variances: Floats
    pivots: Floats

    @classmethod
    def of(cls, covariance: Floats, size: int) -> Factors:
        packed = np.array(covariance.reshape(len(covariance), -1), order="C")
        variances = packed[diagonal(size)]
        _factor(packed, size)
        return cls(packed, variances, packed[diagonal(size)])

    def whiten(self, vectors: Floats, rounding_tolerance: Floats) -> Floats:
        """``vectors[m, variable, resample]``, each with its own resample's covariance."""
        residuals = np.array(vectors, order="C")
        _substitute(self.packed, residuals)
        if not self.pivots.all():
            rounding_tolerance = rounding_tolerance + (self.pivots == 0) * np.sqrt(
                100 * _SINGULAR * np.abs(self.variances)
            )
        return studentize(residuals, np.sqrt(self.pivots), rounding_tolerance)

    def roots(self) -> Floats:
        """``roots[variable, source, resample]``, which times its transpose is the covariance."""
        size = len(self.pivots)
        lower = np.zeros((size, *self.pivots.shape))
        lower[packed_pairs(size)] = self.packed
        lower[np.diag_indices(size)] = 1.0
        return lower * np.sqrt(self.pivots)


def whiten_by_roots(vectors: Floats, roots: Floats, rounding_tolerance: Floats) -> Floats:
    """As `Factors.whiten`, from any square roots. Slower, but it keeps twice the digits."""
    residuals, roots = vectors.copy(), roots.copy()
    lengths = np.sqrt(np.einsum("isr,isr->ir", roots, roots))
    allowed = rounding_tolerance + 1e-11 * np.abs(vectors)
    errors = np.empty_like(lengths)
    for i, row in enumerate(roots):
        error = np.sqrt(np.einsum("sr,sr->r", row, row))
        errors[i] = np.where(error > 1e-11 * lengths[i], error, 0.0)
        inverse = np.divide(1.0, error, out=np.zeros_like(error), where=errors[i] > 0)
        unit = row * inverse
        shares = np.einsum("isr,sr->ir", roots[i + 1 :], unit)
        roots[i + 1 :] -= shares[:, None] * unit
        residuals[:, i + 1 :] -= shares * (residuals[:, i, None] * inverse)
    return studentize(residuals, errors, allowed + (errors == 0) * 1e-10 * lengths)
