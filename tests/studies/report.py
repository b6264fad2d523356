"""Rewrite the tables and pictures of the validation pages: python -m tests.studies.report"""

import ast
import inspect
import re

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from statsmodels.datasets import ccard

from robustperm import StudentizedPermutationTest, _thresholds
from tests.studies import defaults, grid, wilcoxon_table
from tests.studies.cells import FOLDER, KEY, POWER, read_results
from tests.studies.discrepancies import explanation

DOCS = FOLDER.parents[1] / "docs"
PAPERS = {
    "F": "Fogarty",
    "CR13": "Chung and Romano 2013",
    "CRU": "Chung and Romano 2016",
    "KP": "Konietschke and Pauly",
    "CO": "Chung and Olivares",
}
LIMIT = 3.5  # Combined standard errors.
SHORTFALL = 0.15  # A loss of power that counts.
VALID = 0.065  # A rival holds its level up to this type I error rate.


def comparison():
    """A row for each published cell that was run. ``note`` is the letter of its explanation."""
    cells = pd.read_csv(FOLDER / "published.csv").join(read_results(), KEY, how="inner")
    common = (cells.rate * cells.n_data_sets + cells.paper * cells.n_paper) / (
        cells.n_data_sets + cells.n_paper
    )
    error = np.sqrt(common * (1 - common) * (1 / cells.n_data_sets + 1 / cells.n_paper))
    cells["z"] = ((cells.rate - cells.paper) / error).fillna(0)
    cells["is_far"] = cells.z.abs() > LIMIT
    cells["note"] = [explanation(cell) if cell.is_far else "" for cell in cells.itertuples()]
    return cells


def markdown(frame):
    rows = [[frame.index.name or "", *frame.columns], ["---"] * (frame.shape[1] + 1)]
    rows += [
        [label, *values]
        for label, values in zip(frame.index, frame.fillna("").to_numpy(), strict=True)
    ]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def with_error(cells):
    errors = 100 * np.sqrt(cells.rate * (1 - cells.rate) / cells.n_data_sets)
    return (100 * cells.rate).map("{:.1f}".format) + "±" + errors.map("{:.1f}".format)


def pivot_to_markdown(cells, text):
    table = cells.assign(text=text).pivot(index="row", columns="column", values="text")
    return markdown(table.loc[cells.row.unique(), cells.column.unique()].rename_axis(index=None))


def title(table):
    paper, number = table.split()
    return f"{PAPERS[paper]}, Table {number}"


def overview(cells):
    published = pd.read_csv(FOLDER / "published.csv").groupby("table").size()
    rows = {
        title(table): {
            "cells run": f"{len(part)} of {published[table]}",
            "within 3.5 errors": (~part.is_far).sum(),
            "explained by": ", ".join(sorted(set(part.note) - {""})),
        }
        for table, part in cells.groupby("table", sort=False)
    }
    return markdown(pd.DataFrame(rows).T)


def paper_tables(cells):
    parts = []
    for table, part in cells.groupby("table", sort=False):
        text = (100 * part.paper).map("{:.1f}".format) + " / " + with_error(part)
        text = text.mask(part.is_far, "**" + text + "** " + part.note)
        settings = (
            part[part.resamples != ""]
            .groupby(["n_data_sets", "resamples"], sort=False)
            .column.unique()
        )
        how = "; ".join(
            f"{n:,} data sets and {b} resamples for {', '.join(names)}"
            for (n, b), names in settings.items()
        )
        parts.append(f"### {title(table)}\n\n{how}.\n\n{pivot_to_markdown(part, text)}")
    return "\n\n".join(parts)


