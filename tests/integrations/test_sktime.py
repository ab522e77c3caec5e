"""The sktime forecaster against `predict_df`. All of sktime's own checks are in `libraries/`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sktime.forecasting.base import ForecastingHorizon
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter
from sktime.utils.estimator_checks import check_estimator

from afa_hf import AFAPipeline
from afa_hf.errors import InputError
from afa_hf.integrations import windows
from afa_hf.integrations.sktime import AFAForecaster
from afa_hf.integrations.sktime_detector import AFADetector

DAYS = pd.date_range("2024-01-01", periods=200, name="day")


@pytest.fixture(scope="module")
def pipeline():
    return AFAPipeline.from_pretrained("afa-base")


def weekly(index, seed=0):
    noise = np.random.default_rng(seed).normal(size=len(index))
    return pd.Series(50 + 10 * np.sin(2 * np.pi * np.arange(len(index)) / 7) + noise, index, name="load")


def driven(lag=0):
    """A series, and the temperature and the category that move it."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"temperature": rng.normal(15, 8, 200), "offer": rng.choice(["none", "sale"], 200)}, DAYS)
    return weekly(DAYS) + 2 * X["temperature"].shift(lag) + 15 * (X["offer"] == "sale") * (not lag), X


def test_some_of_sktimes_own_checks():
    names = ["test_constructor", "test_valid_object_tags", "test_doctest_examples", "test_hierarchical_with_exogenous"]
    results = check_estimator(AFAForecaster(), raise_exceptions=True, tests_to_run=names, verbose=False)
    assert {name.partition("[")[0] for name in results} == set(names)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 75),
        pd.period_range("2010-01", periods=70, freq="M"),
        pd.date_range("2010-01-31", periods=70, freq="ME"),
        pd.date_range("2025-03-27 06:00", periods=70, freq="h", tz="Europe/Berlin"),
    ],
    ids=["integers", "periods", "month ends", "a change of the clocks"],
)
def test_a_gapped_horizon_after_missing_values_equals_the_pipelines(index, pipeline):
    y = weekly(index[:60]).mask(np.arange(60) % 9 == 5)
    expected = pipeline.predict_df(y, index[[60, 62, 69]], quantile_levels=[0.1, 0.5, 0.9])
    forecaster = AFAForecaster().fit(y, fh=[1, 3, 10])
    assert forecaster.predict().index.equals(index[[60, 62, 69]])
    assert_allclose(forecaster.predict(), expected["predictions"])
    assert_allclose(forecaster.predict_quantiles(alpha=[0.1, 0.9]), expected[["0.1", "0.9"]])
    assert_allclose(forecaster.predict_interval(coverage=0.8)["load", 0.8], expected[["0.1", "0.9"]])


def test_the_settings_reach_the_pipeline():
    y = weekly(DAYS).clip(45, 55)
    settings = {"holidays": "DE", "kind": "level", "lower_bound": 45, "upper_bound": 55}
    expected = AFAPipeline.from_pretrained("afa-tiny").predict_df(y, prediction_length=7, season=5, **settings)
    assert_allclose(AFAForecaster("afa-tiny", sp=5, **settings).fit(y).predict(range(1, 8)), expected["predictions"])


def test_the_widest_interval_is_that_of_the_models_levels():
    forecaster = AFAForecaster().fit(weekly(DAYS), fh=1)
    assert_allclose(forecaster.predict_interval(coverage=0.98), forecaster.predict_quantiles(alpha=[0.01, 0.99]))
    with pytest.raises(InputError, match=r"from 0\.01 to 0\.99"):
        forecaster.predict_interval(coverage=0.99)


def test_uneven_times_take_an_absolute_horizon(pipeline):
    y = weekly(DAYS).sample(120, random_state=0).sort_index()
    times = pd.DatetimeIndex(["2024-07-20 06:00", "2024-07-23"])
    forecaster = AFAForecaster().fit(y)
    assert_allclose(forecaster.predict(times), pipeline.predict_df(y, times)["predictions"])
    with pytest.raises(InputError, match="no fixed step"):
        forecaster.predict([1, 2])


def test_times_in_the_sample_are_forecast_from_earlier_readings_alone(pipeline):
    y = weekly(DAYS[:40])
    found = AFAForecaster().fit(y).predict([-39, -10, 0, 1])
    expected = [pipeline.predict_df(y[:end], prediction_length=1)["predictions"][0] for end in (29, 39, 40)]
    assert_allclose(found, [np.nan, *expected], rtol=1e-5)


def test_exogenous_data_lower_the_error_of_a_backtest():
    y, X = driven()
    folds = ExpandingWindowSplitter(fh=range(1, 8), initial_window=179, step_length=7)

    def error(X):
        scores = evaluate(AFAForecaster(), folds, y, X, scoring=MeanAbsoluteError(), error_score="raise")
        return scores["test_MeanAbsoluteError"].mean()

    assert error(X) < 0.5 * error(X[["temperature"]]) < 0.35 * error(None)


def test_exogenous_data_without_a_future_are_past_covariates(pipeline):
    y, X = driven(lag=3)
    history, X = y[:197], X[["temperature"]][:197]
    found = AFAForecaster().fit(history, X).predict([1, 2, 3])
    expected = pipeline.predict_df(X.assign(target=history), prediction_length=3, past_covariates="temperature")
    assert_allclose(found, expected["predictions"])
    without = AFAForecaster().fit(history).predict([1, 2, 3])
    assert (found - y[197:]).abs().mean() < 0.5 * (without - y[197:]).abs().mean()


