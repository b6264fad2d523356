"""What the parameters of one sample of rows share: regression coefficients and correlations."""

from abc import abstractmethod

import numpy as np

from robustperm._typing import Floats
from robustperm.parameters.base import Parameter, Rows, in_data_units
from robustperm.parameters.shared.estimates import Estimates, Moments
from robustperm.parameters.shared.pool import Pool


class OneSampleParameter(Parameter):
    """Its one group holds all the rows, and its scheme rearranges them instead of splitting them.

    ``values[column, row]`` are the responses. Of several, each has a test of its own.
    """

    def __init__(self, values: Floats) -> None:
        n_rows = values.shape[1]
        super().__init__(Pool.from_rows(values, np.zeros(n_rows, np.intp), (n_rows,), ("all",)))

    @abstractmethod
    def on_columns(self, values: Floats) -> "OneSampleParameter":
        """The same parameter of other responses in the same rows."""

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        raise NotImplementedError("Only a bootstrap prepivot draws rows, and none is defined here.")

    def describe(self, moments: Moments) -> tuple[Floats, Floats]:
        found = self.estimates(moments)
        theta, errors = found.theta[..., 0], np.sqrt(found.variance[..., 0])
        return in_data_units(theta, self.exponent), in_data_units(errors, self.exponent)
