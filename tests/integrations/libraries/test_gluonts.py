import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from gluonts.dataset.common import ListDataset
from gluonts.dataset.pandas import PandasDataset
from gluonts.evaluation import Evaluator, make_evaluation_predictions
from gluonts.model import Predictor
from numpy.testing import assert_allclose

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, AFAPipeline, pretrained_path
from afa_hf.errors import InputError
from afa_hf.integrations import windows
from afa_hf.integrations.gluonts import AFAPredictor

START = pd.Period("2024-01-01", "D")
DECILES = [level / 10 for level in range(1, 10)]


def cycle(length, seed=0, season=7):
    return 50 + 10 * np.sin(2 * np.pi * np.arange(length) / season) + np.random.default_rng(seed).normal(size=length)


def as_series(values):
    return pd.Series(values, pd.date_range("2024-01-01", periods=len(values)))


def forecast_one(predictor, **entry):
    [forecast] = predictor.predict([{"start": START, **entry}])
    return forecast


def test_gift_evals_scores_equal_those_computed_from_predict_df(benchmark_script, pipeline):
    horizon, count, season, levels = 7, 3, 7, sorted([0.025, 0.975, *DECILES])
    series = [(1 + seed) * cycle(length, seed) for seed, length in enumerate([100, 130, 115])]
    series[0][[5, 40, 41, 85, 95]] = np.nan
    test_data = benchmark_script.split_as_gift_eval([{"start": START, "target": y} for y in series], horizon, count)
    found = benchmark_script.score_as_gift_eval(AFAPredictor(horizon, quantile_levels=levels), test_data, season)

    parts = []
    for y in series:
        for origin in range(len(y) - horizon * count, len(y), horizon):
            past, days = as_series(y[:origin]), as_series(y).index[origin : origin + horizon]
            rows = pipeline.predict_df(past, days, quantile_levels=levels, mean=True)
            parts.append(rows.assign(y=y[origin : origin + horizon], scale=past.diff(season).abs().mean()))
    rows = pd.concat(parts).dropna()
    y, error = rows["y"], (rows["y"] - rows["0.5"]).abs()
    outside = (rows["0.025"] - y).clip(lower=0) + (y - rows["0.975"]).clip(lower=0)
    pinball = [np.maximum(q * (y - rows[str(q)]), (q - 1) * (y - rows[str(q)])).sum() for q in DECILES]
    expected = {
        "MSE[mean]": (squared := ((y - rows["mean"]) ** 2).mean()),
        "MSE[0.5]": (error**2).mean(),
        "MAE[0.5]": error.mean(),
        "MASE[0.5]": (error / rows["scale"]).mean(),
        "MAPE[0.5]": (error / y).mean(),
        "sMAPE[0.5]": (2 * error / (y + rows["0.5"])).mean(),
        "MSIS": ((rows["0.975"] - rows["0.025"] + 40 * outside) / rows["scale"]).mean(),
        "RMSE[mean]": squared**0.5,
        "NRMSE[mean]": squared**0.5 / y.mean(),
        "ND[0.5]": error.sum() / y.sum(),
        "mean_weighted_sum_quantile_loss": 2 * np.mean(pinball) / y.sum(),
    }
    assert found.to_dict() == pytest.approx(expected, rel=1e-4)
    assert found["MASE[0.5]"] < 1


def test_the_scores_equal_those_of_the_benchmark_script(benchmark_script):
    parts = [as_series(cycle(100, seed)).rename_axis("timestamp").reset_index(name="target") for seed in range(3)]
    table = pd.concat([part.assign(id=id) for id, part in enumerate(parts)])
    task = pd.Series({"set": "plain", "bench": "gift", "task": "plain", "horizon": 7, "season": 7, "windows": 2})
    found = benchmark_script.compare(table, task, "afa-small")
    assert abs(found["mase / published.py - 1"]) < 1e-5
    assert abs(found["quantile_loss / published.py - 1"]) < 1e-5


