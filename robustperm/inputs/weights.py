"""The keywords ``weights`` and ``freq_weights``, and tables of counts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustperm._caution import Caution, Voids
from robustperm._typing import Floats, Integers
from robustperm.inputs.columns import WEIGHT, Anchor, NamedColumns, read_column
from robustperm.inputs.design import Design, Response

MOST_REPEATED = 10_000_000
_MOST_COUNTED = 2.0**53
_FEW_EFFECTIVE = 15
_NEGLIGIBLE = 1e-6
_WIDEST_RANGE = 1e-70  # Fourth powers of anything smaller would underflow.


def read_weights(named: NamedColumns, anchor: Anchor, argument: str) -> Response:
    """From the one column that ``argument`` gave. A row that is dropped may lack its weight."""
    if len(named) != 1:
        raise ValueError(f"{argument} must be one column; got {len(named)}.")
    ((name, column),) = named
    (w,) = read_column(column, WEIGHT, name, anchor).values
    faults = {"negative": w < 0}
    if argument == "freq_weights":
        faults["no whole numbers; for sampling or inverse-probability weights, use weights="] = (
            w % 1 > 0
        )
    for fault, is_bad in faults.items():
        if is_bad.any():
            raise ValueError(
                f"{is_bad.sum():,} of the {argument}, first {w[is_bad][0]:g} in row "
                f"{is_bad.argmax():,}, are {fault}."
            )
    if not (w > 0).any():
        raise ValueError(f"All the {argument} are 0 or missing, so no row is left.")
    if argument == "freq_weights" and np.nansum(w) > _MOST_COUNTED:
        raise ValueError(f"freq_weights sum to {np.nansum(w):.3g}, past the limit of 9e15.")
    return Response(w[None] / (np.nanmax(w) if argument == "weights" else 1.0), (name,))


def group_weight_cautions(design: Design) -> tuple[Caution, ...]:
    """Of each group's sampling weights. Those of all the groups have a largest of 1."""
    if (weights := design.experiment.weights) is None:
        return ()
    covariates, found = design.experiment.covariates, []
    n_fitted = 1 if covariates is None else 1 + len(covariates.names)
    for g, label in enumerate(design.groups.levels):
        if (own := weights.values[0, design.groups.codes == g]).max() < _WIDEST_RANGE:
            raise ValueError(
                f"The weights of {label!r} are at most {own.max():.3g} times the largest, which is "
                "too small to compute with. Divide each group's weights by their own mean."
            )
        found += weight_cautions(own, f" in {label!r}", n_fitted)
    return tuple(found)


def effective_sizes(weights: Floats, codes: Integers) -> Floats:
    """Kish's, by group: the number of equally weighted rows whose mean would be as precise."""
    shares = weights / np.bincount(codes, weights)[codes]
    return 1 / np.bincount(codes, shares * shares)


def effective_size(weights: Floats) -> float:
    return effective_sizes(weights, np.zeros(len(weights), np.intp)).item()


def weight_cautions(weights: Floats, where: str = "", n_fitted: int = 1) -> list[Caution]:
    """It refuses weights that leave no residual once ``n_fitted`` parameters are estimated."""
    ordered = np.sort(weights)
    rest = ordered[:-n_fitted]
    if len(rest) and rest.sum() < _NEGLIGIBLE * weights.sum():
        raise ValueError(
            f"At most {n_fitted} of the weights{where} make up all but a millionth of their sum, "
            "which leaves no observations to estimate a standard error from. Check the largest "
            "weights, or trim them."
        )
    size, shares = effective_size(weights), ordered[::-1].cumsum() / weights.sum()
    n_heavy = int(np.searchsorted(shares, 0.5, "right")) + 1
    if size >= _FEW_EFFECTIVE or 2 * size > len(weights):
        return []
    text = (
        f"A few rows carry most of the weight{where}: {n_heavy} of {len(weights):,} hold over half "
        f"of it, and the effective size is {size:.1f}. The standard error rests on those rows, so "
        "the test can reject too often."
    )
    return [Caution(text, Voids.AT_THESE_SIZES)]


def repeated_rows(counts: Floats, reason: str) -> Integers:
    """Each row's position, as often as it counts."""
    if (total := counts.sum()) > MOST_REPEATED:
        raise ValueError(
            f"{reason}, each row is repeated as often as freq_weights says, and {total:,.0f} rows "
            f"are past the limit of {MOST_REPEATED:,}."
        )
    return np.repeat(np.arange(len(counts)), counts.astype(np.intp))


def with_rows_repeated(design: Design, reason: str) -> Design:
    counts = design.experiment.frequencies
    assert counts is not None
    rows = repeated_rows(counts.values[0], reason)
    return replace(
        design,
        response=design.response.at(rows),
        groups=design.groups.at(rows),
        rows=design.rows[rows],
        experiment=replace(design.experiment, frequencies=None).at(rows),
    )


def refuse_a_crosstab(table: Any, formula: str = "") -> None:
    """``table`` came without groups, or as the data of a formula."""
    if isinstance(table, pd.DataFrame):
        names = table.columns.name, table.index.name
        is_table = not formula or (names[0] not in table and names[0] and str(names[0]) in formula)
    else:
        names, is_table = (None, None), not formula and isinstance(table, np.ndarray | list)
    if is_table and _holds_counts(table):
        outcome, group = names[0] or "outcome", names[1] or "group"
        raise TypeError(
            "This looks like a table of counts. Give it a row for each cell: long = "
            f"pd.DataFrame(table).rename_axis(index={group!r}, columns={outcome!r}).stack()"
            f".reset_index(name='n'). Then call fit('{outcome} ~ {group}', long, "
            "freq_weights='n'), with statistic='shares' for categories. If the columns are "
            "separate samples, pass them as a dict."
        )


def refuse_paired_crosstab(table: Any) -> None:
    if isinstance(table, pd.DataFrame | np.ndarray | list) and _holds_counts(table, most=2):
        raise TypeError(
            "This looks like a table of counts of pairs. Give each cell's two outcomes and its "
            "count, as in fit([0, 0, 1, 1], [0, 1, 0, 1], freq_weights=np.ravel(table))."
        )


def _holds_counts(table: Any, most: int = 50) -> bool:
    try:
        cells = np.asarray(table, float)
    except (TypeError, ValueError):
        return False
    has_the_shape = cells.ndim == 2 and 1 < min(cells.shape) <= max(cells.shape) <= most
    return has_the_shape and bool((cells >= 0).all() and (cells % 1 == 0).all())
