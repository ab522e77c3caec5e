"""What holds for any weights."""

import dataclasses

import pytest
import torch
from transformers import AutoModel, Trainer, TrainingArguments

from afa_hf import AFAConfig, AFAForDenoising, AFATrainer
from afa_hf.model.modeling_estimation import AFAEstimateOutput, AFASmoothOutput

TINY = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 3, "num_attention_heads": 2}
IN_UNITS = ("filtered_std", "predicted_std", "smoothed_std", "reading_scale")


@pytest.fixture
def model():
    torch.manual_seed(0)
    model = AFAForDenoising(AFAConfig(**TINY)).eval()
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return model


def record(seed, length=120):
    """Two series, one at uneven times and one at even times, with gaps and error bars."""
    torch.manual_seed(seed)
    times = torch.stack([2 * torch.rand(length).double(), torch.ones(length).double()]).cumsum(1)
    values = 3 * (times[..., None] * torch.pi / 3).sin() + torch.randn(2, length, 1)
    values[:, 1:][torch.rand(2, length - 1, 1) < 0.2] = torch.nan
    return {"past_values": values, "past_times": times, "past_variances": 0.1 + torch.rand_like(values)}


@pytest.mark.parametrize(("length", "cuts"), [(120, [0, 1, 2, 7, 60]), (560, [530])])
def test_causal_outputs_are_bit_for_bit_the_same_whatever_comes_later(model, length, cuts):
    given, fixed = record(0, length), {"season_length": 6.0, "scale": 1.0, "time_step": 1.0}
    expected = model.smooth(**given, **fixed)
    for cut in cuts:
        changed = {name: tensor.clone() for name, tensor in given.items()}
        changed["past_values"][:, cut] += 100
        changed["past_values"][:, cut + 1 :] = 50 * record(1, length)["past_values"][:, cut + 1 :]
        changed["past_times"][:, cut + 1 :] += torch.rand(2, length - cut - 1).cumsum(1)
        changed["past_variances"][:, cut + 1 :] *= 9
        output = model.smooth(**changed, **fixed)
        for name in ("filtered", "filtered_std", "anomaly_score", "predicted", "predicted_std"):
            end = cut + name.startswith("predicted")
            assert torch.equal(output[name][:, :end], expected[name][:, :end]), (name, cut)
        assert not torch.equal(output.smoothed[:, : cut + 1], expected.smoothed[:, : cut + 1])


@pytest.mark.parametrize(("factor", "shift"), [(1e3, 1e9), (1e-30, 0.0), (1e100, -1e101)])
def test_results_follow_a_shift_and_a_scale_of_the_values_and_the_times(model, factor, shift):
    given = record(2)
    values, times, variances = given.values()
    expected = model.smooth(**given, season_length=6.0)
    moved = model.smooth(values * factor + shift, None, times * 60 + 1.7e9, variances * factor**2, season_length=360.0)
    for name, result in moved.items():
        result = result / factor if name in IN_UNITS else result
        result = (result - shift) / factor if name in ("filtered", "predicted", "smoothed") else result
        torch.testing.assert_close(result[:, 1:], expected[name][:, 1:], rtol=1e-3, atol=1e-3)


def test_empty_rows_the_order_of_rows_and_other_series_change_nothing(model):
    given = record(3)
    expected = model.smooth(**given, season_length=6.0)
    rows = given["past_values"][0, :, 0].isfinite().nonzero()[:, 0]
    rows = rows[torch.randperm(len(rows))]
    alone = model.smooth(**{name: tensor[:1, rows] for name, tensor in given.items()}, season_length=6.0)
    torch.testing.assert_close(dict(alone), {name: x[:1, rows] for name, x in expected.items()}, rtol=1e-4, atol=1e-4)


def test_channels_are_estimated_apart_and_a_mask_is_as_good_as_nan(model):
    values = record(4)["past_values"]
    channels = values.permute(2, 1, 0)
    together = model.smooth(channels.nan_to_num(99.0), past_observed_mask=channels.isfinite())
    torch.testing.assert_close(together.smoothed.permute(2, 1, 0), model.smooth(values).smoothed)


@pytest.mark.parametrize(
    ("values", "times"),
    [
        ([5.0], [0]),
        ([0.0] * 30, range(30)),
        ([torch.nan, 1, 2, torch.inf, 3, torch.nan], range(6)),
        ([1e30, 1, 2, 1, -1e30, 2, 1, 2], range(8)),
        ([1.0, 2, 3, 2], [0, 0, 0, 0]),
        ([1.0, 2, 1, torch.nan, 2, 1], [0, 1, 2, 5e11, 1e12, 1e12 + 1]),
    ],
)
def test_awkward_records_give_finite_results(model, values, times):
    output = model(torch.tensor(values).double()[None, :, None], None, torch.tensor([list(times)]), season_length=2.0)
    assert [name for name, result in output.items() if not result.isfinite().all()] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"past_values": torch.ones(5)}, "batch, time, channels"),
        ({"past_times": torch.ones(1, 4)}, "past_times must have shape"),
        ({"past_variances": -torch.ones(1, 5, 1)}, "must not be negative"),
        ({"season_length": -1.0}, "season_length must be"),
        ({"season_length": torch.ones(3)}, "season_length must be"),
        ({"scale": 0.0}, "scale must be positive"),
    ],
)
def test_bad_arguments_are_named(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model(**{"past_values": torch.ones(1, 5, 1)} | arguments)


def test_it_has_the_estimators_outputs_and_attends_to_readings_on_the_right_side(model):
    given = record(5, 30)
    output = model(**given, output_attentions=True)
    assert set(output) >= {
        field.name for kind in (AFAEstimateOutput, AFASmoothOutput) for field in dataclasses.fields(kind)
    }
    causal, ahead, back = output.attentions
    assert causal.triu(1).sum() == back.triu(1).sum() == ahead.tril(-1).sum() == 0
    assert torch.equal(ahead.sum((1, 2)) > 0, given["past_values"][..., 0].isfinite())


@pytest.mark.parametrize("trainer_class", [Trainer, AFATrainer])
def test_a_trainer_fine_tunes_it_on_readings_alone(model, trainer_class, tmp_path):
    examples = [{name: x[0] for name, x in record(seed, 48).items()} | {"season_length": 6.0} for seed in range(8)]
    args = TrainingArguments(tmp_path, max_steps=4, learning_rate=0.02, save_strategy="no", disable_tqdm=True)
    trainer = trainer_class(model, args, train_dataset=examples, eval_dataset=examples)
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    assert trainer.evaluate()["eval_loss"] < before
    trainer.save_model()
    assert type(AutoModel.from_pretrained(tmp_path)) is AFAForDenoising


def test_the_causal_half_alone_gives_the_same_outputs(model):
    whole, half = (model.smooth(**record(6), season_length=6.0, causal_only=choice) for choice in (False, True))
    assert list(half) == ["filtered", "filtered_std", "predicted", "predicted_std", "anomaly_score"]
    torch.testing.assert_close(dict(half), {name: whole[name] for name in half}, rtol=0, atol=0)