# GIFT-Eval's frequencies as it spells them, and business days, each with the offset of its periods' starts.
FREQUENCIES = {
    "10S": "10s",
    "5T": "5min",
    "10T": "10min",
    "15T": "15min",
    "H": "h",
    "D": "D",
    "B": "B",
    "W-SUN": "W-MON",
    "W-TUE": "W-WED",
    "W-WED": "W-THU",
    "W-THU": "W-FRI",
    "W-FRI": "W-SAT",
    "M": "MS",
    "Q-DEC": "QS",
    "A-DEC": "YS",
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("freq", "offset"), FREQUENCIES.items())
def test_every_frequency_equals_the_pipelines_forecast(freq, offset, pipeline):
    start, y = pd.Period("2020-01-01", freq), cycle(80, season=12).astype(np.float32)
    [found] = AFAPredictor(6).predict(ListDataset([{"start": start, "target": y, "item_id": "a"}], freq))
    times = pd.date_range(start.start_time, periods=80, freq=offset)
    expected = pipeline.predict_df(pd.Series(y, times), prediction_length=6, mean=True)
    assert (found.item_id, list(found.index.start_time)) == ("a", list(expected["timestamp"]))
    for key in ("mean", "0.1", "0.5", "0.9"):
        assert_allclose(found[key], expected[key], rtol=1e-6)


def test_years_may_pass_the_last_timestamp_of_pandas_2():
    y = 100 + np.arange(700.0) + np.random.default_rng(0).normal(size=700)
    found = forecast_one(AFAPredictor(3), start=pd.Period("1750", "Y"), target=y)
    assert found.start_date == pd.Period("2450", "Y")
    assert_allclose(found.median, [800, 801, 802], atol=4)


def test_a_multivariate_target_equals_the_pipelines_and_can_be_scored(benchmark_script, pipeline):
    target = np.stack([cycle(90), 3 * cycle(90, 1)])
    found = forecast_one(AFAPredictor(5), target=target)
    expected = pipeline.predict_df(pd.DataFrame(target.T, as_series(target[0]).index), prediction_length=5)
    assert found.dim() == 2
    assert_allclose(found["0.9"].T.ravel(), expected["0.9"])
    test_data = benchmark_script.split_as_gift_eval([{"start": START, "target": target}], 5, 2)
    assert benchmark_script.score_as_gift_eval(AFAPredictor(5), test_data, 1)["MASE[0.5]"] < 0.3


def test_unlike_entries_keep_their_order_however_they_are_batched(monkeypatch, caplog):
    entries = [
        {"start": START, "target": cycle(60)},
        {"start": START, "target": np.full(30, np.nan)},
        {"start": pd.Period("2020-01", "M"), "target": 2 * cycle(45, 1)},
        {"start": START, "target": np.array([3.0])},
        {"start": START, "target": np.stack([cycle(50, 2), np.full(50, np.nan)])},
        {"start": START, "target": cycle(70, 3), "past_feat_dynamic_real": cycle(70, 4)[None]},
    ]
    calls, predict_df = [], AFAPipeline.predict_df
    monkeypatch.setattr(AFAPipeline, "predict_df", lambda *a, **k: calls.append(1) or predict_df(*a, **k))
    together = list(AFAPredictor(4).predict(iter(entries)))
    assert len(calls) == 3
    monkeypatch.setattr(windows, "MAX_ROWS_AT_ONCE", 1)
    for first, second in zip(together, AFAPredictor(4).predict(entries), strict=True):
        assert_allclose(first.forecast_array, second.forecast_array, rtol=1e-4)
    assert [np.mean(forecast.median) for forecast in together] == pytest.approx([50, 0, 100, 3, 25, 50], rel=0.2)
    assert "given zeros" in caplog.text


@pytest.mark.parametrize("field", ["feat_dynamic_real", "past_feat_dynamic_real", "feat_dynamic_cat"])
def test_dynamic_features_lower_the_error(field, benchmark_script):
    rng = np.random.default_rng(0)
    feature = rng.integers(4, size=200) if field.endswith("cat") else rng.normal(size=200)
    effect = np.array([0, 30, -20, 10])[feature] if field.endswith("cat") else 15 * feature
    target = cycle(200, 1) + np.roll(effect, 3 * field.startswith("past"))
    test_data = benchmark_script.split_as_gift_eval([{"start": START, "target": target, field: feature[None]}], 3, 5)
    used, unused = (
        benchmark_script.score_as_gift_eval(AFAPredictor(3, use_covariates=use), test_data, 7)["MAE[0.5]"]
        for use in (True, False)
    )
    assert used < 0.3 * unused


