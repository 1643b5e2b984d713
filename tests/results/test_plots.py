import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from tvopt.packing import Field, Packing


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def curves(ax):
    return [line.get_ydata().tolist() for line in ax.lines]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_errors_go_on_a_log_axis(make_run):
    figure, (_, ax) = pyplot.subplots(2)
    assert make_run().plot(ax=ax) is figure
    assert ax.get_yscale() == "log"
    assert legend(ax) == ["error", "residual", "error_bound"]
    assert curves(ax) == [[8, 2], [4, 3, 2, 1], [9, 5, 3, 2]]
    assert ax.lines[0].get_xdata().tolist() == [0, 1]


def test_zeros_and_exact_solutions_have_a_linear_axis(make_run):
    assert make_run(columns={"residual": np.zeros(4)}).plot().axes[0].get_yscale() == "linear"
    ax = make_run().reference.plot().axes[0]
    assert (ax.get_ylabel(), curves(ax)) == ("objective", [[3, 3]])


def test_a_trajectory_lies_over_its_reference(make_run, model):
    ax = make_run().plot(model.z).axes[0]
    assert legend(ax) == ["Re z", "Im z", "reference"]
    assert curves(ax) == [[2, 6, 10, 14], [3, 7, 11, 15], [3, 11], [4, 12]]


def test_datetimes_are_shown_in_their_own_zone(make_run):
    morning = pd.date_range("2024-01-01 09:00", periods=4, freq="h", tz="Asia/Tokyo")
    labels = [label.get_text() for label in make_run(morning).plot().axes[0].get_xticklabels()]
    assert (labels[0], labels[-1]) == ("09:00", "12:00")


def test_names_are_plain_text_and_unshown_entries_are_counted(make_run):
    name = r"_cost $\nonsense$"
    field = Field(0, name, 0, (Packing.plain((9,)),))
    figure = make_run(variables=[field], primal=np.ones((4, 9)), reference=None).plot(name)
    figure.draw_without_rendering()
    assert legend(figure.axes[0])[0] == r"_cost \$\nonsense\$[0]"
    assert figure.axes[0].get_title().endswith("the first 7 of 9 components")


def test_a_long_series_is_thinned_without_losing_a_spike(make_run):
    residual = np.ones(1_000_003)
    residual[[123_457, 1_000_001]] = 50, 0.02
    line = make_run(range(len(residual)), columns={"residual": residual}).plot().axes[0].lines[0]
    points = dict(line.get_xydata())
    assert len(points) < 5000
    assert (points[123_457], points[1_000_001], points[1_000_002]) == (50, 0.02, 1)


def test_without_matplotlib_the_extra_is_named(make_run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        make_run().plot()
