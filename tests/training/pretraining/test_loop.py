from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.training.pretraining import synthetic_batches
from afa_hf.training.pretraining.growth import grow_from
from afa_hf.training.pretraining.loop import PretrainingRun, pretrain
from afa_hf.training.pretraining.muon import orthogonalize
from afa_hf.training.pretraining.real_series import RealSeries

MODEL = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1}
RUN = PretrainingRun(steps=5, decay_steps=2, model=MODEL, batch_size=4, warmup_steps=1, save_steps=2)


def test_a_killed_run_resumes_to_the_same_weights(tmp_path, monkeypatch):
    draw, drawn = synthetic_batches._batches, []

    def die_once_at_step_3(seed, step, *rest):
        drawn.append(step)
        if drawn == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        return draw(seed, step, *rest)

    expected = pretrain(RUN, tmp_path / "unbroken").state_dict()
    monkeypatch.setattr(synthetic_batches, "_batches", die_once_at_step_3)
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


@pytest.fixture
def corpus(tmp_path):
    """One hourly series whose value is its row number, with some rows absent."""
    table = pd.DataFrame({"id": "a", "timestamp": pd.date_range("2020", periods=4000, freq="h"), "target": range(4000)})
    table.drop(range(100, 130)).to_parquet(tmp_path / "hours.parquet")
    return tmp_path


def test_real_examples_keep_their_times_and_leave_the_end_of_each_series_alone(corpus):
    real = RealSeries(corpus, {"hours": 1})
    for index in range(40):
        example = real.draw((0, index))
        times, values = (np.concatenate([example[f"past_{x}"], example[f"future_{x}"]]) for x in ("times", "values"))
        assert np.nanmax(np.abs(values)) < 0.85 * 4000
        rates = np.abs(np.diff(values[:, 0]) / np.diff(times))
        np.testing.assert_allclose(rates[~np.isnan(rates)], 24 / example["cycle_lengths"][0])
    with pytest.raises(ValueError, match="--corpus"):
        RealSeries(corpus, {"days": 1})


def test_a_whole_history_run_with_real_series_and_two_passes_resumes_to_the_same_weights(corpus, monkeypatch):
    monkeypatch.setattr(synthetic_batches, "POOL_STEPS", 2)
    model = MODEL | {"whole_history": True}
    run = replace(RUN, steps=6, save_steps=3, model=model, corpus={"hours": 1}, corpus_share=0.3, passes=2, seed=7)
    expected = pretrain(run, corpus / "unbroken", corpus=corpus).state_dict()

    def rate_until_step_4(self, step):
        if step == 4:
            raise KeyboardInterrupt
        return rate(self, step)

    rate = PretrainingRun.rate
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(PretrainingRun, "rate", rate_until_step_4)
        pretrain(run, corpus / "broken", corpus=corpus)
    torch.testing.assert_close(pretrain(run, corpus / "broken", corpus=corpus).state_dict(), expected, rtol=0, atol=0)


def test_a_grown_model_starts_by_forecasting_as_its_base():
    base = AFAForTimeSeriesPrediction(AFAConfig(**MODEL)).eval()
    grown = AFAForTimeSeriesPrediction(AFAConfig(**MODEL | {"intermediate_size": 24, "num_hidden_layers": 2})).eval()
    grow_from(base, grown)
    values = torch.randn(2, 50, 1)
    torch.testing.assert_close(grown(values).quantiles, base(values).quantiles)


def test_orthogonalizing_keeps_the_singular_vectors_and_evens_out_the_values():
    torch.manual_seed(0)
    matrices = torch.randn(2, 12, 5) * torch.logspace(0, 1, 5)
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    assert (left.mT @ orthogonalize(matrices) @ right.mT - torch.eye(5)).abs().max() < 0.35
