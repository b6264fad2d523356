"""The ``statistic`` argument becomes an estimator."""

from collections.abc import Callable
from functools import partial
from typing import Any

from robustperm._options import check_choice
from robustperm.statistics.base import Estimator
from robustperm.statistics.correlation import Correlation
from robustperm.statistics.mean import Mean
from robustperm.statistics.pair_ranks import Hollander, Lehmann
from robustperm.statistics.pool import Pool
from robustperm.statistics.quantile import QuantileEstimator
from robustperm.statistics.specifications import Functional, Specification
from robustperm.statistics.variance import Variance
from robustperm.statistics.wilcoxon import Wilcoxon

EstimatorFactory = Callable[[Pool], Estimator]

STATISTICS: dict[str, EstimatorFactory] = {
    "mean": Mean,
    "median": partial(QuantileEstimator, q=0.5),
    "variance": Variance,
    "correlation": Correlation,
    "wilcoxon": Wilcoxon,
    "lehmann": Lehmann,
    "hollander": Hollander,
}


def resolve_statistic(statistic: Any) -> EstimatorFactory:
    if isinstance(statistic, Specification):
        return statistic._bind
    if isinstance(statistic, type) and issubclass(statistic, Specification):
        raise TypeError(f"statistic={statistic.__name__} needs its arguments in parentheses.")
    if callable(statistic):
        return Functional(statistic)._bind
    also = ", a Quantile, TrimmedMean, Functional or UStatistic, or a function"
    return STATISTICS[check_choice("statistic", statistic, STATISTICS, also)]
