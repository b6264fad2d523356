"""The names and counts of the data (`Layout`), and the text about the test (`Wording`)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustperm._typing import Floats, Integers
from robustperm.inputs.design import Design, Response
from robustperm.inputs.groupings import label_text, named_levels
from robustperm.inputs.incomplete import count_observed
from robustperm.inputs.weights import effective_sizes
from robustperm.reporting.report import listed
from robustperm.reporting.summary import Facts

_ASSUMPTION = (
    "The means are estimated from all the values seen, by maximum likelihood. That assumes that "
    "whether a value is missing depends only on what was seen, such as {seen}, and not on the "
    "missing value itself (missing at random), and that the values depend linearly on one another."
)


class Layout(NamedTuple):
    """The names and counts of a fitted data set, without its values."""

    responses: tuple[Hashable, ...]
    grouping: Hashable
    levels: tuple[Hashable, ...]
    sizes: tuple[int, ...]
    nobs: int
    n_dropped: int
    origin: tuple[float, ...] = (0.0,)  # The offset that was subtracted from each response.
    strata: Hashable = None  # This and the next two are names.
    clusters: Hashable = None
    covariates: tuple[Hashable, ...] = ()
    dropped_strata: tuple[int, int] = (0, 0)  # Strata that lacked a group, and their observations.
    is_additive: bool = False  # Whether an additive model was fitted, since some cells are empty.
    member: str = "row"  # What `nobs` counts: "row", "pair" or "subject".
    between: tuple[Hashable, ...] = ()  # This and the next name the factors of repeated measures.
    within: tuple[Hashable, ...] = ()
    weights: Hashable = None  # Their name, and each group's effective size.
    effective_sizes: tuple[float, ...] = ()
    events: tuple[int, ...] = ()  # The number of ones in each group, for a binary response.
    seen: tuple[tuple[int, ...], ...] = ()  # If values are missing: counts by (group, visit).
    visits: tuple[str, ...] = ()  # The printed names of those visits, or responses.
    n_filled: int = 0  # The number of observations kept with an imputed covariate.

    @classmethod
    def of(cls, design: Design) -> Layout:
        """Return the layout of a comparison of independent groups."""
        response = design.response
        groups = design.groups
        experiment = design.experiment
        covariates = () if experiment.covariates is None else experiment.covariates.names
        return (
            cls(
                response.names,
                groups.name,
                groups.levels,
                design.sizes,
                sum(design.sizes),
                design.n_dropped,
                design.origin,
                None if experiment.strata is None else experiment.strata.name,
                None if experiment.clusters is None else experiment.clusters.name,
                tuple(dict.fromkeys(covariates)),
                design.dropped_strata,
                n_filled=design.n_filled,
            )
            .with_weights(experiment.weights, groups.codes)
            .with_missing(response.values, groups.codes, response.names)
        )

    def with_missing(self, values: Floats, codes: Integers, visits: Sequence[Hashable]) -> Layout:
        """Add the counts of observed values, if ``values`` (visit, subject) has any NaN."""
        if not np.isnan(values).any():
            return self
        seen = tuple(map(tuple, count_observed(values, codes).tolist()))
        return self._replace(seen=seen, visits=tuple(map(label_text, visits)))

    def missing_rows(self) -> tuple[tuple[str, str], ...]:
        """Return the summary's lines on the incomplete observations that were kept."""
        rows = []
        if self.seen:
            rows.append(("Missing values", _numbers_seen(self.seen, self.visits, self.names)))
            rows.append(("Assumption", _assumption(self.member, bool(self.covariates))))
        if self.n_filled:
            rows.append(("Covariate gaps", _filled_covariates(self.n_filled, self.member)))
        return tuple(rows)

    def with_weights(self, weights: Response | None, codes: Integers) -> Layout:
        """Add the weights' name and each group's effective sample size, if there are weights."""
        if weights is None:
            return self
        sizes = effective_sizes(weights.values[0], codes).tolist()
        return self._replace(weights=weights.names[0], effective_sizes=tuple(sizes))

    def with_events(self, values: Floats, codes: Integers, counts: Floats) -> Layout:
        """Add the numbers of events, for unweighted 0/1 values with the frequencies ``counts``."""
        if self.weights is not None or any(self.origin) or ((values != 0) & (values != 1)).any():
            return self
        return self._replace(events=tuple(int(x) for x in np.bincount(codes, values * counts)))

    @classmethod
    def of_one_sample(cls, names: tuple[Hashable, ...], nobs: int, n_dropped: int) -> Layout:
        """Return the layout of data without groups."""
        return cls(names, "sample", ("all",), (nobs,), nobs, n_dropped)

    @property
    def is_adjusted(self) -> bool:
        """Whether the estimates are adjusted for strata or covariates."""
        return self.strata is not None or bool(self.covariates)

    def group_index(self) -> pd.Index:
        return pd.Index(self.levels, name=self.grouping, tupleize_cols=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The levels, as printed in a sentence."""
        return named_levels(self.levels, self.grouping)

    def compared(self, reference: int) -> tuple[str, str]:
        """Return the printed names of the other level and of the reference, out of two."""
        return self.names[1 - reference], self.names[reference]

    def contrast_index(self, reference: int) -> pd.Index:
        """Return an index with the one label 'other - reference'."""
        label = f"{label_text(self.levels[1 - reference])} - {label_text(self.levels[reference])}"
        return pd.Index([label], name="contrast")


class Wording(NamedTuple):
    """The text that a summary prints about a test."""

    title: str
    null: str
    alternative: str
    statistic: str
    validity: str
    prepivot: str = ""
    resamples: str = "splits"
    subject: str = ""  # Such as "the median of score".
    notes: tuple[str, ...] = ()
    safeguard: tuple[str, str] | None = None  # A heading, and which safeguard ran and why.
    design: tuple[tuple[str, str], ...] = ()  # Headings and sentences.

    def hypotheses(self) -> Facts:
        """Return the summary's first section: the hypotheses and the design."""
        return Facts(
            [("Null hypothesis", self.null), ("Alternative", self.alternative), *self.design]
        )


def _assumption(member: str, has_covariates: bool) -> str:
    seen = {"subject": "earlier visits", "pair": "the pair's other value"}.get(
        member, "the row's other responses"
    )
    return _ASSUMPTION.format(seen=seen + (" and the covariates" if has_covariates else ""))


def _numbers_seen(
    seen: tuple[tuple[int, ...], ...], visits: tuple[str, ...], groups: tuple[str, ...]
) -> str:
    counts = [", ".join(f"{n:,}" for n in row) for row in seen]
    if len(counts) > 1:
        counts = [f"{text} in {name}" for text, name in zip(counts, groups, strict=True)]
    return f"The numbers seen for {', '.join(visits)} were {listed(counts, 12)}."


def _filled_covariates(count: int, member: str) -> str:
    members = member if count == 1 else f"{member}s"
    return (
        f"{count:,} {members} lacked a covariate and stayed in, with a constant "
        "in its place and an indicator of the gap. That needs groups that were assigned at random, "
        "and covariates from before the assignment."
    )
