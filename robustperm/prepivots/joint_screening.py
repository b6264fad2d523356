"""As `screening`, for the bootstrap of a quadratic form in several responses' means.

With effects Z[effect, response] and one covariance S, each such form grows with the eigenvalues of
G = Z inv(S) Z'. Factoring A = [[S, Z'], [Z, 0]] as far as S leaves -G in the corner.

Rounding, in the sums and in the factors, moves an entry of A by at most e sqrt(D[i] D[j]), where D
holds a response's mean square, or an effect's entry of G. So it moves A by at most e diag(D) times
the order of A. The sums in Z have errors E of their own, and 2 v'E'a <= t v'Dv + c a'a for any t
and a constant c that follows from it. Let k be t plus e times the order. We take k D off the
diagonal of S. If what is left can be factored, it is below the true S, and with V = inv(S) Z',

    G - k D[effects] - c - 2 k V' D[responses] V  <=  the true G  <=  G + k D[effects] + c.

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

_MOST_ROWS = 2000  # The bound on the error grows with them.
_ROUNDING = 2.0**-24
_LEAST_SQUARE = 1 / 64  # Added to D, so that no draw is sure if it lost nearly all its spread.
# Responses that are closer to collinear, or to their own rounding, may be singular to the form.
_SMALLEST_EIGENVALUE = 1e-3
_LARGEST_NOISE = 1e-9


class Whitened(NamedTuple):
    """What a `JointScreen` needs of the form and the data, whatever the splits."""

    form: QuadraticForm
    values: Floats  # Uncorrelated, which changes no statistic but keeps the bounds tight.
    shares: Floats  # Of each group's mean squares and products in S.
    contrasts: Floats

    @classmethod
    def of(cls, form: Form) -> "Whitened | None":
        """None where the screen does not apply."""
        parameter, d = form.hypothesis.parameter, form.hypothesis.dimension
        if not (isinstance(form, QuadraticForm) and is_unadjusted_mean(parameter) and d > 1):
            return None
        pool, shared = parameter.pool, form.one_covariance()
        if shared is None or form.hypothesis.rank > d or pool.n_rows > _MOST_ROWS:
            return None
        x = pool.values - pool.centre[:, None]
        spread = x.std(axis=1)
        if min(pool.sizes) < 2 or (parameter.rounding_tolerance >= _LARGEST_NOISE * spread).any():
            return None
        variances, axes = np.linalg.eigh(np.corrcoef(x))
        if variances[0] < _SMALLEST_EIGENVALUE:
            return None
        weights, contrasts = shared
        values = (axes / np.sqrt(variances)).T @ (x / spread[:, None])
        shares = weights / (np.array(pool.sizes) - 1)
        return cls(form, values, shares / shares.sum(), contrasts / np.sqrt(shares.sum()))


class JointScreen:
    """For a block of splits, whose statistics are ``values``."""

    step = LANES  # It is quickest on a multiple of this many draws.

    def __init__(self, whitened: Whitened, rows: Rows, values: Floats) -> None:
        self._form, data, shares, contrasts = whitened
        self._used = used = np.flatnonzero(shares)
        self._edges = np.cumsum([0, *(rows[g].shape[1] for g in used)])
        self._x = np.empty((len(values), d := len(data), n_rows := self._edges[-1]), np.float32)
        for g, start in zip(used, self._edges, strict=False):
            deviations(data * np.sqrt(shares[g]), rows[g], start, self._x)
        scaled = contrasts[:, used] / np.sqrt(shares[used])
        self._contrasts = np.ascontiguousarray(scaled, np.float32)
        order, of_means = d + len(contrasts), np.diff(self._edges).max() + len(used) + 8
        # The sums of products, the products of means, the factors, and a margin.
        of_all = n_rows + 2 * of_means + 2 * order + 16
        spare = order * of_all / 4  # The t above, in roundings.
        constant = of_means**2 * d * np.sum(scaled**2) / spare
        terms = [(order * of_all + spare) * _ROUNDING, _LEAST_SQUARE, constant * _ROUNDING]
        self._terms = np.array(terms, np.float32)
        relative, absolute = self._form.tolerance
        near = Tolerance(relative + 16 * order * _ROUNDING, absolute + 1e-30)
        self._sign = TAIL_SIGNS[self._form.extreme][0]
        with np.errstate(over="ignore"):  # No sure draw comes near the largest float.
            self._band = np.array(near.band(self._sign * values), np.float32)

    def counts(self, chosen: Integers, weights: list[Floats]) -> tuple[Integers, Integers]:
        """``[tail, split]``: how many of these draws surely reach the split, and possibly."""
        found = self._grams(chosen, [weights[g] for g in self._used])
        is_sure = found[-1] < 1e15  # It is not if it is NaN.
        if not is_sure.all():
            found[:, ~is_sure] = 0.0
        form, roots, slack = self._form, self._form.roots_of(found[:-1]), found[-1]
        slack *= len(self._contrasts) / len(roots)  # One root may stand for the sum of all.
        least = self._sign * form.of_roots(np.maximum(roots - slack, 0))
        most = self._sign * form.of_roots(roots + slack)
        low, high = (x[None, chosen, None] for x in self._band)
        return count_true((least >= high) & is_sure), count_true((most >= low) | ~is_sure)

    def _grams(self, chosen: Integers, weights: list[Floats]) -> Floats:
        """``[entry, split, draw]``: G, packed, and then the bound on its eigenvalues' error."""
        n_draws, rank = len(weights[0]), len(self._contrasts)
        padded = np.hstack(weights).take(np.arange(n_draws + -n_draws % LANES), axis=0, mode="clip")
        parts = padded.reshape(-1, LANES, padded.shape[1]).swapaxes(1, 2)
        aligned = empty_lanes(parts.size // LANES).reshape(parts.shape)
        aligned[:] = parts
        found = np.empty((rank * (rank + 1) // 2 + 1, len(chosen), len(padded)), np.float32)
        bound_grams(self._x[chosen], self._edges, aligned, self._contrasts, self._terms, found)
        return found[..., :n_draws]
