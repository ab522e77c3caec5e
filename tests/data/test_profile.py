import numpy as np
import pandas as pd
import pytest

from afa_hf.data.columns import Columns
from afa_hf.data.panel import read_panel
from afa_hf.data.profile import ProfileOptions
from afa_hf.data.time.durations import DAY, HOUR, WEEK, YEAR
from afa_hf.data.time.short_cycles import find_short_cycle
from afa_hf.data.time.spectra import Signal
from afa_hf.pipeline.runners.forecaster import offered_cycles


def profiles(times, options=None, **targets):
    table = pd.DataFrame({"t": times, **targets})
    return [one.profile for one in read_panel(table, Columns("t", tuple(targets)), options or ProfileOptions()).targets]


def season(times, values, options=None):
    return profiles(times, options, y=values)[0].season


def dates(count, freq="h", start="2024-01-01", zone=None):
    return pd.date_range(start, periods=count, freq=freq, tz=zone)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def nights(seed, count=60):
    rng = np.random.default_rng(seed)
    return np.sort(rng.choice(400, count, replace=False) + rng.uniform(0, 0.3, count))


def test_the_calendar_is_offered_without_evidence_unless_the_user_says_there_is_no_season():
    def offered(times, given=None):
        return offered_cycles(profiles(times, ProfileOptions(given), y=noise(100))[0], span=99 * DAY)

    assert offered(dates(100, "D")) == (WEEK, DAY, WEEK, YEAR)
    assert offered(dates(100, "D"), "none") == offered(DAY * np.arange(100)) == (0, 0, 0, 0)


def test_a_tide_that_outweighs_the_day_becomes_the_season_but_a_harmonic_of_the_day_does_not():
    hours = np.arange(1500.0)
    day = np.sin(2 * np.pi * hours / 24) + 0.1 * noise(1500)
    tides = season(dates(1500), day + 3 * np.sin(2 * np.pi * hours / 12.42)) / HOUR / 12.42
    assert tides == pytest.approx(round(tides), rel=2e-3)
    assert season(dates(1500), day + 3 * np.sin(2 * np.pi * hours / 12)) == DAY


def test_a_period_is_refined_on_the_long_record_and_a_long_one_is_found():
    steps, rough = np.arange(30_000.0), ProfileOptions(trained_seasons={"number": 358.7})
    assert season(steps, (steps % 360 < 50) + 0.1 * noise(len(steps)), rough) == 360
    assert season(steps, (steps % 2500 < 900) + 0.1 * noise(len(steps))) == pytest.approx(2500, rel=2e-3)


@pytest.mark.parametrize("start", ["2024-03-10", "2024-10-05"])
@pytest.mark.parametrize("given", [None, "1 day"])
def test_people_follow_a_change_of_the_clocks_and_the_sun_does_not(start, given):
    times = dates(700, start=start, zone="Europe/Berlin")
    hours = {"people": times.hour, "sun": times.tz_convert("UTC").hour}
    targets = {name: np.sin(2 * np.pi * hour / 24) + 0.1 * noise(700) for name, hour in hours.items()}
    found = profiles(times, ProfileOptions(given), **targets)
    assert [(one.season, one.clock.reads_wall) for one in found] == [(DAY, True), (DAY, False)]


def test_each_target_has_its_own_season_and_clock_unless_they_are_read_together():
    times = dates(900, start="2024-03-10", zone="Europe/Berlin")
    tide = np.sin(2 * np.pi * np.arange(900) / 12.42) + 0.1 * noise(900)
    targets = {"hiss": noise(900), "office": (times.hour // 8 == 1) + 0.1 * noise(900), "tide": tide}
    hiss, office, tide = profiles(times, **targets)
    assert (hiss.season, office.season, tide.season) == (None, DAY, pytest.approx(12.42 * HOUR, rel=1e-3))
    assert [one.clock.reads_wall for one in (hiss, office, tide)] == [False, True, False]
    assert len({one.evidence["season"] for one in (hiss, office, tide)}) == 3
    together = profiles(times, ProfileOptions(together=True), **targets)
    assert {(one.season, one.clock) for one in together} == {(DAY, office.clock)}


@pytest.mark.parametrize("period", [0.31, 0.5678, 0.83])
def test_a_cycle_shorter_than_the_gaps_is_found(period):
    times = nights(0)
    values = np.sin(2 * np.pi * times / period) + 0.4 * np.sin(4 * np.pi * times / period) + 0.15 * noise(60)
    assert season(times, values) == pytest.approx(period, rel=1e-4)


def test_noise_and_wandering_show_no_short_cycle():
    series = [(nights(seed), make(noise(60, seed))) for seed in range(40) for make in (np.cumsum, np.positive)]
    assert sum(find_short_cycle(Signal(*pair, 5.0)) is not None for pair in series) <= 1
