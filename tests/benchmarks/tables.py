"""Tables of counts, whose cost must not grow with their total."""

import pandas as pd

import robustperm as rp
from tests.benchmarks.harness import cost


def summarizer(size, compare):
    """A whole fit and summary of two groups that differ by about 2 standard errors."""
    events = [round(0.2 * size), round(0.2 * size + size**0.5)]
    counts = [*events, *(size - x for x in events)]
    table = pd.DataFrame({"y": [1, 1, 0, 0], "arm": list("abab"), "n": counts})
    test = rp.StudentizedPermutationTest(compare=compare, random_state=0)
    return lambda: test.fit("y ~ arm", table, freq_weights="n").summary()


def run():
    for compare in ("difference", "ratio"):
        case = f"summary of a 2 x 2 table, {compare}, a billion rows against a thousand"
        yield cost(case, summarizer(500_000_000, compare), summarizer(500, compare), 2)
