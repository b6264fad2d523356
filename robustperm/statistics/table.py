"""The ``statistic`` argument becomes an estimator."""

from collections.abc import Callable
from typing import Any

from robustperm._options import check_choice
from robustperm.statistics.base import Estimator
from robustperm.statistics.mean import Mean
from robustperm.statistics.pool import Pool

EstimatorFactory = Callable[[Pool], Estimator]

STATISTICS: dict[str, EstimatorFactory] = {"mean": Mean}


def resolve_statistic(statistic: Any) -> EstimatorFactory:
    return STATISTICS[check_choice("statistic", statistic, STATISTICS)]
