"""The sample size that a test needs, by simulation."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import ndtri

from robustperm._options import check_callable, check_count, check_probability
from robustperm._pickles import public
from robustperm.estimators.simulation import check_test, fit_arguments, rejection_rate
from robustperm.exceptions import _collecting, _warn
from robustperm.resampling.progress import progress_fraction, tracked
from robustperm.resampling.seeds import resolve_seed
from robustperm.results.pickling import OfOneVersion

_SMALLEST, _FEW = 2, 20  # Up to few, one more can change the power by a jump.
_GLANCE = 40  # Data sets at each size, until the power comes into sight.


@public
@dataclass(frozen=True)
class SampleSize(OfOneVersion):
    """What `sample_size` found. ``n_se`` and ``power_se`` are Monte Carlo standard errors."""

    n: int
    n_se: float
    power: float
    power_se: float
    seed: int

    def __str__(self) -> str:
        return (
            f"n = {self.n:,} (Monte Carlo error {self.n_se:,.1f}) gave a power of "
            f"{self.power:.3f} (error {self.power_se:.3f}); seed {self.seed}"
        )


def sample_size(
    test: Any,
    sampler: Callable[[np.random.Generator, int], Any],
    power: float = 0.8,
    *,
    alpha: float = 0.05,
    n_simulations: int = 1000,
    max_n: int = 50_000,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    random_state: Any = None,
) -> SampleSize:
    """The smallest ``n`` at which a test has this power, on data that you simulate.

    Parameters
    ----------
    test
        Any test with one p-value. Few resamples, such as 999, make the search quicker.
    sampler : callable
        ``sampler(rng, n)`` gives the data, as in `rejection_rate`. You decide what ``n`` counts,
        such as the rows of each group or the clusters. Data that the test refuses count as no
        rejection.
    power : float, default 0.8
        The wanted chance of a p-value of at most ``alpha``.
    alpha : float, default 0.05
        The level.
    n_simulations : int, default 1000
        The data sets from which the power at ``n`` is estimated. The search takes about three
        times as many in all.
    max_n : int, default 50,000
        The search gives up here.
    n_jobs, progress, random_state
        As in `StudentizedPermutationTest`.

    Returns
    -------
    SampleSize
        With ``n`` and the ``power`` simulated there, and their Monte Carlo errors.

    See Also
    --------
    rejection_rate : The power at one size.

    Examples
    --------
    >>> import robustperm as rp
    >>> def sampler(rng, n):
    ...     return {"a": rng.normal(0, 1, n), "b": rng.normal(1, 1, n)}
    >>> test = rp.StudentizedPermutationTest(n_resamples=199)
    >>> 14 <= rp.sample_size(test, sampler, n_simulations=100, random_state=0).n <= 22
    True
    """
    check_test(test)
    check_callable("sampler", sampler)
    count, most = check_count("n_simulations", n_simulations), check_count("max_n", max_n)
    if check_probability("power", power) <= check_probability("alpha", alpha):
        raise ValueError(f"power must be above alpha, {alpha:g}; got {power:g}.")
    seed = resolve_seed(random_state)
    seeds = np.random.default_rng(seed)

    def power_at(n: int, count: int) -> float:
        settings: dict[str, Any] = {
            "alpha": alpha,
            "n_jobs": n_jobs,
            "random_state": seeds.integers(2**63),
        }
        data = partial(_of_size, sampler, n)
        with progress_fraction(0.3 * count / n_simulations):
            found = rejection_rate(_Forgiving(test), data, n_simulations=count, **settings)
        if n == most and np.isnan(found.pvalues).all(axis=None):  # Then the refusal is the answer.
            rejection_rate(test, data, n_simulations=1, **settings)
        if np.ndim(found.rate):
            raise ValueError(
                "The test gives several p-values, and a sample size is for one. Test the one term "
                "or contrast that the study is planned for."
            )
        return found.rate

    with tracked(progress):
        with _collecting():  # Warnings about sizes that were only passed through would mislead.
            n = _refined(power_at, _first_guess(power_at, power, most), power, alpha, count, most)
        while (found := _small_power(power_at, n, count)) < power and n < _FEW and n < most:
            n += 1
    error = math.sqrt(power * (1 - power) / count)
    if found < (power if n == most else power - 4 * error):
        raise ValueError(_out_of_reach(power, found, n))
    # The normal score of the power grows with the root of n.
    slope = _signal(power, alpha) * math.exp(-(ndtri(power) ** 2) / 2) / math.sqrt(8 * math.pi) / n
    return SampleSize(n, error / slope, found, math.sqrt(found * (1 - found) / count), seed)


@dataclass
class _Forgiving:
    """A study whose data the test refuses, as a lift does an arm without sales, finds nothing."""

    test: Any
    random_state: Any = None

    def fit(self, *data: Any) -> Any:
        arguments, keywords = fit_arguments(self.test, data[0] if len(data) == 1 else data)
        test = copy.copy(self.test)
        test.random_state, test.n_jobs, test.progress = self.random_state, 1, False
        try:
            return test.fit(*arguments, **keywords)
        except ValueError as error:
            _warn(f"A data set that the test refused counts as no rejection. {error}")
            return SimpleNamespace(pvalue=math.nan)


def _of_size(sampler: Callable[..., Any], n: int, rng: np.random.Generator) -> Any:
    return sampler(rng, n)


def _signal(power: float, alpha: float) -> float:
    """The effect in standard errors that gives a two-sided normal test this power."""
    return float(ndtri(np.clip(power, alpha, 0.999)) - ndtri(alpha / 2))


def _out_of_reach(power: float, found: float, n: int) -> str:
    return (
        f"A power of {power:g} cannot be reached: at n = {n:,} it is about {found:.2f}. Check that "
        "the sampler has an effect on the side that is tested, and that n_resamples allows a "
        "p-value below alpha. If the effect is just small, raise max_n."
    )


def _small_power(power_at: Callable[[int, int], float], n: int, count: int) -> float:
    """A sampler that cannot make so few rows has no power there."""
    try:
        return power_at(n, count)
    except ValueError:
        if n >= _FEW:
            raise
        return 0.0


def _first_guess(power_at: Callable[[int, int], float], power: float, most: int) -> int:
    n = min(2 * _SMALLEST, most)
    while (found := _small_power(power_at, n, _GLANCE)) < 0.75 * power:
        if n == most:
            raise ValueError(_out_of_reach(power, found, n))
        n = min(n * (4 if found < 0.15 and n >= _FEW else 2), most)
    return n


def _refined(
    power_at: Callable[[int, int], float], n: int, power: float, alpha: float, count: int, most: int
) -> int:
    """Each round aims anew. Among few, the sizes just below are tried one by one."""
    for part in (0.1, 0.25, 0.5, 1.0):
        found = _small_power(power_at, n, max(int(part * count), _GLANCE))
        ratio = np.clip(_signal(power, alpha) / max(_signal(found, alpha), 1e-9), 0.6, 1.5)
        n = int(np.clip(math.ceil(n * ratio**2), _SMALLEST, most))
    while _SMALLEST < n <= _FEW and _small_power(power_at, n - 1, count) >= power:
        n -= 1
    return n
