"""Four permutation tests of a constant treatment effect.

    H0: F_1(y + delta) = F_0(y) for all y, for some unknown shift delta,

where F_0 and F_1 are the distribution functions of the reference group and the other group (Chung
and Olivares 2019, equation 3). Each method subtracts a shift from the other group, and permutes the
pooled values. They differ in how they allow for the error in that shift:

    plug_in          Not at all: the Kolmogorov-Smirnov statistic at the difference of means
                     (equation 10). The test is invalid (section 2.4, Theorems 3 and 4).
    chung_olivares   The supremum of the Khmaladze-transformed empirical process (equations 13 and
                     15), at the difference of means. It is asymptotically valid if the density is
                     smooth (Theorems 5 and 6).
    khmaladze        This library's variant of that test, for skewed, bounded and tied outcomes.
    max_pvalue       The largest p-value over a grid in an approximate 1 - gamma confidence interval
                     for delta, plus gamma (Ding, Feller and Miratrix 2016; see `realigned.py`).

With ``statistic="cvm"``, a mean square replaces the supremum. The cited theorems cover only the
supremum.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from robustperm._typing import Floats, Integers
from robustperm.distances.alignment import Alignment
from robustperm.distances.density_score import pooled_sample_score, within_sample_score
from robustperm.distances.ecdf import DISTANCES, Distance
from robustperm.distances.khmaladze import Khmaladze
from robustperm.distances.realigned import RealignedDistance
from robustperm.distances.transform import UNDAMPED
from robustperm.resampling.permutations import Permutations
from robustperm.resampling.progress import progress_fraction
from robustperm.resampling.run import NullDistribution, map_blocks, run_test
from robustperm.resampling.scheme import Requested
from robustperm.resampling.splits import Splits
from robustperm.resampling.workers import Execution
from robustperm.statistics.derived_pools import shifted_to_reference
from robustperm.statistics.pool import Pool

N_SHIFTS = 31  # The size of the grid of shifts over which "max_pvalue" maximizes.


class Problem(NamedTuple):
    """The data and settings of one test of a constant effect."""

    pool: Pool
    reference: int
    alignment: Alignment
    statistic: str  # "ks" or "cvm".
    score: Floats | None  # The user's density score f'/f at each pooled rank, or None to estimate.
    gamma: float  # The probability that the interval for the shift misses it; added to the p-value.
    n_resamples: Requested
    execution: Execution
    seed: int

    @property
    def mean_difference(self) -> float:
        """The difference of the means, in the data's units."""
        return self.alignment.in_data_units(self.alignment.mean_difference)

    def permutations(self, sizes: tuple[int, ...]) -> Permutations:
        return Permutations(sizes, self.n_resamples, self.seed)


class AlignedTest(NamedTuple):
    """A completed test, and the shift at which its statistic was computed, in the data's units."""

    null: NullDistribution
    scorer: Khmaladze | RealignedDistance | Distance
    shift: float


def _run_transformed(problem: Problem, scorer: Khmaladze) -> AlignedTest:
    null = run_test(problem.permutations(problem.alignment.sizes), scorer, problem.execution)
    return AlignedTest(null, scorer, problem.alignment.in_data_units(scorer.shift))


def _khmaladze(problem: Problem) -> AlignedTest:
    """Run the damped transform, with scores estimated by group, at the best-fitting shift."""
    alignment = problem.alignment
    score = within_sample_score(alignment.samples) if problem.score is None else problem.score
    return _run_transformed(problem, Khmaladze.best_aligned(alignment, score, problem.statistic))


def _chung_olivares(problem: Problem) -> AlignedTest:
    """Run the undamped transform, with the pooled sample's score, at the difference of means."""
    alignment = problem.alignment
    shift = alignment.mean_difference
    score = problem.score
    if score is None:
        score = pooled_sample_score(alignment.merge(shift)[0])
    scorer = Khmaladze(alignment, score, shift, problem.statistic, UNDAMPED)
    return _run_transformed(problem, scorer)


