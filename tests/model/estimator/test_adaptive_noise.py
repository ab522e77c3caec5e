"""Adaptive noise against a sum over all histories, statsmodels' filter and smoother, and simulated truth."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.stats import cauchy, norm
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from afa_hf.model import AFAConfig, AFAForStateEstimation
from afa_hf.model.estimator import adaptive_noise
from afa_hf.model.estimator.adaptive_noise import DRIFT_CHANCE, JUMP_CHANCE, NUM_LEVELS, REPEAT_CHANCE
from afa_hf.model.estimator.stream_state import AFAStreamState

STEP_NOISE, OUTLIER_SHARE, OUTLIER_VAR = 0.3, 0.01, 50.0


def random_walk_estimator(channels=1, step_noise=STEP_NOISE, **settings):
    """Each channel reads a random walk of its own, with noise 1."""
    settings = {"attention_type": "kalman", "adaptive_noise": True, "num_input_channels": channels} | settings
    model = AFAForStateEstimation(AFAConfig(**settings)).double().requires_grad_(False)
    weights = {"log_decay": -30, "frequencies": 0, "log_process_var": 2 * math.log(step_noise), "log_reading_var": 0}
    weights |= {
        "outlier_logit": math.log(OUTLIER_SHARE / (1 - OUTLIER_SHARE)),
        "log_outlier_var": math.log(OUTLIER_VAR),
    }
    for name, value in (weights | {"log_initial_var": math.log(25)}).items():
        getattr(model.system, name).fill_(value)
    return model


def walk(reading_noise, step_noise=STEP_NOISE, records=64):
    """The signal and its readings, for noises (T, C)."""
    steps, errors = torch.randn(2, records, *reading_noise.shape, generator=torch.Generator().manual_seed(0)).double()
    signal = (step_noise * steps).cumsum(1)
    return signal, signal + reading_noise * errors


def two_halves(before, after, length=600):
    return torch.where(torch.arange(length) < length // 2, before, after)[:, None]


def coverage(estimate, std, truth):
    return ((estimate - truth).abs() < 1.645 * std).double().mean().item()


@pytest.mark.parametrize("readings", [[0.3, -1.2, 0.1], [0.5, 9.0, -14.0], [0.5, 12.0, 12.4], [0.02, 30.0, -0.01]])
def test_with_a_known_signal_the_levels_follow_bayes_rule(readings):
    """The oracle adds up every history of levels and of kinds of reading, one by one."""
    error_bar = 0.2
    levels = np.arange(NUM_LEVELS) - NUM_LEVELS // 2
    deviation, prior = np.hypot(2 ** (levels / 3), error_bar), cauchy.pdf(levels, scale=3)
    prior /= prior.sum()
    drift = DRIFT_CHANCE * (np.eye(NUM_LEVELS, k=1) + np.eye(NUM_LEVELS, k=-1))
    move = (1 - JUMP_CHANCE) * (drift + np.diag(1 - drift.sum(1))) + JUMP_CHANCE * prior

    expected = np.zeros((2, NUM_LEVELS))
    for kinds in itertools.product(("inlier", "outlier", "repeat"), repeat=3):
        paths = prior  # gains an axis for each reading's level
        for row, (before, kind) in enumerate(itertools.pairwise(("inlier", *kinds))):
            repeats = REPEAT_CHANCE * (before != "inlier")
            if kind == "repeat":
                factor = repeats * np.diag(norm.pdf(readings[row], readings[row - 1], math.sqrt(2) * deviation))
            elif kind == "inlier":
                factor = (1 - repeats) * move * (1 - OUTLIER_SHARE) * norm.pdf(readings[row], 0, deviation)
            else:
                density = cauchy.pdf(readings[row], 0, np.sqrt(deviation**2 + OUTLIER_VAR))
                factor = (1 - repeats) * move * OUTLIER_SHARE * density
            paths = paths[..., None] * factor if row else paths @ factor
        expected[int(kinds[-1] != "inlier")] += paths.sum((0, 1))

    model = random_walk_estimator(step_noise=1e-10)
    model.system.patience_logit.fill_(30)
    zeros = model.system.offset.new_zeros
    state = AFAStreamState(mean=zeros(1, 2), cov=zeros(1, 2, 2), streak=zeros(1, 1), time=zeros(1))
    values = torch.tensor(readings, dtype=torch.float64)
    variances = torch.full((1, 3, 1), error_bar**2, dtype=torch.float64)
    _, state = model.step(values[None, :, None], torch.arange(3.0)[None], state, variances)
    np.testing.assert_allclose(state.noise.level_probs[0, 0], expected / expected.sum(), rtol=1e-6, atol=1e-12)


def library_model(values, process_vars, reading_var=1.0):
    smoother = KalmanSmoother(1, 1)
    smoother.bind(np.ascontiguousarray(values))
    smoother["design"] = smoother["selection"] = smoother["transition"] = np.eye(1)
    smoother["obs_cov"], smoother["state_cov"] = [[reading_var]], np.asfortranarray(process_vars[None, None])
    smoother.initialize_known(np.zeros(1), 25 * np.eye(1))
    return smoother


def test_with_the_reading_noise_pinned_it_is_kalman_and_rts_with_the_process_noise_it_reports():
    model = random_walk_estimator(min_reading_noise=[1.0])
    model.system.log_reading_var.fill_(-30)  # so that every level lies at the floor
    model.system.outlier_logit.fill_(-200)
    values = walk(torch.ones(300, 1), two_halves(0.3, 1.5, 300), records=1)[1]
    values[:, 5::7] = torch.nan
    times = torch.rand(1, 300, generator=torch.Generator().manual_seed(0), dtype=torch.float64).cumsum(1) * 2
    output = {**model(values, past_times=times), **model.smooth(values, past_times=times)}
    process_noise = output["process_noise"].flatten().numpy()
    assert process_noise.max() > 3 * process_noise[0]

    expected = library_model(values[0].numpy(), np.append(process_noise[1:] ** 2 * times[0].diff().numpy(), 1)).smooth()
    for name in ("filtered", "smoothed"):
        np.testing.assert_allclose(output[name].flatten(), getattr(expected, f"{name}_state")[0], atol=1e-5)
        variance = getattr(expected, f"{name}_state_cov")[0, 0]
        np.testing.assert_allclose(output[f"{name}_std"].flatten() ** 2, variance, atol=1e-5)
    assert output["loss"].item() == pytest.approx(-expected.llf_obs.sum() / values.isfinite().sum().item(), rel=1e-5)
    paths = model.generate(values, past_times=times, num_samples=2000).sequences
    torch.testing.assert_close(paths.std(1), output["smoothed_std"], rtol=0.1, atol=0)


def test_the_process_noise_moves_along_the_slope_of_the_likelihood(monkeypatch):
    """Once the gain has settled, each score is one multiple of that reading's derivative by the log process noise."""
    monkeypatch.setenv("AFA_KERNEL", "0")
    monkeypatch.setattr(adaptive_noise, "MAX_RATE", 0.0)
    monkeypatch.setattr(adaptive_noise, "SCORE_FORGETTING", 1.0)  # makes `mean_score` the latest score
    model = random_walk_estimator(min_reading_noise=[1.0])
    model.system.log_reading_var.fill_(-30)
    model.system.outlier_logit.fill_(-200)
    values, state, scores = walk(torch.ones(90, 1), records=1)[1], None, []
    for row in range(90):
        _, state = model.step(values[:, row], torch.tensor([float(row)]), state)
        scores.append(state.noise.mean_score.item())
    lower, upper = (
        library_model(values[0].numpy(), np.full(90, STEP_NOISE**2 * math.exp(change))).loglikeobs()
        for change in (-1e-4, 1e-4)
    )
    ratios = scores[60:] / (upper - lower)[60:]
    assert ratios[0] > 0
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-3)


