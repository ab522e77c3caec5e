from dataclasses import replace

import pytest
import torch

from afa_hf.training.pretraining import synthetic_batches
from afa_hf.training.pretraining.loop import PretrainingRun, pretrain
from afa_hf.training.pretraining.muon import orthogonalize

MODEL = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1}
RUN = PretrainingRun(steps=5, decay_steps=2, model=MODEL, batch_size=4, warmup_steps=1, save_steps=2)


def test_a_killed_run_resumes_to_the_same_weights(tmp_path, monkeypatch):
    draw, drawn = synthetic_batches.synthetic_batches, []

    def die_once_at_step_3(seed, step, *rest):
        drawn.append(step)
        if drawn == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        return draw(seed, step, *rest)

    expected = pretrain(RUN, tmp_path / "unbroken").state_dict()
    monkeypatch.setattr(synthetic_batches, "synthetic_batches", die_once_at_step_3)
    with pytest.raises(KeyboardInterrupt):
        pretrain(replace(RUN, steps=50), tmp_path / "broken")
    with pytest.raises(ValueError, match="other settings"):
        pretrain(replace(RUN, seed=1), tmp_path / "broken")
    torch.testing.assert_close(pretrain(RUN, tmp_path / "broken").state_dict(), expected, rtol=0, atol=0)
    assert drawn == [0, 1, 2, 3, 2, 3, 4]


def test_a_finished_run_trains_on_as_if_planned_so_from_the_start(tmp_path):
    longer = replace(RUN, steps=8, archetype_share=0.5, earlier_cycles=[{"steps": 5, "decay_steps": 2}])
    assert [longer.rate(step) / RUN.learning_rate for step in range(8)] == [1, 1, 1, 1, 0.5, 1, 1, 0.5]
    assert [longer.share(step) for step in range(8)] == [0] * 6 + [0.5] * 2

    pretrain(RUN, tmp_path / "extended")
    with pytest.raises(ValueError, match="other settings"):
        pretrain(replace(RUN, steps=8), tmp_path / "extended")
    expected = pretrain(longer, tmp_path / "planned", prefetch=True).state_dict()
    torch.testing.assert_close(pretrain(longer, tmp_path / "extended").state_dict(), expected, rtol=0, atol=0)


def test_orthogonalizing_keeps_the_singular_vectors_and_evens_out_the_values():
    torch.manual_seed(0)
    matrices = torch.randn(2, 12, 5) * torch.logspace(0, 1, 5)
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    assert (left.mT @ orthogonalize(matrices) @ right.mT - torch.eye(5)).abs().max() < 0.35
