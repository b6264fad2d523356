"""Checks of the settings that the tests share."""

import math
from numbers import Real
from typing import Any

from robustperm._options import check_choice, check_count
from robustperm.engine.seeds import resolve_seed
from robustperm.engine.workers import Execution, check_execution

ALTERNATIVES = ("two-sided", "greater", "less")


def check_sidedness(alternative: Any, two_sided: Any) -> None:
    check_choice("alternative", alternative, ALTERNATIVES)
    check_choice("two_sided", two_sided, ("doubled", "absolute"))


def check_resampling(test: Any) -> tuple[float, Execution, int]:
    """The number of resamples, how to run them, and the seed."""
    return (
        check_n_resamples(test.n_resamples),
        check_execution(test.n_jobs, test.progress),
        resolve_seed(test.random_state),
    )


def check_n_resamples(n_resamples: Any) -> float:
    if isinstance(n_resamples, Real) and n_resamples == math.inf:
        return math.inf
    return check_count("n_resamples", n_resamples)
