"""What pairs and repeated measures share: long data become one entry for each subject.

A row without a subject counts as a subject of its own, which is incomplete.
"""

import re
from dataclasses import replace

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.exceptions import InputError
from robustperm.inputs.design import Experiment, Grouping
from robustperm.inputs.labels import DECLARE_IT


def _n_subjects(subject: Grouping) -> int:
    return len(subject.levels) + int(np.count_nonzero(subject.codes < 0))


def by_visit(values: Floats, visits: Integers, n_visits: int, subject: Grouping) -> Floats:
    """From ``values[column, row]`` to ``[column, visit, subject]``, with NaN for a missed visit."""
    known = (visits >= 0) & (subject.codes >= 0)
    wide = np.full((len(values), n_visits, _n_subjects(subject)), np.nan)
    wide[:, visits[known], subject.codes[known]] = values[:, known]
    return wide


def rows_per_visit(visits: Integers, n_visits: int, subject: Grouping) -> Integers:
    """``counts[subject, visit]``."""
    cells = (subject.codes * n_visits + visits)[(visits >= 0) & (subject.codes >= 0)]
    return np.bincount(cells, minlength=len(subject.levels) * n_visits).reshape(-1, n_visits)


def refuse_split_ids(counts: Integers, subject: Grouping) -> None:
    """Such as "007" at one visit and "7" at another, given ``counts[subject, visit]``."""
    if subject.is_declared:
        return
    first: dict[str, int] = {}
    for i in np.flatnonzero(~counts.all(axis=1)).tolist():
        other = first.setdefault(re.sub(r"(?<![\d.])0+(?=\d)", "", str(subject.levels[i])), i)
        if other != i and not counts[i] @ counts[other]:
            raise InputError(
                f"The {subject.name} {subject.levels[other]!r} and {subject.levels[i]!r} differ "
                "only in leading zeros, and never share a visit. If they are one subject, spell "
                f"them alike. If they are two, {DECLARE_IT}."
            )


def labels_by_subject(labels: Grouping, subject: Grouping) -> Grouping:
    """For labels that do not vary within a subject. Any row that has one supplies it."""
    codes, known = np.full(_n_subjects(subject), -1), (subject.codes >= 0) & (labels.codes >= 0)
    codes[subject.codes[known]] = labels.codes[known]
    return replace(labels, codes=codes)


def experiment_by_subject(experiment: Experiment, subject: Grouping, missing: str) -> Experiment:
    """Any of a subject's rows may supply a value, since that of a missed visit may be blank.

    Where ``missing`` asks for complete subjects, a cluster or a covariate must stand in all.
    """
    keeps = missing in ("auto", "keep")
    clusters, covariates = experiment.clusters, experiment.covariates
    if clusters is not None:
        codes = np.where(clusters.codes < 0, np.nan, clusters.codes)
        advice = "A subject belongs to one cluster as a whole."
        codes = _one_each(codes, subject, f"The cluster {clusters.name!r}", advice, keeps)
        clusters = replace(clusters, codes=np.nan_to_num(codes, nan=-1).astype(np.intp))
    if covariates is not None:
        advice = "Use one value for each, such as that from before the first visit."
        columns = [
            _one_each(values, subject, f"The covariate {name!r}", advice, keeps)
            for name, values in zip(covariates.names, covariates.values, strict=True)
        ]
        covariates = replace(covariates, values=np.array(columns))
    advice = "A weight belongs to a subject as a whole."
    weights, frequencies = (
        x
        and replace(
            x, values=_one_each(x.values[0], subject, f"The weight {x.names[0]!r}", advice)[None]
        )
        for x in (experiment.weights, experiment.frequencies)
    )
    return Experiment(None, clusters, covariates, weights, frequencies)


def _one_each(
    values: Floats, subject: Grouping, what: str, advice: str, keeps: bool = True
) -> Floats:
    known = subject.codes >= 0
    codes, values = subject.codes[known], values[known]
    least, most = np.full((2, _n_subjects(subject)), np.nan)
    np.fmin.at(least, codes, values)
    np.fmax.at(most, codes, values)
    # A basis such as poly() gives equal inputs values that differ by rounding.
    noise = 1e-12 * (np.fmax.reduce(most, initial=np.nan) - np.fmin.reduce(least, initial=np.nan))
    if (varies := most - least > noise).any():
        who = subject.levels[varies.argmax()]
        raise ValueError(f"{what} varies within the {subject.name} {who!r}. {advice}")
    if not keeps:
        least[codes[np.isnan(values)]] = np.nan
    return least


def check_clusters(clusters: Grouping | None, groups: Grouping | None = None) -> None:
    """Of complete subjects. The spread within a group is that between its clusters."""
    if clusters is None:
        return
    if groups is None:
        if len(np.unique(clusters.codes)) < 2:
            raise ValueError(
                f"At least 2 clusters of {clusters.name!r} are needed, but all the complete "
                "subjects lie in one."
            )
        return
    present = np.unique([clusters.codes, groups.codes], axis=1)
    if (n_groups := np.bincount(present[0])).max() > 1:
        raise ValueError(
            f"{groups.name!r} varies within the cluster {clusters.levels[n_groups.argmax()]!r} of "
            f"{clusters.name!r}, but a cluster belongs to one group as a whole. If labels are "
            "reused in several groups, pass both columns as clusters=."
        )
    if (n_clusters := np.bincount(present[1])).min() < 2:
        raise ValueError(
            f"At least 2 clusters of {clusters.name!r} are needed in each group, but the complete "
            f"subjects of {groups.levels[n_clusters.argmin()]!r} lie in one."
        )
