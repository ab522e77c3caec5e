import logging

import numpy as np
import pandas as pd
import pytest

from afa_hf.data.columns import Columns
from afa_hf.data.series import horizon_steps, split_series
from afa_hf.data.time.durations import DAY

PLAIN = Columns("t", ("y",))
LONG = Columns("t", ("y",), "id")


def one(times, values=1.0, **options):
    (series,) = split_series(pd.DataFrame({"t": times, "y": values}), PLAIN, **options)
    return series


def every(freq, periods=30, **options):
    return one(pd.date_range("2020-01-01", periods=periods, freq=freq), **options)


def test_rows_are_grouped_and_sorted_and_each_series_has_its_own_spacing():
    df = pd.DataFrame({"id": list("babab"), "t": [20, 2, 0, 1, 10], "y": [3, 5, 1, np.nan, 2]})
    b, a = split_series(df, LONG)
    assert (b.id, b.spacing, b.times.tolist(), b.values.tolist()) == ("b", 10, [0, 10, 20], [[1], [2], [3]])
    assert (a.id, list(a.timestamps), a.observed.tolist()) == ("a", [1, 2], [False, True])
    assert b.head(2).values.tolist() == [[1], [2]]


@pytest.mark.parametrize("start", ["2024-03-20", "2024-10-15"])
def test_a_daily_pattern_follows_the_wall_clock_across_a_change(start):
    times = pd.date_range(start, periods=1000, freq="30min", tz="Europe/Berlin")
    series = one(times, np.sin(2 * np.pi * times.hour / 24))
    assert series.season == DAY
    assert (series.times % DAY // 3600 == series.timestamps.hour).all()
    assert (np.diff(series.times) > 0).all()
    assert (np.diff(one(times, season="none").times) == 1800).all()


@pytest.mark.parametrize(
    ("freq", "season", "expected"),
    [
        *(("h", season, DAY) for season in ("1D", "24h", 24, "24", pd.Timedelta(days=1))),
        *(("h", season, None) for season in ("none", 1)),
        *(("ME", season, 12) for season in ("1 year", 12, "365D")),
        ("QS", 4, 12),
        ("B", "1 week", 5),
    ],
)
def test_a_given_season(freq, season, expected):
    assert every(freq, season=season).season == expected


@pytest.mark.parametrize(
    ("freq", "horizon", "steps"),
    [("h", "24", 24), ("h", "2 days", 48), ("W", "1 year", 52), ("QE", "2 years", 8), ("B", "2 weeks", 10)],
)
def test_horizons(freq, horizon, steps):
    assert horizon_steps(every(freq), horizon) == steps


@pytest.mark.parametrize(
    ("horizon", "message"), [("1e9", "limit"), ("9000 years", "limit"), (2.5, "whole"), ("1h", "shorter than one step")]
)
def test_impossible_horizons(horizon, message):
    with pytest.raises(ValueError, match=message):
        horizon_steps(every("D"), horizon)


@pytest.mark.parametrize(("freq", "spacing"), [("1s", 1), ("1D", DAY)])
def test_freq_sets_the_spacing_and_leaves_the_season_to_the_readings(freq, spacing):
    times = pd.date_range("2024-01-01", periods=200, freq="h")
    series = one(times, np.sin(2 * np.pi * times.hour / 24), freq=freq)
    assert (series.spacing, series.season) == (spacing, DAY)


def test_plain_numbers_have_no_days():
    with pytest.raises(ValueError, match="plain numbers"):
        one([1, 2, 3], season="1D")


@pytest.mark.parametrize("stray", ["9999-12-31", "2924-01-01", "0001-01-01"])
def test_a_placeholder_date_is_refused_by_name(stray):
    times = np.array(["2024-01-01", "2024-01-02", "2024-01-03", stray], "datetime64[us]")
    with pytest.raises(ValueError, match=f"{stray} in series 'a'"):
        split_series(pd.DataFrame({"id": "a", "t": times, "y": 1.0}), LONG)


def test_repeated_times_are_kept_and_noted_once(caplog):
    df = pd.DataFrame({"id": list("aaaabbbb"), "t": [1, 2, 2, 3] * 2, "y": range(8)})
    with caplog.at_level(logging.INFO, "afa_hf"):
        a, _ = split_series(df, LONG)
    assert (a.times.tolist(), a.spacing) == ([1, 2, 2, 3], 1)
    assert caplog.messages == [
        "Repeated timestamps (2, first at 2 in series 'a') count as several readings of one instant.",
        "Using spacing 1 and no season for 2 series.",
    ]


def test_missing_times_and_infinite_values_are_reported(caplog):
    series = one([1, np.nan, 2, 3], [1, 2, np.inf, 4])
    np.testing.assert_array_equal(series.values[:, 0], [1, np.nan, 4])
    assert "no time" in caplog.text
    assert "infinite" in caplog.text


@pytest.mark.parametrize(
    ("df", "message"),
    [
        (pd.DataFrame({"id": ["a", None], "t": [1, 2], "y": 1}), "no id in column 'id'"),
        (pd.DataFrame({"id": "a", "t": [1, 2], "y": ["1", "<2"]}), "'y' must hold numbers"),
        (pd.DataFrame({"id": [], "t": [], "y": []}), "no rows"),
    ],
)
def test_unusable_tables(df, message):
    with pytest.raises(ValueError, match=message):
        split_series(df, LONG)


@pytest.mark.parametrize("limit", ["panel.MAX_ROWS", "rows.MAX_SERIES"])
def test_limits(limit, monkeypatch):
    monkeypatch.setattr(f"afa_hf.data.{limit}", 2)
    with pytest.raises(ValueError, match="more than the limit of 2"):
        split_series(pd.DataFrame({"id": [1, 2, 3], "t": 0, "y": 1}), LONG)
