"""A frame of outcomes and its groups become a formula for each outcome."""

from collections import ChainMap
from collections.abc import Iterable, Mapping
from typing import Any

from robustperm.inputs.containers import as_column, is_frame
from robustperm.inputs.formula_parsing import parse
from robustperm.inputs.formula_variables import Columns, is_a_name

_RIGHT_CALL = "With a dict of tests, call fit(df, 'arm') or fit(df, df['arm'])"


def outcome_formulas(
    outcomes: Iterable[Any], frame: Any, groups: Any, data: Any
) -> tuple[dict[str, str], Any]:
    """Each outcome's formula, and the data that they all take."""
    if not (is_frame(frame) or isinstance(frame, Mapping)) or groups is None or data is not None:
        raise TypeError(f"{_RIGHT_CALL}: first the frame that holds the outcomes, then the groups.")
    columns = Columns(frame, "")
    if isinstance(groups, str):
        columns.named(name := groups, "groups")
    else:
        if (labels := as_column(groups, "groups")).ndim != 1:
            raise ValueError(f"{_RIGHT_CALL}, with one label for each row.")
        given = getattr(groups, "name", None)
        name = given if isinstance(given, str) and given else "group"
        # Such groups as df["age"] > 50 must not replace the column whose name they carry.
        while name in columns and not columns[name].equals(labels):
            name += "_"
        if name not in columns:
            own: Any = columns if is_frame(frame) else frame
            frame = ChainMap({name: labels}, own)
    formulas = {}
    for outcome in outcomes:
        if not isinstance(outcome, str) or (outcome not in columns and "~" in outcome):
            raise TypeError(
                "Each key of the dict is a column's name or the left side of a formula, such as "
                f"'revenue', 'clicks + views' or 'Surv(time, event)'; got {outcome!r}."
            )
        formulas[outcome] = f"{f'`{outcome}`' if outcome in columns else outcome} ~ `{name}`"
        # A typing error is refused before any test has run.
        parsed = parse(formulas[outcome], columns)
        for response in parsed.responses:
            if is_a_name(response, columns):
                columns.named(parsed.name(response), "The dict of tests")
    return formulas, frame