@pytest.mark.parametrize(("before", "after"), [(1.0, 10.0), (10.0, 1.0), (1.0, 0.3)])
def test_a_jump_in_one_channels_noise_is_learned_and_not_taken_for_outliers(before, after):
    noise = torch.cat([two_halves(before, after), torch.ones(600, 1)], 1)
    signal, values = walk(noise)
    values[:, 3::10, 0] = torch.nan
    model = random_walk_estimator(channels=2)
    output, smoothed = model(values, return_loss=False), model.smooth(values)
    for rows in (slice(30, 300), slice(330, 600)):
        torch.testing.assert_close(
            output.reading_noise[:, rows].median(1).values.mean(0), noise[rows][0].double(), rtol=0.1, atol=0
        )
        assert 0.86 < coverage(output.filtered[:, rows], output.filtered_std[:, rows], signal[:, rows]) < 0.94
        assert 0.86 < coverage(smoothed.smoothed[:, rows], smoothed.smoothed_std[:, rows], signal[:, rows]) < 0.94
        assert (output.anomaly_score[:, rows] > 4).double().mean() < 0.002
    assert output.process_noise[:, -1].median() == pytest.approx(STEP_NOISE, rel=0.15)


@pytest.mark.parametrize(("before", "after"), [(1.0, 1.0), (1.0, 10.0), (10.0, 1.0)])
def test_outliers_are_not_taken_for_noise(before, after):
    noise = two_halves(before, after)
    _, values = walk(noise)
    spikes = torch.arange(340, 600, 20)
    values[:, spikes] += 12 * after
    output = random_walk_estimator()(values)
    assert output.anomaly_score[:, spikes].median() > 9
    assert output.reading_noise[:, spikes + 2].median() == pytest.approx(after, rel=0.15)


