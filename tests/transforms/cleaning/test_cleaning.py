"""What is set aside before a forecast, what is not, and what that does to the forecast."""

import logging

import numpy as np
import pandas as pd
import pytest

from afa_hf import AFAPipeline, backtest
from afa_hf.data.columns import Columns
from afa_hf.errors import InputError
from afa_hf.pipeline.options import ForecastOptions
from afa_hf.plots.forecast_chart import forecast_chart

STEPS = np.arange(720)
DAY = 20 + 5 * np.sin(STEPS * np.pi / 12)
WEEK = 100 * np.resize([1.0, 1.0, 1.1, 1.1, 1.3, 1.6, 0.8], len(STEPS))


@pytest.fixture(scope="module")
def pipeline():
    return AFAPipeline.from_pretrained("afa-small")


def table(values, freq="h"):
    return pd.DataFrame({"timestamp": pd.date_range("2022-01-03", periods=len(values), freq=freq), "target": values})


def forecast_of(pipeline, df, **options):
    return pipeline.forecast(df, Columns("timestamp", ("target",)), None, ForecastOptions(**options)).forecasts[0]


def set_aside(pipeline, values, freq="h", **options):
    marks = forecast_of(pipeline, table(values, freq), **options).set_aside
    return [] if marks is None else np.flatnonzero(marks).tolist()


def with_spikes(values, rng, signs=(-1, 1)):
    rows = np.sort(rng.choice(len(values), round(0.03 * len(values)), replace=False))
    spiked = values.copy()
    spiked[rows] += rng.choice(signs, len(rows)) * rng.uniform(5, 10, len(rows)) * values.std()
    return spiked, rows.tolist()


def at_random(rng, share, length=1):
    return np.convolve(rng.random(len(STEPS)) < share, np.ones(length), "same") > 0


