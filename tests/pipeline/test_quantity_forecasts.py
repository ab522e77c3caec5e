import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

from afa_hf import AFAPipeline, backtest, pretrained_path
from afa_hf.errors import InputError
from afa_hf.transforms.distributions import QuantileKnots

LEVELS = ["0.1", "0.5", "0.9"]
HOURS = pd.date_range("2025-01-01", periods=24 * 22, freq="h")
USE = np.random.default_rng(0).gamma(4, 0.25, len(HOURS)) * np.where(HOURS.hour >= 17, 3, 1)
METER = 9000 + USE.cumsum()


@pytest.fixture(scope="module")
def shipped():
    return AFAPipeline.from_pretrained(pretrained_path())


@pytest.fixture
def gaussian(pipeline, monkeypatch):
    """A pipeline whose model says that every step is normal, with mean 10 and deviation 2."""

    def run_forecaster(model, requests, batch_size, draws):
        levels = model.config.quantile_levels
        knots = norm.ppf(levels, 10, 2)
        return [QuantileKnots(one.series, one.future, np.tile(knots, (len(one.future), 1)), levels) for one in requests]

    monkeypatch.setattr("afa_hf.pipeline.forecasting.run_forecaster", run_forecaster)
    return pipeline


def table(values, times=HOURS):
    return pd.DataFrame({"timestamp": times[: len(values)], "target": values})


def noise(length, start="2024-01-01", freq="D", zone=None):
    times = pd.date_range(start, periods=length, freq=freq, tz=zone)
    return table(np.random.default_rng(0).normal(10, 2, length), times)


def meters():
    rng, past = np.random.default_rng(1), METER[:-48]
    hours = np.arange(len(METER))
    uneven = np.append(np.sort(rng.uniform(0, len(past) - 1, 400)), len(past) - 1)
    each_unit = np.append(np.interp(np.arange(9002, past[-1]), METER, hours), len(past) - 1)
    rounded = table(np.floor(past / 5) * 5)

    def read_at(at):
        return table(np.interp(at, hours, METER), HOURS[0] + pd.to_timedelta(at, "h").round("s"))

    return {
        "plain": table(past),
        "resets": table(past - np.select([hours > 440, hours > 100], [METER[440], METER[100]])[:-48]),
        "reset at the last reading": table(np.append(past[:-1], 0)),
        "one roll-over": table(past % 500),
        "drop-outs": table(np.where(hours[:-48] % 97 == 80, 0, past)),
        "outage": table(past).drop(range(380, 440)),
        "uneven": read_at(uneven),
        "logged at each unit": read_at(each_unit),
        "rounded": rounded,
        "rounded, changes only": rounded[rounded.target.diff().ne(0) | (rounded.index == len(past) - 1)],
        "read by day only": table(past)[HOURS[:-48].hour >= 8],
    }


@pytest.mark.parametrize("case", meters())
def test_a_meter_goes_on_from_its_last_reading_at_its_rate(shipped, case):
    df = meters()[case]
    result = shipped.predict_df(df, HOURS[-48:], mean=True)
    risen = result[[*LEVELS, "mean"]].to_numpy() - df.target.iloc[-1]
    assert (risen[0] >= 0).all()
    assert (np.diff(risen, axis=0) >= 0).all()
    assert risen[-1, 1] == pytest.approx(48 * USE.mean(), rel=0.25)


def test_a_total_adds_up_its_rises(gaussian):
    df = noise(500).assign(target=lambda df: df.target.cumsum())
    last = gaussian.predict_df(df, prediction_length=9, mean=True).iloc[-1]
    assert last["mean"] - df.target.iloc[-1] == pytest.approx(90, abs=0.1)
    assert last["0.9"] - last["0.1"] == pytest.approx(2 * norm.ppf(0.9) * 2 * 3, rel=0.2)
    weeks = gaussian.predict_df(df, prediction_length=14, sum_over="1 week")
    np.testing.assert_allclose(weeks.predictions, [70, 70], atol=0.1)


