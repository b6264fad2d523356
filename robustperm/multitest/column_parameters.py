"""Bind the statistic of a test to other columns of the same observations."""

from robustperm._typing import Floats, Integers
from robustperm.inputs.units import Units
from robustperm.statistics.base import Parameter
from robustperm.statistics.capabilities import TakesBatches, TakesColumn


def on_column(
    parameter: Parameter, values: Floats, codes: Integers, units: Units | None
) -> Parameter:
    """Bind the statistic to ``values`` (1, observation), keeping the resamples of all columns."""
    if isinstance(parameter, TakesColumn):
        return parameter.on_column(values)
    return parameter.on_pool(parameter.pool.of_column(values, codes, units))


def takes_batches(parameter: Parameter) -> bool:
    """Return whether one object can estimate a batch of columns at once."""
    return isinstance(parameter, TakesBatches) and parameter.takes_batches


def is_undefined(parameter: Parameter) -> bool:
    """Return whether the column has no estimate, as a constant one has no correlation."""
    return isinstance(parameter, TakesColumn) and parameter.is_undefined
