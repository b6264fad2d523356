"""The Kaplan-Meier curve, S(t) = prod (1 - d / n) over the event times up to t.

There d rows have their event, and n are at risk, among them those censored at that time. With
weights, d and n are sums of weights. A statistic of the curve has a slope A at each event time: its
derivative by log(1 - d / n). Its variance is then Greenwood's, sum A^2 d / (n (n - d)), which is
also the sum of the squares of its derivatives by the rows' weights.
"""

import math
from typing import NamedTuple

import numpy as np

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers

AREA, HEIGHT, QUANTILE = range(3)
LEVEL_TIE = 1e-11  # A curve this near a level lies on it, but for rounding.
_FURTHEST_Z = 8.0

# The rows of the table of event times.
_TIME, _EVENTS, _LEFT, _SURVIVAL, _SLOPE = range(5)


class Curve(NamedTuple):
    """One sample's curve, at each of its distinct times, for checks and plots."""

    times: Floats
    survival: Floats
    events: Floats
    censored: Floats

    @classmethod
    def of(
        cls, sample: Floats, counts: Floats | None = None, weights: Floats | None = None
    ) -> "Curve":
        """From ``sample[time or censored, row]``. ``weights`` move the curve, but count no rows."""
        times, places = np.unique(sample[0], return_inverse=True)
        counts = np.ones(len(places)) if counts is None else counts
        mass, is_event = counts if weights is None else counts * weights, sample[1] == 0
        at_risk = np.bincount(places, mass)[::-1].cumsum()[::-1]
        survival = np.cumprod(1 - np.bincount(places, mass * is_event) / at_risk)
        events, censored = (1.0 * np.bincount(places, counts * x) for x in (is_event, ~is_event))
        return cls(times, survival, events, censored)

    @property
    def known_until(self) -> float:
        """A curve that has fallen to 0 stays there."""
        return float(self.times[-1]) if self.censored[-1] else math.inf

    def at(self, times: Floats) -> Floats:
        return np.append(1.0, self.survival)[self.times.searchsorted(times, "right")]

    def at_risk(self, times: Floats) -> Floats:
        remaining = (self.events + self.censored)[::-1].cumsum()[::-1]
        return np.append(remaining, 0.0)[self.times.searchsorted(times)]


@kernel
def _tabulate(time: Floats, censored: Floats, weight: Floats, table: Floats) -> int:
    """Fill the end of the table with the event times, and return where they start.

    Going backwards, the rows left at risk are a sum, which is exactly 0 after the last event.
    """
    first, left, events, leaving = len(time), 0.0, 0.0, 0.0
    for i in range(len(time) - 1, -1, -1):
        events += 0.0 if censored[i] else weight[i]
        leaving += weight[i] if censored[i] else 0.0
        if i == 0 or time[i - 1] < time[i]:
            left += leaving
            table[_TIME, first - 1], table[_EVENTS, first - 1] = time[i], events
            table[_LEFT, first - 1] = left
            first -= events > 0
            left, events, leaving = left + events, 0.0, 0.0
    survival = 1.0
    for j in range(first, len(time)):
        survival *= table[_LEFT, j] / (table[_LEFT, j] + table[_EVENTS, j])
        table[_SURVIVAL, j] = survival
    return first


@kernel
def _area(table: Floats, first: int, horizon: float) -> float:
    """The slope at an event time is the area from there on."""
    area, end = 0.0, horizon
    for j in range(table.shape[1] - 1, first - 1, -1):
        start = min(table[_TIME, j], horizon)
        area += table[_SURVIVAL, j] * (end - start)
        table[_SLOPE, j], end = area, start
    return area + end


@kernel
def _height(table: Floats, first: int, time: float) -> float:
    stop = first + np.searchsorted(table[_TIME, first:], time, side="right")
    height = table[_SURVIVAL, stop - 1] if stop > first else 1.0
    table[_SLOPE, first:stop] = height
    table[_SLOPE, stop:] = 0.0
    return height


