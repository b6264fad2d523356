"""Encode a column of labels as integer codes and sorted levels, and check for typing errors.

Spellings that look identical, such as those with invisible spaces, are merged. Labels that may or
may not be mistakes, such as "BB" beside "Bb", are refused. A Categorical is always taken as it is.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import natsort
import numpy as np
import pandas as pd

from robustperm._options import listing
from robustperm._typing import Integers
from robustperm.exceptions import InputError
from robustperm.inputs.design import Grouping
from robustperm.inputs.rounding import with_ties_restored

MIN_CONTINUOUS_LEVELS = 11  # From this many distinct numbers on, a column may be a measurement.
DECLARE_IT = "declare the column a Categorical, as with .astype('category')"

# Invisible characters. A joiner inside an emoji or a script such as Persian is text, and stays.
_ZERO_WIDTH = re.compile(
    r"[\u00ad\u200b\u200e\u200f\u2060\ufeff]|(?<![^ -~])[\u200c\u200d]|[\u200c\u200d](?![^ -~])"
)
# Text that commonly stands for a missing value, including spreadsheets' error codes.
_PLACEHOLDER = re.compile(
    r"|[-\u2013\u2014]+|\?+|\.|NA|na|NaT|<NA>|NULL|null|(?i:n/a|n\.a\.?|nan)"
    r"|#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)"
)
_SIGNS = re.compile(r"[-+\u2212\u2013/\u00b1]+")
# A number, perhaps with separators, a currency symbol, a percent sign or brackets.
_FORMATTED_NUMBER = re.compile(
    r"[-+\u2212\u2013('$\u00a3\u20ac ]*[.,]?\d[\d.,'\u2019 ]*([eE][-+]?\d+)?[-)%$\u00a3\u20ac ]*"
)
_UNFORMATTED_NUMBER = re.compile(r"[-+]?\.?\d+\.?\d*([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"(?<![\d,.])[1-9]\d{0,2}(,\d{3})+(?![\d,])")
_INTERVAL = re.compile(r"[(\[][^,]+,[^,]+[)\]]")  # Such as "(50,100]", whose comma separates.
_COMMA_IN_NUMBER = re.compile(r"(?<=\d),(?=\d)")
_CLEARLY_THOUSANDS = re.compile(r"\d,000(?!\d)|\d,\d{3},\d{3}")
_HYPHEN_OR_ABBREVIATION = re.compile(r"(?<=\w)[-+]|(?<=[^\W\d])\.")


def clean_label(label: Any) -> Hashable:
    """Convert a label to a built-in type, and normalize the spaces and accents (NFC) of text."""
    if isinstance(label, str):
        return " ".join(unicodedata.normalize("NFC", _ZERO_WIDTH.sub("", label)).split())
    return label.item() if isinstance(label, np.number | np.bool_) else label


def _normalize_numbers(text: str) -> str:
    """Rewrite text so that the natural sort reads its numbers correctly.

    "week-2" and "v.5" hold the numbers 2 and 5, not -2 and 0.5. "1,500" is read as 1500: see
    `with_decimal_commas` for the other reading.
    """
    text = re.sub("[\u2212\u2013]", "-", text)
    if not _INTERVAL.fullmatch(text):
        text = _THOUSANDS.sub(lambda match: match[0].replace(",", ""), text)
    return _HYPHEN_OR_ABBREVIATION.sub(r"\g<0> ", text)


# A sort key in which text and numbers alternate: "week 12" gives ("week ", 12.0).
natural_key: Callable[[str], Any] = natsort.natsort_keygen(
    _normalize_numbers, natsort.ns.REAL | natsort.ns.NOEXP
)


def natural_order(levels: Sequence[Any]) -> list[Any]:
    """Sort levels, comparing numbers in text by value: "week 2" comes before "week 12"."""
    levels = sorted_order(levels)
    has_numbers = all(isinstance(x, str) for x in levels) and re.search("[0-9]", "".join(levels))
    return sorted(levels, key=natural_key) if has_numbers else levels


def with_decimal_commas(levels: Sequence[Any]) -> list[Any]:
    """Return the levels with each comma in a number read as a decimal point: "1,500" as "1.500".

    They are unchanged if one, such as "2,000", shows that the commas separate thousands.
    """
    if not all(isinstance(x, str) for x in levels) or any(map(_CLEARLY_THOUSANDS.search, levels)):
        return list(levels)
    return [x if _INTERVAL.fullmatch(x) else _COMMA_IN_NUMBER.sub(".", x) for x in levels]


def sorted_order(levels: Sequence[Any]) -> list[Any]:
    """Sort levels, by type name and text if they cannot be compared."""
    try:
        return sorted(levels)
    except TypeError:  # Mixed types still need an order independent of the observations'.
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def encode_labels(
    column: Any, name: Hashable, order: Callable[[Sequence[Any]], list[Any]]
) -> Grouping:
    """Encode a column as a `Grouping`, without unused levels.

    ``order`` sorts the levels, unless the column is a Categorical, which keeps its order.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = pd.Categorical(column)
        used = declared.remove_unused_categories()
        levels, categories = (tuple(x.categories.tolist()) for x in (used, declared))
        return Grouping(used.codes.astype(np.intp), levels, name, categories, used.ordered)
    try:
        codes, uniques = _factorized(column)
    except TypeError as error:
        raise TypeError(f"Group labels must be hashable: {error}.") from None
    # Floats that differ only by rounding error become one level.
    if uniques.dtype.kind == "f" and len(uniques) and np.isfinite(uniques).all():
        uniques = with_ties_restored(np.asarray(uniques, float)[None])[0]
    labels = (pd.Index(uniques) if uniques.dtype.kind in "mM" else uniques).tolist()
    if uniques.dtype.kind not in "biuf":
        labels = [clean_label(label) for label in labels]
    position = {level: i for i, level in enumerate(order(list(dict.fromkeys(labels))))}
    recoded = np.array([*map(position.get, labels), -1])  # The missing code, -1, stays -1.
    is_in_order = (recoded[:-1] == np.arange(len(labels))).all()
    return Grouping(codes if is_in_order else recoded[codes], tuple(position), name)


