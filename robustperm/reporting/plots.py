"""Plots of null distributions, effects and p-values, from arrays onto matplotlib axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from robustperm._options import confidence_level
from robustperm._typing import Booleans, Floats

# Colour-blind readers can tell these apart.
GREY = "#9aa5b1"
ORANGE = "#d55e00"
BLUE = "#0072b2"
_MAX_BINS = 60
MAX_ROWS = 40  # In a forest plot.


def escape(text: str) -> str:
    """Escape dollar signs, so that matplotlib does not read a label as mathematics."""
    return text.replace("$", r"\$")


def make_grid(
    given: Any, n_columns: int, n_rows: int = 1, height: float = 3.6, widths: Sequence[float] = ()
) -> list[Any]:
    """Return the given axes, or those of a new figure, as a flat list."""
    if given is not None:
        return list(np.ravel(given))
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install "robustperm[plot]"') from error
    widths = widths or [1.0] * n_columns
    size = (1.2 + (4.1 if n_columns > 2 else 4.8) * sum(widths), height * n_rows)
    options = {"figsize": size, "layout": "constrained", "width_ratios": widths}
    return list(np.ravel(pyplot.subplots(n_rows, n_columns, **options)[1]))


def make_axes(given: Any, height: float = 3.6) -> Any:
    """Return the given axes, or that of a new figure."""
    return make_grid(given, 1, height=height)[0]


def finish(ax: Any, x_label: str, y_label: str, title: str = "") -> None:
    """Set the labels and the title, and hide the top and right spines."""
    ax.set(xlabel=escape(x_label), ylabel=escape(y_label))
    ax.set_title(escape(title), loc="left")
    ax.spines[["top", "right"]].set_visible(False)


def null_distribution(
    ax: Any, values: Floats, in_tail: Booleans, observed: float, name: str, title: str
) -> None:
    """Draw a histogram of the resampled statistics, with a bin edge at the observed one.

    The bins cover the central 99.9% of the finite values, and reach out to the observed one. The
    outermost bars also count the values beyond them, including infinite ones. ``in_tail`` flags the
    values that are at least as extreme as the observed one.
    """
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.0005, 0.9995]) if len(finite) else (0.0, 0.0)
    low, high = (low - 1, high + 1) if low == high else (low, high)
    width = (high - low) / min(_MAX_BINS, 2 * int(np.sqrt(len(values))))
    # An extreme observed value is clipped, or it would squeeze the histogram into a line.
    mark = float(np.clip(observed, low - (high - low), high + (high - low)))
    low, high = (min(low, mark), high) if mark < low + width else (low, max(high, mark))
    edges = mark + width * np.arange(
        np.floor((low - mark) / width), np.ceil((high - mark) / width) + 1
    )
    clipped = values.clip(edges[0], edges[-1])
    labels = ["less extreme", "at least as extreme"]
    ax.hist(
        [clipped[~in_tail], clipped[in_tail]],
        edges,
        stacked=True,
        color=[GREY, ORANGE],
        label=labels,
    )
    off_scale = "" if mark == observed else " (off the scale)"
    ax.axvline(mark, color=ORANGE, linestyle="--", label=f"observed: {observed:.4g}{off_scale}")
    ax.margins(y=0.3)  # Space for the legend.
    ax.legend(edgecolor="none", framealpha=0.9, fontsize="small")
    finish(ax, name, "resamples", title)


def _limits(values: Floats, fraction: float) -> tuple[float, float]:
    """Return the range of the finite values, widened on each side by a fraction of it.

    A range of 0 is widened by 1.
    """
    finite = values[np.isfinite(values)]
    margin = fraction * np.ptp(finite) or 1.0
    return finite.min() - margin, finite.max() + margin


def forest(
    ax: Any, labels: Sequence[str], effects: Floats, bounds: Floats, marks: Floats, title: str
) -> None:
    """Draw a forest plot. An infinite bound ends in an arrow.

    Shapes: bounds (side, effect); marks (mark, effect), which are null values or margins.
    """
    limits = _limits(np.vstack([effects, marks, bounds]), 0.08)
    rows = np.arange(len(labels))
    ax.hlines(rows, *bounds.clip(*limits), color=BLUE)
    for side, limit, marker in zip(bounds, limits, "<>", strict=True):
        for row in rows[np.isinf(side)]:
            ax.plot(limit, row, marker, color=BLUE, clip_on=False)
    ax.plot(effects, rows, "o", color=BLUE)
    for mark in marks:
        ax.vlines(mark, rows - 0.5, rows + 0.5, color=GREY, zorder=0)
    ax.set_yticks(rows, [escape(label) for label in labels])
    ax.set(xlim=limits, ylim=(len(labels) - 0.5, -0.5))
    finish(ax, "effect", "", title)


def right_margin(ax: Any, texts: Sequence[str]) -> None:
    """Write a text beside each row of a forest plot."""
    where = {"xycoords": ("axes fraction", "data"), "va": "center", "annotation_clip": False}
    for row, text in enumerate(texts):
        ax.annotate(escape(text), (1.03, row), fontsize="small", **where)


def one_effect(ax: Any, estimate: Sequence[float], name: str, title: str) -> None:
    """Plot ``estimate``: (effect, lower, upper, null). An infinite bound ends in an arrow."""
    effect, *bounds, null = estimate
    limits = _limits(np.array(estimate), 0.15)
    ax.vlines(0, *np.clip(bounds, *limits), color=BLUE, lw=2)
    for bound, limit, marker in zip(bounds, limits, "v^", strict=True):
        if np.isinf(bound):
            ax.plot(0, limit, marker, color=BLUE, clip_on=False)
    ax.plot(0, effect, "o", color=BLUE, ms=8)
    ax.axhline(null, color=GREY, zorder=0)
    ax.set(xlim=(-1, 1), ylim=limits, xticks=[])
    finish(ax, "", name, title)


def volcano(
    ax: Any, points: Floats, rejected: Booleans, names: dict[int, str], name: str, null: float
) -> None:
    """Plot -log10 p against the effect, from the two rows of ``points``; ``names`` label some."""
    effects = points[0]
    heights = -np.log10(points[1])
    ax.axvline(null, color=GREY, lw=1)
    ax.plot(effects[~rejected], heights[~rejected], ".", color=BLUE, alpha=0.5, mew=0)
    ax.plot(effects[rejected], heights[rejected], ".", color=ORANGE)
    top = max(heights.max(), 1.0)
    # The top columns often tie at the smallest p-value, so their labels are staggered.
    for step, i in enumerate(sorted(names, key=lambda i: -abs(effects[i] - null))):
        height = top * (1.08 + 0.08 * (len(names) - 1 - step))
        ax.vlines(effects[i], heights[i], height, color=GREY, lw=0.5, zorder=0)
        side = "left" if effects[i] < np.mean(ax.get_xlim()) else "right"
        ax.text(effects[i], height, escape(names[i]), ha=side, va="bottom", fontsize="small")
    ax.set_ylim(-0.03 * top, top * (1.1 + 0.08 * len(names)))
    finish(ax, name, "-log10 p", "Each column's effect and p-value")


def forest_height(n_rows: int) -> float:
    """Return the height in inches of a forest plot."""
    return max(3.6, 1.2 + 0.25 * min(n_rows, MAX_ROWS))


def distribution_functions(ax: Any, curves: Sequence[tuple[str, Floats]], name: str) -> None:
    """Plot two empirical distribution functions, from (label, sample) pairs."""
    for (label, values), colour in zip(curves, (BLUE, ORANGE), strict=True):
        # The space keeps a label that starts with an underscore in the legend.
        ax.ecdf(values, color=colour, label=f" {escape(label)}")
    ax.legend(frameon=False, fontsize="small")
    finish(ax, name, "cumulative proportion")


def quantile_effects(ax: Any, table: Floats, shift: float, name: str, alpha: float) -> None:
    """Plot quantile effects with their band. Infinite bounds run off the plot.

    The rows of ``table`` are the quantile levels, the effects, and the lower and upper bounds.
    """
    limits = _limits(np.append(table[1:], shift), 0.15)
    label = f"{confidence_level(alpha)} band"
    band = table[2:].clip(*limits)
    ax.fill_between(table[0], *band, color=BLUE, alpha=0.2, lw=0, label=f"simultaneous {label}")
    ax.plot(*table[:2], "o-", color=BLUE)
    ax.axhline(shift, color=ORANGE, linestyle="--", lw=1, label="median shift")
    ax.set(xlim=(0, 1), ylim=limits)
    ax.legend(frameon=False, fontsize="small")
    finish(ax, "quantile", name, "The effect at each quantile")


def process(ax: Any, grid: Floats, values: Floats, title: str, critical: Any, alpha: float) -> None:
    """Plot an empirical process on [0, 1], with the acceptance band if ``critical`` is finite."""
    ax.step(np.append(0, grid), np.append(0, values), where="post", color=BLUE)
    if np.isfinite(critical):
        ax.axhspan(
            -critical, critical, color=GREY, alpha=0.3, lw=0, label=f"not rejected at {alpha:.3g}"
        )
        ax.legend(frameon=False, fontsize="small")
    ax.set_xlim(0, 1)
    ax.margins(y=0.15)  # Space for the legend.
    finish(ax, "proportion of the aligned sample", "", title)


def pvalue_bars(ax: Any, labels: Sequence[str], pvalues: Floats, alpha: float) -> None:
    """Plot each term's p-value on a logarithmic axis."""
    rows = np.arange(len(labels))
    ax.hlines(rows, 1, pvalues, color=GREY)
    ax.scatter(pvalues, rows, color=np.where(pvalues <= alpha, ORANGE, BLUE), zorder=2)
    ax.axvline(alpha, color=ORANGE, linestyle="--", lw=1)
    ax.set_yticks(rows, [escape(label) for label in labels])
    ax.set(xscale="log", xlim=(1, min(alpha, pvalues.min()) / 2), ylim=(len(labels) - 0.5, -0.5))
    finish(ax, "p-value", "", f"Each term's p-value; the line is {alpha:g}")


