"""The ``statistic=`` argument: its names, its public classes, and the `Parameter` of each.

`resolve_statistic` turns the argument into a function that binds the statistic to a `Pool`. The
formulas are in the files of the classes that are imported here.
"""

import statistics
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from robustperm._options import (
    check_callable,
    check_choice,
    check_count,
    check_number,
    check_probability,
)
from robustperm._pickles import public
from robustperm.inputs.design import Response
from robustperm.inputs.outcomes import (
    Censored,
    Reader,
    read_categories,
    read_censored,
    read_numbers_or_surv,
)
from robustperm.statistics.base import Parameter
from robustperm.statistics.correlation import Correlation
from robustperm.statistics.functional import FunctionalParameter, Functions
from robustperm.statistics.lehmann_hollander import Hollander, Lehmann
from robustperm.statistics.mean import Mean
from robustperm.statistics.pool import Pool
from robustperm.statistics.quantile import QuantileParameter
from robustperm.statistics.ratio import Ratio
from robustperm.statistics.relative_effects import RelativeEffects
from robustperm.statistics.shares import Shares
from robustperm.statistics.smoothed_quantile import QUANTILES
from robustperm.statistics.survival import (
    CensoredQuantile,
    KaplanMeierParameter,
    RestrictedMeanParameter,
    SurvivalProbabilityParameter,
)
from robustperm.statistics.trimmed_mean import TrimmedMeanParameter
from robustperm.statistics.u_statistic import UStatisticParameter
from robustperm.statistics.variance import Variance
from robustperm.statistics.wilcoxon import Wilcoxon

_MAX_KERNEL_ORDER = 4  # At this order, the kernel's table already allows only 17 distinct values.
_MEDIANS = (np.median, np.nanmedian, statistics.median)  # These are read as "median".


class Specification(ABC):
    """A public value of ``statistic=``, which holds settings but no data."""

    @abstractmethod
    def _bind(self, pool: Pool) -> Parameter:
        """Return the statistic with these settings, bound to the data."""


@public
@dataclass(frozen=True)
class Quantile(Specification):
    """Compare a quantile, estimated as by `numpy.quantile`.

    For a censored time, the estimate is where the Kaplan-Meier curve falls to ``1 - q``.

    Parameters
    ----------
    q : float
        Strictly between 0 and 1.
    se : {"bootstrap", "kernel", "smoothed_bootstrap"}, default "bootstrap"
        How the standard error is estimated: by the exact bootstrap, from a kernel estimate of the
        density, or by the bootstrap of that estimate. The last two use Silverman's bandwidth.
        They vary less from sample to sample, and take longer.

    See Also
    --------
    TrimmedMean : Also resists outliers, and copes better with ties.

    References
    ----------
    Chung and Romano (2013). Exact and asymptotically robust permutation tests, example 2.2.

    Examples
    --------
    >>> import robustperm as rp
    >>> test = rp.StudentizedPermutationTest(rp.Quantile(0.75), random_state=0)
    >>> test.fit({"a": range(21), "b": range(0, 42, 2)}).params.tolist()
    [15.0, 30.0]
    """

    q: float
    se: str = field(default="bootstrap", kw_only=True)

    def __post_init__(self) -> None:
        check_probability("q", self.q)
        check_choice("se", self.se, QUANTILES)

    def _bind(self, pool: Pool) -> Parameter:
        return QUANTILES[self.se](pool, float(self.q))


