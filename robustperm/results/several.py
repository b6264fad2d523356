"""The container of several results: one for each term, or for each subgroup."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from robustperm._caution import Caution, texts
from robustperm.reporting.record import Record
from robustperm.results.base import Result
from robustperm.results.pickling import OfOneVersion

Each = TypeVar("Each", bound=Result)
EachRecord = TypeVar("EachRecord", bound=Record)


@dataclass(frozen=True, eq=False, repr=False)
class Results(OfOneVersion, Generic[Each, EachRecord]):
    _results: Mapping[Any, Each]
    _records: Mapping[Any, EachRecord]  # Those that the results wrap, under the same keys.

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
        """The most resamples that one of the tests used."""
        return max(result.n_resamples for result in self._results.values())

    @property
    def seed(self) -> int:
        """Pass this as ``random_state`` to repeat the run."""
        return self._first.seed

    @property
    def cautions(self) -> tuple[str, ...]:
        """The doubts about any of the tests that remain. The summary shows each."""
        return texts(self._cautions)

    @property
    def _first(self) -> EachRecord:
        return next(iter(self._records.values()))

    @property
    def _cautions(self) -> list[Caution]:
        return [caution for record in self._records.values() for caution in record.cautions]
