"""The scheme of an experiment: reassign its rows or its clusters, within strata."""

import math
from functools import cached_property

import numpy as np

from robustperm._typing import Integers
from robustperm.inputs.units import Units
from robustperm.resampling.mask_kernels import place_bits
from robustperm.resampling.permutations import count_splits, drawn_masks, enumerated_masks
from robustperm.resampling.scheme import MAX_RESAMPLES, Requested, Scheme
from robustperm.resampling.splits import Splits, n_words


class Assignments(Scheme):
    """A resample is a split of the units, in which each stratum keeps its counts."""

    noun = "assignments"

    def __init__(self, units: Units, requested: Requested, seed: int) -> None:
        self._units, self.unit = units, units.noun
        super().__init__(units.sizes, requested, seed)

    @cached_property
    def n_distinct(self) -> float:
        total: float = 1
        for run in self._units.runs:
            total *= count_splits(run.counts) ** min(run.n_strata, 32)
            if total > MAX_RESAMPLES:
                return math.inf
        return total

    @property
    def footprint(self) -> int:
        return len(self.sizes) * (n_words(len(self._units)) + len(self._units.shares))

    def take(self, indices: Integers) -> Splits:
        n_strata = len(self._units.shares)
        masks = np.zeros((len(self.sizes), len(indices), n_words(len(self._units))), np.uint64)
        digits = indices  # Enumerated, a resample's number has a digit for each stratum.
        for run in self._units.runs:
            if self.exact:
                base = int(count_splits(run.counts))
                own = digits[:, None] // base ** np.arange(run.n_strata) % base
                digits, parts = (
                    digits // base**run.n_strata,
                    enumerated_masks(run.counts, own.ravel()),
                )
            else:
                own = indices[:, None] * n_strata + np.arange(n_strata)[run.strata]
                parts = drawn_masks(run.counts, own.ravel(), self._key)
            if n_strata == 1:
                return Splits(parts, self.sizes)
            for group, part in zip(masks, parts, strict=True):
                part = part.reshape(len(indices), run.n_strata, -1)
                place_bits(part, sum(run.starts), sum(run.counts), group)
        return Splits(masks, self.sizes)

    def exactness(self, shift: str) -> str:
        where = " within strata" * (len(self._units.shares) > 1)
        effect = f"change each row by just {shift}" if shift else "make no difference to any row"
        text = f"Exact if the {self.unit}s were assigned at random{where}, and the groups {effect}."
        if self._units.weights is not None:
            text = f"Exact only if response and weight together are exchangeable{where}."
        if len(self._units.covariates):
            return f"{text} Without random assignment, an adjusted test is never exact."
        return text

    def bootstrap(self, rng: np.random.Generator, n_draws: int) -> list[Integers]:
        """Positions instead of counts, since strata may be drawn whole."""
        return self._units.bootstrap(rng, n_draws)
