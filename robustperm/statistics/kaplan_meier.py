"""The Kaplan-Meier curve (Kaplan and Meier 1958), and its area, height and quantiles.

    S(t) = prod(1 - d / n) over the event times up to t,

where d observations have their event, and n are at risk, including those censored at that time.
With weights, d and n are sums of weights. A statistic of the curve has a slope A at each event
time: its derivative with respect to log(1 - d / n). Greenwood's estimate of its variance is

    sum(A**2 * d / (n (n - d))),

with d in place of n - d where none survive. Apart from that case, it is also the sum over the
observations of the squared derivative with respect to their weights. A quantile's variance is the
library's own: see `_quantile`.
"""

import math
from typing import NamedTuple

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers

AREA, HEIGHT, QUANTILE = range(3)  # The statistics that `sweep` computes.
SURVIVAL_TOLERANCE = 1e-11  # Survival probabilities this close are equal but for rounding.
_MAX_Z = 8.0  # Beyond this z, the normal distribution function counts as 0 or 1.

# The rows of the table of event times: t, d, n - d, S(t) and A.
_TIME, _EVENTS, _SURVIVORS, _SURVIVAL, _SLOPE = range(5)


class Curve(NamedTuple):
    """One sample's Kaplan-Meier curve at each of its distinct times, for checks and plots."""

    times: Floats
    survival: Floats
    events: Floats
    censored: Floats

    @classmethod
    def of(
        cls, sample: Floats, counts: Floats | None = None, weights: Floats | None = None
    ) -> "Curve":
        """Compute the curve of ``sample`` (2, observation): times and censoring indicators.

        ``counts`` are frequencies. ``weights`` change the curve, but not the numbers of events and
        of censored observations.
        """
        times, time_index = np.unique(sample[0], return_inverse=True)
        counts = np.ones(len(time_index)) if counts is None else counts
        mass = counts if weights is None else counts * weights
        is_event = sample[1] == 0
        at_risk = np.bincount(time_index, mass)[::-1].cumsum()[::-1]
        survival = np.cumprod(1 - np.bincount(time_index, mass * is_event) / at_risk)
        events, censored = (
            1.0 * np.bincount(time_index, counts * x) for x in (is_event, ~is_event)
        )
        return cls(times, survival, events, censored)

    @property
    def known_until(self) -> float:
        """The end of follow-up, or infinity if the curve has fallen to 0."""
        return float(self.times[-1]) if self.censored[-1] else math.inf

    def at(self, times: Floats) -> Floats:
        """Return the survival probability at each time."""
        return np.append(1.0, self.survival)[self.times.searchsorted(times, "right")]

    def at_risk(self, times: Floats) -> Floats:
        """Return the number at risk at each time."""
        remaining = (self.events + self.censored)[::-1].cumsum()[::-1]
        return np.append(remaining, 0.0)[self.times.searchsorted(times)]


@kernel
def _tabulate(time: Floats, censored: Floats, weight: Floats, table: Floats) -> int:
    """Fill the last columns of the table with the event times, and return the first column.

    Going backwards makes the number of survivors a sum, which is exactly 0 after the last event.
    """
    first = len(time)
    survivors = 0.0
    events = 0.0
    censored_weight = 0.0
    for i in range(len(time) - 1, -1, -1):
        events += 0.0 if censored[i] else weight[i]
        censored_weight += weight[i] if censored[i] else 0.0
        if i == 0 or time[i - 1] < time[i]:
            survivors += censored_weight
            table[_TIME, first - 1] = time[i]
            table[_EVENTS, first - 1] = events
            table[_SURVIVORS, first - 1] = survivors
            first -= events > 0  # A time without events is overwritten by the next.
            survivors = survivors + events
            events = 0.0
            censored_weight = 0.0
    survival = 1.0
    for j in range(first, len(time)):
        survival *= table[_SURVIVORS, j] / (table[_SURVIVORS, j] + table[_EVENTS, j])
        table[_SURVIVAL, j] = survival
    return first


@kernel
def _area(table: Floats, first: int, horizon: float) -> float:
    """Return the area under the curve up to ``horizon``. A slope is the area from its time on."""
    area = 0.0
    end = horizon
    for j in range(table.shape[1] - 1, first - 1, -1):
        start = min(table[_TIME, j], horizon)
        area += table[_SURVIVAL, j] * (end - start)
        table[_SLOPE, j] = area
        end = start
    return area + end


@kernel
def _height(table: Floats, first: int, time: float) -> float:
    """Return S(time). The slopes are S(time) up to that time, and 0 after it."""
    stop = first + np.searchsorted(table[_TIME, first:], time, side="right")
    height = table[_SURVIVAL, stop - 1] if stop > first else 1.0
    table[_SLOPE, first:stop] = height
    table[_SLOPE, stop:] = 0.0
    return height


