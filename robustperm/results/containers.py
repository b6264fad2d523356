"""The base of the results of several tests: one for each term, outcome or subgroup."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import pandas as pd

from robustperm._caution import Caution
from robustperm.inputs.groupings import printed_label
from robustperm.reporting import describe
from robustperm.reporting.describe import Fact
from robustperm.reporting.effect_rows import effects_of
from robustperm.reporting.effect_table import Effects
from robustperm.reporting.formats import capitalized, probability
from robustperm.reporting.layout import Wording
from robustperm.reporting.record import Record
from robustperm.reporting.summary import Table
from robustperm.resampling.progress import steps
from robustperm.results.base import Result
from robustperm.results.presentation import HasEffects

ResultT = TypeVar("ResultT", bound=Result)
RecordT = TypeVar("RecordT", bound=Record)


@dataclass(frozen=True, eq=False, repr=False)
class Results(HasEffects, Generic[ResultT, RecordT]):
    """Results by label. Iteration gives the labels."""

    _results: Mapping[Any, ResultT]
    _records: Mapping[Any, RecordT]  # Those that the results wrap, under the same keys.

    _member: ClassVar[str]  # What each test belongs to.

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def exact(self) -> bool:
        """Whether every test's resamples were enumerated."""
        return all(result.exact for result in self._results.values())

    @property
    def n_resamples(self) -> int:
        """The largest number of resamples that any of the tests used."""
        return max(result.n_resamples for result in self._results.values())

    @property
    def seed(self) -> int:
        """The seed of the resamples. Pass it as ``random_state`` to repeat the run."""
        return self._first.seed

    @property
    def _first(self) -> RecordT:
        return next(iter(self._records.values()))

    @property
    def _cautions(self) -> list[Caution]:
        return [caution for record in self._records.values() for caution in record.cautions]

    def _name(self, label: Any) -> str:
        return printed_label(label)

    def _wording(self, label: Any) -> Wording:
        return describe.wording(self._records[label])

    @property
    def _tests(self) -> dict[str, tuple[Record, Wording]]:
        """Each test's record and wording, by its printed name."""
        return {self._name(x): (record, self._wording(x)) for x, record in self._records.items()}

    def _effects_of(self, label: Any, alpha: float | None) -> Effects:
        method = describe.method(self._records[label], self._wording(label))
        return effects_of(self._records[label], method, alpha, has_tests=alpha is not None)

    def _effects(self, alpha: float | None) -> Effects:
        parts = ((x, self._name(x), self._effects_of(x, alpha)) for x in steps(self._records))
        return Effects.stack(self._member, parts)

    def _tests_table(self, adjusted: pd.Series | None = None) -> Table:
        """Return each test's statistic and p-value."""
        rows = []
        for label, record in self._records.items():
            cells = {
                "statistic": describe.statistic(record, self._wording(label)),
                "p-value": probability(record.pvalue),
                "adjusted p": "" if adjusted is None else probability(adjusted[label]),
            }
            cells["p-value"] += " (min.)" if record.is_smallest_possible else ""
            rows.append(([self._name(label)], cells))
        return Table.of([self._member], rows, len(rows))

    def _shared_facts(self, alpha: float) -> list[Fact]:
        """Return the tests' lines on the design and the validity, without repeating any."""
        facts = {
            name: [
                *words.design,
                ("Test", capitalized(describe.test_name(record, words))),
                *describe.validity_facts(record, words, alpha),
            ]
            for name, (record, words) in self._tests.items()
        }
        return list(describe.merged(facts))

    def _limits(self, alpha: float) -> list[str]:
        notes = {
            name: [("", text) for text in describe.limits(record, alpha)]
            for name, (record, _) in self._tests.items()
        }
        return [text for _, text in describe.merged(notes)]
