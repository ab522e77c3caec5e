import numpy as np
import pandas as pd
import pytest

from afa_hf.data.columns import Columns
from afa_hf.hub.checkpoints import TableSettings
from afa_hf.pipeline import forecasting
from afa_hf.pipeline.options import ForecastOptions

PLAIN = Columns("timestamp", ("target",))
LONG = Columns("timestamp", ("target",), "id")
UNINFORMED = TableSettings()
INFORMED = TableSettings(covariate_names=["price", "rain"], num_past_covariates=2, num_future_covariates=1)


def plan_forecast(config, df, columns, future=None, **options):
    return forecasting.plan_forecast(config, df, columns, future, ForecastOptions(**options)).futures


def at(*times, **columns):
    return pd.DataFrame({"timestamp": times, **columns})


@pytest.fixture
def shops():
    return pd.DataFrame({"id": [1, 1, 2, 2, 3], "timestamp": [0, 1, 0, 1, 0], "target": [1, 2, 3, 4, np.nan]})


@pytest.fixture
def sales():
    return at(0, 1, 2, 3, 4, target=[1, 2, 3, np.nan, np.nan], rain=[0, np.nan, 1, 0, 0], price=[5, 6, 7, 8, 9])


def test_a_series_without_observations_is_reported_and_left_out(shops, caplog):
    plan = plan_forecast(UNINFORMED, shops, LONG)
    assert [group.id for group in plan] == [1, 2]
    assert "no forecast, of 'target' in series 3" in caplog.text
    with pytest.raises(ValueError, match="nothing to forecast from"):
        plan_forecast(UNINFORMED, shops[4:], LONG)


def test_future_times_are_shared_or_matched_by_id(shops, caplog):
    shared = plan_forecast(UNINFORMED, shops, LONG, at(9, 2.5))
    assert [instants.tolist() for instants in shared.values()] == [[2.5, 9], [2.5, 9]]
    ((group, instants),) = plan_forecast(UNINFORMED, shops, LONG, at(5, 6, id=["2", "8"])).items()
    assert (group.id, instants.tolist()) == (2, [5])
    assert "No history, and so no forecast, for series 8" in caplog.text
    assert "No future times, and so no forecast, for series 1" in caplog.text


@pytest.mark.parametrize("time", ["2024-01-06 09:00", "2024-01-06 00:00Z"])
def test_future_times_are_read_in_the_zone_of_the_history(pipeline, hourly, time):
    result = pipeline.predict_df(hourly(zone="Asia/Tokyo"), at(time))
    assert str(result.timestamp[0]) == "2024-01-06 09:00:00+09:00"


@pytest.mark.parametrize(
    ("future", "horizon", "message"),
    [
        (at(pd.Timestamp("2024-02-01", tz="UTC")), None, "history has none"),
        (at(5), None, "both be dates"),
        (at(np.datetime64("9999-12-31")), None, "9999-12-31"),
        (at(pd.Timestamp("2200")), None, "limit"),
        (at(pd.Timestamp("2024-02-01")), 3, "only 1 future times"),
        (at(pd.Timestamp("2024-02-01"))[:0], None, "has none"),
        (None, 10**9, "limit"),
    ],
)
def test_impossible_futures(hourly, future, horizon, message):
    with pytest.raises(ValueError, match=message):
        plan_forecast(UNINFORMED, hourly(), PLAIN, future, horizon=horizon)


def test_a_horizon_stays_within_the_calendar(hourly):
    with pytest.raises(ValueError, match="reaches the year 12024"):
        plan_forecast(UNINFORMED, hourly(), PLAIN, horizon=10_000, freq="YS")


def test_too_large_a_result_is_refused_before_it_is_built():
    df = pd.DataFrame({"id": range(300), "timestamp": 0, "target": 1})
    with pytest.raises(ValueError, match="60,000,000 rows of forecast"):
        plan_forecast(UNINFORMED, df, LONG, horizon=200_000)


@pytest.mark.parametrize(
    ("df", "future", "message"),
    [
        (at(0, 1, 2, target=7), None, "bands of no width"),
        (at(0, 1, 2, target=[1, 2, 3]), at(2, 3), "not fitted"),
        (at(*range(20), 900, target=range(21)), None, "lone reading"),
    ],
)
def test_doubtful_requests_draw_a_warning(df, future, message, caplog):
    plan_forecast(UNINFORMED, df, PLAIN, future)
    assert message in caplog.text


def test_the_repeated_hour_of_autumn_is_still_the_future(hourly, caplog):
    plan_forecast(UNINFORMED, hourly(99, start="2024-10-23", zone="Europe/Berlin"), PLAIN)
    assert not caplog.text


@pytest.mark.parametrize(
    ("unit", "trained", "given", "expected"),
    [
        ("seconds", 7200, None, 7200),
        ("seconds", None, None, None),
        ("months", 12, None, 86400),
        ("seconds", 7200, 3, 10800),
    ],
)
def test_the_users_season_beats_the_checkpoints_which_beats_detection(hourly, unit, trained, given, expected):
    (group,) = plan_forecast(TableSettings(time_unit=unit, season_length=trained), hourly(), PLAIN, season=given)
    assert group.targets[0].profile.season == expected


def inputs_to(make_pipeline, *args, **kwargs):
    informed = make_pipeline(covariate_names=["price", "rain"], num_past_covariates=2, num_future_covariates=1)
    inputs = {}
    informed.model.register_forward_pre_hook(lambda _, __, given: inputs.update(given), with_kwargs=True)
    informed.predict_df(*args, **kwargs)
    return inputs


def test_covariates_take_the_models_order_and_the_tables_tail(make_pipeline, sales):
    inputs = inputs_to(make_pipeline, sales, covariates=["rain", "price"], prediction_length=2)
    assert inputs["past_covariates"][0, 0].tolist() == [5, 0]
    assert (inputs["future_times"].tolist(), inputs["future_covariates"].tolist()) == ([[3, 4]], [[[8], [9]]])


def test_future_covariates_come_first_from_the_future_table(make_pipeline, sales, caplog):
    inputs = inputs_to(make_pipeline, sales, at(3, 4, 5, price=[1, np.nan, np.nan]))
    np.testing.assert_array_equal(inputs["future_covariates"].ravel(), [1, 9, np.nan])
    assert "'price' is unknown at 1 of 3" in caplog.text


def test_covariates_reach_the_model_and_their_gaps_are_masked(make_pipeline, sales):
    informed = make_pipeline(covariate_names=["price", "rain"], num_past_covariates=2, num_future_covariates=1)
    cheap, dear = (informed.predict_df(sales, at(3, price=[price])).predictions[0] for price in (1, 9))
    assert abs(cheap - dear) > 1e-4


def test_covariates_that_do_not_fit_the_model_are_refused(sales):
    with pytest.raises(ValueError, match="afa train --covariates"):
        plan_forecast(INFORMED, sales.assign(wind=1.0), Columns("timestamp", ("target",), None, ("wind",)))
    with pytest.raises(ValueError, match=r"needs the covariates .*'rain'"):
        plan_forecast(INFORMED, sales.drop(columns="rain"), PLAIN)
    with pytest.raises(ValueError, match="future values of 'price'"):
        plan_forecast(INFORMED, sales[:3], PLAIN)
