"""What a linear model's estimates and sandwich errors need of its regressors, computed once."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from robustperm._typing import Floats, Integers
from robustperm.statistics.pool import EPS

# The power of one less the leverage by which each type divides a residual.
COV_TYPES = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}
_FULL_LEVERAGE = 1 - 1e-9  # The model fits such a row whatever its value, and leaves no residual.
_FEW_STRATA = 16  # In a cluster. For so few, a rotation costs more than it saves.


class LeastSquares:
    """``x[column, row]`` has independent columns. Each stratum has an intercept besides.

    The rows are sorted by cluster, and ``starts`` has the first row of each. Coefficient j is
    ``weights[j] @ y`` times ``2**exponent[j]``. With ``sampling`` weights, every row of x and y is
    taken times its weight's root, which `roots` has.
    """

    def __init__(
        self,
        x: Floats,
        cov_type: str,
        strata: Integers | None,
        starts: Integers | None,
        sampling: Floats | None = None,
    ) -> None:
        self.cov_type, self.strata, self.starts = cov_type, strata, starts
        self.is_weighted = sampling is not None
        self.roots = np.ones(x.shape[1]) if sampling is None else np.sqrt(sampling)
        self.exponent = -np.frexp(np.abs(x).max(axis=1))[1]
        scaled = np.ldexp(x, self.exponent[:, None]) * self.roots
        basis, triangle = np.linalg.qr(self.less_strata(scaled).T)
        self.basis = np.ascontiguousarray(basis.T)
        self.weights = linalg.solve_triangular(triangle, self.basis)
        lengths = np.linalg.norm(scaled, axis=1) * np.linalg.norm(self.weights, axis=1)
        self.precision = float(EPS * (4096 + 16 * self.n_rows + 64 * lengths.max()))

    @property
    def n_rows(self) -> int:
        return self.basis.shape[1]

    @property
    def n_units(self) -> int:
        return self.n_rows if self.starts is None else len(self.starts)

    @property
    def n_parameters(self) -> int:
        return len(self.basis) + (0 if self.strata is None else int(self.strata.max()) + 1)

    @cached_property
    def _strata_weights(self) -> Floats:
        assert self.strata is not None
        return np.bincount(self.strata, self.roots**2).astype(float)

    @cached_property
    def _intercepts(self) -> Floats:
        """Each row's entry in its stratum's intercept, which has a length of 1."""
        return self.roots * self._strata_weights[self.strata] ** -0.5

    @cached_property
    def _strata_basis(self) -> sparse.csr_array:
        """``[row, stratum]``, orthonormal."""
        entries = self._intercepts
        return sparse.csr_array((entries, (np.arange(len(entries)), self.strata)))

    def less_strata(self, values: Floats) -> Floats:
        """``values[i, row]`` less their mean in each stratum."""
        if self.strata is None:
            return values
        return values - (self._strata_basis @ (self._strata_basis.T @ values.T)).T

    def residuals(self, y: Floats) -> Floats:
        return self.less_strata(y) - (y @ self.basis.T) @ self.basis

    def by_unit(self, values: Floats) -> Floats:
        """Sums along the last axis, over the rows of each cluster."""
        return values if self.starts is None else np.add.reduceat(values, self.starts, axis=-1)

    def by_row(self, values: Floats) -> Floats:
        """Each cluster's value for each of its rows."""
        if self.starts is None:
            return values
        return values.repeat(np.diff(self.starts, append=self.n_rows), axis=-1)

    @cached_property
    def leverage(self) -> Floats:
        own = np.einsum("pn,pn->n", self.basis, self.basis)
        return own if self.strata is None else own + self._intercepts**2

    def leverage_along(self, weights: Floats) -> Floats:
        """By unit: the share of its part of ``weights[i, row]`` that the model could fit."""
        if self.starts is None:
            return self.leverage
        fitted = np.zeros(self.n_units)
        for unit, (rows, vectors, leverages) in enumerate(self._cluster_blocks):
            fitted[unit] = np.sum((weights[:, rows] @ vectors) ** 2 * leverages)
        return fitted / np.maximum(self.by_unit(np.sum(weights**2, axis=0)), 1e-300)

    @cached_property
    def adjusted_weights(self) -> Floats:
        """Times the residuals, and summed by unit, they give each unit's part in the error."""
        power, (n, g, p) = COV_TYPES[self.cov_type], (self.n_rows, self.n_units, self.n_parameters)
        if self.cov_type == "HC1":
            return self.weights * np.sqrt(g / (g - 1) * (n - 1) / (n - p))
        if self.starts is None or not power:
            return self.weights * _inflation(self.leverage, power)
        adjusted = self.weights.copy()
        for rows, vectors, leverages in self._cluster_blocks:
            more = _inflation(leverages, power) - 1
            adjusted[:, rows] += (adjusted[:, rows] @ vectors * more) @ vectors.T
        return adjusted

    @cached_property
    def _cluster_blocks(self) -> list[tuple[slice, Floats, Floats]]:
        """The eigenvectors and eigenvalues of each cluster's block of the hat matrix.

        Some that are orthogonal to the regressors are left out, since no estimate feels them.
        """
        assert self.starts is not None
        blocks = []
        for rows in map(slice, self.starts, [*self.starts[1:], self.n_rows]):
            own = self.basis[:, rows].T
            if self.strata is not None:
                own = np.hstack([own, self._intercepts_within(rows)])
            vectors, values, _ = np.linalg.svd(own, full_matrices=False)
            blocks.append((rows, vectors, values**2))
        return blocks

    def _intercepts_within(self, rows: slice) -> Floats:
        """``[row, i]``: the strata's intercepts on one cluster's rows, as far as they matter.

        Strata that have equal shares in the cluster can be rotated among themselves, until no
        more of them than there are regressors are correlated with any.
        """
        assert self.strata is not None
        strata, cell = np.unique(self.strata[rows], return_inverse=True)
        intercepts, n_regressors = self._intercepts[rows, None], len(self.basis)
        if len(strata) <= max(n_regressors, _FEW_STRATA):
            return np.eye(len(strata))[cell] * intercepts
        shares = np.bincount(cell, self.roots[rows] ** 2) / self._strata_weights[strata]
        loadings = np.array([np.bincount(cell, x) for x in self.basis[:, rows] * intercepts.T]).T
        columns = []
        for alike in (shares == share for share in np.unique(shares)):
            columns.append(own := np.zeros((len(strata), min(alike.sum(), n_regressors))))
            own[alike] = np.linalg.qr(loadings[alike])[0]
        return np.hstack(columns)[cell] * intercepts

    def flipped_scores(self, weights: Floats, y: Floats, signs: Floats) -> Floats:
        """``[cluster, resample]``: the sums of ``weights`` times the residuals of y, flipped.

        The rows of a cluster share ``signs[cluster, resample]``, so sums by stratum will do.
        """
        assert self.starts is not None
        edges = np.append(self.starts, self.n_rows)
        read, fitted = (
            sparse.csr_array((x, np.arange(self.n_rows), edges)) @ self._strata_basis
            for x in (weights, y)
        )
        scores = self.by_unit(weights * y)[:, None] * signs
        scores -= self.by_unit(weights * self.basis).T @ (self.by_unit(y * self.basis) @ signs)
        if 2 * self.n_units <= signs.shape[1]:  # Few clusters: the strata can be summed out first.
            return scores - (read @ fitted.T).toarray() @ signs
        return scores - read @ (fitted.T @ signs)


def first_rows(strata: Integers | None) -> Integers | None:
    """Of each stratum. Without clusters, the rows are sorted by stratum."""
    return None if strata is None else np.flatnonzero(np.diff(strata, prepend=-1))


def _inflation(leverage: Floats, power: float) -> Floats:
    return np.where(leverage < _FULL_LEVERAGE, np.maximum(1 - leverage, 1e-300) ** -power, 0.0)
