"""Which of a test's settings keep it from using observations with only some of their responses."""

from typing import Any

from robustperm.inputs.incomplete import ONE_RESPONSE


def obstacle_in_settings(test: Any) -> str:
    """A sentence for an error message, or "" if there is none."""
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
