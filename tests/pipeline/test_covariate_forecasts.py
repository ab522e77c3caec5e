"""The shipped model with covariates that it was never trained on."""

import logging

import holidays
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from afa_hf import AFAPipeline, backtest, pretrained_path
from afa_hf.cli.main import main
from afa_hf.errors import InputError

HORIZON = 28


@pytest.fixture(scope="module")
def shipped():
    return AFAPipeline.from_pretrained(pretrained_path())


def shop(effect, length=700, seed=0, end="2024-10-01"):
    """Daily sales with a weekly pattern and noise of size 1, plus `effect(table)`."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"timestamp": pd.date_range(end=end, periods=length)})
    table["heat"], table["rain"] = rng.normal(20, 6, length), rng.exponential(size=length) ** 2
    table["offer"], table["sky"] = rng.random(length) < 0.2, rng.choice(["sun", "cloud", "storm"], length)
    return table.assign(
        target=100 + 5 * (table["timestamp"].dt.day_of_week > 4) + effect(table) + rng.normal(size=length)
    )


def forecast(pipeline, table, **options):
    return pipeline.predict_df(table[:-HORIZON], table[-HORIZON:].drop(columns="target"), **options)


def error(result, table):
    return np.abs(result["predictions"].to_numpy() - table["target"].to_numpy()[-HORIZON:]).mean()


EFFECTS = {
    "bent": ("heat", lambda table: 2 * (table["heat"] - 20).abs()),
    "delayed": ("heat", lambda table: 1.5 * table["heat"].shift(9, fill_value=20)),
    "built up": ("rain", lambda table: lfilter([2], [1, -0.9], table["rain"])),
    "boolean": ("offer", lambda table: 25 * table["offer"]),
    "categorical": ("sky", lambda table: table["sky"].map({"sun": 10, "cloud": 0, "storm": -15})),
}


@pytest.mark.parametrize(("name", "effect"), EFFECTS.values(), ids=EFFECTS)
def test_an_effect_is_learned_from_the_history_and_narrows_the_band(shipped, caplog, name, effect):
    table = shop(effect)
    with caplog.at_level(logging.INFO, "afa_hf"):
        found = forecast(shipped, table, covariates=["heat", "rain", "offer", "sky"])
    plain = forecast(shipped, table)
    assert error(found, table) < min(1.8, 0.45 * error(plain, table))
    assert (found["0.9"] - found["0.1"]).mean() < 0.5 * (plain["0.9"] - plain["0.1"]).mean()
    assert f"beyond the others: {name!r}" in caplog.text


def test_covariates_that_do_not_help_change_nothing(shipped, caplog):
    table = shop(lambda table: 0).assign(heat=lambda table: table["heat"].sub(20).cumsum())
    with caplog.at_level(logging.INFO, "afa_hf"):
        pd.testing.assert_frame_equal(forecast(shipped, table, covariates=["heat", "sky"]), forecast(shipped, table))
    assert "did not help" in caplog.text


def test_gaps_units_and_batch_mates_do_not_matter(shipped):
    table = shop(EFFECTS["bent"][1])
    table.loc[100:140, "heat"] = table.loc[300:330, "target"] = np.nan
    alone = forecast(shipped, table, covariates="heat")
    assert error(alone, table) < 1.8
    rescaled = table.assign(heat=1e9 + 1e4 * table["heat"], id="a")
    both = pd.concat([rescaled, shop(EFFECTS["boolean"][1], seed=1).assign(id="b")]).sort_values(
        "timestamp", kind="stable"
    )
    together = shipped.predict_df(both[: -2 * HORIZON], both[-2 * HORIZON :], id_column="id", covariates="heat")
    np.testing.assert_allclose(together["predictions"][:HORIZON], alone["predictions"], atol=0.02)


def test_a_sensor_upstream_helps_as_far_as_it_leads_and_its_future_is_not_read(shipped, caplog):
    table = shop(EFFECTS["delayed"][1])
    with caplog.at_level(logging.INFO, "afa_hf"):
        found = forecast(shipped, table, past_covariates="heat")
    assert "only as far as it leads" in caplog.text
    errors, widths = np.abs(found["predictions"] - table["target"][-HORIZON:].to_numpy()), found["0.9"] - found["0.1"]
    assert errors[:9].mean() < 1.6
    assert widths[:9].max() < 6 < 15 < widths[9:].mean() < 32  # the truth is 2.6, and then 23
    # Not even from rows that have no target.
    trailing = table.assign(target=table["target"][:-HORIZON])
    pd.testing.assert_frame_equal(
        shipped.predict_df(trailing, prediction_length=HORIZON, past_covariates="heat"), found
    )


def test_a_moving_feast_and_its_eve_are_foreseen(shipped):
    days_off = list(holidays.country_holidays("DE", years=range(2019, 2026)))

    def effect(table):
        dates = table["timestamp"]
        return 20 * (dates + pd.Timedelta(days=1)).dt.date.isin(days_off) - 50 * dates.dt.date.isin(days_off)

    table = shop(effect, length=1500, end="2024-04-10")  # Easter came early that year
    found = forecast(shipped, table, holidays="de")
    assert np.abs(found["predictions"] - table["target"][-HORIZON:].to_numpy()).max() < 7


def test_a_meter_is_forecast_with_the_covariates_of_its_rate(shipped):
    table = shop(lambda table: 60 * table["offer"])
    table["target"] = table["target"].cumsum()
    assert error(forecast(shipped, table, covariates="offer"), table) < 15


def test_a_backtest_shows_the_same_model_without_and_reads_no_later_target(shipped):
    table = shop(EFFECTS["bent"][1], length=400)
    options = {"prediction_length": 14, "origins": 12, "covariates": "heat", "past_covariates": "rain"}
    scores = backtest(shipped, table, **options).set_index("method")
    assert scores["mae"]["afa"] < 0.35 * scores["mae"]["afa_without_covariates"]
    assert 0.7 < scores["coverage_80"]["afa"] < 0.92

    forecasts = backtest(shipped, table, **options, return_forecasts=True)
    first = forecasts[forecasts["origin"] == forecasts["origin"].min()]
    cut = table.assign(target=table["target"].where(table["timestamp"] <= forecasts["origin"].min()))
    expected = shipped.predict_df(cut, prediction_length=14, covariates="heat", past_covariates="rain")
    np.testing.assert_allclose(first["predictions"], expected["predictions"], atol=0.01)


def test_the_command_takes_daily_rain_in_its_own_file_beside_a_well(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = shop(lambda table: lfilter([1], [1, -0.97], table["rain"]), length=4000)
    table["target"] -= 5 * (table["timestamp"].dt.day_of_week > 4)  # a well has no weekend
    visits = table.iloc[np.random.default_rng(0).integers(11, 18, 270).cumsum()]
    visits[:-12][["timestamp", "target"]].to_csv("well.csv", index=False)
    visits[-12:][["timestamp"]].to_csv("at.csv", index=False)
    table[["timestamp", "rain"]].rename(columns={"timestamp": "day"}).to_csv("rain.csv", index=False)
    command = ["forecast", "well.csv", "--covariates", "rain.csv", "--at", "at.csv", "--output", "out.csv"]
    assert main([*command, "--plot", "out.svg"]) == 0
    assert np.abs(pd.read_csv("out.csv")["predictions"] - visits["target"][-12:].to_numpy()).mean() < 3
    assert "covariates lowered the error of 'target'" in capsys.readouterr().err
    assert "if covariates kept" in (tmp_path / "out.svg").read_text()
    assert main([*command[:-1], "rain.csv"]) == 1  # it would overwrite an input


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "heat"}, "no future values of 'heat'.*past_covariates="),
        ({"past_covariates": "wind"}, "wind"),
        ({"holidays": "Atlantis"}, "such as DE or US-CA"),
        ({"holidays": "DE-XX"}, "Its parts are .*BY"),
    ],
)
def test_what_cannot_be_used_is_refused_with_the_cure(shipped, options, message):
    with pytest.raises(InputError, match=message):
        shipped.predict_df(shop(lambda table: 0, length=60), **options)


def test_too_short_a_history_or_future_is_said(shipped, caplog):
    table = shop(EFFECTS["bent"][1], length=HORIZON + 12)
    table.loc[len(table) - 10 :, "heat"] = np.nan
    assert np.isfinite(forecast(shipped, table, covariates="heat")["predictions"]).all()
    assert "Give a longer history" in caplog.text
    assert "end before the horizon does" in caplog.text
