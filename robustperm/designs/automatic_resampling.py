"""When ``resampling="auto"`` linearizes: where the full test is slow, and the data are enough.

The rule looks at the kind of statistic and at effective sizes. It is this library's own. Its limits
were chosen by simulation, and tests/studies/linearized.py has the type I error near them.
"""

import numpy as np

from robustperm._caution import Diagnostic
from robustperm.designs.clusters import Clustered
from robustperm.designs.combinations import Combination
from robustperm.designs.delta_method import OnLinkScale
from robustperm.designs.observed import Observed
from robustperm.designs.strata import Stratified, has_small_strata
from robustperm.designs.wrapper import layers
from robustperm.statistics.base import Parameter
from robustperm.statistics.functional import FunctionalParameter
from robustperm.statistics.traits import Cost, Kind

# The full test is quick up to this many observations, or for `Cost.SUMS` this many units.
QUICK_UP_TO = {Cost.SUMS: 10_000, Cost.REFIT: 2_000, Cost.ITERATION: 0}

# The effective size that every group needs; see `Parameter.effective_size`.
_MIN_SIZE = 100
_MIN_SIZE_BY_KIND = {Kind.DISPERSION: 200, Kind.QUANTILE: 500}
_MIN_SIZE_WITH_MISSING_VALUES = 40
_SIZE_PER_SLOPE = 20  # For each covariate, and each visit that predicts a missed one.
_SIZE_PER_STRATUM = 50  # For a statistic other than a mean, whose variance is then approximate.
_MIN_EVENTS = 25  # In the smallest group; see `Observed.n_events`.
_MIN_EVENTS_IN_ALL = 100
_COMMON = 0.25  # Events that are this proportion of a group are not few.
_MAX_KURTOSIS = 5000  # That of a very long tail grows with the sample, and would never allow it.

# With these, the estimate is far from normal however many observations there are.
_IRREGULAR = Diagnostic.TIES, Diagnostic.FEW_UNITS


def should_linearize(observed: Observed, has_bootstrap: bool) -> bool:
    """Return whether ``resampling="auto"`` resamples the influence values."""
    if _is_quick(observed, has_bootstrap) or not can_linearize(observed):
        return False
    if observed.effective_size < _needed_size(observed) or has_few_events(observed):
        return False
    diagnostics = observed.diagnostics()
    is_irregular = any(np.any(diagnostics.get(diagnostic, False)) for diagnostic in _IRREGULAR)
    return not is_irregular and observed.varies


def has_few_events(observed: Observed) -> bool:
    """Return whether so few units carry the variance that the linearized test is unreliable.

    The permutation distribution is then nearly discrete, and the error of the linearization would
    decide its ties. A mean without a design has no such error.
    """
    if observed.traits.is_linear and observed.pool.units is None:
        return False
    sizes = observed.pool.n_units
    needed = max(_MIN_EVENTS, _MIN_EVENTS_IN_ALL * min(sizes) / sum(sizes))
    return observed.n_events < min(needed, _COMMON * min(sizes))


def can_linearize(observed: Observed) -> bool:
    """Return whether there are influence values to resample. A table of counts is quick as is."""
    return observed.pool.counts is None and observed.has_influences


def _is_quick(observed: Observed, has_bootstrap: bool) -> bool:
    pool = observed.pool
    cost = observed.base.traits.cost
    size = sum(pool.n_units) if cost is Cost.SUMS else pool.n_rows
    has_covariates = pool.units is not None and len(pool.units.covariates) > 0
    has_small_cells = pool.units is not None and pool.units.counts.min() < 2
    if cost is Cost.SUMS and (has_covariates or has_bootstrap or has_small_cells):
        cost = Cost.REFIT
    return size <= QUICK_UP_TO[cost]


def _needed_size(observed: Observed) -> float:
    """Return the smallest effective size at which this statistic in this design is linearized."""
    statistic = observed.base
    traits = statistic.traits
    units = observed.pool.units
    n_slopes = 0 if units is None else len(units.covariates)
    size: float = _MIN_SIZE_BY_KIND.get(traits.kind, _MIN_SIZE)
    if traits.quantile is not None:  # As many must lie beyond it as beyond a median.
        size /= 2 * min(traits.quantile, 1 - traits.quantile)
    if statistic.pool.is_missing is not None:
        size = _MIN_SIZE_WITH_MISSING_VALUES
        n_slopes += statistic.dimension // 2
    n_strata = 1 if units is None else len(units.stratum_weights)
    if n_strata > 1 and not traits.is_linear:
        # The strata's biases add up, and must stay small beside the error of order 1 / sqrt(n).
        size = max(size, _SIZE_PER_STRATUM * n_strata ** (1 if traits.is_unbiased else 2))
    if traits.min_n_per_kurtosis:
        size = max(size, traits.min_n_per_kurtosis * min(observed.kurtosis, _MAX_KURTOSIS))
    return max(size, _SIZE_PER_SLOPE * n_slopes)


def can_bootstrap_influence(parameter: Parameter) -> bool:
    """Return whether this is a user's function, in a design that gives each unit its influence."""
    *designs, statistic = layers(parameter)
    return (
        isinstance(statistic, FunctionalParameter)
        and all(isinstance(x, Stratified | Clustered | OnLinkScale | Combination) for x in designs)
        and not has_small_strata(parameter)
        and statistic.has_influences
    )
