import base64
import re
import sys

import pandas as pd
import pytest
from matplotlib import pyplot

import tvopt

ODD = r"_<script>$\nonsense$ & co"


@pytest.fixture
def comparison(ramp):
    problem, times, method = ramp()
    unsafe = tvopt.ForwardBackward(step=9)
    return tvopt.compare(problem, times, {ODD: method, "admm": "admm", "<i>": unsafe})


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_comparison_has_a_curve_for_each_method_that_ran(comparison):
    figure, ax = pyplot.subplots()
    assert comparison.plot(ax=ax) is figure
    figure.draw_without_rendering()
    assert legend(ax) == [ODD.replace("$", r"\$"), "admm"]
    assert ax.get_yscale() == "log"
    assert ax.lines[0].get_ydata()[:3] == pytest.approx([2.5, 1.75, 1.375])


def test_error_against_cost(comparison):
    ax = comparison.plot("seconds_per_sample").axes[0]
    expected = comparison.summary()[["seconds_per_sample", "steady_error"]].dropna()
    assert [line.get_xydata()[0].tolist() for line in ax.lines] == expected.to_numpy().tolist()


def test_a_swept_quantity_has_a_line_and_a_floor_for_each_other_value(ramp):
    ax = tvopt.sweep(ramp, {"speed": [10, 0.1, 1], "step": [0.5, 0.8]}).plot().axes[0]
    assert legend(ax) == ["step=0.5", "step=0.8", "certified floor"]
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_yscale()) == ("speed", "log", "log")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0.1", "1", "10"]
    for line, lag in zip(ax.lines, [1, 1, 0.25, 0.25], strict=True):
        assert line.get_xdata().tolist() == [0.1, 1, 10]
        assert line.get_ydata() == pytest.approx(lag * line.get_xdata(), rel=1e-3)


def test_datetimes_without_a_reference_show_the_residual(ramp):
    problem, _, method = ramp()
    hours = pd.date_range("2024-01-01 09:00", periods=4, freq="h", tz="Asia/Tokyo")
    signals = {problem.objective.parameters()[0]: pd.Series([1, 2, 3, 4], hours)}
    dated = tvopt.Problem(problem.objective, signals=signals)
    ax = tvopt.compare(dated, hours, [method], reference=False).plot().axes[0]
    assert (ax.get_ylabel(), ax.get_xticklabels()[0].get_text()) == ("residual", "09:00")


def test_an_unknown_column_lists_the_known_ones(comparison):
    with pytest.raises(tvopt.Error, match=r"Choose from: .*residual"):
        comparison.plot(y="eror")


def test_the_report_is_self_contained_and_labels_stay_text(comparison, tmp_path):
    comparison.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    images = [base64.b64decode(each.removeprefix("data:image/png;base64,")) for each in sources]
    assert [image[1:4] for image in images] == [b"PNG"] * 2
    assert "Method: admm" in page
    assert not pyplot.get_fignums()
    for text in (page, comparison._repr_html_()):
        assert "<script>" not in text and "<i>" not in text
        assert r"_&lt;script&gt;$\nonsense$ &amp; co" in text
        assert "&lt;i&gt;: MethodError" in text


def test_a_study_in_which_all_failed_still_reads(tmp_path):
    study = tvopt.sweep(lambda k: 1 / 0, {"k": [1, 2]})
    study.report(tmp_path / "page.html")
    for text in (repr(study), study._repr_html_(), (tmp_path / "page.html").read_text()):
        assert "k=2: ZeroDivisionError" in text
    assert study.summary()["steady_error"].isna().all()
    assert study.to_frame().empty
    with pytest.raises(tvopt.Error, match="No case"):
        study.plot()


def test_without_matplotlib_the_extra_is_named(comparison, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for draw in (comparison.plot, lambda: comparison.report(tmp_path / "page.html")):
        with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
            draw()
    assert not list(tmp_path.iterdir())
    assert "admm" in comparison._repr_html_()
