"""`expected` and `is_outlier`, from the shipped filter and from a fitted estimator."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.ndimage import median_filter

from afa_hf import AFAPipeline
from afa_hf.data.outliers import departures
from afa_hf.estimation.fitting import fit_estimator

HOURS = np.arange(480)
WAVE = 21 + 3 * np.sin(HOURS * np.pi / 12)


def noisy(signal=WAVE, noise=0.2, seed=0):
    return np.random.default_rng(seed).normal(signal, noise)


@pytest.fixture(scope="module")
def estimator():
    hours = 3600.0 * HOURS[None]
    return fit_estimator(noisy(seed=9)[None, :, None], hours, attention_type="kalman", time_unit="seconds")


@pytest.fixture(scope="module")
def shipped():
    pipeline = AFAPipeline.from_pretrained("afa-filter")

    def run(values, **options):
        times = pd.date_range("2024-01-01", periods=len(values), freq="h")
        return pipeline.filter_df(pd.DataFrame({"timestamp": times, "target": values}), **options)

    return run


@pytest.fixture(params=["pretrained", "fitted"])
def either(request, shipped, estimator):
    return lambda values: shipped(values, estimator=estimator if request.param == "fitted" else None)


def flagged(result):
    return np.flatnonzero(result.is_outlier).tolist()


@pytest.mark.parametrize(
    "faults",
    [
        {},
        {0: 3500},
        {0: -3},
        {0: 3500, 1: 3500},
        {1: 3500},
        {479: 10},
        {100: 8, 101: 8, 300: 8, 301: -8},
        {100: 1e5, 103: 2, 110: -2},
    ],
    ids=str,
)
def test_the_bad_readings_are_the_outliers_and_their_neighbours_are_not(either, faults):
    values = noisy()
    values[list(faults)] += list(faults.values())
    result = either(values)
    assert flagged(result) == list(faults)
    assert np.abs(result.expected - WAVE).max() < 1


def test_a_reading_has_no_say_in_what_is_expected_of_it(either):
    values = noisy()
    values[200:203] = np.nan
    before, after = either(values), either(values + 0.4 * (HOURS == 100))
    assert after.expected[100] == pytest.approx(before.expected[100], abs=0.01)
    assert after.smoothed[100] > before.smoothed[100]
    assert after.is_outlier.dtype == bool
    assert not after.is_outlier[200:203].any()
    np.testing.assert_allclose(after.expected[200:203], WAVE[200:203], atol=0.3)


def test_an_estimator_expects_what_it_would_smooth_without_the_reading(shipped, estimator):
    values = noisy()
    without = torch.tensor(np.where(HOURS == 100, np.nan, values))[None, :, None]
    smoothed = estimator.smooth(without, past_times=3600.0 * torch.tensor(HOURS)[None]).smoothed[0, 100, 0]
    assert shipped(values, estimator=estimator).expected[100] == pytest.approx(smoothed.item(), abs=0.08)


def test_a_real_peak_does_not_hide_the_outliers_after_it(either):
    values, bad = noisy(WAVE + 60 * np.exp(-0.5 * ((HOURS - 200) / 2) ** 2)), [170, 222, 231, 250, 400]
    values[bad] += [2, -2, 2, -2, 2]
    assert [row for row in flagged(either(values)) if abs(row - 200) > 8] == bad


def test_a_peak_that_comes_every_working_night_is_expected(shipped):
    hours = np.arange(5 * 168)
    values = noisy(np.resize(WAVE, len(hours)) + 8 * ((hours % 24 == 3) & (hours % 168 < 120)))
    result = shipped(values)
    assert flagged(result) == []
    assert np.abs(result.expected - values)[[219, 291]].max() < 1.5  # a Wednesday and a Saturday


def test_a_nightly_peak_is_not_taken_out_before_smoothing(shipped):
    values = noisy(WAVE + 8 * (HOURS % 24 == 3))
    assert np.abs(shipped(values).smoothed - values)[HOURS % 24 == 3].mean() < 0.3


@pytest.mark.parametrize("kind", ["new level", "exact step", "coarse", "rain", "two readings"])
def test_ordinary_series_have_no_outliers(shipped, kind):
    rng = np.random.default_rng(1)
    values = {
        "new level": noisy() + 10 * (HOURS > 250),
        "exact step": 5.0 + (HOURS > 250),
        "coarse": noisy(np.full(480, 20), 0.3).round(),
        "rain": rng.gamma(2, 1, 480).round(1) * (rng.random(480) < 0.08),
        "two readings": [1.0, 100.0],
    }[kind]
    assert flagged(shipped(values)) == []


@pytest.mark.parametrize("length", [3, 4, 50])
def test_departures_are_from_the_running_median(length):
    readings = np.random.default_rng(0).normal(size=length).round(1)
    np.testing.assert_array_equal(departures(readings), readings - median_filter(readings, 5, mode="mirror"))


def test_expected_is_in_the_units_of_an_angle_and_of_a_meter(shipped):
    angles = noisy(10 * np.sin(HOURS / 30), 2) % 360
    result = shipped(angles, kind="angle")
    assert result.expected.between(0, 360).all()
    assert np.abs((result.expected - angles + 180) % 360 - 180).max() < 9
    total = noisy(np.full(480, 5), 1).cumsum()
    result = shipped(total + 500 * (HOURS == 77), kind="total")
    assert flagged(result) == [77]
    assert np.abs(result.expected - total).max() < 5
