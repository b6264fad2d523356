"""`Traits`: the properties of a statistic that decide which tests and intervals suit it.

Every `Parameter` declares one. Designs, safeguard tests (see `safeguards.rule`) and reports read
its fields instead of checking the statistic's class. Only the name is required, as in

    traits = Traits("midhinge", Kind.QUANTILE, is_location=True)
"""

from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from typing import Literal


class Kind(Enum):
    """The family of an estimator, which decides the small-sample corrections that it gets."""

    MEAN = auto()  # Exactly the arithmetic mean. Designs then use formulas that hold only for it.
    AVERAGE = auto()  # Smooth and nearly a mean, such as a trimmed mean, a ratio or a slope.
    QUANTILE = auto()  # Not smooth: the jackknife fails, and no Edgeworth correction is made.
    DISPERSION = auto()  # Depends on the tails, which small samples miss, such as a variance.
    RANK = auto()  # Ranks observations or pairs of them, and gets no correction for skewness.
    ASSOCIATION = auto()  # A correlation that is tested by permuting one of its two variables.
    OTHER = auto()  # Any other smooth estimator.


class Scope(Enum):
    """The groups whose data enter one estimate."""

    GROUP = auto()  # Each group's estimate uses only that group, as a mean does.
    PAIR = auto()  # One estimate compares two groups, as P(Y > X) does.
    ALL = auto()  # Each group's estimate uses all the groups, as a relative effect does.
    MODEL = auto()  # The components are already effects, as regression coefficients are.


class Cost(Enum):
    """The work that a statistic needs in each resample, which decides when to linearize it."""

    SUMS = auto()  # A few sums over the units, as for a mean.
    REFIT = auto()  # A pass through each group's observations, as for a median.
    ITERATION = auto()  # Many such passes, as for the EM algorithm or a user's function.


@dataclass(frozen=True)
class Traits:
    """The properties of a statistic.

    The defaults suit a smooth estimator, in the data's units, of each response in each group.

    Attributes
    ----------
    name : str
        The noun that summaries and messages print, as in "the mean of y".
    kind : Kind
        The family of the estimator. Choose `Kind.OTHER` if no other fits.
    scope : Scope
        The groups whose data enter one estimate.
    cost : Cost
        The work in each resample. With ``resampling="auto"``, a costlier statistic is linearized
        in smaller samples.
    power : int
        Multiplying the data by c multiplies the estimate by ``c**power``: 1 for a mean, 2 for a
        variance, 0 for a probability. `Parameter` undoes the pool's rescaling with it.
    bounds : tuple of float
        The range of the parameter, such as (-1, 1) for a correlation, which limits the intervals.
        Odds ratios are allowed for the range (0, 1).
    no_effect : float
        The reported effect when the groups do not differ, and the default null value: 0 for a
        difference, 0.5 for P(Y > X). Resamples estimate the effect minus this value.
    min_n_estimate : int
        The fewest observations in a group for which the estimate is defined.
    min_n_variance : int
        The fewest observations in a group for which its standard error is defined.
    min_n_per_kurtosis : float
        For a statistic whose linearization fails with long tails, the size that a group needs under
        ``resampling="auto"``, as a multiple of the kurtosis of the influence values.
    degree : int
        For a U-statistic, the number of observations that the kernel takes from each group, and
        otherwise 0. With finite ``bounds`` it gives Hoeffding's interval where the variance is 0.
    quantile : float or None
        The probability q, if the parameter is the q quantile.
    safeguard : str
        The test that the default also runs when a diagnostic is raised. "Welch" is Welch's test on
        the influence values, and suits any statistic that has them. "order statistics" is for a
        quantile of complete data, and needs ``quantile``. "logarithms" is a test of log
        variances. "Student" is for correlation tests, and "score" for generalized linear models.
    is_location : bool
        True if adding c to a sample adds c to its estimate. A nonzero null value is then tested by
        shifting the groups, which is exact under a shift model. Otherwise such tests, and the
        intervals, are only asymptotically valid.
    is_sensitive_to_location : bool
        True if mixing groups with different means distorts the permutation distribution, as for a
        variance or a correlation. The default then always runs a safeguard test.
    is_per_response : bool
        True if the estimate has one component for each response column. False if it combines
        columns, as a ratio does, or has components of another meaning.
    is_unbiased : bool
        True if the estimator is unbiased at every sample size. Otherwise small strata raise a
        caution, since averaging over strata does not reduce the bias.
    has_variance : bool
        False if the statistic has no variance formula, and relies on the jackknife.
    permutes_groups : bool
        True if a resample reassigns observations to groups, and `Parameter.on_rows` estimates it.
        False for other resamples, such as sign flips, which are passed to `Parameter.fit`.
    """

    name: str
    kind: Kind = Kind.OTHER
    scope: Scope = Scope.GROUP
    cost: Cost = Cost.REFIT
    power: int = 1
    bounds: tuple[float, float] = (-inf, inf)
    no_effect: float = 0.0
    min_n_estimate: int = 1
    min_n_variance: int = 2
    min_n_per_kurtosis: float = 0.0
    degree: int = 0
    quantile: float | None = None
    safeguard: Literal["Welch", "order statistics", "logarithms", "Student", "score"] = "Welch"

    is_location: bool = False
    is_sensitive_to_location: bool = False
    is_per_response: bool = True
    is_unbiased: bool = False
    has_variance: bool = True
    permutes_groups: bool = True

    @property
    def is_linear(self) -> bool:
        """Whether the statistic commutes with linear combinations of the responses."""
        return self.kind is Kind.MEAN

    @property
    def is_smooth(self) -> bool:
        """Whether the jackknife and Edgeworth expansions apply to the estimator."""
        return self.kind is not Kind.QUANTILE

    @property
    def is_sensitive_to_skewness(self) -> bool:
        """Whether skewed influence values call for an Edgeworth correction.

        For a test of association, the correction only reduced the power.
        """
        return self.kind not in (Kind.QUANTILE, Kind.RANK, Kind.ASSOCIATION)

    @property
    def is_two_sample(self) -> bool:
        """Whether one estimate compares two groups."""
        return self.scope is Scope.PAIR
