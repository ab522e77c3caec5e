import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afa_hf.data.reading.missing import mark_missing

RNG = np.random.default_rng(0)
WAVES = RNG.uniform(0.5, 3, 60).round(2)
COUNTS = RNG.poisson(6, 60)


def csv_of(**columns):
    table = pd.DataFrame(columns)
    return table.assign(date=pd.date_range("2024-01-01", periods=len(table))).to_csv(index=False)


def with_code(values, code, count):
    return np.array([*[code] * count, *values], dtype=object if isinstance(code, str) else float)


def warnings(caplog):
    return [record.message for record in caplog.records if record.levelname == "WARNING"]


def test_words_are_missing_and_named_in_one_note(read, caplog):
    table = read(csv_of(a=["unavailable", 1.5, 2.5, "unknown", 3], b=["1,5", "kaputt", "2,5", "3", "4"]))
    np.testing.assert_array_equal(table["a"], [np.nan, 1.5, 2.5, np.nan, 3])
    np.testing.assert_array_equal(table["b"], [1.5, np.nan, 2.5, 3, 4])
    assert caplog.messages == ["Read 'unavailable', 'unknown', 'kaputt' as missing in 3 cell(s) of 'a', 'b'."]


def test_a_column_of_nothing_but_such_a_word_is_empty(read):
    table = read(csv_of(a=[1.5, "MM"], b=["MM", "MM"], unit=["mm", "mm"]))
    assert table.count().tolist() == [1, 0, 2, 2]


def test_a_well_known_word_may_fill_most_of_a_column(read):
    assert read(csv_of(v=with_code(WAVES[:2], "MM", 900)))["v"].dropna().tolist() == WAVES[:2].tolist()


@pytest.mark.parametrize(
    "cells",
    [
        ["dry", "wet", "dry", "3"],
        ["mm", "mm", "m", "m"],
        ["1.5", "<0.5", "2.5", "unknown"],
        [*"abcdefghi", *map(str, range(20))],
    ],
)
def test_text_stays_text(read, cells):
    assert read(csv_of(v=cells))["v"].tolist() == cells


@pytest.mark.parametrize("odd", ["online", 9999])
def test_an_odd_id_is_not_missing(read, odd):
    rows = [f"2024-01-0{day},{branch},{day}.5\n" for day in (1, 2, 3) for branch in (1, 2, 3, odd)]
    assert read("date,branch,v\n" + "".join(rows))["branch"].nunique() == 4


@pytest.mark.parametrize(
    ("values", "code", "count"),
    [
        (WAVES, 99, 1),
        (WAVES, 99, 600),
        (WAVES * 10, 99.9, 2),
        (COUNTS, 99, 5),
        (COUNTS, 999, 1),
        (COUNTS * 500, -999, 1),
        (RNG.integers(0, 360, 60), 999, 2),
        (RNG.normal(0, 12, 60).round(1), -99.9, 1),
        ([*RNG.normal(1005, 5, 60).round(1), 999], 9999, 1),
        ([*np.tile(WAVES, 2), 7000], 9999, 40),
        (np.zeros(60), -9999, 1),
        (WAVES, -200, 1),
        (WAVES, 9.96921e36, 1),
    ],
)
def test_a_far_code_is_missing(read, caplog, values, code, count):
    table = read(csv_of(v=with_code(values, code, count)))
    np.testing.assert_array_equal(table["v"], with_code(values, np.nan, count))
    assert f"keep_values=['v={code}']" in warnings(caplog)[0]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("v", [*RNG.integers(40, 101, 60), 99, 99, 99]),
        ("v", [*COUNTS, 99]),
        ("v", [*WAVES, 250.0, 5000.0]),
        ("v", [*WAVES, 97, 99, 99, 99]),
        ("cpu", with_code(WAVES, 99, 9)),
        ("load (%)", with_code(WAVES, 99.9, 9)),
        ("v", [19.99, 24.99, 99.99, 19.99, 99.99]),
        ("v", [0, 999, 0, 999, 999, 0]),
        ("v", [999] * 5),
        ("v", [*RNG.normal(1015, 1, 60).round(1), 999, 999]),
        ("v", [*COUNTS * 100, -200]),
    ],
)
def test_true_readings_stay(read, caplog, name, values):
    np.testing.assert_array_equal(read(csv_of(**{name: values}))[name], values)
    assert not warnings(caplog)


