"""The base of two-sample U-statistics (Chung and Romano 2016, section 3).

For samples X and Y of sizes m and n, and a kernel phi that takes r values of each and changes sign
when the samples are swapped (their equation 10),

    U = the mean of phi over all subsets of r values of X and r values of Y,
    estimated var(U) = r**2 (s_x**2 / m + s_y**2 / n).

An observation's kernel mean is the mean of phi over the subsets that include it, and s**2 is the
sample variance of a group's kernel means. Up to a linear transformation, these are the influence
values. Their theorem 3.2 allows any consistent s**2. This one is that of example 3.1, whereas
examples 3.2 and 3.3 sum only over later observations, which depends on the order of the data.

A block (batch) of resamples is held as each group's counts (level, resample), where a level is a
distinct pooled value. Ties and the repeats of a bootstrap then need no special care.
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


def two_sample_traits(name: str, degree: int, **fields: Any) -> Traits:
    """Return the traits of a U-statistic whose kernel takes ``degree`` values of each group."""
    fields |= {"min_n_estimate": degree, "min_n_variance": degree + 1}
    return Traits(
        name, scope=Scope.PAIR, degree=degree, is_per_response=False, is_unbiased=True, **fields
    )


class TwoSampleParameter(Parameter, HasPooledInfluence):
    """A two-sample U-statistic, held as the estimates -U/2 and U/2 of the two groups.

    The second group minus the first is then U, and the reverse is -U, which is the statistic of the
    swapped samples. Each group has its term of the variance.
    """

    label = "{0} - {1}"  # The template of the effect's label in a frame.
    printed = ""  # The template in a summary, if that differs.

    def __init__(self, pool: Pool) -> None:
        self.degree = self.traits.degree
        name = f"the {self.traits.name}"
        pool.require_two_samples(name)
        pool.require_size(self.degree, name)
        super().__init__(pool)
        self.levels = Levels(pool.values[0])
        # For a probability, an effect under 1e-14 (about 50 machine epsilons) is rounding error.
        self._set_unitless(1e-14, pool.arithmetic_precision)

    @abstractmethod
    def on_counts(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Return U (resample,), and the sums of squared deviations of the kernel means.

        Shapes: first and second, the groups' counts, (level, resample); the sums (group, resample).
        """

    @abstractmethod
    def level_totals(self, first: Floats, second: Floats) -> Floats:
        """Return the kernel means summed within each level, up to a linear transformation.

        Shapes: (group, level, resample).
        """

    def name_effects(self, contrasts: Contrasts, names: tuple[str, ...]) -> Contrasts:
        """Label the effect, and raise unless the contrast is the difference of the two groups."""
        weights = contrasts.matrix.ravel().tolist()
        if sorted(weights) != [-1, 1]:
            raise ValueError(
                f"The {self.traits.name} belongs to the pair of groups, so it has no other "
                "contrasts. Choose its direction with reference=."
            )
        groups = weights.index(1), weights.index(-1)
        label = self.label.format(*(label_text(self.pool.labels[i]) for i in groups))
        printed = (self.printed or self.label).format(*(names[i] for i in groups))
        return replace(contrasts, labels=(label,), printed_labels=(printed,))

    def effect_range(self, contrasts: Floats) -> tuple[Floats, Floats]:
        return np.full((1, 1), self.traits.bounds[0]), np.full((1, 1), self.traits.bounds[1])

    def influences(self, rows: Rows) -> list[Floats]:
        levels, counts = self._levels_and_counts(rows)
        means = self.level_totals(*counts) / np.maximum(counts, 1)
        return [
            np.take_along_axis(x.T, group_levels, 1)[None]
            for x, group_levels in zip(means, levels, strict=True)
        ]

    def _levels_and_counts(self, rows: Rows) -> tuple[list[Integers], list[Floats]]:
        """Return each group's levels (resample, observation) and counts (level, resample)."""
        levels = [self.levels.of_row[group] for group in rows]
        return levels, [count_levels(group_levels, len(self.levels)) for group_levels in levels]

    def pooled_influence(self) -> Floats:
        """Return the kernel means, up to a linear transformation, if both samples are the pool."""
        totals = self.levels.totals[:, None]
        return (self.level_totals(totals, totals)[1] / totals).T[:, self.levels.of_row]

    @property
    def rows_footprint(self) -> int:
        return self.pool.n_rows + 2 * len(self.levels)

    def workload(self, moments: Moments) -> Workload:
        # Two arrays by level for each group, and enough resamples for the inner loops to vectorize.
        return Workload(4 * len(self.levels), at_least=32)

    def on_splits(self, splits: Splits, moments: Moments) -> Estimates:
        return self._estimates(self.levels.count_splits(self.pool.align(splits)), moments)

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        return self._estimates(self._levels_and_counts(rows)[1], moments)

    def _estimates(self, counts: list[Floats], moments: Moments) -> Estimates:
        u, squares = self.on_counts(*counts)
        sizes = np.array(sizes_of(*counts))[:, None]
        variance = squares * (self.degree**2 / (sizes * np.maximum(sizes - 1, 1)))
        return Estimates(
            *(np.array([-u / 2, u / 2])[:, None], variance[:, None])[: moments.n_fields]
        )

    def describe(self, moments: Moments) -> tuple[Floats, Floats]:
        """Return `described` of the observed sample, with a variance whatever ``moments`` is."""
        return self.described(self.on_observed(Moments.VARIANCE))

    def described(self, estimates: Estimates) -> tuple[Floats, Floats]:
        """Return each group's effect against the other, with the standard error of U."""
        theta = estimates.theta[..., 0]
        error = np.sqrt(estimates.variance.sum())
        errors = np.full((2, 1), error if has_every_variance(self) else np.nan)
        effects, errors = in_data_units(np.array([theta - theta[::-1], errors]), self.exponent)
        return effects + self.traits.no_effect, errors


def sizes_of(first: Floats, second: Floats) -> tuple[int, int]:
    """Return the sizes of two groups from their counts. They are equal across a block."""
    return int(first[:, 0].sum()), int(second[:, 0].sum())


def squared_deviations(totals: Floats, counts: Floats, n_tuples: float) -> Floats:
    """Return the sum of squared deviations of one group's kernel means, by resample.

    ``totals`` (level, resample) sums the kernel over the observations of a level, and over the
    ``n_tuples`` terms that include each.
    """
    means = totals / (np.maximum(counts, 1) * n_tuples)
    # Subtracting one observation's mean makes equal means give exactly zero.
    means -= np.take_along_axis(means, counts.argmax(axis=0)[None], axis=0)
    means -= np.einsum("lr,lr->r", counts, means) / counts.sum(axis=0)
    return np.einsum("lr,lr,lr->r", counts, means, means)
