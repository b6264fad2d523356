"""Responses that are no measurements: censored times, and unordered categories.

A reader makes a response of named columns. Only a test that asks for one of these gets them; the
usual reader refuses both.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from robustperm._options import listing
from robustperm._typing import Floats, Integers
from robustperm.inputs.columns import (
    CATEGORY,
    MATCHED_RESPONSE,
    RESPONSE,
    TIME,
    NamedColumns,
    Role,
    read_column,
)
from robustperm.inputs.containers import align, as_column, first_indexed
from robustperm.inputs.design import Absent, Response
from robustperm.inputs.groupings import comparison, printed_label
from robustperm.inputs.ordered_words import death_label
from robustperm.inputs.responses import Surv, join_columns, response_columns
from robustperm.inputs.rounding import with_ties_restored

Reader = Callable[[NamedColumns], Response]

MAX_CATEGORIES = 200


@dataclass(frozen=True)
class Censored(Response):
    """One response in two columns: the time, and 1 where it is censored, else 0.

    ``coding`` says how the event column was read.
    """

    coding: str = ""

    def absent(self) -> Absent:
        is_missing = np.isnan(self.values)
        name = self.names[0] if is_missing[0].any() else self.names[1]
        return [(name, is_missing[0] | is_missing[1])]


@dataclass(frozen=True)
class Categories(Response):
    """One response as an indicator column for each category, all under its one name."""

    categories: tuple[Hashable, ...] = ()

    def at(self, rows: Integers) -> "Categories":
        """Without the categories whose rows are all dropped."""
        values = self.values.take(rows, axis=1)
        used = np.flatnonzero((values == 1).any(axis=1))
        categories = tuple(self.categories[i] for i in used)
        if len(used) < 2:
            raise ValueError(
                f"Shares need at least two categories, but the rows used of {self.names[0]!r} "
                f"hold {listing(categories) or 'none'}."
            )
        names = self.names[: len(used)]
        return replace(self, values=values[used], names=names, categories=categories)


def read_categories(columns: NamedColumns) -> Categories:
    if len(columns) != 1 or isinstance(columns[0][1], Surv):
        raise ValueError(
            "statistic='shares' takes one column of categories, with a row for each case; got "
            f"{listing(name for name, _ in columns)}. For a table of counts, give each cell a row "
            "and pass the counts as freq_weights=."
        )
    name, column = columns[0]
    labels = read_column(column, CATEGORY, name)
    if len(labels.levels) < 2:
        found = listing(labels.levels) or "missing values"
        raise ValueError(f"Shares need at least two categories, but {name!r} holds only {found}.")
    if len(labels.levels) > MAX_CATEGORIES:
        raise ValueError(
            f"The response {name!r} has {len(labels.levels):,} categories, past the limit of "
            f"{MAX_CATEGORIES}. Merge the rare ones. If they are measurements, DistributionTest "
            "compares their whole distributions."
        )
    indicators = labels.codes == np.arange(len(labels.levels))[:, None]
    values = np.where(labels.codes < 0, np.nan, indicators)
    return Categories(values, (name,) * len(values), categories=labels.levels)


def read_numbers_or_surv(columns: NamedColumns, role: Role[Response] = RESPONSE) -> Response:
    is_marked = any(isinstance(column, Surv) for _, column in columns)
    return read_censored(columns) if is_marked else join_columns(columns, role)


def read_matched(columns: NamedColumns) -> Response:
    """For pairs, which take no censored times."""
    return join_columns(columns, MATCHED_RESPONSE)


def read_matched_or_surv(columns: NamedColumns) -> Response:
    return read_numbers_or_surv(columns, MATCHED_RESPONSE)


def read_censored(columns: NamedColumns) -> Censored:
    """From one `Surv`, or from its two columns."""
    marked = [column for _, column in columns if isinstance(column, Surv)]
    if len(columns) != (1 if marked else 2):
        raise ValueError(
            "The response must be one censored time, as in 'Surv(time, event) ~ group' or "
            f"fit(rp.Surv(time, event), groups); got {listing(name for name, _ in columns)}."
        )
    (time_name, time), (event_name, event) = _columns_of(marked[0]) if marked else columns
    if (time_name, event_name) == ("y1", "y2"):  # The columns of a bare matrix.
        time_name, event_name = "time", "event"
    times = _read_times(time, time_name)
    is_event, coding = _read_events(event, event_name, time_name)
    if not (is_event == 1).any():
        raise ValueError(
            f"There are no events: {event_name!r} marks every time as censored, so the groups' "
            "survival cannot be compared. Check which of its values stands for the event."
        )
    return Censored(np.array([times, 1 - is_event]), (time_name, event_name), coding=coding)


def _read_times(column: Any, name: Hashable) -> Floats:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.CategoricalDtype):
        raise TypeError(
            f"The times {name!r} must be numbers; got {column.dtype}. From dates, compute them as "
            "in (end - start).dt.days."
        )
    (times,) = read_column(column, TIME, name).values
    if pd.api.types.infer_dtype(column) == "boolean":
        raise TypeError(f"The times {name!r} are True or False. The order is Surv(time, event).")
    if (is_negative := times < 0).any():
        raise ValueError(
            f"The times {name!r} must not be negative, but position {is_negative.argmax()} holds "
            f"{times[is_negative][0]:g}. Each is counted from the start of its row's follow-up."
        )
    times, is_known = times.copy(), ~np.isnan(times)
    if is_known.any():
        times[is_known] = with_ties_restored(times[None, is_known])[0]
    return times


def _read_events(column: Any, name: Hashable, time_name: Hashable) -> tuple[Floats, str]:
    """1 for an event, 0 for none and NaN if unknown; and that reading in words."""
    codes, found = pd.factorize(pd.Series(column).to_numpy(dtype=object))
    are_numbers = all(isinstance(x, Real | np.bool_) for x in found)
    if not are_numbers or not (set(found) <= {0, 1} or set(found) <= {1, 2}):
        labels = sorted(found.tolist(), key=None if are_numbers else str)
        labels = [x.item() if isinstance(x, np.generic) else x for x in labels]
        example = death_label(labels) or (labels[-1] if are_numbers else "...")
        raise ValueError(
            f"The event column {name!r} must be True or False, 1 or 0, or as in R 2 for an event "
            f"and 1 for a censored time; it holds {listing(labels, 6)}. Say which value is the "
            f"event, as in Surv({time_name}, {comparison(name, example)})."
        )
    event: Any = 2 if 2 in set(found) else 1
    other: Any = event - 1
    if all(isinstance(x, bool | np.bool_) for x in found):
        event, other = True, False
    coding = f"In {name}, {printed_label(event)} was read as an event"
    coding += f" and {other} as censored." if len(found) > 1 else ", so every row has one."
    return np.append(found == event, np.nan)[codes], coding


def _columns_of(surv: Surv) -> NamedColumns:
    """With the events in the order of the times."""
    named: NamedColumns = []
    for default, given in (("time", surv.time), ("event", surv.event)):
        column = as_column(align(given, surv.time, ("time", "event")), default)
        if column.ndim != 1:
            raise ValueError(f"Surv takes two vectors; {default} has the shape {column.shape}.")
        named.append((getattr(given, "name", None) or default, column))
    (_, time), (_, event) = named
    if len(time) != len(event):
        raise ValueError(f"time and event differ in length: {len(time)} and {len(event)}.")
    return named


def without_surv(y: Any, read: Reader) -> tuple[Any, Reader]:
    """For arrays and samples: each `Surv` as its two columns, and the reader that they need."""
    if read not in (read_numbers_or_surv, read_censored):
        return y, read
    parts = list(y.values()) if isinstance(y, Mapping) else [y]
    if not any(isinstance(part, Surv) for part in parts):
        return y, join_columns if read is read_numbers_or_surv else read
    tables = [_as_table(part) if isinstance(part, Surv) else part for part in parts]
    return dict(zip(y, tables, strict=True)) if isinstance(y, Mapping) else tables[0], read_censored


def _as_table(surv: Surv) -> Any:
    """A frame only if the user's columns have an index, since other inputs are aligned by it."""
    columns, anchor = _columns_of(surv), first_indexed(surv.time, surv.event)
    if anchor is None:
        times = _read_times(columns[0][1], "time")  # A matrix would lose their type.
        return np.column_stack([times, pd.Series(columns[1][1]).to_numpy(dtype=object)])
    series = [pd.Series(x, name=name).set_axis(anchor.index) for name, x in columns]
    return pd.concat(series, axis=1)


def read_together(samples: Mapping[Any, Any], read: Reader) -> tuple[Response, list[int]]:
    """The samples as one response, and their sizes. One alone may not show all the codes."""
    parts = [response_columns(sample) for sample in samples.values()]
    if len({len(part) for part in parts}) > 1:
        raise ValueError("The samples must all have the same number of columns.")
    names = [tuple(name for name, _ in part) for part in parts]
    if len(set(names)) > len(set(map(frozenset, names))):
        raise ValueError(f"The samples must all have their columns in one order: {names[0]}.")
    stacked: NamedColumns = [
        (same[0][0], pd.concat([_as_series(column) for _, column in same], ignore_index=True))
        for same in zip(*parts, strict=True)
    ]
    return read(stacked), [len(part[0][1]) for part in parts]


def _as_series(column: Any) -> pd.Series:
    return pd.Series(column, dtype=object if column.dtype.kind in "US" else None)
