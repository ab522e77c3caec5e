import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afa_hf.data.time.clocks import BusinessDayClock, MonthClock, NumberClock, SecondClock
from afa_hf.data.time.durations import DAY, HOUR, WEEK, YEAR
from afa_hf.data.time.seasons import SeasonSearch, find_seasons
from afa_hf.data.time.spectra import Signal


def waves(times, amplitudes, seed=0):
    noise = np.random.default_rng(seed).normal(size=len(times))
    return noise + sum(size * np.sin(2 * np.pi * times / period) for period, size in amplitudes.items())


def season_of(times, values, spacing, clock):
    known = ~np.isnan(values)
    find_seasons([search := SeasonSearch(Signal(times[known], values[known], spacing), clock)])
    return search.season


@pytest.mark.parametrize(
    ("clock", "spacing", "length", "amplitudes", "expected"),
    [
        (SecondClock(), HOUR, 2000, {DAY: 1, WEEK: 3}, DAY),
        (SecondClock(), HOUR, 72, {DAY: 5}, DAY),
        (SecondClock(), HOUR, 2000, {WEEK: 2}, WEEK),
        (SecondClock(), DAY, 1500, {WEEK: 8, YEAR: 1}, WEEK),
        (SecondClock(), DAY, 1500, {WEEK: 0.3, YEAR: 8}, YEAR),
        (SecondClock(), WEEK, 300, {YEAR: 2}, YEAR),
        (SecondClock(), 60, 1000, {HOUR: 2}, HOUR),
        (SecondClock(), HOUR, 1000, {12.42 * HOUR: 5}, pytest.approx(12.42 * HOUR, rel=2e-3)),
        (MonthClock(), 1, 48, {12: 3}, 12),
        (MonthClock(), 3, 32, {12: 3}, 12),
        (BusinessDayClock(), 1, 200, {5: 2}, 5),
        (NumberClock(), 0.5, 400, {8.5: 2}, 8.5),
    ],
)
def test_the_main_short_cycle_is_found_beneath_a_trend(clock, spacing, length, amplitudes, expected):
    times = spacing * np.arange(length, dtype=float)
    assert season_of(times, waves(times, amplitudes) + np.linspace(0, 5, length), spacing, clock) == expected


def test_uneven_times_with_a_long_gap_and_spikes():
    rng = np.random.default_rng(1)
    times = rng.exponential(900, 2000).cumsum()
    values = waves(times, {DAY: 1}) + 100 * (rng.random(2000) < 0.02)
    values[600:1000] = np.nan
    assert season_of(times, values, 600, SecondClock()) == DAY


def test_a_strong_harmonic_is_not_mistaken_for_the_season():
    times = np.arange(600.0)
    assert season_of(times, waves(times, {30: 3, 10: 4}), 1, NumberClock()) == 30


@pytest.mark.parametrize("walk", [False, True])
def test_noise_seldom_has_a_season(walk):
    noise = np.random.default_rng(2).normal(size=(200, 400))
    times = HOUR * np.arange(400)
    found = [season_of(times, values, HOUR, SecondClock()) for values in (noise.cumsum(1) if walk else noise)]
    assert found.count(None) >= 197


@pytest.mark.parametrize("shape", [np.zeros_like, np.sqrt, np.square, lambda t: 0.1 * t, lambda t: 1.0 * (t > 70)])
def test_smooth_curves_and_steps_have_none(shape):
    times = np.arange(120.0)
    assert season_of(times, shape(times), 1, MonthClock()) is None


@given(scale=st.sampled_from([1e-12, 1, 1e9]), shift=st.integers(-(10**9), 10**9))
def test_units_and_origins_do_not_matter(scale, shift):
    times = HOUR * np.arange(200)
    assert season_of(times + shift, scale * (waves(times, {DAY: 2}) + 1000), HOUR, SecondClock()) == DAY


def test_series_detected_together_get_what_they_get_alone():
    rng, histories = np.random.default_rng(0), []
    for index in range(60):
        steps = np.ones(240) if index % 2 else rng.exponential(size=240)
        times = HOUR * steps.cumsum()[: 240 if index % 5 else rng.integers(5, 240)]
        values = 10.0 ** (index % 7) * waves(times, [{}, {DAY: 1}, {7 * HOUR: 2}][index % 3], seed=index)
        histories.append((times, values, HOUR))
    find_seasons(searches := [SeasonSearch(Signal(*history), SecondClock()) for history in histories])
    together = [search.season for search in searches]
    assert together == [season_of(*history, SecondClock()) for history in histories]
    assert {None, DAY, 7 * HOUR} <= set(together)
