import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load_file, save_file

from afa_hf.model import AFAConfig, AFAForStateEstimation

FORMS = {
    "isotropic": {"num_modes": 2, "prediction_gate": True},
    "gaussian": {"weighting": "gaussian"},
    "radial_tangential": {"attention_type": "radial_tangential"},
    "kalman": {"attention_type": "kalman", "num_modes": 2},
    "adaptive": {"attention_type": "kalman", "num_modes": 2, "adaptive_noise": True},
    "adaptive attention": {"adaptive_noise": True, "min_reading_noise": [0.1, 0.2]},
}
every_form = pytest.mark.parametrize("form", FORMS)


def make(form="isotropic", **settings):
    return AFAForStateEstimation(AFAConfig(**{"num_input_channels": 2} | FORMS[form] | settings))


def record(length=16, channels=2):
    generator = torch.Generator().manual_seed(0)
    times = torch.rand(2, length, generator=generator, dtype=torch.float64).cumsum(1)
    values = 2 + 0.3 * torch.randn(2, length, channels, generator=generator, dtype=torch.float64)
    values[0, 5, 0] = values[1, 7] = torch.nan
    return values, times


@torch.no_grad()
def estimates(model, values, times, variances=None):
    return {**model(values, None, times, variances, return_loss=False), **model.smooth(values, None, times, variances)}


@every_form
def test_every_parameter_gets_a_finite_gradient_and_survives_saving(form, tmp_path):
    model, (values, times) = make(form, channel_loc=[1, 2], channel_scale=[2, 3], time_step=0.5), record()
    values[0, 0] = torch.nan
    values[1, 9:] += 60  # a level shift, without which the patience has no effect
    model(values, past_times=times).loss.backward()
    for name, parameter in model.named_parameters():
        assert parameter.grad.isfinite().all(), name
        assert parameter.grad.any(), name
        parameter.data += 0.1
    model.save_pretrained(tmp_path)
    loaded = AFAForStateEstimation.from_pretrained(tmp_path, dtype=torch.bfloat16)
    torch.testing.assert_close(estimates(loaded, values, times), estimates(model, values, times), rtol=0, atol=0)


@every_form
def test_every_parameter_takes_part_even_without_outliers(form):
    """Distributed training stalls on a parameter that gets no gradient."""
    model, (values, times) = make(form), record()
    model(values, past_times=times).loss.backward()
    assert [name for name, parameter in model.named_parameters() if parameter.grad is None] == []


@every_form
def test_the_results_are_the_same_with_and_without_gradients(form):
    """Without them the compiled recursion runs."""
    model, (values, times) = make(form), record()
    values[1, 9:] += 30
    expected = model(values, past_times=times)
    with torch.no_grad():
        torch.testing.assert_close(dict(model(values, past_times=times)), dict(expected), rtol=1e-5, atol=1e-5)


@every_form
def test_one_reading_is_smoothed_as_it_is_filtered(form):
    model, (values, times) = make(form), record()
    smoothed, (filtered, _) = model.smooth(values[:, :1]), model.step(values[:, :1], times[:, :1])
    torch.testing.assert_close(smoothed.to_tuple(), (filtered.filtered, filtered.filtered_std))


@every_form
def test_a_prediction_uses_only_earlier_readings(form):
    model, (values, times) = make(form), record()
    changed = values.clone()
    changed[:, 9:] += 5
    before, after = estimates(model, values, times), estimates(model, changed, times)
    for name, rows in {"predicted": 10, "predicted_std": 10, "filtered": 9, "filtered_std": 9}.items():
        torch.testing.assert_close(after[name][:, :rows], before[name][:, :rows], rtol=0, atol=1e-5)
    assert (after["anomaly_score"][:, 9] > 3 + before["anomaly_score"][:, 9]).all()


@every_form
def test_empty_rows_and_the_order_of_rows_change_nothing(form):
    model, (values, times) = make(form), record()
    extra = torch.tensor([-1e4, 2.5, torch.nan, 50.0], dtype=torch.float64).expand(2, -1)
    padded = torch.cat([values, torch.full((2, 4, 2), torch.nan)], 1), torch.cat([times, extra], 1)
    shuffled = estimates(model, *(x.flip(1) for x in padded))
    for name, expected in estimates(model, values, times).items():
        torch.testing.assert_close(shuffled[name].flip(1)[:, :16], expected, rtol=0, atol=2e-3, msg=name)
        assert shuffled[name].isfinite().all()
    assert (shuffled["smoothed_std"][:, [0, 3]].amin(1) > 2 * shuffled["smoothed_std"][:, 4:].amax(1)).all()


@given(st.floats(-1e6, 1e6), st.floats(1e-2, 1e6), st.floats(1e-3, 1e5))
def test_the_units_of_values_and_times_do_not_matter(loc, scale, step):
    values, times = record(8)
    plain = estimates(make(), values, times)
    model = make(channel_loc=[loc] * 2, channel_scale=[scale] * 2, time_step=step)
    scaled = estimates(model, loc + scale * values, step * (times + 1e6))
    torch.testing.assert_close((scaled["filtered"] - loc) / scale, plain["filtered"], rtol=0, atol=1e-4)
    torch.testing.assert_close(scaled["smoothed_std"] / scale, plain["smoothed_std"], rtol=0, atol=1e-4)


