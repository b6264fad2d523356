"""A summary, and its rendering as text, HTML and LaTeX. Every cell is plain text."""

from __future__ import annotations

import html
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import pandas as pd

from robustperm._pickles import public
from robustperm.inputs.groupings import printed_label

_WIDTH = 78
_MAX_ROWS = 40
_HEADINGS = {
    "se": "std. error",
    "pvalue": "p-value",
    "pvalue_adjusted": "adjusted p",
    "pvalue_alone": "p, permuted alone",
    "pvalue_se": "Monte Carlo error",
    "pvalue_low": "p, above low",
    "pvalue_high": "p, below high",
}
_LATEX_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a line break, LaTeX would read [ and * as options.
    "]": "{]}",
    "*": "{*}",
    "-": "{-}",
}


def number(value: Any) -> str:
    """Format to five significant digits; integers in full, and NaN as "".

    A float from 1e4 to 1e12 is rounded to a whole number. Adding 0.0 turns -0.0 into 0.0.
    """
    if isinstance(value, str):
        return value
    if isinstance(value, Integral):
        return f"{value:,}"
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value + 0.0:.5g}"


def probability(value: float) -> str:
    """Format a p-value to four decimals, or with an exponent if it is smaller."""
    if math.isnan(value):
        return ""
    return f"{value:.4f}" if value >= 1e-4 or value == 0 else f"{value:.1e}"


@dataclass(frozen=True)
class Facts:
    """A section of a summary: (heading, text) lines."""

    rows: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Table:
    """Rows under a header. The first ``n_labels`` columns are labels, the rest numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_labels: int

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> Table:
        """Format a DataFrame, with its index as the labels. A long one is truncated."""
        head = frame.iloc[:_MAX_ROWS]
        levels = range(frame.index.nlevels)
        columns = [[printed_label(x) for x in head.index.get_level_values(i)] for i in levels]
        for name, values in head.items():
            write = probability if str(name).startswith("pvalue") else number
            columns.append([write(value) for value in values])
        header = [str(name) for name in frame.index.names]
        header += [_HEADINGS.get(name, name) for name in frame.columns]
        rows = list(zip(*columns, strict=True))
        if len(frame) > _MAX_ROWS:
            rows.append((f"and {len(frame) - _MAX_ROWS:,} more", *[""] * (len(header) - 1)))
        return cls(header, rows, len(levels))


@public
@dataclass(frozen=True, repr=False)
class Summary:
    """A result's summary, which prints as text and converts to HTML or LaTeX."""

    _title: str
    _sections: Sequence[Facts | Table]

    def as_text(self) -> str:
        """Return the summary as plain text."""
        parts = [_facts_text(s) if isinstance(s, Facts) else _table_text(s) for s in self._sections]
        return f"{self._title}\n{'=' * _WIDTH}\n" + "\n\n".join(parts)

    def as_html(self) -> str:
        """Return the summary as an HTML fragment."""
        parts = [_facts_html(s) if isinstance(s, Facts) else _table_html(s) for s in self._sections]
        title = f"<p><strong>{_html(self._title)}</strong></p>"
        return "\n".join(['<div style="max-width: 50em">', title, *parts, "</div>"])

    def as_latex(self) -> str:
        """Return the summary as a LaTeX fragment that needs no package."""
        parts = [
            _facts_latex(s) if isinstance(s, Facts) else _table_latex(s) for s in self._sections
        ]
        return "\n\n\\medskip\\noindent\n".join(
            [f"\\noindent\\textbf{{{_latex(self._title)}}}", *parts]
        )

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _facts_text(facts: Facts) -> str:
    return "\n".join(
        textwrap.fill(
            text,
            _WIDTH,
            initial_indent=f"{heading:<16} ",
            subsequent_indent=" " * 17,
            break_on_hyphens=False,
        )
        for heading, text in facts.rows
    )


def _table_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        padded = (
            cell.ljust(width) if i < table.n_labels else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(cells, widths, strict=True))
        )
        return "   ".join(padded).rstrip()

    header = line(table.header)
    return "\n".join([header, "-" * len(header), *map(line, table.rows)])


def _html(text: str) -> str:
    # Notebooks would typeset what stands between two delimiters of one text node, such as $ or \(.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def _cell(tag: str, text: str, side: str) -> str:
    # No colours, so that the notebook's own theme applies.
    return f'<{tag} style="text-align: {side}; vertical-align: top">{_html(text)}</{tag}>'


def _html_table(rows: Sequence[str], head: str = "") -> str:
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table style="margin: 0 0 1em; table-layout: auto">{head}<tbody>{body}</tbody></table>'


def _facts_html(facts: Facts) -> str:
    return _html_table([_cell("th", a, "left") + _cell("td", b, "left") for a, b in facts.rows])


def _table_html(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        sides = ["left"] * table.n_labels + ["right"] * (len(cells) - table.n_labels)
        return "".join(_cell(tag, text, side) for text, side in zip(cells, sides, strict=True))

    head = f"<thead><tr>{row('th', table.header)}</tr></thead>"
    return _html_table([row("td", cells) for cells in table.rows], head)


def _latex(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in text)


def _latex_row(cells: Sequence[str]) -> str:
    return " & ".join(map(_latex, cells)) + r" \\"


def _tabular(columns: str, lines: Sequence[str]) -> str:
    return "\n".join([f"\\begin{{tabular}}{{@{{}}{columns}@{{}}}}", *lines, r"\end{tabular}"])


def _facts_latex(facts: Facts) -> str:
    return _tabular(r"p{0.22\linewidth}p{0.73\linewidth}", [_latex_row(row) for row in facts.rows])


def _table_latex(table: Table) -> str:
    columns = "l" * table.n_labels + "r" * (len(table.header) - table.n_labels)
    rule = r"\hline"
    return _tabular(
        columns, [rule, _latex_row(table.header), rule, *map(_latex_row, table.rows), rule]
    )


def note_rows(*notes: str) -> list[tuple[str, str]]:
    """Return lines for `Facts`, without duplicate or empty notes."""
    return [("Note", note) for note in dict.fromkeys(notes) if note]
