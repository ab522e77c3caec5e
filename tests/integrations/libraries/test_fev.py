import fev
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, AFAPipeline
from afa_hf.integrations.fev import AFAForecastingModel

DAYS = pd.date_range("2024-01-01", periods=200)


@pytest.fixture
def table():
    """Sales follow the price and the offer on the day, and the visits three days before."""
    rng, parts = np.random.default_rng(0), []
    for id, length in {"b": 200, "a10": 170, "a9": 185}.items():
        price, visits = rng.normal(10, 2, length), rng.normal(100, 10, length)
        offer = rng.choice(["none", "sale"], length)
        week = 5 * np.sin(2 * np.pi * np.arange(length) / 7)
        sales = week - 5 * price + 20 * (offer == "sale") + np.roll(visits, 3) + rng.normal(size=length)
        columns = {"sales": sales, "returns": rng.lognormal(size=length), "price": price, "visits": visits}
        parts.append(pd.DataFrame({"id": id, "timestamp": DAYS[:length], "offer": offer, "town": id[0], **columns}))
    return pd.concat(parts, ignore_index=True)


@pytest.fixture
def pose(tmp_path):
    def pose(table, **settings):
        table.to_parquet(tmp_path / "set.parquet")
        settings = {"horizon": 3, "target": "sales", "quantile_levels": [0.1, 0.9]} | settings
        task = fev.Task(dataset_path=str(tmp_path / "set.parquet"), **settings)
        task.load_full_dataset(num_proc=1)
        return task

    return pose


@pytest.mark.parametrize("name", ["plain", "uci_air_quality"], ids=["series", "targets with gaps"])
def test_fevs_scores_equal_those_of_the_benchmark_script(name, benchmark_script):
    rng = np.random.default_rng(0)
    seasons = np.array([7, 7, 12])[:, None]
    values = 20 + seasons * np.sin(2 * np.pi * np.arange(200) / seasons) + rng.normal(size=(3, 200))
    if name != "plain":
        values[rng.random(values.shape) < 0.1] = np.nan
    table = pd.DataFrame({"id": np.repeat(list("cab"), 200), "timestamp": np.tile(DAYS, 3), "target": values.ravel()})
    task = pd.Series({"set": name, "bench": "fev", "task": name, "horizon": 14, "season": 7, "windows": 3})
    found = benchmark_script.compare(table, task, "afa-small")
    assert found["mase"] < 1
    assert abs(found["mase / published.py - 1"]) < 1e-5
    assert abs(found["quantile_loss / published.py - 1"]) < 1e-5


@pytest.mark.parametrize(("metric", "point"), [("MASE", "predictions"), ({"name": "rmse"}, "mean")])
def test_several_targets_with_covariates_equal_the_pipelines(metric, point, table, pose, pipeline):
    roles = {"known_dynamic_columns": ["offer", "price"], "past_dynamic_columns": ["visits"]}
    task = pose(table, target=["sales", "returns"], eval_metric=metric, static_columns=["town"], **roles)
    [found] = AFAForecastingModel().fit_predict(task)

    is_future = table.groupby("id").cumcount(ascending=False) < 3
    past, future = table[~is_future], table.loc[is_future, ["id", "timestamp", "offer", "price"]]
    settings = {"id_column": "id", "covariates": ["offer", "price"], "past_covariates": "visits", "mean": True}
    for target in ("sales", "returns"):
        rows = pipeline.predict_df(past, future, target=target, **settings).sort_values(["id", "timestamp"])
        for ours, theirs in {"predictions": point, "0.1": "0.1", "0.9": "0.9"}.items():
            assert_allclose(np.ravel(found[target][ours]), rows[theirs], rtol=1e-4)


def test_a_model_that_mixes_channels_is_given_the_targets_together(table, pose, tmp_path):
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1}
    torch.manual_seed(0)
    model = AFAForTimeSeriesPrediction(AFAConfig(**sizes, channel_mixing=True))
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)  # some start at zero, which would hide the mixing
    model.save_pretrained(tmp_path / "model")
    table, targets = table[table["id"] == "b"], ["returns", "sales"]
    [found] = AFAForecastingModel(tmp_path / "model").fit_predict(pose(table, target=targets))

    predict_df = AFAPipeline.from_pretrained(tmp_path / "model").predict_df
    together, alone = (predict_df(table[:-3], prediction_length=3, target=each)[-3:] for each in (targets, "sales"))
    assert_allclose(found["sales"]["predictions"][0], together["predictions"], rtol=1e-5)
    assert not np.allclose(together["predictions"], alone["predictions"], rtol=1e-4)


def test_known_and_past_covariates_each_lower_the_error(table, pose):
    def error(use_covariates=True, **roles):
        task = pose(table, num_windows=3, **roles)
        predictions = AFAForecastingModel(use_covariates=use_covariates).fit_predict(task)
        return task.evaluation_summary(predictions, model_name="afa")["test_error"]

    known, past = {"known_dynamic_columns": ["offer", "price"]}, {"past_dynamic_columns": ["visits"]}
    assert error(**known, **past) < 0.5 * error(**known) < 0.4 * error()
    assert error(False, **known, **past) == error()


def test_a_series_without_a_past_does_not_stop_the_task(table, pose, caplog):
    table.loc[(table["id"] == "a9") & (table["timestamp"] < DAYS[182]), "sales"] = np.nan
    task = pose(table)
    predictions = AFAForecastingModel().fit_predict(task)
    assert [any(row) for row in predictions[0]["sales"]["predictions"]] == [True, False, True]
    assert np.isfinite(task.evaluation_summary(predictions, model_name="afa")["test_error"])
    assert "given zeros" in caplog.text


def test_fev_finds_the_model_by_name_and_is_told_its_time(table, pose):
    model = fev.ForecastingModel.get_model_cls("afa")(model_path="afa-tiny")
    assert len(model.fit_predict(pose(table, quantile_levels=[], num_windows=2))) == 2
    assert model.inference_time > model.training_time == 0
