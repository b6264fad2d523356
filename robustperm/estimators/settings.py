"""Checks of the settings that the tests share."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from robustperm._options import check_choice, check_count
from robustperm.design.model import Response
from robustperm.resampling.workers import Execution

ALTERNATIVES = ("two-sided", "greater", "less")


def check_sidedness(alternative: Any, two_sided: Any) -> None:
    check_choice("alternative", alternative, ALTERNATIVES)
    check_choice("two_sided", two_sided, ("doubled", "absolute"))


def check_n_resamples(n_resamples: Any) -> float:
    if isinstance(n_resamples, Real) and n_resamples == math.inf:
        return math.inf
    return check_count("n_resamples", n_resamples)


def check_execution(n_jobs: Any, progress: Any) -> Execution:
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral)):
        raise TypeError(f"n_jobs must be None or an int; got {n_jobs!r}.")
    if n_jobs == 0:
        raise ValueError("n_jobs cannot be 0. Use 1 for one worker, or -1 for every core.")
    if not isinstance(progress, bool | np.bool_):
        check_choice("progress", progress, ("auto",), also=", True or False")
    return Execution(None if n_jobs is None else int(n_jobs), progress)


def refuse_ordinal(response: Response) -> None:
    if response.ordinal:
        raise TypeError(
            "The response is an ordered Categorical, whose categories have no distances. Use "
            "StudentizedPermutationTest('wilcoxon'), or convert it to numbers."
        )
