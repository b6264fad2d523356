"""The result of testing that an effect is constant."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robustperm._options import check_probability
from robustperm._typing import Floats
from robustperm.diagnostics.caution import Caution
from robustperm.distances.constant_effect import AlignedTest, Method, Problem
from robustperm.distances.khmaladze import Khmaladze
from robustperm.engine.tails import SortKey, Tails
from robustperm.parameters.mean import Mean
from robustperm.parameters.shared.estimates import Moments
from robustperm.results import plots
from robustperm.results.base import Result, Wording
from robustperm.results.summary import Table, number
from robustperm.results.wording import joined


@dataclass(frozen=True, eq=False, repr=False)
class ConstantEffectResult(Result):
    """The result of `ConstantEffectTest` without subgroups."""

    _method: Method
    _problem: Problem
    _aligned: AlignedTest
    _raised: tuple[Caution, ...]

    @property
    def pvalue(self) -> float:
        """The permutation p-value; for ``"max_pvalue"`` the largest one, plus 0.0001."""
        return min(1.0, self._null.counts.pvalue + self._method.gamma)

    @property
    def params(self) -> pd.Series:
        """Each group's mean."""
        return self._groups()["mean"].rename("estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the means."""
        return self._groups()["se"]

    @property
    def effect(self) -> pd.Series:
        """The estimated shift: the difference of the means."""
        return self._effects()["effect"]

    @property
    def effect_se(self) -> pd.Series:
        """The standard error of the difference of the means."""
        return self._effects()["se"]

    def summary_frame(self) -> pd.DataFrame:
        """One row. ``aligned_at`` is the shift at which the statistic was read."""
        return self._effects().assign(aligned_at=self._aligned.shift, **self._headline())

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """The aligned distribution functions, and the process with its critical band.

        Pass two axes, or none, to get both; a single one gets the process. Its axes is returned.
        """
        critical = self.critical_value(check_probability("alpha", alpha))
        axes = plots.make_grid(ax, 2)
        (other, reference), shift = (
            self._layout.compared(self._problem.reference),
            self._aligned.shift,
        )
        samples = [x[0] for x in self._problem.pool.original_samples()]
        first, second = samples[:: -1 if self._problem.reference else 1]
        if len(axes) > 1:
            moved = f"{other} {'-' if shift >= 0 else '+'} {number(abs(shift))}"
            curves = [(reference, first), (moved, second - shift)]
            plots.distribution_functions(axes[0], curves, joined(self._layout.responses))
        plots.process(axes[-1], *self._process(), critical, alpha)
        return axes[-1]

    def _process(self) -> tuple[Floats, Floats, str]:
        if isinstance(self._aligned.scorer, Khmaladze):
            end = "top" if self._problem.alignment.unit < 0 else "bottom"
            return *self._aligned.scorer.process(), f"Transformed process, from the {end}"
        alignment = self._problem.alignment
        first, second = alignment.samples
        _, labels, starts = alignment.merge(second.mean() - first.mean())
        passed = np.append(starts[1:], len(labels))
        gaps = np.where(labels, 1 / len(second), -1 / len(first)).cumsum()[passed - 1]
        return passed / len(labels), gaps, "Gap between the distribution functions"

    def _groups(self) -> pd.DataFrame:
        means, errors = Mean(self._problem.pool).describe(Moments.VARIANCE)
        columns = {
            "n": self._layout.sizes,
            "mean": means[:, 0] + self._layout.origin,
            "se": errors[:, 0],
        }
        return pd.DataFrame(columns, self._layout.group_index())

    def _effects(self) -> pd.DataFrame:
        label = " - ".join(self._layout.compared(self._problem.reference))
        columns = {"effect": self._problem.mean_difference, "se": np.hypot(*self.bse)}
        return pd.DataFrame(columns, pd.Index([label], name="contrast"))

    @property
    def _tails(self) -> Tails:
        return self._aligned.scorer.tails

    def _key(self, values: Floats) -> SortKey:
        return self._aligned.scorer.key(values)

    def _level(self, alpha: float) -> float:
        return max(0.0, check_probability("alpha", alpha) - self._method.gamma)

    def _tables(self, alpha: float) -> list[Table]:
        effects = self._effects().assign(**{"aligned at": self._aligned.shift})
        return [Table.from_frame(self._groups()), Table.from_frame(effects)]

    def _wording(self) -> Wording:
        other, reference = self._layout.compared(self._problem.reference)
        response = joined(self._layout.responses)
        return Wording(
            title=f"{self._method.title} test of a constant effect on {response}",
            null=f"The distribution of {response} in {other} is that in {reference}, shifted by "
            "some constant.",
            alternative="They also differ in spread or shape, so the effect varies.",
            statistic=self._method.symbol,
            guarantee=self._method.guarantee,
        )

    @property
    def _cautions(self) -> tuple[Caution, ...]:
        return self._raised
