import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afa_hf.data.rows import read_instants
from afa_hf.data.time.clocks import BusinessDayClock, MonthClock, to_timestamps
from afa_hf.data.time.durations import parse_duration
from afa_hf.data.time.spacing import find_clock, typical_step


def continued(history, steps, freq=None):
    instants, zone = read_instants(pd.Series(history))
    clock, spacing = find_clock(instants, zone, freq and parse_duration(freq, "freq"))
    return list(to_timestamps(clock.following(instants[-1:], spacing, steps), zone))


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(
    "freq", ["250us", "15min", "h", "D", "B", "W-WED", "28D", "MS", "ME", "BME", "BMS", "QS", "QE-NOV", "YS-JUL", "YE"]
)
@given(start=st.dates(pd.Timestamp("1950").date(), pd.Timestamp("2030").date()))
def test_a_regular_series_continues_as_pandas_would(freq, zone, start):
    expected = pd.date_range(pd.Timestamp(start) + pd.Timedelta("9h"), periods=44, freq=freq, tz=zone)
    assert continued(expected[:30].delete(7), 14) == list(expected[30:])


def test_a_day_of_the_month_survives_february():
    history = pd.to_datetime(["2023-10-30", "2023-11-30", "2023-12-30", "2024-01-30"])
    assert continued(history, 2) == list(pd.to_datetime(["2024-02-29", "2024-03-30"]))


@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
def test_hours_neither_skip_nor_repeat_at_a_clock_change(start):
    expected = pd.date_range(start, periods=48, freq="h", tz="Europe/Berlin")
    assert continued(expected[:20], 28) == list(expected[20:])


def test_readings_at_fixed_local_hours_stay_at_them():
    expected = pd.date_range("2024-03-20", "2024-11-01", freq="6h").tz_localize("Europe/Berlin")
    assert continued(expected[:100], len(expected) - 100) == list(expected[100:])


def test_daily_readings_at_a_fixed_utc_hour_stay_at_it():
    expected = pd.date_range("2024-03-20", "2024-11-01", tz="UTC").tz_convert("Europe/Berlin")
    assert continued(expected[:30], len(expected) - 30) == list(expected[30:])


def test_one_working_week_is_not_yet_a_business_calendar():
    assert continued(pd.date_range("2024-01-01", "2024-01-05"), 1) == [pd.Timestamp("2024-01-06")]


@pytest.mark.parametrize(("freq", "expected"), [("ME", "2024-06-30"), ("B", "2024-06-03"), ("12h", "2024-05-31 12:00")])
def test_freq_continues_a_single_reading(freq, expected):
    assert continued(pd.to_datetime(["2024-05-31"]), 1, freq) == [pd.Timestamp(expected)]


@pytest.mark.parametrize(("freq", "expected"), [("MS", "2024-02-01"), ("ME", "2024-01-31")])
def test_a_monthly_freq_on_daily_readings_keeps_its_own_day(freq, expected):
    assert continued(pd.date_range("2024-01-01", periods=10), 1, freq) == [pd.Timestamp(expected)]


def test_numbers_continue_in_their_own_kind():
    assert continued([1990, 1995, 2000], 2) == [2005, 2010]
    assert continued(np.arange(3) * 0.1, 2) == [0.3, 0.4]
    assert continued([2460000.5], 1, "0.25") == [2460000.75]


def test_the_spacing_is_that_of_the_grid_however_many_readings_are_missing():
    kept = np.flatnonzero(np.random.default_rng(0).random(500) < 0.25)
    assert typical_step(60.0 * kept) == 60
    assert typical_step(np.array([0.0, 89, 398, 1086])) == 309
    assert typical_step(np.cumsum([1.0, 9, 10, 10, 10] * 20)) == 10


@pytest.mark.parametrize("clock", [MonthClock(), MonthClock(day=31, avoids_weekends=True), BusinessDayClock()])
def test_calendar_clocks_never_stop_between_ticks(clock):
    instants = pd.date_range("1969-06-01", "1970-06-01", freq="7h").to_numpy("datetime64[us]")
    assert (np.diff(clock.read(instants)) > 0).all()
