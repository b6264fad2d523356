"""What the plots show."""

import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import robustperm as rp
from tests.helpers import fit, named

matplotlib.use("agg")
A, B, C = np.random.default_rng(0).normal([[0], [1], [3]], 1, (3, 7))


@pytest.mark.parametrize("side", [{"alternative": "less"}, {"two_sided": "absolute"}])
def test_the_marked_tail_is_the_pvalue(side):
    result = fit(A, B, prepivot=None, **side)
    ax = pyplot.gca()
    assert result.plot(ax) is ax
    body, tail = (sum(bar.get_height() for bar in bars) for bars in ax.containers)
    assert tail / (body + tail) == result.pvalue
    assert ax.lines[0].get_xdata()[0] == result.statistic


@pytest.mark.parametrize("samples", [([4, 4, 4], [6, 6, 6]), ([2, 2, 2], [2, 2, 2]), (A, B + 1e9)])
def test_degenerate_statistics_can_be_drawn(samples):
    result = fit(*samples)
    ax = result.plot()
    ax.figure.canvas.draw()
    assert sum(bar.get_height() for bar in ax.patches) == result.n_resamples


def test_the_forest_plot_shows_the_intervals():
    result = fit(A, B, C, n_resamples=499)
    ax = result.plot()
    ax.figure.canvas.draw()
    assert ax.get_position().width > 0.2
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b - a", "c - a"]
    np.testing.assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0], result.conf_int()
    )


@pytest.mark.parametrize("method", ["khmaladze", "max_pvalue"])
def test_the_process_reaches_the_statistic(method):
    result = rp.ConstantEffectTest(method, n_resamples=199).fit(named(A, -(C**2)))
    effects, curves, process = result.plot().figure.axes
    np.testing.assert_allclose(effects.lines[0].get_ydata(), result.quantile_effects().effect)
    assert len(curves.lines) == 2
    assert abs(process.lines[0].get_ydata()).max() == pytest.approx(result.statistic)


def test_the_other_results_draw():
    data = {"y": np.r_[A, B, C, A + B], "a": [0, 1] * 14, "b": [0] * 14 + [1] * 14}
    pair = fit(A, B, n_resamples=99)
    for result in [
        rp.StudentizedPermutationTest(n_resamples=99).fit("y ~ a * b", data),
        rp.ConstantEffectTest(n_resamples=99).fit("y ~ a | b", data),
        pair.equivalence(-3, 3),
        pair.check_level(n_simulations=10),
    ]:
        ax = result.plot()
        ax.figure.canvas.draw()
        assert ax.has_data()


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r'pip install "robustperm\[plot\]"'):
        fit(A, B).plot()
