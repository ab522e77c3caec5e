"""A guess about the data never flips an answer silently."""

import numpy as np
import pandas as pd
import pytest

from afa_hf import AFAPipeline, pretrained_path
from afa_hf.errors import InputError
from afa_hf.transforms import totals

LEVELS, SEEDS = ["0.1", "0.5", "0.9"], range(3)
FAMILIES = {
    "meter": lambda rng: 5000 + rng.gamma(2, 5, 120).cumsum(),
    "growth": lambda rng: 1000 * 1.02 ** np.arange(40) * rng.normal(1, 0.003, 40),
    "walk": lambda rng: 100 + rng.normal(0.5, 1, 120).cumsum(),
    "counts": lambda rng: rng.poisson(np.resize([2, 4, 90, 290, 120, 30, 3], 120)),
    "wind": lambda rng: rng.normal(10, 20, 120) % 360,
    "humidity": lambda rng: rng.normal(92, 6, 120).round().clip(max=100),
}


@pytest.fixture(scope="module")
def shipped():
    return AFAPipeline.from_pretrained(pretrained_path())


def series(values, name="y", freq="D"):
    return pd.Series(np.asarray(values, float), pd.date_range("2024", periods=len(values), freq=freq), name=name)


def panel(histories, name="y"):
    return pd.concat(series(values, name).rename_axis("time").reset_index().assign(id=id) for id, values in histories)


def bands(pipeline, histories, name="y", **options):
    """(series, levels), three steps ahead."""
    result = pipeline.predict_df(panel(enumerate(histories), name), id_column="id", prediction_length=3, **options)
    return result[LEVELS].to_numpy()[2::3]


def drawn(family):
    return [FAMILIES[family](np.random.default_rng(seed)).astype(float) for seed in SEEDS]


def assert_within_the_band(first, second, family):
    """The wider of the two, since the model itself answers a large reading in a short history with a large move."""
    moved = np.abs(first[:, 1] - second[:, 1])
    moved = np.minimum(moved, 360 - moved) if family == "wind" else moved
    assert (moved <= np.maximum(np.ptp(first, axis=1), np.ptp(second, axis=1))).all()


