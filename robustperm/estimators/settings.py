"""The settings that the tests share, and the one way to make a plan with them."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from robustperm._options import check_choice, check_count
from robustperm._typing import Floats
from robustperm.designs.scales import DIFFERENCE, Scale
from robustperm.exceptions import _warn
from robustperm.forms.table import FormType
from robustperm.forms.wald import Wald
from robustperm.inputs.contrasts import Contrasts
from robustperm.inputs.design import Experiment
from robustperm.plan import Plan
from robustperm.prepivots.table import Prepivots
from robustperm.reporting.layout import Layout
from robustperm.resampling.scheme import MAX_RESAMPLES, Requested, Scheme
from robustperm.resampling.seeds import resolve_seed
from robustperm.resampling.stopping import Sequential
from robustperm.resampling.workers import Execution, check_execution
from robustperm.statistics.base import Parameter

DEFAULT_MAX_RESAMPLES = 1_000_000


@dataclass(frozen=True)
class Settings:
    """A test's arguments, checked before any data are read."""

    alternative: str
    two_sided: str
    n_resamples: Requested
    execution: Execution
    seed: int
    prepivots: Prepivots
    form_type: FormType = Wald
    make_parameter: Any = None  # From a pool, for a test that takes any statistic.
    scale: Scale = DIFFERENCE

    @classmethod
    def of(cls, test: Any, automatic: bool = False, **own: Any) -> "Settings":
        """``automatic`` asks for second opinions. A test without sides counts as two-sided."""
        alternative = getattr(test, "alternative", "two-sided")
        two_sided = getattr(test, "two_sided", "doubled")
        check_choice("alternative", alternative, ("two-sided", "greater", "less"))
        check_choice("two_sided", two_sided, ("doubled", "absolute"))
        n_resamples = _check_n_resamples(test.n_resamples, test.max_resamples)
        execution = check_execution(test.n_jobs, test.progress)
        seed = resolve_seed(test.random_state)
        prepivots = Prepivots(seed=seed, automatic=automatic)
        return cls(alternative, two_sided, n_resamples, execution, seed, prepivots, **own)

    def plan(
        self,
        scheme: Scheme,
        parameter: Parameter,
        contrasts: Contrasts,
        components: tuple[Hashable, ...],
        null: Floats | float | None = None,
        **others: Any,
    ) -> Plan:
        """The null is by default no effect. ``others`` are further fields of the plan."""
        shape = len(contrasts.labels), len(components)
        return Plan(
            scheme=scheme,
            parameter=parameter,
            form_type=self.form_type,
            prepivots=self.prepivots,
            contrasts=contrasts,
            components=components,
            null=np.full(shape, parameter.traits.no_effect if null is None else null, float),
            alternative=self.alternative,
            two_sided=self.two_sided,
            execution=self.execution,
            **others,
        )


def one_sample(name: str) -> Contrasts:
    """The contrast of a single group is its parameter itself."""
    return Contrasts(np.ones((1, 1)), (name,))


def with_experiment(layout: Layout, experiment: Experiment) -> Layout:
    """With the names of the subjects' clusters and covariates."""
    clusters, covariates = experiment.clusters, experiment.covariates
    return layout._replace(
        clusters=None if clusters is None else clusters.name,
        covariates=() if covariates is None else tuple(dict.fromkeys(covariates.names)),
    )


def _check_n_resamples(n_resamples: Any, max_resamples: Any) -> Requested:
    if (most := check_count("max_resamples", max_resamples)) > MAX_RESAMPLES:
        raise ValueError(f"max_resamples has the limit {MAX_RESAMPLES:,}; got {most:,}.")
    if isinstance(n_resamples, str):
        if n_resamples != "auto":
            raise TypeError(f"n_resamples must be a number or 'auto'; got {n_resamples!r}.")
        return Sequential(most)
    if most != DEFAULT_MAX_RESAMPLES:
        warn_of_idle_limit(n_resamples, most)
    if isinstance(n_resamples, Real) and n_resamples == math.inf:
        return math.inf
    return check_count("n_resamples", n_resamples)


def warn_of_idle_limit(n_resamples: Any, most: int) -> None:
    _warn(
        f"max_resamples={most} has no effect with n_resamples={n_resamples}. Pass "
        f"n_resamples='auto' to stop there at the latest, or n_resamples={most} for that many."
    )


def check_automatic(prepivot: Any) -> bool:
    """For a test whose ``prepivot`` only says whether to take second opinions."""
    if prepivot is not None:
        check_choice("prepivot", prepivot, ("auto",), also=" or None")
    return prepivot is not None
