"""Ways to test that two distributions differ by an unknown shift alone."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from robustperm._typing import Floats, Integers
from robustperm.distances.alignment import Alignment
from robustperm.distances.density_score import plain_score, pooled_score
from robustperm.distances.ecdf import DISTANCES, Distance
from robustperm.distances.khmaladze import Khmaladze
from robustperm.distances.realigned import RealignedDistance
from robustperm.distances.transform import PRINTED
from robustperm.resampling.permutations import Permutations
from robustperm.resampling.progress import share
from robustperm.resampling.run import NullDistribution, map_blocks, run_test
from robustperm.resampling.scheme import Requested
from robustperm.resampling.splits import Splits
from robustperm.resampling.workers import Execution
from robustperm.statistics.derived_pools import shifted_to_reference
from robustperm.statistics.pool import Pool

N_SHIFTS = 31


class Problem(NamedTuple):
    pool: Pool
    reference: int
    alignment: Alignment
    statistic: str
    score: Floats | None  # By rank in the alignment, if it is known.
    gamma: float  # The chance that an interval misses the shift. It is added to the p-value.
    n_resamples: Requested
    execution: Execution
    seed: int

    @property
    def mean_difference(self) -> float:
        return self.alignment.in_data_units(self.alignment.mean_difference)

    def splits(self, sizes: tuple[int, ...]) -> Permutations:
        return Permutations(sizes, self.n_resamples, self.seed)


class AlignedTest(NamedTuple):
    """``shift``, in the data's units, is where the statistic was read."""

    null: NullDistribution
    scorer: Khmaladze | RealignedDistance | Distance
    shift: float


def _transformed(problem: Problem, scorer: Khmaladze) -> AlignedTest:
    null = run_test(problem.splits(problem.alignment.sizes), scorer, problem.execution)
    return AlignedTest(null, scorer, problem.alignment.in_data_units(scorer.shift))


def _khmaladze(problem: Problem) -> AlignedTest:
    alignment = problem.alignment
    score = pooled_score(alignment.samples) if problem.score is None else problem.score
    return _transformed(problem, Khmaladze.best_aligned(alignment, score, problem.statistic))


def _chung_olivares(problem: Problem) -> AlignedTest:
    alignment, shift = problem.alignment, problem.alignment.mean_difference
    score = plain_score(alignment.merge(shift)[0]) if problem.score is None else problem.score
    return _transformed(problem, Khmaladze(alignment, score, shift, problem.statistic, PRINTED))


def _max_pvalue(problem: Problem) -> AlignedTest:
    alignment, scheme = problem.alignment, problem.splits(problem.alignment.sizes)
    (first, second), differences = alignment.samples, alignment.differences
    error = np.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    reach = special.stdtrit(min(alignment.sizes) - 1, 1 - problem.gamma / 2) * error
    centre = alignment.mean_difference
    low, high = np.clip([centre - reach, centre + reach], differences[0], differences[-1])
    # The nearest observed differences keep the ties that the true shift would give.
    grid = np.linspace(low, high, N_SHIFTS)
    places = np.searchsorted((differences[1:] + differences[:-1]) / 2, grid + alignment.tolerance)
    shifts = np.unique(differences[places])
    scorers = [RealignedDistance(alignment, shift, problem.statistic) for shift in shifts]
    count = partial(_count_reaching, scorers, scorers[0].score_observed().statistic.item())
    with share(len(scorers) / (len(scorers) + 1)):
        counts = sum(map_blocks(count, scheme, scorers[0].workload, problem.execution))
    scorer = scorers[int(np.argmax(counts))]
    return AlignedTest(run_test(scheme, scorer, problem.execution), scorer, problem.mean_difference)


def _count_reaching(scorers: list[RealignedDistance], distance: float, splits: Splits) -> Integers:
    return np.array([scorer.count_reaching(splits, distance) for scorer in scorers])


def _plug_in(problem: Problem) -> AlignedTest:
    pool = shifted_to_reference(problem.pool, problem.reference, problem.mean_difference)
    scorer = DISTANCES[problem.statistic](pool, problem.reference, "two-sided")
    null = run_test(problem.splits(problem.pool.sizes), scorer, problem.execution)
    return AlignedTest(null, scorer, problem.mean_difference)


class Method(NamedTuple):
    run: Callable[[Problem], AlignedTest]
    title: str
    guarantee: str  # With the fields {gamma} and {confidence}.
    transforms: bool = False

    def symbol(self, statistic: str) -> str:
        if not self.transforms:
            return DISTANCES[statistic].symbol
        return f"{'largest' if statistic == 'ks' else 'mean squared'} transformed gap"


METHODS = {
    "khmaladze": Method(
        _khmaladze,
        "Khmaladze",
        "Not exact, since the shift is estimated. Valid in large samples if the outcome has a "
        "smooth density, and usually conservative.",
        transforms=True,
    ),
    "chung_olivares": Method(
        _chung_olivares,
        "Chung and Olivares's",
        "Not exact, since the shift is estimated. Valid in large samples if the outcome has a "
        "smooth density that fades out at its upper end.",
        transforms=True,
    ),
    "max_pvalue": Method(
        _max_pvalue,
        "Largest-p-value",
        f"Conservative: it is the largest p-value over {N_SHIFTS} shifts in a "
        "{confidence:g}% large-sample interval, plus {gamma:g}.",
    ),
    "plug_in": Method(_plug_in, "Plug-in", "NOT valid, even in large samples; see the notes."),
}
