"""What the two-sample U-statistics share (Chung and Romano 2016).

They see a resample as ``counts[level, resample]``: how often each group holds each of the
distinct pooled values. Ties and bootstrap repeats then need no special care.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.inputs.contrasts import Contrasts
from robustperm.inputs.groupings import label_text
from robustperm.resampling.run import Workload
from robustperm.resampling.splits import Splits
from robustperm.statistics.base import Parameter, Rows, has_every_variance, in_data_units
from robustperm.statistics.capabilities import HasPooledInfluence
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.levels import Levels, count_levels
from robustperm.statistics.pool import Pool
from robustperm.statistics.traits import Scope, Traits


def two_sample_traits(name: str, degree: int, **more: Any) -> Traits:
    more |= {"min_n_estimate": degree, "min_n_variance": degree + 1}
    return Traits(
        name, scope=Scope.PAIR, degree=degree, is_per_response=False, is_unbiased=True, **more
    )


class TwoSampleParameter(Parameter, HasPooledInfluence):
    """With U the mean of an antisymmetric kernel, the groups get the estimates -U/2 and U/2.

    The usual contrast of the groups is then U, in either direction.
    """

    label, printed = "{0} - {1}", ""  # Of the effect in a frame, and in a summary if that differs.

    def __init__(self, pool: Pool) -> None:
        self.degree, name = self.traits.degree, f"the {self.traits.name}"
        pool.require_two_samples(name)
        pool.require_size(self.degree, name)
        super().__init__(pool)
        self.levels = Levels(pool.values[0])
        self._set_unitless(1e-14, pool.arithmetic_precision)

    @abstractmethod
    def on_counts(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """U, and for each group the sum of squared deviations of its rows' kernel means."""

    @abstractmethod
    def level_totals(self, first: Floats, second: Floats) -> Floats:
        """``totals[group, level, resample]``: the influence of a level's rows together."""

    def name_effects(self, contrasts: Contrasts, names: tuple[str, ...]) -> Contrasts:
        weights = contrasts.matrix.ravel().tolist()
        if sorted(weights) != [-1, 1]:
            raise ValueError(
                f"The {self.traits.name} belongs to the pair of groups, so it has no other "
                "contrasts. Choose its direction with reference=."
            )
        places = weights.index(1), weights.index(-1)
        label = self.label.format(*(label_text(self.pool.labels[i]) for i in places))
        printed = (self.printed or self.label).format(*(names[i] for i in places))
        return replace(contrasts, labels=(label,), printed_labels=(printed,))

    def effect_range(self, contrasts: Floats) -> tuple[Floats, Floats]:
        return np.full((1, 1), self.traits.bounds[0]), np.full((1, 1), self.traits.bounds[1])

    def influences(self, rows: Rows) -> list[Floats]:
        levels, counts = self._counted(rows)
        means = self.level_totals(*counts) / np.maximum(counts, 1)
        return [np.take_along_axis(x.T, own, 1)[None] for x, own in zip(means, levels, strict=True)]

    def _counted(self, rows: Rows) -> tuple[list[Integers], list[Floats]]:
        """For each group, the levels of its rows and ``counts[level, resample]``."""
        levels = [self.levels.of_row[group] for group in rows]
        return levels, [count_levels(own, len(self.levels)) for own in levels]

    def pooled_influence(self) -> Floats:
        totals = self.levels.totals[:, None]
        return (self.level_totals(totals, totals)[1] / totals).T[:, self.levels.of_row]

    @property
    def rows_footprint(self) -> int:
        return self.pool.n_rows + 2 * len(self.levels)

    def workload(self, moments: Moments) -> Workload:
        return Workload(4 * len(self.levels), at_least=32)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        return self._estimates(self.levels.count_splits(self.pool.align(splits)), moments)

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        return self._estimates(self._counted(rows)[1], moments)

    def _estimates(self, counts: list[Floats], moments: Moments) -> Estimates:
        u, squares = self.on_counts(*counts)
        sizes = np.array(sizes_of(*counts))[:, None]
        variance = squares * (self.degree**2 / (sizes * np.maximum(sizes - 1, 1)))
        return Estimates(
            *(np.array([-u / 2, u / 2])[:, None], variance[:, None])[: moments.n_fields]
        )

    def describe(self, moments: Moments) -> tuple[Floats, Floats]:
        return self.described(self.on_observed(Moments.VARIANCE))

    def described(self, found: Estimates) -> tuple[Floats, Floats]:
        """Each group's effect against the other."""
        theta, error = found.theta[..., 0], np.sqrt(found.variance.sum())
        errors = np.full((2, 1), error if has_every_variance(self) else np.nan)
        effects, errors = in_data_units(np.array([theta - theta[::-1], errors]), self.exponent)
        return effects + self.traits.no_effect, errors


def sizes_of(first: Floats, second: Floats) -> tuple[int, int]:
    """The groups' rows, which are as many in every resample of a block."""
    return int(first[:, 0].sum()), int(second[:, 0].sum())


def squared_deviations(totals: Floats, counts: Floats, n_tuples: float) -> Floats:
    """The sum of squared deviations of the rows' means, given each level's kernel total.

    ``totals[level]`` sums over all rows of the level and all ``n_tuples`` that each is in.
    """
    means = totals / (np.maximum(counts, 1) * n_tuples)
    # Measuring from one row's mean makes equal means give exactly zero.
    means -= np.take_along_axis(means, counts.argmax(axis=0)[None], axis=0)
    means -= np.einsum("lr,lr->r", counts, means) / counts.sum(axis=0)
    return np.einsum("lr,lr,lr->r", counts, means, means)
