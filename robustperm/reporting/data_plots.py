"""Drawing the data themselves on matplotlib axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from robustperm._typing import Floats, Integers
from robustperm.reporting.plots import ACCENT, BODY, SECOND, finish, plain
from robustperm.statistics.kaplan_meier import AREA, HEIGHT, QUANTILE, Curve

_MOST_POINTS = 1000
_COLOURS = (SECOND, ACCENT, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#7f7f7f")
MOST_CURVES = len(_COLOURS)
_LINE = 10  # Points from one row of the numbers at risk to the next.


def _shown(count: int) -> tuple[Integers, dict[str, Any]]:
    """Which points to draw, evenly and with both ends, and how faintly."""
    chosen = np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int))
    crowding = max(1.0, len(chosen) / 60) ** 0.5
    return chosen, {"ms": max(2.0, 5 / crowding**0.5), "alpha": 0.65 / crowding**0.5, "mew": 0}


def groups(
    ax: Any,
    samples: Sequence[Floats],
    labels: Sequence[str],
    names: Sequence[str],
    centres: tuple[str, Floats] | None = None,
) -> None:
    """Each group's sorted values, spread sideways. ``centres`` are a name and the estimates."""
    for place, sample in enumerate(samples):
        chosen, style = _shown(len(sample))
        spread = 0.44 * (np.arange(len(chosen)) * 0.618034 % 1 - 0.5)  # Even, and not random.
        ax.plot(place + spread, sample[chosen], "o", color=SECOND, **style)
    places = np.arange(len(samples))
    title = "The data"
    if centres is not None:
        ax.hlines(centres[1], places - 0.32, places + 0.32, color=ACCENT, lw=2, zorder=3)
        title += f", with each {centres[0]}"
    ticks = [f"{plain(x)}\nn = {len(y):,}" for x, y in zip(labels, samples, strict=True)]
    ax.set_xticks(places, ticks, fontsize="medium" if len(ticks) < 6 else "x-small")
    ax.set_xlim(-0.6, len(samples) - 0.4)
    finish(ax, names[0], names[1], title)


def shares(
    ax: Any,
    shares: Floats,
    labels: Sequence[str],
    sizes: Sequence[int],
    categories: Sequence[str],
    names: Sequence[str],
) -> None:
    """A bar for each group, stacked from ``shares[group, category]``."""
    places = np.arange(len(labels))
    bottoms = shares.cumsum(axis=1) - shares
    for category, heights, bottom in zip(categories, shares.T, bottoms.T, strict=True):
        ax.bar(places, heights, 0.7, bottom, label=f" {plain(category)}", ec="white", lw=0.5)
    ticks = [f"{plain(label)}\nn = {size:,}" for label, size in zip(labels, sizes, strict=True)]
    ax.set_xticks(places, ticks, fontsize="medium" if len(ticks) < 4 else "x-small")
    ax.set_ylim(0, 1)
    ax.legend(
        frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), reverse=True
    )
    finish(ax, names[0], "share", f"The shares of {names[1]}")


def pairs(ax: Any, values: Floats, labels: Sequence[str], names: Sequence[str]) -> None:
    """``values[condition, pair]``, with a line for each pair."""
    if len(values) == 1:
        groups(ax, [np.sort(values[0])], labels, names)
        return
    chosen, style = _shown(values.shape[1])
    ax.plot([0, 1], values[:, chosen], "o-", color=SECOND, lw=0.8, **style)
    ax.set_xticks([0, 1], list(map(plain, labels)))
    ax.set_xlim(-0.3, 1.3)
    finish(ax, names[0], names[1], f"The {values.shape[1]:,} pairs")


