"""The test for several visits of each subject."""

from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from robustperm._options import check_choice, check_number
from robustperm._pickles import public
from robustperm.designs.scales import DIFFERENCE, resolve_scale
from robustperm.designs.visits import Visits
from robustperm.estimators.automatic_form import form_for_visits
from robustperm.estimators.incomplete import obstacle_in_settings
from robustperm.estimators.outcomes import visits_result
from robustperm.estimators.planner import may_move_origin
from robustperm.estimators.scales import checked_scale
from robustperm.estimators.settings import (
    Settings,
    check_automatic,
    with_experiment,
)
from robustperm.forms.maxima import MaxT
from robustperm.forms.two_way import TwoWayF
from robustperm.forms.wald import Wald
from robustperm.inputs.contrasts import Contrasts
from robustperm.inputs.factorial import Factorial, Term
from robustperm.inputs.keywords import Keywords
from robustperm.inputs.repeated import MAX_CELLS, Options, Repeated, read_repeated
from robustperm.plan import Plan
from robustperm.prepivots.gaussian import Gaussian
from robustperm.resampling.scheme import Scheme
from robustperm.results.repeated import RepeatedResult, cell_table, repeated_layout
from robustperm.safeguards.cautions import too_few_subjects
from robustperm.safeguards.checks import check_attainable
from robustperm.safeguards.rule import fit_plans
from robustperm.scaled_plan import with_scale
from robustperm.statistics.base import Parameter
from robustperm.statistics.estimates import Moments
from robustperm.statistics.table import for_response, resolve_statistic

_MOST_PAIRS_IN_A_MAXIMUM = 50  # Of visits. Its prepivot's cost grows with their square.

Resampled = Callable[..., tuple[Scheme, Parameter]]  # As `Visits.of_term`.