@public
@dataclass(frozen=True)
class TrimmedMean(Specification):
    """Compare trimmed means by Yuen's statistic.

    Parameters
    ----------
    proportion : float
        The proportion cut from each end, at least 0 and below 0.5. The number of observations cut
        is rounded down, as in `scipy.stats.trim_mean`.

    See Also
    --------
    Quantile : For a median or another quantile.

    References
    ----------
    Yuen (1974). The two-sample trimmed t for unequal population variances.

    Examples
    --------
    >>> import robustperm as rp
    >>> test = rp.StudentizedPermutationTest(rp.TrimmedMean(0.2))
    >>> test.fit({"a": [1, 2, 3, 4, 100], "b": [4, 5, 6, 7, 8]}).params.tolist()
    [3.0, 6.0]
    """

    proportion: float

    def __post_init__(self) -> None:
        if not 0 <= check_number("proportion", self.proportion) < 0.5:
            raise ValueError(f"proportion must be at least 0 and below 0.5; got {self.proportion}.")

    def _bind(self, pool: Pool) -> Parameter:
        return TrimmedMeanParameter(pool, float(self.proportion))


class OfCensoredTimes(Specification):
    """A specification that needs a censored response."""

    def _bind(self, pool: Pool) -> Parameter:
        raise ValueError(
            f"{type(self).__name__} needs a censored response, as in 'Surv(time, event) ~ group', "
            "in StudentizedPermutationTest. For pairs, use RepeatedMeasuresTest on long data, as "
            "in 'Surv(time, event) ~ treatment | subject'."
        )

    @abstractmethod
    def _bind_censored(self, pool: Pool) -> KaplanMeierParameter:
        """Return the statistic, bound to a pool of times and censoring indicators."""


@public
@dataclass(frozen=True)
class RestrictedMean(OfCensoredTimes):
    """Compare the mean time without the event up to a horizon, from censored times.

    The estimate is the area under the Kaplan-Meier curve, and needs no proportional hazards.

    Parameters
    ----------
    horizon : float
        In the units of the times. Choose it before seeing the data, within every group's follow-up.

    See Also
    --------
    SurvivalProbability, Quantile : Other statistics of a `Surv` response.
    DistributionTest : For the log-rank test.

    References
    ----------
    Ditzhaus, Yu and Xu (2023). Studentized permutation method for comparing two restricted mean
    survival times with small sample from randomized trials.

    Examples
    --------
    >>> import robustperm as rp
    >>> data = {"time": range(1, 17), "died": [1] * 15 + [0], "arm": list("abababababababab")}
    >>> test = rp.StudentizedPermutationTest(rp.RestrictedMean(12), random_state=0)
    >>> test.fit("Surv(time, died) ~ arm", data).params.tolist()
    [7.5, 8.25]
    """

    horizon: float

    def __post_init__(self) -> None:
        if check_number("horizon", self.horizon) <= 0:
            raise ValueError(f"horizon must be above 0; got {self.horizon}.")

    def _bind_censored(self, pool: Pool) -> KaplanMeierParameter:
        return RestrictedMeanParameter(pool, float(self.horizon))


@public
@dataclass(frozen=True)
class SurvivalProbability(OfCensoredTimes):
    """Compare the probability of surviving beyond a given time, from censored times.

    The estimate is the height of the Kaplan-Meier curve, with Greenwood's variance.

    Parameters
    ----------
    time : float
        Choose it before seeing the data, within every group's follow-up. Events at just this time
        count as having happened.

    See Also
    --------
    RestrictedMean : Uses the whole curve up to a time.

    References
    ----------
    Kaplan and Meier (1958). Nonparametric estimation from incomplete observations.

    Examples
    --------
    >>> import robustperm as rp
    >>> data = {"time": range(1, 21), "died": [1] * 19 + [0], "arm": list("ab" * 10)}
    >>> test = rp.StudentizedPermutationTest(rp.SurvivalProbability(10), random_state=0)
    >>> test.fit("Surv(time, died) ~ arm", data).params.round(2).tolist()
    [0.5, 0.5]
    """

    time: float

    def __post_init__(self) -> None:
        if check_number("time", self.time) < 0:
            raise ValueError(f"time must not be negative; got {self.time}.")

    def _bind_censored(self, pool: Pool) -> KaplanMeierParameter:
        return SurvivalProbabilityParameter(pool, float(self.time))


