import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from safetensors.torch import load_file

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.errors import InputError
from afa_hf.training.pretraining import PretrainingRun, forecaster_batches, forecaster_run, pretrain
from afa_hf.training.pretraining.denoiser_loop import DenoiserRun, pretrain_denoiser
from afa_hf.training.pretraining.growth import grow_from
from afa_hf.training.pretraining.loop import to_device
from afa_hf.training.pretraining.muon import orthogonalize
from afa_hf.training.pretraining.real_series import RealSeries
from afa_hf.training.pretraining.task import PretrainingTask, Shard
from afa_hf.training.synthetic.dice import Dice

MODEL = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1}
RUN = PretrainingRun(steps=5, decay_steps=2, model=MODEL, batch_size=4, warmup_steps=1, save_steps=2)
WITH_EVERYTHING = {
    **{"steps": 6, "decay_steps": 2, "warmup_steps": 1, "save_steps": 3, "batch_size": 5, "passes": 2, "seed": 7},
    **{"corpus": {"hours": 1}, "corpus_share": 0.3, "damage_share": 0.5, "validation_steps": 3, "validation_size": 4},
    "model": MODEL | {"whole_history": True, "refiner_size": 8},
}


def stop_at(last, run, folder, monkeypatch, **options):
    update = PretrainingTask.update

    def update_until_stopped(self, optimizers, step):
        if step == last:
            raise KeyboardInterrupt
        update(self, optimizers, step)

    with monkeypatch.context() as patch:
        patch.setattr(PretrainingTask, "update", update_until_stopped)
        with pytest.raises(KeyboardInterrupt):
            pretrain(run, folder, **options)


def test_a_killed_run_resumes_to_the_same_weights(tmp_path, monkeypatch):
    expected = pretrain(RUN, tmp_path / "unbroken").state_dict()
    stop_at(3, replace(RUN, steps=50), tmp_path / "broken", monkeypatch)
    with pytest.raises(ValueError, match="other settings"):
        pretrain(replace(RUN, seed=1), tmp_path / "broken")
    rate, asked = PretrainingRun.rate, set()
    monkeypatch.setattr(PretrainingRun, "rate", lambda self, step: asked.add(step) or rate(self, step))
    torch.testing.assert_close(pretrain(RUN, tmp_path / "broken").state_dict(), expected, rtol=0, atol=0)
    assert asked - {0} == {2, 3, 4}


def test_a_finished_run_trains_on_as_if_planned_so_from_the_start(tmp_path):
    longer = replace(RUN, steps=8, archetype_share=0.5, earlier_cycles=[{"steps": 5, "decay_steps": 2}])
    assert [longer.rate(step) / RUN.learning_rate for step in range(8)] == [1, 1, 1, 1, 0.5, 1, 1, 0.5]
    assert [longer.share(step) for step in range(8)] == [0] * 6 + [0.5] * 2

    pretrain(RUN, tmp_path / "extended")
    with pytest.raises(ValueError, match="other settings"):
        pretrain(replace(RUN, steps=8), tmp_path / "extended")
    expected = pretrain(longer, tmp_path / "planned", prefetch=True).state_dict()
    from_weights = pretrain(longer, tmp_path / "elsewhere", last_cycle_from=tmp_path / "extended").state_dict()
    torch.testing.assert_close(from_weights, expected, rtol=0, atol=0)
    torch.testing.assert_close(pretrain(longer, tmp_path / "extended").state_dict(), expected, rtol=0, atol=0)
    with pytest.raises(InputError, match="another shape"):
        pretrain(longer, tmp_path / "wrong", last_cycle_from="afa-tiny")


def test_a_cycle_that_ends_before_it_starts_is_refused():
    with pytest.raises(InputError, match="from the start of the run"):
        replace(RUN, steps=3, earlier_cycles=[{"steps": 5, "decay_steps": 2}])


@pytest.fixture
def corpus(tmp_path):
    """One hourly series whose value is its row number, with some rows absent."""
    table = pd.DataFrame({"id": "a", "timestamp": pd.date_range("2020", periods=4000, freq="h"), "target": range(4000)})
    table.drop(range(100, 130)).to_parquet(tmp_path / "hours.parquet")
    return tmp_path


