"""What a resampling scheme is, and the choice between enumerating and sampling."""

from typing import Any, Protocol

from robustperm._typing import Integers

# The null distribution is kept, at eight bytes a resample.
MAX_RESAMPLES = 20_000_000


class Scheme(Protocol):
    """A numbered list of resamples. Resample ``i`` is the same in whatever block it is made."""

    count: int
    exact: bool

    @property
    def footprint(self) -> int:
        """The memory that one resample takes, in 8-byte words."""

    def take(self, indices: Integers) -> Any:
        """The block of resamples with these numbers."""

    def renewed(self, requested: float, seed: int) -> "Scheme":
        """The same scheme with other random draws."""


def plan_count(distinct: float, requested: float) -> tuple[int, bool]:
    """How many resamples to use, and whether those are all the distinct ones.

    ``distinct`` may be infinite where it is known to exceed `MAX_RESAMPLES`.
    """
    count = min(distinct, requested)
    if count > MAX_RESAMPLES:
        raise ValueError(
            f"n_resamples={requested} asks for more than the limit of {MAX_RESAMPLES:,} "
            "resamples on these data. Pass a smaller n_resamples, such as 99_999, to sample."
        )
    return int(count), distinct <= requested