@public
@dataclass(frozen=True)
class Functional(Specification):
    """Compare any parameter that can be estimated from one group's sample.

    Parameters
    ----------
    estimate : callable
        Takes a sample, as a vector or as a matrix with a column per response, and returns a
        number or a vector. The order of the observations must not matter. A function with an
        ``axis`` argument is told the axis of the observations and gets many samples at once, which
        is much faster.
    variance : callable, optional
        Takes the same sample and returns the variance of the estimate (not of the data), or
        its covariance matrix. The default is the jackknife, which is wrong for quantiles and
        other estimates that are not smooth. In groups of over 500 observations of one response, it
        leaves out up to 48 and interpolates for the others. With ``form="difference"`` no variance
        is needed at all.
    location : bool, default False
        Whether adding a constant to a sample adds it to the estimate, as for a median. Groups
        are then shifted to test a value, which makes intervals short, and exact if the groups'
        distributions differ only by a shift.
    influence : callable, optional
        Takes the same sample and returns each observation's influence value, scaled so that the
        estimate's error is about their mean; for a mean it is ``x - x.mean()``. It replaces the
        jackknife.

    See Also
    --------
    PValueTest : For a function that gives a p-value instead of an estimate.

    References
    ----------
    Chung and Romano (2013). Exact and asymptotically robust permutation tests.

    Examples
    --------
    >>> import numpy as np, robustperm as rp
    >>> def variation(x, axis):
    ...     return np.std(x, axis) / np.mean(x, axis)
    >>> test = rp.StudentizedPermutationTest(rp.Functional(variation))
    >>> test.fit({"a": [9, 11, 9, 11], "b": [5, 15, 5, 15]}).params.tolist()
    [0.1, 0.5]
    """

    estimate: Callable[..., Any]
    variance: Callable[..., Any] | None = None
    location: bool = field(default=False, kw_only=True)
    influence: Callable[..., Any] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_callable("estimate", self.estimate)
        for name in ("variance", "influence"):
            if getattr(self, name) is not None:
                check_callable(name, getattr(self, name))
        if not isinstance(self.location, bool | np.bool_):
            raise TypeError(f"location must be True or False; got {self.location!r}.")

    def _bind(self, pool: Pool) -> Parameter:
        given = self.estimate, self.variance, self.influence, bool(self.location)
        parameter = FunctionalParameter(pool, Functions(*given))
        if self.location and not parameter.follows_shifts():
            raise ValueError(
                "location=True needs an estimate for each response that grows by c when c is "
                "added to that response, and this function's does not."
            )
        return parameter


@public
@dataclass(frozen=True)
class UStatistic(Specification):
    """Test that a two-sample kernel has mean zero.

    Parameters
    ----------
    kernel : callable
        Takes ``order`` values of the reference group and then ``order`` of the other, as in
        ``kernel(x1, x2, y1, y2)``; above order 1, a kernel of two arguments gets two sequences.
        Swapping the groups must negate it, which is checked on the data. It is much faster if
        it works elementwise on arrays.
    order : int
        From 1 to 4, which allow at most 5,050, 100, 30 and 17 distinct values in the data.

    See Also
    --------
    Functional : For a parameter that is estimated from each group separately.

    References
    ----------
    Chung and Romano (2016). Asymptotically valid and exact permutation tests based on two-sample
    U-statistics.

    Examples
    --------
    >>> import robustperm as rp
    >>> gini = rp.UStatistic(lambda x1, x2, y1, y2: abs(y1 - y2) - abs(x1 - x2), order=2)
    >>> result = rp.StudentizedPermutationTest(gini).fit({"a": [1, 2, 4], "b": [0, 5, 12]})
    >>> round(result.effect.item(), 6)
    6.0
    """

    kernel: Callable[..., Any]
    order: int

    def __post_init__(self) -> None:
        check_callable("kernel", self.kernel)
        if check_count("order", self.order) > _MAX_KERNEL_ORDER:
            raise ValueError(f"order has the limit {_MAX_KERNEL_ORDER}; got {self.order}.")

    def _bind(self, pool: Pool) -> Parameter:
        return UStatisticParameter(pool, self.kernel, int(self.order))