def test_training_examples_leave_the_end_of_each_series_alone(corpus):
    table = pd.read_parquet(corpus / "hours.parquet")
    table.loc[table["target"] >= 3400, "target"] *= -7
    table.to_parquet(corpus / "other_end.parquet")
    real = RealSeries(corpus, ["hours", "other_end"])
    for seed in range(60):
        np.testing.assert_equal(real.draw([seed], {"hours": 1}), real.draw([seed], {"other_end": 1}))


def test_held_out_examples_keep_their_times_and_months_and_ask_only_for_the_end(corpus):
    examples = RealSeries(corpus, ["hours"]).draw_held_out(Dice(np.random.PCG64(0)), "hours", 20)
    assert len(examples) == 20
    for example in examples:
        times, values = (np.concatenate([example[f"past_{x}"], example[f"future_{x}"]]) for x in ("times", "values"))
        (origin,) = set(values[:, 0] - times)
        assert example["future_values"].min() >= 3400
        starts = pd.Timestamp("2020") + pd.to_timedelta((origin + example["month_starts"]).round(3), "h")
        assert list(starts) == list(pd.date_range("2020", periods=len(starts), freq="MS"))


def test_a_table_that_is_absent_or_too_short_is_named(corpus):
    with pytest.raises(InputError, match="--corpus"):
        RealSeries(corpus, ["days"])
    pd.read_parquet(corpus / "hours.parquet")[:10].to_parquet(corpus / "short.parquet")
    with pytest.raises(InputError, match=r"No series in .*short\.parquet has the 24 readings"):
        RealSeries(corpus, ["short"])


def test_a_run_with_everything_resumes_to_the_same_weights_and_curve(corpus, monkeypatch):
    for module in (forecaster_batches, forecaster_run):
        monkeypatch.setattr(module, "POOL_STEPS", 2)
    run = PretrainingRun(**WITH_EVERYTHING)
    expected = pretrain(run, corpus / "unbroken", corpus=corpus).state_dict()
    stop_at(4, run, corpus / "broken", monkeypatch, corpus=corpus)
    torch.testing.assert_close(pretrain(run, corpus / "broken", corpus=corpus).state_dict(), expected, rtol=0, atol=0)

    whole, resumed = (
        pd.read_csv(corpus / f"{name}/validation.csv", index_col="step") for name in ("unbroken", "broken")
    )
    assert list(whole.index) == [3, 6]
    assert whole["fine"].is_unique
    pd.testing.assert_frame_equal(whole.drop(columns="cpu_hours"), resumed.drop(columns="cpu_hours"))


def test_a_batch_moves_whole_to_another_device():
    task = forecaster_run.ForecasterTask(PretrainingRun(**WITH_EVERYTHING))
    (batch,) = task.prepare(range(1), Shard())
    assert "cpu" not in repr(moved := to_device(batch, torch.device("meta")))
    assert repr(moved).count("tensor(") == repr(moved).count("device='meta'") == repr(batch).count("tensor(")


def test_two_processes_pretrain_as_one(corpus):
    filter_run = {"steps": 3, "decay_steps": 1, "warmup_steps": 1, "model": MODEL, "rows": 48, "shapes": [[16, 16, 1]]}
    recipes = {
        "pretrain": WITH_EVERYTHING | {"steps": 3},
        "pretrain_denoiser": filter_run | {"real_files": {"hours": 1}},
    }
    for name, recipe in recipes.items():
        (corpus / f"{name}.yaml").write_text(yaml.safe_dump(recipe))
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    launcher = Path(__file__).with_name("pretrain_in_two_processes.py")
    subprocess.run([sys.executable, launcher, corpus], env=environment, check=True, timeout=400)

    pretrain(PretrainingRun(**recipes["pretrain"]), corpus / "one/pretrain", corpus=corpus)
    pretrain_denoiser(DenoiserRun(**recipes["pretrain_denoiser"]), corpus / "one/pretrain_denoiser", corpus)
    for name in recipes:
        one, two = (corpus / f"{count}/{name}" for count in ("one", "two"))
        curves = [pd.read_csv(folder / "validation.csv").drop(columns="cpu_hours") for folder in (one, two)]
        pd.testing.assert_frame_equal(*curves, rtol=1e-3)
        # Adam's steps have the size of the learning rate, even for a gradient that is only rounding.
        weights = [
            torch.cat([x.flatten() for x in load_file(each / "model.safetensors").values()]) for each in (one, two)
        ]
        assert ((weights[0] - weights[1]).abs() > 1e-4).float().mean() < 0.002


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
