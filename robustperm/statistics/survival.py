"""Statistics of a censored time: an area under the Kaplan-Meier curve, a height, and a quantile.

In a resample whose group ends early, the curve is held level (Ditzhaus, Yu and Xu 2023).
"""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from robustperm._caution import Caution, Invalidates
from robustperm._typing import Floats, Integers
from robustperm.inputs.rounding import TIE_TOLERANCE
from robustperm.statistics.base import Rows
from robustperm.statistics.estimates import Estimates, GroupEstimates, Moments, divide_or_zero
from robustperm.statistics.groupwise import GroupwiseParameter
from robustperm.statistics.kaplan_meier import AREA, HEIGHT, LEVEL_TIE, QUANTILE, Curve, sweep
from robustperm.statistics.pool import EPS, Pool
from robustperm.statistics.traits import Kind, Traits

FEWEST_EVENTS = 5
_NEEDS_MORE = (
    "Its standard error and the intervals are then unreliable, and the p-value can be trusted only "
    "if the groups are alike in both survival and censoring."
)


class OfCurve(GroupwiseParameter):
    """The pool's two columns are the times and where they are censored.

    ``setting`` is the user's, in the data's units. `sweep` takes it as ``point``.
    """

    kind: ClassVar[int]

    def __init__(self, pool: Pool, setting: float) -> None:
        super().__init__(pool)
        self.setting, self.point = setting, float(np.ldexp(setting, -pool.exponent[0]))
        self.exponent = self.exponent[:1]
        self._set_scale(min(self.point, pool.values[0].max()))

    def _set_scale(self, scale: float) -> None:
        self.scale = np.array([scale or 1.0])
        self.rounding_tolerance = (64 + self.pool.n_rows) * EPS * self.scale

    def on_pool(self, pool: Pool) -> Self:
        return type(self)(pool, self.setting)

    def pooled_influence(self) -> None:
        return None

    def estimate(self, samples: Floats, moments: Moments, origin: Floats) -> GroupEstimates:
        return self._of_rows(*_as_rows(samples), moments)

    def on_rows(self, rows: Rows, moments: Moments) -> Estimates:
        """Without copying the samples out of the pool."""
        return Estimates.stack(self._of_rows(self.pool.values, own, moments) for own in rows)

    def influence(self, sample: Floats) -> Floats:
        return self._swept(*_as_rows(sample), has_influences=True)[1].reshape(1, *sample.shape[1:])

    def estimate_weighted(
        self, samples: Floats, shares: Floats, size: Floats
    ) -> tuple[Floats, Floats]:
        counts = np.broadcast_to(shares * size, samples.shape[1:])
        (theta, variance), x = self._swept(*_as_rows(samples), counts, has_influences=True)
        squares = (shares * x * x).sum(axis=-1, keepdims=True)
        x *= np.sqrt(divide_or_zero(variance[:, None] * np.maximum(size - 1, 0), squares))
        return theta[None], x[None]

    def _of_rows(self, values: Floats, rows: Integers, moments: Moments) -> GroupEstimates:
        found = self._swept(values, rows)[0]
        return (found[:1],) if moments == Moments.ESTIMATE else (found[:1], found[1:])

    def _swept(
        self, values: Floats, rows: Integers, counts: Any = None, has_influences: bool = False
    ) -> tuple[Floats, Floats]:
        counts = np.ones((1, rows.shape[1])) if counts is None else np.array(counts, order="C")
        found, influences = (
            np.empty((2, len(rows))),
            np.empty(rows.shape if has_influences else (0, 0)),
        )
        values, rows = np.ascontiguousarray(values), np.ascontiguousarray(rows)
        sweep(values, rows, counts, self.kind, self.point, found, influences)
        return found, influences

    # What the user's own data must allow. A resample need not.

    @abstractmethod
    def is_shown_by(self, curve: Curve) -> bool:
        """Whether the curve, in the data's units, goes far enough to give this statistic."""

    @abstractmethod
    def check(self, curves: dict[Hashable, Curve]) -> None:
        """Refuse groups whose curves do not show it."""

    @abstractmethod
    def weakness(self, curve: Curve) -> str:
        """What makes a group's standard error unreliable, as in 'has 2 events'; else nothing."""

    def cautions_of(self, curves: dict[Hashable, Curve]) -> list[Caution]:
        for label, curve in curves.items():
            if weakness := self.weakness(curve):
                text = f"The group {label!r} {weakness}. {_NEEDS_MORE}"
                return [Caution(text, Invalidates.AT_THESE_SIZES)]
        return []

    def check_strata(self, curves: list[Curve]) -> None:
        """``curves`` are those of each group in each stratum."""
        if ends := [curve.times[-1] for curve in curves if not self.is_shown_by(curve)]:
            raise ValueError(
                f"Each group has a curve in each stratum, and {len(ends):,} of these "
                f"{len(curves):,} end too early to give the {self.traits.name}, which would bias "
                f"the estimates. The shortest follow-up ends at {min(ends):g}. Merge strata, pass "
                "them as covariates= instead, or compare an earlier time."
            )