def test_a_smooth_total_is_the_level_forecast_kept_from_falling(shipped):
    df = table(1e6 * 1.003 ** np.arange(120), pd.date_range("2000", periods=120, freq="MS"))
    level, total = (shipped.predict_df(df, prediction_length=24, kind=kind)[LEVELS] for kind in ("level", "total"))
    np.testing.assert_allclose(total, level.clip(lower=df.target.iloc[-1]).cummax(), rtol=1e-6)
    years = shipped.predict_df(df, prediction_length=24, sum_over="1 year", kind="total").predictions
    assert years.sum() == pytest.approx(total["0.5"].iloc[-1] - df.target.iloc[-1], rel=0.2)


@pytest.mark.parametrize("kind", ["total", "angle"])
@pytest.mark.parametrize("values", [[5], [5, 5], [5, 8], [8, 0], [3, np.nan, 4, 1, 2], [9, 7, 5, 3]], ids=str)
def test_a_declared_kind_takes_any_history(pipeline, kind, values):
    quantiles = pipeline.predict_df(values, kind=kind)[LEVELS].to_numpy()
    assert (np.diff(quantiles) >= 0).all()
    assert kind == "angle" or (quantiles >= values[-1]).all()


@pytest.mark.parametrize("start", ["2024-03-10 12:00", "2024-10-06 12:00"])
def test_a_meter_rises_through_a_clock_change(pipeline, start):
    df = table(METER, pd.date_range(start, periods=len(METER), freq="h", tz="Europe/Berlin"))
    for history in (df[:480], df):
        result = pipeline.predict_df(history, prediction_length=48)
        assert (np.diff(result.predictions, prepend=history.target.iloc[-1]) >= 0).all()


@pytest.mark.parametrize("bearing", [0, 20, 180, 355])
def test_turning_the_compass_turns_the_forecast(pipeline, bearing):
    wander = 25 * np.sin(np.arange(200) / 15) + np.random.default_rng(0).normal(0, 5, 200)
    line = pipeline.predict_df(table(wander), kind="level")
    circle = pipeline.predict_df(table((bearing + wander) % 360), kind="angle")
    np.testing.assert_allclose(circle.predictions, (line.predictions + bearing) % 360, atol=1e-3)
    np.testing.assert_allclose(circle["0.9"] - circle["0.1"], line["0.9"] - line["0.1"], atol=1e-3)


def test_each_target_and_series_has_its_own_kind_whatever_its_company(pipeline):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"timestamp": HOURS, "kwh": METER, "wind": rng.normal(0, 9, len(HOURS)) % 360, "use": USE})
    df.loc[500:, "kwh"] = np.nan
    both = pd.concat([df.assign(id="a"), df[:300].assign(id="b", kwh=USE[:300])])
    state = torch.get_rng_state()
    together = pipeline.predict_df(both, id_column="id", season=24, mean=True, related=False)
    assert torch.equal(state, torch.get_rng_state())
    for (id, name), rows in together.groupby(["id", "target_name"]):
        alone = pipeline.predict_df(both[both.id == id], rows[["timestamp"]], target=name, season=24, mean=True)
        np.testing.assert_allclose(rows[[*LEVELS, "mean"]], alone[[*LEVELS, "mean"]], rtol=1e-4)


def test_the_mean_respects_the_bounds(gaussian):
    result = gaussian.predict_df(noise(50).eval("target = target - 9"), mean=True, upper_bound=10)
    assert list(result)[2:5] == ["predictions", "mean", "0.1"]
    np.testing.assert_allclose(result["mean"], 10 - 2 * norm.pdf(0), atol=0.01)
    assert (result["0.9"] == 10).all()