def pvalue_quantiles(ax: Any, pvalues: Floats, rejected: Booleans, alpha: float) -> None:
    """Draw a Q-Q plot of -log10 p against the uniform distribution."""
    order = np.argsort(pvalues, kind="stable")
    expected = -np.log10((np.arange(len(order)) + 0.5) / len(order))
    observed = -np.log10(pvalues[order])
    rejected = rejected[order]
    ax.axline((0, 0), slope=1, color=GREY, lw=1)
    ax.plot(expected[~rejected], observed[~rejected], ".", color=BLUE)
    ax.plot(expected[rejected], observed[rejected], ".", color=ORANGE)
    title = (
        f"{np.count_nonzero(rejected):,} of {len(order):,} have an adjusted p-value up to {alpha:g}"
    )
    finish(ax, "-log10 p, expected under the null", "-log10 p", title)


def rejection_curves(ax: Any, curves: Sequence[tuple[str, Floats]], alpha: float) -> None:
    """Plot rejection rates against the significance level, from (label, p-values) pairs."""
    levels = np.linspace(0, min(1, 4 * alpha), 200)
    ax.plot(levels, levels, color=GREY, lw=1)
    for label, pvalues in curves:
        rates = np.searchsorted(np.sort(pvalues), levels, "right") / len(pvalues)
        ax.plot(levels, rates, label=f" {escape(label)}")
    ax.legend(frameon=False, fontsize="small")
    finish(ax, "significance level", "rejection rate")
