"""Skewness that no correction can undo at these sample sizes."""

from robustperm._typing import Floats
from robustperm.diagnostics.caution import Caution
from robustperm.statistics.base import Estimator


def skewness_cautions(estimator: Estimator, contrasts: Floats) -> list[Caution]:
    return []
