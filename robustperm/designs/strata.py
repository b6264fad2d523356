"""Any statistic within strata: the strata's estimates, weighted by their shares of the rows.

A stratum whose groups are large enough has a variance of its own. For the others, such as matched
pairs, the variance comes from how much the effects differ between them.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustperm._typing import Booleans, Floats
from robustperm.designs.clusters import OfUnits
from robustperm.designs.wrapper import Wrapper
from robustperm.inputs.units import Units
from robustperm.resampling.run import Workload
from robustperm.statistics.base import Parameter, Rows
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.fits import Fit, with_between
from robustperm.statistics.traits import Scope, Traits


class Part(NamedTuple):
    """A run of strata in a block: its cells' units, and ``shares[resample, stratum]``."""

    cells: Rows
    shares: Floats
    lacks_own_variance: bool

    def by_stratum(self, field: Floats) -> Floats:
        return field.reshape(*field.shape[:2], *self.shares.shape)

    def weighted(self, field: Floats, order: int) -> Floats:
        """A cumulant of order n takes the share's n-th power."""
        return np.einsum("gcrs,rs->gcr", self.by_stratum(field), self.shares**order)


def _lack_a_variance(units: Units, traits: Traits) -> Booleans:
    """By stratum: whether some group is too small for a variance within it."""
    fewest = 2 if units.are_clusters else traits.min_n_variance
    return (units.counts.min(axis=1) < fewest) & (len(units.stratum_weights) > 1)


def n_blocks(parameter: Parameter) -> int:
    """The number of strata, if all the variance is estimated between them; otherwise 0."""
    units = parameter.pool.units
    if units is None or not _lack_a_variance(units, parameter.traits).all():
        return 0
    return len(units.stratum_weights)


