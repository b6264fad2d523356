"""Build a formula for each outcome of a dict of tests, from a data frame and its groups."""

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
    """Return the formula ``outcome ~ groups`` of each outcome, and the data for all of them."""
    if not (is_frame(frame) or isinstance(frame, Mapping)) or groups is None or data is not None:
        raise TypeError(f"{_RIGHT_CALL}: first the frame that holds the outcomes, then the groups.")
    columns = Columns(frame, "")
    if isinstance(groups, str):
        columns.named(name := groups, "groups")
    else:
        if (labels := as_column(groups, "groups")).ndim != 1:
            raise ValueError(f"{_RIGHT_CALL}, with one label for each row.")
        series_name = getattr(groups, "name", None)
        name = series_name if isinstance(series_name, str) and series_name else "group"
        # Groups such as df["age"] > 50 must not replace the column whose name they inherit.
        while name in columns and not columns[name].equals(labels):
            name += "_"
        if name not in columns:
            original: Any = columns if is_frame(frame) else frame
            frame = ChainMap({name: labels}, original)
    formulas = {}
    for outcome in outcomes:
        if not isinstance(outcome, str) or (outcome not in columns and "~" in outcome):
            raise TypeError(
                "Each key of the dict is a column's name or the left side of a formula, such as "
                f"'revenue', 'clicks + views' or 'Surv(time, event)'; got {outcome!r}."
            )
        formulas[outcome] = f"{f'`{outcome}`' if outcome in columns else outcome} ~ `{name}`"
        # Refuse a mistyped column before any test has run.
        parsed = parse(formulas[outcome], columns)
        for response in parsed.responses:
            if is_a_name(response, columns):
                columns.named(parsed.name(response), "The dict of tests")
    return formulas, frame
