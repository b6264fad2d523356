"""A statistic, a form and a prepivot together score a block of resamples."""

from typing import Any

from robustperm._typing import Floats
from robustperm.forms.base import Form
from robustperm.forms.table import studentized_twin
from robustperm.prepivots.base import NoPrepivot, Prepivot
from robustperm.resampling.run import Workload
from robustperm.resampling.tails import Scores
from robustperm.statistics.base import Rows
from robustperm.statistics.estimates import Estimates, Moments


class ParameterScorer:
    """``displacement[group, component]`` is taken off the observed estimates alone."""

    def __init__(self, prepivot: Prepivot, displacement: Floats | None) -> None:
        self.prepivot, self.form = prepivot, prepivot.form
        self.parameter = self.form.hypothesis.parameter
        self.tails = self.form.tails
        self._displacement = displacement
        self._tie_breaker = self._choose_tie_breaker()
        self._moments = max(prepivot.moments, self._tie_breaker.moments)

    def _choose_tie_breaker(self) -> Form:
        """A count of draws takes few values, so the studentized statistic breaks its ties."""
        by_jackknife = (
            self.prepivot.moments == Moments.ESTIMATE and not self.parameter.traits.has_variance
        )
        if isinstance(self.prepivot, NoPrepivot) or by_jackknife:
            return self.form
        return studentized_twin(self.form)

    def within(self, lowest: Floats, highest: Floats) -> "ParameterScorer":
        """See `Prepivot.within`."""
        quicker = self.prepivot.within(lowest, highest)
        return self if quicker is self.prepivot else ParameterScorer(quicker, self._displacement)

    def against(self, observed: Scores) -> "ParameterScorer":
        """One that only tells how each resample compares with the data."""
        own = observed.sort_keys[0].values[..., 0]
        return self.within(own, own)

    @property
    def is_studentized(self) -> bool:
        """Whether the last sort key is free of the data's units."""
        return self._tie_breaker.moments > Moments.ESTIMATE and self.form.is_monotone_in_t

    @property
    def workload(self) -> Workload:
        estimating, prepivot = self.parameter.workload(self._moments), self.prepivot.workload
        at_least = estimating.at_least
        if self.prepivot.needs_rows:
            at_least = min(at_least, prepivot.at_least)
        forms = max(self.form.footprint, self._tie_breaker.footprint)
        return Workload(estimating.footprint + forms + prepivot.footprint, at_least)

    def score(self, resamples: Any) -> Scores:
        rows = self.parameter.pool.rows(resamples) if self.prepivot.needs_rows else None
        return self.score_estimates(self.parameter.on_splits(resamples, self._moments), rows)

    def observed(self) -> tuple[Estimates, Rows | None]:
        estimates, pool = self.parameter.on_observed(self._moments), self.parameter.pool
        if self._displacement is not None:
            estimates = estimates._replace(theta=estimates.theta - self._displacement[..., None])
        return estimates, pool.rows(pool.observed) if self.prepivot.needs_rows else None

    def score_observed(self) -> Scores:
        return self.score_estimates(*self.observed())

    def score_estimates(self, estimates: Estimates, rows: Rows | None) -> Scores:
        values = self.form.value(estimates)
        sort_keys = self.prepivot.sort_keys(values, estimates, rows)
        if self._tie_breaker is not self.form:
            sort_keys = (*sort_keys[:-1], self._tie_breaker.key(self._tie_breaker.value(estimates)))
        return Scores(values, sort_keys)
