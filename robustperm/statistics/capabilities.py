"""Optional interfaces of a `Parameter`. Each serves one kind of caller."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from robustperm._typing import Booleans, Floats, Integers
from robustperm.resampling.scheme import Requested, Scheme
from robustperm.resampling.workers import Execution
from robustperm.statistics.base import Parameter
from robustperm.statistics.curves import Curves
from robustperm.statistics.skewness import Cumulants


class RatioOfSums(ABC):
    """For clusters and covariates: the estimate is sum(y) / sum(x), so totals are sufficient."""

    @abstractmethod
    def ratio_terms(self) -> tuple[Floats, Floats | None]:
        """Return y (component, observation) and x (observation,). For a mean, x is None."""


class HasCurves(ABC):
    """For confidence intervals: each resample's t is a known function of the null value."""

    @abstractmethod
    def has_curves(self, scheme: Scheme) -> bool:
        """Return whether `curves_of` applies to this scheme's resamples."""

    @abstractmethod
    def curves_of(self, contrast: Floats) -> Callable[[Any], Curves]:
        """Return a function from a block (batch) of resamples to the curves of one effect."""


class HasCumulants(ABC):
    """For safeguard tests (see `safeguards.rule`): the residuals do not give the skewness."""

    @property
    @abstractmethod
    def cumulants(self) -> Cumulants:
        """The variance and the skewness of each group's estimate."""

    @property
    def distinct_residuals(self) -> list[tuple[Floats, Floats]] | None:
        """For a table of counts, each group's distinct residuals (component, value) and counts."""
        return None

    def skewness_along(self, weights: Floats) -> Floats | None:
        """Return the skewness of a combination of the estimates, or None to use the residuals."""
        return None


class StoresEstimates(ABC):
    """For comparisons: the tests of all contrasts need the same estimates in each resample."""

    @abstractmethod
    def stored(self, scheme: Scheme, execution: Execution) -> Scheme:
        """Return a scheme with the same resamples, whose estimates are computed only once."""


class CanBeProportion(ABC):
    """For the exact tests of counts: on binary data, the statistic compares proportions."""

    @abstractmethod
    def are_binary(self) -> Booleans:
        """Return whether the data of each component are binary."""


class HasPooledInfluence(ABC):
    """For the common scale of many columns: the statistic is defined for the pooled sample."""

    @abstractmethod
    def pooled_influence(self) -> Floats | None:
        """Return the pooled sample's influence values (component, observation), if it has any."""


class TakesColumn(ABC):
    """For many columns: the observations are not pooled by group, so they keep their order."""

    @abstractmethod
    def on_column(self, values: Floats) -> Parameter:
        """Bind the statistic to another column, of shape (1, observation)."""

    @property
    def is_undefined(self) -> bool:
        """Whether this column has no estimate, and so is no evidence against any null value."""
        return False


class TakesBatches(ABC):
    """For many columns: one object estimates a batch of columns, each as a component."""

    takes_batches = True  # False where these settings or sizes rule it out.

    @abstractmethod
    def on_batch(self, values: Floats, codes: Integers) -> Parameter:
        """Bind the statistic to ``values`` (column, observation), whose groups are ``codes``."""


class CanEqualize(ABC):
    """For ``check_level``: the data can be transformed towards the null hypothesis."""

    @abstractmethod
    def equalized(self) -> tuple[Parameter, bool]:
        """Return the statistic on the transformed data, and whether the null now holds.

        The null refers to the groups' empirical distributions, taken as the populations.
        """


class HasClassicalTest(ABC):
    """For ``check_level``: the classical permutation test resamples in another way."""

    @abstractmethod
    def classical_test(self, requested: Requested, seed: int) -> tuple[Parameter, Scheme] | None:
        """Return the statistic and the scheme of the classical test, if it is defined."""


def cumulants_of(parameter: Parameter) -> Cumulants:
    """Return the second and third cumulants of each group's observed estimate."""
    if isinstance(parameter, HasCumulants):
        return parameter.cumulants
    return Cumulants.of(parameter.residuals)


def are_binary(parameter: Parameter) -> Booleans:
    """Return whether each component is, in effect, a proportion."""
    if isinstance(parameter, CanBeProportion):
        return parameter.are_binary()
    return np.zeros(parameter.dimension, bool)
