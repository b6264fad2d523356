"""A test, fully specified, that can be run again for intervals and comparisons."""

from dataclasses import dataclass

from robustperm.design.contrasts import Contrasts
from robustperm.forms.base import Form, Hypothesis
from robustperm.inference.scorer import ParameterScorer
from robustperm.prepivot.table import build_ranking
from robustperm.resampling.engine import Outcome, run_test
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.workers import Execution
from robustperm.statistics.base import Estimator


@dataclass(frozen=True)
class Plan:
    """The four choices (scheme, estimator, form, prepivots) and the hypothesis."""

    scheme: Scheme
    estimator: Estimator
    form_type: type[Form]
    prepivots: tuple[str, ...]
    n_bootstrap: int
    contrasts: Contrasts
    alternative: str
    two_sided: str
    seed: int
    execution: Execution

    def form(self) -> Form:
        return self.form_type(
            Hypothesis(self.contrasts.matrix, self.estimator, self.alternative, self.two_sided)
        )

    def scorer(self) -> ParameterScorer:
        return ParameterScorer(
            build_ranking(self.form(), self.prepivots, self.n_bootstrap, self.seed)
        )

    def run(self) -> Outcome:
        return run_test(self.scheme, self.scorer(), self.execution)