class Stratified(Wrapper):
    """Without strata, there is one."""

    inner: OfUnits

    def __init__(self, inner: OfUnits) -> None:
        super().__init__(inner)
        self.units = inner.units
        self.lacks_own_variance = _lack_a_variance(self.units, self.traits)

    def around(self, inner: Any) -> Parameter:
        return type(self)(inner)

    def _parts(self, rows: Rows) -> list[Part]:
        """A bootstrap draws small strata whole, so a share goes with the units that are drawn."""
        units, count = self.units, len(rows[0])
        cells = [run.cells(rows) for run in units.runs]
        shares = [
            units.stratum_weights[units.strata[own[0][:, 0]]].reshape(count, -1) for own in cells
        ]
        total = sum(own.sum(axis=1, keepdims=True) for own in shares)
        lacking = [self.lacks_own_variance[run.strata.start] for run in units.runs]
        return list(map(Part, cells, (own / total for own in shares), lacking))

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        if len(self.units.stratum_weights) == 1:
            return self.zero_rounding_errors(self.inner.on_rows(rows, moments))
        sums: list[Any] = [None] * 4
        small = []
        for part in self._parts(rows):
            wanted = Moments.ESTIMATE if part.lacks_own_variance else moments
            found = self.inner.on_rows(part.cells, wanted)
            for i, (field, order) in enumerate(zip(found, (1, 2, 3, 2), strict=True)):
                if field is not None:
                    sums[i] = part.weighted(field, order) + (0.0 if sums[i] is None else sums[i])
            small += [(part, found.theta)] * bool(part.lacks_own_variance)
        total = Estimates(*sums)
        if small and moments > Moments.ESTIMATE:
            total = with_between(total, _scores_between(small, total.theta), moments)
        return self.zero_rounding_errors(total)

    def fit(self, rows: Rows) -> Fit:
        if len(self.units.stratum_weights) == 1:
            return self.inner.fit(rows)
        count, small, by_run = len(rows[0]), [], []
        theta = np.zeros((len(rows), 1, count))
        for part in self._parts(rows):
            if part.lacks_own_variance:
                small.append((part, own := self.inner.on_rows(part.cells, Moments.ESTIMATE).theta))
            else:
                own, scores, _ = self.inner.fit(part.cells)
                shares = part.shares.reshape(-1, 1)
                by_run.append([(x * shares).reshape(len(x), count, -1) for x in scores])
            theta = theta + part.weighted(own, 1)
        scores = [_side_by_side(group) for group in zip(*by_run, strict=True)]
        between = _scores_between(small, theta) if small else None
        return Fit(theta, scores or [np.empty((*x.shape, 0)) for x in theta], between)

    def observed_influences(self) -> list[Floats]:
        return self.by_unit(self.fit(self.pool.observed.rows()))

    def by_unit(self, fit: Fit) -> list[Floats]:
        """One resample's scores. The units of a small stratum share its score."""
        scores, lacking, k = (
            [x[:, 0] for x in fit.group_influence],
            self.lacks_own_variance,
            len(fit.theta),
        )
        if fit.between is None:
            return scores
        for group, counts in enumerate(self.units.counts.T):
            both, is_shared = np.empty((self.dimension, counts.sum())), lacking.repeat(counts)
            shared = fit.between[group, :, 0] * np.sqrt(k / (k - 1) / counts[lacking])
            both[:, ~is_shared] = scores[group]
            both[:, is_shared], scores[group] = shared.repeat(counts[lacking], axis=1), both
        return scores

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        """Satterthwaite's, if rows were independent with one variance (Bell and McCaffrey 2002)."""
        variance, uncertainty = np.zeros((2, len(self.pool.sizes)))
        n_small, inner = self.lacks_own_variance.sum(), self.inner
        for cells, shares, lacks_own_variance in self._parts(self.pool.observed.rows()):
            for g, units in enumerate(cells):
                squares, size = inner.expected_squares(units) * shares.T**2, units.shape[1]
                variance[g] += squares.sum()
                if lacks_own_variance:  # The two groups of a contrast share one estimate of it.
                    uncertainty[g] += (
                        2 * np.sum(squares.sum(1) ** 2) * n_small / max(n_small - 1, 1)
                    )
                else:
                    uncertainty[g] += np.sum(squares**2) * size / max(size - inner.n_fitted, 1)
        kept = inner.degrees_of_freedom / np.maximum(np.array(self.pool.sizes) - 1, 1)
        return variance**2 / uncertainty * (1.0 if self.units.are_clusters else kept)

    def estimates_footprint(self, moments: Moments) -> int:
        k, n_strata = len(self.pool.sizes), len(self.units.stratum_weights)
        n_joint = n_strata if self.traits.scope is Scope.ALL else 0
        n_joint += 2 * bool(self.lacks_own_variance.any() and k > 2)
        return n_strata * super().estimates_footprint(moments) + n_joint * (k * self.dimension) ** 2

    def workload(self, moments: Moments) -> Workload:
        return Workload(super().workload(moments).footprint, self.inner.least_block)


def _scores_between(small: list[tuple[Part, Floats]], theta: Floats) -> Floats:
    """``scores[group, component, resample, stratum]``, right for contrasts of the groups.

    It is CR2 with the strata as clusters. A lone small stratum is compared with all the strata.
    """
    own = _side_by_side([part.by_stratum(estimates) for part, estimates in small])
    shares = _side_by_side([part.shares for part, _ in small])
    leverages, centre = shares, theta
    if shares.shape[1] > 1:
        leverages = shares / shares.sum(axis=1, keepdims=True)
        centre = np.einsum("gcrs,rs->gcr", own, leverages)
    own = own - centre[..., None]
    own -= own.mean(axis=0)
    own *= shares / np.sqrt(1 - leverages)
    return own


def _side_by_side(runs: Sequence[Floats]) -> Floats:
    """Often all strata are one run, which needs no copy."""
    return runs[0] if len(runs) == 1 else np.concatenate(runs, axis=-1)
