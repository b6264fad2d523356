"""The test that compares a parameter across independent groups."""

from typing import Any

from sklearn.base import BaseEstimator

from robustperm._options import check_choice, check_count
from robustperm.design.contrasts import against_reference, reference_position
from robustperm.design.inputs import read_design
from robustperm.estimators.settings import check_execution, check_n_resamples, check_sidedness
from robustperm.exceptions import RobustnessWarning, _warn
from robustperm.forms.base import Hypothesis
from robustperm.forms.table import FORMS
from robustperm.inference.plan import Plan
from robustperm.prepivot.table import resolve_prepivot
from robustperm.resampling.permutations import Permutations
from robustperm.resampling.seeds import resolve_seed
from robustperm.results.base import Layout
from robustperm.results.studentized import StudentizedResult
from robustperm.statistics.pool import Pool
from robustperm.statistics.table import resolve_statistic


class StudentizedPermutationTest(BaseEstimator):
    """Compare a parameter across independent groups that may differ in spread or shape."""

    def __init__(
        self,
        statistic: Any = "mean",
        *,
        form: str = "wald",
        prepivot: str | None = "auto",
        reference: Any = None,
        alternative: str = "two-sided",
        two_sided: str = "doubled",
        n_resamples: int | float = 9999,
        n_bootstrap: int = 499,
        missing: str = "drop",
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        random_state: Any = None,
    ) -> None:
        self.statistic = statistic
        self.form = form
        self.prepivot = prepivot
        self.reference = reference
        self.alternative = alternative
        self.two_sided = two_sided
        self.n_resamples = n_resamples
        self.n_bootstrap = n_bootstrap
        self.missing = missing
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def fit(self, y: Any, groups: Any = None, *, data: Any = None) -> StudentizedResult:
        """Run the test."""
        make_estimator = resolve_statistic(self.statistic)
        form_type = FORMS[check_choice("form", self.form, FORMS)]
        check_sidedness(self.alternative, self.two_sided)
        n_resamples = check_n_resamples(self.n_resamples)
        n_bootstrap = check_count("n_bootstrap", self.n_bootstrap)
        execution = check_execution(self.n_jobs, self.progress)
        design = read_design(y, groups, data, self.missing)
        if len(design.response.names) > 1 or design.response.ordinal:
            raise ValueError("The response must be one column of numbers.")
        levels = design.groups.levels
        contrasts = against_reference(levels, reference_position(self.reference, levels))
        estimator = make_estimator(Pool.from_design(design))
        form = form_type(Hypothesis(contrasts.matrix, estimator, self.alternative, self.two_sided))
        chain = resolve_prepivot(self.prepivot, form)
        seed = resolve_seed(self.random_state)
        scheme = Permutations(design.sizes, n_resamples, seed)
        if not (chain or form.is_pivotal):
            _warn(
                f"form={self.form!r} without a prepivot is not valid when the groups differ in "
                "spread or shape. Leave prepivot='auto' to make it so.",
                RobustnessWarning,
            )
        plan = Plan(
            scheme,
            estimator,
            form_type,
            chain,
            n_bootstrap,
            contrasts,
            self.alternative,
            self.two_sided,
            seed,
            execution,
        )
        return StudentizedResult(plan.run(), Layout.of(design), seed, plan)
