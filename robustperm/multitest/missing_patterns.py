"""The max-t step-down over columns that differ in their missing values, for ``prepivot="auto"``.

Each resample is drawn for all observations, and restricted to those that a column has (see
`resampling.coupling`). So each column has its own permutation distribution, and the columns keep
their correlation. Their sample sizes differ, so they are compared by normal scores (see
`common_scale`). With the observed scores s_1 <= ... <= s_m, and Z*_kb that of column k in resample
b, the step-down of Westfall and Young (1993) is

    q_j = (1 + #{b : max(Z*_kb, k <= j) >= s_j}) / (1 + B),    adjusted p_j = max(q_j, ..., q_m).

Permuting spreads one group's missing values over all groups, which can overstate the correlations.
So, except under sign flips, the result is at least that of the multiplier bootstrap
(`multipliers`), in which each observation has one multiplier for all columns.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.multitest.adjustments import count_maxima, stepwise_pvalues
from robustperm.multitest.column_counts import Batch, oriented_statistic
from robustperm.multitest.column_tests import ColumnTests
from robustperm.multitest.common_scale import CommonScale
from robustperm.multitest.multipliers import (
    draw_normals,
    multiplier_pvalues,
    needs_multipliers,
)
from robustperm.prepivots.scorer import ParameterScorer
from robustperm.resampling.coupling import restricted, scheme_of_all
from robustperm.resampling.progress import steps
from robustperm.resampling.run import MEMORY_WORDS, Workload, blocks_of, map_blocks
from robustperm.resampling.scheme import DEFAULT_RESAMPLES, Scheme

_MAX_CHUNK_COLUMNS = 128  # The columns whose resampled scores are held at once.


class Pattern(NamedTuple):
    """Columns that have the same missing values."""

    columns: Integers
    tests: ColumnTests
    units: Integers  # The number, among the units of all patterns, of each that it resamples.


class _Part(NamedTuple):
    """The columns of one pattern within a chunk."""

    positions: Integers  # In the chunk.
    scheme: Scheme
    units: Integers
    scale: CommonScale
    batches: list[Batch]
    scorers: list[ParameterScorer]


def step_down_over_patterns(
    patterns: list[Pattern], scores: Floats, safeguarded_fraction: float
) -> Floats:
    """Return the adjusted p-values. ``scores`` has the s of each pattern's columns in turn.

    The first pattern has the most observations.
    """
    template = patterns[0].tests.template
    seed = template.prepivots.seed
    n_units = 1 + max(int(pattern.units.max()) for pattern in patterns)
    count = template.scheme.count
    if template.scheme.exact:  # The rankings of all units are more numerous than the permutations.
        count = max(count, DEFAULT_RESAMPLES)
    of_all = scheme_of_all(template.scheme, n_units, count, seed)
    # Balanced groups need the bootstrap too, as if every column had needed a safeguard test.
    normals = None
    if needs_multipliers(template, safeguarded_fraction=1.0):
        normals = draw_normals(np.zeros(n_units, np.intp), seed)

    columns = np.concatenate([pattern.columns for pattern in patterns])
    pattern_of = np.repeat(np.arange(len(patterns)), [len(x.columns) for x in patterns])
    ascending = scores.argsort(kind="stable")
    permuted_maxima = np.full(of_all.count, -np.inf)
    bootstrap_maxima = np.full(0 if normals is None else len(normals), -np.inf)
    permuted_counts = np.zeros(len(columns), np.int64)
    bootstrap_counts = np.zeros(len(columns), np.int64)
    size = int(np.clip(MEMORY_WORDS // 16 // len(patterns[0].tests.rows), 1, _MAX_CHUNK_COLUMNS))
    for block in steps(blocks_of(len(columns), size)):
        ranks = slice(block.start, block.stop)
        chunk = ascending[ranks]
        parts = {
            i: _part(patterns[i], columns[chunk], np.flatnonzero(pattern_of[chunk] == i))
            for i in np.unique(pattern_of[chunk]).tolist()
        }
        start = 0
        job = partial(_permuted_scores, list(parts.values()), of_all)
        footprint = max(x.workload.footprint for part in parts.values() for x in part.scorers)
        workload = Workload(footprint + len(chunk) + 2 * n_units, at_least=2048)
        for permuted in map_blocks(job, of_all, workload, template.execution):
            maxima = permuted_maxima[start : start + permuted.shape[1]]
            permuted_counts[ranks] += count_maxima(permuted, scores[chunk], maxima)
            start += permuted.shape[1]
        if normals is not None:
            drawn = np.empty((len(chunk), len(normals)), np.float32)
            for i, part in parts.items():
                bootstrap = patterns[i].tests.bootstrap(
                    safeguarded_fraction, normals[:, part.units]
                )
                drawn[part.positions] = np.vstack([bootstrap.scores(x.plan) for x in part.batches])
            bootstrap_counts[ranks] = count_maxima(drawn, scores[chunk], bootstrap_maxima)
    if np.isnan(permuted_maxima).any():
        raise FloatingPointError("The statistic is NaN in a resample, so no p-value exists.")

    adjusted = stepwise_pvalues(permuted_counts, of_all.count, of_all.exact)
    if normals is not None:
        pvalues = cast(CommonScale, patterns[0].tests.scale).pvalue_at(scores[ascending])
        adjusted = np.maximum(adjusted, multiplier_pvalues(bootstrap_counts, len(normals), pvalues))
    return adjusted[ascending.argsort()]


def _part(pattern: Pattern, chunk: Integers, positions: Integers) -> _Part:
    tests = pattern.tests
    batches = tests.batches(chunk[positions])
    scorers = [batch.plan.scorer() for batch in batches]
    scale = cast(CommonScale, tests.scale)
    return _Part(positions, tests.template.scheme, pattern.units, scale, batches, scorers)


def _permuted_scores(parts: list[_Part], of_all: Scheme, block: Any) -> Floats:
    """Return Z* (column, resample) for a chunk's columns and a block of resamples of all units."""
    scores = np.empty((sum(len(part.positions) for part in parts), len(block)))
    for part in parts:
        resamples = restricted(part.scheme, part.units, of_all, block)
        by_batch = []
        for batch, scorer in zip(part.batches, part.scorers, strict=True):
            oriented = oriented_statistic(scorer.score(resamples).sort_keys)
            z = part.scale.score_of(oriented).reshape(-1, len(block))
            if (irregular := batch.irregular) is not None and len(irregular.indices):
                z[irregular.indices] = irregular.normal_scores(irregular.sums(resamples))
            by_batch.append(z)
        scores[part.positions] = np.vstack(by_batch)
    return scores
