"""The words that summaries use for particular statistics. Any other gets the defaults."""

from typing import Any, NamedTuple

from robustperm.designs.missing_visits import FlippedInfluence
from robustperm.designs.observed import Observed
from robustperm.designs.paired_ranks import PairedWilcoxon, SignedRank
from robustperm.designs.subject_means import ShuffledMeans
from robustperm.statistics.functional import FunctionalParameter
from robustperm.statistics.lehmann_hollander import Hollander, Lehmann
from robustperm.statistics.ratio import Ratio
from robustperm.statistics.shares import Shares
from robustperm.statistics.wilcoxon import Wilcoxon


class Phrases(NamedTuple):
    """The phrases for one statistic or design."""

    is_quotient: bool = False  # Whether the statistic divides one response by another.
    component: str = ""  # What the components are, if together they make up one response.
    event: str = ""  # For a probability, the event.
    exactness: str = ""  # When the test is exact, if the scheme's sentence does not hold.
    is_user_function: bool = False


_PHRASES: dict[type, dict[str, Any]] = {
    Ratio: {"is_quotient": True},
    Shares: {"component": "category"},
    FunctionalParameter: {"is_user_function": True},
    Wilcoxon: {"event": "a value of {level} exceeds one of {reference}"},
    Lehmann: {"event": "two values of {level} lie further apart than two of {reference}"},
    Hollander: {"event": "the sum of two values of {level} exceeds that of two of {reference}"},
    SignedRank: {"event": "two differences have a positive sum"},
    PairedWilcoxon: {
        "event": "the one exceeds the other in two pairs drawn at random",
        "exactness": "Exact if the two values of each pair are exchangeable, as after a coin toss.",
    },
    FlippedInfluence: {
        "exactness": "Sign flips are not exact, since the subjects' influence values are estimated."
    },
    ShuffledMeans: {
        "exactness": "Exact only if all values are exchangeable, so with no dependence within "
        "subjects."
    },
}


def phrases_of(observed: Observed) -> Phrases:
    """Return the phrases of the statistic and of the designs around it."""
    fields: dict[str, Any] = {}
    for layer in observed.layers:
        fields |= _PHRASES.get(layer, {})
    return Phrases(**fields)
