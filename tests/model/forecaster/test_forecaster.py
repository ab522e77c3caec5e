import numpy as np
import pytest
import torch
from huggingface_hub.errors import StrictDataclassError
from scipy.stats import norm
from transformers import AutoConfig, AutoModel, AutoModelForTimeSeriesPrediction

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, AFAModel
from afa_hf.model.attention.layer import ATTENTION_TYPES
from afa_hf.model.forecaster.inputs import gather_inputs
from afa_hf.model.forecaster.timeline import Timeline
from afa_hf.model.quantiles import interpolate_quantiles


def walk(batch=2, length=50, channels=1):
    torch.manual_seed(1)
    return torch.randn(batch, length, channels, dtype=torch.float64).cumsum(1)


def test_outputs_have_the_documented_shapes(random_model):
    model = random_model()
    output = model(walk(channels=3).float(), prediction_length=11, output_hidden_states=True, output_attentions=True)
    assert output.quantiles.shape == (2, 11, 3, 13)
    assert output.quantiles.dtype == torch.float32
    assert torch.equal(output.prediction_outputs, output.quantiles[..., 6])
    assert output.loc.shape == output.scale.shape == (2, 1, 3)
    # 13 windows of four readings, and three of forecasts.
    assert [state.shape for state in output.hidden_states] == [(6, 16, 16)] * 3
    assert [weights.shape for weights in output.attentions] == [(6, 2, 16, 16)] * 2
    assert len(model(walk(), return_dict=False)) == 4


def test_the_auto_classes_load_a_saved_model(random_model, tmp_path):
    model = random_model()
    model.save_pretrained(tmp_path)
    assert AutoConfig.from_pretrained(tmp_path).format_version == 2
    assert isinstance(AutoModelForTimeSeriesPrediction.from_pretrained(tmp_path), AFAForTimeSeriesPrediction)
    backbone = AutoModel.from_pretrained(tmp_path)
    assert isinstance(backbone, AFAModel)
    assert torch.equal(backbone(walk()).last_hidden_state, model.model(walk()).last_hidden_state)


def test_new_branches_leave_a_loaded_models_forecast_alone(random_model, tmp_path):
    model, values = random_model(), walk(channels=2)
    model.save_pretrained(tmp_path)
    branches = {"channel_mixing": True, "num_past_covariates": 1, "num_future_covariates": 1}
    extended = AFAForTimeSeriesPrediction.from_pretrained(tmp_path, **branches)
    output = extended(values, past_covariates=torch.randn(2, 50, 1), future_covariates=torch.randn(2, 6, 1))
    torch.testing.assert_close(output.quantiles, model(values).quantiles)


@pytest.mark.parametrize("mixing", [False, True])
def test_channels_inform_each_other_only_when_mixing(random_model, mixing):
    model, values = random_model(channel_mixing=mixing), walk(channels=2)
    changed = values.clone()
    changed[:, 30:, 1] *= -1
    assert torch.equal(model(changed).quantiles[:, :, 0], model(values).quantiles[:, :, 0]) != mixing


def test_default_future_times_continue_at_the_typical_spacing(random_model):
    model, values = random_model(), walk(batch=1, length=8)
    times = torch.tensor([[0.0, 5, 10, 15, 40, 45, 50, 55]])
    explicit = model(values, past_times=times, future_times=55 + 5 * torch.arange(1.0, 7)[None])
    assert torch.equal(model(values, past_times=times).quantiles, explicit.quantiles)


def test_only_the_latest_windows_are_read(random_model):
    model, values = random_model(max_windows=3, season_length=12), walk()
    torch.testing.assert_close(model(values).quantiles, model(values[:, -36:]).quantiles)
    assert not torch.allclose(model(values).quantiles, model(values[:, -35:]).quantiles)


@pytest.mark.parametrize(
    ("season", "steps", "windows"), [(7, 7, 1), (24, 24, 1), (48, 24, 2), (168, 24, 7), (52.18, 18, 3), (1, 24, 1)]
)
def test_a_season_is_a_whole_number_of_windows(season, steps, windows):
    timeline = Timeline.fit(torch.arange(600.0).double()[None], torch.tensor([[float(season)]]), torch.ones(1, 1))
    assert (timeline.steps_per_window.item(), timeline.windows_per_season.item()) == (steps, windows)


def test_the_loss_is_the_mean_pinball_loss_of_the_observed_targets(random_model):
    model, values = random_model(), walk(length=56)
    mask = torch.rand(2, 6, 1) > 0.4
    output = model(values[:, :50], future_values=values[:, 50:].masked_fill(~mask, 1e9), future_observed_mask=mask)
    quantiles = 2 * ((output.quantiles - output.loc[..., None]) / output.scale[..., None] / 2).asinh()
    errors = (
        (2 * ((values[:, 50:] - output.loc) / output.scale / 2).asinh()[..., None] - quantiles)[mask].detach().numpy()
    )
    levels = np.array(model.config.quantile_levels)
    assert output.loss.item() == pytest.approx(2 * np.maximum(levels * errors, (levels - 1) * errors).mean(), rel=1e-4)


