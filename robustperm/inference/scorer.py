"""A statistic, a form and a prepivot together score a block of resamples."""

from typing import Any

from robustperm.forms.wald import Wald
from robustperm.prepivot.base import Ranking
from robustperm.resampling.engine import Workload
from robustperm.resampling.tails import Scores
from robustperm.statistics.base import Rows
from robustperm.statistics.estimates import Estimates


class ParameterScorer:
    def __init__(self, ranking: Ranking) -> None:
        self.ranking, self.form = ranking, ranking.form
        self.estimator = self.form.hypothesis.estimator
        self.tails = self.form.tails
        # A count of draws takes few values, so the studentized statistic breaks its ties.
        needs_tie_breaker = ranking.description and not self.form.is_pivotal
        self._tie_breaker = Wald(self.form.hypothesis) if needs_tie_breaker else None
        self._order = max(ranking.order, (self._tie_breaker or ranking).order)

    @property
    def workload(self) -> Workload:
        estimating, ranking = self.estimator.workload, self.ranking.workload
        at_least = (ranking if self.ranking.needs_rows else estimating).at_least
        return Workload(estimating.footprint + ranking.footprint, at_least)

    def score(self, resamples: Any) -> Scores:
        if not self.ranking.needs_rows:
            return self._score(self.estimator.on_splits(resamples, self._order), None)
        rows = resamples.rows()
        return self._score(self.estimator.on_rows(rows, self._order), rows)

    def score_observed(self) -> Scores:
        return self.score(self.estimator.pool.observed)

    def _score(self, estimates: Estimates, rows: Rows | None) -> Scores:
        values = self.form.value(estimates)
        evidence = self.ranking.evidence(values, estimates, rows)
        if self._tie_breaker is not None:
            evidence = (*evidence[:-1], self._tie_breaker.key(self._tie_breaker.value(estimates)))
        return Scores(values, evidence)
