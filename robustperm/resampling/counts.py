"""Permutations of frequency data, drawn as random contingency tables with fixed margins.

Suppose that N observations take J distinct values, with t_j copies of value j. A random permutation
gives a group of size n the counts c_1, ..., c_J with the multivariate hypergeometric probability

    P(c) = prod_j C(t_j, c_j) / C(N, n).

The groups are drawn in turn from what remains, separately in each stratum. The tables have the same
distribution as under `permutations.py` on the expanded data, which are never formed. They are
always drawn at random, however few there are.
"""

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.resampling.scheme import Requested, Scheme, drawn_in_chunks


class CountSplits(Scheme):
    """Random tables with the margins of the observed ``counts``, within each stratum.

    Shapes: counts (group, distinct value); strata (distinct value,).
    """

    noun = "permutations"

    def __init__(self, counts: Floats, strata: Integers, requested: Requested, seed: int) -> None:
        self._counts = counts.astype(np.int64)
        self._strata = [np.flatnonzero(strata == s) for s in range(strata.max() + 1)]
        super().__init__(tuple(self._counts.sum(axis=1).tolist()), requested, seed)

    @property
    def footprint(self) -> int:
        return self._counts.size

    def take(self, indices: Integers) -> Floats:
        """Return the tables with these indices, of shape (resample, group, distinct value)."""
        return drawn_in_chunks(indices, self.footprint, self.seed, self._draw)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        tables = np.empty((shape[0], *self._counts.shape))
        for columns in self._strata:
            observed = self._counts[:, columns]
            remaining = np.tile(observed.sum(axis=0), (shape[0], 1))
            for group, size in enumerate(observed.sum(axis=1)):
                chosen = hypergeometric(rng, remaining, size)
                tables[:, group, columns] = chosen
                remaining = remaining - chosen
        return tables

    def exactness(self, shift: str) -> str:
        within = " in each stratum" if len(self._strata) > 1 else ""
        return f"Exact if the groups have the same distribution{within}."


def hypergeometric(rng: np.random.Generator, totals: Integers, size: int) -> Integers:
    """Draw multivariate hypergeometric counts: ``size`` items without replacement from ``totals``.

    NumPy's samplers stop at totals of 1e9, and accept different totals for each draw only with two
    categories. In the other cases, binomial draws add or remove items until the size is right.
    Every step treats all items alike, so the subset is uniformly distributed.

    Shapes: totals and the result (draw, category).
    """
    if (totals.sum(axis=1) == size).all():
        return totals
    if totals.shape[1] == 2 and totals.max() < 1e9:
        first = rng.hypergeometric(totals[:, 0], totals[:, 1], size)
        return np.column_stack([first, size - first])
    chosen = np.zeros_like(totals)
    pending = np.arange(len(totals))
    # Repeat for the draws whose size is still wrong.
    while len(pending := pending[chosen[pending].sum(axis=1) != size]):
        shortfall = size - chosen[pending].sum(axis=1, keepdims=True)
        movable = np.where(shortfall > 0, totals[pending] - chosen[pending], chosen[pending])
        probability = np.abs(shortfall) / movable.sum(axis=1, keepdims=True)
        chosen[pending] += np.sign(shortfall) * rng.binomial(movable, probability)
    return chosen
