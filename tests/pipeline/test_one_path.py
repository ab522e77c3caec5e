"""What forecasting and filtering share: each finds every kind of cycle, and both follow the wall clock."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from afa_hf import AFAPipeline, backtest, read_table
from afa_hf.pipeline import filter_choice

HIDDEN = 150


def tide(rng):
    hours = np.arange(1500)
    signal = 3 * np.sin(2 * np.pi * hours / 12.42) + np.sin(2 * np.pi * hours / 24)
    return pd.date_range("2024-01-01", periods=len(hours), freq="h"), signal


def star(rng):
    nights = np.sort(rng.choice(900, 300, replace=False) + rng.uniform(0, 0.3, 300))
    return nights, 3 * np.sin(2 * np.pi * nights / 0.5678)


def machine(rng):
    minutes = np.arange(6000)
    signal = 6.0 * (minutes % 137 < 12) + np.sin(2 * np.pi * minutes / 1440)
    return pd.date_range("2024-01-01", periods=len(minutes), freq="min"), signal


def office(rng):
    times = pd.date_range(end="2024-04-03 12:00", periods=1200, freq="30min", tz="Europe/Berlin")
    return times, 6.0 * (times.hour // 8 == 1)


@pytest.fixture(scope="module")
def shipped():
    return AFAPipeline.from_pretrained("afa-base")


@pytest.mark.parametrize(
    ("make", "period"), [(tide, "12.4"), (star, "0.5678"), (machine, "2.283 hours"), (office, "1 day")]
)
def test_both_jobs_follow_the_cycle_through_readings_that_they_have_not_seen(shipped, make, period, caplog):
    caplog.set_level("INFO", "afa_hf")
    times, signal = make(rng := np.random.default_rng(0))
    df = pd.DataFrame({"timestamp": times, "target": rng.normal(signal, 0.2)})
    forecast = shipped.predict_df(df[:-HIDDEN], times[-HIDDEN:]).predictions
    assert np.sqrt(np.mean((forecast - signal[-HIDDEN:]) ** 2)) < 0.35 * signal.std()
    gaps = (df.index >= len(df) - HIDDEN) & (df.index % 50 >= 20) & (df.index % 50 < 40)
    estimate = shipped.filter_df(df.assign(target=df.target.mask(gaps))).smoothed
    assert np.sqrt(np.mean((estimate - signal)[gaps] ** 2)) < 0.35 * signal.std()
    assert f"a season of {period}" in caplog.text
    assert f"offered cycles of {period}" in caplog.text


def test_the_hour_that_autumn_repeats_is_no_anomaly(shipped):
    times = pd.date_range("2024-10-20", periods=2400, freq="5min", tz="Europe/Berlin")
    signal = 10 * np.sin(2 * np.pi * np.arange(2400) / 288)
    result = shipped.filter_df(
        pd.DataFrame({"timestamp": times, "target": np.random.default_rng(0).normal(signal, 0.2)})
    )
    night = slice(7 * 288, 7 * 288 + 60)
    assert result.anomaly_score[night].max() < 4
    assert np.abs(result.smoothed - signal)[night].max() < 0.4


def test_a_subclass_overrides_the_steps_of_a_forecast_as_it_did_in_the_last_release(pipeline, hourly):
    class InThousands(AFAPipeline):
        def preprocess(self, input_, *, columns, future, options):
            table = input_.assign(target=input_[columns.targets[0]] / 1000)
            return super().preprocess(table, columns=columns, future=future, options=options)

        def _forward(self, input_tensors, *, options, batch_size):
            (answer,) = super()._forward(input_tensors, options=options, batch_size=batch_size)
            assert answer.quantiles.shape == (5, 1, 3)
            return [answer._replace(quantiles=10 * answer.quantiles)]

        def postprocess(self, model_outputs, *, plan, options):
            result = super().postprocess(model_outputs, plan=plan, options=options)
            assert result.plan.columns.time == "timestamp"
            forecasts = [
                replace(one, median=100 * one.median, quantiles=100 * one.quantiles) for one in result.forecasts
            ]
            return replace(result, forecasts=forecasts)

    pd.testing.assert_frame_equal(InThousands(model=pipeline.model)(hourly()), pipeline(hourly()), rtol=1e-4)


def test_a_pipeline_that_holds_a_forecaster_loads_the_filter_once_and_quietly(pipeline, hourly, monkeypatch, capsys):
    loads, load = [], filter_choice.load_for_inference
    monkeypatch.setattr(filter_choice, "load_for_inference", lambda *args: loads.append(args) or load(*args))
    filter_choice.shipped_filter.cache_clear()
    for _ in range(2):
        pipeline.filter_df(hourly(30))
    assert (len(loads), capsys.readouterr().err) == (1, "")


def test_a_true_reading_that_looks_like_a_code_is_kept_by_every_job(pipeline, hourly, tmp_path, caplog):
    df = hourly()
    df.loc[[9, 90], "target"] = -999
    assert pipeline.filter_df(df, keep_values=-999).observed.min() == -999
    pipeline.predict_df(df, keep_values={"target": -999})
    backtest(pipeline, df, origins=1, keep_values=["target=-999"])
    df.to_csv(tmp_path / "kept.csv", index=False)
    assert pipeline.filter_df(read_table(tmp_path / "kept.csv", keep_values=-999)).observed.min() == -999
    assert "Read as missing" not in caplog.text
    assert pipeline.filter_df(df).observed.min() > 0
