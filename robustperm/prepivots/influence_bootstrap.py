"""The bootstrap prepivot of a user's function, by resampling each permutation's influence values.

`Bootstrap` would call the function for every draw of every permutation, and for the jackknife of
every draw. Here each permutation is still estimated in full, with one jackknife. A draw then takes

    theta* - theta = mean(r*),    estimated variance = var(r*) / n,

where r* is a bootstrap sample of the permuted group's n influence values. That is a matrix product.
The tail probability is still a fixed function of the permutation, so the test stays exact if the
groups are exchangeable. The method is this library's own.
"""

from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm.prepivots.base import Prepivot
from robustperm.prepivots.bootstrap import Bootstrap
from robustperm.resampling.bootstrap import SharedDraws
from robustperm.resampling.permutations import Permutations
from robustperm.resampling.scheme import Scheme
from robustperm.statistics.bootstrap import Draws, DrawsOfMeans
from robustperm.statistics.estimates import Estimates, Moments
from robustperm.statistics.mean import Mean
from robustperm.statistics.pool import Pool


class _DrawsOfInfluence(DrawsOfMeans):
    """The bootstrap of means, which is given each group's values in place of its row indices."""

    def _samples(self, group: Any) -> Floats:
        return group.swapaxes(0, 1)


class InfluenceBootstrap(Bootstrap):
    """A `Bootstrap` whose ``rows`` are the influence values (permutation, component, unit)."""

    def __init__(
        self,
        inner: Prepivot,
        scheme: Scheme,
        n_draws: int,
        seed: int,
        layer: int,
        store: dict[Any, SharedDraws] | None,
    ) -> None:
        # The values are centred in each stratum, so the draws can ignore the strata.
        super().__init__(inner, Permutations(scheme.sizes, 1, seed), n_draws, seed, layer, store)

    def _choose_estimator(self) -> Draws:
        sizes = self._parameter.pool.n_units
        values = np.zeros((self._parameter.dimension, sum(sizes)))  # Only the shape matters.
        codes = np.repeat(np.arange(len(sizes)), sizes)
        return _DrawsOfInfluence(Mean(Pool.from_rows(values, codes, sizes, sizes)))

    def evaluate(self, resamples: Any, moments: Moments) -> tuple[Estimates, Any]:
        fit = self._parameter.fit(self._parameter.pool.rows(resamples))
        n_units = self._parameter.pool.n_units
        scaled = zip(fit.influence, n_units, strict=True)
        return fit.estimates(moments), [x.swapaxes(0, 1) * np.sqrt(n * (n - 1)) for x, n in scaled]

    def evaluate_observed(self, moments: Moments) -> tuple[Estimates, Any]:
        return self.evaluate(self._parameter.pool.observed, moments)

    def within(self, lowest: Floats, highest: Floats) -> Prepivot:
        return self  # The draws cost little beside the jackknife.
