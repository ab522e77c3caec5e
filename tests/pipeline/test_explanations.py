"""Explanations, against generated series whose parts are known."""

import numpy as np
import pandas as pd
import pytest
import torch

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, AFAPipeline, pretrained_path
from afa_hf.cli.main import main


@pytest.fixture(scope="module")
def shipped():
    return AFAPipeline.from_pretrained(pretrained_path())


def explained(pipeline, times, parts, horizon, covariates=None, noise=1.0, **options):
    """The explanation, and the true parts at its times."""
    truth = pd.DataFrame(parts, index=range(len(times)))
    readings = truth.sum(axis=1) + np.random.default_rng(1).normal(0, noise, len(times))
    table = pd.DataFrame({"timestamp": times, "target": readings, **(covariates or {})})
    future = table[-horizon:].drop(columns="target")
    found = pipeline.predict_df(table[:-horizon], future, covariates=list(covariates or ()), explain=True, **options)
    found = found.set_index("timestamp")
    columns = found.loc[:, "level":]
    np.testing.assert_allclose(columns.sum(axis=1), found["predictions"], rtol=1e-9, atol=1e-9)
    return columns, truth[-horizon:].set_index(found.index) if len(found) == horizon else truth[-horizon:]


def assert_close(found, truth, tolerance):
    assert list(found) == [*truth, "rest"]
    errors = (found - truth.assign(rest=0)).abs().mean()
    assert (errors < tolerance).all(), errors


def hourly(weeks=8):
    times = pd.date_range("2025-01-06", periods=168 * weeks, freq="h")
    weekend = 6.0 * (times.day_of_week < 5)
    day = 8 * np.sin(2 * np.pi * times.hour / 24)
    return times, {
        "level": 50 + 0.005 * np.arange(len(times)),
        "cycle_day": day,
        "cycle_week": weekend - weekend.mean(),
    }


@pytest.mark.parametrize("horizon", [6, 48, 168])
def test_a_trend_a_day_and_a_week(shipped, horizon):
    assert_close(*explained(shipped, *hourly(), horizon), tolerance=0.8)


def test_a_season_off_the_calendar_at_uneven_times(shipped):
    times = np.random.default_rng(0).uniform(0.5, 1.5, 600).cumsum()
    assert_close(*explained(shipped, times, {"level": -20.0, "cycle_season": 8 * np.sin(times / 5)}, 30), tolerance=1.2)


def test_noise_gets_no_cycles_and_other_series_get_zeros(shipped):
    times, parts = hourly(4)
    noise = np.random.default_rng(0).normal(size=len(times))
    table = pd.DataFrame(
        {"timestamp": times, "wave": parts["cycle_day"] + noise, "noise": noise, "walk": noise.cumsum()}
    )
    found = shipped.predict_df(table, explain=True).set_index("target_name")
    assert list(found.loc[:, "level":]) == ["level", "cycle_day", "rest"]
    assert (found.loc[["noise", "walk"], ["cycle_day", "rest"]] == 0).all(axis=None)


def test_totals_of_a_level_and_of_its_meter_have_the_same_parts(shipped):
    times, parts = hourly()
    readings = pd.Series(sum(parts.values()) + np.random.default_rng(0).normal(size=len(times)), times)
    truth = 24 * np.asarray(parts["cycle_week"])[:168:24]
    for kind, series in (("level", readings), ("total", readings.cumsum())):
        found = shipped.predict_df(series, prediction_length=168, sum_over=24, kind=kind, explain=True)
        np.testing.assert_allclose(found.loc[:, "level":].sum(axis=1), found["predictions"])
        np.testing.assert_allclose(found["cycle_week"], truth, atol=25)
        np.testing.assert_allclose(found["cycle_day"], 0, atol=1e-6)


@pytest.mark.parametrize("values", [[3.0], [1.0, 2], [5.0] * 30, [0, 0, 0, 4, 0, 0] * 9])
def test_any_history_adds_up(shipped, values):
    for horizon in (1, 9):
        found = shipped.predict_df(
            pd.Series(values, pd.date_range("2025", periods=len(values))), prediction_length=horizon, explain=True
        )
        np.testing.assert_allclose(found.loc[:, "level":].sum(axis=1), found["predictions"], atol=1e-9)


def test_a_model_that_reads_covariates_shows_what_each_changes():
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1}
    model = AFAForTimeSeriesPrediction(AFAConfig(**sizes, num_past_covariates=1, num_future_covariates=1))
    for parameter in model.requires_grad_(False).parameters():
        parameter += 0.1 * torch.randn_like(parameter)
    rng, pipeline = np.random.default_rng(0), AFAPipeline(model=model)
    past = pd.DataFrame({"timestamp": range(50), "target": rng.normal(size=50), "heat": rng.normal(size=50)})
    hot, usual = (pd.DataFrame({"timestamp": [50, 51], "heat": heat}) for heat in (3.0, past["heat"].mean()))
    found, other = (pipeline.predict_df(past, future, covariates="heat", explain=True) for future in (hot, usual))
    assert found["effect_heat"].abs().min() > 1e-3
    np.testing.assert_allclose(found["effect_heat"], found["predictions"] - other["predictions"], atol=1e-5)


def test_the_plot_names_each_part_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    heat = np.random.default_rng(0).normal(size=150)
    sold = np.where(np.arange(150) < 143, 5 * heat + np.resize([9, 9, 9, 9, 9, 20, 30], 150), np.nan)
    pd.DataFrame({"date": pd.date_range("2025", periods=150), "sold": sold, "<b>heat": heat}).to_csv(
        "s.csv", index=False
    )
    flags = ["--target", "sold", "--covariates", "<b>heat", "--horizon", "7", "--explain", "--output", "f.csv"]
    for name in ("p.svg", "p.html"):
        assert main(["forecast", "s.csv", *flags, "--plot", name]) == 0
    assert all(text in (tmp_path / "p.svg").read_text("utf-8") for text in ("cycle: week", "effect: &lt;b&gt;heat"))
    assert "effect: &amp;lt;b&amp;gt;heat" in (tmp_path / "p.html").read_text("utf-8")
