"""LoRA through PEFT, and `torch.compile`."""

import numpy as np
import pandas as pd
import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import TrainingArguments

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, AFAPipeline, AFATrainer, compute_metrics

SERIES = torch.sin(torch.arange(60) / 2 + torch.arange(8)[:, None])[..., None]
PAST, FUTURE = SERIES[:, :48], SERIES[:, 48:]


@pytest.fixture
def model():
    torch.manual_seed(0)
    config = AFAConfig(hidden_size=16, intermediate_size=16, num_attention_heads=2, num_hidden_layers=1)
    return AFAForTimeSeriesPrediction(config).eval()


def test_lora_trains_saves_reloads_and_merges(model, tmp_path):
    model.save_pretrained(tmp_path / "base")

    def base():
        return AFAForTimeSeriesPrediction.from_pretrained(tmp_path / "base")

    adapted = get_peft_model(base(), LoraConfig(r=4, target_modules="all-linear", modules_to_save=["dynamics"]))
    windows = [{"past_values": past, "future_values": future} for past, future in zip(PAST, FUTURE, strict=True)]
    args = TrainingArguments(tmp_path / "run", max_steps=20, learning_rate=0.02, save_strategy="no", use_cpu=True)
    trainer = AFATrainer(adapted, args, train_dataset=windows, eval_dataset=windows, compute_metrics=compute_metrics)
    before = trainer.evaluate()
    trainer.train()
    after = trainer.evaluate()
    assert after["eval_loss"] < 0.7 * before["eval_loss"]
    assert after["eval_mae"] < 0.7 * before["eval_mae"]
    trained = {name: weight for name, weight in adapted.named_parameters() if weight.requires_grad}
    assert all(weight.any() for name, weight in trained.items() if "lora_B" in name)  # no layer bypasses its adapter
    with adapted.disable_adapter():
        torch.testing.assert_close(adapted(PAST).quantiles, model(PAST).quantiles)

    expected = adapted(PAST).quantiles
    adapted.save_pretrained(tmp_path / "adapter")
    reloaded = PeftModel.from_pretrained(base(), tmp_path / "adapter")
    torch.testing.assert_close(reloaded(PAST).quantiles, expected)
    unmerged = AFAPipeline(model=reloaded).predict_df(pd.Series(PAST[0, :, 0]))

    reloaded.merge_and_unload().save_pretrained(tmp_path / "merged")
    merged = AFAPipeline.from_pretrained(tmp_path / "merged")
    torch.testing.assert_close(merged.model(PAST).quantiles, expected, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(merged.predict_df(pd.Series(PAST[0, :, 0]))["0.9"], unmerged["0.9"], atol=1e-4)


def test_a_compiled_model_gives_the_same_forecasts_and_gradients(model):
    def outcome(forward):
        output = forward(PAST.masked_fill(PAST > 0.9, torch.nan), future_values=FUTURE)
        return output.quantiles, torch.autograd.grad(output.loss, list(model.parameters()))

    torch.testing.assert_close(outcome(torch.compile(model, backend="aot_eager")), outcome(model), rtol=1e-4, atol=1e-5)
