"""One test for each of many columns."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from robustperm._caution import Caution, warn_of
from robustperm._options import check_probability, listing
from robustperm._pickles import public
from robustperm._typing import Floats, Integers
from robustperm.estimators.column_plans import (
    FamilyPlan,
    as_differences,
    by_correlation,
    by_group,
    by_pairs,
    by_regression,
    naming_the_column,
    plans_on_scale,
)
from robustperm.estimators.correlation import CorrelationTest
from robustperm.estimators.paired import PairedPermutationTest
from robustperm.estimators.regression import RegressionPermutationTest
from robustperm.estimators.scorecard import check_outcome_tests, fit_outcomes
from robustperm.estimators.settings import (
    DEFAULT_MAX_RESAMPLES,
    warn_of_idle_limit,
)
from robustperm.estimators.studentized import StudentizedPermutationTest
from robustperm.exceptions import InputError, _warn
from robustperm.inputs.features import Family, Features
from robustperm.inputs.glm_families import read_family
from robustperm.inputs.keywords import Keywords
from robustperm.inputs.targets import is_a_table, is_continuous, refuse_unclear_target
from robustperm.multitest.adjustments import STEP_DOWN, adjust_pvalues, check_adjustment
from robustperm.multitest.column_estimates import ColumnEstimates, FittedFamily
from robustperm.multitest.column_tests import ColumnTests
from robustperm.plan import Plan, track
from robustperm.resampling.progress import progress_fraction, steps
from robustperm.resampling.tails import TailCounts
from robustperm.results.columns import ColumnTable, FeaturewiseResult
from robustperm.safeguards.cautions import NEEDS_A_PREPIVOT
from robustperm.safeguards.checks import check_direction, check_variance
from robustperm.safeguards.skewness import family_cautions
from robustperm.statistics.estimates import Moments

_READERS = {
    StudentizedPermutationTest: by_group,
    CorrelationTest: by_correlation,
    RegressionPermutationTest: by_regression,
    PairedPermutationTest: by_pairs,
}


def default_test(target: Any, is_measured: bool, keywords: Keywords) -> Any:
    if not is_measured:
        refuse_unclear_target(target)
        return StudentizedPermutationTest()
    is_plain = keywords.strata is None and keywords.clusters is None
    return CorrelationTest() if is_plain else RegressionPermutationTest()


class WrapsATest(BaseEstimator):
    """Lets ``test__statistic`` and the like be set while ``test`` is still None."""

    test: Any

    def set_params(self, **params: Any) -> Any:
        names = {key.split("__")[1] for key in params if key.startswith("test__")}
        if names and params.get("test", self.test) is None:
            tests = [kind() for kind in _READERS]
            params["test"] = next((x for x in tests if names <= set(vars(x))), tests[0])
        return super().set_params(**params)


@public
@dataclass(repr=False, eq=False)
class FeaturewiseTest(WrapsATest):
    """Run one test on every column, or each outcome's own test, with adjusted p-values.

    Parameters
    ----------
    test : optional
        The test of one column: a studentized, paired, correlation or regression test.
        By default it compares the groups' means, or for a continuous
        ``groups`` tests the correlation with it. In a regression each column is the response, and
        one coefficient is tested. With a ``family``, ``groups`` is the response instead, and each
        column is tested as a regressor beside the covariates.
        Or a dict from columns' names or formulas' left sides to studentized or distribution
        tests. Each of those outcomes then gets its own test, on its own complete rows.
    adjust : str or None, default "max_t"
        ``"max_t"`` is the step-down of Westfall and Young, with the columns on a common scale.
        For a dict of tests, which share no resamples, Holm's method takes its place.
        Any method of statsmodels' ``multipletests`` works, such as ``"fdr_bh"``.
    alpha : float, default 0.05
        The level at which you will reject. The two-stage methods of ``adjust`` depend on it.
    n_resamples, max_resamples
        Where not None, they take the place of the test's own. With ``n_resamples="auto"`` each
        column stops by itself, which lets Holm's and FDR adjustments work on many thousands.
    value, reference, alternative, two_sided, missing, n_jobs, progress, random_state
        Where not None, they take the place of the test's own.

    See Also
    --------
    PermutationSelector : The same tests as a step of a scikit-learn pipeline.

    Notes
    -----
    A column with missing values is tested on its own complete rows. Columns with the same gaps
    share their permutations and a step-down, and each such set gets its share of the level.

    Means, variances, quantiles, trimmed means, ``"wilcoxon"`` in two groups, Pearson's and
    Spearman's correlations and regressions run on many columns at once. Any other test costs about
    as much as running it on each column. A column with too few rows gets NaN and is not counted. An
    adjusted p-value is never below the raw one.

    A numeric ``groups`` counts as continuous if over half of its values are distinct, or if it has
    at least 11 distinct values of which one occurs just once, unless they run 0, 1, 2, ... or 1, 2,
    3, ... like class codes. For the selectors, any value that is not a whole number makes it
    continuous too. Other numbers are classes, but over 20 of them, or one that occurs just once,
    need a named ``test``.

    References
    ----------
    Westfall and Young (1993). Resampling-Based Multiple Testing.

    Besag and Clifford (1991). Sequential Monte Carlo p-values.

    Examples
    --------
    >>> import numpy as np, robustperm as rp
    >>> Y, groups = np.random.default_rng(0).normal(size=(60, 200)), np.arange(60) < 25
    >>> Y[groups, 7] += 2
    >>> result = rp.FeaturewiseTest(random_state=0).fit(Y, groups)
    >>> result.pvalue_adjusted.loc[lambda p: p <= 0.01].index.tolist()
    [7]
    >>> Test, df = rp.StudentizedPermutationTest, {"spend": np.exp(Y[:, 7]), "time": Y[:, 0]}
    >>> tests = {"spend": Test(compare="ratio"), "time": Test("median")}
    >>> rp.FeaturewiseTest(tests, random_state=0).fit(df, groups).pvalue_adjusted.lt(0.05).tolist()
    [True, False]
    """

    test: Any = None
    _: KW_ONLY
    adjust: str | None = "max_t"
    alpha: float = 0.05
    value: Any = None
    reference: Any = None
    alternative: str | None = None
    two_sided: str | None = None
    n_resamples: int | float | str | None = None
    max_resamples: int | None = None
    missing: str | None = None
    n_jobs: int | None = None
    progress: bool | str | None = None
    random_state: Any = None

    def fit(
        self,
        Y: Any,
        groups: Any = None,
        *,
        data: Any = None,
        strata: Any = None,
        clusters: Any = None,
        covariates: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
    ) -> Any:
        """Test each column.

        Parameters
        ----------
        Y : array, DataFrame, sparse matrix or str
            A column for each test, or a formula with the columns on its left. For a dict of
            tests, the frame that holds the outcomes; the other arguments may then name its columns.
        groups : array, Series or DataFrame, optional
            A label for each row. For a correlation it is the other variable, and for a regression
            the regressors, which ``covariates`` join. For pairs it holds the second values, laid
            out as ``Y``, unless ``Y`` holds differences. After a formula, the data may stand here.
        data, strata, clusters, covariates
            As in `StudentizedPermutationTest.fit`.
        weights, freq_weights
            Likewise, for a dict of tests.

        Returns
        -------
        FeaturewiseResult or ScorecardResult
            The second for a dict of tests.
        """
        keywords = Keywords(strata, clusters, covariates, weights, freq_weights)
        if isinstance(self.test, Mapping):
            alpha = check_probability("alpha", self.alpha)
            check_adjustment(self.adjust)
            check_outcome_tests(self.test)
            tests = {name: self._with_settings(test) for name, test in self.test.items()}
            return fit_outcomes(tests, Y, groups, data, keywords, self.adjust, alpha)
        if weights is not None or freq_weights is not None:
            raise ValueError(
                "Columns that share their resamples take no weights. Give each its test in a dict, "
                "as in FeaturewiseTest({'y': test}).fit(df, 'arm', weights='w')."
            )
        return self._fit(Y, groups, data, keywords, must_reach_alpha=True, keeps_data=True)

    def _fit(
        self,
        y: Any,
        groups: Any,
        data: Any,
        keywords: Keywords,
        must_reach_alpha: bool,
        keeps_data: bool = False,
    ) -> FeaturewiseResult:
        """Without ``keeps_data`` the result reads the user's own array, and must not outlive it."""
        alpha = check_probability("alpha", self.alpha)
        check_adjustment(self.adjust)
        # Two vectors are more likely two samples, passed by mistake, than a correlation.
        default = StudentizedPermutationTest()
        if self.test is None and groups is not None and is_a_table(y):
            default = default_test(groups, is_continuous(groups), keywords)
        test = self._single_test(default)
        read = next(read for kind, read in _READERS.items() if isinstance(test, kind))
        features, families, plan_of = read(test, y, groups, data, keywords)
        if getattr(test, "compare", "difference") != "difference":
            plan_of = partial(naming_the_column, plan_of, features)
        planned = self._plans(plan_of, features, families)
        on_scale = plans_on_scale(plan_of, features, families, planned)
        planned = [as_differences(each) for each in planned] if on_scale else planned
        self._check(planned[0].plan)
        if keeps_data:
            features = replace(features, matrix=copy.deepcopy(features.matrix))
        _, plan, layout, *_ = max(planned, key=lambda each: len(each.rows))
        found = ColumnTable.empty(len(features.names), len(plan.contrasts.labels))
        counts, cautions = [len(each.columns) for each in planned], list[Caution]()
        tested = []
        with track(plan, sum(counts), " columns"):
            for columns, template, own_layout, rows, units in steps(planned, counts):
                tests = ColumnTests(template, features, rows, units)
                tested.append(FittedFamily(columns, tests, own_layout.sizes))
                _fill(found, columns, tests, sum(counts), self.adjust == STEP_DOWN)
                cautions = cautions or [
                    caution._replace(text=f"In at least one column: {caution.text}")
                    for caution in tests.cautions
                    if caution not in template.cautions
                ]
        for column, own in on_scale.items():
            shown = own.scale.back_transformed_with_errors(*own.effects)
            found.effects[column], found.errors[column] = (x[:, 0] for x in shown)
        cautions += plan.cautions
        cautions += [] if plan.prepivots.is_asymptotically_valid(plan.form) else [NEEDS_A_PREPIVOT]
        cautions += family_cautions(found.is_skewed) if self.adjust else []
        if self.adjust != STEP_DOWN:
            found.adjusted[:] = adjust_pvalues(found.pvalue, self.adjust, alpha)
        if read in (by_group, by_pairs):  # The others' components name a coefficient.
            plan = replace(plan, components=layout.responses)
        names, seed = features.names.copy(), plan.prepivots.seed
        estimates = ColumnEstimates(tested, on_scale, len(names))
        has_intervals = read_family(getattr(test, "family", None)) is None
        result = FeaturewiseResult(
            found, names, layout, plan, self.adjust, seed, tuple(cautions), estimates, has_intervals
        )
        warn_of(cautions)
        if must_reach_alpha and not result.exact and (shortfall := result._shortfall(alpha)):
            _warn(shortfall)
        return result

    def _single_test(self, default: Any) -> Any:
        test = default if self.test is None else self.test
        if not any(isinstance(test, kind) for kind in _READERS):
            kinds = ", ".join(kind.__name__ for kind in _READERS)
            raise TypeError(f"test must be a {kinds} or None, or a dict of tests; got {test!r}.")
        return self._with_settings(test)

    def _with_settings(self, test: Any) -> Any:
        """A copy, in which this object's settings take the place of the test's own."""
        test = copy.copy(test)
        for name in ("reference", "value"):
            if getattr(self, name) is not None and name not in vars(test):
                raise ValueError(f"A {type(test).__name__} takes no {name}.")
        for name, value in vars(self).items():
            if value is not None and name in test.get_params(deep=False):
                setattr(test, name, value)
        # The test itself cannot tell this one value from its default.
        if self.max_resamples == DEFAULT_MAX_RESAMPLES and test.n_resamples != "auto":
            warn_of_idle_limit(test.n_resamples, test.max_resamples)
        return test

    def _plans(
        self, plan_of: Callable[[Family], FamilyPlan], features: Features, families: list[Family]
    ) -> list[FamilyPlan]:
        """A plan for each family. One whose gaps leave too few rows does not stop the others."""
        plans, failures = [], []
        for family in sorted(families, key=lambda family: -len(family.rows)):
            try:
                plans.append(plan_of(family))
            except InputError:
                raise
            except ValueError as error:
                failures.append((family, error))
        if not plans or (failures and len(failures[0][0].rows) == len(features.groups)):
            raise failures[0][1]
        if failures:
            names = features.names[np.concatenate([family.columns for family, _ in failures])]
            _warn(f"The p-values of {listing(names, 5)} are NaN. {failures[0][1]}")
        return plans

    def _check(self, plan: Plan) -> None:
        check_direction(plan)
        check_variance(plan)
        if plan.observed.dimension > 1:
            raise ValueError("FeaturewiseTest needs a statistic that gives one number per group.")
        if self.adjust == STEP_DOWN and (
            plan.moments == Moments.ESTIMATE
            or not plan.prepivots.is_asymptotically_valid(plan.form)
        ):
            raise ValueError(
                "adjust='max_t' compares studentized statistics across columns, and this test has "
                "none. Use form='auto', or adjust='holm'."
            )


