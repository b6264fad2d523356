"""Fit a `FeaturewiseTest` that has a dict of tests, with one for each outcome.

Each outcome is tested separately, on its complete observations, and the warnings are gathered. The
outcomes share no resamples, so Holm's method replaces ``adjust="max_t"``. `ScorecardResult` does
the adjustment.
"""

import inspect
from dataclasses import replace
from typing import Any

from robustperm._caution import warn_of
from robustperm._options import listing
from robustperm.estimators.distribution import DistributionTest, fit_distributions
from robustperm.estimators.group_plans import group_settings
from robustperm.estimators.settings import Settings
from robustperm.estimators.studentized import StudentizedPermutationTest, fit_groups
from robustperm.exceptions import (
    InputError,
    MissingDataWarning,
    RobustnessWarning,
    _collecting,
    _warn,
)
from robustperm.inputs.keywords import Keywords
from robustperm.multitest.outcomes import outcomes_adjustment
from robustperm.reporting.record import PlanRecord, Record
from robustperm.resampling.progress import steps, tracked
from robustperm.resampling.seeds import resolve_seed
from robustperm.results.base import Result
from robustperm.results.scorecard import (
    ScorecardResult,
    outcome_cautions,
    outcome_shortfall,
    untested_notes,
)


def check_outcome_tests(tests: Any) -> None:
    """Refuse an empty dict, or one that holds anything but tests of independent groups."""
    if not tests:
        raise ValueError("The dict of tests is empty. Give each outcome its test.")
    for outcome, test in tests.items():
        if not isinstance(test, StudentizedPermutationTest | DistributionTest):
            raise TypeError(
                f"The test of {outcome!r} must be a StudentizedPermutationTest, such as "
                f"StudentizedPermutationTest('median'), or a DistributionTest; got {test!r}."
            )


def fit_outcomes(
    tests: dict[str, Any],
    frame: Any,
    groups: Any,
    data: Any,
    keywords: Keywords,
    adjust: str | None,
    alpha: float,
) -> ScorecardResult:
    """Test each outcome. One that cannot be tested is reported, and does not stop the others.

    The adjustment does not count such an outcome. An `InputError`, which marks a mistake in the
    data, stops the whole fit. ``tests`` must be copies, because their seeds are set in place.
    """
    from robustperm.inputs.scorecard import outcome_formulas  # patsy is slow to import.

    formulas, frame = outcome_formulas(tests, frame, groups, data)
    _check_and_seed(tests)
    design_arguments = {
        name: value for name, value in keywords._asdict().items() if value is not None
    }
    results: dict[str, Result] = {}
    records: dict[str, Record] = {}
    errors: dict[str, Exception] = {}
    missing_messages = []
    progress = next(iter(tests.values())).progress
    with tracked(progress, len(tests), " outcomes"):
        for outcome, test in steps(tests.items()):
            try:
                with _collecting() as warned:
                    results[outcome], records[outcome] = _fit_outcome(
                        test, formulas[outcome], frame, design_arguments
                    )
            except InputError as error:  # An input mistake must not shrink the family of tests.
                raise type(error)(f"For {outcome!r}: {error}") from error
            except (ValueError, TypeError) as error:
                errors[outcome] = error
                continue
            for (category, _), text in warned.items():
                if category is MissingDataWarning:
                    missing_messages.append(f"For {outcome!r}: {text}")
                elif category is not RobustnessWarning:  # The result holds those as cautions.
                    _warn(f"For {outcome!r}: {text}", category)
    if not results:
        outcome, first = next(iter(errors.items()))
        kind = TypeError if isinstance(first, TypeError) else ValueError
        raise kind(f"No outcome can be tested. For {outcome!r}: {first}") from first
    for outcome, record in records.items():
        if len(records) > 1 and isinstance(record, PlanRecord):
            records[outcome] = replace(record, in_family=True)
    causes = {outcome: str(error) for outcome, error in errors.items()}
    method = outcomes_adjustment(adjust)
    result = ScorecardResult(results, records, tuple(tests), causes, method, alpha, progress)
    if missing_messages:
        _warn(
            " ".join(["Each outcome is tested on its complete rows.", *missing_messages]),
            MissingDataWarning,
        )
    warn_of(outcome_cautions(records))
    for text in filter(None, [*untested_notes(causes), outcome_shortfall(records, method, alpha)]):
        _warn(text)
    return result


def _check_and_seed(tests: dict[str, Any]) -> None:
    """Check every test's settings before any is run, and give one seed to those that have none.

    That seed comes from the first ``random_state`` given, and also goes to tests that share it.
    """
    seeds = (test.random_state for test in tests.values() if test.random_state is not None)
    seed = resolve_seed(first_seed := next(seeds, None))
    for outcome, test in tests.items():
        if test.random_state is None or test.random_state is first_seed:
            test.random_state = seed
        try:
            with _collecting():  # Fitting issues these warnings again.
                if isinstance(test, DistributionTest):
                    Settings.of(test)
                else:
                    group_settings(test)
        except (ValueError, TypeError) as error:
            raise type(error)(f"In the test of {outcome!r}: {error}") from None


def _fit_outcome(
    test: Any, formula: str, frame: Any, keywords: dict[str, Any]
) -> tuple[Result, Record]:
    if refused := [x for x in keywords if x not in inspect.signature(test.fit).parameters]:
        raise ValueError(
            f"A {type(test).__name__} takes no {listing(refused)}. A StudentizedPermutationTest "
            "does, with 'wilcoxon' for ranks or a RestrictedMean for survival times."
        )
    if isinstance(test, DistributionTest):
        return fit_distributions(test, formula, None, frame, **keywords)
    return fit_groups(test, formula, None, frame, Keywords(**keywords))
