import numpy as np
import pandas as pd
import pytest
import torch

from afa_hf.errors import InputError
from afa_hf.model import AFAConfig, AFAForStateEstimation
from afa_hf.pipeline.afa_pipeline import AFAPipeline

COLUMNS = ["target_name", "observed", "filtered", "filtered_std", "smoothed", "smoothed_std", "anomaly_score"]
COLUMNS += ["expected", "is_outlier"]


@pytest.fixture
def estimator():
    config = AFAConfig(channel_loc=[10], channel_scale=[3], time_step=3600, time_unit="seconds")
    model = AFAForStateEstimation(config).requires_grad_(False)
    model.system.log_decay.fill_(-1.5)
    return model


def test_a_pipeline_that_holds_an_estimator_uses_it(estimator, hourly, tmp_path):
    df = hourly(30, zone="Europe/Berlin").assign(bar=np.linspace(0.1, 3, 30))
    estimator.save_pretrained(tmp_path)
    pipeline = AFAPipeline.from_pretrained(tmp_path)
    result = pipeline.filter_df(df[::-1], error="bar")
    values, bars = (torch.tensor(df[name].to_numpy())[None, :, None] for name in ("target", "bar"))
    assert list(result) == ["timestamp", *COLUMNS]
    assert result["timestamp"].equals(df["timestamp"])
    np.testing.assert_allclose(result["filtered"], estimator(values, past_variances=bars**2).filtered.flatten())
    with pytest.raises(ValueError, match="holds a state estimator"):
        pipeline.predict_df(df)


def test_further_times_are_filled_without_changing_the_rest(pipeline, estimator, hourly):
    df = hourly(30).drop(range(10, 20))
    at = pd.to_datetime(["2024-01-01 14:30", "2024-01-01 02:00", "2023-12-31 12:00"])
    result = pipeline.filter_df(df, at, estimator=estimator)
    filled = result["observed"].isna()
    assert list(result["timestamp"][filled]) == [at[2], at[0]]
    assert result["anomaly_score"].isna().equals(filled)
    assert result["smoothed_std"][filled].min() > result["smoothed_std"][4:8].max()
    pd.testing.assert_frame_equal(result[~filled].reset_index(drop=True), pipeline.filter_df(df, estimator=estimator))


def test_windows_of_a_long_record_agree_with_the_whole(pipeline, estimator, hourly, monkeypatch):
    df = hourly(170)
    df.loc[60:110, "target"] = np.nan
    whole = pipeline.filter_df(df, estimator=estimator)
    for name, value in {"LONGEST_WHOLE": 100, "WINDOW": 32, "MARGIN": 40, "BATCH_ENTRIES": 6000}.items():
        monkeypatch.setattr(f"afa_hf.pipeline.runners.estimator.{name}", value)
    pd.testing.assert_frame_equal(pipeline.filter_df(df, estimator=estimator), whole, atol=2e-3)


def test_each_series_gets_its_own_estimator_which_can_be_reused(pipeline, tmp_path, monkeypatch):
    monkeypatch.setattr("afa_hf.estimation.mode_search.TRIAL_STEPS", 4)
    monkeypatch.setattr("afa_hf.estimation.mode_search.FULL_STEPS", 8)
    noisy = 1e6 + np.random.default_rng(0).normal(size=12)
    df = pd.DataFrame({"id": ["../a"] * 12 + ["b"] * 12, "timestamp": [*range(12)] * 2, "target": [*noisy] + [5] * 12})
    result = pipeline.filter_df(df, id_column="id", save_to=tmp_path / "fits")
    assert sorted(path.name for path in (tmp_path / "fits").iterdir()) == ["%2E%2E%2Fa+target", "b+target"]
    np.testing.assert_allclose(result["smoothed"][:12], 1e6, atol=1.5)
    np.testing.assert_allclose(result["smoothed"][12:], 5, atol=1e-5)
    pd.testing.assert_frame_equal(pipeline.filter_df(df, id_column="id", estimator=tmp_path / "fits"), result)
    with pytest.raises(ValueError, match="already holds a checkpoint"):
        pipeline.filter_df(df, id_column="id", save_to=tmp_path / "fits")


def test_an_estimators_band_adds_the_noise_and_the_error_bars(pipeline, estimator, hourly):
    df = hourly(30).assign(bar=2.0)
    result = pipeline.filter_df(df, estimator=estimator, error="bar", band=0.8, freq="30min")
    noise = estimator.describe()["reading_noise"][0]
    assert len(result) == 59
    np.testing.assert_allclose(
        result.reading_upper - result.smoothed, 1.2816 * np.sqrt(result.smoothed_std**2 + noise**2 + 4), rtol=1e-4
    )


def test_what_does_not_suit_the_estimator_is_refused(pipeline, estimator, hourly):
    df = hourly(12).assign(other=1.0, bar=-1.0)
    with pytest.raises(ValueError, match="fitted to times that are dates"):
        pipeline.filter_df(df.assign(timestamp=range(12)), estimator=estimator)
    with pytest.raises(ValueError, match="at least 10 readings"):
        pipeline.filter_df(df[:9], fit=True)
    with pytest.raises(ValueError, match="error bar is negative"):
        pipeline.filter_df(df, error="bar")
    with pytest.raises(ValueError, match="for each target"):
        pipeline.filter_df(df, target=["target", "other"], error="bar")
    joint = AFAForStateEstimation(AFAConfig(num_input_channels=2, target_names=["other", "target"]))
    with pytest.raises(ValueError, match="in that order"):
        pipeline.filter_df(df, target=["target", "other"], estimator=joint)


def test_the_band_follows_the_noise_if_it_adapts(pipeline, tmp_path):
    steps = np.arange(600)
    values = np.sin(steps / 30) + np.where(steps < 300, 0.1, 1) * np.random.default_rng(0).normal(size=600)
    df = pd.DataFrame({"timestamp": steps, "target": values})
    result = pipeline.filter_df(df, adaptive_noise=True, attention_type="kalman", band=0.8, save_to=tmp_path)
    width = result.reading_upper - result.reading_lower
    assert width[-100:].mean() > 5 * width[100:200].mean()
    pd.testing.assert_frame_equal(pipeline.filter_df(df, estimator=tmp_path, band=0.8), result)
    with pytest.raises(InputError, match="cannot adapt"):
        pipeline.filter_df(df, adaptive_noise=True, attention_type="radial_tangential")
