"""What the engine asks of a prepivot."""

from __future__ import annotations

from abc import ABC, abstractmethod

from robustperm._typing import Floats
from robustperm.forms.base import Form
from robustperm.resampling.engine import Workload
from robustperm.resampling.tails import Evidence
from robustperm.statistics.base import Rows
from robustperm.statistics.estimates import Estimates


class Ranking(ABC):
    """A way to rank resamples by a form's values: as they are, or after prepivoting."""

    needs_rows = False
    description = ""  # Empty where nothing is prepivoted.

    def __init__(self, form: Form) -> None:
        self.form = form
        self.order = form.order

    @property
    def workload(self) -> Workload:
        """The cost of `evidence` for one resample."""
        return Workload(4)

    @abstractmethod
    def evidence(self, values: Floats, estimates: Estimates, rows: Rows | None) -> Evidence:
        """Rank resamples whose form has these ``values``. The last key is the form's own."""


class Unpivoted(Ranking):
    def evidence(self, values: Floats, estimates: Estimates, rows: Rows | None) -> Evidence:
        return (self.form.key(values),)
