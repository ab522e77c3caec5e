import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

from afa_hf.estimation import fitting, mode_search
from afa_hf.estimation.fitting import fit_estimator
from afa_hf.estimation.periodogram import strongest_cycle
from afa_hf.model.estimator.state_space import LearnedSystem
from afa_hf.training.simulators import OSCILLATOR, RANDOM_WALK, VELOCITY, LinearSDE, NoisyRotation, Switching


def scores(model, run):
    """The filter's squared error, and the share of the signal within its 90% band."""
    with torch.no_grad():
        output = model(torch.tensor(run.readings), past_times=torch.tensor(run.times))
    errors = (output.filtered.numpy() - run.signal)[:, 8:]
    return np.mean(errors**2), np.mean(np.abs(errors) < 1.645 * output.filtered_std.numpy()[:, 8:])


def test_an_oscillator_is_found_among_outliers():
    rng = np.random.default_rng(0)
    run = OSCILLATOR.simulate(96, 20, rng).with_outliers(0.1, 10, rng)
    model = fit_estimator(run.readings, run.times)
    learned, (error, coverage) = (
        model.describe(),
        scores(model, OSCILLATOR.simulate(256, 60, rng).with_outliers(0.1, 10, rng)),
    )
    assert learned["period"] == pytest.approx([2 * np.pi], rel=0.05)
    assert learned["reading_noise"] == pytest.approx([1, 1], rel=0.1)
    assert error < 0.35  # the best linear filter's is about 0.6
    assert 0.85 < coverage < 0.95


def test_a_velocity_is_found_behind_a_position_far_from_zero():
    run = VELOCITY.simulate(128, 20, np.random.default_rng(0))
    model = fit_estimator(run.readings + 1e9, run.times)
    model.config.channel_loc[0] -= 1e9
    assert model.config.num_modes == 2
    assert scores(model, run)[0] < 0.46  # Kalman's is 0.41


def test_radial_tangential_noise_is_told_apart():
    run = NoisyRotation().simulate(48, 16, np.random.default_rng(0))
    model = fit_estimator(run.readings, run.times, attention_type="radial_tangential")
    assert scores(model, run)[0] < 0.13  # the readings' is 0.53
    smoothed = model.smooth(torch.tensor(run.readings)).smoothed.numpy()
    assert np.mean((smoothed - run.signal) ** 2) < 0.12


@pytest.mark.parametrize(("system", "better"), [(OSCILLATOR, "kalman"), (Switching(), "isotropic")])
def test_by_default_the_form_that_predicts_better_is_taken(system, better):
    rng = np.random.default_rng(0)
    run, fresh = system.simulate(48, 40, rng), system.simulate(96, 40, rng)
    models = {form: fit_estimator(run.readings, run.times, attention_type=form) for form in ("kalman", "isotropic")}
    with torch.no_grad():
        inputs = {"past_values": torch.tensor(fresh.readings), "past_times": torch.tensor(fresh.times)}
        assert min(models, key=lambda form: models[form](**inputs).loss) == better
    torch.testing.assert_close(fit_estimator(run.readings, run.times).state_dict(), models[better].state_dict())


def test_without_the_kernels_the_fit_is_the_same(monkeypatch):
    monkeypatch.setattr(mode_search, "TRIAL_STEPS", 3)
    monkeypatch.setattr(mode_search, "FULL_STEPS", 6)
    run = OSCILLATOR.simulate(24, 8, np.random.default_rng(0))
    expected = fit_estimator(run.readings, run.times, attention_type="kalman").state_dict()
    monkeypatch.setenv("AFA_KERNEL", "0")
    found = fit_estimator(run.readings, run.times, attention_type="kalman").state_dict()
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)


def test_a_fitted_estimator_can_be_saved_and_trained_further(tmp_path):
    run = Switching().simulate(8, 30, np.random.default_rng(0))
    model = fit_estimator(run.readings, attention_type="isotropic", prediction_gate=True)
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(type(model).from_pretrained(tmp_path).state_dict(), model.state_dict())
    model(torch.tensor(run.readings)).loss.backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_rounding_counts_as_noise():
    rounded = (np.arange(4)[:, None] + np.arange(24) / 20).round()[..., None]
    assert fit_estimator(rounded, attention_type="kalman").describe()["reading_noise"][0] >= np.sqrt(1 / 12) - 1e-3


