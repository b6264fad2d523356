"""A single progress bar for each public call, however many loops are nested inside it.

The work of the call is the interval from 0 to 1. Each loop divides the subinterval that it is given
among its items, so an inner loop needs no knowledge of the outer ones.
"""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from robustperm.exceptions import _warn

Item = TypeVar("Item")

_AUTO_DELAY = 2.0  # Seconds before progress="auto" displays a bar.
_FORECAST_AFTER = 5.0  # Seconds of timing before the remaining time is forecast.
_WARN_ABOVE = 300.0  # A forecast of more seconds than this gives a warning.
_ADVICE = "A smaller n_resamples is quicker, and n_jobs=-1 uses every core."


def _is_interactive() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class _Progress:
    """The progress of one call. The bar is created only when due, so short calls pay nothing."""

    def __init__(self, setting: bool | str, total: int, unit: str, advice: str) -> None:
        self.done = 0.0  # The fraction of the work that is complete.
        self.end = 1.0  # The end of the innermost subinterval.
        self._setting = setting
        self._total = total
        self._unit = unit
        self._advice = advice
        self._bar: Any = None
        self._start = time.monotonic()
        self._first_step: tuple[float, float] | None = None  # (elapsed, done)
        self._has_warned = False

    def advance_to(self, fraction: float) -> None:
        self.done = max(self.done, fraction)
        elapsed = time.monotonic() - self._start
        count = round(self.done * self._total)
        is_automatic = self._setting == "auto"
        is_due = elapsed >= _AUTO_DELAY and _is_interactive() if is_automatic else self._setting
        if self._bar is not None:
            self._bar.update(count - self._bar.n)
        elif is_due:
            # The text bar also works in notebooks, where the widget needs another package.
            from tqdm import tqdm

            self._bar = tqdm(
                total=self._total, initial=count, unit=self._unit, leave=not is_automatic
            )
        self._forecast(elapsed)

    def _forecast(self, elapsed: float) -> None:
        """Warn once if the rest of the call is forecast to take long.

        Timing starts after the first step, which excludes most compilation and worker start-up.
        """
        self._first_step = self._first_step or (elapsed, self.done)
        first_elapsed, first_done = self._first_step
        timed = elapsed - first_elapsed
        if self._has_warned or timed < _FORECAST_AFTER or self.done <= first_done:
            return
        seconds = timed * (1 - self.done) / (self.done - first_done)
        if seconds > _WARN_ABOVE:
            self._has_warned = True
            time_left = (
                f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
            )
            _warn(f"At this pace, this will take about {time_left} more. {self._advice}{_ADVICE}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


_CURRENT: ContextVar[_Progress | None] = ContextVar("progress", default=None)
_IS_MUTED: ContextVar[bool] = ContextVar("muted", default=False)


@contextmanager
def tracked(
    setting: bool | str, total: int = 100, unit: str = "%", advice: str = ""
) -> Iterator[None]:
    """Track the progress of a public call. A nested call reports to the outer call's bar."""
    if _CURRENT.get() is not None or _IS_MUTED.get():
        yield
        return
    progress = _Progress(setting, total, unit, advice)
    token = _CURRENT.set(progress)
    try:
        yield
        if progress.done:
            progress.advance_to(1.0)
    finally:
        _CURRENT.reset(token)
        progress.close()


@contextmanager
def muted() -> Iterator[None]:
    """Suppress progress reports inside a task, so that the task counts as a single step."""
    token = _IS_MUTED.set(True)
    try:
        yield
    finally:
        _IS_MUTED.reset(token)


@contextmanager
def progress_fraction(fraction: float) -> Iterator[None]:
    """Count the enclosed code as this fraction of the work that remains in the enclosing step."""
    progress = None if _IS_MUTED.get() else _CURRENT.get()
    if progress is None:
        yield
        return
    outer_end = progress.end
    end = progress.done + fraction * (outer_end - progress.done)
    progress.end = end
    try:
        yield
        progress.advance_to(end)
    finally:
        progress.end = outer_end


def steps(items: Iterable[Item], weights: Sequence[float] | None = None) -> Iterator[Item]:
    """Yield the items, dividing the remaining work among them equally or by their weights."""
    if weights is None:
        items = list(items)
        weights = [1.0] * len(items)
    remaining = float(sum(weights))
    for item, weight in zip(items, weights, strict=True):
        with progress_fraction(weight / remaining):
            yield item
        remaining -= weight
