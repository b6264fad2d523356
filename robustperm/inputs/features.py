"""A wide table of features, dense or sparse, that is read a block of columns at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from robustperm._options import listing
from robustperm._typing import Booleans, Floats, Integers
from robustperm.inputs.columns import (
    MATCHED_RESPONSE,
    RESPONSE,
    Anchor,
    Role,
    with_exact_values,
)
from robustperm.inputs.containers import align, frame_columns, is_frame
from robustperm.inputs.design import NO_EXPERIMENT, Absent, Design, Experiment, Grouping, Response
from robustperm.inputs.groups import (
    check_is_grouping,
    check_same_categories,
    formula_columns,
    keep_rows,
    read_arrays,
    read_groups,
    refuse_continuous,
)
from robustperm.inputs.keywords import Keywords, read_experiment
from robustperm.inputs.missing import Selection, check_missing, report_missing
from robustperm.inputs.numbers import IF_INFINITE
from robustperm.inputs.outcomes import read_matched
from robustperm.inputs.pairs import condition_and_subject, given_conditions
from robustperm.inputs.responses import read_response
from robustperm.inputs.rounding import LARGEST_EXACT, widened
from robustperm.inputs.subjects import by_visit

_BLOCK_WORDS = 2**20
_NO_GROUPS = Grouping(np.empty(0, np.intp), ("all",), "sample")


@dataclass(frozen=True)
class Features:
    """``matrix[row, column]`` is the user's own, and is never written to."""

    matrix: Any
    names: pd.Index
    groups: Grouping
    ordinal: bool = False
    experiment: Experiment = NO_EXPERIMENT
    origin: Floats | None = None  # It was taken off each column of very large integers.

    @property
    def is_sparse(self) -> bool:
        return bool(sparse.issparse(self.matrix))

    @property
    def origins(self) -> Floats:
        return np.zeros(len(self.names)) if self.origin is None else self.origin

    def read(self, columns: Integers, rows: Integers) -> Floats:
        """``values[column, row]``."""
        block = self.matrix[:, columns]
        block = block.toarray() if self.is_sparse else block
        if block.dtype.kind == "f" and block.dtype.itemsize < 8:
            return np.array([widened(column) for column in block[rows].T])
        return np.ascontiguousarray(block[rows].T, dtype=float)

    def blocks(self, columns: Integers, most: int = _BLOCK_WORDS) -> Iterator[Integers]:
        size = max(1, min(most, _BLOCK_WORDS // len(self.groups)))
        return (columns[start : start + size] for start in range(0, len(columns), size))

    def response(self, column: int) -> Response:
        values = self.read(np.array([column]), np.arange(len(self.groups)))
        return Response(values, (self.names[column],), self.ordinal)

    def design(self, column: int, rows: Integers, missing: str) -> Design:
        selection = Selection.of(rows, np.ones(len(self.groups)), missing)
        return keep_rows(self.response(column), self.groups, selection, self.experiment)

    def in_one_order(self, columns: Integers, rows: Integers) -> Integers:
        """The rows sorted by these columns, then by group, so that their given order is lost."""
        ranks = np.zeros(len(rows), np.intp)
        for block in self.blocks(columns, most=64):
            if ranks.max(initial=-1) == len(rows) - 1:
                break
            keys = np.vstack([self.read(block, rows)[::-1], ranks])
            order = np.lexsort(keys)
            differs = (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0)
            ranks[order] = np.append(0, np.cumsum(differs))
        return rows[np.lexsort((self.groups.codes[rows], ranks))]


@dataclass(frozen=True)
class Family:
    """Columns that are complete on the same rows."""

    columns: Integers
    rows: Integers


def read_features(
    y: Any, groups: Any, data: Any, missing: str, may_move: bool, keywords: Keywords
) -> tuple[Features, list[Family]]:
    features = _read(y, groups, data, may_move)
    check_is_grouping(features.groups)
    experiment = read_experiment(keywords, y, groups, data, len(features.groups))
    features = replace(features, experiment=experiment)
    what = "value, group, stratum, cluster or covariate" if experiment else "value or group"
    return features, find_families(features, missing, what)


def ungrouped(y: Any, may_move: bool, role: Role[Response] = RESPONSE) -> Features:
    """The columns of an array, a frame, a sparse matrix or a `Response`, as one sample."""
    if isinstance(y, Response):
        features = _from_response(y, _NO_GROUPS, may_move)
    else:
        features = _read_matrix(y, _NO_GROUPS, may_move, role)
    codes = np.zeros(features.matrix.shape[0], np.intp)
    return replace(features, groups=replace(_NO_GROUPS, codes=codes))


def find_families(
    features: Features, missing: str, what: str, required: Absent | tuple[()] = ()
) -> list[Family]:
    """``required`` are any variables besides the features' own groups and experiment."""
    check_missing(missing)
    if not len(features.names):
        raise ValueError("Y has no columns.")
    families = _families(features, [gap for _, gap in (*features.experiment.absent(), *required)])
    incomplete = [family for family in families if len(family.rows) < len(features.groups)]
    if incomplete:
        names = features.names[np.sort(np.concatenate([family.columns for family in incomplete]))]
        report_missing(
            f"In the columns {listing(names, 5)}, some rows have a missing {what}", missing
        )
    return families


def _read(y: Any, groups: Any, data: Any, may_move: bool) -> Features:
    if isinstance(y, str):
        columns = formula_columns(y, groups, data)
        if columns.block is not None or len(columns.factors) > 1:
            raise ValueError(f"This test takes a formula such as 'y1 + y2 ~ group'; got {y!r}.")
        refuse_continuous(columns.factors[0])
        return _from_response(columns.response, columns.factors[0], may_move)
    if groups is None or data is not None:
        return _from_response(*read_arrays(y, groups, data), may_move)
    features = _read_matrix(y, _NO_GROUPS, may_move)
    advice = "Call fit(y, groups) with a label for each row."
    anchor = Anchor("Y", features.matrix.shape[0], y, advice)
    return replace(features, groups=read_groups(groups, anchor))


def _read_matrix(
    y: Any, grouping: Grouping, may_move: bool, role: Role[Response] = RESPONSE
) -> Features:
    if sparse.issparse(y) and y.ndim == 2 and y.dtype.kind in "biuf":
        return Features(sparse.csc_array(y), pd.RangeIndex(y.shape[1]), grouping)
    if isinstance(y, pd.DataFrame) and len(set(y.dtypes)) == 1 and _is_plain(y, y.dtypes.iloc[0]):
        return Features(y.to_numpy(), y.columns, grouping)
    if type(y) is np.ndarray and y.ndim == 2 and _is_plain(y, y.dtype):
        return Features(y, pd.RangeIndex(y.shape[1]), grouping)
    features = _from_response(read_response(y, role=role), grouping, may_move)
    if isinstance(y, pd.DataFrame):
        return replace(features, names=y.columns)
    is_named = is_frame(y) or getattr(y, "name", None)
    return features if is_named else replace(features, names=pd.RangeIndex(len(features.names)))


def _is_plain(matrix: Any, dtype: Any) -> bool:
    """Whether it can be read a block at a time, as it is."""
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        return False
    if dtype.kind not in "iu" or dtype.itemsize < 8:
        return True
    values = np.asarray(matrix)
    return values.min(initial=0) > -LARGEST_EXACT and values.max(initial=0) < LARGEST_EXACT


def _from_response(response: Response, groups: Grouping, may_move: bool) -> Features:
    exact, origin = with_exact_values(response, may_move)
    names = pd.Index(response.names)
    return Features(exact.values.T, names, groups, response.ordinal, origin=origin)


def _families(features: Features, gaps: list[Booleans]) -> list[Family]:
    labelled = np.flatnonzero(~np.logical_or.reduce([features.groups.codes < 0, *gaps]))
    by_gaps: dict[bytes, list[int]] = {}
    for block in features.blocks(np.arange(len(features.names))):
        values = features.read(block, labelled)
        if np.isinf(values).any():
            column, row = np.argwhere(np.isinf(values))[0]
            raise ValueError(
                f"The column {listing(features.names[block[[column]]])} holds "
                f"{values[column, row]} at position {labelled[row]}. {IF_INFINITE}"
            )
        for column, own in zip(block.tolist(), np.packbits(np.isnan(values), axis=1), strict=True):
            by_gaps.setdefault(own.tobytes(), []).append(column)
    return [
        Family(
            np.array(columns),
            labelled[np.unpackbits(np.frombuffer(own, np.uint8), count=len(labelled)) == 0],
        )
        for own, columns in by_gaps.items()
    ]


def read_paired_features(
    first: Any, second: Any, data: Any, may_move: bool
) -> tuple[Features, Grouping]:
    """The first values above the second ones, or else the differences; and their names."""
    if isinstance(first, str):
        columns = formula_columns(first, second, data, read_matched)
        condition, subject = condition_and_subject(columns, first)
        long = ungrouped(columns.response, may_move)
        stacked = by_visit(long.matrix.T, condition.codes, 2, subject)[..., : len(subject.levels)]
        wide = ungrouped(np.ascontiguousarray(stacked.reshape(len(stacked), -1).T), may_move=False)
        return replace(wide, names=long.names, ordinal=long.ordinal, origin=long.origin), condition
    if data is not None:
        raise TypeError("data= goes with a formula. Call fit(first, second) or fit(differences).")
    if second is None:
        return ungrouped(first, False, MATCHED_RESPONSE), given_conditions("difference")
    one, other = (
        ungrouped(x, may_move, MATCHED_RESPONSE)
        for x in (first, align(second, first, ("first", "second")))
    )
    if one.matrix.shape != other.matrix.shape:
        raise ValueError(
            f"The two samples must have one shape; got {one.matrix.shape} and {other.matrix.shape}."
        )
    matrix, origins = other.matrix, [x.origins for x in (one, other)]
    if is_frame(first) and is_frame(second) and not one.names.equals(other.names):
        if not (one.names.is_unique and set(one.names) == set(other.names)):
            raise ValueError(
                "The two samples' columns have different names. Give them the same, or if they are "
                "in one order already, pass .to_numpy() to go by position."
            )
        order = other.names.get_indexer(one.names)
        matrix, origins[1] = matrix[:, order], origins[1][order]
    if (shift := origins[1] - origins[0]).any():  # Both are then measured from the first's origin.
        matrix = matrix + shift
    if one.ordinal or other.ordinal:
        columns = [dict(frame_columns(x)) if is_frame(x) else {0: x} for x in (first, second)]
        for name in columns[0]:
            check_same_categories({"first": columns[0][name], "second": columns[1][name]})
    stack = sparse.vstack if sparse.issparse(matrix) or sparse.issparse(one.matrix) else np.vstack
    both = ungrouped(stack([one.matrix, matrix]), may_move=False)
    both = replace(both, names=one.names, ordinal=one.ordinal, origin=one.origin)
    return both, given_conditions("first", "second")
