"""A formula and a frame become a response and groupings.

formulaic parses the formula. We evaluate its variables ourselves, because no model matrix is wanted
outside a regression.
"""

import itertools
import re
from dataclasses import dataclass
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError

from robustperm.exceptions import InputError
from robustperm.inputs.columns import GROUP, NamedColumns, Role, read_column
from robustperm.inputs.design import Grouping, Response
from robustperm.inputs.formula_variables import Backticks, Columns, evaluate
from robustperm.inputs.groupings import cross
from robustperm.inputs.outcomes import Reader


@dataclass(frozen=True)
class FormulaColumns:
    """The evaluated parts of ``response ~ factors | block``; a term lists factor positions."""

    response: Response
    factors: tuple[Grouping, ...]
    terms: tuple[tuple[int, ...], ...]
    block: Grouping | None


def read_formula(formula: str, data: Any, read: Reader, block: Role[Grouping]) -> FormulaColumns:
    left, right, terms, after_bar = evaluate_formula(formula, data)
    factors = tuple(read_column(value, GROUP, name) for name, value in right)
    blocks = [read_column(value, block, name) for name, value in after_bar]
    return FormulaColumns(read(left), factors, terms, cross(blocks)[0] if blocks else None)


def evaluate_formula(
    formula: str, data: Any, are_numbers: bool = False
) -> tuple[NamedColumns, NamedColumns, tuple[tuple[int, ...], ...], NamedColumns]:
    """The columns on the left and on the right, the terms, and the column after a bar."""
    columns, backticks = Columns(data, formula), Backticks(formula)
    refuse_random_effects(backticks)
    try:
        left, right, after_bar = parse(backticks.formula)
        factors = list(dict.fromkeys(factor for term in right for factor in term))
        used = [*left, *factors, *after_bar]
        values = [
            evaluate(factor, columns, backticks, are_numbers or factor in left) for factor in used
        ]
    except ValueError as error:
        message = backticks.restored(str(error)) + columns.backtick_advice(formula)
        raise InputError(message) from error.__cause__
    named: NamedColumns = [
        (backticks.restored(f.expr), value) for f, value in zip(used, values, strict=True)
    ]
    if len({len(value) for value in values}) > 1:
        lengths = ", ".join(f"{name} has {len(value)}" for name, value in named)
        raise ValueError(f"The columns of {formula!r} differ in length: {lengths}.")
    terms = tuple(tuple(factors.index(factor) for factor in term) for term in right)
    first, last = len(left), len(left) + len(factors)
    return named[:first], named[first:last], terms, named[last:]


def refuse_random_effects(backticks: Backticks) -> None:
    """The spellings of R's aov and lme4."""
    right = backticks.formula.partition("~")[2]
    found = re.search(r"\bError\(\s*([\w.]+)|(?:^|\+)\s*\([\w\s+]*\|+\s*([\w.]+)\s*\)", right)
    if found:
        subject = backticks.restored(f" {found[1] or found[2]}").strip()
        raise ValueError(
            f"There are no random effects. For two conditions within each {subject}, call "
            f"PairedPermutationTest().fit('y ~ condition | {subject}', data=df), and for more "
            "RepeatedMeasuresTest in the same way. In other tests, pass "
            f"clusters={subject!r} for a factor between them, or strata={subject!r} for one that "
            "was assigned to single rows within them."
        )


def parse(formula: str) -> tuple[list[Any], list[list[Any]], list[Any]]:
    """The responses, the factors of each right-hand term, and the variable after a bar."""
    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        if "Unknown operator" in reason:
            reason += " Put a comparison or arithmetic inside I(), as in I(y > 0)."
        raise ValueError(f"The formula {formula!r} cannot be read: {reason}") from None
    if not hasattr(parsed, "lhs") or isinstance(parsed.lhs, tuple):
        raise ValueError(f"A formula has the shape 'response ~ group'; got {formula!r}.")
    sides = parsed.rhs if isinstance(parsed.rhs, tuple) else (parsed.rhs,)
    left, right, *after_bars = (_variable_terms(side) for side in (parsed.lhs, *sides))
    if not left or not right or len(left) < len(parsed.lhs) or left_has_arithmetic(formula):
        raise ValueError(
            f"The formula {formula!r} needs responses joined by '+' on the left, and a grouping "
            "on the right. To compute a response, write it as in 'I(post - pre) ~ group'."
        )
    after_bar = [factor for side in after_bars for term in side for factor in term]
    if after_bars and sum(map(len, after_bars)) != 1:
        raise ValueError(f"The formula {formula!r} may have one term after '|', such as a:b.")
    return [term[0] for term in left], right, after_bar


def left_has_arithmetic(formula: str) -> bool:
    """In a formula, 'post - pre' means the terms of post without those of pre: just post."""
    text, depth = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "_", formula), 0
    for previous, character in itertools.pairwise(f" {text}"):
        starts_code = character in "{[" or (
            character == "(" and bool(re.match(r"[\w)\]]", previous))
        )
        if depth or starts_code:
            depth += (character in "([{") - (character in ")]}")
        elif character in "~-*/^:%":
            return character != "~"
    return False


def _variable_terms(side: Any) -> list[list[Any]]:
    """The factors of each term, without the intercept and other constants."""
    terms = ([f for f in term.factors if f.eval_method.value != "literal"] for term in side)
    return [term for term in terms if term]
