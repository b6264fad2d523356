"""`Prepivot`: the interface for replacing a test statistic by its estimated tail probability.

Let T be the test statistic (the form), and F an estimate of its null distribution function from
the same sample. A prepivoted test permutes F(T) in place of T, and estimates F anew in every
permutation. If F is consistent under both sampling and permutation, and T has continuous limits,
F(T) is asymptotically uniform under both. The test is then asymptotically valid even if T is not
pivotal (Fogarty 2021, section 3.1, theorem 2 and corollary 1). The code works with the complement,
the large-sample p-value 1 - F(T), which gives the same test (section 3.2).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from robustperm._typing import Floats
from robustperm.forms.base import Form
from robustperm.resampling.run import Workload, blocks_of
from robustperm.resampling.tails import SortKey, SortKeys, Tail, Tolerance, orient
from robustperm.statistics.base import Rows
from robustperm.statistics.estimates import Estimates, Moments


class Prepivot(ABC):
    """A ranking of resamples, by a tail probability of the test statistic or by its value."""

    needs_rows = False  # Whether `sort_keys` needs the resampled data, besides their estimates.

    def __init__(self, form: Form) -> None:
        self.form = form
        self.moments = form.moments

    @property
    def workload(self) -> Workload:
        """The approximate memory that `sort_keys` takes for one resample, in 8-byte words."""
        return Workload(4)

    def within(self, lowest: Floats, highest: Floats) -> Prepivot:
        """Return a prepivot, possibly faster, whose first key is right only between these limits.

        A key outside the limits stays on the correct side of them. Shapes: limits (tail,).
        """
        return self

    def evaluate(self, resamples: Any, moments: Moments) -> tuple[Estimates, Rows | None]:
        """Return the estimates of a block of resamples, and the rows if `sort_keys` needs them."""
        parameter = self.form.hypothesis.parameter
        rows = parameter.pool.rows(resamples) if self.needs_rows else None
        return parameter.on_splits(resamples, moments), rows

    def evaluate_observed(self, moments: Moments) -> tuple[Estimates, Rows | None]:
        """Return what `evaluate` does, for the observed sample."""
        parameter = self.form.hypothesis.parameter
        return parameter.on_observed(moments), self.observed_rows

    @property
    def observed_rows(self) -> Rows | None:
        return self.form.hypothesis.parameter.pool.observed_rows if self.needs_rows else None

    @abstractmethod
    def sort_keys(self, values: Floats, estimates: Estimates, rows: Rows | None) -> SortKeys:
        """Return the keys that rank resamples whose test statistics are ``values``.

        The last key is the test statistic itself, which breaks ties in the others.
        """


class NoPrepivot(Prepivot):
    """The ranking by the test statistic itself."""

    def sort_keys(self, values: Floats, estimates: Estimates, rows: Rows | None) -> SortKeys:
        return (self.form.key(values),)


class Analytic(Prepivot):
    """The ranking by -log(1 - F(T)), for a large-sample F. Logarithms avoid underflow to 0."""

    title: str  # The name that a summary prints.

    @abstractmethod
    def log_tails(self, values: Floats, estimates: Estimates) -> Floats:
        """Return the log tail probabilities. Shapes: result (tail, resample)."""

    @property
    def workload(self) -> Workload:
        return Workload(32)

    def sort_keys(self, values: Floats, estimates: Estimates, rows: Rows | None) -> SortKeys:
        form_key = self.form.key(values)
        # Under a bootstrap, the resamples have two axes: (permutation, draw). Flatten them.
        flat = estimates.flattened()
        count = flat.theta.shape[-1]
        values = values.reshape(*values.shape[: values.ndim - estimates.theta.ndim + 2], count)
        blocks = blocks_of(count, self.workload.block_size())
        slices = (slice(block.start, block.stop) for block in blocks)
        logs = np.concatenate([self.log_tails(values[..., s], flat.at(s)) for s in slices], axis=-1)
        # The tail probability amplifies the statistic's rounding error, so its ties are wider.
        width = max(16 * self.form.tolerance.relative, 1e-9)
        return SortKey(-logs.reshape(form_key.values.shape), Tolerance(width, width)), form_key

    def undecided_range(self, key: SortKey) -> Floats:
        """Return the range of the oriented statistic in which its tail probability is needed.

        A resample below the range is less extreme than ``key``, and one above it is more extreme.
        The default is the whole line. Shapes: result (2, *key.values.shape).
        """
        return np.multiply.outer([-np.inf, np.inf], np.ones(key.values.shape))

    def pvalue(self, estimates: Estimates) -> float:
        """Return one sample's large-sample p-value. With two tails, double the smaller, up to 1."""
        logs = self.log_tails(self.form.value(estimates), estimates)
        return min(1.0, len(logs) * float(np.exp(logs.min())))

    def single_effect_tails(self, t: Floats, log_upper: Callable[[Floats], Floats]) -> Floats:
        """Return `log_tails` for one effect, from the log upper tail of a symmetric t.

        That is the tail of t or -t or, if the form ignores the sign, twice the tail of |t|.
        For one effect, every built-in form is a monotone function of t or |t|, given the variances.
        """
        if self.form.is_signed and self.form.tails != (Tail.ABSOLUTE,):
            return log_upper(orient(t, self.form.tails))
        return np.log(2) + log_upper(np.abs(t)[None])

    def t(self, estimates: Estimates) -> Floats:
        """Return the single effect over its standard error, for each resample."""
        return self.form.hypothesis.ratios(estimates)[0, 0]