@kernel
def _survivors(table: Floats, j: int) -> float:
    """n - d. Where none are left, log S has no variance, and that of Nelson and Aalen stands in."""
    return table[_LEFT, j] if table[_LEFT, j] > 0 else table[_EVENTS, j]


@kernel
def _greenwood(table: Floats, first: int) -> float:
    total = 0.0
    for j in range(first, table.shape[1]):
        at_risk = table[_LEFT, j] + table[_EVENTS, j]
        total += table[_SLOPE, j] ** 2 * table[_EVENTS, j] / (at_risk * _survivors(table, j))
    return total


@kernel
def _quantile(table: Floats, first: int, level: float, last: float) -> tuple[float, float]:
    """Where the curve falls to ``level``, and the variance of that.

    The estimate is at most t just when S(t) is at most the level, and S is about normal there.
    That gives each event time its chance of being the estimate, as the exact bootstrap does for
    complete data. What is left of the curve falls at the sample's ``last`` time.
    """
    times, survival, count = table[_TIME], table[_SURVIVAL], table.shape[1]
    j = first
    while j < count and survival[j] > level + LEVEL_TIE:
        j += 1
    estimate = times[j] if j < count else last
    if j < count and survival[j] >= level - LEVEL_TIE:  # The middle of a stretch on the level.
        estimate = (estimate + (times[j + 1] if j + 1 < count else last)) / 2
    table[_SLOPE, first : j + 1] = level
    table[_SLOPE, j + 1 :] = 0.0
    error, variance, reached = math.sqrt(_greenwood(table, first)), 0.0, 0.0
    for j in range(first, count):
        z = (level - survival[j]) / error
        if z > -_FURTHEST_Z and reached < 1:
            chance = 1.0 if z > _FURTHEST_Z else math.erfc(-z / math.sqrt(2)) / 2
            variance += (chance - reached) * (times[j] - estimate) ** 2
            reached = chance
    return estimate, variance + (1 - reached) * (last - estimate) ** 2


@kernel
def _derivatives(time: Floats, censored: Floats, table: Floats, first: int, out: Floats) -> None:
    """A row gains for each event time at which it was at risk, and loses for its own event."""
    j, gain, loss = first, 0.0, 0.0
    for i in range(len(time)):
        if j < len(time) and table[_TIME, j] <= time[i]:
            loss = table[_SLOPE, j] / _survivors(table, j)
            gain += loss * table[_EVENTS, j] / (table[_LEFT, j] + table[_EVENTS, j])
            j += 1
        is_counted = j > first and table[_TIME, j - 1] == time[i] and not censored[i]
        out[i] = gain - loss if is_counted else gain


@kernel
def sweep(
    values: Floats,
    rows: Integers,
    weights: Floats,
    kind: int,
    point: float,
    found: Floats,
    derivatives: Floats,
) -> None:
    """``found[estimate or variance, resample]`` of ``values[:, rows[resample]]``, in time order.

    ``weights[resample, i]`` count rows, and may have one row for all the resamples.
    ``derivatives``, unless it is empty, gets each row's influence, up to a scale.
    """
    size = rows.shape[1]
    table, time, censored = np.empty((5, size)), np.empty(size), np.empty(size)
    for r in range(len(rows)):
        for i in range(size):
            row = np.uint64(rows[r, i])
            time[i], censored[i] = values[0, row], values[1, row]
        weight = weights[r if len(weights) > 1 else 0]
        first = _tabulate(time, censored, weight, table)
        if kind == QUANTILE:
            last = size - 1
            while last > 0 and weight[last] == 0:
                last -= 1
            found[0, r], found[1, r] = _quantile(table, first, point, time[last])
        else:
            found[0, r] = (
                _area(table, first, point) if kind == AREA else _height(table, first, point)
            )
            found[1, r] = _greenwood(table, first)
        if len(derivatives):
            _derivatives(time, censored, table, first, derivatives[r])
