"""`rejection_rate`: a test's type I error rate or power, by simulation.

The rate is the proportion of simulated data sets whose p-value is at most alpha.
"""

import copy
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from robustperm._options import check_count, check_probability, listing
from robustperm.inputs.formula_namespace import names_used_by, using_names
from robustperm.resampling.repetition import repeat
from robustperm.resampling.seeds import resolve_seed
from robustperm.resampling.workers import check_execution
from robustperm.results.rates import RejectionRate


def rejection_rate(
    test: Any,
    sampler: Callable[[np.random.Generator], Any],
    *,
    n_simulations: int = 1000,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    random_state: Any = None,
) -> RejectionRate:
    """Simulate how often a test rejects: its type I error rate under a null, its power otherwise.

    Parameters
    ----------
    test : any test of this library
        It is not changed. Each data set gets new resamples, whatever the test's seed.
    sampler : callable
        Takes a `numpy.random.Generator` and returns the arguments of ``fit``: a tuple of the
        positional ones, a dict by their names, or the only one, such as a dict of samples.
    n_simulations : int, default 1000
        The number of data sets.
    alpha : float, default 0.05
        The significance level: a p-value of at most this rejects.
    n_jobs, progress, random_state
        As in `StudentizedPermutationTest`. One seed gives one answer for any ``n_jobs``.

    Returns
    -------
    RejectionRate
        With ``rate``, its standard error ``se``, and ``pvalues``.

    See Also
    --------
    StudentizedResult.check_level : The type I error rate on data that are shaped like yours.

    Examples
    --------
    >>> import robustperm as rp
    >>> def sampler(rng):
    ...     return {"a": rng.normal(0, 1, 20), "b": rng.normal(2, 2, 30)}
    >>> test = rp.StudentizedPermutationTest(n_resamples=199)
    >>> rp.rejection_rate(test, sampler, n_simulations=100, random_state=0).rate > 0.9
    True
    """
    check_test(test)
    if not callable(sampler):
        raise TypeError(f"sampler must be a function of a random generator; got {sampler!r}.")
    count = check_count("n_simulations", n_simulations)
    alpha = check_probability("alpha", alpha)
    execution = check_execution(n_jobs, progress)
    seed = resolve_seed(random_state)
    names = None
    if (n_jobs or effective_n_jobs(None)) != 1:
        # A worker cannot see the caller's variables, so collect those that a formula refers to.
        drawn = sampler(np.random.default_rng(seed))
        names = names_used_by(drawn if isinstance(drawn, tuple) else [drawn])
    pvalues = repeat(partial(_pvalue, test, sampler, names), count, seed, execution)
    table = np.array(pvalues, float).reshape(count, -1).T
    return RejectionRate(table, getattr(pvalues[0], "index", None), alpha, seed)


def check_test(test: Any) -> None:
    """Raise unless ``test`` is an instance with ``fit`` and ``random_state``."""
    if isinstance(test, type) or not (hasattr(test, "fit") and hasattr(test, "random_state")):
        raise TypeError(f"test must be a test such as StudentizedPermutationTest(); got {test!r}.")


def fit_arguments(test: Any, drawn: Any) -> tuple[tuple[Any, ...], Mapping[str, Any]]:
    """Return the positional and keyword arguments of ``fit``, from what a sampler returned."""
    if not isinstance(drawn, Mapping):
        return drawn if isinstance(drawn, tuple) else (drawn,), {}
    first, *others = inspect.signature(test.fit).parameters
    keys = list(map(str, drawn))
    # A dict holds either fit's arguments or samples by name. Prefixes count as arguments, since a
    # key such as "group" is more likely a typo for "groups" than the name of a sample.
    if first not in keys or not any(name.startswith(key) for name in others for key in keys):
        return (drawn,), {}
    if unknown := [name for name in drawn if name != first and name not in others]:
        raise TypeError(
            f"sampler returned a dict of fit's arguments, but fit takes no {listing(unknown)}. It "
            f"takes {listing([first, *others])}."
        )
    return (), drawn


def _pvalue(
    test: Any,
    sampler: Callable[..., Any],
    names: dict[str, Any] | None,
    rng: np.random.Generator,
    seed: int,
) -> Any:
    """Simulate one data set, and return the test's p-value or p-values."""
    test = copy.copy(test)
    test.random_state = seed
    test.n_jobs = 1
    test.progress = False
    arguments, keywords = fit_arguments(test, sampler(rng))
    with using_names(names):
        return test.fit(*arguments, **keywords).pvalue