@public
@dataclass(repr=False, eq=False)
class RepeatedMeasuresTest(BaseEstimator):
    """Compare a statistic over the visits of the same subjects, and across groups of subjects.

    It assumes neither sphericity nor equal covariances. Each term is tested by the Wald statistic
    with each group's own covariance matrix.

    Parameters
    ----------
    scheme : {"auto", "pooled"}, default "auto"
        ``"auto"`` permutes whole subjects for a term with a between factor, and flips the signs of
        their contrasts for the others; for a statistic other than the mean, it shuffles each
        subject's visits. ``"pooled"`` shuffles all values, as R's MANOVA.RM does for means.
    statistic : str, object or callable, default "mean"
        Any statistic of a group, as in `StudentizedPermutationTest`, taken at each visit.
        ``"wilcoxon"`` gives the relative effects of all the groups at all the visits.
    compare : str, default "difference"
        As in `StudentizedPermutationTest`. A ratio takes contrasts of the logarithms.
    form : {"auto", "wald", "max_t"}, default "auto"
        ``"max_t"`` takes the largest t of the term's effects. ``"auto"`` is the Wald statistic, or
        the two-way F with Huynh and Feldt's test for few subjects, or ``"max_t"`` for a one-sided
        test of several effects.
    prepivot : {"auto", None}, default "auto"
        ``"auto"`` takes a second opinion where the data cast doubt on the test, and reports the
        larger p-value. ``None`` does not, and nor does the pooled scheme.
    value : float, optional
        For a design with one effect, its value under the null.
    reference, alternative, two_sided
        As in `StudentizedPermutationTest`.
    missing : {"auto", "drop", "keep", "raise"}, default "auto"
        For a difference of means, ``"auto"`` uses every observed visit, which is valid if visits
        are missing at random. For other tests it drops incomplete subjects with a warning, up to a
        tenth of the observed values. ``"drop"`` always drops them. ``"keep"`` also keeps a subject
        who lacks a covariate, which needs random assignment.
    n_resamples, max_resamples, n_jobs, progress, random_state
        As in `StudentizedPermutationTest`.

    See Also
    --------
    PairedPermutationTest : For two visits, also by medians and ranks.
    RegressionPermutationTest : For a crossover, with the subjects as strata and clusters.

    Notes
    -----
    Where ``form="wald"`` cannot be computed for lack of subjects, ``"max_t"`` is used, with a
    caution. With covariates the table of groups and visits is adjusted, while a term that compares
    only visits is not, so its effects need not equal that table's differences.

    With missed visits, a subject with only covariates counts in their overall mean, and the EM
    algorithm stops after 500 steps at the latest. If a resample leaves a group too few subjects,
    its regression leaves out the last predictors until one degree of freedom remains, and any that
    the others explain. A visit with one subject gets that value, and one with none the median of
    all groups there. Neither has a variance, which tends to make the test cautious.

    References
    ----------
    Friedrich, Brunner and Pauly (2017). Permuting longitudinal data in spite of the dependencies.

    Examples
    --------
    >>> import robustperm as rp
    >>> visits = [[5, 7, 8], [3, 4, 7], [6, 6, 9], [4, 7, 7], [5, 8, 9], [2, 2, 6]]
    >>> result = rp.RepeatedMeasuresTest(random_state=0).fit(visits)
    >>> result.effect.round(2).to_dict(), result.pvalue < 0.01
    ({'y2 - y1': 1.5, 'y3 - y1': 3.5}, True)
    """

    scheme: str = "auto"
    _: KW_ONLY
    compare: str = "difference"
    statistic: Any = "mean"
    form: str = "auto"
    prepivot: str | None = "auto"
    value: float | None = None
    reference: Any = None
    alternative: str = "two-sided"
    two_sided: str = "doubled"
    n_resamples: int | float | str = 9999
    max_resamples: int = 1_000_000
    missing: str = "auto"
    n_jobs: int | None = None
    progress: bool | str = "auto"
    random_state: Any = None

    def fit(
        self,
        y: Any,
        groups: Any = None,
        *,
        data: Any = None,
        clusters: Any = None,
        covariates: Any = None,
    ) -> Any:
        """Run the test. Neither the test nor the data are changed.

        Parameters
        ----------
        y : str, array or DataFrame
            A formula such as ``"y ~ arm * visit | subject"`` on long data, where the factors that
            vary within subjects are found from the data. Or wide data, with a row for each subject
            and a column for each visit; several levels of column labels are several factors.
        groups : array, Series or DataFrame, optional
            For wide data, each subject's group, or a column for each between factor. After a
            formula, the data may stand here.
        data : DataFrame, optional
            The pandas, polars or pyarrow frame of a formula.
        clusters, covariates : optional
            As in `StudentizedPermutationTest.fit`, with one value for each subject. In long data
            it stands in each of the subject's rows. Covariates adjust comparisons of groups.

        Returns
        -------
        RepeatedResult or VisitsResult
            The second if there is just one term. ``nobs`` and ``n_dropped`` count subjects.
        """
        check_choice("scheme", self.scheme, ("auto", "pooled"))
        check_choice("form", self.form, ("auto", "wald", "max_t"))
        if self.value is not None:
            check_number("value", self.value)
        make = resolve_statistic(self.statistic, for_cells=True)
        settings = Settings.of(
            self,
            check_automatic(self.prepivot),
            make_parameter=make,
            scale=resolve_scale(self.compare),
        )
        obstacle = obstacle_in_settings(self)
        if self.scheme == "pooled":
            obstacle += " scheme='pooled' needs complete subjects; use 'auto'."
        options = Options(self.missing, obstacle.strip(), may_move_origin(self))
        found = read_repeated(y, groups, data, options, Keywords(None, clusters, covariates))
        layout = with_experiment(repeated_layout(found), found.experiment)
        make = for_response(make, self.statistic, found.censored)
        visits = Visits(make, found, layout.levels, self.scheme == "pooled")
        parameter = visits.by_cell
        result_of, cautions = visits_result(found, parameter)
        settings = replace(settings, scale=checked_scale(settings.scale, parameter, layout.levels))
        plans = plan_visits(self, settings, found, visits)
        plans = {name: replace(x, cautions=(*x.cautions, *cautions)) for name, x in plans.items()}
        estimates, errors = parameter.describe(Moments.VARIANCE)
        if parameter.traits.is_location:
            estimates = estimates + found.origin
        cells = cell_table(found, estimates, errors, parameter.traits.name)
        results = [
            result_of(fit, layout, settings.seed, cells) for fit in fit_plans(list(plans.values()))
        ]
        if len(results) == 1:
            return results[0]
        simple = partial(_simple_effects, settings, found, visits, self.reference, self.scheme)
        return RepeatedResult(dict(zip(plans, results, strict=True)), (), simple)


def plan_visits(test: Any, settings: Settings, data: Repeated, visits: Visits) -> dict[str, Plan]:
    plans = {
        ":".join(str(data.factors[f]) for f in term): _of_term(test, settings, data, visits, term)
        for term in data.terms
    }
    if test.value is None:
        return plans
    if sum(plan.null.size for plan in plans.values()) > 1:
        raise ValueError("value needs a design with one effect. For margins, see equivalence().")
    ((name, plan),) = plans.items()
    null = np.full((1, 1), settings.scale.to_link(float(test.value), "value"))
    check_attainable(plan, null, "value")
    return {name: replace(plan, null=null)}


def _by_form(settings: Settings, scheme: str) -> tuple[Settings, Settings]:
    """For a Wald statistic, and for a maximum."""
    # The pooled scheme stays the published test. The Gaussian prepivot makes a maximum valid.
    automatic = settings.prepivots.automatic
    prepivots = replace(settings.prepivots, automatic=automatic and scheme != "pooled")
    of_maximum = replace(prepivots, analytic=Gaussian if automatic else None)
    maximum = replace(settings, form_type=MaxT, prepivots=of_maximum)
    return replace(settings, prepivots=prepivots), maximum


