from dataclasses import replace

import pytest
import torch

from afa_hf.training import pretraining
from afa_hf.training.muon import orthogonalize
from afa_hf.training.pretraining import PretrainingRun, pretrain

MODEL = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1}
RUN = PretrainingRun(steps=5, decay_steps=2, model=MODEL, batch_size=4, warmup_steps=1, save_steps=2)


def test_a_killed_run_resumes_to_the_same_weights(tmp_path, monkeypatch):
    draw, drawn = pretraining.synthetic_batches, []

    def die_once_at_step_3(seed, step, size):
        drawn.append(step)
        if drawn == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        return draw(seed, step, size)

    expected = pretrain(RUN, tmp_path / "unbroken").state_dict()
    monkeypatch.setattr(pretraining, "synthetic_batches", die_once_at_step_3)
    with pytest.raises(KeyboardInterrupt):
        pretrain(replace(RUN, steps=50), tmp_path / "broken")
    with pytest.raises(ValueError, match="other settings"):
        pretrain(replace(RUN, seed=1), tmp_path / "broken")
    torch.testing.assert_close(pretrain(RUN, tmp_path / "broken").state_dict(), expected, rtol=0, atol=0)
    assert drawn == [0, 1, 2, 3, 2, 3, 4]


def test_orthogonalizing_keeps_the_singular_vectors_and_evens_out_the_values():
    torch.manual_seed(0)
    matrices = torch.randn(2, 12, 5) * torch.logspace(0, 1, 5)
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    assert (left.mT @ orthogonalize(matrices) @ right.mT - torch.eye(5)).abs().max() < 0.35