def _max_pvalue(problem: Problem) -> AlignedTest:
    """Run the test at the shift with the largest p-value. The result adds gamma to that p-value.

    The shifts are a grid over a t interval for the difference of means, clipped to the range of the
    pairwise differences. It has the unpooled standard error and min(m, n) - 1 degrees of freedom,
    for samples of sizes m and n. With sequential stopping, the shift is chosen on the first
    ``scheme.count`` permutations, and only its p-value is computed sequentially.
    """
    alignment = problem.alignment
    scheme = problem.permutations(alignment.sizes)
    first, second = alignment.samples
    differences = alignment.differences
    se = np.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    margin = special.stdtrit(min(alignment.sizes) - 1, 1 - problem.gamma / 2) * se
    centre = alignment.mean_difference
    low, high = np.clip([centre - margin, centre + margin], differences[0], differences[-1])
    grid = np.linspace(low, high, N_SHIFTS)
    # On a lattice, only a shift that is a pairwise difference gives ties between the groups, as the
    # true shift does. So the grid is rounded to the nearest ones.
    nearest = np.searchsorted((differences[1:] + differences[:-1]) / 2, grid + alignment.tolerance)
    shifts = np.unique(differences[nearest])
    scorers = [RealignedDistance(alignment, shift, problem.statistic) for shift in shifts]
    observed = scorers[0].score_observed().statistic.item()  # The same at every shift.
    count = partial(_count_at_each_shift, scorers, observed)
    with progress_fraction(len(scorers) / (len(scorers) + 1)):
        counts = sum(map_blocks(count, scheme, scorers[0].workload, problem.execution))
    scorer = scorers[int(np.argmax(counts))]
    return AlignedTest(run_test(scheme, scorer, problem.execution), scorer, problem.mean_difference)


def _count_at_each_shift(
    scorers: list[RealignedDistance], distance: float, splits: Splits
) -> Integers:
    return np.array([scorer.count_at_least(splits, distance) for scorer in scorers])


def _plug_in(problem: Problem) -> AlignedTest:
    """Run the test of equal distributions as if the difference of means were the known shift."""
    pool = shifted_to_reference(problem.pool, problem.reference, problem.mean_difference)
    scorer = DISTANCES[problem.statistic](pool, problem.reference, "two-sided")
    null = run_test(problem.permutations(problem.pool.sizes), scorer, problem.execution)
    return AlignedTest(null, scorer, problem.mean_difference)


class Method(NamedTuple):
    """One value of ``method=``: the function that runs the test, and its text in the summary."""

    run: Callable[[Problem], AlignedTest]
    title: str
    validity: str  # The statement of validity, with the fields {gamma} and {confidence}.
    transforms: bool = False  # Whether the method applies the Khmaladze transform.

    def symbol(self, statistic: str) -> str:
        """Return the summary's label for the test statistic."""
        if not self.transforms:
            return DISTANCES[statistic].symbol
        return f"{'largest' if statistic == 'ks' else 'mean squared'} transformed distance"


METHODS = {
    "khmaladze": Method(
        _khmaladze,
        "Khmaladze",
        "Not exact, since the shift is estimated. Asymptotically valid if the outcome has a "
        "smooth density, and usually conservative.",
        transforms=True,
    ),
    "chung_olivares": Method(
        _chung_olivares,
        "Chung and Olivares's",
        "Not exact, since the shift is estimated. Asymptotically valid if the outcome has a "
        "smooth density that fades out at its upper end.",
        transforms=True,
    ),
    "max_pvalue": Method(
        _max_pvalue,
        "Largest-p-value",
        f"Conservative: it is the largest p-value over {N_SHIFTS} shifts in a "
        "{confidence:g}% large-sample interval, plus {gamma:g}.",
    ),
    "plug_in": Method(_plug_in, "Plug-in", "NOT valid, even asymptotically; see the notes."),
}
