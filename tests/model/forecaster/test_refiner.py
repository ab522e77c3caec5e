"""What the refiner is given, against plain NumPy and pandas, and against series whose continuation is known."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

from afa_hf import AFAConfig
from afa_hf.model.forecaster.analogs import find_analogs
from afa_hf.model.forecaster.autoregression import autoregress
from afa_hf.model.forecaster.context_regression import regress_in_context
from afa_hf.model.forecaster.month_days import month_days
from afa_hf.model.forecaster.ordered_readings import OrderedReadings

REFINED = {"whole_history": True, "refiner_size": 8}
UNIT = torch.ones(1, 1, 1, dtype=torch.float64)


def row(values):
    return torch.tensor(np.asarray(values, dtype=float))[None]


def evenly(values):
    return OrderedReadings(row(np.arange(1 - len(values), 1)), row(values))


def test_means_over_intervals_ignore_order_and_missing_readings():
    rng = np.random.default_rng(0)
    times, values, edges = -100 * rng.random(200), rng.normal(size=200), np.sort(rng.uniform(-110, 5, 80))
    values[::7] = np.nan
    means, is_known = OrderedReadings(row(times), row(values)).means_between(row(edges))
    expected = pd.Series(values).groupby(pd.cut(times, edges), observed=False).mean().to_numpy()
    assert 0 < np.isnan(expected).sum() < 40
    np.testing.assert_allclose(means.masked_fill(~is_known, torch.nan)[0], expected)


def test_an_analog_with_its_offset_continues_a_cycle_on_a_drift():
    steps = np.arange(-1999, 61)
    truth = np.random.default_rng(0).normal(size=24)[steps % 24] + 0.01 * steps
    analogs = find_analogs(evenly(truth[:2000]), row([24, 168, np.inf]), row(steps[2000:]), UNIT)
    # Yesterday serves for one day, the day before for two.
    assert analogs.is_known[0].sum(0)[:4].tolist() == [24, 48, 60, 60]
    for offset in analogs.offsets[0].T:
        errors = analogs.values[0, :, 0] + offset - row(truth[2000:]).T
        assert errors[analogs.is_known[0]].abs().max() < 1e-6


def test_a_year_seen_once_is_an_analog_on_the_same_weekday():
    values = np.random.default_rng(0).normal(size=400)
    analogs = find_analogs(evenly(values), row([7, 365.2425, np.inf]), row([1, 2]), UNIT)
    followed = analogs.values[0, :, 0].T[analogs.is_known[0].all(0)].numpy()
    for lag in (364, 365):
        assert np.isclose(followed, values[400 - lag :][:2]).all(1).any()


@pytest.mark.parametrize("spikes", [0, 0.02])
def test_the_regression_approaches_the_best_forecast_of_an_autoregression(spikes):
    rng, kept, leads = np.random.default_rng(0), 0.8, np.array([1, 3, 8])
    signals = lfilter([1], [1, -kept], rng.normal(size=(60, 1500)))
    readings = signals + 12 * rng.choice([-1, 1], signals.shape) * (rng.random(signals.shape) < spikes)
    readings[:, -8:] = signals[:, -8:]
    with_profile = torch.tensor(np.stack([readings, 0 * readings], -1))
    ordered = OrderedReadings(row(np.arange(-1499, 1)).expand(60, -1), with_profile)
    found = regress_in_context(ordered, 0 * with_profile[:, :3, :1], row(leads).expand(60, -1), UNIT.expand(60, 1, 1))

    best, spread = signals[:, -1:] * kept**leads, np.sqrt((1 - kept ** (2 * leads)) / (1 - kept**2))
    # A miss of 0.4 deviations adds 8% to the forecast's error; the last value misses by up to 0.85.
    assert (np.sqrt(np.mean((found.value[..., 0].numpy() - best) ** 2, 0)) < 0.4 * spread).all()
    if not spikes:
        np.testing.assert_allclose(found.error.mean((0, 2)), spread * np.sqrt(2 / np.pi), rtol=0.1)


@pytest.mark.parametrize("steps_an_hour", [1, 4])
def test_the_autoregression_continues_two_tides_that_beat(steps_an_hour):
    day = 24 * steps_an_hour
    hours = np.arange(1 - 40 * day, 2 * day + 1) / steps_an_hour
    truth = np.sin(2 * np.pi * hours / 12.42) + 0.7 * np.cos(2 * np.pi * hours / 25.82)
    readings = truth[: 40 * day] + 0.05 * np.random.default_rng(0).normal(size=40 * day)
    found = autoregress(evenly(readings), row([day]), row(np.arange(1, 2 * day + 1)), UNIT)
    assert np.abs(found.value[0, :day, 0].numpy() - truth[40 * day :][:day]).mean() < 0.05
    assert found.is_fitted[0, :day].all()
    assert not found.is_fitted[0, -1]
    assert not autoregress(evenly(readings[:90]), row([day]), row([1]), UNIT).is_fitted


def test_days_of_the_month_are_found_from_both_ends_and_in_proportion():
    dates = pd.date_range("2022-01-10", "2024-04-20")
    factor = 1 + 0.5 * (dates.day == 15) + 1.0 * dates.is_month_end
    truth = np.array([1.2, 1.1, 1, 1, 1, 0.6, 0.5])[dates.day_of_week] * factor
    starts = (pd.date_range("2022", "2024-05", freq="MS") - dates[-91]).days
    found = month_days(evenly(truth[:-90]), row(starts), row([1]), row([7]), row(np.arange(1, 91)))

    for side, is_peak in enumerate([dates[-90:].day == 15, dates[-90:].is_month_end]):
        np.testing.assert_allclose(found.value[0, is_peak, side], truth[-90:][is_peak], rtol=0.02)
        assert found.evidence[0, is_peak, side].min() > 10
    # A peak a week away does not raise the baseline of these days.
    assert found.effect[0, np.isin(dates[-90:].day, [8, 22]), 0].abs().max() < 1e-6


def test_months_reach_the_forecast_of_their_own_series_only(random_model):
    model, values = random_model(**REFINED), torch.randn(2, 200, 1, dtype=torch.float64)
    starts = torch.tensor([[0, 31, 59, 90, 120, 151, 181, 212], [torch.nan] * 8])
    without, given = (model(values, cycle_lengths=[1, 7], month_starts=months).quantiles for months in (None, starts))
    assert not torch.allclose(given[0], without[0])
    torch.testing.assert_close(given[1], without[1])
    with pytest.raises(ValueError, match=r"month_starts must have shape \(2, months\)"):
        model(values, month_starts=starts[0])


def test_a_time_among_the_readings_is_not_refined_since_the_latest_would_give_it_away(random_model):
    model, values = random_model(**REFINED), torch.randn(1, 60, 1, dtype=torch.float64)
    times = torch.tensor([[55.0, 59, 60]])
    refined = model(values, future_times=times).quantiles
    model.head.refiner = None
    assert (refined == model(values, future_times=times).quantiles).all(-1).flatten().tolist() == [True, True, False]


@pytest.mark.parametrize("how", ["autocast", "weights"])
def test_bfloat16_changes_a_refined_forecast_little(random_model, how):
    model, values = random_model(**REFINED), 1e6 + 100 * torch.arange(206.0).sin()[None, :, None]
    expected = model(values[:, :200]).prediction_outputs
    model = model.bfloat16() if how == "weights" else model
    with torch.autocast("cpu", torch.bfloat16, enabled=how == "autocast"):
        output = model(values[:, :200], future_values=values[:, 200:])
    torch.testing.assert_close(output.prediction_outputs, expected, atol=8, rtol=0)
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(output.loss, list(model.parameters())))


def test_a_refiner_needs_the_whole_history_and_the_latest_format():
    assert AFAConfig(**REFINED).format_version == 4
    with pytest.raises(Exception, match="with whole_history"):
        AFAConfig(refiner_size=8)
