"""Decide whether a test's settings allow observations that lack some of their responses.

Only differences of means can use such observations. Every other test needs complete cases.
"""

from typing import Any

from robustperm.inputs.incomplete import ONE_RESPONSE


def why_complete_cases_are_needed(test: Any) -> str:
    """Return why ``statistic`` or ``compare`` needs complete cases, or "" if neither does.

    The text becomes part of an error message.
    """
    name = test.statistic if isinstance(test.statistic, str) else None
    if name in ("ratio", "correlation"):
        return ONE_RESPONSE
    if name != "mean":
        return (
            f"Only means can use incomplete responses, and statistic={test.statistic!r} cannot. "
            "Use statistic='mean', or test each response by itself."
        )
    if test.compare != "difference":
        return (
            f"With incomplete responses it compares differences, and not compare={test.compare!r}. "
            "A difference of logarithms gives the ratio of geometric means."
        )
    return ""
