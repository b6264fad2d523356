"""Permutation tests that stay valid when groups differ in spread or shape.

The names in ``__all__`` are the public API. Everything in the subpackages is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from robustperm.exceptions import MissingDataWarning, RobustnessWarning, RobustPermWarning

if TYPE_CHECKING:
    from robustperm.estimators.constant_effect import ConstantEffectTest
    from robustperm.estimators.correlation import CorrelationTest
    from robustperm.estimators.distribution import DistributionTest
    from robustperm.estimators.featurewise import FeaturewiseTest
    from robustperm.estimators.paired import PairedPermutationTest
    from robustperm.estimators.pvalue import PValueTest
    from robustperm.estimators.regression import RegressionPermutationTest
    from robustperm.estimators.repeated import RepeatedMeasuresTest
    from robustperm.estimators.studentized import StudentizedPermutationTest
    from robustperm.estimators.wilcoxon_table import wilcoxon_critical_values
    from robustperm.feature_selection import PermutationScore, PermutationSelector
    from robustperm.parameters.table import Functional, Quantile, TrimmedMean, UStatistic
    from robustperm.results.factorial import FactorialResult
    from robustperm.results.regression import RegressionResult
    from robustperm.simulation import rejection_rate

__version__ = "0.2.0"

__all__ = [
    "ConstantEffectTest",
    "CorrelationTest",
    "DistributionTest",
    "FactorialResult",
    "FeaturewiseTest",
    "Functional",
    "MissingDataWarning",
    "PValueTest",
    "PairedPermutationTest",
    "PermutationScore",
    "PermutationSelector",
    "Quantile",
    "RegressionPermutationTest",
    "RegressionResult",
    "RepeatedMeasuresTest",
    "RobustPermWarning",
    "RobustnessWarning",
    "StudentizedPermutationTest",
    "TrimmedMean",
    "UStatistic",
    "rejection_rate",
    "wilcoxon_critical_values",
]

# Loaded on first use, since scikit-learn, pandas and numba take seconds to import.
_MODULES = {
    "ConstantEffectTest": "estimators.constant_effect",
    "CorrelationTest": "estimators.correlation",
    "DistributionTest": "estimators.distribution",
    "FactorialResult": "results.factorial",
    "FeaturewiseTest": "estimators.featurewise",
    "Functional": "parameters.table",
    "PValueTest": "estimators.pvalue",
    "PairedPermutationTest": "estimators.paired",
    "PermutationScore": "feature_selection",
    "PermutationSelector": "feature_selection",
    "Quantile": "parameters.table",
    "RegressionPermutationTest": "estimators.regression",
    "RegressionResult": "results.regression",
    "RepeatedMeasuresTest": "estimators.repeated",
    "StudentizedPermutationTest": "estimators.studentized",
    "TrimmedMean": "parameters.table",
    "UStatistic": "parameters.table",
    "rejection_rate": "simulation",
    "wilcoxon_critical_values": "estimators.wilcoxon_table",
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # Hidden, so that type checkers still catch a misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'robustperm' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"robustperm.{_MODULES[name]}"), name)
        return globals()[name]
