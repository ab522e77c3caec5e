import json

import numpy as np
import pandas as pd
import pytest
import torch
from datasets import Dataset, DatasetDict

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, AFAPipeline, backtest
from afa_hf.cli.main import main
from afa_hf.evaluation.provenance import training_marks
from afa_hf.metrics.baselines import naive, seasonal_naive
from afa_hf.training.stale_marks import UNKNOWN_READINGS

SIZES = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1}


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    return AFAForTimeSeriesPrediction(AFAConfig(**SIZES))


def table(values, times=None):
    return pd.DataFrame({"timestamp": np.arange(len(values)) if times is None else times, "target": values})


def test_seasonal_naive_looks_past_a_missing_reading():
    times = np.array([0.0, 1, 2, 3, 5])
    assert seasonal_naive(times, 10 * times, np.array([6.0, 7, 8, 9]), [0.5], 3, 1)[:, 0].tolist() == [30, 10, 50, 30]


def test_naive_bands_are_those_of_a_random_walk():
    times = np.arange(0, 20_000.0, 2)
    values = np.random.default_rng(0).normal(scale=2**0.5, size=len(times)).cumsum()
    upper = naive(times, values, times[-1] + np.array([1, 9]), [0.8413])[:, 0]
    np.testing.assert_allclose(upper - values[-1], [1, 3], rtol=0.03)


def test_the_baselines_score_as_they_must_on_a_line(model):
    scores = backtest(model, table(np.arange(100.0) + 5), prediction_length=4, season=4).set_index("method")
    baselines = scores.loc[["naive", "seasonal_naive"], ["mae", "mse", "mase"]]
    assert baselines.to_numpy().tolist() == [[2.5, 7.5, 0.625], [4, 16, 1]]
    assert scores["readings"].tolist() == [80] * 3


def test_only_observed_targets_are_scored_and_counted(model):
    values = np.sin(np.arange(100.0))
    values[[*range(40, 70), 80, 81]] = np.nan
    forecasts = backtest(model, table(values), prediction_length=5, return_forecasts=True)
    expected = sum(np.isfinite(values[origin + 1 : origin + 6]).sum() for origin in forecasts["origin"].unique())
    np.testing.assert_array_equal(forecasts["observed"], values[forecasts["timestamp"]])

    scores = backtest(model, table(values), prediction_length=5)
    assert scores["readings"].tolist() == [expected] * 3 == [len(forecasts)] * 3
    assert scores["mae"][0] == pytest.approx((forecasts["predictions"] - forecasts["observed"]).abs().mean())
    assert scores.notna().all(axis=None)


@pytest.mark.parametrize(
    ("earlier", "later"),
    [("h", "h"), ("2h", "10min"), ("B", "D"), ("MS", "D")],
    ids=["values and season", "spacing", "business days", "months"],
)
def test_later_readings_cannot_change_an_earlier_forecast(model, earlier, later):
    history = table(np.random.default_rng(0).normal(size=42), pd.date_range("2024-01-01", periods=42, freq=earlier))
    cutoff = history["timestamp"].iloc[39]
    future = pd.date_range(history["timestamp"].iloc[-1], periods=25, freq=later)[1:]
    changed = pd.concat([history, table(1e6 * np.sin(np.arange(24) * np.pi / 2), future)])
    changed.iloc[40:42, 1] = -1e6

    def from_cutoff(readings):
        forecasts = backtest(model, readings, prediction_length=2, origins=99, return_forecasts=True)
        return forecasts.loc[forecasts["origin"] == cutoff, ["predictions", "0.1", "0.9"]].to_numpy()[:2]

    alone = AFAPipeline(model=model).predict_df(history[:40], prediction_length=2)[["predictions", "0.1", "0.9"]]
    np.testing.assert_allclose(from_cutoff(history), alone, atol=1e-5)
    np.testing.assert_allclose(from_cutoff(changed), alone, atol=1e-5)


def test_each_origin_finds_its_own_spacing(model):
    times = np.concatenate([np.arange(0, 120, 4), 120 + np.arange(70)])
    readings = table(np.sin(times / 3), times)
    forecasts = backtest(model, readings, prediction_length=2, origins=99, season=6, return_forecasts=True)
    for origin in (150, 180):  # most steps so far are 4 at the one, and 1 at the other
        alone = AFAPipeline(model=model).predict_df(
            readings[times <= origin], forecasts.loc[forecasts["origin"] == origin, ["timestamp"]], season=6
        )
        np.testing.assert_allclose(forecasts.loc[forecasts["origin"] == origin, "0.9"], alone["0.9"], atol=1e-5)


def test_the_repeated_hour_of_autumn_stays_in_the_future(model):
    times = pd.date_range(end="2024-10-27 04:00", periods=24, freq="30min", tz="Europe/Berlin")
    readings = table(np.arange(24.0), times).assign(site="a")
    forecasts = backtest(model, readings, prediction_length=2, season="1d", id_column="site", return_forecasts=True)
    assert (forecasts["origin"] < forecasts["timestamp"]).all()
    assert forecasts["observed"].tolist() == times.get_indexer(forecasts["timestamp"]).tolist()
    assert set(forecasts["site"]) == {"a"}