def warnings(caplog):
    return [record.message for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("family", FAMILIES)
def test_one_more_reading_moves_the_median_less_than_the_band_is_wide(shipped, family):
    """The short histories span the lengths at which a guess starts to win."""
    pairs = [(values[:length], values[: length + 1]) for values in drawn(family) for length in (*range(8, 22), 38)]
    at = pd.DataFrame(
        {"id": range(len(pairs)), "time": [series(long).index[-1] + pd.Timedelta("7D") for _, long in pairs]}
    )
    before, after = (
        shipped.predict_df(panel(enumerate(side)), at, id_column="id")[LEVELS].to_numpy()
        for side in zip(*pairs, strict=True)
    )
    assert_within_the_band(before, after, family)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_name_moves_the_median_less_than_the_band_is_wide(shipped, family):
    plain = bands(shipped, drawn(family))
    for name in ("meter kWh", "revenue", "wind direction", "humidity %"):
        assert_within_the_band(plain, bands(shipped, drawn(family), name), family)


def test_other_ids_do_not_move_a_forecast(shipped):
    histories = [drawn(family)[0] for family in FAMILIES] + [np.full(50, 99), np.append(drawn("wind")[0] / 99, -999)]
    alone = np.concatenate([bands(shipped, [values]) for values in histories])
    np.testing.assert_allclose(bands(shipped, histories), alone, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_no_single_bad_reading_makes_a_forecast_explode(shipped, family):
    damaged = [
        np.where(np.arange(len(values)) == row % len(values), factor * values.max(), values)
        for values in drawn(family)
        for row in (0, 20, -2, -1)
        for factor in (-1, 0, 1.2, 10, 1000)
    ]
    least, most = (np.array([extreme(values) for values in damaged]) for extreme in (np.min, np.max))
    median, slack = bands(shipped, damaged)[:, 1], (most - least) / 2
    assert ((least - slack <= median) & (median <= most + slack)).all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("length", [8, 20, 40])
def test_a_wild_reading_leaves_no_trace_of_its_size(shipped, family, length):
    histories = [values[:length] for values in drawn(family) for _ in range(8)]
    rows_and_factors = [(row, factor) for row in (0, length // 2, length - 2, length - 1) for factor in (-1e3, 1e3)]
    damaged = [
        np.where(np.arange(length) == row, factor * values.max(), values)
        for values, (row, factor) in zip(histories, rows_and_factors * len(SEEDS), strict=True)
    ]
    assert (np.abs(bands(shipped, damaged)).max(axis=1) < 10 * np.max(histories, axis=1)).all()


def test_a_close_call_widens_the_band_and_refuses_to_sum(shipped, caplog):
    readings = series(5000 + np.random.default_rng(0).normal(240, 25, 14).cumsum(), freq="MS")
    found, level, total = (shipped.predict_df(readings, kind=kind)[LEVELS] for kind in (None, "level", "total"))
    np.testing.assert_allclose(found["0.5"], total["0.5"])
    np.testing.assert_allclose(found["0.1"], np.minimum(level["0.1"], total["0.1"]))
    np.testing.assert_allclose(found["0.9"], np.maximum(level["0.9"], total["0.9"]))
    assert "only just ahead of a level" in warnings(caplog)[0]
    with pytest.raises(InputError, match=r"kind is level or total.*kind='"):
        shipped.predict_df(readings, sum_over=3)


def test_the_guesses_of_a_table_share_one_warning(shipped, caplog):
    bands(shipped, [drawn(family)[0] for family in ("meter", "wind", "walk", "humidity")])
    (warning,) = warnings(caplog)
    assert all(guess in warning for guess in ("a running total", "an angle", "never above 100"))


def test_a_reset_at_a_level_recurs_and_is_no_loss_to_a_sum(shipped):
    readings = series(np.random.default_rng(0).gamma(16, 0.125, 250).cumsum() % 90)
    median = shipped.predict_df(readings, prediction_length=60).predictions
    assert 75 < median.max() < 91
    assert median[median.argmax() :].min() < 15
    assert shipped.predict_df(readings, sum_over=60).predictions.item() == pytest.approx(120, rel=0.1)


@pytest.mark.parametrize(("factor", "warning"), [(2, "The last reading jumps"), (10, "many times as large")])
def test_a_total_goes_on_from_before_a_last_reading_that_jumps(shipped, caplog, factor, warning):
    values = drawn("meter")[0]
    assert bands(shipped, [np.append(values, factor * values[-1])])[0, 1] == pytest.approx(values[-1] + 40, abs=20)
    assert warning in caplog.text


def test_an_implausible_forecast_falls_back_to_the_plain_reading(shipped, caplog, monkeypatch):
    values, plain_form = drawn("meter")[0], totals.plain_form
    monkeypatch.setattr(totals, "plain_form", lambda *args: (plain_form(*args)[0], 1e4 * plain_form(*args)[1]))
    expected = bands(shipped, [values], kind="level").clip(min=values[-1])
    np.testing.assert_allclose(bands(shipped, [values]), expected, rtol=1e-3)
    assert "left all that the history makes plausible" in caplog.text


def test_a_detected_bound_leaves_the_band_a_width(shipped):
    values = np.append(np.linspace(20, 99, 60), [100] * 3)
    found = shipped.predict_df(series(values, "humidity"), prediction_length=24)
    assert found["0.9"].max() == 100
    assert (found["0.1"] < found["0.9"]).all()


def test_kinds_and_bounds_are_given_by_target(shipped, caplog):
    rng = np.random.default_rng(0)
    df = pd.concat([series(rng.normal(95, 3, 60), "humidity"), series(rng.normal(1013, 3, 60), "pressure")], axis=1)
    with pytest.raises(InputError, match=r"60 of the 60 readings of 'pressure'.*'COLUMN': 100"):
        shipped.predict_df(df, upper_bound=100)
    with pytest.raises(InputError, match="'wind', which is no target"):
        shipped.predict_df(df, kind={"wind": "angle"})
    found = shipped.predict_df(df, upper_bound={"humidity": 98}).groupby("target_name")["0.9"].max()
    assert found["humidity"] <= 98 < 1000 < found["pressure"]
    assert f"{(df.humidity > 98).sum()} cell(s) of 'humidity'" in caplog.text


@pytest.mark.parametrize(
    ("value", "rows", "options", "is_left_out"),
    [
        (-127, range(100, 130), {}, True),
        (-127, range(100, 130), {"keep_values": -127}, False),
        (850, range(100, 130), {}, True),
        (-50, [100], {"lower_bound": -40}, True),
        (0, range(100, 130), {}, False),  # switched off
        (850, np.flatnonzero(np.arange(300) % 24 < 8), {}, False),  # switched on every day
    ],
)
def test_impossible_readings_are_left_out(shipped, value, rows, options, is_left_out):
    values = 20 + np.random.default_rng(0).normal(0, 1, 300)
    values[rows] = value
    observed = shipped.filter_df(series(values, freq="h"), **options)["observed"]
    assert observed.isna().sum() == is_left_out * len(rows)


def test_a_series_that_ends_early_is_named(shipped, caplog):
    values = drawn("walk")[0]
    bands(shipped, [values, values[:-1], values[:60], values])
    (warning,) = warnings(caplog)
    assert "other dates: 'y' in series 2." in warning


def test_a_covariate_far_outside_its_past_range_is_left_out(shipped, caplog):
    rng = np.random.default_rng(0)
    price = rng.choice([3.99, 4.49, 4.99, 5.49], 200)
    sales = series(400 - 65 * price + rng.normal(0, 3, 200))
    df = sales.rename_axis("time").reset_index().assign(price=price)

    def forecast(price):
        future = pd.DataFrame({"time": [df.time.max() + pd.Timedelta("1D")], "price": price})
        return shipped.predict_df(df, future, target="y", covariates="price")[LEVELS].to_numpy()

    assert forecast(5.69)[0, 1] < 50
    assert not warnings(caplog)
    np.testing.assert_allclose(forecast(6.99), shipped.predict_df(sales, prediction_length=1)[LEVELS], rtol=1e-5)
    assert "'price' for 'y'" in warnings(caplog)[0]


def shop(closed, end="2024-12-22"):
    days = pd.date_range("2023-11-01", end)
    return pd.Series(np.random.default_rng(0).normal(100, 5, len(days)), days).drop(closed, errors="ignore")


GERMAN_HOLIDAYS = pd.to_datetime(["2023-12-25", "2023-12-26", "2024-01-01", "2024-03-29", "2024-04-01", "2024-05-01"])


@pytest.mark.parametrize(
    ("closed", "holidays", "expected"),
    [
        (GERMAN_HOLIDAYS, "DE", [23, 24, 27, 28]),
        (GERMAN_HOLIDAYS[:1], "DE", [23, 24, 26, 27]),
        (GERMAN_HOLIDAYS, None, [23, 24, 25, 26]),
        (GERMAN_HOLIDAYS[:0], "DE", [23, 24, 25, 26]),
    ],
)
def test_a_shop_is_closed_on_the_holidays_that_have_had_no_rows(shipped, closed, holidays, expected):
    assert (
        shipped.predict_df(shop(closed), prediction_length=4, holidays=holidays).timestamp.dt.day.tolist() == expected
    )


@pytest.mark.parametrize(("end", "open_days"), [("2024-12-22", 5), ("2024-12-24", 6)])
def test_a_sum_leaves_out_the_closed_days(shipped, caplog, end, open_days):
    week = shipped.predict_df(shop(GERMAN_HOLIDAYS, end), prediction_length="7D", sum_over="7D", holidays="DE")
    assert week.predictions.item() == pytest.approx(100 * open_days, rel=0.05)
    shipped.predict_df(shop(GERMAN_HOLIDAYS, end), pd.to_datetime(["2024-12-25"]), holidays="DE")
    assert "forecast as if open" in caplog.text
