import numpy as np
import pytest

from afa_hf.data.time.repeating_changes import find_repeats
from afa_hf.data.time.spectra import Signal


def find_repeat(signal, known):
    return find_repeats([signal], [known])[0]


def damaged(values, rng):
    kept = rng.random(len(values)) > 0.15
    values = values + 0.3 * rng.normal(size=len(values)) + 30 * (rng.random(len(values)) < 0.04)
    return Signal(60.0 * np.flatnonzero(kept), values[kept], 60.0)


@pytest.mark.parametrize("period", [5, 17, 60, 130])
def test_a_sharp_pattern_is_found_unless_a_known_cycle_explains_it(period):
    rng = np.random.default_rng(period)
    signal = damaged(np.resize(rng.normal(0, 3, period), 1000), rng)
    assert find_repeat(signal, [60.0 * 23]) == 60 * period
    assert find_repeat(signal, [120.0 * period]) is None


@pytest.mark.parametrize("integrations", [0, 1, 2])
def test_noise_walks_and_smooth_motion_have_none(integrations):
    for seed in range(20):
        values = (rng := np.random.default_rng(seed)).normal(size=1000)
        for _ in range(integrations):
            values = values.cumsum()
        assert find_repeat(damaged(values, rng), []) is None


@pytest.mark.parametrize("width", [1, 12])
def test_a_short_pulse_is_found_on_a_wave_beside_series_that_have_none(width):
    rng, steps = np.random.default_rng(width), np.arange(3000.0)
    wave = 4 * np.sin(steps / 230) + 0.3 * rng.normal(size=3000)
    spikes = 6.0 * (rng.random(3000) < 0.01)
    signals = [Signal(steps, values, 1.0) for values in (wave + spikes, wave + 6 * (steps % 137 < width), 0.1 * steps)]
    assert find_repeats(signals, [[]] * 3) == [None, 137, None]


def test_a_few_jumps_at_uneven_times_make_no_cycle():
    rng = np.random.default_rng(0)
    times = rng.integers(10, 50, (100, 1500)).cumsum(axis=1).astype(float)
    signals = [Signal(own, rng.normal(size=1500) + 30 * (rng.random(1500) < 0.01), 29.0) for own in times]
    assert find_repeats(signals, [[]] * 100) == [None] * 100
