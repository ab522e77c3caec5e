import numpy as np
import pandas as pd
import pytest
import torch

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.data.columns import find_columns
from afa_hf.data.provenance import TrainingRecord, training_marks
from afa_hf.data.series import split_series
from afa_hf.evaluation import metrics
from afa_hf.evaluation.backtest import backtest, plan_trials
from afa_hf.evaluation.baselines import naive, seasonal_naive
from afa_hf.pipeline.batching import forecast_series

UNTRAINED = TrainingRecord(None)


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    return AFAForTimeSeriesPrediction(AFAConfig(hidden_size=16, num_attention_heads=2, num_hidden_layers=1))


def as_series(values, season=None):
    table = pd.DataFrame({"time": np.arange(len(values)), "level": values})
    return split_series(table, find_columns(table, time="time", target=["level"]), season=season)[0]


def test_metrics_agree_with_values_worked_by_hand_and_skip_missing_targets():
    targets, forecasts = np.array([2, np.nan, -6]), np.array([1.0, 50, -3])
    assert metrics.mean_absolute_error(forecasts, targets) == 2
    assert metrics.mean_squared_error(forecasts, targets) == 5
    assert metrics.mean_absolute_scaled_error(forecasts, targets, np.array([2, 1, 1])) == 1.75
    assert metrics.coverage(forecasts - 1, forecasts + 1, targets) == 0.5
    assert metrics.weighted_quantile_loss(forecasts[:, None], targets, [0.9]) == pytest.approx(2 * (0.9 + 0.3) / 8)


def test_seasonal_naive_looks_past_a_missing_reading():
    times = np.array([0.0, 1, 2, 3, 5])
    assert seasonal_naive(times, 10 * times, np.array([6.0, 7, 8, 9]), [0.5], 3, 1)[:, 0].tolist() == [30, 10, 50, 30]


def test_naive_bands_are_those_of_a_random_walk():
    times = np.arange(0, 20_000.0, 2)
    values = np.random.default_rng(0).normal(scale=2**0.5, size=len(times)).cumsum()
    upper = naive(times, values, times[-1] + np.array([1, 9]), [0.8413])[:, 0]
    np.testing.assert_allclose(upper - values[-1], [1, 3], rtol=0.03)


def test_the_baselines_score_as_they_must_on_a_line(model):
    scores = backtest(model, [as_series(np.arange(100.0) + 5, season=4)], 4).set_index("method")
    assert scores.loc[["naive", "seasonal_naive"], ["mae", "mase"]].to_numpy().tolist() == [[2.5, 0.625], [4, 1]]
    assert scores["readings"].tolist() == [80] * 3


def test_only_observed_targets_are_scored_and_counted(model):
    values = np.sin(np.arange(100.0))
    values[[*range(40, 70), 80, 81]] = np.nan
    trials = plan_trials(as_series(values), 5, 100, UNTRAINED)
    lasts = [int(trial.request.series.times[-1]) for trial in trials]
    scores = backtest(model, [as_series(values)], 5, origins=100)
    assert scores["readings"].tolist() == [sum(np.isfinite(values[last + 1 : last + 6]).sum() for last in lasts)] * 3
    assert scores.notna().all(axis=None)


def test_later_readings_cannot_change_an_earlier_forecast(model):
    def first_forecast(series):
        trials = plan_trials(series, 3, 100, UNTRAINED, redetect_season=True)
        return forecast_series(model, [trials[0].request], [0.5])[0]

    values = np.random.default_rng(0).normal(size=300)
    changed = np.concatenate([values[:180], 1e6 * np.sin(np.arange(120) * np.pi / 3)])
    np.testing.assert_array_equal(first_forecast(as_series(changed, season=6)), first_forecast(as_series(values)))


def test_a_trained_series_is_recognised_by_its_readings():
    values = np.random.default_rng(0).normal(size=200)
    series = as_series(values)
    record = TrainingRecord(training_marks(series.instants[:180], values[:180]))
    assert plan_trials(series, 5, 100, record)[0].request.future_times[0] == 180
    assert plan_trials(series.take(slice(50, 170)), 5, 100, record) == []
    assert plan_trials(as_series(-values), 5, 100, record)[0].request.future_times[0] == 120
