"""`ParameterScorer`: evaluate the prepivoted test statistic on a block of resamples.

The parameter gives each resample's estimates, the form reduces them to a test statistic T
(Fogarty 2021, equation 1), and the prepivot turns T into the keys by which resamples are ranked.
A block is the set of resamples that `resampling.run` evaluates at once.
"""

from collections.abc import Callable
from typing import Any

from robustperm._typing import Floats
from robustperm.forms.base import Form
from robustperm.forms.table import studentized_form
from robustperm.prepivots.base import NoPrepivot, Prepivot
from robustperm.resampling.run import Workload
from robustperm.resampling.tails import Scores
from robustperm.statistics.base import Rows
from robustperm.statistics.estimates import Estimates, Moments


class ParameterScorer:
    """The `Scorer` that `run_test` uses for a test of parameters.

    ``displacement`` (group, component) is subtracted from the observed estimates, but not from the
    resamples'. This tests a nonzero null value without changing the data. If the form's parameter
    only stands in for a statistic, as influence values do, ``on_observed`` gives the statistic's.
    """

    def __init__(
        self,
        prepivot: Prepivot,
        displacement: Floats | None,
        on_observed: Callable[[Moments], Estimates] | None = None,
    ) -> None:
        self.prepivot = prepivot
        self.form = prepivot.form
        self.parameter = self.form.hypothesis.parameter
        self.tails = self.form.tails
        self._displacement = displacement
        self._on_observed = on_observed
        self._tie_breaker = self._choose_tie_breaker()
        self._moments = max(prepivot.moments, self._tie_breaker.moments)

    def _choose_tie_breaker(self) -> Form:
        """Return the form that breaks ties in the tail probability.

        A bootstrap count takes few values, so ties are common. The studentized statistic breaks
        them. The form itself is used if there is no prepivot, or if the variance would need a
        jackknife that the test does not otherwise run.
        """
        needs_jackknife = (
            self.prepivot.moments == Moments.ESTIMATE and not self.parameter.traits.has_variance
        )
        if isinstance(self.prepivot, NoPrepivot) or needs_jackknife:
            return self.form
        return studentized_form(self.form)

    def within(self, lowest: Floats, highest: Floats) -> "ParameterScorer":
        """Return a scorer whose first key is right only in these limits; see `Prepivot.within`."""
        faster = self.prepivot.within(lowest, highest)
        if faster is self.prepivot:
            return self
        return ParameterScorer(faster, self._displacement, self._on_observed)

    def against(self, observed: Scores) -> "ParameterScorer":
        """Return a scorer whose keys serve only for comparison with the observed sample's."""
        observed_key = observed.sort_keys[0].values[..., 0]
        return self.within(observed_key, observed_key)

    @property
    def is_studentized(self) -> bool:
        """Whether the last sort key is free of the data's units."""
        return self._tie_breaker.moments > Moments.ESTIMATE and self.form.is_monotone_in_t

    @property
    def workload(self) -> Workload:
        """The cost of `score` for one resample."""
        estimating = self.parameter.workload(self._moments)
        prepivot = self.prepivot.workload
        at_least = estimating.at_least
        if self.prepivot.needs_rows:
            at_least = min(at_least, prepivot.at_least)
        forms = max(self.form.footprint, self._tie_breaker.footprint)
        return Workload(estimating.footprint + forms + prepivot.footprint, at_least)

    def score(self, resamples: Any) -> Scores:
        """Return the test statistics and sort keys of a block of resamples."""
        return self.score_estimates(*self.prepivot.evaluate(resamples, self._moments))

    def observed(self) -> tuple[Estimates, Rows | None]:
        """Return the observed estimates less the displacement, and the rows if they are needed."""
        if self._on_observed is None:
            estimates, rows = self.prepivot.evaluate_observed(self._moments)
        else:
            estimates = self.form.selected(self._on_observed(self._moments), self._moments)
            rows = self.prepivot.observed_rows
        if self._displacement is not None:
            estimates = estimates._replace(theta=estimates.theta - self._displacement[..., None])
        return estimates, rows

    def score_observed(self) -> Scores:
        """Return the test statistic and sort keys of the observed sample."""
        return self.score_estimates(*self.observed())

    def score_estimates(self, estimates: Estimates, rows: Rows | None) -> Scores:
        """Return the test statistics and sort keys of resamples with these estimates."""
        values = self.form.value(estimates)
        sort_keys = self.prepivot.sort_keys(values, estimates, rows)
        if self._tie_breaker is not self.form:
            sort_keys = (*sort_keys[:-1], self._tie_breaker.key(self._tie_breaker.value(estimates)))
        return Scores(values, sort_keys)
