"""Three ways to test that two distributions differ by an unknown shift alone."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from robustperm._typing import Integers
from robustperm.distances.alignment import Alignment
from robustperm.distances.ecdf import KolmogorovSmirnov
from robustperm.distances.khmaladze import Khmaladze
from robustperm.distances.realigned import RealignedDistance
from robustperm.engine.progress import share
from robustperm.engine.run import NullDistribution, map_blocks, run_test
from robustperm.engine.workers import Execution
from robustperm.parameters.shared.derived_pools import shifted_to_reference
from robustperm.parameters.shared.pool import Pool
from robustperm.schemes.permutations import Permutations
from robustperm.schemes.splits import Splits

GAMMA = 1e-4  # The chance that the interval of "max_pvalue" misses the shift.
N_SHIFTS = 31


class Problem(NamedTuple):
    pool: Pool
    reference: int
    alignment: Alignment
    mean_difference: float
    n_resamples: float
    seed: int
    execution: Execution

    def splits(self, sizes: tuple[int, ...]) -> Permutations:
        return Permutations(sizes, self.n_resamples, self.seed)


class AlignedTest(NamedTuple):
    """``shift``, in the data's units, is where the statistic was read."""

    null: NullDistribution
    scorer: Khmaladze | RealignedDistance | KolmogorovSmirnov
    shift: float


def _khmaladze(problem: Problem) -> AlignedTest:
    alignment = problem.alignment
    scheme, scorer = problem.splits(alignment.sizes), Khmaladze.best_aligned(alignment)
    null = run_test(scheme, scorer, problem.execution)
    return AlignedTest(null, scorer, alignment.in_data_units(scorer.shift))


def _max_pvalue(problem: Problem) -> AlignedTest:
    alignment, scheme = problem.alignment, problem.splits(problem.alignment.sizes)
    (first, second), differences = alignment.samples, alignment.differences
    error = np.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    reach = special.stdtrit(min(alignment.sizes) - 1, 1 - GAMMA / 2) * error
    centre = second.mean() - first.mean()
    low, high = np.clip([centre - reach, centre + reach], differences[0], differences[-1])
    # The nearest observed differences keep the ties that the true shift would give.
    grid = np.linspace(low, high, N_SHIFTS)
    places = np.searchsorted((differences[1:] + differences[:-1]) / 2, grid + alignment.tolerance)
    scorers = [RealignedDistance(alignment, shift) for shift in np.unique(differences[places])]
    count = partial(_count_reaching, scorers, scorers[0].score_observed().statistic.item())
    with share(len(scorers) / (len(scorers) + 1)):
        counts = sum(map_blocks(count, scheme, scorers[0].workload, problem.execution))
    scorer = scorers[int(np.argmax(counts))]
    return AlignedTest(run_test(scheme, scorer, problem.execution), scorer, problem.mean_difference)


def _count_reaching(scorers: list[RealignedDistance], distance: float, splits: Splits) -> Integers:
    return np.array([scorer.count_reaching(splits, distance) for scorer in scorers])


def _plug_in(problem: Problem) -> AlignedTest:
    pool = shifted_to_reference(problem.pool, problem.reference, problem.mean_difference)
    scorer = KolmogorovSmirnov(pool, problem.reference, "two-sided")
    null = run_test(problem.splits(problem.pool.sizes), scorer, problem.execution)
    return AlignedTest(null, scorer, problem.mean_difference)


class Method(NamedTuple):
    run: Callable[[Problem], AlignedTest]
    title: str
    symbol: str
    guarantee: str
    gamma: float = 0.0  # Added to the p-value, as in Berger and Boos's procedure.


METHODS = {
    "khmaladze": Method(
        _khmaladze,
        "Khmaladze",
        "largest transformed gap",
        "Not exact, since the shift is estimated. Valid in large samples if the outcome has a "
        "smooth density, and usually conservative.",
    ),
    "max_pvalue": Method(
        _max_pvalue,
        "Largest-p-value",
        "D",
        f"Conservative: it is the largest p-value over {N_SHIFTS} shifts in a "
        f"{100 * (1 - GAMMA):g}% large-sample interval, plus {GAMMA:g}.",
        gamma=GAMMA,
    ),
    "plug_in": Method(
        _plug_in,
        "Plug-in",
        "D",
        "NOT valid, even in large samples; see the notes.",
    ),
}
