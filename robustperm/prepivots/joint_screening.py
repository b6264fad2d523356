"""Bounds on the bootstrap count of a quadratic form in several means, from single precision.

This is a fast path for `Bootstrap.count_as_extreme`, and the library's own. `ScreenedBootstrap`
recounts in double precision wherever the bounds are too wide, so no p-value depends on it.

Let Z (contrast, response) hold a bootstrap draw's centred effects (Fogarty 2021, equation 5), and
let S be the one covariance matrix that standardizes them all. Hotelling's statistic, the MANOVA
statistics and the Wald statistic of one contrast are monotone in the eigenvalues of

    G = Z inv(S) Z',

so bounds on G give bounds on the statistic. A Cholesky factorization of A = [[S, Z'], [Z, 0]] that
stops after the rows of S leaves -G in the lower right block.

Let D be diagonal, with each response's mean square and then the diagonal of G. Rounding, in the
sums and in the factorization, moves A[i, j] by at most e sqrt(D[i] D[j]), for a small e. So it
moves A by at most e D times the order of A. The sums in Z have further errors E. For any vectors
v and a, and any t > 0, 2 v'E'a <= t v'Dv + c a'a, where the constant c follows from t. Let

    r = t + e * order,

and subtract r D from S. If the remainder can be factored, it is below the true S. Compute G and
V = inv(S) Z' from the remainder. Then, in the order of positive semidefinite matrices,

    G - r D[effects] - c I - 2 r V' D[responses] V  <=  the true G  <=  G + r D[effects] + c I.

The lower bound holds since the true G is at least Z V + V' Z' - V' S V, whatever V is.
"""

from typing import NamedTuple

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.forms.base import Form
from robustperm.forms.wald import QuadraticForm
from robustperm.prepivots.joint_kernels import LANES, bound_grams, deviations, empty_lanes
from robustperm.resampling.tails import TAIL_SIGNS, Tolerance, count_true
from robustperm.statistics.base import Rows, is_unadjusted_mean

_MAX_OBSERVATIONS = 2000  # The bound on the rounding error grows with the sample size.
_UNIT_ROUNDOFF = 2.0**-24  # The largest relative error of one float32 operation.
_MEAN_SQUARE_FLOOR = 1 / 64  # Added to D, so that a draw with almost no variance is never certain.
# Beyond these two limits the form may treat the covariance as singular, so there is no screen.
_MIN_EIGENVALUE = 1e-3  # Of the responses' correlation matrix.
_MAX_RELATIVE_ROUNDING = 1e-9  # A response's rounding tolerance over its standard deviation.


class Whitened(NamedTuple):
    """The decorrelated data and the constants that a `JointScreen` needs for every permutation."""

    form: QuadraticForm
    values: Floats  # (response, observation). Whitening changes no statistic, but tightens bounds.
    group_weights: Floats  # The weight in S of each group's mean squares and products. Sum: 1.
    contrasts: Floats  # Rescaled to match those weights.

    @classmethod
    def of(cls, form: Form) -> "Whitened | None":
        """Whiten the form's data, or return None if the screen does not apply."""
        parameter = form.hypothesis.parameter
        d = form.hypothesis.dimension
        if not (isinstance(form, QuadraticForm) and is_unadjusted_mean(parameter) and d > 1):
            return None
        pool = parameter.pool
        common = form.common_covariance()
        if common is None or form.hypothesis.rank > d or pool.n_rows > _MAX_OBSERVATIONS:
            return None
        x = pool.values - pool.centre[:, None]
        sd = x.std(axis=1)
        is_coarse = parameter.rounding_tolerance >= _MAX_RELATIVE_ROUNDING * sd
        if min(pool.sizes) < 2 or is_coarse.any():
            return None
        eigenvalues, eigenvectors = np.linalg.eigh(np.corrcoef(x))
        if eigenvalues[0] < _MIN_EIGENVALUE:
            return None
        covariance_weights, contrasts = common
        values = (eigenvectors / np.sqrt(eigenvalues)).T @ (x / sd[:, None])
        weights = covariance_weights / (np.array(pool.sizes) - 1)
        return cls(form, values, weights / weights.sum(), contrasts / np.sqrt(weights.sum()))


