"""Choose the design and the resampling scheme for independent groups."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustperm.designs.cluster_sums import ClusterSums
from robustperm.designs.clusters import Clustered
from robustperm.designs.covariates import Adjusted
from robustperm.designs.frequency_weights import FrequencyTable
from robustperm.designs.lin import LinEstimator
from robustperm.designs.lin_curves import UnclusteredLin
from robustperm.designs.strata import Stratified
from robustperm.designs.stratum_sums import StratifiedSums
from robustperm.resampling.assignments import Assignments
from robustperm.resampling.counts import CountSplits
from robustperm.resampling.permutations import Permutations
from robustperm.resampling.scheme import Requested, Scheme
from robustperm.statistics.base import Parameter
from robustperm.statistics.capabilities import RatioOfSums
from robustperm.statistics.pool import Pool


def in_design(make: Callable[[Pool], Parameter], pool: Pool) -> Parameter:
    """Bind the statistic ``make`` to the pool, in its strata, clusters, covariates and weights."""
    if pool.counts is not None:
        return FrequencyTable(make, pool)
    if (units := pool.units) is None:
        return make(pool)
    statistic = make(replace(pool, units=None))
    is_unstratified_unweighted = len(units.stratum_weights) == 1 and units.weights is None
    if statistic.traits.is_linear and len(units.covariates) and is_unstratified_unweighted:
        lin = LinEstimator(statistic, pool)
        return Stratified(lin) if units.are_clusters else UnclusteredLin(lin)
    if isinstance(statistic, RatioOfSums):
        stratified: Stratified = StratifiedSums(ClusterSums(statistic, pool))
    else:
        stratified = Stratified(Clustered(statistic, pool))
    return Adjusted(stratified) if len(units.covariates) else stratified


def scheme_of(pool: Pool, requested: Requested, seed: int) -> Scheme:
    """Return the scheme that permutes the pool's counts, observations or units within strata."""
    if pool.counts is not None:
        k = len(pool.sizes)
        units = pool.units
        strata = np.zeros(pool.n_rows, np.intp) if units is None else units.strata[units.of_row]
        # The pool lists each distinct observation k times in a row, once for every group.
        return CountSplits(pool.counts.reshape(-1, k).T, strata[::k], requested, seed)
    if pool.units is None:
        return Permutations(pool.sizes, requested, seed)
    return Assignments(pool.units, requested, seed)
