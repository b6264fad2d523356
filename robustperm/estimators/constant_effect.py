"""The test that a treatment's effect is the same for everyone."""

from typing import Any

from sklearn.base import BaseEstimator

from robustperm._options import check_choice
from robustperm.design.frames.responses import refuse_ordinal
from robustperm.design.hypotheses.contrasts import reference_position
from robustperm.design.model import Design
from robustperm.design.subgroups import Subgroups, read_subgroups
from robustperm.diagnostics.caution import warn_of
from robustperm.diagnostics.cautions import constant_effect_cautions
from robustperm.distances.alignment import Alignment
from robustperm.distances.constant_effect import METHODS, Problem
from robustperm.engine.progress import steps, tracked
from robustperm.engine.workers import Execution
from robustperm.estimators.settings import check_resampling
from robustperm.parameters.shared.pool import Pool
from robustperm.results.base import Layout
from robustperm.results.constant_effect import ConstantEffectResult
from robustperm.results.subgroups import SubgroupResult


class ConstantEffectTest(BaseEstimator):
    """Test that two groups' distributions differ by an unknown shift and in no other way.

    Parameters
    ----------
    method : {"khmaladze", "max_pvalue", "plug_in"}, default "khmaladze"
        ``"khmaladze"`` transforms away the effect of estimating the shift. ``"max_pvalue"``
        takes the largest p-value over an interval of shifts. ``"plug_in"`` ignores the problem,
        is invalid, and warns.
    adjust : {"bonferroni", "holm"}, default "bonferroni"
        How the subgroups' p-values are adjusted. The joint p-value is the same under both.
    reference, n_resamples, missing, n_jobs, progress, random_state
        As in `StudentizedPermutationTest`.

    Examples
    --------
    >>> import numpy as np, robustperm as rp
    >>> control, noise = np.random.default_rng(0).normal(size=(2, 150))
    >>> test = rp.ConstantEffectTest(random_state=0)
    >>> test.fit({"control": control, "treated": 5 + noise}).pvalue > 0.05
    True
    >>> test.fit({"control": control, "treated": 5 + 2 * noise}).pvalue < 0.01
    True
    """

    def __init__(
        self,
        method: str = "khmaladze",
        *,
        adjust: str = "bonferroni",
        reference: Any = None,
        n_resamples: int | float = 9999,
        missing: str = "drop",
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        random_state: Any = None,
    ) -> None:
        self.method = method
        self.adjust = adjust
        self.reference = reference
        self.n_resamples = n_resamples
        self.missing = missing
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def fit(self, y: Any, groups: Any = None, *, subgroups: Any = None, data: Any = None) -> Any:
        """Run the test on two groups, given as to `StudentizedPermutationTest.fit`.

        With ``subgroups``, a label for each row, or a formula ``"y ~ treated | subgroup"``, the
        shift may differ between subgroups. ``pvalue`` is then the joint p-value,
        ``summary_frame()`` has a row for each subgroup, and ``result[label]`` is its own result.
        """
        method = METHODS[check_choice("method", self.method, METHODS)]
        check_choice("adjust", self.adjust, ("bonferroni", "holm"))
        resampling = check_resampling(self)
        read = read_subgroups(y, groups, subgroups, data, self.missing)
        designs: dict[Any, Design] = read.designs if isinstance(read, Subgroups) else {None: read}
        problems = {label: self._problem(design, *resampling) for label, design in designs.items()}
        cautions = {
            label: constant_effect_cautions(self.method, problem.alignment)
            for label, problem in problems.items()
        }
        warn_of(caution for own in cautions.values() for caution in own)
        results = {}
        with tracked(self.progress):
            for label, problem in steps(problems.items()):
                aligned, layout = method.run(problem), Layout.of(designs[label])
                results[label] = ConstantEffectResult(
                    aligned.null, layout, problem.seed, method, problem, aligned, cautions[label]
                )
        if isinstance(read, Subgroups):
            return SubgroupResult(results, read.name, self.adjust, read.n_dropped)
        return results[None]

    def _problem(
        self, design: Design, n_resamples: float, execution: Execution, seed: int
    ) -> Problem:
        refuse_ordinal(design.response)
        pool = Pool.from_design(design)
        pool.require_two_samples("ConstantEffectTest")
        pool.require_size(2, "a comparison of shapes")
        reference = reference_position(self.reference, pool.labels)
        alignment = Alignment.of(pool, reference)
        first, second = alignment.samples
        difference = alignment.in_data_units(second.mean() - first.mean())
        return Problem(pool, reference, alignment, difference, n_resamples, seed, execution)
