"""A statistic, a form and a prepivot together score a block of resamples."""

from typing import Any

from robustperm._typing import Floats
from robustperm.engine.run import Workload
from robustperm.engine.tails import Scores
from robustperm.forms.base import Form
from robustperm.forms.table import studentized_twin
from robustperm.parameters.base import Rows
from robustperm.parameters.shared.estimates import Estimates, Order
from robustperm.prepivot.base import Ranking, Unpivoted


class ParameterScorer:
    """``displacement[group, component]`` is taken off the observed estimates alone."""

    def __init__(self, ranking: Ranking, displacement: Floats | None) -> None:
        self.ranking, self.form = ranking, ranking.form
        self.estimator = self.form.hypothesis.estimator
        self.tails = self.form.tails
        self._displacement = displacement
        self._tie_breaker = self._choose_tie_breaker()
        self._order = max(ranking.order, self._tie_breaker.order)

    def _choose_tie_breaker(self) -> Form:
        """A count of draws takes few values, so the studentized statistic breaks its ties."""
        by_jackknife = self.ranking.order == Order.ESTIMATE and not self.estimator.has_variance
        if isinstance(self.ranking, Unpivoted) or by_jackknife:
            return self.form
        return studentized_twin(self.form)

    @property
    def is_studentized(self) -> bool:
        """Whether the last key of the evidence is free of the data's units."""
        return self._tie_breaker.order > Order.ESTIMATE

    @property
    def workload(self) -> Workload:
        estimating, ranking = self.estimator.workload(self._order), self.ranking.workload
        at_least = estimating.at_least
        if self.ranking.needs_rows:
            at_least = min(at_least, ranking.at_least)
        forms = max(self.form.footprint, self._tie_breaker.footprint)
        return Workload(estimating.footprint + forms + ranking.footprint, at_least)

    def score(self, resamples: Any) -> Scores:
        rows = self.estimator.pool.rows(resamples) if self.ranking.needs_rows else None
        return self.score_estimates(self.estimator.on_splits(resamples, self._order), rows)

    def observed(self) -> tuple[Estimates, Rows | None]:
        estimates, pool = self.estimator.on_observed(self._order), self.estimator.pool
        if self._displacement is not None:
            estimates = estimates._replace(theta=estimates.theta - self._displacement[..., None])
        return estimates, pool.rows(pool.observed) if self.ranking.needs_rows else None

    def score_observed(self) -> Scores:
        return self.score_estimates(*self.observed())

    def score_estimates(self, estimates: Estimates, rows: Rows | None) -> Scores:
        values = self.form.value(estimates)
        evidence = self.ranking.evidence(values, estimates, rows)
        if self._tie_breaker is not self.form:
            evidence = (*evidence[:-1], self._tie_breaker.key(self._tie_breaker.value(estimates)))
        return Scores(values, evidence)