@pytest.mark.parametrize("attention_type", ATTENTION_TYPES)
def test_activation_checkpointing_gives_the_same_gradients(random_model, attention_type):
    model, values = random_model(attention_type=attention_type).train(), walk(length=56)

    def gradients():
        return torch.autograd.grad(model(values[:, :50], future_values=values[:, 50:]).loss, list(model.parameters()))

    expected = gradients()
    # Transformers 5.14 has only the older name.
    getattr(model, "activation_checkpointing_enable", model.gradient_checkpointing_enable)()
    assert model.model.layers[0].gradient_checkpointing
    torch.testing.assert_close(gradients(), expected)


@pytest.mark.parametrize("attention_type", ATTENTION_TYPES)
@pytest.mark.parametrize("how", ["autocast", "weights"])
def test_bfloat16_keeps_small_changes_on_a_large_level(random_model, attention_type, how):
    model = random_model(
        attention_type=attention_type, channel_mixing=True, num_past_covariates=1, num_future_covariates=1
    )
    values = 1e6 + 100 * torch.arange(56.0).sin()[None, :, None]
    expected = model(values[:, :50]).prediction_outputs
    model = model.bfloat16() if how == "weights" else model
    with torch.autocast("cpu", torch.bfloat16, enabled=how == "autocast"):
        output = model(values[:, :50], future_values=values[:, 50:])
    torch.testing.assert_close(output.prediction_outputs, expected, atol=8, rtol=0)
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(output.loss, list(model.parameters())))


def test_samples_have_the_forecasts_quantiles(random_model):
    model, values = random_model(), walk(channels=2)
    times = torch.tensor([[70.0, 50, 51.5, 500]] * 2)
    paths = model.generate(values, future_times=times, num_samples=20_000).sequences
    assert paths.shape == (2, 20_000, 4, 2)
    below = (paths[..., None] <= model(values, future_times=times).quantiles[:, None]).double().mean(1)
    assert (below - torch.tensor(model.config.quantile_levels)).abs().max() < 0.015


def test_paths_are_as_smooth_as_the_history(random_model):
    def correlation(values):
        paths = random_model().generate(values, prediction_length=21, num_samples=2000).sequences[0, :, :, 0]
        return np.corrcoef(paths[:, 19].argsort().argsort(), paths[:, 20].argsort().argsort())[0, 1]

    assert correlation(walk(1, 500)) > 0.85
    assert abs(correlation(walk(1, 500).diff(dim=1))) < 0.2


def test_interpolated_quantiles_of_a_gaussian_are_exact():
    levels, wanted = [0.01, 0.3, 0.5, 0.99], [0.01, 0.025, 0.75, 0.99]
    np.testing.assert_allclose(interpolate_quantiles(torch.tensor(norm.ppf(levels)), levels, wanted), norm.ppf(wanted))
    with pytest.raises(ValueError, match=r"from 0\.01 to 0\.99"):
        interpolate_quantiles(torch.zeros(4), levels, [0.999])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"past_values": torch.ones(50)}, r"\(batch, time, channels\).*has \(50,\)"),
        ({"past_values": torch.ones(2, 0, 1)}, "none of them empty"),
        ({"past_observed_mask": torch.ones(2, 50)}, r"past_observed_mask must have shape \(2, 50, 1\)"),
        ({"past_times": torch.ones(2, 49)}, r"past_times must have shape \(2, 50\), but has \(2, 49\)"),
        ({"future_values": torch.ones(2, 6, 2)}, r"future_values must have shape \(2, 6, 1\)"),
        ({"future_times": torch.ones(2, 5), "prediction_length": 6}, r"future_times must have shape \(2, 6\)"),
        ({"prediction_length": 0}, "at least 1 step"),
        ({"season_length": -1}, "must be positive"),
        ({"past_covariates": torch.ones(2, 50, 1)}, "num_past_covariates=1"),
    ],
)
def test_bad_inputs_are_named(random_model, arguments, message):
    with pytest.raises(ValueError, match=message):
        random_model()(**{"past_values": walk()} | arguments)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"attention_type": "linear"}, "Unknown attention_type"),
        ({"hidden_size": 30}, "multiple of twice"),
        ({"prediction_length": 0}, "at least 1"),
        ({"season_length": 0}, "None for no season"),
        ({"quantile_levels": [0.9, 0.5]}, "must increase"),
        ({"quantile_levels": [0.1, 0.9]}, r"hold 0\.5"),
        ({"num_future_covariates": 1}, "also has a past"),
        ({"format_version": 99}, "Upgrade afa_hf"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises((ValueError, StrictDataclassError), match=message):
        AFAConfig(**settings)


def test_widening_the_bands_keeps_the_median(random_model):
    model, values = random_model(whole_history=True), torch.randn(1, 60, 1, dtype=torch.float64)
    scaler = model.model.tokenize(gather_inputs(model.config, values)).scaler
    before = scaler.encode(model(values).quantiles.flatten(1)).view(6, -1)
    model.head.widen_bands(1.5)
    after = scaler.encode(model(values).quantiles.flatten(1)).view(6, -1)
    torch.testing.assert_close(after, before[:, 6:7] + 1.5 * (before - before[:, 6:7]), atol=1e-4, rtol=0)