@given(st.integers(0, 2**32), st.sampled_from([1, 10, 100, 1000]))
def test_skewed_counts_are_left_alone(seed, scale):
    df = pd.DataFrame({"v": np.random.default_rng(seed).exponential(scale, 200).round()})
    pd.testing.assert_frame_equal(mark_missing(df, ["v"]), df)


def test_a_buoy_file(read, caplog):
    table = read(
        "#YY  MM DD hh mm WDIR WSPD  WVHT   PRES  VIS  DEWP\n#yr  mo dy hr mn degT m/s      m    hPa   mi  degC\n"
        "2024 06 01 00 00  350  4.1 99.00 1001.2 99.0    MM\n"
        "2024 06 01 00 10  999 22.3  1.25  999.0 99.0   7.5\n"
        "2024 06 01 00 20   12 99.0 99.00 9999.0 99.0    MM\n"
        "2024 06 01 00 30   MM   MM    MM  998.4 99.0    MM\n"
    )
    assert table.count().to_dict() == {"timestamp": 4, "WDIR": 2, "WSPD": 2, "WVHT": 1, "PRES": 3, "VIS": 0, "DEWP": 1}
    assert len(warnings(caplog)) == 1


@pytest.mark.parametrize("keep", [99, ["a=99.00", "B=99"], {"a": 99, "b": [99]}])
def test_a_kept_value_stays_kept_in_the_pipeline(read, caplog, keep):
    table = read(csv_of(a=with_code(WAVES, 99, 9), b=with_code(WAVES, 99, 9)), keep_values=keep)
    assert mark_missing(table[["a", "b"]].iloc[1:], ["a", "b"]).max().tolist() == [99, 99]
    assert not warnings(caplog)


@pytest.mark.parametrize("codes", [["A=0", "a=<1"], {"a": [0, "<1"]}])
def test_a_code_for_one_column(read, codes):
    table = read(csv_of(a=[0, "<1", 2.5], b=[0, 1, 2]), na_values=codes)
    assert (table["a"].count(), table["b"].count()) == (1, 3)


def test_a_code_for_an_absent_column(read):
    text = csv_of(a=[0, "e=1", 2.5])
    with pytest.raises(ValueError, match=r"'c=0'.*no column 'c'"):
        read(text, na_values="c=0")
    assert read(text, na_values=["c=0", "e=1"], ignore_absent=True)["a"].count() == 2


def test_a_dataframe_is_treated_like_a_file_and_left_unchanged(caplog):
    df = pd.DataFrame({"a": with_code(WAVES, "unavailable", 2), "b": np.float32(with_code(WAVES, -999.9, 2))})
    before = df.copy()
    marked = mark_missing(df, ["a", "b"])
    np.testing.assert_array_equal(marked["a"], with_code(WAVES, np.nan, 2))
    assert marked["b"].count() == 60
    pd.testing.assert_frame_equal(df, before)
    assert "-999.9 in 2 cell(s) of 'b'" in caplog.text


def test_each_series_is_judged_by_its_own_values():
    df = pd.DataFrame({"id": ["waves"] * 63 + ["wind"] * 61, "v": [*with_code(WAVES, 99, 3), *WAVES * 100, 99]})
    assert mark_missing(df, ["v"], "id").groupby("id")["v"].count().tolist() == [60, 61]


def test_a_doubtful_code_is_kept_with_a_warning(caplog):
    df = pd.DataFrame({"v": [*COUNTS, 99]})
    assert mark_missing(df, ["v"])["v"].max() == 99
    assert "na_values=['v=99']" in caplog.text


@pytest.mark.parametrize("value", [1e5, -1e6])
def test_a_round_number_is_no_code(value):
    table = pd.DataFrame({"a": with_code(WAVES, value, 8)})
    assert mark_missing(table, ["a"])["a"].notna().all()


@pytest.mark.parametrize("ids", [("A", "B"), (1, 2)])
def test_a_price_of_99_stays_beside_cheaper_items(read, ids):
    days = np.tile(pd.date_range("2024-01-01", periods=60), 2)
    df = pd.DataFrame({"date": days, "item": np.repeat(ids, 60), "price": [*[99.0] * 60, *WAVES]})
    assert mark_missing(df, ["price"], "item")["price"].count() == 120
    assert read(df.to_csv(index=False))["price"].count() == 120


def test_a_code_that_matches_no_cell_is_named(read, caplog):
    assert read(csv_of(depth=with_code(WAVES, -127, 2)), na_values=["-127", "85"])["depth"].count() == len(WAVES)
    assert "No cell holds '85'" in caplog.text
    assert "'-127'" not in caplog.text