def _as_rows(samples: Floats) -> tuple[Floats, Integers]:
    """``samples[column, ..., row]`` as a pool's values, and each sample's rows of them."""
    return samples.reshape(2, -1), np.arange(samples[0].size).reshape(-1, samples.shape[-1])


class UpToATime(OfCurve):
    argument: ClassVar[str]

    def __init__(self, pool: Pool, time: float) -> None:
        """A time in the data that differs from ``time`` by rounding alone takes its place."""
        times = np.ldexp(pool.values[0], pool.exponent[0])
        tied = times[np.abs(times - time) <= TIE_TOLERANCE * time]
        super().__init__(pool, float(tied.max()) if len(tied) else time)

    def is_shown_by(self, curve: Curve) -> bool:
        return self.setting <= curve.known_until

    def check(self, curves: dict[Hashable, Curve]) -> None:
        label, shortest = min(curves.items(), key=lambda item: item[1].known_until)
        if not self.is_shown_by(shortest):
            end = repr(shortest.known_until).removesuffix(".0")
            raise ValueError(
                f"The {self.argument} {self.setting:g} lies past the follow-up of the group "
                f"{label!r}, whose last time is censored at {end}, so its curve is not known that "
                f"far. The largest {self.argument} that would do is {end}."
            )

    def weakness(self, curve: Curve) -> str:
        count = curve.events[curve.times <= self.setting].sum()
        return f"has {counted(count, 'event')} by {self.setting:g}" * bool(count < FEWEST_EVENTS)


class RestrictedMeanParameter(UpToATime):
    traits = Traits("restricted mean", is_per_response=False)
    kind, argument = AREA, "horizon"

    def __init__(self, pool: Pool, horizon: float) -> None:
        super().__init__(pool, horizon)
        name = f"restricted mean to {horizon:g}"
        self.traits = replace(self.traits, name=name, bounds=(0.0, horizon))


class SurvivalProbabilityParameter(UpToATime):
    traits = Traits("survival probability", power=0, bounds=(0.0, 1.0), is_per_response=False)
    kind, argument = HEIGHT, "time"

    def __init__(self, pool: Pool, time: float) -> None:
        super().__init__(pool, time)
        self.traits = replace(self.traits, name=f"survival probability at {time:g}")
        self._set_scale(1.0)

    def weakness(self, curve: Curve) -> str:
        count = (curve.events + curve.censored)[curve.times > self.setting].sum()
        count += curve.censored[curve.times == self.setting].sum()
        few = f"has {counted(count, 'row')} known to survive {self.setting:g}"
        return super().weakness(curve) or few * bool(count < FEWEST_EVENTS)


class CensoredQuantile(OfCurve):
    traits = Traits("median", Kind.QUANTILE, bounds=(0.0, np.inf), is_per_response=False)
    kind = QUANTILE

    def __init__(self, pool: Pool, q: float = 0.5) -> None:
        super().__init__(pool, q)
        name, self.point = "median" if q == 0.5 else f"{q:g} quantile", 1 - q
        self.traits = replace(self.traits, name=name, quantile=q)
        self.scale, self.rounding_tolerance = pool.mad[:1], pool.rounding_tolerance[:1]

    def is_shown_by(self, curve: Curve) -> bool:
        return bool(curve.survival[-1] <= self.point + LEVEL_TIE)

    def check(self, curves: dict[Hashable, Curve]) -> None:
        label, highest = max(curves.items(), key=lambda item: item[1].survival[-1])
        if self.is_shown_by(highest):
            return
        end = repr(min(curve.known_until for curve in curves.values())).removesuffix(".0")
        q = np.floor(100 * (1 - highest.survival[-1] + LEVEL_TIE)) / 100
        raise ValueError(
            f"The curve of the group {label!r} falls only to {highest.survival[-1]:.3g}, so it "
            f"never reaches its {self.traits.name}. Compare RestrictedMean or SurvivalProbability "
            f"at a time up to {end}" + f", or a Quantile up to {q:g}" * bool(q) + "."
        )

    def weakness(self, curve: Curve) -> str:
        name, at = self.traits.name, int(np.argmax(curve.survival <= self.point + LEVEL_TIE))
        before, after = curve.events[: at + 1].sum(), curve.events[at + 1 :].sum()
        if before < FEWEST_EVENTS:
            return f"has {counted(before, 'event')} up to its {name}"
        if after < FEWEST_EVENTS:
            return f"has {counted(after, 'event')} after its {name}"
        # The curve's error there is about the root of the events so far, in events.
        is_tied = curve.events[at] > max(2, np.sqrt(before))
        return f"has {curve.events[at]:,.0f} tied events at its {name}" * bool(is_tied)


def counted(count: float, noun: str) -> str:
    return (
        f"{'only ' * bool(count)}{f'{count:,.0f}' if count else 'no'} {noun}{'s' * int(count != 1)}"
    )