def _fill(
    found: ColumnTable, columns: Integers, tests: ColumnTests, n_tested: int, steps_down: bool
) -> None:
    scheme = tests.template.scheme
    with progress_fraction(0.1):
        observed = tests.observe(columns)
    counted: Integers = np.full(len(columns), scheme.count)
    stepped: Floats = np.zeros(len(columns))
    with progress_fraction(1.0 if scheme.sequential is None else 0.5 * steps_down):
        if steps_down or scheme.sequential is None:
            reached, stepped = tests.count(columns, observed, steps_down)
    found.n_resamples[columns] = counted
    if scheme.sequential is not None:
        reached, counted = tests.count_sequentially(columns, scheme.sequential.max_resamples)
        found.n_resamples[columns] = np.minimum(counted + 1, scheme.sequential.max_resamples)
    counts = [
        TailCounts.from_counts(np.array([n, n]), total, scheme.exact)
        for n, total in zip(reached.T, counted.tolist(), strict=True)
    ]
    own, errors = np.array([(each.pvalue, each.pvalue_se) for each in counts]).T
    is_replaced = observed.replaces_permutation | (observed.safeguard > own)
    found.statistic[columns], found.oriented[columns] = observed.statistic, observed.oriented
    found.effects[columns], found.errors[columns] = observed.effects, observed.errors
    found.nobs[columns], found.n_sharing[columns] = (
        tests.template.observed.pool.n_rows,
        len(columns),
    )
    found.pvalue[columns] = np.where(is_replaced, observed.safeguard, own)
    found.pvalue_se[columns] = np.where(is_replaced, observed.safeguard_se, errors)
    found.is_skewed[columns] = observed.is_skewed
    found.has_safeguard[columns] = observed.safeguard > 0
    stepped = np.maximum(stepped, found.pvalue[columns])
    found.adjusted[columns] = np.minimum(1.0, stepped * (n_tested / len(columns)))
