"""GluonTS, fev and statsforecast each still forecast with a model of their own, in the process that runs ours."""

import fev
import numpy as np
import pandas as pd
import pytest
from gluonts.dataset.pandas import PandasDataset
from gluonts.model.seasonal_naive import SeasonalNaivePredictor
from statsforecast import StatsForecast
from statsforecast.models import AutoETS

WEEK = np.array([10.0, 12.0, 15.0, 14.0, 18.0, 30.0, 25.0])
NOISE = np.random.default_rng(0).normal(scale=0.1, size=140)
TABLE = pd.DataFrame({"unique_id": "a", "ds": pd.date_range("2024-01-01", periods=140), "y": np.tile(WEEK, 20) + NOISE})


def test_ours_and_statsforecasts_forecasts_join(pipeline):
    theirs = StatsForecast([AutoETS(season_length=7)], freq="D").forecast(df=TABLE, h=7)
    both = theirs.merge(pipeline.predict_df(TABLE, prediction_length=7), on=["unique_id", "ds"])
    assert both["AutoETS"].to_numpy() == pytest.approx(WEEK, abs=1)
    assert both["predictions"].to_numpy() == pytest.approx(WEEK, abs=1)


def test_gluonts_forecasts():
    dataset = PandasDataset(TABLE.set_index("ds")[["y"]], target="y", freq="D")
    [forecast] = SeasonalNaivePredictor(prediction_length=7, season_length=7).predict(dataset)
    assert forecast.mean == pytest.approx(WEEK, abs=1)


def test_fev_scores_a_forecast(tmp_path):
    TABLE.set_axis(["id", "timestamp", "target"], axis="columns").to_parquet(path := tmp_path / "set.parquet")
    task = fev.Task(dataset_path=str(path), horizon=7, eval_metric="MAE")
    task.load_full_dataset(num_proc=1)
    past, _ = task.get_window(0).get_input_data()
    summary = task.evaluation_summary([[{"predictions": past[0]["target"][-7:]}]], model_name="seasonal naive")
    assert summary["test_error"] == pytest.approx(np.abs(NOISE[-7:] - NOISE[-14:-7]).mean(), rel=1e-3)