def critical_values():
    table = wilcoxon_table.compare()
    text = table.paper_value.map("{:.4f}".format) + " / " + table.ours.map("{:.4f}".format)
    cells = table.assign(row=table.m.astype(str) + ", " + table.n.astype(str), column=table.alpha)
    same = (table.ours - table.paper_value).abs() < 1e-4
    gap = (table.paper_tail - table.paper_tail.clip(table.beyond, table.at_or_beyond)).abs()
    facts = (
        f"Of these {len(table)} printed values c, {table.is_a_point.sum()} are points of the exact "
        f"distribution and {same.sum()} are our critical value. Every printed tail probability "
        f"lies between P(S > c) and P(S ≥ c), to within {gap.max():.4f}, and "
        f"{(table.paper_tail < table.at_or_beyond - 1e-5).sum()} are below P(S ≥ c). We need "
        "P(S ≥ c) itself to be at most the level, so our value is then a higher point."
    )
    return f"{facts}\n\n{pivot_to_markdown(cells, text)}"


def variants(cells, ordered):
    tried, cells = ordered[ordered.table == "variants"], cells.set_index(KEY)
    original = cells.loc[[tuple(row.split(": ")) for row in tried.row]].reset_index()
    columns = {
        "paper": (100 * original.paper).map("{:.1f}".format).to_numpy(),
        "ours": with_error(original).to_numpy(),
        "change": tried.column.to_numpy(),
        "changed": with_error(tried).to_numpy(),
    }
    return markdown(pd.DataFrame(columns, pd.Index(tried.row, name="cell")))


def transforms(cells, ordered):
    paper = cells[cells.column == "chung_olivares"].set_index("row").paper
    names = {"chung_olivares": "as printed", "true score": "true score", "khmaladze": "default"}
    ours = ordered[ordered.table.str.startswith("CO ") & ordered.column.isin(names)]
    table = ours.assign(text=with_error(ours)).pivot(index="row", columns="column", values="text")
    table = table.loc[ours.row.unique(), list(names)].rename(columns=names)
    table.insert(0, "paper", (100 * paper).map("{:.1f}".format))
    return markdown(table.rename_axis(index=None))


def beside_power(cells):
    """Move each cell of power into a text ``power``, beside the same test's type I error."""
    is_power = cells.column.str.endswith(POWER)
    power = cells[is_power].assign(column=lambda x: x.column.str.removesuffix(POWER)).set_index(KEY)
    text = power.rate.map(lambda rate: f" [{100 * rate:.0f}]").rename("power")
    return cells[~is_power].join(text, KEY).astype({"power": object}).fillna({"power": ""})


def study_table(name, ordered):
    cells = beside_power(ordered[ordered.table == name])
    return pivot_to_markdown(cells, with_error(cells) + cells.power)


def in_study_order():
    from tests.studies.__main__ import STUDIES, cells_of

    keys = [(*cell[:3], cell.rival) for study in STUDIES for cell in cells_of(study)]
    return pd.DataFrame(keys, columns=[*KEY, "rival"]).join(read_results(), KEY, how="inner")


def power_comparisons(ordered):
    """Return the power and the type I error of the default and its rival, in each design.

    A type I error is in the column that lacks the ending `POWER`, or else in the table that has
    "level" or "error" for "power" in its name. The standard error of the difference treats the two
    powers as independent. They share their data sets, so it tends to be too large.
    """
    cells = ordered.set_index(KEY)
    rates, variances = cells.rate, cells.rate * (1 - cells.rate) / cells.n_data_sets

    def level(table, row, column):
        keys = [
            (table.replace("power", x), row, column.removesuffix(POWER)) for x in ("level", "error")
        ]
        return next(rates[key] for key in keys if key in rates)

    rows = {}
    for ours, rival in cells.rival[cells.rival != ""].items():
        theirs = (*ours[:2], rival)
        rows[ours[0], ours[1], ours[2].removesuffix(POWER)] = {
            "power": rates[ours],
            "rival's power": rates[theirs],
            "difference": rates[theirs] - rates[ours],
            "standard error": np.sqrt(variances[ours] + variances[theirs]),
            "level": level(*ours),
            "rival's level": level(*theirs),
        }
    return pd.DataFrame(rows).T.rename_axis(KEY)


