import numpy as np
import pytest

from afa_hf.data.time.clocks import NumberClock, SecondClock
from afa_hf.data.time.cycles import Timing, offer_cycles
from afa_hf.data.time.durations import DAY, HOUR, WEEK, YEAR
from afa_hf.data.time.short_cycles import find_short_cycle
from afa_hf.data.time.spectra import Signal


def offer(times, values, clock, season=None, is_given=False):
    signal = Signal(times, values, float(np.median(np.diff(times))))
    return offer_cycles([Timing(signal, clock, season, is_given)])[0]


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def nights(seed, count=60):
    rng = np.random.default_rng(seed)
    return np.sort(rng.choice(400, count, replace=False) + rng.uniform(0, 0.3, count))


def test_the_calendar_is_offered_without_evidence_unless_the_user_says_there_is_no_season():
    times = DAY * np.arange(100.0)
    assert offer(times, noise(100), SecondClock()) == (WEEK, (DAY, WEEK, YEAR))
    assert offer(times, noise(100), SecondClock(), is_given=True) == (0, (0, 0, 0))
    assert offer(times, noise(100), NumberClock()) == (0, (0, 0, 0))


def test_a_tide_that_outweighs_the_day_becomes_the_season_but_a_harmonic_of_the_day_does_not():
    hours = np.arange(1500.0)
    day = np.sin(2 * np.pi * hours / 24) + 0.1 * noise(1500)
    tide = offer(HOUR * hours, day + 3 * np.sin(2 * np.pi * hours / 12.42), SecondClock(), DAY)
    assert tide.season / HOUR / 12.42 == pytest.approx(round(tide.season / HOUR / 12.42), rel=2e-3)
    assert offer(HOUR * hours, day + 3 * np.sin(2 * np.pi * hours / 12), SecondClock(), DAY).season == DAY


def test_a_period_is_refined_on_the_long_record_and_a_long_one_is_found():
    steps = np.arange(30_000.0)
    assert offer(steps, (steps % 360 < 50) + 0.1 * noise(len(steps)), NumberClock(), 358.7).season == 360
    assert offer(steps, (steps % 2500 < 900) + 0.1 * noise(len(steps)), NumberClock()).season == pytest.approx(
        2500, rel=2e-3
    )


@pytest.mark.parametrize("period", [0.31, 0.5678, 0.83])
def test_a_cycle_shorter_than_the_gaps_is_found(period):
    times = nights(0)
    values = np.sin(2 * np.pi * times / period) + 0.4 * np.sin(4 * np.pi * times / period) + 0.15 * noise(60)
    assert offer(times, values, NumberClock()).season == pytest.approx(period, rel=1e-4)


def test_noise_and_wandering_show_no_short_cycle():
    series = [(nights(seed), make(noise(60, seed))) for seed in range(40) for make in (np.cumsum, np.positive)]
    assert sum(find_short_cycle(Signal(*pair, 5.0)) is not None for pair in series) <= 1
