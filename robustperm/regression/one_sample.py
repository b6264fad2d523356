"""The base class of one-sample parameters: regression coefficients and correlations."""

from abc import abstractmethod

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.statistics.base import Parameter
from robustperm.statistics.capabilities import TakesBatches, TakesColumn
from robustperm.statistics.pool import Pool


class OneSampleParameter(Parameter, TakesColumn, TakesBatches):
    """A parameter of a single group, resampled by permuting a vector or flipping its signs.

    ``values`` (column, observation) are the responses. Each column is tested separately.
    """

    takes_batches = False

    def __init__(self, values: Floats) -> None:
        n_rows = values.shape[1]
        super().__init__(Pool.from_rows(values, np.zeros(n_rows, np.intp), (n_rows,), ("all",)))

    @abstractmethod
    def on_columns(self, values: Floats) -> "OneSampleParameter":
        """Return the same parameter for other responses of the same observations."""

    def on_batch(self, values: Floats, codes: Integers) -> Parameter:
        return self.on_columns(values)

    def on_column(self, values: Floats) -> Parameter:
        return self.on_columns(values)