def test_a_model_trained_with_covariates_takes_them_in_order(tmp_path):
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1}
    covariates = {"covariate_names": ["price", "visits"], "num_past_covariates": 2, "num_future_covariates": 1}
    torch.manual_seed(0)
    model = AFAForTimeSeriesPrediction(AFAConfig(**sizes, **covariates))
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)  # some start at zero, which would hide the covariates
    model.save_pretrained(tmp_path)
    table = pd.DataFrame({"target": cycle(63), "price": cycle(63, 1, 5), "visits": cycle(63, 2, 3)})
    table.index = as_series(table["target"]).index
    expected = AFAPipeline.from_pretrained(tmp_path).predict_df(table[:60], table[60:][["price"]])

    entry = {"target": table["target"][:60], "feat_dynamic_real": [table["price"]]}
    found = forecast_one(AFAPredictor(3, tmp_path), **entry, past_feat_dynamic_real=[table["visits"][:60]])
    assert_allclose(found.median, expected["predictions"], rtol=1e-5)
    with pytest.raises(InputError, match=r"\['visits'\] in past_feat_dynamic_real"):
        forecast_one(AFAPredictor(3, tmp_path), **entry)


def test_the_older_evaluator_takes_the_predictor():
    dataset = PandasDataset({id: as_series(cycle(100, id)).to_period() for id in range(2)})
    forecasts, series = make_evaluation_predictions(dataset, AFAPredictor(7))
    assert Evaluator(num_workers=0)(series, forecasts)[0]["MASE"] < 0.3


def test_bad_input_names_its_cure():
    with pytest.raises(InputError, match="positive whole number"):
        AFAPredictor(0)
    with pytest.raises(InputError, match="has 50 steps, not 53"):
        forecast_one(AFAPredictor(3), target=cycle(50), feat_dynamic_real=cycle(50)[None])
    with pytest.raises(InputError, match="must be a pandas Period"):
        forecast_one(AFAPredictor(3), target=cycle(50), start="2024-01-01")
    with pytest.raises(InputError, match=r"cannot give 0\.001"):
        forecast_one(AFAPredictor(3, quantile_levels=[0.001]), target=cycle(50))


def test_a_serialized_predictor_needs_only_its_folder(tmp_path):
    shutil.copytree(pretrained_path("afa-tiny"), tmp_path / "model")
    predictor = AFAPredictor(7, tmp_path / "model", quantile_levels=[0.25], season_length=np.int64(5), upper_bound=52)
    predictor.serialize(tmp_path / "saved")
    shutil.rmtree(tmp_path / "model")
    loaded = Predictor.deserialize((tmp_path / "saved").rename(tmp_path / "moved"))
    before, after = (forecast_one(each, target=cycle(60)) for each in (predictor, loaded))
    assert after.forecast_keys == ["mean", "0.25"]
    assert_allclose(after.forecast_array, before.forecast_array)


# As the first release with this predictor wrote it. Never change it: users' folders hold the same.
FORMAT_1 = {
    "gluonts-config.json": {"model": "0.17.0", "gluonts": "0.17.0", "type": "afa_hf.integrations.gluonts.AFAPredictor"},
    "afa-predictor.json": {
        "format": 1,
        "prediction_length": 7,
        "quantile_levels": [0.1, 0.9],
        "use_covariates": True,
        "season_length": 5,
        "holidays": "DE",
        "kind": "level",
        "lower_bound": 45,
        "upper_bound": 55,
        "batch_size": 64,
    },
}


def test_the_first_format_keeps_opening_and_a_later_one_is_refused(tmp_path):
    shutil.copytree(pretrained_path("afa-tiny"), tmp_path / "checkpoint")
    for name, content in FORMAT_1.items():
        (tmp_path / name).write_text(json.dumps(content))
    settings = {"season": 5, "holidays": "DE", "kind": "level", "lower_bound": 45, "upper_bound": 55}
    # The times are named, since a horizon would count from the last reading that lies within the bounds.
    later = pd.DataFrame({"timestamp": as_series(cycle(67)).index[60:]})
    expected = AFAPipeline.from_pretrained("afa-tiny").predict_df(as_series(cycle(60)), later, **settings)
    assert_allclose(forecast_one(Predictor.deserialize(tmp_path), target=cycle(60))["0.9"], expected["0.9"])

    (tmp_path / "afa-predictor.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="Upgrade"):
        Predictor.deserialize(tmp_path)
