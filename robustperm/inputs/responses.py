"""Read a response of one or more numeric columns, and define `Surv` for censored times."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from robustperm._pickles import public
from robustperm.inputs.columns import (
    RESPONSE,
    Anchor,
    NamedColumns,
    Role,
    named_columns,
    read_column,
)
from robustperm.inputs.containers import is_frame
from robustperm.inputs.design import Response

NO_CENSORED_TIMES = (
    "This call takes no censored times. Compare them in StudentizedPermutationTest with "
    "RestrictedMean(horizon), SurvivalProbability(time) or 'median', which takes covariates=, or "
    "by DistributionTest('logrank'). For pairs or visits, such as two eyes, call "
    "RepeatedMeasuresTest(statistic=RestrictedMean(horizon)).fit("
    "'Surv(time, event) ~ treatment | subject', df)."
)


@public
@dataclass(frozen=True, eq=False)
class Surv:
    """Right-censored survival times, as the response of ``fit``.

    A formula needs no import: write ``"Surv(time, event) ~ group"``.

    Parameters
    ----------
    time : array or Series
        Each subject's follow-up time, until the event or censoring.
    event : array or Series
        Whether that time ended in the event: True or False, 1 or 0, or as in R 2 or 1.

    See Also
    --------
    RestrictedMean, SurvivalProbability, Quantile : Statistics of censored times.
    DistributionTest : For the log-rank test.

    Notes
    -----
    An event column that holds only 1 means that no time is censored. A subject censored at a time
    is still at risk at that time. ``fit`` also takes a dict with a `Surv` for each group.
    `RestrictedMean`, `SurvivalProbability` and the log-rank test accept two columns of times and
    events without `Surv`, but a quantile treats those as two responses.

    Examples
    --------
    >>> import robustperm as rp
    >>> y = rp.Surv([3, 5, 7, 9, 6, 8, 10, 12], [1, 1, 0, 1, 1, 0, 1, 0])
    >>> rp.DistributionTest("logrank").fit(y, list("aaaabbbb")).events["events"].tolist()
    [3, 2]
    """

    time: Any
    event: Any

    def __len__(self) -> int:
        return len(self.time)


def read_response(
    y: Any, default: Hashable = "y", role: Role[Response] = RESPONSE, anchor: Anchor | None = None
) -> Response:
    """Read a vector, a matrix with a column per response, or a frame."""
    return join_columns(response_columns(y, default), role, anchor)


def response_columns(y: Any, default: Hashable = "y") -> NamedColumns:
    """Return the named columns of ``y``. Those of a bare matrix are called y1, y2, and so on."""
    if isinstance(y, Surv):
        return [("Surv", y)]
    if isinstance(y, Mapping):
        raise TypeError("y must be an array, a list or a Series; got dict.")
    columns = named_columns(y, default)
    if is_frame(y) or len(columns) == 1:
        return columns
    return [(f"y{i + 1}", column) for i, (_, column) in enumerate(columns)]


def join_columns(
    columns: NamedColumns, role: Role[Response] = RESPONSE, anchor: Anchor | None = None
) -> Response:
    """Convert named columns of equal length to one `Response`, refusing censored times."""
    if not columns:
        raise ValueError("The response has no columns.")
    if any(isinstance(column, Surv) for _, column in columns):
        raise TypeError(NO_CENSORED_TIMES)
    return Response.join([read_column(column, role, name, anchor) for name, column in columns])


def refuse_ordinal(response: Response) -> None:
    """Raise TypeError for an ordinal response, where a method needs numeric distances."""
    if response.ordinal:
        raise TypeError(
            "The response is an ordered Categorical, whose categories have no distances. To ask "
            "which tends to be higher, use StudentizedPermutationTest('wilcoxon'), or for pairs "
            "statistic='wilcoxon'; for an association, CorrelationTest('spearman')."
        )
