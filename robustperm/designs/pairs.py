"""Which statistic, and which scheme, a test of pairs gets."""

from collections.abc import Callable

import numpy as np

from robustperm._typing import Floats
from robustperm.designs.clusters import ClustersInPlace
from robustperm.designs.paired_differences import OfDifferences
from robustperm.designs.paired_mean import PairedMean, PairedParameter, Sample, one_order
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
    """``statistic`` is a name in `OF_PAIRS`, or binds one of one sample.

    ``sorts`` unless many columns share the pairs' order.
    """
    order, units = one_order(values) if sorts else np.arange(values.shape[1]), None
    if experiment:
        units = Units.of(experiment.at(order), np.zeros_like(order))
    scheme = make_scheme(len(units or order))
    sample = Sample(values[:, order], scheme, units)
    if isinstance(statistic, str):
        parameter = OF_PAIRS[statistic](sample)
        is_true = statistic == "mean" or scheme.flips_signs
    else:
        parameter = differences = OfDifferences(statistic, sample)
        is_true = scheme.is_symmetric and differences.is_odd
        if not is_true and units is None and (instead := scheme.without_symmetry()):
            # No symmetry makes, say, an upper quartile 0, so the differences are drawn instead.
            return instead, OfDifferences(statistic, sample._replace(scheme=instead))
    if units is None and is_true:
        return scheme, parameter
    if units is None or not scheme.flips_signs:
        fault = (
            "takes no clusters or weights"
            if units
            else "does not make this statistic's null hypothesis true"
        )
        raise ValueError(f"scheme={scheme.name!r} {fault}. Use scheme='within_pairs'.")
    if not is_true:
        raise ValueError(
            f"Clustered or weighted pairs are tested by sign flips, which make the null true only "
            f"for a centre, and the {parameter.traits.name} is none. No test here answers that."
        )
    scheme.unit = "cluster" if units.are_clusters else scheme.unit
    return scheme, ClustersInPlace(parameter, scheme)
