"""Incomplete observations that are kept: those with some responses, or without a covariate."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.inputs.covariates import check_n_covariates
from robustperm.inputs.design import Experiment, Response
from robustperm.inputs.units import Units

ONE_RESPONSE = "The statistic's columns make up one response, and it needs them all."


def with_covariates_filled(experiment: Experiment) -> tuple[Experiment, int]:
    """A gap becomes a constant, flagged by an indicator (Zhao and Ding 2024). With their count."""
    covariates = experiment.covariates
    if covariates is None or not (gaps := np.isnan(covariates.values)).any():
        return experiment, 0
    if gaps.all(axis=1).any():
        name = covariates.names[gaps.all(axis=1).argmax()]
        raise ValueError(f"The covariate {name!r} has only missing values. Leave it out.")
    filled = np.where(gaps, np.nanmedian(covariates.values, axis=1)[:, None], covariates.values)
    flagged = list({gap.tobytes(): i for i, gap in enumerate(gaps) if gap.any()}.values())
    names = covariates.names + tuple(covariates.names[i] for i in flagged)
    check_n_covariates(len(names), "The covariates, with indicators of their gaps,")
    count = int(experiment.counts(gaps.shape[1]) @ gaps.any(axis=0))
    return replace(
        experiment, covariates=Response(np.vstack([filled, gaps[flagged]]), names)
    ), count


def count_seen(
    values: Floats, codes: Integers, frequencies: Floats | int = 1, n_groups: int = 0
) -> Integers:
    """``counts[group, visit]`` of ``values[visit, subject]``."""
    by_visit = ~np.isnan(values) * frequencies
    return np.array([np.bincount(codes, seen, n_groups) for seen in by_visit], np.intp).T


def obstacle_in_data(
    response: Response, codes: Integers, groups: Sequence[Hashable], experiment: Experiment
) -> str:
    """Why the means of these incomplete responses cannot be estimated, or "" if they can.

    Each response is regressed on the covariates and on those that more observations have.
    """
    if response.ordinal:
        return "Only means can use incomplete responses, and ordered categories have none."
    if experiment.weights is not None and np.ptp(experiment.weights.values):
        return "With incomplete responses, it takes no weights. Test each response by itself."
    if experiment.strata is not None:
        return "With incomplete responses, it takes no strata. Pass them as covariates= instead."
    n_covariates = 0
    if experiment.covariates is not None:
        n_covariates = len(Units.of(with_covariates_filled(experiment)[0], codes).covariates)
    counts = count_seen(response.values, codes, experiment.counts(len(codes)), len(groups))
    place = np.argsort(-counts.sum(axis=0), kind="stable").argsort()
    needed = 2 + n_covariates + place
    if (counts >= needed).all():
        return ""
    g, j = divmod(int((counts - needed).argmin()), counts.shape[1])
    where = f" in the group {groups[g]!r}" if len(groups) > 1 else ""
    advice = "If it is mistyped or unscheduled, correct it. Otherwise leave it out"
    if n_covariates:
        advice += ", or use fewer covariates"
    elif counts.shape[1] == 2:
        advice = "Only more data can show how it depends on the other"
    return (
        f"Too few values{where} to estimate {response.names[j]} from incomplete "
        f"responses: it has {counts[g, j]}, and needs {needed[j]}. {advice}."
    )
