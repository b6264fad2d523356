"""Two groups within each of several subgroups."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from robustperm.design.frames.containers import align, indexed_rows
from robustperm.design.frames.groupings import read_grouping
from robustperm.design.inputs import (
    build_design,
    check_is_grouping,
    complete_rows,
    formula_columns,
    keep_rows,
    read_arrays,
    refuse_continuous,
    with_all_digits,
)
from robustperm.design.model import Design, Grouping, Response


class Subgroups(NamedTuple):
    name: Hashable
    designs: dict[Hashable, Design]
    n_dropped: int


def read_subgroups(
    y: Any, groups: Any, subgroups: Any, data: Any, missing: str
) -> Design | Subgroups:
    response, grouping, blocks = _read(y, groups, subgroups, data)
    if blocks is None:
        return with_all_digits(build_design(response, grouping, missing))
    if len(blocks) != len(grouping):
        raise ValueError(f"y and subgroups differ in length: {len(grouping)} and {len(blocks)}.")
    if not blocks.levels:
        raise ValueError(f"Every label of {blocks.name!r} is missing, so there is no subgroup.")
    check_is_grouping(grouping)
    keep, designs = complete_rows(response, [grouping, blocks], missing), {}
    for code, label in enumerate(blocks.levels):
        inside = blocks.codes == code
        sizes = np.bincount(grouping.codes[keep & inside], minlength=len(grouping.levels))
        if sizes.min() < 2:
            raise ValueError(
                f"The subgroup {label!r} has {sizes.min()} complete rows in the group "
                f"{grouping.levels[sizes.argmin()]!r}, but needs at least 2 in each."
            )
        design = with_all_digits(keep_rows(response, grouping, keep & inside))
        designs[label] = replace(design, n_dropped=int(np.count_nonzero(inside & ~keep)))
    return Subgroups(blocks.name, designs, int(np.count_nonzero(~keep)))


def _read(
    y: Any, groups: Any, subgroups: Any, data: Any
) -> tuple[Response, Grouping, Grouping | None]:
    if not isinstance(y, str):
        response, grouping = read_arrays(y, groups, data)
        if subgroups is None:
            return response, grouping, None
        aligned = align(subgroups, indexed_rows(y, groups), ("y", "subgroups"))
        return response, grouping, read_grouping(aligned, "subgroup")
    columns = formula_columns(y, groups, data)
    if len(columns.factors) > 1 or subgroups is not None:
        raise ValueError(
            f"With a formula, write subgroups as in 'y ~ treated | subgroup'; got {y!r}."
        )
    refuse_continuous(columns.factors[0])
    return columns.response, columns.factors[0], columns.block
