"""Compiled loops over bit masks: drawing them, enumerating them, and reading data by them.

A block of splits is an array ``masks[group, split, word]``. Bit ``r % 64`` of word
``r // 64`` says whether row ``r`` is in the group.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numpy import uint64
from numpy.typing import NDArray

from robustperm._jit import kernel
from robustperm._typing import Floats, Integers, Words

_STEP = uint64(0x9E3779B97F4A7C15)
_LOW_HALF, _HALF_RANGE = uint64(0xFFFFFFFF), uint64(2**32)
_ZERO, _ONE = uint64(0), uint64(1)


@extending.intrinsic
def _count_ones(typing_context: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, args: builder.ctpop(args[0])


@extending.intrinsic
def _lowest_one(typing_context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], context.get_constant(types.boolean, False))

    return word(word), generate


@kernel
def _mix(state: uint64) -> uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    state = (state ^ (state >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> uint64(27))) * uint64(0x94D049BB133111EB)
    return state ^ (state >> uint64(31))


@kernel
def draw_masks(masks: Words, indices: Integers, key: uint64, steps: Integers, rows: Words) -> None:
    """Fill ``masks`` with the uniformly random splits numbered ``indices``.

    ``rows`` has a bit for every row. A row of ``steps`` is (group, size, numerator, digits):
    each unplaced row joins the group with chance numerator / 2**digits, then uniformly
    chosen rows join or leave until the size is right. Both stages treat all rows alike, so
    the result is exactly uniform whatever the chance. The last group takes what is left.
    """
    n_words = uint64(masks.shape[2])
    n_rows = _ZERO
    for word in range(n_words):
        n_rows += _count_ones(rows[word])
    biased_below = (_ONE << uint64(32)) % n_rows  # Lemire's unbiased bounded integers.
    last = uint64(steps[-1, 0])
    for split in range(uint64(len(indices))):
        state = _mix(key + uint64(indices[split]) * _STEP)
        for word in range(n_words):
            masks[last, split, word] = rows[word]
        for step in range(len(steps) - 1):
            group, size, numerator = uint64(steps[step, 0]), steps[step, 1], steps[step, 2]
            for word in range(n_words):
                masks[group, split, word] = _ZERO
            for digit in range(steps[step, 3]):
                either = _ZERO - uint64((numerator >> digit) & 1)
                for word in range(n_words):
                    state += _STEP
                    old, new = masks[group, split, word], _mix(state)
                    masks[group, split, word] = (old & new) | (either & (old | new))
            excess = -size
            for word in range(n_words):
                excess += np.int64(
                    _count_ones(masks[group, split, word] & masks[last, split, word])
                )
            # Work on whichever side has too many rows, so that one loop serves both cases.
            invert = _ZERO - uint64(excess < 0)
            for word in range(n_words):
                masks[group, split, word] ^= invert
                masks[group, split, word] &= masks[last, split, word]
            to_move = uint64(abs(excess))
            while to_move:
                state += _STEP
                product = (_mix(state) >> uint64(32)) * n_rows
                word, bit = product >> uint64(38), (product >> uint64(32)) & uint64(63)
                old = masks[group, split, word]
                hit = (old >> bit) & uint64((product & _LOW_HALF) >= biased_below)
                masks[group, split, word] = old ^ (hit << bit)
                to_move -= hit
            for word in range(n_words):
                masks[group, split, word] ^= invert & masks[last, split, word]
                masks[last, split, word] ^= masks[group, split, word]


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
    """Fill ``orders[i]`` with the shuffle numbered ``indices[i]``, within each pair of edges."""
    words = np.empty((edges[-1] + 1) // 2, np.uint64)
    halves = words.view(np.uint32)
    for i in range(uint64(len(indices))):
        state, order = _mix(key + uint64(indices[i]) * _STEP), orders[i]
        for word in range(uint64(len(words))):  # In a loop of their own, they overlap in time.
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
    """Set, in zeroed ``masks``, the splits at ``indices`` of the lexicographic order."""
    n_rows = 0
    for size in sizes:
        n_rows += size
    room = np.empty(len(sizes), np.int64)
    for split in range(len(indices)):
        rank, completions = indices[split], total
        for group in range(len(sizes)):
            room[group] = sizes[group]
        for row in range(n_rows):
            for group in range(len(sizes)):
                with_group = completions * room[group] // (n_rows - row)
                if rank < with_group:
                    masks[group, split, row >> 6] |= _ONE << uint64(row & 63)
                    room[group] -= 1
                    completions = with_group
                    break
                rank -= with_group


@kernel
def place_bits(parts: Words, start: int, width: int, masks: Words) -> None:
    """Set ``parts[i, stratum]``, each ``width`` bits long, side by side in ``masks[i]``."""
    n_words = uint64(masks.shape[1])
    for i in range(uint64(len(masks))):
        for stratum in range(uint64(parts.shape[1])):
            first = uint64(start) + stratum * uint64(width)
            word, shift = first >> uint64(6), first & uint64(63)
            for j in range(uint64(parts.shape[2])):
                bits = parts[i, stratum, j]
                masks[i, word + j] |= bits << shift
                if shift and word + j + _ONE < n_words:
                    masks[i, word + j + _ONE] |= bits >> (uint64(64) - shift)


@extending.intrinsic
def _add_lookups(typing_context: Any, table: Any, bits: Any, sums: Any, i: Any) -> Any:
    """``sums[i, :] += table[part, byte, :]`` for the four low bytes of ``bits``.

    It adds both columns in one instruction, which numba would not. The arrays are contiguous.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def pair(argument: int, index: Any) -> Any:
            array = context.make_array(signature.args[argument])(context, builder, args[argument])
            pairs = builder.bitcast(array.data, ir.VectorType(ir.DoubleType(), 2).as_pointer())
            return builder.gep(pairs, [index])

        word, found = args[1].type, []
        for part in range(4):
            byte = builder.and_(builder.lshr(args[1], word(8 * part)), word(255))
            found.append(builder.load(pair(0, builder.add(byte, word(256 * part))), align=8))
        total = builder.fadd(builder.fadd(*found[:2]), builder.fadd(*found[2:]))
        own = pair(2, args[3])
        builder.store(builder.fadd(builder.load(own, align=8), total), own, align=8)

    return types.void(table, bits, sums, i), generate


