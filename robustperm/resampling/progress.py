"""One progress bar for a public call, whatever loops lie inside it.

The call's whole work is the stretch from 0 to 1. Each loop divides the stretch that it is given
among its items, so an inner loop need not know of the outer ones.
"""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from robustperm.exceptions import _warn

Item = TypeVar("Item")

_AUTO_DELAY = 2.0
_FORECAST_AFTER, _LONG = 5.0, 300.0  # Seconds.
_ADVICE = "A smaller n_resamples is quicker, and n_jobs=-1 uses every core."


def _someone_is_watching() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class _Progress:
    """The bar is made only when it is due, so short calls pay nothing."""

    def __init__(self, setting: bool | str, total: int, unit: str, advice: str) -> None:
        self.done, self.end = 0.0, 1.0  # What is left of the innermost stretch.
        self._setting, self._total, self._unit, self._advice = setting, total, unit, advice
        self._bar: Any = None
        self._start = time.monotonic()
        self._first: tuple[float, float] | None = None
        self._has_warned = False

    def reach(self, place: float) -> None:
        self.done, elapsed = max(self.done, place), time.monotonic() - self._start
        count, is_automatic = round(self.done * self._total), self._setting == "auto"
        is_due = (
            elapsed >= _AUTO_DELAY and _someone_is_watching() if is_automatic else self._setting
        )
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
        """From the first step on, which leaves out most compiling and starting of workers."""
        self._first = began, base = self._first or (elapsed, self.done)
        if self._has_warned or elapsed - began < _FORECAST_AFTER or self.done <= base:
            return
        left = (elapsed - began) * (1 - self.done) / (self.done - base)
        if left > _LONG:
            self._has_warned = True
            time_left = f"{left / 60:.0f} minutes" if left < 7200 else f"{left / 3600:,.0f} hours"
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
    """Around a public call. Inside another one, it is just a part of that."""
    if _CURRENT.get() is not None or _IS_MUTED.get():
        yield
        return
    progress = _Progress(setting, total, unit, advice)
    token = _CURRENT.set(progress)
    try:
        yield
        if progress.done:
            progress.reach(1.0)
    finally:
        _CURRENT.reset(token)
        progress.close()


@contextmanager
def muted() -> Iterator[None]:
    """Around a task, which counts as one step whatever it runs."""
    token = _IS_MUTED.set(True)
    try:
        yield
    finally:
        _IS_MUTED.reset(token)


@contextmanager
def share(fraction: float) -> Iterator[None]:
    """What runs inside is this much of the work that is left."""
    progress = None if _IS_MUTED.get() else _CURRENT.get()
    if progress is None:
        yield
        return
    outer = progress.end
    progress.end = end = progress.done + fraction * (outer - progress.done)
    try:
        yield
        progress.reach(end)
    finally:
        progress.end = outer


def steps(items: Iterable[Item], weights: Sequence[float] | None = None) -> Iterator[Item]:
    """Loop over items that divide the work that is left, equally or by their weights."""
    if weights is None:
        items = list(items)
        weights = [1.0] * len(items)
    left = float(sum(weights))
    for item, weight in zip(items, weights, strict=True):
        with share(weight / left):
            yield item
        left -= weight
