"""The studies' quick mode, and the saved results against their targets."""

import pytest

from tests.studies import report, wilcoxon_table
from tests.studies.__main__ import STUDIES, cells_of, quick_cells
from tests.studies.cells import read_results, run_and_save, run_cell


@pytest.mark.parametrize("study", STUDIES)
def test_every_column_runs_and_every_cell_has_a_saved_result(study):
    for cell in quick_cells(study):
        assert run_cell(cell, 2)[3] in (0, 0.5, 1)
    assert {cell[:3] for cell in cells_of(study)} <= set(read_results().index)


def test_a_run_resumes(tmp_path):
    cells, path = (
        [cell._replace(n_data_sets=20) for cell in cells_of("grid")[:3]],
        tmp_path / "cells.csv",
    )
    run_and_save(cells[:2], 1, path)
    first = path.read_text()
    run_and_save(cells, 1, path)
    assert path.read_text().startswith(first)
    assert read_results(path).index.tolist() == [cell[:3] for cell in cells]


def test_every_gap_from_a_paper_has_a_note():
    cells, page = report.comparison(), (report.DOCS / "cells.md").read_text(encoding="utf-8")
    assert cells[cells.is_far & (cells.note == "")].empty
    assert all(f"\n| {note} | " in page for note in set(cells.note) - {""})
    assert report.paper_tables(cells) in page


def test_the_khmaladze_test_holds_its_level_and_has_power():
    rates = read_results().rate.xs("khmaladze", level="column")
    assert rates["constant level"].max() <= 0.06
    assert rates["constant power", "lognormal; 0.5"] >= 0.8


def test_the_published_critical_values_are_points_of_the_exact_distribution():
    table = wilcoxon_table.compare()
    assert table.is_a_point.all()
    assert table.paper_tail.between(table.beyond - 1e-4, table.at_or_beyond + 1e-4).all()


def rates_of(table):
    return read_results().rate[table].unstack()


def test_the_default_holds_its_level_for_two_means_and_for_regressions():
    means = rates_of("grid level")
    assert means["default"].max() <= 0.075
    assert (means["default"] <= means["Welch's t"].clip(lower=0.05) + 0.01).all()
    for table in ("regression level", "regression held out"):
        slopes = rates_of(table)
        assert (slopes["default"] <= slopes["robust t"].clip(lower=0.05) + 0.01).all()


def test_repeated_measures_hold_their_level_on_normal_data():
    rates = rates_of("visits level")
    assert rates["default"].filter(like="normal").max() <= 0.07
    assert rates["default"].max() <= rates["pooled"].max()