def test_columns_of_y_and_X_may_have_the_same_numbers_for_names():
    y, X = driven()
    named = AFAForecaster().fit(y[:197], X[:197]).predict([1, 2, 3], X[197:])
    y, X = y.to_frame(0), X.set_axis([0, 1], axis="columns")
    assert_allclose(AFAForecaster().fit(y[:197], X[:197]).predict([1, 2, 3], X[197:])[0], named)


def test_exogenous_data_that_cannot_be_used_are_reported(caplog):
    y, X = driven()
    with pytest.raises(InputError, match="Give their history to fit"):
        AFAForecaster().fit(y[:190]).predict(1, X[190:])
    forecaster = AFAForecaster().fit(y[:190], X[:190])
    with pytest.raises(InputError, match="Index both in the same way"):
        forecaster.predict(1, X[190:].reset_index(drop=True))
    forecaster.predict(1, X[180:190])
    assert "X has no values for the times to forecast" in caplog.text


@pytest.mark.parametrize("labels", [["a", "b", "c"], [("north", 1), ("north", 2), ("south", 1)]], ids=["panel", "tree"])
def test_series_of_unequal_length_go_through_one_call_and_equal_their_own_forecasts(labels, monkeypatch):
    y, X = driven()
    ends = dict(zip(labels, (150, 190, 170), strict=True))
    targets = {label: pd.DataFrame({"load": y + end, "other": weekly(DAYS, end)})[:end] for label, end in ends.items()}
    past, future = (
        {label: X[:end] for label, end in ends.items()},
        {label: X[end:][:3] for label, end in ends.items()},
    )
    alone = {
        label: AFAForecaster().fit(targets[label], past[label]).predict_interval([1, 3], future[label])
        for label in labels
    }

    calls, predict_df = [], AFAPipeline.predict_df
    monkeypatch.setattr(AFAPipeline, "predict_df", lambda *a, **k: calls.append(1) or predict_df(*a, **k))
    forecaster = AFAForecaster().fit(pd.concat(targets), pd.concat(past))
    pd.testing.assert_frame_equal(forecaster.predict_interval([1, 3], pd.concat(future)), pd.concat(alone), rtol=1e-4)
    assert len(calls) == 1

    monkeypatch.setattr(windows, "MAX_ROWS_AT_ONCE", 200)
    pd.testing.assert_frame_equal(forecaster.predict_interval([1, 3], pd.concat(future)), pd.concat(alone), rtol=1e-4)
    assert len(calls) == 3


def test_a_series_with_absent_rows_takes_its_step_from_the_panel():
    rows = pd.concat([weekly(DAYS).reset_index().assign(shop=shop) for shop in "ab"], ignore_index=True).drop([3, 50])
    found = AFAForecaster().fit(rows.set_index(["shop", "day"])).predict([2])
    assert list(found.index) == [(shop, DAYS[-1] + pd.Timedelta(days=2)) for shop in "ab"]


def test_a_series_without_observations_is_nan_and_leaves_the_others_in_place():
    y = pd.concat({"a": weekly(DAYS) * np.nan, "b": weekly(DAYS)}).to_frame()
    found = AFAForecaster().fit(y).predict([1, 2])["load"]
    assert found["a"].isna().all()
    assert_allclose(found["b"], AFAForecaster().fit(weekly(DAYS)).predict([1, 2]))


def test_updating_equals_fitting_on_everything():
    y, X = driven()
    forecaster = AFAForecaster().fit(y[:150], X[:150]).update(y[140:196], X[140:196])
    forecaster.update(y.loc[[pd.Timestamp("2024-07-15")]], X[196:197])
    expected = AFAForecaster().fit(y[:197], X[:197]).predict([1, 2, 3], X[197:])
    pd.testing.assert_series_equal(forecaster.predict([1, 2, 3], X[197:]), expected, check_freq=False)


def test_updating_one_series_of_a_panel_leaves_the_others_whole():
    y = pd.concat({"a": weekly(DAYS[:60]), "b": weekly(DAYS, 1)}).to_frame()
    forecaster = AFAForecaster().fit(y.drop(y.index[50:60])).update(y[50:60])
    pd.testing.assert_frame_equal(forecaster.predict([1, 2]), AFAForecaster().fit(y).predict([1, 2]))


def test_a_cutoff_that_is_turned_back_hides_the_later_readings():
    y = weekly(DAYS)
    forecaster = AFAForecaster().fit(y).update(y[90:100])
    assert_allclose(forecaster.predict([1, 2]), AFAForecaster().fit(y[:100]).predict([1, 2]))


def test_clones_and_pickles_neither_hold_nor_reload_the_weights(monkeypatch):
    y, fh = weekly(DAYS), ForecastingHorizon([1, 2])
    forecaster = AFAForecaster().fit(y)
    expected = forecaster.predict(fh)
    monkeypatch.delattr(AFAPipeline, "from_pretrained")
    assert len(stored := pickle.dumps(forecaster)) < 20_000
    assert pickle.loads(stored).predict(fh).equals(expected)
    assert forecaster.clone().fit(y).predict(fh).equals(expected)


def test_the_detector_judges_new_readings_by_those_that_it_was_fitted_on():
    load = weekly(pd.date_range("2024-01-01", periods=400))
    load.iloc[305] += 60
    assert AFADetector().fit(load[:300]).predict(load[300:])["ilocs"].tolist() == [5]
