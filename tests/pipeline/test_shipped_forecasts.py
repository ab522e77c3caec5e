"""What the default forecaster, or a named one, must get right, given only timestamps and values."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit

from afa_hf import AFAPipeline, pretrained_path


@pytest.fixture(scope="module")
def forecast(request):
    pipeline = AFAPipeline.from_pretrained(pretrained_path(*getattr(request, "param", ())))

    def run(times, values, horizon, **options):
        table = pd.DataFrame({"timestamp": times, "target": values})
        return pipeline.predict_df(table[:-horizon], table[["timestamp"]][-horizon:], **options)[
            "predictions"
        ].to_numpy()

    run.pipeline = pipeline
    return run


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


@pytest.mark.parametrize(("freq", "shift"), [("D", -30), ("h", 25)])
def test_a_recent_level_shift_is_followed(forecast, freq, shift):
    values = 70 + noise(330) + shift * (np.arange(330) >= 304)
    medians = forecast(pd.date_range("2023-03-01", periods=330, freq=freq), values, 14)
    assert np.abs(medians - 70 - shift).max() < 0.2 * abs(shift)


def test_a_monday_of_minute_readings_is_not_taken_for_a_sunday(forecast):
    times = pd.date_range("2023-05-01", periods=29 * 720, freq="2min")
    hours = (times.hour + times.minute / 60).to_numpy()
    values = 5 + np.where(times.day_of_week < 5, 40, 3) * np.exp(-(((hours - 11) / 3) ** 2)) + noise(len(times))
    last_week = np.abs(values[-720:] - values[-8 * 720 : -7 * 720]).mean()
    assert np.abs(forecast(times, values, 720) - values[-720:]).mean() < last_week
    assert np.abs(forecast(times, values, 720, season="none") - values[-720:]).mean() > 2 * last_week


def test_a_yearly_event_is_foreseen_beside_the_week(forecast):
    times = pd.date_range("2018-03-01", "2022-08-20")
    peak = np.exp(-(((times.day_of_year.to_numpy() - 215) / 6) ** 2))
    values = 80 + 25 * (times.day_of_week == 5) + 120 * peak + 4 * noise(len(times))
    last_year = np.abs(values[-40:] - values[-404:-364]).mean()
    assert np.abs(forecast(times, values, 40) - values[-40:]).mean() < last_year


def test_a_level_that_has_held_for_eight_readings_is_believed(forecast):
    values = 15 + noise(720, 1) + 90 * (np.arange(720) >= 700)
    assert np.abs(forecast(pd.date_range("2024-05-01", periods=720, freq="5min"), values, 12) - 105).mean() < 6


@pytest.mark.parametrize("forecast", [["afa-small"], ["afa-base"]], indirect=True)
def test_two_sales_after_years_of_none_do_not_promise_thousands(forecast):
    table = pd.DataFrame({"timestamp": pd.date_range("2020", periods=30, freq="MS"), "target": [0] * 28 + [3, 3]})
    result = forecast.pipeline.predict_df(table, prediction_length=6, quantile_levels=[0.5, 0.99], mean=True)
    assert (result["0.99"] > 3).all()
    assert result["0.99"].max() < 200
    assert result["mean"].max() < 30


def test_a_payday_is_foreseen(forecast):
    times = pd.date_range("2020-06-01", "2023-07-20")
    values = (300 + 60 * (times.day_of_week == 4) + 240 * (times.day == 1)) * (1 + 0.04 * noise(len(times)))
    is_payday = times[-60:].day == 1
    assert np.abs(forecast(times, values, 60) - values[-60:])[is_payday].mean() < 0.25 * 240


def test_a_drift_under_a_sawtooth_goes_on(forecast):
    hours = np.arange(20 * 48) / 2
    values = 40 + hours / 30 + 5 * (hours % 8) / 8 + 0.1 * noise(len(hours))
    medians = forecast(pd.date_range("2024-01-01", periods=len(hours), freq="30min"), values, 144)
    assert medians[-48:].mean() - values[-192:-144].mean() == pytest.approx(72 / 30, rel=0.25)


def test_the_mean_of_rare_counts_is_right(forecast):
    counts = np.random.default_rng(0).poisson(0.2, (40, 365))
    means = forecast.pipeline.predict_df(counts, prediction_length=7, mean=True)["mean"]
    assert means.mean() == pytest.approx(0.2, rel=0.15)


def test_an_s_curve_flattens(forecast):
    values = 500 * expit((np.arange(100) - 40) / 10) + 2 * noise(100)
    medians = forecast(pd.date_range("2021-01-03", periods=100, freq="W"), values, 38)
    assert 450 < medians[-1] < 570


def test_the_median_has_no_seams_between_windows(forecast):
    values = lfilter([1], [1, -0.985], noise((20, 1200)))
    times = np.tile(pd.date_range("2024-02-01", periods=1200, freq="10min"), 20)
    table = pd.DataFrame({"id": np.repeat(range(20), 1200), "timestamp": times, "target": values.ravel()})
    medians = forecast.pipeline.predict_df(table, prediction_length=96, id_column="id")["predictions"].to_numpy()
    jumps = np.abs(np.diff(medians.reshape(20, 96))).mean(axis=0)
    assert jumps[[23, 47, 71]].mean() < 1.5 * jumps.mean()


def test_a_star_that_pulses_between_the_nights_is_followed(forecast):
    rng = np.random.default_rng(0)
    times = np.sort(rng.choice(700, 70, replace=False) + rng.uniform(0, 0.3, 70))
    values = np.sin(2 * np.pi * times / 0.613) + 0.1 * noise(70)
    assert np.abs(forecast(times, values, 12) - values[-12:]).mean() < 0.3
