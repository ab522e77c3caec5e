from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from afa_hf.training.pretraining.denoiser_batches import POOL_STEPS
from afa_hf.training.pretraining.denoiser_loop import DenoiserRun, DenoiserTask, pretrain_denoiser
from afa_hf.training.pretraining.real_records import RealRecords
from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.noisy_records import add_faults, draw_gaps, draw_noisy_record

TINY = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
RUN = DenoiserRun(steps=5, decay_steps=2, model=TINY, rows=64, shapes=[[32, 16, 1]], save_steps=2)


def test_a_run_that_was_interrupted_ends_with_the_same_weights(tmp_path, monkeypatch):
    whole = pretrain_denoiser(RUN, tmp_path / "whole")
    update = DenoiserTask.update

    def update_until_stopped(self, optimizers, step):
        if step == 3:
            raise KeyboardInterrupt
        update(self, optimizers, step)

    monkeypatch.setattr(DenoiserTask, "update", update_until_stopped)
    with pytest.raises(KeyboardInterrupt):
        pretrain_denoiser(RUN, tmp_path / "cut")
    monkeypatch.undo()
    with pytest.raises(ValueError, match="state of another run"):
        pretrain_denoiser(replace(RUN, seed=1), tmp_path / "cut")
    # The layout in which earlier releases stored this state.
    state = torch.load(tmp_path / "cut/state.pt")
    earlier = {name: state[name] for name in ("step", "history", "random")}
    (tmp_path / "earlier").mkdir()
    torch.save(earlier | {"parts": [state["model"], *state["optimizers"]]}, tmp_path / "earlier/state.pt")
    for name in ("cut", "earlier"):
        resumed = pretrain_denoiser(RUN, tmp_path / name)
        torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_real_records_join_late_and_teach_only_what_is_known_of_them(tmp_path):
    hours = pd.date_range("2024", periods=200, freq="h")
    pd.DataFrame({"id": "a", "timestamp": hours, "target": np.sin(np.arange(200))}).to_parquet(tmp_path / "a.parquet")
    run = replace(RUN, real_files={"a": 1}, real_from=POOL_STEPS, real_share=1.0)
    real, _ = RealRecords.read(tmp_path, run.real_files)
    assert run.pool(0, real)[0].targets.signal.isfinite().all()
    for tokens, targets in run.pool(1, real):
        assert targets.signal.isnan().all()
        assert targets.new_reading[~tokens.observed].isfinite().all()
    with pytest.raises(ValueError, match="Name the folder"):
        pretrain_denoiser(run, tmp_path / "run")


def test_records_are_finite_and_their_two_readings_have_noise_of_their_own():
    correlations = []
    for seed in range(200):
        dice = Dice(np.random.PCG64(seed))
        record = draw_noisy_record(dice, 200)
        assert np.isfinite([record.signal, record.second_readings, add_faults(dice, record.readings)]).all()
        assert (np.diff(record.times) >= 0).all()
        assert not draw_gaps(dice, 200).all()
        first, second = record.readings - record.signal, record.second_readings - record.signal
        correlations.append(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-12))
    assert abs(np.median(correlations)) < 0.05