@given(st.floats(20, 1e30), st.integers(3, 14))
def test_a_lone_outlier_of_any_size_is_as_good_as_missing(size, row):
    model, (values, times) = make(num_input_channels=1), record(channels=1)
    spiked, missing = values.clone(), values.clone()
    spiked[:, row], missing[:, row] = size, torch.nan
    found, expected = estimates(model, spiked, times), estimates(model, missing, times)
    torch.testing.assert_close(found["smoothed"], expected["smoothed"], rtol=0, atol=1e-6)
    torch.testing.assert_close(found["filtered"], expected["filtered"], rtol=0, atol=0.06)


@pytest.mark.parametrize("adaptive_noise", [False, True])
@pytest.mark.parametrize("jump", [30, 1e6])
def test_a_lasting_shift_is_followed(jump, adaptive_noise):
    model = make(num_input_channels=1, num_modes=1, adaptive_noise=adaptive_noise)
    model.system.log_decay.data.fill_(-30)
    model.system.frequencies.data.zero_()
    values = torch.zeros(1, 30, 1, dtype=torch.float64)
    values[:, 15:] = jump
    assert (model(values).filtered[:, 22:] - jump).abs().max() < 0.5


def test_a_wide_error_bar_counts_for_little():
    model, (values, times) = make(), record()
    variances, moved = torch.zeros_like(values), values.clone()
    variances[:, 10], moved[:, 10] = 100, values[:, 10] + 1

    def influence(variances):
        return (
            estimates(model, moved, times, variances)["filtered"]
            - estimates(model, values, times, variances)["filtered"]
        )[:, 10]

    assert (influence(variances).abs() < 0.05 * influence(None)).all()


def test_a_one_channel_estimator_takes_each_channel_on_its_own():
    model, (values, times) = make(num_input_channels=1), record(channels=3)
    together = estimates(model, values, times)
    for name, alone in estimates(model, values[..., 1:2], times).items():
        torch.testing.assert_close(together[name][..., 1:2], alone, rtol=0, atol=1e-5)
    assert model.generate(values, past_times=times, num_samples=5).sequences.shape == (2, 5, 16, 3)


@pytest.mark.parametrize("form", ["kalman", "radial_tangential", "adaptive"])
def test_a_saved_stream_goes_on_as_if_unbroken(form, tmp_path):
    model, (values, times) = make(form), record()
    values[0, :2] = torch.nan
    values[1, 9:14] += 30
    whole, state = model.step(values, times)[0], None
    for row in range(16):
        output, state = model.step(values[:, row], times[:, row], state)
        state.save(tmp_path / "state.safetensors")
        state = model.load_state(tmp_path / "state.safetensors")
        torch.testing.assert_close(dict(output), {name: x[:, row] for name, x in whole.items()})
    if model.config.attention_type == "kalman":
        torch.testing.assert_close(whole.filtered, model(values, past_times=times).filtered)


def test_streams_refuse_the_past_and_foreign_states(tmp_path):
    model, (values, times), path = make(), record(), tmp_path / "state"
    _, state = model.step(values, times)
    with pytest.raises(ValueError, match="must not go backwards"):
        model.step(values[:, 0], times[:, 0], state)
    with pytest.raises(ValueError, match="another estimator"):
        make(num_modes=3).step(values[:, 0], times[:, -1], state)
    with pytest.raises(ValueError, match="another estimator"):
        model.step(values[:, 0], times[:, -1], replace(state, cov=state.cov[:, :2]))
    state.save(path)
    save_file(load_file(path), path, metadata={"format": "afa-stream-state", "format_version": "99"})
    with pytest.raises(ValueError, match="Upgrade afa_hf"):
        model.load_state(path)
    path.write_bytes(b"cut")
    with pytest.raises(ValueError, match="damaged"):
        model.load_state(path)


def test_what_was_learned_is_told_in_the_users_units():
    model = make(num_input_channels=1, num_modes=1, time_step=60, channel_scale=[10])
    model.system.frequencies.data.fill_(math.pi / 12)
    model.system.log_decay.data.fill_(math.log(0.01))
    model.system.log_reading_var.data.fill_(math.log(0.04))
    learned = model.describe()
    assert [*learned["period"], *learned["decay_time"], *learned["reading_noise"]] == pytest.approx(
        [1440, 6000, 2], 1e-4
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make()(torch.zeros(5, 2)), "batch, time, channels"),
        (lambda: make()(torch.zeros(1, 5, 3)), "reads 2 channels, but got 3"),
        (lambda: make()(torch.zeros(1, 5, 2), past_variances=-torch.ones(1, 5, 2)), "must not be negative"),
        (lambda: make(attention_type="rotary"), "attention_type is one of"),
        (lambda: make("radial_tangential", num_modes=2), "has one mode"),
        (lambda: make("radial_tangential", adaptive_noise=True), "cannot adapt its noise"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