def test_a_level_shift_is_not_taken_for_noise():
    signal, values = (x + two_halves(0.0, 15.0) for x in walk(torch.ones(600, 1)))
    output = random_walk_estimator()(values)
    assert output.reading_noise[:, 310].median() < 1.3
    assert (output.filtered - signal)[:, 310].abs().median() < 0.6


@pytest.mark.parametrize("after", [3.0, 0.03])
def test_a_change_of_process_noise_is_told_from_one_of_reading_noise(after):
    step_noise = two_halves(STEP_NOISE, after, 2000)
    output = random_walk_estimator()(walk(torch.ones(2000, 1), step_noise, records=16)[1])
    moved = (output.process_noise[:, -200:].median() / STEP_NOISE).log() / math.log(after / STEP_NOISE)
    assert (0.85 if after > STEP_NOISE else 0.1) < moved < 1.1  # less process noise leaves little trace
    assert 0.5 < output.reading_noise[:, -200:].median() < 2  # blamed for all of a rise, it would pass 5


@pytest.mark.parametrize("wild", [1e12, 1e30])
def test_stuck_and_wild_readings_leave_everything_finite(wild):
    _, values = walk(torch.ones(900, 1), records=2)
    values[:, 100:500] = values[:, 100:101]
    values[:, 600:640] *= wild
    model = random_walk_estimator()
    output = {**model(values), **model.smooth(values)}
    assert all(x.isfinite().all() for x in output.values())
    assert (output["filtered"] - values)[:, -50:].abs().median() < 3


def test_a_stream_can_turn_adaptive_but_not_back():
    _, values = walk(two_halves(1.0, 10.0, 100), records=4)
    times = torch.arange(100.0).expand(4, -1)
    fixed, adaptive = random_walk_estimator(adaptive_noise=False), random_walk_estimator()
    output, state = fixed.step(values[:, :40], times[:, :40])
    assert state.noise is None
    assert "reading_noise" not in output
    output, state = adaptive.step(values[:, 40:], times[:, 40:], state)
    assert output.reading_noise[:, -1].min() > 5
    with pytest.raises(ValueError, match="another estimator"):
        fixed.step(values[:, -1], times[:, -1], state)


def test_only_a_checkpoint_that_adapts_needs_format_3(tmp_path):
    random_walk_estimator(adaptive_noise=False).save_pretrained(tmp_path)
    assert AFAConfig.from_pretrained(tmp_path).format_version == 2
    model = AFAForStateEstimation.from_pretrained(tmp_path, adaptive_noise=True)
    assert model(torch.zeros(1, 3, 1)).reading_noise is not None
    model.save_pretrained(tmp_path)
    assert AFAConfig.from_pretrained(tmp_path).format_version == 3