def test_the_periodogram_finds_a_cycle_shorter_than_the_step():
    rng = np.random.default_rng(0)
    times = rng.exponential(size=(1, 400)).cumsum(1)
    noise = rng.normal(size=(1, 400, 2))
    wave = np.stack([np.cos(9 * times), np.sin(9 * times)], -1)
    cycle = strongest_cycle(times, wave + noise, np.ones_like(noise, bool))
    assert cycle.frequency == pytest.approx(9, abs=0.005)
    assert cycle.loading[1] / cycle.loading[0] == pytest.approx(-1j, abs=0.25)
    assert cycle.false_alarm < 1e-9 < 0.01 < strongest_cycle(times, noise, np.ones_like(noise, bool)).false_alarm


def test_too_few_readings_are_refused():
    with pytest.raises(ValueError, match="at least 10 readings"):
        fit_estimator(np.zeros((1, 9, 1)))


def test_a_short_record_is_not_taken_to_start_at_a_known_value(monkeypatch):
    monkeypatch.setattr(mode_search, "MAX_CYCLES", 0)
    rng = np.random.default_rng(0)
    values = torch.tensor(rng.normal(size=(1, 20, 1)).cumsum(1) + rng.normal(size=(1, 20, 1)))
    values[0, 0] = values.mean()
    spread = fit_estimator(values, attention_type="kalman").smooth(values).smoothed_std
    assert spread[0, 0] > spread[0, 10] / 2


def test_a_fit_with_adaptive_noise_covers_both_sides_of_a_jump_in_noise():
    def simulate(records, seed):
        run = OSCILLATOR.simulate(records, 240, np.random.default_rng(seed), uneven=True)
        scale = np.where(np.arange(240) < 120, 1, 10)[:, None]
        return run, run.signal + scale * (run.readings - run.signal)

    run, readings = simulate(8, seed=0)
    model = fit_estimator(readings, run.times, adaptive_noise=True)
    assert max(model.describe()["outlier_share"]) < 0.05  # with fixed noise, about half
    run, readings = simulate(96, seed=1)
    output, _ = model.step(torch.tensor(readings), torch.tensor(run.times))
    inside = np.abs(output.filtered.numpy() - run.signal) < 1.645 * output.filtered_std.numpy()
    assert [inside[:, 10:120].mean(), inside[:, 120:].mean()] == pytest.approx([0.9, 0.9], abs=0.05)


def test_where_the_noise_is_constant_the_adaptive_fit_finds_the_same_system():
    run = RANDOM_WALK.simulate(1, 500, np.random.default_rng(0))
    fixed, adaptive = (fit_estimator(run.readings, attention_type="kalman", adaptive_noise=x) for x in (False, True))
    torch.testing.assert_close(adaptive.state_dict(), fixed.state_dict())


def test_adapted_noise_stays_above_that_of_rounding():
    rounded = 10 * (np.arange(400) / 80).round()[None, :, None]
    output, _ = fit_estimator(rounded, adaptive_noise=True).step(torch.tensor(rounded), torch.arange(400)[None])
    assert output.reading_noise.min() == pytest.approx(10 / np.sqrt(12), rel=0.02)


def test_a_mode_that_may_be_noise_is_reported(monkeypatch, caplog):
    run = RANDOM_WALK.simulate(1, 100, np.random.default_rng(0))
    system = LearnedSystem(1, 1, is_polar=False).double()
    monkeypatch.setattr(fitting, "search_system", lambda *_: system)
    for log_decay, is_reported in ((-2.0, False), (-0.4, True)):
        system.log_decay.data.fill_(log_decay)
        fit_estimator(run.readings, attention_type="kalman")
        assert ("bands are too narrow" in caplog.text) == is_reported


def test_reading_noise_is_not_passed_off_as_a_quick_mode():
    """Before it has found all of several resonances, the search has nothing but a quick mode to explain them with."""
    drift = block_diag(*([[-0.02, -2 * np.pi / period], [2 * np.pi / period, -0.02]] for period in (4, 11, 29)))
    system = LinearSDE(drift, 0.04 * np.eye(6), np.tile([[1.0, 0.0]], 3), 1.0, np.eye(6), 1.0)
    run = system.simulate(16, 256, np.random.default_rng(0))
    model = fit_estimator(run.readings, run.times, attention_type="kalman")
    assert model.describe()["reading_noise"] == pytest.approx([1], rel=0.1)
    assert 0.85 < scores(model, run)[1] < 0.95
