"""The progress bar of a long fit."""

import sys
import time
from typing import Any

_AUTO_DELAY = 2.0


def _someone_is_watching() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class Progress:
    """Counts finished work. The bar is made only when it is due, so short fits pay nothing."""

    def __init__(self, total: int, setting: bool | str, unit: str) -> None:
        self._total, self._unit, self._done = total, unit, 0
        self._automatic = setting == "auto"
        self._bar: Any = None
        wanted = _someone_is_watching() if self._automatic else setting
        delay = _AUTO_DELAY if self._automatic else 0.0
        self._due = time.monotonic() + delay if wanted else float("inf")

    def advance(self, count: int) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif time.monotonic() >= self._due:
            # The text bar also works in notebooks, where the widget needs another package.
            from tqdm import tqdm

            self._bar = tqdm(
                total=self._total, initial=self._done, unit=self._unit, leave=not self._automatic
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
