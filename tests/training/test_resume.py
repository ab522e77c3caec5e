"""A killed process leaves its folder as it was at that moment, so a copy made at that moment stands for a kill."""

import os
import runpy
import shutil
import sys
from pathlib import Path

import pytest
import torch
from accelerate import Accelerator
from safetensors.torch import load_file
from transformers import TrainerState
from transformers.trainer_utils import EvalLoopOutput

from afa_hf import AFATrainer
from afa_hf.cli.main import main

SCRIPTS = Path(__file__).parents[2] / "training"
SETTINGS = ["--horizon", "4", "--config", "run.yaml", "--config", "dropout.yaml"]


@pytest.fixture(autouse=True)
def dropout(workspace):
    """Makes the weights depend on the random state too."""
    Path("dropout.yaml").write_text("{model: {dropout: 0.2}, patience: 2}")


def train(output, *flags):
    return main(["train", "readings.csv", "--from", "./base", "--output", str(output), *SETTINGS, *flags])


def run_script(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(SCRIPTS / name), run_name="__main__")


def assert_same_weights(*folders):
    torch.testing.assert_close(*(load_file(f"{folder}/model.safetensors") for folder in folders), rtol=0, atol=0)


def script_validation(monkeypatch, losses):
    """Makes `losses[step]` the validation loss, and returns the steps that get validated."""
    steps = []

    def evaluation_loop(self, *args, **kwargs):
        steps.append(self.state.global_step)
        return EvalLoopOutput(None, None, {"eval_loss": losses[steps[-1]]}, 1)

    monkeypatch.setattr(AFATrainer, "evaluation_loop", evaluation_loop)
    return steps


def copy_at_each_stage(monkeypatch, folder):
    """Before each write, move or removal, copy `folder` if a save or the checkpoint has changed its state."""
    copies = {}

    def copy():
        marks = ("checkpoint-*", "trainer_state.json", ".run-id", "model.safetensors")
        stage = {path for mark in marks for path in folder.rglob(mark) if ".afa-" not in str(path)}
        stage = frozenset({*stage, *folder.glob("config.json"), *folder.glob(".afa-*")} - {*folder.glob("*/*/model.*")})
        if stage and stage not in copies:
            copies[stage] = shutil.copytree(folder, f"killed-{len(copies)}")

    def after_a_copy(function):
        return lambda *args, **kwargs: (copy(), function(*args, **kwargs))[1]

    for owner, name in [(torch, "save"), (os, "replace"), (os, "unlink"), (os, "rmdir")]:
        monkeypatch.setattr(owner, name, after_a_copy(getattr(owner, name)))
    return copies


def test_a_run_killed_at_any_stage_resumes_to_the_same_weights(monkeypatch):
    # The best is step 2 and patience ends at step 4. A run that forgot either would go on to a better step 5.
    validated = script_validation(monkeypatch, [1.0, 0.9, 0.5, 0.6, 0.7, 0.1])
    Path("often.yaml").write_text("{eval_steps: 1, max_steps: 5}")
    with monkeypatch.context() as patch:
        copies = copy_at_each_stage(patch, Path("unbroken"))
        assert train("unbroken", "--config", "often.yaml") == 0
    assert validated == [0, 1, 2, 3, 4]

    killed = [Path(copy) for copy in copies.values()]
    last_state = "in-progress/checkpoint-4/trainer_state.json"
    half_written = shutil.copytree(next(copy for copy in killed if (copy / last_state).exists()), Path("half-written"))
    os.truncate(half_written / last_state, 100)
    assert any((copy / "model.safetensors").exists() and not (copy / "config.json").exists() for copy in killed)

    first_steps = set()
    for folder in (*killed, half_written):
        validated.clear()
        assert train(folder, "--config", "often.yaml", "--resume") == 0
        assert_same_weights(folder, "unbroken")
        assert sorted(os.listdir(folder)) == sorted(os.listdir("unbroken"))
        first_steps.add(validated[0] if validated else None)
    assert first_steps == {0, 2, 3, 4, None}


def test_the_steps_after_the_last_full_interval_are_validated_and_can_win(monkeypatch, capsys):
    validated = script_validation(monkeypatch, {0: 1.0, 2: 0.9, 3: 0.8})
    assert train("tail") == 0
    assert validated == [0, 2, 3]
    assert "from 1.0000 to 0.8000, at step 3" in capsys.readouterr().err


def test_nothing_is_overwritten_unasked(monkeypatch, capsys):
    def refusal(*command):
        assert train(*command) == 1
        return capsys.readouterr().err

    def interrupt(*args):
        raise KeyboardInterrupt

    shutil.copytree("base", "taken")
    assert "add --overwrite" in refusal("taken")
    assert "add --overwrite" in refusal("taken", "--resume")
    for name in ("finetune.py", "accelerate_loop.py"):
        with pytest.raises(SystemExit, match="add --overwrite"):
            run_script(monkeypatch, name, "readings.csv", "taken", "--model", "base", *SETTINGS)
    with pytest.raises(SystemExit, match="add --overwrite"):
        run_script(monkeypatch, "pretrain.py", str(SCRIPTS.parent / "configs/pretrain/afa-tiny.yaml"), "taken")

    monkeypatch.setattr(TrainerState, "save_to_json", interrupt)
    assert train("taken", "--overwrite") == 130
    assert "Add --resume" in refusal("taken")
    assert "other data or settings" in refusal("taken", "--resume", "--seed", "1")
    assert_same_weights("taken", "base")


def test_the_accelerate_loop_resumes_from_a_save_that_was_cut_short(monkeypatch, capsys):
    def loop(output, *flags):
        run_script(monkeypatch, "accelerate_loop.py", "readings.csv", output, "--model", "base", *SETTINGS, *flags)

    def save_and_copy(self, folder):
        save_state(self, folder)
        shutil.copytree("loop", f"loop-{Path(folder).name}")

    save_state = Accelerator.save_state
    with monkeypatch.context() as patch:
        patch.setattr(Accelerator, "save_state", save_and_copy)
        loop("loop")
    unbroken = capsys.readouterr().out.splitlines()
    loop("loop-checkpoint-3", "--resume")
    assert capsys.readouterr().out.splitlines() == unbroken[1:]
    assert_same_weights("loop", "loop-checkpoint-3")
