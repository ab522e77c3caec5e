import numpy as np
import pytest
import torch
from transformers import Trainer, TrainingArguments

from afa_hf import AFAConfig, AFAForStateEstimation, AFAForTimeSeriesPrediction, AFATrainer, compute_metrics
from afa_hf.errors import InputError
from afa_hf.model.attention.layer import ATTENTION_TYPES
from afa_hf.training.collation import collate_windows


@pytest.fixture
def model():
    torch.manual_seed(0)
    return AFAForTimeSeriesPrediction(AFAConfig(hidden_size=16, num_attention_heads=2, num_hidden_layers=1))


def windows():
    waves = torch.sin(torch.arange(30.0) + torch.arange(8.0)[:, None])[..., None]
    return [{"past_values": wave[:24], "future_values": wave[24:]} for wave in waves]


def arguments(folder, **settings):
    return TrainingArguments(str(folder), use_cpu=True, disable_tqdm=True, **settings)


@pytest.mark.parametrize("trainer_class", [Trainer, AFATrainer])
def test_training_lowers_an_eval_loss_that_default_arguments_report(model, tmp_path, trainer_class):
    best = {"eval_strategy": "steps", "eval_steps": 10, "save_steps": 10, "load_best_model_at_end": True}
    args = arguments(tmp_path, max_steps=20, learning_rate=1e-2, **best)
    trainer = trainer_class(model, args, train_dataset=windows(), eval_dataset=windows())
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    assert trainer.evaluate()["eval_loss"] < before / 2


@pytest.mark.parametrize("trainer_class", [Trainer, AFATrainer])
def test_the_estimator_trains_on_its_readings_alone(tmp_path, trainer_class):
    records = [{"past_values": window["past_values"][:12]} for window in windows()]
    args = arguments(tmp_path, max_steps=12, learning_rate=0.1, save_strategy="no")
    trainer = trainer_class(AFAForStateEstimation(AFAConfig()), args, train_dataset=records, eval_dataset=records)
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    assert trainer.evaluate()["eval_loss"] < before - 0.05
    assert bool(trainer.get_decay_parameter_names(trainer.model)) == (trainer_class is Trainer)


def test_metrics_get_the_forecast_first_and_the_targets_as_labels(model, tmp_path):
    def compute_metrics(prediction):
        return {"mae": np.nanmean(np.abs(prediction.predictions[0] - prediction.label_ids))}

    data = [window | {"future_observed_mask": torch.arange(6)[:, None] < 4} for window in windows()]
    past, future = (torch.stack([window[name] for window in data]) for name in ("past_values", "future_values"))
    expected = (model(past, prediction_length=4).prediction_outputs - future[:, :4]).abs().mean().item()
    trainer = AFATrainer(model, arguments(tmp_path), compute_metrics=compute_metrics)
    assert trainer.evaluate(data)["eval_mae"] == pytest.approx(expected, rel=1e-4)


def test_accumulation_and_evaluation_weigh_every_scored_target_alike(model, tmp_path):
    data = [window | {"future_observed_mask": torch.arange(6)[:, None] < i} for i, window in enumerate(windows())]
    data[5]["past_values"] = torch.ones(24, 1)  # a constant context has no scale to score its targets by
    whole = model(**collate_windows(data))
    assert whole.num_targets.tolist() == [0, 1, 2, 3, 4, 0, 6, 6]
    whole.loss.backward()
    expected = {name: (weight - weight.grad).detach() for name, weight in model.named_parameters()}

    descent = {"optim": "sgd", "learning_rate": 1.0, "max_grad_norm": 0, "max_steps": 1, "save_strategy": "no"}
    parts = {"per_device_train_batch_size": 3, "per_device_eval_batch_size": 3, "gradient_accumulation_steps": 3}
    trainer = AFATrainer(model, arguments(tmp_path, **descent, **parts), train_dataset=data)
    assert trainer.evaluate(data)["eval_loss"] == pytest.approx(whole.loss.item(), rel=1e-5)
    assert trainer.train().training_loss == pytest.approx(whole.loss.item(), rel=1e-5)
    torch.testing.assert_close(model.state_dict(), expected)


@pytest.mark.parametrize("attention_type", ATTENTION_TYPES)
def test_every_weight_gets_a_gradient_without_the_optional_inputs(attention_type):
    """Data parallelism stalls on a weight that gets none."""
    branches = {"channel_mixing": True, "num_past_covariates": 1, "num_future_covariates": 1}
    model = AFAForTimeSeriesPrediction(AFAConfig(attention_type=attention_type, num_hidden_layers=1, **branches))
    model(**collate_windows(windows()[:1])).loss.backward()
    assert [name for name, weight in model.named_parameters() if weight.grad is None] == []


def test_weight_decay_spares_the_dynamics(model, tmp_path):
    decayed = AFATrainer(model, arguments(tmp_path)).get_decay_parameter_names(model)
    assert "model.layers.0.attention.q_proj.weight" in decayed
    assert not [name for name in decayed if "dynamics" in name]


def test_a_loss_that_is_not_finite_is_not_hidden(model, tmp_path):
    torch.nn.init.constant_(model.head.slot_proj.bias, torch.nan)
    trainer = AFATrainer(model, arguments(tmp_path, max_steps=2), train_dataset=windows())
    assert np.isnan(trainer.evaluate(windows())["eval_loss"])
    with pytest.raises(FloatingPointError, match="became nan at step 1"):
        trainer.train()


@pytest.mark.parametrize("metrics", [None, compute_metrics])
@pytest.mark.parametrize("trainer_class", [Trainer, AFATrainer])
def test_windows_without_targets_are_forecast_and_not_scored(model, tmp_path, trainer_class, metrics):
    unlabelled = [{"past_values": window["past_values"]} for window in windows()]
    result = trainer_class(model, arguments(tmp_path), compute_metrics=metrics).predict(unlabelled)
    expected = model(torch.stack([window["past_values"] for window in unlabelled]))
    assert expected.loss is None
    np.testing.assert_allclose(result.predictions[0], expected.prediction_outputs.detach(), atol=1e-5)
    assert {"test_loss", "test_mae"}.isdisjoint(result.metrics)


def test_the_stock_trainer_finds_the_labels(model, tmp_path):
    result = Trainer(model, arguments(tmp_path), compute_metrics=compute_metrics).predict(windows())
    targets = np.stack([window["future_values"] for window in windows()])
    assert result.metrics["test_mae"] == pytest.approx(np.abs(result.predictions[0] - targets).mean(), rel=1e-5)
    with pytest.raises(InputError, match="label_names"):
        Trainer(model, arguments(tmp_path, label_names=[]), compute_metrics=compute_metrics).predict(windows())
