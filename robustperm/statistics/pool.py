"""The pooled data, put in one order and rescaled once."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustperm._options import listing
from robustperm._typing import Booleans, Floats, Integers
from robustperm.inputs.design import NO_EXPERIMENT, Design, Experiment, Grouping, Response
from robustperm.inputs.rounding import are_whole, with_ties_restored
from robustperm.inputs.units import Units
from robustperm.resampling.splits import Splits
from robustperm.statistics.estimates import divide_or_zero
from robustperm.statistics.weighted import centred

EPS = float(np.finfo(float).eps)
COARSEST_PRECISION = 1e-4
_WIDEST_RANGE = 2.0**-230  # Fourth powers of anything smaller would underflow.


@dataclass(frozen=True)
class Pool:
    """``values[response, row]``: the data times ``2**-exponent``, with the rows sorted.

    A power of two rescales without rounding. Sorting removes the user's row order, and it
    leaves every group of every split sorted too.
    """

    values: Floats
    codes: Integers
    sizes: tuple[int, ...]
    labels: tuple[Hashable, ...]
    exponent: Integers
    centre: Floats
    mad: Floats  # A typical distance from the centre, which outliers do not move.
    resolution: Floats  # The rounding already in the data, as a share of the spread.
    drawn_order: Integers | None = None  # Each row's place in the splits, if a shift moved it.
    units: Units | None = None  # In an experiment, the splits are of these instead of the rows.
    counts: Floats | None = None  # In a table, how often each row occurs. ``sizes`` sum them.
    is_missing: Booleans | None = None  # There ``values`` hold a filler, and `original_values` NaN.

    @classmethod
    def from_design(cls, design: Design) -> Pool:
        groups = design.groups
        return cls.of(design.response.values, groups.codes, groups.levels, design.experiment)

    @classmethod
    def from_samples(cls, samples: list[Floats], labels: tuple[Hashable, ...]) -> Pool:
        """Each group's ``values[response, row]``, in the data's units."""
        codes = np.repeat(np.arange(len(samples)), [sample.shape[1] for sample in samples])
        return cls.of(np.concatenate(samples, axis=1), codes, labels)

    @classmethod
    def of(
        cls,
        values: Floats,
        codes: Integers,
        labels: tuple[Hashable, ...],
        experiment: Experiment = NO_EXPERIMENT,
    ) -> Pool:
        if experiment.frequencies is not None:
            return cls._of_a_table(values, codes, labels, experiment)
        more = [x.values for x in (experiment.covariates, experiment.weights) if x is not None]
        order = sorting_order(np.vstack([values, *more]) if more else values, codes)
        sizes = tuple(np.bincount(codes).tolist())
        pool = cls.from_rows(values.take(order, axis=1), codes[order], sizes, labels)
        return (
            replace(pool, units=Units.of(experiment.at(order), pool.codes)) if experiment else pool
        )

    @classmethod
    def _of_a_table(
        cls,
        values: Floats,
        codes: Integers,
        labels: tuple[Hashable, ...],
        experiment: Experiment,
        shares: Floats | None = None,
    ) -> Pool:
        """Each distinct row stands once for each group, also for those that lack it.

        The strata keep their ``shares`` when groups are left out, since those define the estimand.
        """
        strata, k = experiment.strata, len(labels)
        keys = values if strata is None else np.vstack([values, strata.codes])
        _, first, which = np.unique(keys, return_index=True, return_inverse=True, axis=1)
        counts = np.bincount(
            which.ravel() * k + codes, experiment.counts(len(codes)), len(first) * k
        ).astype(float)
        rows, codes = first.repeat(k), np.tile(np.arange(k), len(first))
        sizes = tuple(int(n) for n in np.bincount(codes, counts))
        pool = replace(cls.from_rows(values[:, rows], codes, sizes, labels), counts=counts)
        if strata is None:
            return pool
        frequencies = Response(counts[None], ())
        units = Units.of(Experiment(strata.at(rows), frequencies=frequencies), codes)
        if shares is not None:
            units.stratum_weights[units.strata[units.of_row]] = shares[strata.codes[rows]]
        return replace(pool, units=units)

    @classmethod
    def from_rows(
        cls,
        values: Floats,
        codes: Integers,
        sizes: tuple[int, ...],
        labels: tuple[Hashable, ...],
        rounding: Floats | None = None,
    ) -> Pool:
        """Pool rows in the order given. ``rounding`` is the error in each computed response."""
        largest = np.abs(values).max(axis=1)
        if np.isnan(largest).any():
            gaps = np.isnan(values)
            filled = values.copy()
            for x, gap in zip(filled, gaps, strict=True):
                x[gap] = 0.0 if gap.all() else middle(x[~gap])
            return replace(cls.from_rows(filled, codes, sizes, labels, rounding), is_missing=gaps)
        exponent = np.frexp(largest)[1]
        scaled = np.ldexp(
            with_ties_restored(values) if rounding is None else values, -exponent[:, None]
        )
        centre, spread = _centre_and_spread(scaled)
        if spread.min() < _WIDEST_RANGE:
            raise ValueError(
                f"The response holds a value of size {largest[spread.argmin()]:.3g}, over 1e69 "
                "times its typical spread. Is that a code for missing values?"
            )
        error = np.where(are_whole(values), 0.0, EPS * np.abs(centre))
        if rounding is not None:
            error += np.ldexp(rounding, -exponent)
        resolution = np.minimum(8 * error / spread, COARSEST_PRECISION)
        return cls(scaled, codes, sizes, labels, exponent, centre, spread, resolution)

    def with_values(self, values: Floats) -> Pool:
        """The same rows with other ``values[response, row]``, in the data's units."""
        if self.counts is not None:
            return self._table_of(values, np.arange(self.n_rows), self.labels)
        return self.in_order(sorting_order(values, self.codes), values)

    def with_samples(self, transform: Callable[[Floats], Floats]) -> Pool:
        """Return the pool after ``transform`` has been applied to each group's values."""
        values = np.empty_like(self.values)
        for group, sample in enumerate(self.samples()):
            values[:, self.codes == group] = transform(sample)
        return self.with_values(np.ldexp(values, self.exponent[:, None]))

    def of_column(self, values: Floats, codes: Integers, units: Units | None = None) -> Pool:
        """Pool another column of shape (1, observation), so that it meets the same permutations."""
        order = sorting_order(values, codes)
        pool = self.of_columns(values[:, order], codes[order])
        if units is None:
            return replace(pool, drawn_order=order)
        return replace(pool, units=units.at(order))

    def of_columns(self, values: Floats, codes: Integers) -> Pool:
        """Pool other columns (column, observation) of the same groups, without sorting them."""
        return Pool.from_rows(values, codes, self.sizes, self.labels)

    def in_order(self, order: Integers, values: Floats, rounding: Floats | None = None) -> Pool:
        rows, codes = values.take(order, axis=1), self.codes[order]
        pool = Pool.from_rows(rows, codes, self.sizes, self.labels, rounding)
        return pool if self.units is None else replace(pool, units=self.units.at(order))

    def of_groups(self, groups: Integers) -> Pool:
        labels = tuple(self.labels[g] for g in groups)
        if self.counts is not None:
            rows = np.flatnonzero(np.isin(self.codes, groups))
            return self._table_of(self.original_values(), rows, labels)
        if self.units is not None:
            return self._of_units(np.flatnonzero(np.isin(self.units.groups, groups)), labels)
        samples = self.original_samples()
        return Pool.from_samples([samples[g] for g in groups], labels)

    def redrawn(self, rng: np.random.Generator) -> Pool:
        """A bootstrap sample of each group."""
        if self.units is None:
            drawn = [rng.choice(x, x.shape[1], axis=1) for x in self.original_samples()]
            return Pool.from_samples(drawn, self.labels)
        chosen = np.empty(len(self.units), np.intp)
        for own, positions in zip(self.observed.rows(), self.units.bootstrap(rng, 1), strict=True):
            chosen[own[0]] = own[0, positions[0]]
        return self._of_units(chosen, self.labels)

    def _table_of(self, values: Floats, rows: Integers, labels: tuple[Hashable, ...]) -> Pool:
        assert self.counts is not None
        units = self.units
        strata = None if units is None else Grouping(units.strata[units.of_row], (), "")
        experiment = Experiment(strata, frequencies=Response(self.counts[None], ())).at(rows)
        codes = np.unique(self.codes[rows], return_inverse=True)[1]
        shares = None if units is None else units.stratum_weights
        return Pool._of_a_table(values[:, rows], codes, labels, experiment, shares)

    def _of_units(self, chosen: Integers, labels: tuple[Hashable, ...]) -> Pool:
        assert self.units is not None
        units, rows = self.units.from_units(chosen)
        codes = units.groups[units.of_row]
        sizes = tuple(np.bincount(codes).tolist())
        unsorted = replace(self, codes=codes, sizes=sizes, labels=labels, units=units)
        return unsorted.with_values(self.original_values()[:, rows])

    @property
    def n_units(self) -> tuple[int, ...]:
        """In each group: its rows, or its clusters."""
        return self.sizes if self.units is None else self.units.sizes

    @property
    def n_rows(self) -> int:
        return self.values.shape[1]

    @property
    def precision(self) -> float:
        """The relative gap within which two statistics are equal but for rounding."""
        return self.arithmetic_precision + float(self.resolution.max())

    @property
    def arithmetic_precision(self) -> float:
        """As `precision`, for a statistic that depends on the data's order alone."""
        return EPS * (4096 + 16 * self.n_rows)

    @property
    def rounding_tolerance(self) -> Floats:
        """The gap within which two locations are equal but for rounding."""
        return (64 * EPS + self.resolution) * self.mad

    @cached_property
    def observed(self) -> Splits:
        """The observed split, in the row order of a scheme's splits."""
        if self.units is not None:
            return Splits.from_codes(self.units.groups, self.units.sizes)
        return Splits.from_codes(self.in_drawn_order(self.codes), self.sizes)

    def in_drawn_order(self, values: NDArray[Any]) -> NDArray[Any]:
        if self.drawn_order is None:
            return values
        reordered = np.empty_like(values)
        reordered[..., self.drawn_order] = values
        return reordered

    def align(self, splits: Splits) -> Splits:
        """A scheme's splits, in this pool's row order."""
        return splits if self.drawn_order is None else splits.reorder_rows(self.drawn_order)

    def rows(self, splits: Splits) -> list[Integers]:
        return self.align(splits).rows()

    def samples(self) -> list[Floats]:
        """Each observed group's ``values[response, row]``."""
        return [self.values.compress(self.codes == g, axis=1) for g in range(len(self.sizes))]

    @property
    def variances(self) -> Floats:
        return self._moments[0]

    @property
    def shapes(self) -> Floats:
        """The skewness and the kurtosis, each ``[group, response]``."""
        return self._moments[1:]

    @cached_property
    def _moments(self) -> Floats:
        found = []
        for g, sample in enumerate(self.samples()):
            counts = (
                np.ones(sample.shape[1]) if self.counts is None else self.counts[self.codes == g]
            )
            x = centred(sample[:, None], shares := counts[None] / counts.sum())[1][:, 0]
            z = divide_or_zero(x, np.sqrt(variance := x * x @ shares.T))
            found.append([variance[:, 0], *(z * z * z**k @ shares[0] for k in (1, 2))])
        return np.swapaxes(found, 0, 1)

    def are_binary(self) -> np.ndarray:
        """By response. All zeros or all ones count too."""
        low, high = self.values.min(axis=1), self.values.max(axis=1)
        has_more = ((self.values > low[:, None]) & (self.values < high[:, None])).any(axis=1)
        return ~has_more & ((low < high) | np.isin(np.ldexp(low, self.exponent), (0, 1)))

    def original_samples(self) -> list[Floats]:
        values = self.original_values()
        return [values.compress(self.codes == g, axis=1) for g in range(len(self.sizes))]

    def require_two_samples(self, purpose: str) -> None:
        if len(self.sizes) != 2:
            raise ValueError(
                f"Only two groups can be compared by {purpose}; got {listing(self.labels)}."
            )
        if len(self.values) != 1:
            raise ValueError(f"Only one response can be compared by {purpose}.")

    def original_values(self) -> Floats:
        values = np.ldexp(self.values, self.exponent[:, None])
        return values if self.is_missing is None else np.where(self.is_missing, np.nan, values)

    def require_size(self, smallest: int, purpose: str) -> None:
        for label, size in zip(self.labels, self.sizes, strict=True):
            if size < smallest:
                raise ValueError(
                    f"The group {label!r} has {size} {'row' if size == 1 else 'rows'}, but "
                    f"{purpose} needs at least {smallest} in each group."
                )


def sorting_order(values: Floats, codes: Integers) -> Integers:
    """The order of rows by their values, and among equal rows by their group."""
    order = values[0].argsort()  # Several times faster than lexsort, and enough without ties.
    first = values[0, order]
    if not (first[1:] > first[:-1]).all():  # Gaps are ties too.
        return np.lexsort((codes, *values[::-1]))
    return order


def middle(values: Floats) -> Floats:
    """The lower median along the last axis."""
    position = (values.shape[-1] - 1) // 2
    return np.partition(values, position)[..., position]


def _centre_and_spread(values: Floats) -> tuple[Floats, Floats]:
    """The lower median, and the lower median of the distances from it that are not zero."""
    centre = middle(values)  # One of the values, so that centring whole numbers is exact.
    distances = np.sort(np.abs(values - centre[:, None]))
    n_rows, n_zeros = values.shape[1], np.count_nonzero(distances == 0, axis=1)
    spread = distances[np.arange(len(values)), (n_zeros + n_rows - 1) // 2]
    return centre, np.where(spread > 0, spread, 1.0)
