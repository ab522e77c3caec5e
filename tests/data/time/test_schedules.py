import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afa_hf.data.columns import Columns
from afa_hf.data.series import horizon_steps, split_series
from afa_hf.data.time.clocks import ScheduleClock, to_timestamps

SCHEDULES = {
    "shop": ("h", "7 <= hour <= 17"),
    "short Saturday": ("h", "(day < 5 and 9 <= hour < 18) or (day == 5 and 9 <= hour < 13)"),
    "late Thursday": ("h", "day < 6 and 9 <= hour and (hour < 18 or (day == 3 and hour < 21))"),
    "lunch break": ("5min", "day < 5 and (9.5 <= hour < 11.5 or 13 <= hour < 15)"),
    "shifted afternoon": ("30min", "day < 5 and hour in [9.5, 10.5, 11.5, 13, 14, 15]"),
    "night tariff": ("30min", "hour >= 22 or hour < 6"),
    "round the clock on weekdays": ("h", "day < 5"),
    "twice a day": ("h", "hour in [8, 17]"),
    "closed on Sundays": ("D", "day < 6"),
    "Sunday to Thursday": ("D", "day not in [4, 5]"),
    "Monday to Thursday": ("D", "day < 4"),
    "three days a week": ("D", "day in [0, 2, 4]"),
}


def times_of(case, start="2024-02-12", days=63, zone=None):
    freq, rule = SCHEDULES[case]
    grid = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=days), freq=freq, inclusive="left")
    times = grid[pd.DataFrame({"day": grid.day_of_week, "hour": grid.hour + grid.minute / 60}).eval(rule)]
    return times.tz_localize(zone, nonexistent="NaT").dropna()


def series_at(times, **options):
    return split_series(pd.DataFrame({"t": times, "y": 1.0}), Columns("t", ("y",)), season="none", **options)[0]


def following(series, steps):
    return list(to_timestamps(series.clock.following(series.last_instant, series.spacing, steps), series.clock.zone))


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("case", SCHEDULES)
def test_a_schedule_continues_past_a_holiday_and_a_clock_change(case, zone):
    times = times_of(case, zone=zone)
    cut = int(0.6 * len(times))
    history = times[:cut][times[:cut].strftime("%m-%d") != "02-28"]
    assert following(series_at(history), len(times) - cut) == list(times[cut:])


def test_lost_late_and_stray_readings_leave_the_schedule_as_it_is():
    rng, times = np.random.default_rng(0), times_of("short Saturday")
    history = times[:-49][rng.random(len(times) - 49) > 0.1].union([times[-50], pd.Timestamp("2024-03-06 22:00")])
    assert following(series_at(history + pd.to_timedelta(rng.integers(0, 9, len(history)), "s")), 49) == list(
        times[-49:]
    )


@pytest.mark.parametrize(("case", "days", "count"), [("shop", 4, 11), ("lunch break", 10, 48 * 5)])
def test_a_short_record_is_enough(case, days, count):
    times = times_of(case)
    history = times_of(case, days=days)
    assert following(series_at(history), count) == list(times[len(history) :][:count])


@pytest.mark.parametrize("freq", ["15min", "h", "5h", "D", "2D"])
@given(seed=st.integers(0, 999), length=st.integers(10, 500), lost=st.floats(0, 0.7))
def test_readings_lost_at_random_make_no_schedule(freq, seed, length, lost):
    times = pd.date_range("2024-01-01", periods=length, freq=freq)
    kept = np.random.default_rng(seed).random(length) >= lost
    kept[0] = True
    assert not isinstance(series_at(times[kept]).clock, ScheduleClock)


def test_an_outage_or_a_nightly_pause_makes_no_schedule():
    times = pd.date_range("2024-01-01", periods=24 * 20, freq="h")
    assert not isinstance(series_at(times.delete(range(100, 260))).clock, ScheduleClock)
    assert not isinstance(series_at(times[times.hour != 3]).clock, ScheduleClock)


def test_a_horizon_runs_from_the_next_opening():
    series = series_at(times_of("short Saturday"))  # ends on a Saturday
    assert [horizon_steps(series, horizon) for horizon in (5, "3h", "1 day", "2 days", "1 week")] == [5, 3, 9, 18, 49]
    assert series.clock.describe_schedule(series.spacing) == "Mon-Fri 09:00-17:00; Sat 09:00-12:00"


def test_freq_gives_the_plain_grid():
    assert [time.hour for time in following(series_at(times_of("shop"), freq="h"), 2)] == [18, 19]


@pytest.mark.parametrize("days", [14, 21, 30, 42, 60])
@pytest.mark.parametrize(
    "new", ["day < 6 and 9 <= hour < 17", "0 < day < 6 and 9 <= hour < 21", "day < 6 and 7 <= hour < 15"]
)
def test_new_hours_win_within_two_weeks(new, days):
    grid = pd.date_range("2024-03-01", periods=24 * 157, freq="h")
    parts, end = pd.DataFrame({"day": grid.day_of_week, "hour": grid.hour}), grid[-24 * 7]
    is_new = grid >= end - pd.Timedelta(days=days)
    times = grid[np.where(is_new, parts.eval(new), parts.eval("day < 6 and 9 <= hour < 21"))]
    assert following(series_at(times[times < end]), (times >= end).sum()) == list(times[times >= end])


def test_christmas_and_new_year_close_no_weekday():
    times = times_of("short Saturday", start="2024-11-04", days=70)
    history = times[:-49][~times[:-49].strftime("%m-%d").isin(["12-25", "01-01"])]
    assert following(series_at(history), 49) == list(times[-49:])
