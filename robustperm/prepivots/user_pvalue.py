"""A user's large-sample p-value as the statistic that is permuted (Fogarty 2021, section 3.2)."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm._user_functions import UserFunction, as_reals
from robustperm.resampling.bootstrap import SharedDraws, counts_to_positions
from robustperm.resampling.run import Workload
from robustperm.resampling.scheme import Scheme
from robustperm.resampling.splits import Splits
from robustperm.resampling.tails import Scores, SortKey, Tail, Tolerance, at_least, count_true
from robustperm.statistics.base import Rows, batches
from robustperm.statistics.bootstrap import drawn_rows
from robustperm.statistics.pool import Pool
from robustperm.statistics.sample_functions import SampleFunction

_N_PROBES = 7
_FEW_AT_A_TIME = 2**12  # A footprint that keeps the blocks of a slow function short.


class PValueScorer:
    """Scores splits by ``function(*samples)``, which gets the groups in ``order``.

    The function is told the strata and the clusters if it has arguments of those names.
    """

    tails: tuple[Tail, ...] = (Tail.LESS,)

    def __init__(
        self, function: Callable[..., Any], pool: Pool, scheme: Scheme, order: list[int]
    ) -> None:
        self.function, self.pool, self.order = UserFunction(function), pool, order
        values = pool.original_values()
        self.values = values[0] if len(values) == 1 else values.T.copy()
        signature = self.function.signature
        arguments = () if signature is None else signature.parameters
        self._options = {"axis": 0} if "axis" in arguments else {}
        self.design = _codes_by_row(pool)
        self.unseen = [name for name in self.design if name not in arguments]
        self.takes_blocks = False
        self._check_the_data()
        self.probe = scheme.take(np.arange(min(_N_PROBES, scheme.count)))
        self.takes_blocks = self._agrees_on_blocks()

    @property
    def workload(self) -> Workload:
        return Workload(max(4 * self.values.size, 0 if self.takes_blocks else _FEW_AT_A_TIME))

    def key(self, pvalues: Floats) -> SortKey:
        """A NaN counts as a p-value of 0, so it can only make the test more cautious."""
        width = max(16 * self.pool.precision, 1e-9)
        return SortKey(-np.nan_to_num(pvalues)[None], Tolerance(width, 0.0))

    def score(self, resamples: Splits) -> Scores:
        if self.takes_blocks:
            pvalues = self.of_samples([self.values[rows] for rows in self.rows(resamples)])
        else:
            pvalues = np.array([self._of_rows(rows) for rows in self._each_split(resamples)])
        return Scores(pvalues, (self.key(pvalues),))

    def score_observed(self) -> Scores:
        return self.score(self.pool.observed)

    def rows(self, splits: Splits) -> Rows:
        """Without clusters: each group's ``rows[split, i]``."""
        units = self.pool.units
        return [own if units is None else units.rows_of(own) for own in splits.rows()]

    def of_samples(self, samples: list[Floats]) -> Floats:
        """From each group's ``samples[resample, row]`` or ``[resample, row, response]``."""
        if self.takes_blocks:
            return self._call(samples, (len(samples[0]),), axis=1)
        return np.array(
            [self._call(one, (), **self._options) for one in zip(*samples, strict=True)]
        )

    def _each_split(self, splits: Splits) -> Iterator[list[Integers]]:
        units = self.pool.units
        for groups in zip(*splits.rows(), strict=True):
            yield [own if units is None else units.rows_of(own) for own in groups]

    def _of_rows(self, rows: list[Integers]) -> Floats:
        told = {
            name: [codes[rows[group]] for group in self.order]
            for name, codes in self.design.items()
            if name not in self.unseen
        }
        return self._call([self.values[own] for own in rows], (), **self._options, **told)

    def _call(self, samples: Any, shape: tuple[int, ...], **options: Any) -> Floats:
        output = self.function.call(*(samples[group] for group in self.order), **options)
        output = getattr(output, "pvalue", output)
        if isinstance(output, tuple):
            raise TypeError(
                "function must return a p-value, or an object with the attribute pvalue; got a "
                f"tuple of {len(output)}. Pick the p-value, as in lambda a, b: test(a, b)[1]."
            )
        pvalues = as_reals(output, "function")
        if pvalues.size != np.prod(shape):
            raise ValueError(
                f"function must return one p-value for all the groups and responses; got "
                f"{pvalues.size}. For a p-value of each response, fit them one at a time."
            )
        if (wrong := (pvalues < 0) | (pvalues > 1 + 1e-9)).any():
            raise ValueError(
                f"function must return a p-value between 0 and 1; got {pvalues[wrong][0]:g}."
            )
        return pvalues.reshape(shape)

    def _check_the_data(self) -> None:
        (rows,) = self._each_split(self.pool.observed)
        if 0 < (most := _most_samples(self.function.signature)) < len(rows):
            raise TypeError(
                f"function takes {'two' if most == 2 else most} sample{'s' * (most > 1)}, "
                f"but there are {len(rows)} groups. Pass a function that compares them all, or "
                "only the rows of the groups to compare."
            )
        try:
            pvalue = self._of_rows(rows)
        except Exception as error:
            error.add_note(f"function was called with {len(rows)} samples, one for each group.")
            raise
        if np.isnan(pvalue):
            raise ValueError("function gave NaN on the data, so there is no p-value to permute.")
        rng = np.random.default_rng(0)
        shuffled = self._of_rows([rng.permutation(own) for own in rows])
        if not np.isclose(shuffled, pvalue, 1e-6, 0):
            raise ValueError(
                f"function gave {pvalue:.6g}, and then {shuffled:.6g} on the same samples with "
                "their rows in another order. It must be a test of independent groups that draws "
                "no random numbers. For pairs, use PairedPermutationTest."
            )

    def _agrees_on_blocks(self) -> bool:
        is_ragged = "clusters" in self.design
        if not self._options or is_ragged or len(self.unseen) < len(self.design):
            return False
        expected = self.score(self.probe).statistic
        try:
            samples = [self.values[rows] for rows in self.rows(self.probe)]
            found = self._call(samples, expected.shape, axis=1)
        except Exception:  # It takes axis, but not a block; one split at a time still works.
            return False
        return bool(np.allclose(found, expected, 1e-10, 0, equal_nan=True))