def power_shortfalls(ordered):
    """Return the designs in which a rival that holds its level has far more power."""
    designs = power_comparisons(ordered)
    is_short = designs.difference.round(9) > SHORTFALL
    return designs[is_short & (designs["rival's level"] <= VALID)]


def shortfall_table(ordered):
    designs = 100 * power_shortfalls(ordered)
    if designs.empty:
        return "There are none."
    text = designs.map("{:.0f}".format)
    text["difference"] += "±" + text.pop("standard error")
    text[["level", "rival's level"]] = designs[["level", "rival's level"]].map("{:.1f}".format)
    names = [
        f"{table}: {row}" + f" ({column})" * (column != "default")
        for table, row, column in text.index
    ]
    return markdown(text.set_axis(names))


def grid_summary(ordered):
    level, power = (ordered[ordered.table == f"grid {kind}"] for kind in ("level", "power"))
    parts = {
        "normal data": level[level.row.str.startswith("normal")],
        "skewed data": level[~level.row.str.startswith("normal")],
    }
    columns = {
        f"level, {name}": part.groupby("column", sort=False).rate.agg(_range)
        for name, part in parts.items()
    }
    columns["mean power"] = (100 * power.groupby("column").rate.mean()).map("{:.0f}".format)
    return markdown(pd.DataFrame(columns).loc[list(grid.TESTS)].rename_axis(index="test"))


def _range(rates):
    return f"{100 * rates.median():.1f} ({100 * rates.min():.1f} to {100 * rates.max():.1f})"


def default_levels(ordered):
    """A row for each family's designs, and a column for each test."""
    cells = ordered[ordered.table.str.startswith("level of ")]
    family = cells.table.str.removeprefix("level of ").rename("family")
    return cells.pivot_table("rate", [family, "row"], "column", sort=False)


def default_summary(ordered):
    rows = {}
    for family, rates in default_levels(ordered).groupby("family", sort=False):
        excess = rates["default"] - rates["rival"].clip(lower=0.05)
        rows[family] = {
            "designs": len(rates),
            "default": _range(rates["default"]),
            "exact test alone": _range(rates["exact test alone"]),
            "rival": f"{defaults.FAMILIES[family].rival}: {_range(rates['rival'])}",
            "largest excess": f"{100 * excess.max():.1f}",
            "mean power": f"{100 * rates['default' + POWER].mean():.0f}",
            "rival's mean power": f"{100 * rates['rival' + POWER].mean():.0f}",
        }
    return markdown(pd.DataFrame(rows).T.rename_axis(index="what is compared"))


def default_failures(ordered):
    rates = default_levels(ordered).query("default > 0.08")
    table = (100 * rates[["default", "rival", "warned"]]).map("{:.1f}".format)
    return markdown(table.set_axis([f"{family}: {row}" for family, row in rates.index]))


def held_out(ordered):
    cells = ordered[ordered.table == "held out"].pivot_table("rate", "row", "column", sort=False)
    ours, theirs = (
        (100 * cells[x]).map("{:.1f}".format) + (100 * cells[x + POWER]).map(" [{:.0f}]".format)
        for x in ("default", "rival")
    )
    text = ours + " / " + theirs
    text += (100 * cells.warned).map(" ({:.0f})".format).where(cells["default"] > 0.08, "")
    names = cells.index.to_series().str.split("; ", expand=True).set_axis(["row", "column"], axis=1)
    return pivot_to_markdown(names.reset_index(drop=True), text.to_numpy())


def thresholds():
    """Return the table of the default's tuned numbers, each with the text that follows it."""
    statements = ast.parse(inspect.getsource(_thresholds)).body[1:]
    rows = {
        number.targets[0].id: {"value": f"{number.value.value:g}", "meaning": text.value.value}
        for number, text in zip(statements[::2], statements[1::2], strict=True)
    }
    return markdown(pd.DataFrame(rows).T.rename_axis(index="name"))


