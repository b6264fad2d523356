"""Compiled loops that draw and enumerate permutations as bit masks, and compute sums over them.

A block of permutations is an array of 64-bit words, ``masks[group, resample, word]``. Bit
``r % 64`` of word ``r // 64`` is set if observation ``r`` is in the group. With
``flags[resample, r]`` for one group's unpacked bits, the kernels that read data are fast forms of:

    add_masked_sums    flags @ x, for two columns x at once
    gather_masked      x[flags[i]], for each resample i
    count_masked       np.bincount(level_of_row[flags[i]])
    reorder_bits       flags[:, order]
    sum_placements     the sums behind the Brunner-Munzel statistic and its variance

Random bits come from SplitMix64 (Steele, Lea and Flood 2014). Resample ``i`` starts its stream at
``_mix(key + i * _STEP)``, so it does not depend on the block or the worker that draws it. Integers
below n come from Lemire's method: the high half of n times a random 32-bit number, redrawn if the
low half is below 2**32 mod n.

The uint64 casts keep numba from mixing signed and unsigned integers, and spare its check for
negative indices. ``_ZERO - uint64(flag)`` is a word of all ones if the flag is set, and else 0.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numpy import uint64
from numpy.typing import NDArray

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers, Words

_STEP = uint64(0x9E3779B97F4A7C15)  # The increment of SplitMix64's state.
_LOW_HALF = uint64(0xFFFFFFFF)
_HALF_RANGE = uint64(2**32)
_ZERO = uint64(0)
_ONE = uint64(1)


@extending.intrinsic
def _count_ones(typing_context: Any, word: Any) -> Any:
    """Count the set bits of a word, in one instruction."""
    return word(word), lambda context, builder, signature, args: builder.ctpop(args[0])


@extending.intrinsic
def _lowest_one(typing_context: Any, word: Any) -> Any:
    """Return the position of a word's lowest set bit, in one instruction."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], context.get_constant(types.boolean, False))

    return word(word), generate


@kernel
def _mix(state: uint64) -> uint64:
    """Apply the output function of SplitMix64."""
    state = (state ^ (state >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> uint64(27))) * uint64(0x94D049BB133111EB)
    return state ^ (state >> uint64(31))


@kernel
def draw_masks(
    masks: Words, indices: Integers, key: uint64, steps: Integers, sizes: Integers, rows: Words
) -> None:
    """Fill ``masks`` with the uniformly random permutations numbered ``indices``.

    ``sizes`` (resample or 1, group) are the groups' sizes, and ``rows`` has a set bit for every
    observation. Each row of ``steps`` is (group, numerator, digits), and fills one group in two
    stages. First, every unassigned observation joins with probability numerator / 2**digits. Then
    uniformly chosen observations join or leave until the size is right. Both stages treat all
    observations alike, so the result is uniform whatever that probability. The last group takes the
    rest, and its mask holds the unassigned observations meanwhile.
    """
    n_words = uint64(masks.shape[2])
    n_rows = _ZERO
    for word in range(n_words):
        n_rows += _count_ones(rows[word])
    biased_below = (_ONE << uint64(32)) % n_rows  # Lemire's unbiased bounded integers.
    last = uint64(steps[-1, 0])
    for i in range(uint64(len(indices))):
        state = _mix(key + uint64(indices[i]) * _STEP)
        for word in range(n_words):
            masks[last, i, word] = rows[word]
        for step in range(len(steps) - 1):
            group = uint64(steps[step, 0])
            size = sizes[i if len(sizes) > 1 else _ZERO, group]
            numerator = steps[step, 1]
            for word in range(n_words):
                masks[group, i, word] = _ZERO
            # A bit that is set with probability p has p / 2 after AND with a random bit, and
            # (1 + p) / 2 after OR. The binary digits of the numerator choose between the two.
            for digit in range(steps[step, 2]):
                use_or = _ZERO - uint64((numerator >> digit) & 1)
                for word in range(n_words):
                    state += _STEP
                    old = masks[group, i, word]
                    new = _mix(state)
                    masks[group, i, word] = (old & new) | (use_or & (old | new))
            excess = -size
            for word in range(n_words):
                excess += np.int64(_count_ones(masks[group, i, word] & masks[last, i, word]))
            # If the group is too small, remove from its complement, so one loop serves both cases.
            invert = _ZERO - uint64(excess < 0)
            for word in range(n_words):
                masks[group, i, word] ^= invert
                masks[group, i, word] &= masks[last, i, word]
            to_move = uint64(abs(excess))
            while to_move:
                state += _STEP
                product = (_mix(state) >> uint64(32)) * n_rows  # The high half is a random row.
                word = product >> uint64(38)  # That row // 64.
                bit = (product >> uint64(32)) & uint64(63)
                old = masks[group, i, word]
                hit = (old >> bit) & uint64((product & _LOW_HALF) >= biased_below)
                masks[group, i, word] = old ^ (hit << bit)
                to_move -= hit
            for word in range(n_words):
                masks[group, i, word] ^= invert & masks[last, i, word]
                masks[last, i, word] ^= masks[group, i, word]