def _simple_effects(
    settings: Settings,
    data: Repeated,
    visits: Visits,
    reference: Any,
    scheme: str,
    by: Any,
    at: Any,
) -> tuple[Plan, list[dict[Hashable, Hashable]]]:
    """For ``comparisons(by=...)``: one plan, and the levels at which each of its effects lies."""
    everywhere, n_between = _all_factors(data), len(data.between.names)
    compared, chosen = everywhere.parse_by_and_at(by, at)
    first, sides = everywhere.references(reference).get(compared), []
    for side, start in ((data.between, 0), (data.within, n_between)):
        own = range(start, start + len(side.names))
        levels = {f - start: x for f, x in chosen.items() if f in own}
        sides.append(
            side.simple_effects(compared - start if compared in own else None, levels, first)
        )
    (between, of_groups), (within, of_visits) = sides
    scale, has_between = settings.scale, compared < n_between
    if scale.name == "standardized" and n_between and not has_between:
        raise ValueError(
            "Standardized changes share one spread across the groups, so they cannot be compared "
            "group by group. Fit each group by itself, or use compare='difference'."
        )
    plan = _of_contrasts(
        _by_form(settings, scheme)[1], visits.of_term, between, within, has_between
    )
    names = [everywhere.names[f] for f in chosen]
    return plan, [{x: (a | b)[x] for x in names} for a in of_groups for b in of_visits]


def _all_factors(data: Repeated) -> Factorial:
    """The between factors and then the within ones, for looking up their names and levels."""
    between, within = data.between, data.within
    return Factorial(between.names + within.names, between.levels + within.levels, within.cells, ())


def _of_term(test: Any, settings: Settings, data: Repeated, visits: Visits, term: Term) -> Plan:
    wald, maximum = _by_form(settings, test.scheme)
    first = maximum if test.form == "max_t" else wald
    plan_with = partial(_plan, data, term, test.reference, visits.of_term, maximum)
    plan = plan_with(first, every_pair=False)
    d, cautions = plan.observed.dimension, plan.cautions
    form = form_for_visits(plan) if test.form == "auto" else first.form_type
    if form is TwoWayF and test.scheme != "pooled":
        is_standardized = settings.scale.name == "standardized"  # Its pseudo-values are flipped.
        resampled = visits.of_term if is_standardized else visits.of_few_subjects
        two_way = replace(wald, form_type=TwoWayF)
        return _plan(data, term, test.reference, resampled, maximum, two_way, every_pair=False)
    if form is not MaxT:
        if Wald.can_estimate(plan.hypothesis):
            return plan
        cautions = (too_few_subjects(d),)
    # Between two visits other than the reference, a side would have no direction.
    if settings.alternative == "two-sided" and d * (d + 1) // 2 <= _MOST_PAIRS_IN_A_MAXIMUM:
        plan = plan_with(maximum, every_pair=True)
    return replace(plan, form_type=MaxT, prepivots=maximum.prepivots, cautions=cautions)


def _plan(
    data: Repeated,
    term: Term,
    reference: Any,
    resampled: Resampled,
    maximum: Settings,
    settings: Settings,
    every_pair: bool,
) -> Plan:
    """``maximum`` serves the plan with every pair of visits, which a result may ask for later."""
    between, within = (
        _contrasts(reference, data, side, own, every_pair)
        for side, own in zip((data.between, data.within), data.parts(term), strict=True)
    )
    has_between = bool(data.parts(term)[0])
    is_of_all = between.matrix.size == 1 and len(term) == len(data.factors) == 1
    wider = partial(_plan, data, term, reference, resampled, maximum, maximum, True)
    return _of_contrasts(settings, resampled, between, within, has_between, is_of_all, wider)


def _of_contrasts(
    settings: Settings,
    resampled: Resampled,
    between: Contrasts,
    within: Contrasts,
    has_between: bool,
    is_of_all: bool = False,
    wider: Callable[[], Plan] | None = None,
) -> Plan:
    """``is_of_all`` if they compare all the cells, and ``wider`` plans every pair of visits."""
    if between.matrix.shape[1] * len(within.matrix) > MAX_CELLS:
        raise ValueError(f"Groups times pairs of visits pass the limit of {MAX_CELLS:,}.")
    draws, scale = (settings.n_resamples, settings.seed), settings.scale
    of_term = partial(resampled, within.matrix.T, has_between, draws)
    (scheme, parameter), difference = of_term(scale), None
    # A null of no effect is that of the differences, unless it averages over cells that differ.
    if scale.name == "standardized" or (scale.link and is_of_all):
        difference = of_term(DIFFERENCE)[1]
    unclear = between.unclear_reference or within.unclear_reference
    between = replace(between, unclear_reference=unclear)
    plan = settings.plan(
        scheme, parameter, between, within.labels, every_pair=wider if within.every_pair else None
    )
    plan = replace(plan, within=within.matrix, printed_components=within.printed)
    return with_scale(plan, scale, difference)


def _contrasts(
    reference: Any, data: Repeated, side: Factorial, term: Term, every_pair: bool
) -> Contrasts:
    """A term averages over a side on which it has no factor."""
    if not term:
        return Contrasts(np.full((1, len(side.cells)), 1 / len(side.cells)), ("",))
    factors = _all_factors(data)
    names, everywhere = factors.names, factors.references(reference)
    own = {side.names.index(names[f]): i for f, i in everywhere.items() if names[f] in side.names}
    return side.contrasts(term, own, every_pair)
