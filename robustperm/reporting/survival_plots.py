"""Drawing Kaplan-Meier curves on matplotlib axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from robustperm.reporting.plots import ACCENT, BODY, SECOND, finish, plain
from robustperm.statistics.kaplan_meier import AREA, HEIGHT, QUANTILE, Curve

_COLOURS = (SECOND, ACCENT, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#7f7f7f")
MOST_CURVES = len(_COLOURS)
_LINE = 10  # Points from one row of the numbers at risk to the next.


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
        x, is_marked = np.append(0.0, curve.times), curve.censored > 0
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
    title += f"\n{'shaded' if kind == AREA else 'marked'}: the {what}" * bool(what)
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