@kernel
def draw_words(words: Words, indices: Integers, key: uint64) -> None:
    """Fill ``words[i]`` with the random bits of the resample numbered ``indices[i]``."""
    for i in range(len(indices)):
        state = _mix(key + uint64(indices[i]) * _STEP)
        for word in range(words.shape[1]):
            state += _STEP
            words[i, word] = _mix(state)


@kernel
def draw_orders(orders: Integers, indices: Integers, key: uint64, edges: Integers) -> None:
    """Fill ``orders[i]`` with the random ordering numbered ``indices[i]``.

    This is a Fisher-Yates shuffle of each stratum s, the rows ``edges[s]`` to ``edges[s + 1] - 1``.
    """
    words = np.empty((edges[-1] + 1) // 2, np.uint64)
    halves = words.view(np.uint32)
    for i in range(uint64(len(indices))):
        state = _mix(key + uint64(indices[i]) * _STEP)
        order = orders[i]
        for word in range(uint64(len(words))):  # A separate loop lets the CPU pipeline the draws.
            state += _STEP
            words[word] = _mix(state)
        for stratum in range(len(edges) - 1):
            start = uint64(edges[stratum])
            for row in range(start, uint64(edges[stratum + 1])):
                choices = row - start + _ONE
                product = uint64(halves[row]) * choices  # Lemire's unbiased bounded integers.
                while product & _LOW_HALF < choices and product & _LOW_HALF < _HALF_RANGE % choices:
                    state += _STEP
                    product = (_mix(state) >> uint64(32)) * choices
                other = start + (product >> uint64(32))
                order[row] = order[other]
                order[other] = row


@kernel
def unrank_masks(masks: Words, indices: Integers, sizes: Integers, total: int) -> None:
    """Fill zeroed ``masks`` with the assignments whose lexicographic ranks are ``indices``.

    ``total`` is the number of distinct assignments to groups of these sizes.
    """
    n_rows = 0
    for size in sizes:
        n_rows += size
    vacancies = np.empty(len(sizes), np.int64)
    for i in range(len(indices)):
        rank = indices[i]
        completions = total  # The number of ways to assign the remaining observations.
        for group in range(len(sizes)):
            vacancies[group] = sizes[group]
        for row in range(n_rows):
            for group in range(len(sizes)):
                with_group = completions * vacancies[group] // (n_rows - row)
                if rank < with_group:
                    masks[group, i, row >> 6] |= _ONE << uint64(row & 63)
                    vacancies[group] -= 1
                    completions = with_group
                    break
                rank -= with_group


@kernel
def place_bits(parts: Words, start: int, width: int, masks: Words) -> None:
    """Concatenate the strata's masks, each ``width`` bits long, into ``masks`` from bit ``start``.

    Those bits of ``masks`` must be 0.

    Shapes: parts (resample, stratum, word); masks (resample, word).
    """
    n_words = uint64(masks.shape[1])
    for i in range(uint64(len(masks))):
        for stratum in range(uint64(parts.shape[1])):
            first = uint64(start) + stratum * uint64(width)
            word = first >> uint64(6)
            shift = first & uint64(63)
            for j in range(uint64(parts.shape[2])):
                bits = parts[i, stratum, j]
                masks[i, word + j] |= bits << shift
                if shift and word + j + _ONE < n_words:
                    masks[i, word + j + _ONE] |= bits >> (uint64(64) - shift)


@extending.intrinsic
def _add_lookups(typing_context: Any, table: Any, bits: Any, sums: Any, i: Any) -> Any:
    """Compute ``sums[i, :] += table[part, byte, :]`` for each of the four low bytes of ``bits``.

    Both columns are added in one vector instruction, which numba would not emit. The arrays must
    be contiguous.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def pair(argument: int, index: Any) -> Any:
            array = context.make_array(signature.args[argument])(context, builder, args[argument])
            pairs = builder.bitcast(array.data, ir.VectorType(ir.DoubleType(), 2).as_pointer())
            return builder.gep(pairs, [index])

        word = args[1].type
        entries = []
        for part in range(4):
            byte = builder.and_(builder.lshr(args[1], word(8 * part)), word(255))
            entries.append(builder.load(pair(0, builder.add(byte, word(256 * part))), align=8))
        total = builder.fadd(builder.fadd(*entries[:2]), builder.fadd(*entries[2:]))
        target = pair(2, args[3])
        builder.store(builder.fadd(builder.load(target, align=8), total), target, align=8)

    return types.void(table, bits, sums, i), generate


@kernel
def add_masked_sums(masks: Words, first: Floats, second: Floats, sums: Floats) -> None:
    """Add the sums of two columns over the observations in ``masks[i]`` to ``sums[:, i]``.

    The sums of all 256 subsets of eight observations are tabulated once for the block, so each byte
    of a mask costs one lookup. The tables cover 32 observations at a time, to stay in the L1 cache.
    """
    table = np.zeros((4, 256, 2))
    pairs = np.zeros((len(masks), 2))
    for start in range(0, len(first), 32):
        for row in range(start, min(start + 32, len(first))):
            part = uint64((row >> 3) & 3)
            row_bit = _ONE << uint64(row & 7)
            first_value = first[row]
            second_value = second[row]
            for subset in range(row_bit):
                table[part, row_bit + subset, 0] = table[part, subset, 0] + first_value
                table[part, row_bit + subset, 1] = table[part, subset, 1] + second_value
        word = uint64(start >> 6)
        shift = uint64(start & 32)
        for i in range(uint64(len(masks))):
            _add_lookups(table, masks[i, word] >> shift, pairs, i)
    for i in range(len(masks)):
        sums[0, i] += pairs[i, 0]
        sums[1, i] += pairs[i, 1]


@kernel
def gather_masked(masks: Words, column: NDArray[Any], skipped: int, gathered: NDArray[Any]) -> None:
    """Fill ``gathered[i]`` with the entries of ``column`` in ``masks[i]``, in order.

    The first ``skipped`` entries are left out, and so are those that do not fit.
    """
    width = uint64(gathered.shape[1])
    for i in range(uint64(len(masks))):
        word = _ZERO
        to_skip = uint64(skipped)
        filled = _ZERO
        while _count_ones(masks[i, word]) <= to_skip:
            to_skip -= _count_ones(masks[i, word])
            word += _ONE
        while filled < width:
            bits = masks[i, word]
            start = word << uint64(6)
            for _ in range(to_skip):
                bits &= bits - _ONE
            end = min(filled + _count_ones(bits), width)
            for position in range(filled, end):
                gathered[i, position] = column[start + _lowest_one(bits)]
                bits &= bits - _ONE
            word = word + _ONE
            to_skip = _ZERO
            filled = end


@kernel
def _transpose(squares: Words) -> None:
    """Transpose, in place, the 64 x 64 bits of each ``squares[:, i]``, by swapping quadrants."""
    width = 32
    low = _LOW_HALF
    while width:
        shift = uint64(width)
        for row in range(64):
            if not row & width:
                upper = uint64(row)
                lower = uint64(row + width)
                for i in range(squares.shape[1]):
                    differing = ((squares[upper, i] >> shift) ^ squares[lower, i]) & low
                    squares[upper, i] ^= differing << shift
                    squares[lower, i] ^= differing
        width >>= 1
        low ^= low << uint64(width)


@kernel
def reorder_bits(masks: Words, order: Integers, reordered: Words) -> None:
    """Set bit ``r`` of ``reordered[i]`` to bit ``order[r]`` of ``masks[i]``.

    After a bit transpose, a word holds one observation's bits in 64 masks, which move together.
    """
    n_words = masks.shape[1]
    source = np.zeros((64, n_words), np.uint64)
    target = np.zeros((64, n_words), np.uint64)
    for start in range(0, len(masks), 64):
        count = min(64, len(masks) - start)
        for i in range(count):
            for word in range(n_words):
                source[i, word] = masks[start + i, word]
        _transpose(source)
        for row in range(64 * n_words):
            old = order[row] if row < len(order) else row
            target[row & 63, row >> 6] = source[old & 63, old >> 6]
        _transpose(target)
        for i in range(count):
            for word in range(n_words):
                reordered[start + i, word] = target[i, word]


@kernel
def count_masked(by_word: Words, level_of_row: Integers, counts: Floats) -> None:
    """Fill ``counts`` with the number of observations at each level (distinct value) in each mask.

    Shapes: by_word (word, resample); level_of_row (observation,), sorted; counts (level, resample).
    """
    start = 0
    while start < len(level_of_row):
        word = start >> 6
        level = level_of_row[start]
        span = _ZERO  # The bits of this word that belong to this level.
        row = start
        while row < len(level_of_row) and row >> 6 == word and level_of_row[row] == level:
            span |= _ONE << uint64(row & 63)
            row += 1
        if start and level_of_row[start - 1] == level:
            for i in range(counts.shape[1]):
                counts[level, i] += np.int32(_count_ones(by_word[word, i] & span))
        elif row == start + 1:
            for i in range(counts.shape[1]):
                counts[level, i] = 1.0 if by_word[word, i] & span else 0.0
        else:
            for i in range(counts.shape[1]):
                counts[level, i] = np.int32(_count_ones(by_word[word, i] & span))
        start = row


@kernel
def sum_placements(by_word: Words, level_of_row: Integers, sums: Floats) -> None:
    """Fill zeroed ``sums`` with the sums of placements and of their squares, for two groups.

    The placement of an observation is the number of the other group's observations below it, with
    ties counted as one half. ``sums[0]`` sums the masked group's placements, ``sums[1]`` their
    squares, and ``sums[2]`` the squares of the other group's placements.

    Shapes: by_word (word, resample); level_of_row (observation,), sorted; sums (3, resample).
    """
    total = sums[0]
    squares = sums[1]
    other_squares = sums[2]
    below = np.zeros(by_word.shape[1])  # The masked observations at lower levels.
    tied = np.zeros(by_word.shape[1])  # Those at this level, in earlier words.
    start = 0
    span = _ZERO
    for row in range(len(level_of_row)):
        words = by_word[row >> 6]
        end = row + 1
        span |= _ONE << uint64(row & 63)
        if end == len(level_of_row) or level_of_row[end] != level_of_row[row]:
            size = end - start
            middle = (start + end) / 2
            for i in range(len(words)):
                count = tied[i] + np.int32(_count_ones(words[i] & span))
                other_placement = below[i] + 0.5 * count
                placement = middle - other_placement
                total[i] += count * placement
                squares[i] += count * placement * placement
                other_squares[i] += (size - count) * other_placement * other_placement
                below[i] += count
                tied[i] = 0.0
            start = end
            span = _ZERO
        elif end & 63 == 0:  # The level continues in the next word.
            for i in range(len(words)):
                tied[i] += np.int32(_count_ones(words[i] & span))
            span = _ZERO