def _most_samples(signature: inspect.Signature | None) -> int:
    """Or 0 for any number. One more would be taken for an option, such as ``alternative``."""
    count = 0
    for each in signature.parameters.values() if signature else ():
        if each.kind == each.VAR_POSITIONAL:
            return 0
        is_option = each.default is not each.empty and each.default is not None
        if (
            is_option
            or each.kind > each.VAR_POSITIONAL
            or each.name in ("axis", "strata", "clusters")
        ):
            break
        count += 1
    return count


def _codes_by_row(pool: Pool) -> dict[str, Integers]:
    units, codes = pool.units, {}
    if units is not None and len(units.stratum_weights) > 1:
        codes["strata"] = units.strata[units.of_row]
    if units is not None and units.are_clusters:
        codes["clusters"] = units.of_row
    return codes


class BootstrappedPValue:
    """Ranks a split by how few bootstrap draws of its centred groups have a p-value as small."""

    tails = PValueScorer.tails

    def __init__(
        self,
        inner: PValueScorer,
        center: Callable[..., Any],
        scheme: Scheme,
        n_draws: int,
        seed: int,
    ) -> None:
        self._inner, self.n_draws = inner, n_draws
        self._draws = SharedDraws(scheme, n_draws, seed, 0, counts_to_positions)
        self._center = SampleFunction(center, "center", inner.values[inner.rows(inner.probe)[0]])
        if np.prod(self._center.shape) != inner.values[0].size:
            raise ValueError("center must return one number for each response.")
        self._common = self._centers(inner.values[None].copy())
        self._check_centring()

    @property
    def workload(self) -> Workload:
        return Workload(self._inner.workload.footprint * self._draws.chunk_size)

    def score(self, resamples: Splits) -> Scores:
        pvalues, (own,) = self._inner.score(resamples)
        reference = SortKey(own.values[..., None], own.tolerance)
        counts = count_true(at_least((self._inner.key(self.drawn(resamples)),), (reference,)))
        return Scores(pvalues, (SortKey(-1.0 * counts, Tolerance(0, 0)), own))

    def score_observed(self) -> Scores:
        return self.score(self._inner.pool.observed)

    def drawn(self, splits: Splits) -> Floats:
        """``pvalues[split, draw]``."""
        samples, parts = self._centred(splits), []
        rows = [np.arange(x.shape[0] * x.shape[1]).reshape(x.shape[:2]) for x in samples]
        flat = [x.reshape(-1, *x.shape[2:]) for x in samples]
        for chunk in self._draws:
            for draws in batches(np.arange(len(chunk[0])), len(splits) * self._inner.values.size):
                picked = drawn_rows(rows, [positions[draws] for positions in chunk])
                found = self._inner.of_samples([x[i] for x, i in zip(flat, picked, strict=True)])
                parts.append(found.reshape(len(splits), -1))
        return np.hstack(parts)

    def _centers(self, samples: Floats) -> Floats:
        return self._center(samples).reshape(len(samples), 1, *samples.shape[2:])

    def _centred(self, splits: Splits) -> list[Floats]:
        samples = (self._inner.values[rows] for rows in self._inner.rows(splits))
        return [x - self._centers(x.copy()) + self._common for x in samples]

    def _check_centring(self) -> None:
        """With no effect left, a p-value is 1, or 1/2 if it is one-sided."""
        splits = (self._inner.pool.observed, self._inner.probe)
        # scipy warns of means that are all equal. Another thread may inherit the filter, so it is
        # one for that message alone.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Precision loss occurred", RuntimeWarning)
            pvalues = np.concatenate([self._inner.of_samples(self._centred(x)) for x in splits])
        if (is_off := (pvalues < 0.9) & (np.abs(pvalues - 0.5) > 0.05)).any():
            raise ValueError(
                "prepivot='bootstrap' draws from groups that are shifted until the null holds, "
                f"but after centring by {self._center.name or 'center'}, function still gave the "
                f"p-value {pvalues[is_off][0]:.3g}. Pass the estimate that it compares, as in "
                "center=np.median. If that is not a location, leave prepivot=None."
            )