def draw_agreement(cells):
    figure = Figure(figsize=(11, 2.7), layout="constrained")
    for ax, (paper, name) in zip(figure.subplots(1, 5), PAPERS.items(), strict=True):
        part = cells[cells.table.str.startswith(f"{paper} ")]
        for is_far, some in part.groupby("is_far"):
            errors = 2 * np.sqrt(some.rate * (1 - some.rate) / some.n_data_sets)
            ax.errorbar(
                some.paper,
                some.rate,
                errors,
                fmt=".",
                ms=3,
                lw=0.5,
                color="#d55e00" if is_far else "#0072b2",
            )
        top = min(1, 1.1 * max(part.paper.max(), part.rate.max()))
        ax.plot([0, top], [0, top], color="#9aa5b1", lw=1, zorder=0)
        for set_scale in (ax.set_xscale, ax.set_yscale):
            set_scale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
        ticks = [tick for tick in (0, 0.05, 0.2, 0.5, 1) if tick <= top]
        ax.set(xticks=ticks, yticks=ticks, xlim=(0, top), ylim=(0, top), xlabel="the paper's rate")
        ax.set_title(name, fontsize="medium")
    figure.axes[0].set_ylabel("ours, ± 2 errors")
    figure.savefig(DOCS / "validation.png", dpi=110)


def draw_levels(ordered):
    rates = ordered[ordered.table == "grid level"].set_index(["row", "column"]).rate
    figure, (m, n) = Figure(figsize=(9.5, 3), layout="constrained"), grid.SIZES[1]
    colours = {
        "plain permutation": "#d55e00",
        "Welch's t": "#9aa5b1",
        "studentized": "#56b4e9",
        "default": "#0050a0",
    }
    for ax, skew in zip(figure.subplots(1, 3, sharey=True), grid.SKEWS, strict=True):
        for test, colour in colours.items():
            ax.plot(
                [rates[f"{skew}; {ratio}; {m}, {n}", test] for ratio in grid.RATIOS],
                "o-",
                color=colour,
                label=test,
            )
        ax.axhline(0.05, color="black", lw=0.8, ls="--", zorder=0)
        ax.set_xticks(range(3), ["1/4", "1", "4"])
        ax.set_title(skew, fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set(ylabel="true nulls rejected", ylim=(0, None))
    figure.axes[0].legend(frameon=False, fontsize="small")
    figure.supxlabel(
        f"standard deviation of the group of {m} over that of the group of {n}", fontsize="medium"
    )
    figure.savefig(DOCS / "level.png", dpi=110)


def draw_tutorial():
    cards = ccard.load_pandas().data.rename(columns={"AVGEXP": "spending"})
    cards["home"] = cards["OWNRENT"].map({0: "rents", 1: "owns"})
    test = StudentizedPermutationTest(reference="rents", random_state=0)
    test.fit("spending ~ home", cards).plot().figure.savefig(DOCS / "tutorial.png", dpi=100)


def main():
    cells, ordered = comparison(), in_study_order()
    parts = {name: study_table(name, ordered) for name in ordered.table.unique() if name.islower()}
    parts |= {
        "overview": overview(cells),
        "thresholds": thresholds(),
        "variants": variants(cells, ordered),
        "transforms": transforms(cells, ordered),
        "papers": paper_tables(cells),
        "critical values": critical_values(),
        "grid summary": grid_summary(ordered),
        "default summary": default_summary(ordered),
        "default failures": default_failures(ordered),
        "held out": held_out(ordered),
        "power shortfalls": shortfall_table(ordered),
    }
    pattern = re.compile(r"(<!-- table: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in (DOCS / f"{name}.md" for name in ("validation", "studies", "cells", "methods")):
        text = page.read_text("utf-8")
        page.write_text(pattern.sub(lambda m: f"{m[1]}\n{parts[m[2]]}\n\n{m[3]}", text), "utf-8")
    draw_agreement(cells)
    draw_levels(ordered)
    draw_tutorial()


if __name__ == "__main__":
    main()
