"""Crossed and nested factors become cells, and each term becomes contrasts of the cells.

A term compares unweighted averages of the cells' parameters, as sum coding does.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from robustperm._options import listing
from robustperm._typing import Booleans, Floats, Integers
from robustperm.inputs.contrasts import Contrasts, all_equal, check_n_pairs
from robustperm.inputs.design import Grouping
from robustperm.inputs.groupings import cross, find_level, label_text, named_levels
from robustperm.inputs.level_order import unclear_reference

Term = tuple[int, ...]


def merge_inseparable(
    factors: Sequence[Grouping], terms: Sequence[Term]
) -> tuple[list[Grouping], list[Term]]:
    """Factors that only ever appear together, as in ``y ~ a:b``, are one factor."""
    by_terms: dict[tuple[bool, ...], list[Grouping]] = {}
    for position, factor in enumerate(factors):
        by_terms.setdefault(tuple(position in term for term in terms), []).append(factor)
    merged = [tuple(i for i, used in enumerate(by_terms) if used[t]) for t in range(len(terms))]
    return [cross(together)[0] for together in by_terms.values()], merged


@dataclass(frozen=True)
class Factorial:
    """``cells[cell, factor]`` holds the level of each factor in each cell that has rows."""

    names: tuple[Hashable, ...]
    levels: tuple[tuple[Hashable, ...], ...]
    cells: Integers
    terms: tuple[Term, ...]
    unclear_references: tuple[str, ...] = ()  # By factor, as from `unclear_reference`.

    @classmethod
    def of(cls, factors: Sequence[Grouping], cells: Integers, terms: Sequence[Term]) -> "Factorial":
        names, levels = tuple(x.name for x in factors), tuple(x.levels for x in factors)
        return cls(names, levels, cells, tuple(terms), tuple(map(unclear_reference, factors)))

    def unclear_reference(self, term: Term, references: Mapping[int, int]) -> str:
        """Of a factor in this term whose reference was not given."""
        return max((self.unclear_references[f] for f in term if f not in references), default="")

    @cached_property
    def _parents(self) -> list[list[int]]:
        """A factor is nested in those that it never appears without."""
        factors = range(len(self.names))
        return [
            [g for g in factors if g != f and all(g in term for term in self.terms if f in term)]
            for f in factors
        ]

    @property
    def nested(self) -> list[Hashable]:
        return [name for name, parents in zip(self.names, self._parents, strict=True) if parents]

    def term_name(self, term: Term) -> str:
        return ":".join(str(self.names[factor]) for factor in term)

    def _matching(self, setting: Mapping[int, int], factors: Sequence[int]) -> Booleans:
        return (self.cells[:, factors] == [setting[factor] for factor in factors]).all(axis=1)

    def _levels_given(self, factor: int, setting: Mapping[int, int]) -> list[int]:
        inside = self._matching(setting, self._parents[factor])
        return np.unique(self.cells[inside, factor]).tolist()

    def _settings(self, factors: Sequence[int], so_far: dict[int, int]) -> Iterator[dict[int, int]]:
        """The combinations of levels that the formula implies, parents first."""
        if not factors:
            yield so_far
            return
        first, *rest = sorted(factors, key=lambda factor: len(self._parents[factor]))
        for level in self._levels_given(first, so_far):
            setting = {**so_far, first: level}
            if not self._matching(setting, list(setting)).any():
                raise ValueError(
                    f"The cell {self.describe(setting)} is empty, but an interaction needs rows "
                    "in every cell. Write 'y ~ a + b' for main effects alone, or 'y ~ a / b' if "
                    "one factor is nested in another."
                )
            yield from self._settings(rest, setting)

    def describe(self, setting: Mapping[int, int]) -> str:
        return ", ".join(f"{self.names[f]}={self.levels[f][i]!r}" for f, i in setting.items())

    @property
    def is_additive(self) -> bool:
        """Whether it has main effects alone, and empty cells over which they cannot be averaged."""
        has_gaps = len(self.cells) < math.prod(map(len, self.levels))
        return has_gaps and all(len(term) == 1 for term in self.terms)

    def check_complete(self) -> None:
        if not self.is_additive:
            list(self._settings(range(len(self.names)), {}))
            return
        lost = [name for f, name in enumerate(self.names) if self._fitted_levels(f) is None]
        if lost:
            raise ValueError(
                f"So many cells are empty that the main effect of {listing(lost)} cannot be "
                "estimated: some levels never meet the same levels of the other factors. If one "
                "factor is nested in another, write 'y ~ a / b'."
            )

    def _fitted_levels(self, factor: int) -> Floats | None:
        """``weights[level, cell]``: of each level less the first, as fitted; None if aliased."""
        sizes = [len(levels) for levels in self.levels]
        model = np.hstack(
            [np.eye(size)[own] for size, own in zip(sizes, self.cells.T, strict=True)]
        )
        wanted = np.eye(sizes[factor], sum(sizes), sum(sizes[:factor]))
        wanted -= wanted[0]
        weights = wanted @ np.linalg.pinv(model, rcond=1e-10)
        return weights if np.allclose(weights @ model, wanted, atol=1e-8) else None

    def references(self, reference: Any) -> dict[int, int]:
        """From a dict by factor, or one label for every factor that has it."""
        if isinstance(reference, Mapping):
            factors = [find_level(name, self.names, "reference") for name in reference]
            pairs = zip(factors, reference.values(), strict=True)
            return {f: find_level(label, self.levels[f], "reference") for f, label in pairs}
        found = {f: own.index(reference) for f, own in enumerate(self.levels) if reference in own}
        if reference is not None and not found:
            levels = listing(itertools.chain(*self.levels))
            raise ValueError(f"reference names {reference!r}, but the levels are {levels}.")
        return found

    def contrasts(self, term: Term, references: Mapping[int, int], every_pair: bool) -> Contrasts:
        found = self._contrasts(term, references, every_pair)
        found = replace(found, unclear_reference=self.unclear_reference(term, references))
        names = tuple(map(named_levels, self.levels, self.names))
        if names == tuple(tuple(map(label_text, own)) for own in self.levels):
            return found
        printed = replace(self, levels=names)._contrasts(term, references, every_pair).labels
        return replace(found, renamed=printed)

    def _contrasts(self, term: Term, references: Mapping[int, int], every_pair: bool) -> Contrasts:
        if self.is_additive:
            return self._additive_contrasts(term, references, every_pair)
        outer = [f for f in term if any(f in self._parents[g] for g in term)]
        compared = [f for f in term if f not in outer]
        if every_pair:
            counts = (
                math.prod(math.comb(len(self._levels_given(f, setting)), 2) for f in compared)
                for setting in self._settings(outer, {})
            )
            check_n_pairs(sum(counts))
        averaging, rows, labels = self._averaging(term), [], []
        for setting in self._settings(outer, {}):
            inside = averaging * self._matching(setting, outer)
            where = ":".join(label_text(self.levels[f][setting[f]]) for f in outer)
            sides = [self._comparisons(f, setting, references.get(f), every_pair) for f in compared]
            for parts in itertools.product(*sides):
                names, weights = zip(*parts, strict=True)
                name = " x ".join(f"({name})" for name in names) if len(names) > 1 else names[0]
                rows.append(inside * np.prod(weights, axis=0))
                labels.append(f"{name} in {where}" if outer else name)
        if not rows:
            raise ValueError(f"The term {self.term_name(term)!r} has no two levels to compare.")
        has_more = not every_pair and any(len(self.levels[factor]) > 2 for factor in compared)
        wider = partial(self.contrasts, term, references, True) if has_more else None
        return Contrasts(np.array(rows) + 0.0, tuple(labels), every_pair=wider)

    def read_by(self, by: Any, at: Any) -> tuple[int, dict[int, list[int]]]:
        """The one factor that ``by`` leaves to compare, and the chosen levels of the others."""
        names = list(by) if isinstance(by, list | tuple) else [by]
        factors = [find_level(name, self.names, "by") for name in names]
        if len(others := [f for f in range(len(self.names)) if f not in factors]) != 1:
            raise ValueError(
                f"by must name all the factors but the one to compare, as in by="
                f"{list(self.names[1:])!r}; got {by!r}."
            )
        chosen = {f: list(range(len(self.levels[f]))) for f in factors}
        if at is not None:
            if len(factors) > 1 and not isinstance(at, Mapping):
                raise TypeError(f"With several factors in by, at is a dict by factor; got {at!r}.")
            for name, given in (at if isinstance(at, Mapping) else {names[0]: at}).items():
                f = factors[find_level(name, names, "at")]
                labels = given if isinstance(given, list) else [given]
                chosen[f] = sorted({find_level(label, self.levels[f], "at") for label in labels})
        return others[0], chosen

    def simple_effects(
        self, factor: int | None, chosen: Mapping[int, list[int]], reference: int | None
    ) -> tuple[Contrasts, list[dict[Hashable, Hashable]]]:
        """All pairs of one factor's levels at each setting of the others, and each row's setting.

        Without a factor to compare, a row picks out the setting's cell.
        """
        rows, labels, settings = [], [], []
        for levels in itertools.product(*chosen.values()):
            setting = dict(zip(chosen, levels, strict=True))
            inside = self._matching(setting, list(setting))
            found = [("", 1.0 * inside)]
            if factor is not None:
                present = self.cells[inside, factor].tolist()
                first = present.index(reference) if reference in present else 0
                pairs = all_equal([self.levels[factor][i] for i in present], first, True)
                picks = np.equal.outer(np.flatnonzero(inside), np.arange(len(inside)))
                found = list(zip(pairs.labels, pairs.matrix @ picks, strict=True))
            for label, row in found:
                rows.append(row)
                labels.append(label)
                settings.append({self.names[f]: self.levels[f][i] for f, i in setting.items()})
        if not rows:
            raise ValueError("At those levels, no two cells have rows to compare.")
        return Contrasts(np.array(rows), tuple(labels)), settings

    def _additive_contrasts(
        self, term: Term, references: Mapping[int, int], every_pair: bool
    ) -> Contrasts:
        own = all_equal(self.levels[term[0]], references.get(term[0], 0), every_pair)
        weights = self._fitted_levels(term[0])
        assert weights is not None
        matrix = own.matrix @ weights
        wider = partial(self.contrasts, term, references, True) if own.every_pair else None
        return Contrasts(
            np.where(np.abs(matrix) < 1e-12, 0.0, matrix), own.labels, every_pair=wider
        )

    def _averaging(self, term: Term) -> Floats:
        """Each cell's weight when the factors outside the term are averaged over."""
        others = [factor for factor in range(len(self.names)) if factor not in term]
        settings = (dict(enumerate(cell)) for cell in self.cells)
        counts = [[len(self._levels_given(f, setting)) for f in others] for setting in settings]
        return 1 / np.prod(counts, axis=1)

    def _comparisons(
        self, factor: int, setting: Mapping[int, int], reference: int | None, every_pair: bool
    ) -> list[tuple[str, Floats]]:
        present = self._levels_given(factor, setting)
        first = present.index(reference) if reference in present else 0
        own = all_equal([self.levels[factor][level] for level in present], first, every_pair)
        membership = np.equal.outer(present, self.cells[:, factor])
        return list(zip(own.labels, own.matrix @ membership, strict=True))
