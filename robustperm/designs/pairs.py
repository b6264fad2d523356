"""Choose the statistic and the resampling scheme of a paired test."""

from collections.abc import Callable

import numpy as np

from robustperm._typing import Floats
from robustperm.designs.clusters import ClustersInPlace
from robustperm.designs.paired_differences import DifferenceStatistic
from robustperm.designs.paired_mean import (
    PairedMean,
    PairedParameter,
    PairedSample,
    canonical_order,
)
from robustperm.designs.paired_ranks import PairedWilcoxon, SignedRank
from robustperm.inputs.design import Experiment
from robustperm.inputs.units import Units
from robustperm.resampling.pairs import PairScheme
from robustperm.statistics.base import Parameter
from robustperm.statistics.pool import Pool

OF_PAIRS: dict[str, type[PairedParameter]] = {
    "mean": PairedMean,
    "signed_rank": SignedRank,
    "wilcoxon": PairedWilcoxon,
}


def on_pairs(
    statistic: str | Callable[[Pool], Parameter],
    values: Floats,
    experiment: Experiment,
    make_scheme: Callable[[int], PairScheme],
    sorts: bool = True,
) -> tuple[PairScheme, Parameter]:
    """Return the scheme and the statistic for ``values`` (condition, pair).

    ``statistic`` is a name in `OF_PAIRS`, or a function that binds a one-sample statistic to a
    pool. ``make_scheme`` takes the number of units. With ``sorts``, the pairs are put in a
    canonical order. Pass False where many columns must keep a common order.

    If the scheme would not make the null hypothesis true for the statistic, a bootstrap of pairs
    replaces it where `PairScheme.without_symmetry` allows, and otherwise this raises. Clusters and
    weights need sign flips, and have no such substitute.
    """
    order = canonical_order(values) if sorts else np.arange(values.shape[1])
    units = None
    if experiment:  # False if all its parts, such as clusters and weights, are absent.
        units = Units.of(experiment.at(order), np.zeros_like(order))
    scheme = make_scheme(len(order if units is None else units))
    sample = PairedSample(values[:, order], scheme, units)
    if isinstance(statistic, str):
        parameter = OF_PAIRS[statistic](sample)
        imposes_null = statistic == "mean" or scheme.flips_signs
    else:
        parameter = differences = DifferenceStatistic(statistic, sample)
        imposes_null = scheme.is_symmetric and differences.is_odd
        if not imposes_null and units is None and (bootstrap := scheme.without_symmetry()):
            # Symmetry about 0 does not make, say, an upper quartile 0, so bootstrap the pairs.
            return bootstrap, DifferenceStatistic(statistic, sample._replace(scheme=bootstrap))
    if units is None and imposes_null:
        return scheme, parameter
    if units is None or not scheme.flips_signs:
        fault = (
            "takes no clusters or weights"
            if units
            else "does not make this statistic's null hypothesis true"
        )
        raise ValueError(f"scheme={scheme.name!r} {fault}. Use scheme='within_pairs'.")
    if not imposes_null:
        raise ValueError(
            f"Clustered or weighted pairs are tested by sign flips, which make the null true only "
            f"for a centre, and the {parameter.traits.name} is none. No test here answers that."
        )
    scheme.unit = "cluster" if units.are_clusters else scheme.unit
    return scheme, ClustersInPlace(parameter, scheme)