@kernel
def add_masked_sums(masks: Words, first: Floats, second: Floats, sums: Floats) -> None:
    """Add two columns' sums over the rows of each ``masks[i]`` to ``sums[:, i]``.

    The sums of all 256 subsets of eight rows are tabulated once for the block, 32 rows at a
    time so that the tables stay in the first-level cache.
    """
    table, pairs = np.zeros((4, 256, 2)), np.zeros((len(masks), 2))
    for start in range(0, len(first), 32):
        for row in range(start, min(start + 32, len(first))):
            part, known = uint64((row >> 3) & 3), _ONE << uint64(row & 7)
            first_value, second_value = first[row], second[row]
            for subset in range(known):
                table[part, known + subset, 0] = table[part, subset, 0] + first_value
                table[part, known + subset, 1] = table[part, subset, 1] + second_value
        word, shift = uint64(start >> 6), uint64(start & 32)
        for i in range(uint64(len(masks))):
            _add_lookups(table, masks[i, word] >> shift, pairs, i)
    for i in range(len(masks)):
        sums[0, i] += pairs[i, 0]
        sums[1, i] += pairs[i, 1]


@kernel
def gather_masked(masks: Words, column: NDArray[Any], skipped: int, gathered: NDArray[Any]) -> None:
    """Fill ``gathered[i]`` with the rows of ``column`` in ``masks[i]``, less ``skipped`` ones."""
    width = uint64(gathered.shape[1])
    for i in range(uint64(len(masks))):
        word, to_skip, filled = _ZERO, uint64(skipped), _ZERO
        while _count_ones(masks[i, word]) <= to_skip:
            to_skip -= _count_ones(masks[i, word])
            word += _ONE
        while filled < width:
            bits, start = masks[i, word], word << uint64(6)
            for _ in range(to_skip):
                bits &= bits - _ONE
            end = min(filled + _count_ones(bits), width)
            for place in range(filled, end):
                gathered[i, place] = column[start + _lowest_one(bits)]
                bits &= bits - _ONE
            word, to_skip, filled = word + _ONE, _ZERO, end


@kernel
def _transpose(squares: Words) -> None:
    """Transpose, in place, the 64 x 64 bits of each ``squares[:, i]``, by swapping quadrants."""
    width, low = 32, _LOW_HALF
    while width:
        shift = uint64(width)
        for row in range(64):
            if not row & width:
                upper, lower = uint64(row), uint64(row + width)
                for i in range(squares.shape[1]):
                    differing = ((squares[upper, i] >> shift) ^ squares[lower, i]) & low
                    squares[upper, i] ^= differing << shift
                    squares[lower, i] ^= differing
        width >>= 1
        low ^= low << uint64(width)


@kernel
def reorder_bits(masks: Words, order: Integers, reordered: Words) -> None:
    """Make bit ``r`` of ``reordered[i]`` the bit ``order[r]`` of ``masks[i]``.

    Transposed, a word holds one row of 64 masks, so that they all move at once.
    """
    n_words = masks.shape[1]
    source, target = np.zeros((64, n_words), np.uint64), np.zeros((64, n_words), np.uint64)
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
    """Fill ``counts[level, i]`` for the masks ``by_word[:, i]``. The levels must be in order."""
    start = 0
    while start < len(level_of_row):
        word, level, span, row = start >> 6, level_of_row[start], _ZERO, start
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
    """Of the masks ``by_word[:, i]``: their rows' placements, the squares, and the others' squares.

    A row's placement is how many of the other group lie below it, with ties counted half. The
    levels must be in order, and ``sums`` zero.
    """
    total, squares, others = sums[0], sums[1], sums[2]
    below, tied = np.zeros(by_word.shape[1]), np.zeros(by_word.shape[1])
    start, span = 0, _ZERO
    for row in range(len(level_of_row)):
        words, end = by_word[row >> 6], row + 1
        span |= _ONE << uint64(row & 63)
        if end == len(level_of_row) or level_of_row[end] != level_of_row[row]:
            size, middle = end - start, (start + end) / 2
            for i in range(len(words)):
                count = tied[i] + np.int32(_count_ones(words[i] & span))
                theirs = below[i] + 0.5 * count
                own = middle - theirs
                total[i] += count * own
                squares[i] += count * own * own
                others[i] += (size - count) * theirs * theirs
                below[i] += count
                tied[i] = 0.0
            start, span = end, _ZERO
        elif end & 63 == 0:  # The level goes on in the next word.
            for i in range(len(words)):
                tied[i] += np.int32(_count_ones(words[i] & span))
            span = _ZERO
