"""Read the groups to compare within each of several subgroups, as in 'y ~ treated | subgroup'."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

from robustperm.inputs.columns import GROUP, Anchor, name_of, read_column
from robustperm.inputs.containers import indexed_rows
from robustperm.inputs.design import Design, Grouping, Response
from robustperm.inputs.groups import (
    build_design,
    check_is_grouping,
    formula_columns,
    keep_rows,
    read_arrays,
    refuse_continuous,
    select_rows,
    with_all_digits,
)


class Subgroups(NamedTuple):
    """The subgroup variable's name, a design for each of its levels, and the number dropped."""

    name: Hashable
    designs: dict[Hashable, Design]
    n_dropped: int


def read_subgroups(
    y: Any, groups: Any, subgroups: Any, data: Any, missing: str
) -> Design | Subgroups:
    """Return a design for each subgroup, or a single `Design` if no subgroups were given."""
    response, grouping, blocks = _read(y, groups, subgroups, data)
    if blocks is None:
        return with_all_digits(build_design(response, grouping, missing))
    if not blocks.levels:
        raise ValueError(f"Every label of {blocks.name!r} is missing, so there is no subgroup.")
    check_is_grouping(grouping)
    selection = select_rows(response, [grouping, blocks], missing)
    designs = {}
    for code, label in enumerate(blocks.levels):
        is_inside = blocks.codes == code
        rows = selection.rows[is_inside[selection.rows]]
        sizes = grouping.at(rows).counts
        if sizes.min() < 2:
            raise ValueError(
                f"The subgroup {label!r} has {sizes.min()} complete rows in the group "
                f"{grouping.levels[sizes.argmin()]!r}, but needs at least 2 in each."
            )
        inside = replace(selection, rows=rows, counts=selection.counts * is_inside)
        designs[label] = with_all_digits(keep_rows(response, grouping, inside))
    return Subgroups(blocks.name, designs, selection.n_dropped)


def _read(
    y: Any, groups: Any, subgroups: Any, data: Any
) -> tuple[Response, Grouping, Grouping | None]:
    """Return the response, the groups and any subgroups, from arrays or a formula."""
    if not isinstance(y, str):
        response, grouping = read_arrays(y, groups, data)
        if subgroups is None:
            return response, grouping, None
        anchor = Anchor("y", len(response), indexed_rows(y, groups))
        blocks = read_column(subgroups, GROUP, name_of(subgroups, "subgroup"), anchor)
        return response, grouping, blocks
    columns = formula_columns(y, groups, data, block=GROUP)
    if len(columns.factors) > 1 or subgroups is not None:
        raise ValueError(
            f"With a formula, write subgroups as in 'y ~ treated | subgroup'; got {y!r}."
        )
    refuse_continuous(columns.factors[0])
    return columns.response, columns.factors[0], columns.block
