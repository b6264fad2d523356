"""The container of several results: one for each term, or for each subgroup."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from robustperm._caution import Caution, texts
from robustperm.reporting.record import Record
from robustperm.results.base import Result
from robustperm.results.pickling import VersionedPickle

ResultT = TypeVar("ResultT", bound=Result)
RecordT = TypeVar("RecordT", bound=Record)


@dataclass(frozen=True, eq=False, repr=False)
class Results(VersionedPickle, Generic[ResultT, RecordT]):
    """Results by label. Iteration gives the labels."""

    _results: Mapping[Any, ResultT]
    _records: Mapping[Any, RecordT]  # Those that the results wrap, under the same keys.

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
    def cautions(self) -> tuple[str, ...]:
        """The warnings about any of the tests. The summary shows each of them."""
        return texts(self._cautions)

    @property
    def _first(self) -> RecordT:
        return next(iter(self._records.values()))

    @property
    def _cautions(self) -> list[Caution]:
        return [caution for record in self._records.values() for caution in record.cautions]
