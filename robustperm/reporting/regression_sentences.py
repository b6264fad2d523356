"""The subject, null hypothesis, model and validity of a regression test, in words."""

from typing import cast

import numpy as np

from robustperm.inputs.glm_families import GlmFamily
from robustperm.inputs.groupings import label_text
from robustperm.inputs.weights import effective_size
from robustperm.plan import Plan
from robustperm.regression.coefficients import Coefficients
from robustperm.regression.glm_scores import FlippedScores, family_of
from robustperm.regression.least_squares import LeastSquares
from robustperm.reporting.formats import as_given, counted, joined
from robustperm.reporting.layout import Layout
from robustperm.reporting.wording import (
    IN_CLUSTERS,
    OF_RESIDUALS,
    Sentences,
    claims,
    span,
)


def of_regression(plan: Plan, layout: Layout) -> Sentences:
    """Return the sentences for a least-squares regression or a GLM."""
    if distribution_of(plan) is not None:
        return _of_scores(plan, layout)
    parameter = cast(Coefficients, plan.parameter)
    is_flipped = plan.scheme.flips_signs
    model = parameter.model
    exactness = OF_RESIDUALS
    # The test can be exact in two cases. Sign flips need a null model with nothing to estimate.
    # Permutations allow it one intercept, or those of the strata, which are not in the basis.
    if model.n_parameters == parameter.dimension and is_flipped:
        exactness = "Exact if the errors are symmetric about 0, since nothing else is estimated."
    elif len(model.basis) - parameter.dimension == (model.strata is None) and not is_flipped:
        exactness = "Exact if the errors of a stratum or sample all have one distribution."
    scope = "whatever the errors' variances and shapes"
    if model.starts is not None:
        scope += IN_CLUSTERS
    elif not is_flipped:
        scope += "; under heteroscedasticity, sign flips need far fewer observations"
    return Sentences(
        "Permutation",
        f"{plan.contrasts.labels[0]} in the regression of {joined(layout.responses)}",
        f"For the coefficients: {claims(plan.components, map(as_given, plan.null.flat))}.",
        exactness,
        scope,
        resampled="clusters" if layout.clusters else "residuals",
        design=_model("Least squares", model, layout),
    )


def distribution_of(plan: Plan) -> GlmFamily | None:
    """Return the family of a GLM, or None for any other test."""
    return family_of(plan.parameter)


def statistic_names(plan: Plan) -> tuple[str, str]:
    """Return the test statistic's name for one coefficient, and for several."""
    return ("score t", "Score") if plan.observed.traits.safeguard == "score" else ("t", "Wald")


def regression_name(plan: Plan) -> str:
    """Return a name such as 'weighted least-squares regression'."""
    if (distribution := distribution_of(plan)) is None:
        name = "least-squares"
        is_weighted = cast(Coefficients, plan.parameter).model.is_weighted
    else:
        weights = cast(FlippedScores, plan.parameter).model.weights
        name = distribution.name
        is_weighted = weights is not None
        name += "" if distribution.ratio else f" ({distribution.link} link)"
    return f"{'weighted ' if is_weighted else ''}{name} regression"


def _of_scores(plan: Plan, layout: Layout) -> Sentences:
    model = cast(FlippedScores, plan.parameter).model
    distribution = model.distribution
    response = joined(layout.responses)
    offset = " and an offset" if model.offset.any() else ""
    rows = _model(f"A {distribution.title}{offset},", model.working, layout)
    null = f"For the coefficients: {claims(plan.components, map(as_given, plan.null.flat))}."
    if cast(FlippedScores, plan.parameter).adds_columns:
        null = f"The column's coefficient is 0, when it joins the regressors of {response}."
        text = (
            f"A {distribution.title} on {layout.nobs:,} observations, fitted once without the "
            "columns. An effect is one scoring step from there, and is near a small coefficient."
        )
        rows = ("Model", text), *rows[1:]
    return Sentences(
        "Permutation",
        f"{plan.contrasts.labels[0]} in the {distribution.name} regression of {response}",
        null,
        "Not exact, since the null model is estimated.",
        "even if the family's variance is wrong"
        + (IN_CLUSTERS if model.starts is not None else ""),
        resampled="clusters" if layout.clusters else "scores",
        design=rows,
    )


def _model(name: str, model: LeastSquares, layout: Layout) -> tuple[tuple[str, str], ...]:
    """Return the summary's lines on the model, its weights, strata and clusters."""
    n_coefficients = len(model.basis)
    kind = model.cov_type if model.starts is None else model.cov_type.replace("HC", "CR")
    size = f"{layout.nobs:,} observations and {counted(n_coefficients, 'coefficient')}"
    rows = [("Model", f"{name} on {size}, with {kind} standard errors.")]
    if model.is_weighted:
        effective_n = f"{effective_size(model.sqrt_weights**2):,.1f}"
        rows.append(("Weights", f"Taken as known. The effective size (Kish's) is {effective_n}."))
    if model.strata is not None:
        sizes = np.bincount(model.strata)
        name = label_text(layout.strata)
        text = f"{len(sizes):,} strata by {name}, of {span(sizes)} observations, as fixed effects."
        rows.append(("Strata", text))
    if model.starts is not None:
        sizes = np.diff(model.starts, append=model.n_rows)
        name = label_text(layout.clusters)
        rows.append(
            ("Clusters", f"{len(sizes):,} clusters by {name}, of {span(sizes)} observations.")
        )
    return tuple(rows)