def test_sparse_sales_stay_non_negative_and_their_means_add_up(shipped):
    rng = np.random.default_rng(0)
    sales = (rng.random((12, 400)) < 0.3) * (1 + rng.poisson(1, (12, 400)))
    df = pd.DataFrame({"id": np.repeat(range(12), 400), "timestamp": np.tile(range(400), 12), "target": sales.ravel()})
    days, weeks = (
        shipped.predict_df(df, id_column="id", prediction_length=28, mean=True, sum_over=over) for over in (None, 7)
    )
    assert days["0.1"].min() == 0
    assert days["mean"].mean() == pytest.approx(0.6, rel=0.25)
    assert weeks["mean"].sum() == pytest.approx(days["mean"].sum())


def test_the_band_of_a_sum_is_wider_where_errors_persist(gaussian):
    independent = noise(600)
    persistent = independent.assign(target=(independent.target - 10).cumsum())
    widths = [
        np.ptp(gaussian.predict_df(df, prediction_length=16, sum_over=16, season="none")[LEVELS].to_numpy())
        for df in (independent, persistent)
    ]
    band = 2 * norm.ppf(0.9) * 2
    assert widths[0] == pytest.approx(4 * band, rel=0.25)
    assert 10 * band < widths[1] < 16 * band


@pytest.mark.parametrize(
    ("df", "horizon", "period", "counts"),
    [
        (noise(31, "2023-12-01"), "3 months", "1 month", [31, 29, 31]),
        (noise(30, "2023-06-01"), "3 months", "MS", [31, 31, 30]),
        (noise(30), 17, "1 week", [7, 7]),
        (noise(30), None, "4 weeks", [28]),
        (noise(30, freq="B"), "2 weeks", "1 week", [5, 5]),
        (noise(24, freq="MS"), "1 year", "QS", [3] * 4),
        (noise(48, "2024-10-24", "h", "Europe/Berlin"), "2 days", "1 day", [24, 25]),
        (noise(48, "2024-03-28", "h", "Europe/Berlin"), "2 days", "1 day", [24, 23]),
        (noise(24 * 21, freq="h").query("9 <= timestamp.dt.hour < 17"), "2 days", "1 day", [8, 8]),
    ],
)
def test_periods_are_whole_and_follow_the_calendar(gaussian, df, horizon, period, counts):
    result = gaussian.predict_df(df, prediction_length=horizon, sum_over=period, mean=True)
    np.testing.assert_allclose(result["mean"], 10 * np.array(counts))
    steps = gaussian.predict_df(df, prediction_length=sum(counts)).timestamp
    assert list(result.timestamp) == list(steps[np.cumsum([0, *counts[:-1]])])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"sum_over": "1h"}, "shorter than one step"), ({"sum_over": 7, "kind": "angle"}, "no total")],
)
def test_impossible_sums(pipeline, options, message):
    with pytest.raises(InputError, match=message):
        pipeline.predict_df(noise(30), **options)


def test_a_backtest_is_not_misled_by_resets_wraps_or_closed_hours(shipped):
    reset = table(METER - np.where(np.arange(len(METER)) > 510, METER[510], 0))
    assert backtest(shipped, reset, prediction_length=24, origins=3)["mae"].max() < 50
    wind = table(np.random.default_rng(0).normal(0, 9, 200) % 360)
    assert backtest(shipped, wind, prediction_length=6, origins=3)["mae"].max() < 20
    shop = table(USE).query("9 <= timestamp.dt.hour < 17")
    assert backtest(shipped, shop, prediction_length="1 day", origins=3)["readings"].tolist() == [24] * 3


def test_totals_are_of_their_own_periods_beside_targets_that_are_empty_or_run_further(shipped):
    df = pd.DataFrame({"timestamp": HOURS, "kwh": np.where(np.arange(len(HOURS)) < 480, METER, np.nan), "use": USE})
    options = {"sum_over": "1 day", "mean": True, "related": False}
    days = shipped.predict_df(df.assign(empty=np.nan), target=["empty", "kwh", "use"], **options)
    assert list(days.target_name) == ["kwh", "use"]
    np.testing.assert_allclose(days["mean"], 24 * USE.mean(), rtol=0.15)
