"""The recipe of docs/signals.md reads one table in each form that people export."""

import re

import numpy as np
import pandas as pd
import pytest

import tvopt
from tests.test_docs import ROOT, python_blocks

TIMES = pd.date_range("2024-02-01", periods=3, freq="D")
VALUES = np.array([[1250.5, -0.25], [980.0, 3.125], [1500.75, 12.0]])
TABLE = pd.DataFrame(VALUES, TIMES.rename("time"), ["north", "south"])
PLAIN, EUROPEAN = TABLE.to_csv(), TABLE.to_csv(sep=";", decimal=",")
DAY_FIRST = TABLE.rename_axis("Date").to_csv(date_format="%d/%m/%Y %H:%M")

COMMON = {
    "plain": PLAIN,
    "semicolons": TABLE.to_csv(sep=";"),
    "tabs": TABLE.to_csv(sep="\t"),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": TABLE.to_csv(sep="\t", decimal=","),
    "a title": "Load, north and south; in MW\n\n" + PLAIN,
    "a title and decimal commas": "Load;;\n;;\n" + EUROPEAN,
    "a number in the title": "Version 1,5\n" + TABLE.to_csv(sep=";"),
    "capitals": PLAIN.upper(),
    "timestamp": PLAIN.replace("time", "Timestamp"),
    "reordered": TABLE.reset_index()[["south", "time", "north"]].to_csv(index=False),
    "another column": TABLE.assign(note="checked").to_csv(),
    "quotes": TABLE.to_csv(quoting=1),
    "spaces": PLAIN.replace(",", ", "),
    "Windows": "\ufeff" + PLAIN.replace("\n", "\r\n"),
    "blank rows": PLAIN + ",,\n\n",
    "month names": TABLE.to_csv(date_format="%d %b %Y"),
}
WITH_OPTIONS = {
    "another name": (PLAIN.replace("time", "Zeit"), {"time": "Zeit"}),
    "day first": (DAY_FIRST, {"parse_dates": ["Date"], "date_format": "%d/%m/%Y %H:%M"}),
    "thousands": (TABLE.to_csv(float_format="{:,}".format), {"thousands": ","}),
    "European thousands": (
        re.sub(r";1(\d{3})", r";1.\1", EUROPEAN),
        {"thousands": ".", "decimal": ","},
    ),
    "units": (PLAIN.replace("south\n", "south\n,MW,MW\n"), {"skiprows": [1]}),
    "totals": (PLAIN + "Total,3731.25,14.875\n", {"skipfooter": 1, "engine": "python"}),
    "trailing separators": (re.sub(r"(?<=\d)\n", ",\n", PLAIN), {"index_col": False}),
    "cp1252": ("In °C\n" + PLAIN, {"encoding": "cp1252"}),
    "utf-16": (PLAIN, {"encoding": "utf-16"}),
}
UNCLEAR = {
    "a missing column": PLAIN.replace("south", "east"),
    "a column twice": TABLE.assign(North=0).to_csv(),
    "a date and a time": TABLE.assign(date="2024-02-01").to_csv(),
    "thousands or a fraction": "time\tnorth\tsouth\n2024-02-01\t1,250\t3\n",
}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [recipe] = [each for each in python_blocks(ROOT / "docs/signals.md") if "def read_" in each]
    namespace = {"tvopt": tvopt}
    exec(recipe, namespace)

    def read(text, options, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return namespace["read_export"]("table.csv", ["North", "South"], **options)

    return read


def values_of(frame, **options):
    table = tvopt.Table(frame, **options)
    return np.array([table(t) for t in TIMES])


@pytest.mark.parametrize("form", COMMON)
def test_a_common_form_needs_no_option(read, form):
    assert np.array_equal(values_of(read(COMMON[form], {})), VALUES)


@pytest.mark.parametrize("form", WITH_OPTIONS)
def test_another_form_is_refused_until_it_has_its_option(read, form):
    text, options = WITH_OPTIONS[form]
    encoding = options.get("encoding", "utf-8")
    assert np.array_equal(values_of(read(text, options, encoding)), VALUES)
    with pytest.raises(ValueError):
        values_of(read(text, {}, encoding))


def test_a_leading_zero_shows_a_decimal_comma(read):
    assert read("time;north;south\n2024-02-01;0,105;1,250\n", {}).values.tolist() == [[0.105, 1.25]]


def test_marks_for_missing_values(read):
    frame = read(PLAIN.replace("980.0", "-999").replace("3.125", "-"), {"na_values": ["-", -999]})
    assert np.array_equal(values_of(frame, missing="hold"), VALUES[[0, 0, 2]])


@pytest.mark.parametrize("form", UNCLEAR)
def test_an_unclear_file_is_refused(read, form):
    with pytest.raises(ValueError, match=r"no header|1,250"):
        tvopt.Table(read(UNCLEAR[form], {}))