class JointScreen:
    """The single-precision bootstrap of several permutations, whose statistics are ``values``."""

    step = LANES  # The multiple of draws on which it is fastest.

    def __init__(self, whitened: Whitened, rows: Rows, values: Floats) -> None:
        self._form, data, group_weights, contrasts = whitened
        used = np.flatnonzero(group_weights)
        self._used_groups = used
        self._edges = np.cumsum([0, *(rows[g].shape[1] for g in used)])  # Where each group starts.
        d = len(data)
        n_rows = self._edges[-1]
        self._x = np.empty((len(values), d, n_rows), np.float32)
        for g, start in zip(used, self._edges, strict=False):
            deviations(data * np.sqrt(group_weights[g]), rows[g], start, self._x)
        scaled = contrasts[:, used] / np.sqrt(group_weights[used])
        self._contrasts = np.ascontiguousarray(scaled, np.float32)

        # The error bounds of the module's docstring, in multiples of the unit roundoff.
        order = d + len(contrasts)
        mean_error = np.diff(self._edges).max() + len(used) + 8  # Of the sums in Z, with a margin.
        # The terms are for the sums of products, the products of means, the factors, and a margin.
        e = n_rows + 2 * mean_error + 2 * order + 16
        t = order * e / 4
        c = mean_error**2 * d * np.sum(scaled**2) / t
        r = order * e + t
        constants = [r * _UNIT_ROUNDOFF, _MEAN_SQUARE_FLOOR, c * _UNIT_ROUNDOFF]
        self._constants = np.array(constants, np.float32)

        # Widen the ties, since the statistic is also computed from G in single precision.
        relative, absolute = self._form.tolerance
        tolerance = Tolerance(relative + 16 * order * _UNIT_ROUNDOFF, absolute + 1e-30)
        self._sign = TAIL_SIGNS[self._form.extreme][0]  # -1 if small values are extreme.
        with np.errstate(over="ignore"):  # No certain draw comes near the largest float32.
            self._tie_band = np.array(tolerance.band(self._sign * values), np.float32)

    def counts(self, chosen: Integers, weights: list[Floats]) -> tuple[Integers, Integers]:
        """Count the draws that are certainly, and possibly, as extreme as each chosen permutation.

        Shapes: each group's weights (draw, observation); both results (tail, permutation).
        """
        grams = self._grams(chosen, [weights[g] for g in self._used_groups])
        is_bounded = grams[-1] < 1e15  # False for NaN, where the factorization failed.
        if not is_bounded.all():
            grams[:, ~is_bounded] = 0.0
        eigenvalues = self._form.eigenvalues_of(grams[:-1])
        error = grams[-1]
        error *= len(self._contrasts) / len(eigenvalues)  # A form may use only their sum.
        lower = self._sign * self._form.from_eigenvalues(np.maximum(eigenvalues - error, 0))
        upper = self._sign * self._form.from_eigenvalues(eigenvalues + error)
        low, high = (x[None, chosen, None] for x in self._tie_band)
        return count_true((lower >= high) & is_bounded), count_true((upper >= low) | ~is_bounded)

    def _grams(self, chosen: Integers, weights: list[Floats]) -> Floats:
        """Return G's lower triangle, and as a last entry the bound on its eigenvalues' error.

        Shapes: result (entry, permutation, draw).
        """
        n_draws = len(weights[0])
        rank = len(self._contrasts)
        # Repeat the last draw up to a multiple of LANES, and lay out (batch, observation, lane).
        padded = np.hstack(weights).take(np.arange(n_draws + -n_draws % LANES), axis=0, mode="clip")
        batches = padded.reshape(-1, LANES, padded.shape[1]).swapaxes(1, 2)
        aligned = empty_lanes(batches.size // LANES).reshape(batches.shape)
        aligned[:] = batches
        grams = np.empty((rank * (rank + 1) // 2 + 1, len(chosen), len(padded)), np.float32)
        bound_grams(self._x[chosen], self._edges, aligned, self._contrasts, self._constants, grams)
        return grams[..., :n_draws]