def test_a_trained_series_is_recognised_by_its_readings():
    values = np.random.default_rng(0).normal(size=200)
    trained = AFAForTimeSeriesPrediction(AFAConfig(**SIZES, trained_until=training_marks(np.arange(180), values[:180])))

    def first_scored(readings):
        return backtest(trained, readings, prediction_length=5, origins=99, return_forecasts=True)["timestamp"].min()

    assert (first_scored(table(values)), first_scored(table(-values))) == (180, 120)
    with pytest.raises(ValueError, match="nothing to score"):
        first_scored(table(values)[50:170])


def test_the_command_scores_files_and_dataset_folders_alike(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    model.save_pretrained("model")
    values, days = np.random.default_rng(0).normal(size=(2, 30)), pd.date_range("2024-01-01", periods=30)
    flat = pd.concat([table(row, days).assign(item_id=name) for name, row in zip("ab", values, strict=True)])
    nested = Dataset.from_dict({"item_id": ["a", "b"], "start": [days[0]] * 2, "target": values})
    flat.to_csv("flat.csv", index=False)
    Dataset.from_pandas(flat, preserve_index=False).save_to_disk("saved")
    DatasetDict(train=nested.select([0]), validation=nested).save_to_disk("splits")
    nested.to_parquet("files/train.parquet")
    flags = ["--model", "model", "--horizon", "3", "--origins", "2", "--json"]

    expected = backtest("model", flat, prediction_length=3, origins=2)
    for source in ("flat.csv", "saved", "splits --split validation --freq D", "files --freq D"):
        assert main(["evaluate", *source.split(), *flags]) == 0
        pd.testing.assert_frame_equal(pd.DataFrame(json.loads(capsys.readouterr().out)["scores"]), expected)

    (tmp_path / "empty").mkdir()
    for source, message in {
        "splits": "train, validation. Choose one with --split",
        "saved --split test": "has no splits",
        "flat.csv --split test": "are for datasets",
        "empty": "Cannot read the dataset empty",
        "typo/flat.csv": "There is no file",
        "owner/name": "HF_HUB_OFFLINE",
    }.items():
        assert main(["evaluate", *source.split(), *flags]) == 1
        assert message in capsys.readouterr().err


def test_readings_are_called_unseen_only_when_the_checkpoint_shows_it(model, caplog):
    values = np.random.default_rng(0).normal(size=100)
    trained = AFAForTimeSeriesPrediction(AFAConfig(**SIZES, trained_until=training_marks(np.arange(80), values[:80])))
    marks = trained.config.trained_until | {UNKNOWN_READINGS: 0}
    from_unknown_base = AFAForTimeSeriesPrediction(AFAConfig(**SIZES, trained_until=marks))
    unknown = [(trained, -values, False), (model, values, False), (from_unknown_base, values, False)]
    for forecaster, readings, is_known in [(trained, values, True), *unknown]:
        caplog.clear()
        with caplog.at_level("INFO", "afa_hf"):
            backtest(forecaster, table(readings), prediction_length=2, origins=2)
        assert ("not trained on" in caplog.text) == is_known


def test_dropped_origins_are_counted_and_other_errors_surface(model, caplog, monkeypatch):
    days = pd.date_range("2024-01-01", periods=55)
    times = days.append(pd.date_range(days[-1], periods=46, freq="h")[1:])
    readings = table(np.sin(np.arange(100)), times)
    forecasts = backtest(model, readings, prediction_length="2h", origins=99, return_forecasts=True)
    kept = forecasts["origin"].nunique()
    assert 0 < kept < 39
    assert f"{39 - kept} of 39 origins are left out, because the readings until then" in caplog.text

    monkeypatch.setattr("afa_hf.evaluation.trials.with_profiles", lambda *_, **__: int("a fault"))
    with pytest.raises(ValueError, match="a fault"):
        backtest(model, readings, prediction_length="2h")


def test_the_rule_with_drift_is_exact_on_a_meter_whose_rises_repeat(model, caplog):
    meter = table(np.cumsum(np.tile([1.0, 5, 2, 9], 40)))
    with caplog.at_level("INFO", "afa_hf"):
        errors = backtest(model, meter, prediction_length=6, season=4, drift=True).set_index("method")["mae"]
        assert "drift=True" not in caplog.text
        assert len(backtest(model, meter, prediction_length=6, season=4, origins=1)) == 3
    assert "drift=True" in caplog.text
    assert errors["naive_with_drift"] == pytest.approx(0, abs=1e-9)
    assert errors["seasonal_naive"] == pytest.approx(17 * (4 + 2 * 2) / 6)


@pytest.mark.parametrize(("origins", "cure"), [([150, 170], "give `cutoffs`"), (0, "at least 1")])
def test_origins_must_be_a_count(model, origins, cure):
    with pytest.raises(ValueError, match=cure):
        backtest(model, table(np.arange(200.0)), prediction_length=5, origins=origins)