ParameterFactory = Callable[[Pool], Parameter]

STATISTICS: dict[str, type[Parameter]] = {
    "mean": Mean,
    "median": QuantileParameter,
    "variance": Variance,
    "correlation": Correlation,
    "ratio": Ratio,
    "shares": Shares,
    "wilcoxon": Wilcoxon,
    "lehmann": Lehmann,
    "hollander": Hollander,
}
_SHIFT_INVARIANT = frozenset(STATISTICS) - {"ratio"}


def resolve_statistic(statistic: Any, for_cells: bool = False) -> ParameterFactory:
    """Check the ``statistic=`` argument, and return the function that binds it to a pool.

    ``for_cells`` is for the cells of repeated measures. There "wilcoxon" gives each cell a relative
    effect, even if there are only two, and other two-sample statistics are refused.
    """
    if any(statistic is median for median in _MEDIANS):
        statistic = "median"
    compares_pairs = isinstance(statistic, str) and statistic in ("lehmann", "hollander")
    if for_cells and (compares_pairs or isinstance(statistic, UStatistic)):
        raise ValueError(
            "This statistic belongs to a pair of independent groups, so a group has none at a "
            "visit. Compare two groups at one visit with StudentizedPermutationTest."
        )
    if isinstance(statistic, Specification):
        return statistic._bind
    if isinstance(statistic, type) and issubclass(statistic, Specification):
        raise TypeError(f"statistic={statistic.__name__} needs its arguments in parentheses.")
    if callable(statistic):
        return Functional(statistic)._bind
    other_choices = (
        ", a Quantile, TrimmedMean, RestrictedMean, SurvivalProbability, Functional or UStatistic, "
        "or a function"
    )
    parameter_type = STATISTICS[check_choice("statistic", statistic, STATISTICS, other_choices)]
    if parameter_type is Wilcoxon:
        return RelativeEffects if for_cells else _bind_wilcoxon
    return parameter_type


def reader_of(statistic: Any) -> Reader:
    """Return the reader of the response, for a test that accepts censored times or categories."""
    if isinstance(statistic, OfCensoredTimes):
        return read_censored
    is_shares = isinstance(statistic, str) and statistic == "shares"
    return read_categories if is_shares else read_numbers_or_surv


def for_response(
    make: ParameterFactory, statistic: Any, response: Response | None
) -> ParameterFactory:
    """Return the statistic's censored version if the response is censored, and else ``make``."""
    if not isinstance(response, Censored):
        return make
    if isinstance(statistic, OfCensoredTimes):
        return statistic._bind_censored
    if make is QuantileParameter:
        return CensoredQuantile
    if not isinstance(statistic, Quantile):
        raise ValueError(
            f"statistic={statistic!r} would take censored times for complete ones. For the mean "
            "time up to a horizon, use RestrictedMean(horizon). There are also "
            "SurvivalProbability(time), 'median', Quantile(q) and DistributionTest('logrank')."
        )
    if statistic.se != "bootstrap":
        raise ValueError(f"se={statistic.se!r} is for complete data. Leave it out with Surv().")
    return partial(CensoredQuantile, q=float(statistic.q))


def _bind_wilcoxon(pool: Pool) -> Parameter:
    return Wilcoxon(pool) if len(pool.sizes) == 2 else RelativeEffects(pool)


def ignores_origin(statistic: Any) -> bool:
    """Return whether adding a constant to all the data is known to change no effect."""
    if isinstance(statistic, str):
        return statistic in _SHIFT_INVARIANT
    return isinstance(statistic, Quantile | TrimmedMean) or getattr(statistic, "location", False)
