"""What the engine asks of a prepivot."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from robustperm._typing import Floats
from robustperm.forms.base import Form
from robustperm.resampling.run import Workload, blocks_of
from robustperm.resampling.tails import SortKey, SortKeys, Tail, Tolerance, orient
from robustperm.statistics.base import Rows
from robustperm.statistics.estimates import Estimates


class Prepivot(ABC):
    """A way to rank resamples: by a tail probability of the form, or by the form itself."""

    needs_rows = False

    def __init__(self, form: Form) -> None:
        self.form = form
        self.moments = form.moments

    @property
    def workload(self) -> Workload:
        """The cost of `sort_keys` for one resample."""
        return Workload(4)

    def within(self, lowest: Floats, highest: Floats) -> Prepivot:
        """Perhaps a quicker one, whose first key is right only between these limits, by tail.

        A key outside them still lies on the right side of them.
        """
        return self

    @abstractmethod
    def sort_keys(self, values: Floats, estimates: Estimates, rows: Rows | None) -> SortKeys:
        """Rank resamples whose form has these ``values``. The last key is the form's own."""


class NoPrepivot(Prepivot):
    def sort_keys(self, values: Floats, estimates: Estimates, rows: Rows | None) -> SortKeys:
        return (self.form.key(values),)


class Analytic(Prepivot):
    """Ranks by a large-sample tail probability. It is kept in logs, so it never rounds to 0."""

    title: str

    @abstractmethod
    def log_tails(self, values: Floats, estimates: Estimates) -> Floats:
        """``log_tails[tail, resample]``, for a single axis of resamples."""

    @property
    def workload(self) -> Workload:
        return Workload(32)

    def sort_keys(self, values: Floats, estimates: Estimates, rows: Rows | None) -> SortKeys:
        own, flat = self.form.key(values), estimates.flattened()
        count = flat.theta.shape[-1]
        values = values.reshape(*values.shape[: values.ndim - estimates.theta.ndim + 2], count)
        parts = blocks_of(count, self.workload.block_size())
        cuts = (slice(part.start, part.stop) for part in parts)
        logs = np.concatenate([self.log_tails(values[..., c], flat.at(c)) for c in cuts], axis=-1)
        width = max(16 * self.form.tolerance.relative, 1e-9)
        return SortKey(-logs.reshape(own.values.shape), Tolerance(width, width)), own

    def doubtful_values(self, key: SortKey) -> Floats:
        """Turned values: none below the first reach this key, and all above the second."""
        return np.multiply.outer([-np.inf, np.inf], np.ones(key.values.shape))

    def pvalue(self, estimates: Estimates) -> float:
        """The large-sample p-value of one resample."""
        logs = self.log_tails(self.form.value(estimates), estimates)
        return min(1.0, len(logs) * float(np.exp(logs.min())))

    def single_effect_tails(self, t: Floats, log_upper: Callable[[Floats], Floats]) -> Floats:
        """For one effect every form is a monotone function of t, given the variances."""
        if self.form.is_signed and self.form.tails != (Tail.ABSOLUTE,):
            return log_upper(orient(t, self.form.tails))
        return np.log(2) + log_upper(np.abs(t)[None])

    def t(self, estimates: Estimates) -> Floats:
        return self.form.hypothesis.ratios(estimates)[0, 0]
