"""The base class of the results that have one test for each term of a formula."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from robustperm._options import listing
from robustperm.inputs.regression_hypotheses import match_term
from robustperm.reporting import describe, wording
from robustperm.reporting.record import PlanRecord
from robustperm.reporting.report import resamples_text
from robustperm.results.containers import Results
from robustperm.results.studentized import StudentizedResult

Term = TypeVar("Term", bound=StudentizedResult)


def shared(name: str) -> property:
    """Return a property for an attribute that is the same in every term's result."""
    return property(
        lambda self: getattr(next(iter(self._results.values())), name),
        doc=getattr(StudentizedResult, name).__doc__,
    )


@dataclass(frozen=True, eq=False, repr=False)
class TermResults(Results[Term, PlanRecord]):
    """Results by term. The statistics and p-values are Series."""

    def __getitem__(self, term: Hashable) -> Term:
        if matches := match_term(term, self._results):
            return self._results[matches[0]]
        raise KeyError(f"There is no term {term!r}; the terms are {listing(self._results)}.")

    @property
    def statistic(self) -> pd.Series:
        """Each term's statistic; signed for a term with one effect."""
        return self._by_term("statistic")

    @property
    def pvalue(self) -> pd.Series:
        """Each term's p-value, not adjusted for the number of terms."""
        return self._by_term("pvalue")

    @property
    def pvalue_permutation(self) -> pd.Series:
        """Each term's p-value from the resampling test alone."""
        return self._by_term("pvalue_permutation")

    @property
    def method(self) -> pd.Series:
        """For each term, the name of the test whose p-value is reported."""
        return self._by_term("method", str)

    @property
    def pvalue_se(self) -> pd.Series:
        """The p-values' Monte Carlo standard errors."""
        return self._by_term("pvalue_se")

    @property
    def pvalue_asymptotic(self) -> pd.Series:
        """Each term's asymptotic p-value."""
        return self._by_term("pvalue_asymptotic")

    params = shared("params")
    bse = shared("bse")
    nobs = shared("nobs")
    n_dropped = shared("n_dropped")

    def __repr__(self) -> str:
        pvalues = ", ".join(
            f"{term}: {result.pvalue:.4g}" for term, result in self._results.items()
        )
        return f"{type(self).__name__}(pvalue={{{pvalues}}})"

    @staticmethod
    def _safeguards(records: Mapping[Any, PlanRecord]) -> list[tuple[str, str]]:
        """Return the summary's lines on safeguard tests (see `safeguards.rule`), by term."""
        terms: dict[tuple[str, str], list[str]] = {}
        for term, record in records.items():
            if words := wording.safeguard(record.diagnosis):
                words = words if record.reports_safeguard else wording.SAFEGUARD_NOT_LARGER
                terms.setdefault(words, []).append(term)
        return [
            (heading, f"For {wording.joined(names)}: {text[0].lower()}{text[1:]}")
            for (heading, text), names in terms.items()
        ]

    def _method_text(self) -> str:
        """Return the report's sentences on how the terms were tested, and on the sample."""
        first = self._first
        records = self._records.values()
        counts = {
            resamples_text(x.plan.scheme, describe.wording(x).resamples): None for x in records
        }
        details = f"{first.plan.alternative}; {' or '.join(counts)}; seed {self.seed}"
        text = f"Each term had a {describe.method_name(first.plan, first.layout)} ({details})"
        safeguard_titles = {
            term: safeguard.title
            for term, x in self._records.items()
            if (safeguard := x.reported_safeguard)
        }
        if safeguard_titles:
            terms = wording.joined(list(safeguard_titles))
            titles = " or ".join(dict.fromkeys(safeguard_titles.values()))
            text += f", and for {terms} the p-value is that of {titles}"
        return f"{text}. {describe.sample(first)}"

    def _by_term(self, name: str, dtype: type = float) -> pd.Series:
        values = [getattr(result, name) for result in self._results.values()]
        return pd.Series(values, pd.Index(list(self._results), name="term"), dtype, name)
