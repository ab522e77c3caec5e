"""`filter_df` with the shipped filter."""

import numpy as np
import pandas as pd
import pytest

from afa_hf import AFAConfig, AFAForDenoising, AFAPipeline

COLUMNS = ["target_name", "observed", "filtered", "filtered_std", "smoothed", "smoothed_std", "anomaly_score"]


def table(values, times=None):
    times = pd.date_range("2024-01-01", periods=len(values), freq="h") if times is None else times
    return pd.DataFrame({"timestamp": times, "target": values})


@pytest.mark.parametrize(("period", "times"), [(24, None), (17, range(700))])
def test_it_finds_the_season_fills_gaps_flags_spikes_and_keeps_its_bands(pipeline, period, times):
    rng = np.random.default_rng(0)
    signal = 100 + np.resize(rng.normal(0, 3, period), 700) + 0.1 * rng.normal(size=700).cumsum()
    readings = rng.normal(signal, 0.4)
    hidden, spikes = (np.arange(700) % 70 >= 55), [150, 320, 500]
    seen = np.where(hidden, np.nan, readings)
    seen[spikes] += 20

    result = pipeline.filter_df(table(seen, times), band=0.8)
    assert list(result) == ["timestamp", *COLUMNS, "reading_lower", "reading_upper", "expected", "is_outlier"]
    errors = np.abs(result.smoothed - signal)
    assert errors[hidden].mean() < 0.35
    assert errors[spikes].max() < 0.8
    assert 0.82 < (errors < 1.645 * result.smoothed_std).mean() < 0.98
    assert 0.7 < ((result.reading_lower < readings) & (readings < result.reading_upper))[hidden].mean() < 0.92
    assert list(np.flatnonzero(result.anomaly_score[2 * period :] > 4) + 2 * period) == spikes
    unseasonal = pipeline.filter_df(table(seen, times), season="none")
    assert np.abs(unseasonal.smoothed - signal)[hidden].mean() > 1.5


def test_a_track_at_uneven_times_is_smoothed_and_its_jumps_dismissed(pipeline):
    rng = np.random.default_rng(1)
    times = rng.integers(1, 5, 300).cumsum()
    signal = 900 * np.sin(times / 80) + 3 * times
    readings = rng.normal(signal, 5) + 150 * (rng.random(300) < 0.02)
    assert np.sqrt(np.mean((pipeline.filter_df(table(readings, times)).smoothed - signal) ** 2)) < 3.3


def test_an_outlier_has_no_say_in_the_smoothed_signal_and_no_later_reading_in_the_filtered(pipeline, hourly):
    df = hourly(150)
    spiked, blank = (df.assign(target=df.target.mask(df.index == 90, value)) for value in (60.0, np.nan))
    with_spike, without = (pipeline.filter_df(each, season="1 day") for each in (spiked, blank))
    np.testing.assert_allclose(with_spike.smoothed, without.smoothed, atol=1e-4)
    assert with_spike.anomaly_score[90] > 20
    # Only the record's scale, a median of all its changes, reaches back.
    np.testing.assert_allclose(with_spike.filtered[:90], without.filtered[:90], atol=0.02)


def test_error_bars_say_which_readings_to_believe(pipeline):
    rng = np.random.default_rng(2)
    signal, bars = 2 * np.sin(np.arange(300) / 9), rng.choice([0.05, 1.0], 300)
    df = table(rng.normal(signal, bars)).assign(bar=bars)
    told, untold = (np.abs(pipeline.filter_df(df, error=error).smoothed - signal).mean() for error in ("bar", None))
    assert told < 0.7 * untold


def test_an_angle_is_followed_across_north(pipeline):
    signal = 15 * np.sin(np.arange(300) / 25)
    result = pipeline.filter_df(table(np.random.default_rng(3).normal(signal, 6) % 360), kind="angle")
    assert np.abs((result.smoothed - signal + 180) % 360 - 180).mean() < 2.5
    assert (result.anomaly_score[10:] > 4).sum() == 0


def test_a_total_is_filled_across_a_reset_and_never_falls_otherwise(pipeline):
    total = np.random.default_rng(4).gamma(4, 1, 300).cumsum()
    total[200:] -= total[199]
    result = pipeline.filter_df(table(np.where(np.arange(300) % 50 == 25, np.nan, total)), kind="total")
    assert np.abs(result.smoothed - total).max() < 8
    assert list(np.flatnonzero(np.diff(result.smoothed) < -1e-9)) == [199]


def test_other_series_further_times_and_windows_leave_the_estimates_alone(pipeline, hourly, monkeypatch):
    series = {name: hourly(length, seed=length) for name, length in {"a": 200, "b": 1, "c": 130}.items()}
    at = pd.to_datetime(["2023-12-31 12:00", "2024-01-02 00:30", "2024-02-01 00:00"])
    together = pipeline.filter_df(pd.concat(series, names=["id"]).reset_index(0), at, id_column="id")
    assert np.isfinite(together[COLUMNS[2:-1]]).all(axis=None)
    monkeypatch.setattr("afa_hf.pipeline.runners.denoiser.BATCH_ROWS", 70)
    for name, df in series.items():
        own = together[together.id == name].dropna().drop(columns="id").reset_index(drop=True)
        pd.testing.assert_frame_equal(own, pipeline.filter_df(df), atol=1e-3, rtol=1e-3)


def test_freq_gives_a_regular_grid_and_any_further_times(pipeline):
    hours = np.sort(np.random.default_rng(5).uniform(0.2, 47.8, 150))
    df = table(np.sin(hours / 4), pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h"))
    result = pipeline.filter_df(df, pd.to_datetime(["2024-01-01 05:30"]), freq="2h")
    grid = pd.date_range("2024-01-01 02:00", "2024-01-02 22:00", freq="2h")
    assert list(result.timestamp) == sorted([*grid, pd.Timestamp("2024-01-01 05:30")])
    np.testing.assert_allclose(result.smoothed.drop(2), np.sin(np.arange(2, 47, 2) / 4), atol=0.03)


def test_a_denoiser_can_be_held_passed_or_named(pipeline, hourly, tmp_path):
    df, own = hourly(40), AFAForDenoising(AFAConfig(hidden_size=8, num_attention_heads=2, dropout=0.5))
    own.save_pretrained(tmp_path)
    holder = AFAPipeline.from_pretrained(tmp_path)
    expected = holder.filter_df(df)
    assert not expected.equals(pipeline.filter_df(df))
    for given in (own, tmp_path):
        pd.testing.assert_frame_equal(pipeline.filter_df(df, estimator=given), expected)
    with pytest.raises(ValueError, match="holds a pretrained filter"):
        holder.predict_df(df)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": 80}, "between 0 and 1"),
        ({"season": "10min"}, "shorter than one step"),
        ({"freq": "1us"}, "Choose a longer freq"),
        ({"estimator": "afa-filter", "fit": True}, "for fitting"),
        ({"estimator": "afa-filter", "joint": True}, "each target on its own"),
    ],
)
def test_what_cannot_be_done_is_refused(pipeline, hourly, options, message):
    with pytest.raises(ValueError, match=message):
        pipeline.filter_df(hourly(40), **options)
