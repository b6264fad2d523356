"""The test for pairs, and for one sample."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from robustperm._options import check_number
from robustperm.design.hypotheses.contrasts import Contrasts, all_equal, reference_position
from robustperm.design.pairs import Pairs, read_pairs
from robustperm.estimators.settings import check_automatic, check_resampling, check_sidedness
from robustperm.forms.wald import Wald
from robustperm.inference.plan import Plan
from robustperm.inference.review import fit_plans
from robustperm.parameters.paired import PairedMean, in_one_order
from robustperm.prepivot.table import Prepivots
from robustperm.results.base import Layout
from robustperm.results.paired import PairedResult
from robustperm.schemes.pairs import PairScheme, resolve_pair_scheme


class PairedPermutationTest(BaseEstimator):
    """Test the mean difference of pairs by resampling the paired t statistic.

    Parameters
    ----------
    scheme : str, default "within_pairs"
        ``"within_pairs"`` flips the differences' signs, and ``"pooled"`` permutes all values.
        These two hold their level best. The others are ``"pooled_bootstrap"``,
        ``"marginal_bootstrap"``, ``"difference_bootstrap"`` and ``"wild"``.
    weights : {"mammen", "normal", "rademacher"} or callable, default "mammen"
        For ``scheme="wild"``. A callable is called as ``weights(rng, size)``, with a NumPy
        generator and a shape, and returns independent weights with mean 0.
    prepivot : {"auto", None}, default "auto"
        ``"auto"`` takes a second opinion where the differences are skewed, and reports the larger
        p-value. It tests binary data as proportions. ``None`` does neither.
    value : float, optional
        The mean difference under the null; by default 0.
    reference : label, optional
        The condition that is subtracted; by default the first.
    alternative, two_sided, n_resamples, missing, n_jobs, progress, random_state
        As in `StudentizedPermutationTest`.

    Examples
    --------
    >>> import robustperm as rp
    >>> test = rp.PairedPermutationTest(alternative="greater")
    >>> result = test.fit([5, 11, 1, 9, 3], [7, 9, 4, 11, 6])
    >>> result.effect.round(2).to_dict(), result.pvalue
    ({'second - first': 1.6}, 0.125)
    """

    prepivot: str | None = "auto"  # For a test that was pickled without it.

    def __init__(
        self,
        scheme: str = "within_pairs",
        *,
        weights: Any = "mammen",
        prepivot: str | None = "auto",
        value: float | None = None,
        reference: Any = None,
        alternative: str = "two-sided",
        two_sided: str = "doubled",
        n_resamples: int | float = 9999,
        missing: str = "drop",
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        random_state: Any = None,
    ) -> None:
        self.scheme = scheme
        self.weights = weights
        self.prepivot = prepivot
        self.value = value
        self.reference = reference
        self.alternative = alternative
        self.two_sided = two_sided
        self.n_resamples = n_resamples
        self.missing = missing
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def fit(self, first: Any, second: Any = None, *, data: Any = None) -> PairedResult:
        """Run the test.

        Call it as ``fit(first, second)``, where the effect is second minus first; as
        ``fit(differences)``; or on long data as ``fit("y ~ time | subject", data=df)``.
        The result's ``nobs`` and ``n_dropped`` count pairs.
        """
        make_scheme = resolve_pair_scheme(self.scheme, self.weights)
        automatic = check_automatic(self.prepivot)
        value = 0.0 if self.value is None else check_number("value", self.value)
        check_sidedness(self.alternative, self.two_sided)
        n_resamples, execution, seed = check_resampling(self)
        pairs = read_pairs(first, second, data, self.missing)
        n_pairs = pairs.values.shape[1]
        scheme = make_scheme(n_pairs, n_resamples, seed)
        reference, label = self._direction(pairs, scheme)
        plan = Plan(
            scheme=scheme,
            parameter=PairedMean(in_one_order(pairs.values[:: -1 if reference else 1]), scheme),
            form_type=Wald,
            prepivots=Prepivots(seed=seed, automatic=automatic),
            contrasts=Contrasts(np.ones((1, 1)), (label,)),
            components=(pairs.response,),
            null=np.full((1, 1), value),
            alternative=self.alternative,
            two_sided=self.two_sided,
            execution=execution,
        )
        sizes = (n_pairs,) * len(pairs.levels)
        layout = Layout(
            (pairs.response,),
            pairs.condition,
            pairs.levels,
            sizes,
            n_pairs,
            pairs.n_dropped,
            (pairs.origin,),
        )
        return PairedResult._of(fit_plans([plan])[0], layout, seed, reference)

    def _direction(self, pairs: Pairs, scheme: PairScheme) -> tuple[int, str]:
        """The reference's position, and the effect's label."""
        if len(pairs.levels) == 2:
            reference = reference_position(self.reference, pairs.levels)
            return reference, all_equal(pairs.levels, reference, False).labels[0]
        if scheme.n_samples == 2:
            raise ValueError(
                f"scheme={self.scheme!r} needs both samples, not their differences. Call "
                "fit(first, second), or use scheme='within_pairs'."
            )
        if self.reference is not None:
            raise ValueError("reference= needs both samples; differences have their sign already.")
        return 0, "difference"
