"""What the parameters of one sample of rows share: regression coefficients and correlations."""

from abc import abstractmethod

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.statistics.base import Parameter
from robustperm.statistics.capabilities import TakesBatches, TakesColumn
from robustperm.statistics.pool import Pool


class OneSampleParameter(Parameter, TakesColumn, TakesBatches):
    """Its one group holds all the rows, and its scheme rearranges them instead of splitting them.

    ``values[column, row]`` are the responses. Of several, each has a test of its own.
    """

    takes_batches = False

    def __init__(self, values: Floats) -> None:
        n_rows = values.shape[1]
        super().__init__(Pool.from_rows(values, np.zeros(n_rows, np.intp), (n_rows,), ("all",)))

    @abstractmethod
    def on_columns(self, values: Floats) -> "OneSampleParameter":
        """The same parameter of other responses in the same rows."""

    def on_batch(self, values: Floats, codes: Integers) -> Parameter:
        return self.on_columns(values)

    def on_column(self, values: Floats) -> Parameter:
        return self.on_columns(values)
