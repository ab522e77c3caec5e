import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afa_hf.data.columns import find_columns
from afa_hf.data.panel import read_panel
from afa_hf.data.profile import ProfileOptions
from afa_hf.data.reading.numbers import NumberReader
from afa_hf.data.text import TEXT


def table_of(cells, separator=";", name="v"):
    return f"t{separator}{name}\n" + "".join(f'{step}{separator}"{cell}"\n' for step, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,5", "2"], [1.5, 2]),
        (["1.234,5", "1.234"], [1234.5, 1234]),
        (["1,234.5", "1,234"], [1234.5, 1234]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["1\u202f234,5", "1 234"], [1234.5, 1234]),
        (["1'234.5", "12,34,567.5"], [1234.5, 1234567.5]),
        (["987", *["1.234"] * 5], [987, *[1234] * 5]),
        (["\u22121.5", "(2.5)", "3.5-", "+4.5", "\uff15"], [-1.5, -2.5, -3.5, 4.5, 5]),
        (["$1,234.50", "-$2.00", "12.5%"], [1234.5, -2, 12.5]),
        (["1,5E-3", "2e2"], [0.0015, 200]),
        (["TRUE", "false", ""], [1, 0, np.nan]),
        (["1.5", "NA", "n/a", "-", "#DIV/0!", "inf", "null", "NaN"], [1.5, *[np.nan] * 7]),
    ],
)
def test_spellings(read, cells, values):
    np.testing.assert_array_equal(read(table_of(cells))["v"], values)


@pytest.mark.parametrize(("cell", "separator"), [("1.234", ";"), ("1,234", ";"), ("1,234", ","), ("1,234", "\t")])
def test_a_mark_that_reads_both_ways_needs_the_flag(read, cell, separator):
    text = table_of(["12", cell], separator)
    with pytest.raises(ValueError, match=rf"'{cell}' \(line 3, column 'v'\).*decimal="):
        read(text)
    assert {read(text, decimal=mark)["v"][1] for mark in ".,"} == {1.234, 1234}


def test_a_point_is_decimal_where_commas_separate(read):
    assert read(table_of(["1.234"], ","))["v"][0] == 1.234


def test_another_column_settles_the_mark(read):
    assert read("t;a;b\n1;1.234;0,5\n2;2.345;1\n")["a"].tolist() == [1234, 2345]


@pytest.mark.parametrize("codes", [["-200", "err"], [-200.0, "err"]])
def test_missing_codes_match_by_value(read, codes):
    values = read(table_of(["-200", "-200,0", "err", "2,5"]), na_values=codes)["v"]
    np.testing.assert_array_equal(values, [np.nan, np.nan, np.nan, 2.5])


def test_missing_codes_match_single_precision(read):
    parquet = pd.DataFrame({"t": [1, 2], "v": np.float32([-999.99, 1])}).to_parquet()
    assert read(parquet, na_values=-999.99)["v"].isna().tolist() == [True, False]


@pytest.mark.parametrize("stray", ["about 3", "2,5"])
def test_a_stray_cell_is_reported_not_dropped(read, caplog, stray):
    assert read(table_of(["1.5", stray, "3.5"]))["v"].tolist() == ["1.5", stray, "3.5"]
    assert f"'{stray}' (line 3, column 'v')" in caplog.text


@pytest.mark.parametrize(
    ("name", "cells"),
    [("v", ["007", "12"]), ("v", ["12345678901234567890", "1"]), ("sensor_id", ["1", "2"]), ("v", ["NA", "DE"])],
)
def test_labels_stay_text(read, name, cells):
    assert read(table_of(cells, name=name))[name].tolist() == cells


def test_a_named_id_stays_text(read):
    assert read(table_of(["1.1", "1.10"]), id="V")["v"].tolist() == ["1.1", "1.10"]


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5), st.sampled_from([",.", ".,", " ,", "'."]))
def test_any_grouping_reads_back(values, marks):
    cells = [f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in values]
    table = pd.DataFrame({"v": cells}, dtype=TEXT)
    assert NumberReader(table).read(table["v"]).tolist() == [float(f"{value:.2f}") for value in values]


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize("spelling", ["%d.%m.%Y", "%Y-%m-%d"])
def test_points_that_mark_thousands(read, separator, spelling):
    def text(cells):
        days = pd.date_range("2024-01-13", periods=len(cells)).strftime(spelling)
        return "".join(f"{day}{separator}{cell}\n" for day, cell in [("date", "v"), *zip(days, cells, strict=True)])

    assert read(text(["987", *["1.024", "1.310"] * 3]))["v"].tolist() == [987, *[1024, 1310] * 3]
    assert read(text(["987", "1.024", "1.31"]))["v"].tolist() == [987, 1.024, 1.31]
    with pytest.raises(ValueError, match="decimal=','"):
        read(text(["987", "1.024", "1.310"]))


@pytest.mark.parametrize("flag", ["#", "*", " p", " bep", "(P)", " [e]", "E"])
def test_a_number_with_a_quality_flag_is_a_number(read, caplog, flag):
    values = read(table_of(["1,5", f"143,9{flag}", ": c", f"-2{flag}"]))["v"]
    np.testing.assert_array_equal(values, [1.5, 143.9, np.nan, -2])
    assert "2 number(s) without their quality flag" in caplog.text


@pytest.mark.parametrize("cells", [["1P", "2P"], ["900", "1.2k"], ["900", "1.2 bn"], ["5 d", "3 h"]])
def test_labels_and_units_are_no_flags(read, cells):
    assert read(table_of(cells))["v"].tolist() == cells


@pytest.mark.parametrize(
    ("name", "cells", "seconds"),
    [
        ("Pace", ["5:47", "6:02.5", "DNF"], [347, 362.5, np.nan]),
        ("Moving Time", ["00:06:50", "59:30", "-0:01:00"], [410, 3570, -60]),
        ("Time", ["125:30:00", "25:00:00", "1 days 00:00:01"], [451800, 90000, 86401]),
    ],
)
def test_durations_become_seconds(read, name, cells, seconds):
    table = read(f"Date,{name}\n" + "".join(f"2024-01-1{day},{cell}\n" for day, cell in enumerate(cells)))
    np.testing.assert_array_equal(table[name], seconds)


@pytest.mark.parametrize("cells", [["5:47", "0:06:50"], pd.to_timedelta([347, 410], "s"), ["347*", "410.0 p"]])
def test_a_dataframe_may_hold_flags_and_durations(cells):
    df = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=2), "v": cells})
    (series,) = read_panel(df, find_columns(df), ProfileOptions()).targets
    assert series.values.tolist() == [347, 410]
