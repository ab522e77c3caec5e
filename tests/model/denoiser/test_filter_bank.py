"""The bank against Gaussian conditioning, written out with dense matrices."""

import numpy as np
import pytest
import torch

from afa_hf.model.denoiser import filter_bank
from afa_hf.model.denoiser.denoiser_inputs import scale_records
from afa_hf.model.denoiser.filter_bank import FilterDesign, fuse, predict_rows
from afa_hf.model.denoiser.same_phase import seasonal_profiles


def records_of(values, times=None, season=None):
    values, times = torch.tensor(values)[None, :, None], None if times is None else torch.tensor(times)[None]
    return scale_records(values, None, times, None, season, scale=1.0, time_step=1.0)[0]


def both_ways(records, design, reading_vars=None):
    reading_vars = torch.ones_like(records.values) if reading_vars is None else torch.tensor(reading_vars)[None]
    return predict_rows(records, records.values.expand(2, -1, -1), [False, True], reading_vars, (design,))


def condition(times, values, reading_vars, design, row, used):
    """The mean and variance of the level at `row`, with a vague start for the level and the slope."""
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    cov = 1e6 + design.level_rate * early + design.slope_rate * early**2 * (3 * late - early) / 6
    cov += 1e4 * design.slope_rate * np.outer(times, times)
    weights = np.linalg.solve(cov[np.ix_(used, used)] + np.diag(reading_vars[used]), cov[used, row])
    return weights @ values[used], cov[row, row] - weights @ cov[used, row]


@pytest.mark.parametrize("design", [FilterDesign(0.3, 1e-12, True), FilterDesign(0.1, 0.5, False)])
def test_without_its_gate_a_filter_is_exact_on_one_side_and_on_both(design, monkeypatch):
    monkeypatch.setattr(filter_bank, "GATE", 1e9)
    rng = np.random.default_rng(0)
    times, values, reading_vars = rng.exponential(1, 40).cumsum(), rng.normal(size=40).cumsum(), rng.uniform(0.5, 2, 40)
    times -= times[0]
    values[[7, 15, 16, 17, 30]] = np.nan
    forward, backward = both_ways(records_of(values, times), design, reading_vars)
    level, variance, _ = fuse(forward, backward)
    for row in range(6, 34):
        others = np.isfinite(values) & (np.arange(40) != row)
        earlier = condition(times, values, reading_vars, design, row, others & (np.arange(40) < row))
        np.testing.assert_allclose([forward.level[0, 0, row], forward.level_var[0, 0, row]], earlier, atol=2e-3)
        around = condition(times, values, reading_vars, design, row, others)
        np.testing.assert_allclose([level[0, 0, row], variance[0, 0, row]], around, atol=2e-3)


def test_blocks_side_by_side_agree_with_one_long_run(monkeypatch):
    records = records_of(np.random.default_rng(0).normal(size=1000).cumsum())
    in_blocks = fuse(*both_ways(records, FilterDesign(0.3, 0.01, True)))[0]
    monkeypatch.setattr(filter_bank, "BLOCK", 2000)
    torch.testing.assert_close(
        in_blocks, fuse(*both_ways(records, FilterDesign(0.3, 0.01, True)))[0], rtol=0, atol=0.01
    )


def test_one_outlier_is_dismissed_and_two_are_a_shift():
    values = np.random.default_rng(0).normal(size=200)
    values[100] = 1e6
    values[150:] += 50
    level = both_ways(records_of(values), FilterDesign(1e-3, 1e-12, True))[0].level[0, 0]
    assert level[50:152].abs().max() < 0.6
    assert (level[152:] - 50).abs().max() < 2.5


@pytest.mark.parametrize("two_sided", [False, True])
def test_profiles_carry_a_sharp_pattern_and_a_trend_across_a_gap(two_sided):
    truth = np.tile(np.random.default_rng(0).normal(0, 5, 12), 30) + 0.3 * np.arange(360)
    values = truth.copy()
    values[200:210] = np.nan
    records = records_of(values, season=12.0)
    profiles = seasonal_profiles(records, torch.tensor(truth)[None] + 3, torch.ones(1, 360).double(), two_sided)
    np.testing.assert_allclose(profiles.values[:, 0, 200:210], np.tile(truth[200:210], (3, 1)), atol=0.02)
