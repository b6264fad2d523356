"""The scheme of a table of counts: a split of tied rows is a multivariate hypergeometric draw."""

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.resampling.scheme import Requested, Scheme, drawn_in_chunks


class CountSplits(Scheme):
    """``counts[group, distinct row]`` are the data's, and ``strata`` has each distinct row's."""

    noun = "splits"

    def __init__(self, counts: Floats, strata: Integers, requested: Requested, seed: int) -> None:
        self._counts = counts.astype(np.int64)
        self._strata = [np.flatnonzero(strata == s) for s in range(strata.max() + 1)]
        super().__init__(tuple(self._counts.sum(axis=1).tolist()), requested, seed)

    @property
    def footprint(self) -> int:
        return self._counts.size

    def take(self, indices: Integers) -> Floats:
        """``counts[resample, group, distinct row]``."""
        return drawn_in_chunks(indices, self.footprint, self._seed, self._draw)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        drawn = np.empty((shape[0], *self._counts.shape))
        for places in self._strata:
            own = self._counts[:, places]
            left = np.tile(own.sum(axis=0), (shape[0], 1))
            for group, size in enumerate(own.sum(axis=1)):
                drawn[:, group, places] = chosen = hypergeometric(rng, left, size)
                left = left - chosen
        return drawn

    def exactness(self, shift: str) -> str:
        within = " in each stratum" * (len(self._strata) > 1)
        return f"Exact if the groups have the same distribution{within}."


def hypergeometric(rng: np.random.Generator, totals: Integers, size: int) -> Integers:
    """How many of each of ``totals[draw, kind]`` a uniformly random subset of this size holds.

    NumPy's stops at 1e9, and takes different totals for each draw only of two kinds. Otherwise
    each row joins by chance, and then rows leave or join by chance until the size is right. No step
    favours any row, so the subset is uniform.
    """
    if (totals.sum(axis=1) == size).all():
        return totals
    if totals.shape[1] == 2 and totals.max() < 1e9:
        first = rng.hypergeometric(totals[:, 0], totals[:, 1], size)
        return np.column_stack([first, size - first])
    chosen, going = np.zeros_like(totals), np.arange(len(totals))
    while len(going := going[chosen[going].sum(axis=1) != size]):
        lacking = size - chosen[going].sum(axis=1, keepdims=True)
        free = np.where(lacking > 0, totals[going] - chosen[going], chosen[going])
        chance = np.abs(lacking) / free.sum(axis=1, keepdims=True)
        chosen[going] += np.sign(lacking) * rng.binomial(free, chance)
    return chosen
