"""The settings of a regression test and its data become a plan for each hypothesis."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from robustperm._caution import Caution
from robustperm._options import check_choice, listing
from robustperm._typing import Floats
from robustperm.estimators.settings import (
    Settings,
    check_automatic,
    one_sample,
)
from robustperm.inputs.contrasts import Contrasts
from robustperm.inputs.regression_hypotheses import (
    find_term,
    read_coefficient_contrasts,
    read_values,
)
from robustperm.inputs.weights import weight_cautions
from robustperm.plan import Plan
from robustperm.regression.coefficients import Coefficients, is_permutable
from robustperm.regression.glm import GeneralizedModel
from robustperm.regression.glm_scores import ColumnScores, GeneralizedCoefficients
from robustperm.regression.least_squares import COV_TYPES, LeastSquares, first_rows
from robustperm.regression.leverage import rests_on_one_unit
from robustperm.resampling.rearrangements import Flips, Orders, Rearrangement
from robustperm.statistics.base import Parameter

if TYPE_CHECKING:
    from robustperm.inputs.regression import Regression

Maker = Callable[[Hashable, Floats], Parameter]  # From a hypothesis's name and matrix.


def regression_settings(test: Any) -> Settings:
    check_choice("scheme", test.scheme, ("sign_flip", "freedman_lane"))
    check_choice("cov_type", test.cov_type, COV_TYPES)
    if test.terms is not None and test.contrasts is not None:
        raise ValueError("Give terms or contrasts, not both.")
    return Settings.of(test, check_automatic(test.prepivot))


def plan_regression(test: Any, settings: Settings, data: Regression) -> dict[Hashable, Plan]:
    hypotheses = _hypotheses(test, data)
    scheme, plans = _scheme(test, settings, data), {}
    parameter_of = _least_squares if data.distribution is None else _generalized
    make = parameter_of(test, data, scheme)
    for name, (effects, null) in hypotheses.items():
        _refuse_lone_levels(data, effects.matrix)
        parameter = make(name, effects.matrix)
        unclear = data.regressors.unclear_references.get(name, "")
        contrasts = replace(one_sample(str(name)), unclear_reference=unclear)
        plans[name] = settings.plan(
            scheme, parameter, contrasts, effects.labels, null, cautions=_cautions(data)
        )
    return plans


def plan_column(test: Any, settings: Settings, data: Regression, column: Floats, name: str) -> Plan:
    """The test of one more regressor, ``column[0, row]``, in a generalized linear model."""
    if any(given is not None for given in (test.terms, test.contrasts, test.value)):
        raise ValueError(
            "With a family, each column is tested as a regressor whose coefficient is 0, so there "
            "are no terms, contrasts or value."
        )
    scheme, parameter = _scheme(test, settings, data), ColumnScores(column, _model(test, data))
    return settings.plan(scheme, parameter, one_sample(name), (name,), cautions=_cautions(data))


def _refuse_lone_levels(data: Regression, matrix: Floats) -> None:
    for term, level in data.regressors.singleton_levels.items():
        if matrix[:, data.regressors.terms[term]].any():
            raise ValueError(
                f"The level {level} has one observation, so its coefficient has no standard error "
                f"and {term!r} cannot be tested. If it is mistyped, correct it. Otherwise merge it "
                "with another level, or name just the other terms in terms=."
            )


def _cautions(data: Regression) -> tuple[Caution, ...]:
    return (
        ()
        if data.weights is None
        else tuple(weight_cautions(data.weights, n_fitted=len(data.regressors.names)))
    )


def _least_squares(test: Any, data: Regression, scheme: Rearrangement) -> Maker:
    x, y = data.regressors.values, data.response.values
    model = LeastSquares(x, test.cov_type, data.stratum_codes, data.cluster_starts, data.weights)
    y = y if data.offset is None else y - data.offset.values.sum(axis=0)

    def make(name: Hashable, matrix: Floats) -> Parameter:
        _check(test, name, parameter := Coefficients(y, model, matrix, scheme))
        return parameter

    return make


def _generalized(test: Any, data: Regression, scheme: Rearrangement) -> Maker:
    model = _model(test, data)

    def make(name: Hashable, matrix: Floats) -> Parameter:
        parameter = GeneralizedCoefficients(model, matrix, scheme)
        _check(test, name, parameter.linearized)
        return parameter

    return make


def _model(test: Any, data: Regression) -> GeneralizedModel:
    assert data.distribution is not None
    if data.strata is not None:
        raise ValueError(
            f"A {data.distribution.name} model takes no strata, since an intercept for each of "
            "many small ones can bias the other coefficients. Add a few large strata to the model "
            "as a categorical regressor. For subjects or matched sets, pass clusters=."
        )
    y, x = data.response.values[0], data.regressors.values
    offset = np.zeros(len(y)) if data.offset is None else data.offset.values.sum(axis=0)
    return GeneralizedModel(
        y, x, data.distribution, offset, data.weights, test.cov_type, data.cluster_starts
    )


def _scheme(test: Any, settings: Settings, data: Regression) -> Rearrangement:
    arguments, starts = (len(data.rows), settings.n_resamples, settings.seed), data.cluster_starts
    if test.scheme == "sign_flip":
        if starts is not None and len(starts) < 2:
            raise ValueError("At least 2 clusters are needed, but all the rows lie in one.")
        return Flips(*arguments, starts)
    if starts is not None:
        raise ValueError(
            "scheme='freedman_lane' permutes single rows, which would break up the clusters. "
            "Use scheme='sign_flip'."
        )
    if data.distribution is not None or data.weights is not None:
        raise ValueError(
            "scheme='freedman_lane' moves residuals between rows, but with a family or weights "
            "each row's has a spread of its own. Use scheme='sign_flip'."
        )
    return Orders(*arguments, first_rows(data.stratum_codes))


def _hypotheses(test: Any, data: Regression) -> dict[Hashable, tuple[Contrasts, Floats]]:
    names, terms = data.regressors.names, data.regressors.terms
    if test.contrasts is not None:
        effects, null = read_coefficient_contrasts(test.contrasts, test.value, names)
        return {", ".join(effects.labels): (effects, null)}
    if test.terms is not None:
        is_one = isinstance(test.terms, str) or not np.iterable(test.terms)
        chosen = [find_term(term, terms) for term in ([test.terms] if is_one else test.terms)]
        terms = {term: terms[term] for term in chosen}
    if not terms:
        raise ValueError(
            "There is no term to test, since no regressor varies. For the intercept, "
            "pass contrasts='Intercept'; for the mean of one sample, use PairedPermutationTest."
        )
    if test.value is not None and len(terms) > 1:
        raise ValueError(
            f"value needs one hypothesis, but the terms are {listing(terms)}. Choose one with "
            "terms=, or write the null as in contrasts='x = 1'."
        )
    found, identity = {}, np.eye(len(names))
    for term, own in terms.items():
        effects = Contrasts(identity[own], tuple(map(str, names[own])))
        found[term] = effects, read_values(test.value, "value", effects)
    return found


def _check(test: Any, name: Hashable, parameter: Coefficients) -> None:
    model, count = parameter.model, parameter.dimension
    if count > 1 and test.alternative != "two-sided":
        raise ValueError(
            f"alternative={test.alternative!r} needs one coefficient or contrast, but "
            f"{name!r} has {count}. Choose one with terms= or contrasts=."
        )
    if model.n_units <= count:
        raise ValueError(
            f"{model.n_units} clusters are too few to test the {count} coefficients of "
            f"{name!r} together. Test them one by one, with contrasts=."
        )
    if model.starts is not None and parameter.is_fitted_exactly:
        raise ValueError(
            f"The model fits each cluster's part in {name!r} exactly, so the clusters leave no "
            "residual to estimate its error from. That takes more clusters than the model has "
            "coefficients that are constant within them."
        )
    if model.starts is not None and rests_on_one_unit(*parameter.shares):
        raise ValueError(
            f"{name!r} rests on a single cluster, as when only one is treated. One treated cluster "
            "cannot give a standard error, since its effect cannot be told from its noise. At "
            "least 2 clusters are needed at each level. To test just the other terms, name them "
            "in terms=."
        )
    if test.scheme == "freedman_lane" and not is_permutable(model, parameter.weights):
        raise ValueError(
            f"scheme='freedman_lane' cannot test {name!r}: permuting keeps the residuals' "
            "mean, on which it depends, as an intercept does or a slope without one. Use "
            "scheme='sign_flip'."
        )
