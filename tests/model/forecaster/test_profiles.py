"""What the profiles recover of patterns that are known."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from afa_hf import AFAConfig
from afa_hf.model.forecaster.inputs import gather_inputs
from afa_hf.model.forecaster.tokens import tokenize


def tokens_of(values, horizon, season, whole_history=False, context_length=512, **inputs):
    config = AFAConfig(whole_history=whole_history, context_length=context_length)
    past = torch.as_tensor(values, dtype=torch.float64)[None, :, None]
    return tokenize(
        gather_inputs(config, past, season_length=season, prediction_length=horizon, **inputs), config, torch.float64
    )


def scaled(tokens, values):
    return tokens.scaler.encode(torch.as_tensor(values, dtype=torch.float64)[None])[0].numpy()


def at_queries(tokens, slots):
    return tokens.windows.queries.read(slots[..., None])[0, :, 0].numpy()


@given(st.integers(0, 999), st.sampled_from([4, 7, 24, 48]))
def test_the_last_season_takes_up_a_new_pattern_and_fills_its_gaps_from_the_one_before(seed, season):
    rng = np.random.default_rng(seed)
    old, new = rng.normal(size=(2, season))
    values = np.array([old, old, old, new, new, new])
    values[-1, 1 : season // 2] = np.nan
    tokens = tokens_of(values.ravel(), 2 * season, season)
    old, new = (np.tile(scaled(tokens, pattern), 2) for pattern in (old, new))
    assert (np.abs(at_queries(tokens, tokens.profiles.last) - new) <= 0.05 * np.abs(new - old) + 1e-5).all()


def test_the_usual_season_ignores_a_spike_and_the_weekly_one_knows_the_day():
    pattern = np.tile(np.sin(np.arange(24) / 4), 28) + 0.01 * np.random.default_rng(0).normal(size=672)
    spiked = pattern + 30 * (np.arange(672) == 672 - 40)
    tokens = tokens_of(spiked, 24, 24)
    usual = at_queries(tokens, tokens.profiles.last + tokens.profiles.alternatives[..., 0])
    np.testing.assert_allclose(usual, scaled(tokens, pattern[:24]), atol=0.1)

    mondays = pattern + 2 * (np.arange(672) // 24 % 7 == 0)
    tokens = tokens_of(mondays, 48, 24)
    weekly = at_queries(tokens, tokens.profiles.last + tokens.profiles.alternatives[..., 2])
    np.testing.assert_allclose(weekly, scaled(tokens, mondays[:48]), atol=0.1)


def test_the_error_scale_is_that_of_repeating_the_last_season():
    values = np.tile([0.0, 5, 1, 9], 200) + 0.1 * np.random.default_rng(0).normal(size=800)
    tokens = tokens_of(values[-500:], 4, 4)
    readings = scaled(tokens, values[-500:])
    assert tokens.profiles.series_error.item() == pytest.approx(np.abs(readings[4:] - readings[:-4]).mean(), rel=0.1)


@given(st.integers(0, 999), st.sampled_from([30, 61]))
def test_beyond_the_context_the_latest_turn_has_a_one_off_and_the_median_does_not(seed, length):
    pattern = np.random.default_rng(seed).normal(size=length)
    values = np.tile(pattern, (8, 1))
    values[-1, 3] += 2  # older than the 20 readings of the context
    tokens = tokens_of(values.ravel(), length, 0, True, 20, cycle_lengths=[length])
    usual, last = scaled(tokens, pattern), scaled(tokens, values[-1])
    latest, median = tokens.candidates.values[0, :, 4:6].T.numpy()
    np.testing.assert_allclose(latest, last, atol=0.2 * (last - usual)[3])
    np.testing.assert_allclose(median, usual, atol=1e-6)


def test_a_longer_cycle_keeps_the_shorter_ones_phase():
    """A year is no whole number of weeks, so last year's values alone would put the weekend on the wrong days."""
    days = np.arange(1400)
    values = 3.0 * (days % 7 > 4) + np.sin(2 * np.pi * days / 365.25)
    tokens = tokens_of(values[:-30], 30, 7, True, 200, cycle_lengths=[365.25])
    truth, last_year = scaled(tokens, values[-30:]), scaled(tokens, values[-395:-365])
    assert (
        np.abs(tokens.candidates.values[0, :, 8].numpy() - truth).mean() < 0.1 < 0.4 < np.abs(last_year - truth).mean()
    )
    assert tokens.candidates.available[0, 0].tolist() == [1] * 12 + [0] * 4


def test_a_season_shorter_than_the_gaps_is_folded():
    times = torch.tensor(np.random.default_rng(0).uniform(0, 900, (1, 140))).sort().values
    values = torch.sin(2 * torch.pi * times[0] / 0.37).numpy()
    tokens = tokens_of(values[:120], 20, 0.37, True, past_times=times[:, :120], future_times=times[:, 120:])
    assert np.abs(tokens.candidates.values[0, :, 6].numpy() - scaled(tokens, values[120:])).mean() < 0.2