def profiles(
    ax: Any,
    means: Floats,
    errors: Floats,
    groups: Sequence[str],
    visits: Sequence[str],
    names: Sequence[str],
    statistic: str,
    seen: Sequence[Sequence[int]] = (),
) -> None:
    """``means[group, visit]``, each with one standard error to either side.

    The numbers ``seen[group][visit]`` stand below the visits, a line for each group.
    """
    places = np.arange(len(visits))
    for i, (label, own, error) in enumerate(zip(groups, means, errors, strict=True)):
        offset = 0.2 * (i - (len(groups) - 1) / 2) / len(groups)
        ax.errorbar(places + offset, own, error, fmt="o-", ms=4, label=f" {plain(label)}")
    step = -(-len(visits) // 8)
    ticks = [plain(visit) for visit in visits]
    if 0 < len(seen) <= 10:
        ticks = [x + "".join(f"\nn = {own[j]:,}" for own in seen) for j, x in enumerate(ticks)]
        if len(seen) > 1:
            names = f"{names[0]} (n seen, in the order of the legend)", names[1]
    ax.set_xticks(places[::step], ticks[::step])
    if 1 < len(groups) <= 10:
        ax.margins(y=0.2)  # Room for the legend.
        ax.legend(frameon=False, fontsize="small")
    what = "Means" if statistic == "mean" else f"Each {statistic}"
    finish(ax, names[0], names[1], f"{what}, with one standard error")


def scatter(ax: Any, points: Floats, names: Sequence[str], title: str) -> None:
    """The more points there are, the smaller and fainter they are drawn."""
    crowding = max(1.0, points.shape[1] / 200) ** 0.5
    options = {"ms": max(1.5, 5 / crowding**0.5), "alpha": max(0.05, 0.7 / crowding), "mew": 0}
    ax.plot(*points, "o", color=SECOND, rasterized=crowding > 5, **options)
    finish(ax, names[0], names[1], title)


def curves(
    ax: Any,
    curves: Sequence[Curve],
    names: Sequence[str],
    time: str,
    title: str,
    compared: tuple[int, float, str] | None = None,
) -> None:
    """``compared`` is the statistic's kind, its time or its quantile, and its name."""
    kind, setting, what = compared or (None, 0.0, "")
    for curve, name, colour in zip(curves, names, _COLOURS, strict=False):
        x = np.append(0.0, curve.times)
        is_marked = curve.censored > 0
        ax.step(
            x, np.append(1.0, curve.survival), where="post", color=colour, label=f" {plain(name)}"
        )
        ax.plot(curve.times[is_marked], curve.survival[is_marked], "|", color=colour, ms=6)
        if kind == AREA:
            x = np.append(x[x < setting], setting)
            ax.fill_between(x, curve.at(x), step="post", color=colour, alpha=0.15, lw=0)
        elif kind == HEIGHT:
            ax.plot(setting, curve.at(np.array(setting)), "o", color=colour)
    if kind == QUANTILE:
        ax.axhline(1 - setting, color=BODY, lw=1, zorder=0)
    elif kind is not None:
        ax.axvline(setting, color=BODY, lw=1, zorder=0)
    ax.set_xlim(left=0)
    ax.set_ylim(0, 1.03)
    ax.legend(frameon=False, fontsize="small")
    title += f"\n{'shaded' if kind == AREA else 'marked'}: the {what}" if what else ""
    finish(ax, time, "share without the event", title)
    _numbers_at_risk(ax, curves)


def _numbers_at_risk(ax: Any, curves: Sequence[Curve]) -> None:
    """Under each tick, a row for each curve in its colour."""
    ticks = ax.xaxis.get_major_locator().tick_values(*ax.get_xlim())
    ticks = ticks[(ticks >= 0) & (ticks <= ax.get_xlim()[1])]
    ax.set_xticks(ticks)

    def write(text: str, place: float, line: float, **options: Any) -> None:
        where = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        options = {"fontsize": "small", "ha": "center", "va": "top", **where, **options}
        ax.annotate(text, (place, 0), (0, -34 - _LINE * line), annotation_clip=False, **options)

    write("at risk", 0, 0, ha="right")
    for line, (curve, colour) in enumerate(zip(curves, _COLOURS, strict=False), 1):
        for tick, count in zip(ticks, curve.at_risk(ticks), strict=True):
            write(f"{count:,.0f}", tick, line, color=colour)