@kernel
def _survivors(table: Floats, j: int) -> float:
    """Return n - d, or d if none survive: Nelson and Aalen's variance then replaces Greenwood's."""
    return table[_SURVIVORS, j] if table[_SURVIVORS, j] > 0 else table[_EVENTS, j]


@kernel
def _greenwood(table: Floats, first: int) -> float:
    """Return Greenwood's variance for the slopes in the table."""
    total = 0.0
    for j in range(first, table.shape[1]):
        at_risk = table[_SURVIVORS, j] + table[_EVENTS, j]
        total += table[_SLOPE, j] ** 2 * table[_EVENTS, j] / (at_risk * _survivors(table, j))
    return total


@kernel
def _quantile(table: Floats, first: int, target: float, last: float) -> tuple[float, float]:
    """Return the time at which the curve falls to ``target``, and the variance of that time.

    Apart from the midpoint rule, the estimate is at most t when S(t) <= target, and S is about
    normal there. So its distribution function is about Phi((target - S(t)) / se), with Greenwood's
    se at the quantile. The variance is the mean square of that distribution about the estimate, as
    in the exact bootstrap for complete data. Any remaining probability is placed at the sample's
    ``last`` time, which is also the estimate if the curve never falls to ``target``.
    """
    times = table[_TIME]
    survival = table[_SURVIVAL]
    count = table.shape[1]
    j = first
    while j < count and survival[j] > target + SURVIVAL_TOLERANCE:
        j += 1
    estimate = times[j] if j < count else last
    # Where the curve is flat at the target, take the midpoint.
    if j < count and survival[j] >= target - SURVIVAL_TOLERANCE:
        estimate = (estimate + (times[j + 1] if j + 1 < count else last)) / 2
    table[_SLOPE, first : j + 1] = target
    table[_SLOPE, j + 1 :] = 0.0
    se = math.sqrt(_greenwood(table, first))
    variance = 0.0
    previous_cdf = 0.0
    for j in range(first, count):
        z = (target - survival[j]) / se
        if z > -_MAX_Z and previous_cdf < 1:
            cdf = 1.0 if z > _MAX_Z else math.erfc(-z / math.sqrt(2)) / 2
            variance += (cdf - previous_cdf) * (times[j] - estimate) ** 2
            previous_cdf = cdf
    return estimate, variance + (1 - previous_cdf) * (last - estimate) ** 2


@kernel
def _derivatives(time: Floats, censored: Floats, table: Floats, first: int, out: Floats) -> None:
    """Fill ``out`` with the statistic's derivative with respect to each observation's weight.

    It is sum(A d / (n (n - d))) over the event times at which the observation is at risk, minus A /
    (n - d) at its event, if it has one. Here n - d is `_survivors`.
    """
    j = first
    gain = 0.0
    loss = 0.0
    for i in range(len(time)):
        if j < len(time) and table[_TIME, j] <= time[i]:
            loss = table[_SLOPE, j] / _survivors(table, j)
            gain += loss * table[_EVENTS, j] / (table[_SURVIVORS, j] + table[_EVENTS, j])
            j += 1
        has_event = j > first and table[_TIME, j - 1] == time[i] and not censored[i]
        out[i] = gain - loss if has_event else gain


@kernel
def sweep(
    values: Floats,
    rows: Integers,
    weights: Floats,
    kind: int,
    point: float,
    out: Floats,
    derivatives: Floats,
) -> None:
    """Fill ``out`` with each resample's estimate and variance.

    ``kind`` selects the statistic, and ``point`` is its horizon, time or survival probability.
    ``rows`` index ``values`` in time order, and ``weights`` are frequencies. ``derivatives``,
    unless it is empty, gets the influence values, up to a scale.

    Shapes: values (2, pooled observation), the times and censoring indicators; rows and derivatives
    (resample, observation); weights (resample or 1, observation); out (2, resample).
    """
    size = rows.shape[1]
    table = np.empty((5, size))
    time = np.empty(size)
    censored = np.empty(size)
    for r in range(len(rows)):
        for i in range(size):
            row = np.uint64(rows[r, i])  # Unsigned, so numba skips the check for negative indices.
            time[i] = values[0, row]
            censored[i] = values[1, row]
        weight = weights[r if len(weights) > 1 else 0]
        first = _tabulate(time, censored, weight, table)
        if kind == QUANTILE:
            last = size - 1
            while last > 0 and weight[last] == 0:
                last -= 1
            out[0, r], out[1, r] = _quantile(table, first, point, time[last])
        else:
            out[0, r] = _area(table, first, point) if kind == AREA else _height(table, first, point)
            out[1, r] = _greenwood(table, first)
        if len(derivatives):
            _derivatives(time, censored, table, first, derivatives[r])
