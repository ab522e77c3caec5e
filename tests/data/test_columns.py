import logging

import numpy as np
import pandas as pd
import pytest

from afa_hf.data.columns import Columns, find_columns
from afa_hf.data.reading.time_columns import find_time_columns
from afa_hf.data.rows import group_rows

DAYS = pd.date_range("2024-01-01", periods=6)
VALUES = [0.5, 1.5, 4.0, 2.5, 3.5, 1.0]


def table(time=DAYS, **columns):
    return pd.DataFrame({"date": time, **columns, "v": VALUES})


def test_names_forgive_case_and_spaces():
    df = pd.DataFrame({"Date ": DAYS, "Air Temp": VALUES, "RAIN": VALUES, "Site": "a"})
    found = find_columns(df, time="date", target="air_temp", id="site", covariates=["rain"])
    assert found == Columns("Date ", ("Air Temp",), "Site", ("RAIN",))


def test_unparsed_times_and_names_that_are_not_text():
    assert find_columns(pd.DataFrame({0: DAYS.astype(str), 1: VALUES})) == Columns(0, (1,))


def test_counters_calendar_parts_and_empty_columns_are_not_targets(caplog):
    caplog.set_level(logging.INFO, logger="afa_hf")
    df = table(No=range(1, 7), year=2024, empty=np.nan, record_id=range(6), code=["007"] * 6, count=range(6))
    assert find_columns(df) == Columns("date", ("count", "v"))
    assert "leaving out 'No', 'year', 'empty'" in caplog.text


@pytest.mark.parametrize(
    ("df", "id"),
    [
        (table(DAYS[:3].repeat(2), kind=list("xxxxyy"), gauge=list("ababab")), "gauge"),
        (table(DAYS[:3].repeat(2), gauge=[7.0, 9.0] * 3), "gauge"),
        (table(DAYS[[0, 2, 4, 1, 3, 5]], gauge=list("aaabbb")), "gauge"),
        (table(station=list("ababab")), "station"),
        (table(DAYS[[0] * 6], item_id=range(6)), "item_id"),
        (table(wind=["N", "S", "N", "N", "S", "S"]), None),
        (table(weather_id=[800, 801] * 3), None),
        (table(DAYS[:3].repeat(2), count=[3, 9, 4, 1, 8, 2]), None),
    ],
)
def test_the_id_is_what_tells_series_apart(df, id):
    assert find_columns(df).id == id


def test_series_are_never_merged_silently(caplog):
    find_columns(table(DAYS[:3].repeat(2)))
    assert "id_column=" in caplog.text
    df = pd.MultiIndex.from_product([DAYS, ["a", "b"], ["x", "y"]], names=["date", "store", "item"]).to_frame(
        index=False
    )
    with pytest.raises(ValueError, match=r"Pass id_column=\['store', 'item'\]"):
        find_columns(df.assign(v=1.5))
    find_columns(df.assign(v=1.5), id="store")
    assert "'item' tells them apart" in caplog.text


@pytest.mark.parametrize(
    ("df", "names", "message"),
    [
        (table(), {"target": "flow"}, "no column 'flow'. The columns are 'date', 'v'"),
        (table(Ab=1, aB=2), {"target": "ab"}, "could mean any"),
        (table(), {"target": "v", "covariates": "V"}, "only one of"),
        (table(w=["1.5", "ERR", "<1", "4.5", "5.5", "ERR"]), {}, "'<1' at 2024-01-03.*na_values=.'<1'"),
        (table(w=["1", "2", "<3", "4", "5", "6"]), {"covariates": "w"}, "not a number"),
        (table().assign(v="a"), {}, "no column of numbers"),
    ],
)
def test_refusals(df, names, message):
    with pytest.raises(ValueError, match=message):
        find_columns(df, **names)


def test_words_for_missing_do_not_disqualify_a_column():
    assert find_columns(table(w=["MM", "MM", "MM", "MM", 1.5, 2.5])).targets == ("w", "v")


@pytest.mark.parametrize("times", [DAYS[:3].repeat(2), np.arange(6) // 2])
def test_the_names_of_nixtla_and_prophet(times):
    df = pd.DataFrame({"cutoff": DAYS, "store": list("ababab"), "unique_id": [1, 2] * 3, "ds": times, "y": VALUES})
    assert find_columns(df.assign(price=VALUES)) == Columns("ds", ("y",), "unique_id")
    assert find_columns(df[["ds", "y"]][::2].assign(cap=9.5)) == Columns("ds", ("y",))
    assert find_columns(df.assign(price=VALUES), target="price").targets == ("price",)


def test_nixtlas_names_in_a_future_table_and_beside_the_default_names():
    df = pd.DataFrame({"unique_id": 1.0, "ds": range(6), "y": VALUES})
    assert find_time_columns(df.drop(columns="y").assign(year=2024, month=1)) == ["ds"]
    assert find_columns(df.assign(timestamp=DAYS), time="timestamp") == Columns("timestamp", ("y",), "unique_id")
    assert find_columns(df.assign(target=VALUES)).targets == ("target",)
    assert list(map(str, group_rows(df["unique_id"], df["ds"].to_numpy())[1])) == ["1"]
