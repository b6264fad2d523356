"""The keywords of ``fit``, such as ``strata``, and whether they fit the groups."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from robustperm._options import listing
from robustperm.exceptions import InputError
from robustperm.inputs.columns import (
    CLUSTER,
    COVARIATE,
    STRATUM,
    Anchor,
    NamedColumns,
    Role,
    named_columns,
    read_column,
)
from robustperm.inputs.containers import first_indexed, indexed_rows, without_index
from robustperm.inputs.covariates import check_n_covariates, covariate_columns
from robustperm.inputs.design import NO_EXPERIMENT, Experiment, Grouping, Response
from robustperm.inputs.groupings import cross
from robustperm.inputs.weights import read_weights

_MOST_CHECKED = 10  # Groups. A grouping among the covariates shows in any one of them.


class Keywords(NamedTuple):
    """As they were given to ``fit``."""

    strata: Any = None
    clusters: Any = None
    covariates: Any = None
    weights: Any = None
    freq_weights: Any = None


NO_KEYWORDS = Keywords()


def read_experiment(
    keywords: Keywords, y: Any, groups: Any, data: Any, n_rows: int, is_a_model: bool = False
) -> Experiment:
    """``y``, ``groups`` and ``data`` are the other arguments of ``fit``.

    ``is_a_model`` for a regression or a correlation, which has no groups that clusters lie in or
    that covariates could name.
    """
    if all(given is None for given in keywords):
        return NO_EXPERIMENT
    formula, frame = (y, groups if data is None else data) if isinstance(y, str) else ("", None)
    indexed = None if formula else indexed_rows(y, groups)
    if formula:
        from robustperm.inputs.formula_variables import Columns  # patsy is slow to import.

        frame = Columns(frame, formula)
        indexed = frame.anchor
    anchor = Anchor("y", n_rows, first_indexed(indexed, *keywords))

    def columns(argument: str, given: Any, default: str) -> tuple[NamedColumns, Anchor]:
        if formula and _are_names(given, n_rows):
            named = _columns_by_name(argument, given, "" if is_a_model else formula, frame)
        elif isinstance(given, str):
            raise TypeError(
                f"{argument}={given!r} names a column, which needs a formula and its data, as in "
                f"fit('y ~ group', df, {argument}={given!r}). With arrays, pass the values."
            )
        else:
            named = named_columns(given, default)
        if not named:
            raise ValueError(f"{argument} has no columns. Pass None if there are none.")
        return named, anchor._replace(advice=f"{argument} must have a value for each row.")

    def labels(argument: str, given: Any, role: Role[Grouping]) -> list[Grouping]:
        named, rows = columns(argument, given, role.noun)
        return [read_column(column, role, name, rows) for name, column in named]

    strata = clusters = covariates = None
    if keywords.covariates is not None:
        covariates = _read_covariates(*columns("covariates", keywords.covariates, "x"))
    if keywords.strata is not None:
        strata = cross(labels("strata", keywords.strata, STRATUM))[0]
    if keywords.clusters is not None:
        clusters = _combined_clusters(
            labels("clusters", keywords.clusters, CLUSTER), strata, is_a_model
        )
    if keywords.weights is not None and keywords.freq_weights is not None:
        raise ValueError(
            "Give weights or freq_weights, not both. Repeat the rows that count twice or more."
        )
    weights, frequencies = (
        None if given is None else read_weights(*columns(argument, given, argument), argument)
        for argument, given in zip(keywords._fields[3:], keywords[3:], strict=True)
    )
    experiment = Experiment(strata, clusters, covariates, weights, frequencies)
    if frame is not None and frequencies is not None:
        from robustperm.inputs.formula_counts import check_rowwise

        given = keywords.covariates
        texts = [given] if isinstance(given, str) else given if _are_names(given, n_rows) else []
        for text in (formula, *(f"y ~ {x.strip().removeprefix('~')}" for x in texts)):
            check_rowwise(text, frame, experiment.counts(n_rows))
    return experiment


def _are_names(given: Any, n_rows: int) -> bool:
    """A list of text with an entry for each row holds the labels themselves."""
    is_a_list = isinstance(given, list | tuple) and len(given) != n_rows
    return isinstance(given, str) or (is_a_list and all(isinstance(x, str) for x in given))


def _columns_by_name(argument: str, given: Any, formula: str, columns: Any) -> list[Any]:
    from robustperm.inputs.formula_covariates import read_terms  # patsy is slow to import.

    names = [given] if isinstance(given, str) else given
    if argument == "covariates":
        return [column for text in names for column in read_terms(text, formula, columns)]
    # They are in the order of the data already, whose index may be a mere count.
    return [(name, without_index(columns.named(name, argument))) for name in names]


def _read_covariates(named: NamedColumns, anchor: Anchor) -> Response:
    parts = [covariate_columns(read_column(x, COVARIATE, name, anchor)) for name, x in named]
    check_n_covariates(sum(map(len, parts)), "covariates")
    names = (name for (name, _), part in zip(named, parts, strict=True) for _ in part)
    return Response(np.concatenate(parts), tuple(names))


def _combined_clusters(
    parts: list[Grouping], strata: Grouping | None, is_a_model: bool
) -> Grouping:
    """Several columns name one cluster, as a school and a class within it do.

    In other packages' regressions, columns that cross each other ask for two-way clustering.
    """
    clusters = cross(parts)[0]
    if len(clusters.levels) <= max(len(part.levels) for part in parts):
        return clusters
    are_in_strata = strata is not None and len(cross([strata, *parts])[1]) == len(clusters.levels)
    is_mostly_single = 2 * np.count_nonzero(clusters.counts == 1) > len(clusters.levels)
    if is_mostly_single or (is_a_model and not are_in_strata):
        names = [part.name for part in parts]
        raise InputError(
            f"clusters names {listing(names)}, which cross each other, and two-way clustering is "
            "not supported. Pass the one column within which observations are dependent. If each "
            f"combination is a cluster, pass df.groupby({names!r}).ngroup()."
        )
    return clusters


def check_nesting(experiment: Experiment, groups: Grouping) -> None:
    """A cluster is assigned as a whole, and within one stratum."""
    clusters, strata = experiment.clusters, experiment.strata
    if clusters is None:
        return
    if (label := _first_mixed(clusters, groups)) is not None:
        raise ValueError(
            f"{groups.name!r} varies within the cluster {label[0]!r} of {clusters.name!r}, but a "
            "cluster belongs to one group as a whole. If groups were assigned within each "
            f"{clusters.name}, pass it as strata= instead. If labels are reused in several groups, "
            "pass both columns as clusters=."
        )
    if strata is not None and (label := _first_mixed(clusters, strata)) is not None:
        raise ValueError(
            f"The cluster {label[0]!r} of {clusters.name!r} lies in two strata of {strata.name!r}. "
            "If labels are reused in several strata, pass both columns as clusters=."
        )


def _first_mixed(clusters: Grouping, other: Grouping) -> tuple[Hashable] | None:
    """The label of a cluster whose rows differ in ``other``."""
    some = np.zeros(len(clusters.levels), np.intp)
    some[clusters.codes] = other.codes
    mixed = clusters.codes[some[clusters.codes] != other.codes]
    return (clusters.levels[mixed.min()],) if len(mixed) else None


def check_covariates(covariates: Response, response: Response, groups: Grouping) -> None:
    """By their values, so that a copy under another name is found too."""
    x = covariates.values[np.ptp(covariates.values, axis=1) > 0]
    x = (x - x[:, :1]) / np.ptp(x, axis=1, keepdims=True)
    x = np.vstack([np.ones(len(groups)), x])
    if len(x) >= len(groups) - 1:
        return  # So many explain anything, and are refused for their number.
    targets = [
        ("response", name, y - y[0])
        for name, y in zip(response.names, response.values, strict=True)
        if not np.isnan(y).any()
    ]
    targets += [
        ("grouping", groups.name, 1.0 * (groups.codes == g))
        for g in range(min(len(groups.levels), _MOST_CHECKED))
    ]
    values, vectors = np.linalg.eigh(x @ x.T)
    whitening = (vectors / np.sqrt(np.maximum(values, 1e-300)))[:, values > 1e-12 * values[-1]]
    for role, name, y in targets:
        if size := np.ptp(y):
            left = y / size - (whitening @ (whitening.T @ (x @ (y / size)))) @ x
            if np.abs(left).max() < 1e-7:
                raise ValueError(
                    f"The covariates {listing(dict.fromkeys(covariates.names))} determine the "
                    f"{role} {name!r}, so no effect would be left to estimate. Take it out of them."
                )