def _factorized(column: Any) -> tuple[Integers, Any]:
    """Return ``pd.factorize(column)``, without hashing if it holds a few consecutive integers."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "bi" and len(column) > 1000:
        values = np.asarray(column)
        low = int(values.min())
        levels = np.unique(values[:1000])
        if int(values.max()) - low + 1 == len(levels):
            return np.subtract(values, low, dtype=np.intp), levels
    return pd.factorize(column)


def check_labels(labels: Grouping, noun: str) -> Grouping:
    """Return the labels, unless they look like missing values or misspellings of one another."""
    texts = [level for level in labels.levels if isinstance(level, str)]
    if labels.is_declared or not texts:
        return labels
    refuse_placeholders(labels, noun, texts)
    # If all the labels are text, "01" and "1", or "1.1" and "1.10", may be meant to differ.
    is_mixed = len(texts) < len(labels.levels)
    number = re.compile(r"-?\d+(\.\d+)?" if is_mixed else r"-?(0|[1-9]\d*)(\.0+)?")
    spellings = defaultdict(list)
    for level in labels.levels:
        text = casefolded(level)
        spellings[Decimal(text) if number.fullmatch(text) else text].append(level)
    if clashes := [listing(variants) for variants in spellings.values() if len(variants) > 1]:
        raise InputError(
            f"The {noun} {labels.name!r} has labels that differ only in letter case or in how a "
            f"number is written: {'; '.join(clashes[:5])}. If they are one label, spell them "
            f"alike, as with .str.lower(). If they are meant to differ, {DECLARE_IT}."
        )
    return labels


def refuse_placeholders(labels: Grouping, noun: str, texts: Sequence[Any]) -> None:
    """Refuse any of ``texts`` that looks like a missing value. A "-" beside a "+" is a sign."""
    for text in filter(_PLACEHOLDER.fullmatch, texts):
        if not (_SIGNS.fullmatch(text) and "+" in labels.levels):
            raise InputError(
                f"The {noun} {labels.name!r} holds {_locate(labels, text)}, which looks like a "
                "missing value. If it is one, replace it with None, or list it in read_csv's "
                f"na_values. If it is a label, {DECLARE_IT}."
            )


def casefolded(label: Hashable) -> str:
    """Return the label as text, with letter case and character width normalized."""
    return unicodedata.normalize("NFKC", str(label)).casefold()


def looks_continuous(counts: Any) -> bool:
    """Return whether numbers repeat too little to be labels, given each distinct one's count.

    By the library's heuristic they do if there are `MIN_CONTINUOUS_LEVELS` or more and one occurs
    just once, or if there are three or more and they occur less than twice on average.
    """
    is_sparse = len(counts) >= MIN_CONTINUOUS_LEVELS and counts.min() == 1
    return bool(is_sparse or (len(counts) > 2 and 2 * len(counts) > counts.sum()))


def refuse_numbers_as_text(labels: Grouping, noun: str) -> Grouping:
    """Return the labels, unless they look like measurements that were read as text.

    One non-numeric cell makes a file reader keep its whole column as text. A few categories such as
    "0", "1", "2" and "3+", or "10%" and "20%", are ordinary labels.
    """
    if labels.is_declared:
        return labels
    count = dict(zip(map(str, labels.levels), labels.counts.tolist(), strict=True))
    numbers = [text for text in count if _FORMATTED_NUMBER.fullmatch(text.removesuffix("+"))]
    total = sum(count.values())
    if 2 * sum(count[text] for text in numbers) <= total:
        return labels
    # Look for the cell that kept the column from parsing: first a word, then a formatted number.
    # Beside few numbers, a word must be a placeholder or rare: a single cell, or under 5% of them.
    has_many = len(numbers) >= MIN_CONTINUOUS_LEVELS
    culprits = [
        text
        for text in count.keys() - set(numbers)
        if has_many or _PLACEHOLDER.fullmatch(text) or count[text] < max(2, total / 20)
    ]
    culprits = culprits or [
        text
        for text in numbers
        if not _UNFORMATTED_NUMBER.fullmatch(text) and (has_many or not text.endswith(("%", "+")))
    ]
    # Otherwise refuse many decimal or rarely repeated numbers, unless leading zeros suggest ids.
    if not culprits and has_many and not any(re.fullmatch(r"0\d+", text) for text in numbers):
        is_measured = any("." in text for text in numbers) or looks_continuous(labels.counts)
        culprits = numbers if is_measured else []
    if culprits:
        culprit = min(culprits)
        raise InputError(
            f"The {noun} {labels.name!r} is text, although it is mostly numbers: it holds "
            f"{_locate(labels, culprit)}. {how_to_parse(culprit)} If these are categories, write "
            f"C({labels.name}) in a formula, or {DECLARE_IT}."
        )
    return labels


def is_number_text(item: Any) -> bool:
    """Return whether the item is text that spells a number, such as "3,5" or "$20"."""
    return isinstance(item, str) and bool(_FORMATTED_NUMBER.fullmatch(item.strip()))


def how_to_parse(culprit: Any) -> str:
    """Return advice for a column of measurements in which this value is not a number."""
    if is_number_text(culprit) and "," in culprit:
        return 'Read the file with decimal=",", or with thousands="," if that is what it marks.'
    return (
        "If it holds measurements, convert the column first, as with pd.to_numeric, with NaN for "
        "missing values."
    )


def _locate(labels: Grouping, text: str) -> str:
    """Quote a label with the position of its first occurrence, for a message."""
    code = next(i for i, level in enumerate(labels.levels) if str(level) == text)
    return f"{text!r} at position {int(np.argmax(labels.codes == code)):,}"


def are_numbers(levels: Sequence[Hashable]) -> bool:
    """Return whether all the levels are real numbers."""
    return all(isinstance(level, Real) for level in levels)
