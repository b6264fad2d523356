"""The parts of least squares and its sandwich covariance that depend only on the regressors.

With X the regressors, H the hat matrix and e = (I - H) y the residuals,

    b = W y,    W = inv(X'X) X',
    estimated cov(b) = sum_c s_c s_c',    s_c = W_c A_c e_c,

where c runs over the units: the observations, or the clusters if there are any. W_c, e_c and H_cc
are the parts that belong to unit c, and n is the number of observations. The adjustment is

    HC0    A_c = I
    HC1    A_c = I * sqrt(G / (G - 1) * (n - 1) / (n - p)), for G units and p parameters
    HC2    A_c = (I - H_cc)**(-1/2)
    HC3    A_c = (I - H_cc)**(-1)

If I - H_cc is singular, its pseudo-inverse is used. With clusters, HC2 and HC3 are the CR2 and CR3
of Bell and McCaffrey (2002). Strata are fixed effects: they are removed by demeaning, and count in
H and in p.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from robustperm._typing import Floats, Integers
from robustperm.statistics.pool import EPS

# Each type divides a residual by this power of 1 - leverage.
COV_TYPES = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}
_FULL_LEVERAGE = 1 - 1e-9  # Such an observation has no residual, and adds nothing to the variance.
_FEW_STRATA = 16  # With at most this many in a cluster, rotating them costs more than it saves.


class LeastSquares:
    """The QR decomposition, leverages and sandwich weights of a model matrix.

    ``x`` (regressor, observation) has full rank, and each stratum adds an intercept. Observations
    are sorted by cluster, and ``starts`` has the first row of each. With sampling weights, x and y
    are multiplied by the weights' square roots, `sqrt_weights`; the caller does this for y.

    Coefficient j is ``weights[j] @ y * 2**exponent[j]``. ``basis`` (regressor, observation) is an
    orthonormal basis of the regressors, after demeaning within strata.
    """

    def __init__(
        self,
        x: Floats,
        cov_type: str,
        strata: Integers | None,
        starts: Integers | None,
        sampling_weights: Floats | None = None,
    ) -> None:
        self.cov_type = cov_type
        self.strata = strata
        self.starts = starts
        self.is_weighted = sampling_weights is not None
        self.sqrt_weights = (
            np.ones(x.shape[1]) if sampling_weights is None else np.sqrt(sampling_weights)
        )
        self.exponent = -np.frexp(np.abs(x).max(axis=1))[1]
        scaled = np.ldexp(x, self.exponent[:, None]) * self.sqrt_weights
        basis, triangle = np.linalg.qr(self.demean_within_strata(scaled).T)
        self.basis = np.ascontiguousarray(basis.T)
        self.weights = linalg.solve_triangular(triangle, self.basis)
        # The relative tolerance for ties is a heuristic bound on rounding error. It grows with n,
        # and with collinearity, as measured by each coefficient's condition number.
        condition = np.linalg.norm(scaled, axis=1) * np.linalg.norm(self.weights, axis=1)
        self.precision = float(EPS * (4096 + 16 * self.n_rows + 64 * condition.max()))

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
    def _stratum_weights(self) -> Floats:
        assert self.strata is not None
        return np.bincount(self.strata, self.sqrt_weights**2).astype(float)

    @cached_property
    def _intercept_entries(self) -> Floats:
        """Each observation's entry in the intercept of its stratum, scaled to unit length."""
        return self.sqrt_weights * self._stratum_weights[self.strata] ** -0.5

    @cached_property
    def _strata_basis(self) -> sparse.csr_array:
        """The strata's intercepts as orthonormal columns, of shape (observation, stratum)."""
        entries = self._intercept_entries
        return sparse.csr_array((entries, (np.arange(len(entries)), self.strata)))

    def demean_within_strata(self, values: Floats) -> Floats:
        """Return the residuals of ``values`` (vector, observation) on the strata's intercepts."""
        if self.strata is None:
            return values
        return values - (self._strata_basis @ (self._strata_basis.T @ values.T)).T

    def residuals(self, y: Floats) -> Floats:
        """Return (I - H) y, along the last axis."""
        return self.demean_within_strata(y) - (y @ self.basis.T) @ self.basis

    def by_unit(self, values: Floats) -> Floats:
        """Sum the last axis within each cluster."""
        return values if self.starts is None else np.add.reduceat(values, self.starts, axis=-1)

    def by_row(self, values: Floats) -> Floats:
        """Repeat each cluster's value, on the last axis, for each of its observations."""
        if self.starts is None:
            return values
        return values.repeat(np.diff(self.starts, append=self.n_rows), axis=-1)

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of H."""
        of_regressors = np.einsum("pn,pn->n", self.basis, self.basis)
        return of_regressors if self.strata is None else of_regressors + self._intercept_entries**2

    def leverage_along(self, weights: Floats) -> Floats:
        """Return each unit's leverage in the direction of ``weights`` (effect, observation).

        For a cluster c this is trace(W_c H_cc W_c') / trace(W_c W_c').
        """
        if self.starts is None:
            return self.leverage
        fitted = np.zeros(self.n_units)
        for clusters, rows, eigenvectors, eigenvalues in self._cluster_blocks:
            projected = weights[:, rows].swapaxes(0, 1) @ eigenvectors
            fitted[clusters] = np.vecdot(np.square(projected).sum(axis=1), eigenvalues)
        return fitted / np.maximum(self.by_unit(np.sum(weights**2, axis=0)), 1e-300)

    @cached_property
    def adjusted_weights(self) -> Floats:
        """W A (coefficient, observation). Times e, and summed within units, it gives s_c."""
        power = COV_TYPES[self.cov_type]
        n = self.n_rows
        g = self.n_units
        p = self.n_parameters
        if self.cov_type == "HC1":
            return self.weights * np.sqrt(g / (g - 1) * (n - 1) / (n - p))
        if self.starts is None or not power:
            return self.weights * _leverage_adjustment(self.leverage, power)
        adjusted = self.weights.copy()
        for _, rows, eigenvectors, eigenvalues in self._cluster_blocks:
            excess = _leverage_adjustment(eigenvalues[:, None], power) - 1
            projected = adjusted[:, rows].swapaxes(0, 1) @ eigenvectors
            adjusted[:, rows] += (projected * excess @ eigenvectors.mT).swapaxes(0, 1)
        return adjusted

    @cached_property
    def _cluster_blocks(self) -> list[tuple[Integers, Integers, Floats, Floats]]:
        """For each batch of clusters, their rows and the eigenvectors and eigenvalues of H_cc.

        A batch has the clusters of one size, or with strata a single cluster. Some eigenvectors
        that are orthogonal to the regressors are left out; no estimate uses them.

        Shapes: clusters (cluster,); rows (cluster, row); eigenvectors (cluster, row, vector).
        """
        assert self.starts is not None
        sizes = np.diff(self.starts, append=self.n_rows)
        if self.strata is None:
            batches = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        else:
            batches = list(np.arange(len(sizes))[:, None])
        blocks: list[tuple[Integers, Integers, Floats, Floats]] = []
        for clusters in batches:
            rows = self.starts[clusters, None] + np.arange(sizes[clusters[0]])
            root = self.basis.T[rows]  # H_cc = root @ root.T
            if self.strata is not None:
                root = np.dstack([root, self._intercepts_in_cluster(rows[0])[None]])
            eigenvectors, singular_values, _ = np.linalg.svd(root, full_matrices=False)
            blocks.append((clusters, rows, eigenvectors, singular_values**2))
        return blocks

    def _intercepts_in_cluster(self, rows: Integers) -> Floats:
        """Return the strata's intercepts on one cluster, as columns (observation, intercept).

        Strata that have the same proportion of their weight in the cluster can be rotated among
        themselves. All but ``n_regressors`` of them are then orthogonal to the regressors, and are
        left out.
        """
        assert self.strata is not None
        strata, cell = np.unique(self.strata[rows], return_inverse=True)
        intercepts = self._intercept_entries[rows, None]
        n_regressors = len(self.basis)
        if len(strata) <= max(n_regressors, _FEW_STRATA):
            return np.eye(len(strata))[cell] * intercepts
        proportions = (
            np.bincount(cell, self.sqrt_weights[rows] ** 2) / self._stratum_weights[strata]
        )
        loadings = np.array([np.bincount(cell, x) for x in self.basis[:, rows] * intercepts.T]).T
        columns = []
        for is_tied in (proportions == proportion for proportion in np.unique(proportions)):
            rotation = np.zeros((len(strata), min(is_tied.sum(), n_regressors)))
            rotation[is_tied] = np.linalg.qr(loadings[is_tied])[0]
            columns.append(rotation)
        return np.hstack(columns)[cell] * intercepts

    def flipped_influence(self, weights: Floats, y: Floats, signs: Floats) -> Floats:
        """Return the cluster sums of ``weights * residuals(flipped y)``, for a model with strata.

        A cluster's observations have one sign, so only the sums by cluster and stratum are needed.

        Shapes: weights and y (observation,); signs and result (cluster, resample).
        """
        assert self.starts is not None
        edges = np.append(self.starts, self.n_rows)
        weight_sums, y_sums = (
            sparse.csr_array((x, np.arange(self.n_rows), edges)) @ self._strata_basis
            for x in (weights, y)
        )
        influence = self.by_unit(weights * y)[:, None] * signs
        influence -= self.by_unit(weights * self.basis).T @ (self.by_unit(y * self.basis) @ signs)
        if 2 * self.n_units <= signs.shape[1]:  # Few clusters: the strata can be summed out first.
            return influence - (weight_sums @ y_sums.T).toarray() @ signs
        return influence - weight_sums @ (y_sums.T @ signs)


def first_rows(strata: Integers | None) -> Integers | None:
    """Return the first row of each stratum, for observations that are sorted by stratum."""
    return None if strata is None else np.flatnonzero(np.diff(strata, prepend=-1))


def _leverage_adjustment(leverage: Floats, power: float) -> Floats:
    """Return (1 - leverage)**-power, or 0 where the leverage is 1."""
    return np.where(leverage < _FULL_LEVERAGE, np.maximum(1 - leverage, 1e-300) ** -power, 0.0)
