"""Long data whose subjects are not what repeated measures take them for are refused."""

import itertools
from collections.abc import Hashable, Sequence

import numpy as np
from scipy import special

from robustperm._options import listing
from robustperm._typing import Booleans, Floats, Integers
from robustperm.exceptions import InputError
from robustperm.inputs.design import Grouping
from robustperm.inputs.factorial import Factorial
from robustperm.inputs.groupings import cross


def refuse_crossover(response: Hashable, within: Sequence[Grouping], subject: Grouping) -> None:
    """Each subject's periods tell its treatments, so nobody has every combination of the two."""
    for period, other in itertools.permutations(within, 2):
        is_told = len(cross([subject, period, other])[1]) == len(cross([subject, period])[1])
        if is_told and np.median(levels_by_subject(other, subject)) > 1:
            terms = " + ".join(f"C({factor.name})" for factor in within)
            raise ValueError(
                f"Each {subject.name} has one {other.name} for each {period.name}, as in a "
                "crossover, but this test needs every combination. For the effect of each, "
                f"adjusted for the other, call RegressionPermutationTest().fit('{response} ~ "
                f"{terms}', df, strata={subject.name!r}, clusters={subject.name!r})."
            )


def levels_by_subject(factor: Grouping, subject: Grouping) -> Integers:
    cells = cross([subject, factor])[1]
    return np.bincount(cells[:, 0], minlength=len(subject.levels))


def refuse_reused_ids(within: Sequence[Grouping], subject: Grouping) -> None:
    """Ids that start anew in each group make the group seem to vary within some subjects."""
    for factor in within:
        counts, others = levels_by_subject(factor, subject), [x for x in within if x is not factor]
        is_steady: Booleans = counts == 1
        is_reused = 2 * is_steady.sum() > len(counts)
        if others:  # A subject with one level, and all the other visits, is complete in that group.
            rest = cross(others)[0]
            is_reused = (levels_by_subject(rest, subject)[is_steady] == len(rest.levels)).any()
        if is_reused:
            varying, steady = (
                listing((subject.levels[i] for i in np.flatnonzero(is_listed)), 5)
                for is_listed in (counts > 1, is_steady)
            )
            raise ValueError(
                f"{factor.name!r} varies within the {subject.name} {varying}, but not within "
                f"{steady}. If ids are reused across its groups, write '| {factor.name}:"
                f"{subject.name}'. If the latter missed those visits, add their rows with NaN."
            )


def refuse_repeats(counts: Integers, subject: Grouping, within: Factorial) -> None:
    if (counts > 1).any():
        who, when = np.unravel_index(counts.argmax(), counts.shape)
        raise ValueError(
            f"The {subject.name} {subject.levels[who]!r} has {counts.max()} rows at "
            f"{within.describe(dict(enumerate(within.cells[when])))}, and {np.sum(counts > 1)} "
            "cells in all are duplicated. Average the repeats, or add the factor that tells them "
            f"apart. If ids are reused across groups, write '| group:{subject.name}'."
        )


def refuse_unrelated_rows(
    values: Floats, groups: Integers, within: Factorial, subject: Grouping
) -> None:
    """Ids that start anew in each arm, in arms of one size, look like a crossover.

    The correlations of ``values[visit, subject]`` tell the two apart.
    """
    if subject.is_declared or len(within.names) < 2:
        return
    for factor, name in enumerate(within.names):
        if _seem_unrelated(values, groups, within, factor):
            raise InputError(
                f"The rows of one {subject.name} correlate within each level of {name!r} but not "
                f"across them, so the ids seem to be reused. If they are different subjects, write "
                f"'| {name}:{subject.name}'. If each {subject.name} had every level, as in a "
                f"crossover, declare {subject.name!r} a Categorical, as with .astype('category')."
            )


def _seem_unrelated(values: Floats, groups: Integers, within: Factorial, factor: int) -> bool:
    """By the F tests of an analysis of variance with random subjects.

    Reused ids give a clear subject-by-factor variance, and no subject variance beyond it.
    """
    is_complete = ~np.isnan(values).any(axis=0)
    if np.bincount(groups, is_complete).min() < 2:
        return False
    groups = groups[is_complete]
    x = values[:, is_complete] / (np.abs(values[:, is_complete]).max() or 1.0)
    means = np.array([np.bincount(groups, visit) for visit in x]) / np.bincount(groups)
    x = (x - means[:, groups])[within.cells[:, factor].argsort(kind="stable")]
    k, df = len(within.levels[factor]), x.shape[1] - means.shape[1]
    x = x.reshape(k, -1, x.shape[1])
    n_visits, by_level, by_id = x.shape[1], x.mean(axis=1), x.mean(axis=(0, 1))
    subjects = k * n_visits * np.sum(by_id**2), df
    interaction = n_visits * np.sum((by_level - by_id) ** 2), df * (k - 1)
    residual = np.sum((x - by_level[:, None]) ** 2), df * k * (n_visits - 1)

    def pvalue(effect: tuple[float, int], error: tuple[float, int]) -> float:
        return special.betainc(error[1] / 2, effect[1] / 2, error[0] / (effect[0] + error[0]))

    return bool(
        interaction[0] > 1e-24
        and pvalue(interaction, residual) < 0.001
        and pvalue(subjects, interaction) > 0.02
    )