ORDINARY = {
    "noise": lambda rng: (rng.normal(DAY, 0.5), "h"),
    "heavy tails": lambda rng: (DAY + rng.standard_t(3, 720), "h"),
    "skewed": lambda rng: (rng.lognormal(0, 1, 720), "h"),
    "coarse": lambda rng: (rng.normal(DAY / 5, 0.1).round(), "10min"),
    "counts": lambda rng: (rng.poisson(DAY / 10), "h"),
    "hourly rain": lambda rng: (rng.gamma(0.6, 3, 720).round(1) * at_random(rng, 0.04, 2), "h"),
    "daily rain": lambda rng: (rng.gamma(0.6, 9, 720).round(1) * at_random(rng, 0.45), "D"),
    "spare parts": lambda rng: (rng.choice([1, 1, 2, 30], 720) * at_random(rng, 0.1), "D"),
    "promotions": lambda rng: (rng.poisson(WEEK * (1 + 3 * (at_random(rng, 0.03) | (STEPS == 719)))), "D"),
    "longer promotions": lambda rng: (rng.poisson(WEEK * (1 + 2 * at_random(rng, 0.01, 2))), "D"),
    "an evening's sale": lambda rng: (rng.normal(DAY * (1 + 2 * at_random(rng, 0.005, 5)), 0.5), "h"),
    "holidays": lambda rng: (rng.poisson(9 * WEEK * np.where(at_random(rng, 0.03), 0.1, 1)), "D"),
    "promotions and closed days": lambda rng: (
        rng.poisson(WEEK * (1 + at_random(rng, 0.03)) * ~at_random(rng, 0.02)),
        "D",
    ),
    "a tank just refilled": lambda rng: (np.append(20 + rng.gamma(4, 0.6, 719).cumsum()[::-1] % 80, 99), "h"),
    "a closed day": lambda rng: (rng.normal(DAY, 0.5) * (STEPS // 24 != 20), "h"),
    "a market that pauses at weekends": lambda rng: (
        (rng.normal(size=720) * (STEPS % 168 < 120)).cumsum(),
        "h",
    ),
    "a nightly job": lambda rng: (rng.normal(DAY + 40 * (STEPS % 24 == 23), 0.5), "h"),
    "a new level": lambda rng: (rng.normal(DAY + 60 * (STEPS >= 500), 0.5), "h"),
    "a level of two readings": lambda rng: (rng.normal(DAY + 60 * (STEPS >= 718), 0.5), "h"),
    "a level of three readings": lambda rng: (rng.normal(DAY - 60 * (STEPS >= 717), 0.5), "h"),
    "a set point": lambda rng: (np.where(STEPS // 100 == 4, 50, rng.normal(DAY + 60 * (STEPS >= 500), 0.5)), "h"),
    "an outbreak": lambda rng: (rng.normal(20 + 3.0 ** (STEPS - 713).clip(0), 0.5), "h"),
    "prices": lambda rng: (5 + (rng.normal(0, 0.2, 720) * at_random(rng, 0.08)).cumsum().round(2), "D"),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_real_events_are_not_faults(pipeline, kind):
    values, freq = ORDINARY[kind](np.random.default_rng(0))
    assert set_aside(pipeline, values, freq) == []


@pytest.mark.parametrize(
    ("signal", "freq", "signs"),
    [(DAY, "h", (-1, 1)), (DAY, "h", (1,)), (WEEK / 5 + 99, "D", (-1, 1)), (np.zeros(200), "h", (-1, 1))],
)
def test_the_spikes_are_set_aside_and_nothing_else(pipeline, signal, freq, signs):
    rng = np.random.default_rng(0)
    values, rows = with_spikes(rng.normal(signal, 0.5), rng, signs)
    assert set_aside(pipeline, values, freq) == rows
    assert set_aside(pipeline, values, freq, clean=False) == []


@pytest.mark.parametrize("faults", [{719: 25}, {718: -25}, {717: 25}, {717: 30, 718: -20, 719: 25}, {0: 1e6}], ids=str)
def test_spikes_at_either_end_do_not_move_the_forecast(pipeline, faults):
    values = np.random.default_rng(0).normal(DAY, 0.5)
    values[list(faults)] += list(faults.values())
    forecast = forecast_of(pipeline, table(values))
    assert np.flatnonzero(forecast.set_aside).tolist() == list(faults)
    assert forecast.instants[0] == np.datetime64("2022-02-02")
    assert np.abs(forecast.median - DAY[:24]).max() < 0.7


def test_a_stuck_stretch_is_set_aside_but_for_its_first_reading(pipeline):
    values = np.random.default_rng(0).normal(DAY, 0.5)
    values[650:700] = values[650]
    assert set_aside(pipeline, values) == list(range(651, 700))


def test_spikes_in_the_older_part_of_a_long_history_go_too(pipeline):
    rng = np.random.default_rng(0)
    values, rows = with_spikes(rng.normal(np.tile(DAY, 5), 0.5), rng)
    assert len(set(set_aside(pipeline, values)) ^ set(rows)) <= 1


def test_a_sensor_with_large_spikes_loses_its_smaller_ones_too(pipeline):
    values, rows = np.random.default_rng(0).normal(DAY, 0.1), [20 + 3 * count**2 + 9 * count for count in range(14)]
    values[rows] += np.r_[np.geomspace(2, 8, 10), 60, 70, 80, 90]
    assert set_aside(pipeline, values) == rows


def test_forced_cleaning_takes_what_could_be_a_promotion(pipeline):
    values = np.random.default_rng(0).normal(WEEK * (1 + 2 * (STEPS == 300)), 3)
    assert (set_aside(pipeline, values, "D"), set_aside(pipeline, values, "D", clean=True)) == ([], [300])


def test_a_damaged_history_gives_nearly_the_undamaged_forecast_and_a_note(pipeline, caplog):
    rng = np.random.default_rng(0)
    values = rng.normal(DAY, 0.5)
    (spiked, rows), is_kept = with_spikes(values, rng), (rng.random(720) > 0.4) | (STEPS == 719)
    with caplog.at_level(logging.INFO, "afa_hf"):
        whole = pipeline.predict_df(table(values))
        assert "clean=False" not in caplog.text
        cleaned, raw = (pipeline.predict_df(table(spiked)[is_kept], clean=clean) for clean in (None, False))
    assert f"Set aside {is_kept[rows].sum()} readings" in caplog.text
    assert "Filled in" in caplog.text
    errors = [(one[["0.1", "0.9"]] - whole[["0.1", "0.9"]]).abs().mean(axis=None) for one in (cleaned, raw)]
    assert errors[0] < min(0.25, errors[1] / 2)


def test_a_floor_that_spikes_had_hidden_holds_unless_it_is_declined(pipeline):
    rng = np.random.default_rng(0)
    df = table(with_spikes(rng.normal(DAY - 20, 0.5).clip(0), rng)[0])
    assert pipeline.predict_df(df)["0.1"].min() == 0
    assert pipeline.predict_df(df, lower_bound=-np.inf)["0.1"].min() < 0


@pytest.mark.parametrize("fault", [0, 90])
def test_what_a_covariate_explains_is_kept_and_a_fault_beside_it_is_not(pipeline, caplog, fault):
    rng = np.random.default_rng(0)
    sale = at_random(rng, 0.03) | (STEPS == 710)
    df = table(rng.normal(DAY + 40 * sale + fault * (STEPS == 698), 0.5)).assign(sale=sale)
    with caplog.at_level(logging.INFO, "afa_hf"):
        forecast = pipeline.predict_df(df[:700], df[700:].drop(columns="target"), covariates="sale")
    assert ("Set aside" in caplog.text) == bool(fault)
    assert np.abs(forecast.predictions.to_numpy() / (DAY + 40 * sale)[700:] - 1).max() < 0.2


def test_a_backtest_cleans_each_history_as_if_the_table_ended_there(pipeline):
    rng = np.random.default_rng(0)
    df = table(with_spikes(rng.normal(DAY, 0.5), rng)[0])[rng.random(720) > 0.3]
    results = [backtest(pipeline, df, origins=3, return_forecasts=True, clean=clean) for clean in (None, False)]
    assert not np.allclose(results[0].predictions, results[1].predictions, atol=0.01)
    assert results[0].observed.equals(results[1].observed)
    for origin, rows in results[0].groupby("origin"):
        alone = pipeline.predict_df(df[df.timestamp <= origin], rows[["timestamp"]])
        np.testing.assert_allclose(rows.predictions, alone.predictions, atol=1e-3)


def test_the_plot_marks_what_was_set_aside_and_is_not_flattened_by_it(pipeline):
    values = np.random.default_rng(0).normal(DAY + 5000 * (STEPS == 700), 0.5)
    marks = {mark.label: mark for mark in forecast_chart(forecast_of(pipeline, table(values)), 1000).marks}
    assert marks["set aside, off the scale"].true_y.tolist() == [values[700]]
    assert max(marks["set aside, off the scale"].y.max(), np.nanmax(marks["observed"].y)) < 35


@pytest.mark.parametrize(
    "values", [np.full(99, 3.0), np.r_[np.zeros(98), 1], np.arange(99.0) - 9, np.r_[np.full(70, np.nan), DAY[:31]]]
)
@pytest.mark.parametrize("clean", [None, True])
def test_plain_histories_pass(pipeline, values, clean):
    assert np.isfinite(pipeline.predict_df(table(values), clean=clean).predictions).all()


def test_a_bad_choice_is_refused(pipeline):
    with pytest.raises(InputError, match="clean is True, False, or None"):
        pipeline.predict_df(table(DAY), clean="auto")


@pytest.mark.parametrize(("gap", "jump", "is_spike"), [(0, 25, True), (200, 25, False), (200, 400, True)])
def test_the_first_reading_after_a_gap_may_have_moved_further(pipeline, gap, jump, is_spike):
    walk = 500 + np.random.default_rng(0).normal(size=400).cumsum()
    df = table(np.concatenate([walk, np.full(gap, np.nan), [walk[-1] - jump]])).dropna()
    marks = forecast_of(pipeline, df).set_aside
    assert (marks is not None and marks[-1]) == is_spike
