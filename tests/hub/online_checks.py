"""Tests that talk to a stand-in Hub. Run as `python online_checks.py SCRATCH_FOLDER`, before any client is imported."""
# ruff: noqa: E402

import copy
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from stand_in import TOKEN, Repository, StandInHub


def loopback_only(event, args):
    if event == "socket.getaddrinfo" and args[0] != "127.0.0.1":
        raise socket.gaierror(f"The tests may not look up {args[0]}.")


class HubPlugin:
    def __init__(self, hub):
        self.server = hub

    @pytest.fixture(scope="session")
    def hub(self):
        return self.server


if __name__ == "__main__":
    scratch, stand_in = Path(sys.argv[1]), StandInHub()
    os.environ |= {
        "HF_ENDPOINT": stand_in.url,
        "HF_HOME": str(scratch / "home"),
        "HF_TOKEN": TOKEN,
        "HF_HUB_DISABLE_XET": "1",
        "HF_HUB_DISABLE_TELEMETRY": "1",
        "HF_UPDATE_DOWNLOAD_COUNTS": "0",
        "NO_PROXY": "127.0.0.1",
    }
    sys.addaudithook(loopback_only)
    options = ["--noconftest", "-q", "--tb=short", "-p", "no:cacheprovider", f"--basetemp={scratch / 'tests'}"]
    sys.exit(pytest.main([__file__, *options], plugins=[HubPlugin(stand_in)]))

import datasets
import numpy as np
import pandas as pd
import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load
from transformers import AutoModelForTimeSeriesPrediction, Trainer, TrainingArguments

from afa_hf import AFAConfig, AFAForStateEstimation, AFAForTimeSeriesPrediction, AFAPipeline, AFATrainer
from afa_hf.cli.main import main
from afa_hf.hub.output_folder import publish
from afa_hf.training.fit import fit

datasets.config.USE_PARQUET_EXPORT = False  # a service on another host

READINGS = torch.sin(torch.arange(200) / 4).view(1, 200, 1)
WITHOUT_THE_PACKAGE = """
import json, sys, torch
sys.modules["afa_hf"] = None
results = []
for snippet in json.load(sys.stdin):
    torch.manual_seed(0)
    exec(snippet, {"print": lambda result: results.append(result.tolist())})
print(json.dumps(results))
"""


@pytest.fixture(scope="session")
def model():
    torch.manual_seed(0)
    config = AFAConfig(hidden_size=8, intermediate_size=8, num_attention_heads=2, num_hidden_layers=1)
    return AFAForTimeSeriesPrediction(config).eval()


@pytest.fixture(autouse=True)
def saved_folder(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    publish(model, Path("saved"))


def assert_same_forecasts(loaded, model):
    torch.testing.assert_close(loaded(READINGS).quantiles, model(READINGS).quantiles, rtol=0, atol=0)


def error_of(capsys, *command):
    assert main(command) == 1
    return capsys.readouterr().err


def last_snippet(card):
    return re.findall(r"```python\n(.*?)```", card, re.DOTALL)[-1]


def test_the_command_pushes_privately_and_only_the_checkpoint(hub, model, capsys):
    Path("saved/readings.csv").write_text("private")
    Path("saved/secrets.py").write_text("private")
    assert main(["push", "saved", "by-command"]) == 0
    assert capsys.readouterr().out == f"{hub.url}/ada/by-command\n"

    repository = hub.repositories["ada/by-command"]
    assert repository.private
    assert set(repository.files) == set(os.listdir("saved")) - {"readings.csv", "secrets.py"}
    assert 'checkpoint = "ada/by-command"' in repository.files["README.md"].decode()
    assert_same_forecasts(AFAPipeline.from_pretrained("ada/by-command").model, model)


def test_nothing_becomes_public_unasked(hub, capsys):
    assert main(["push", "saved", "ada/open", "--public"]) == 0
    assert not hub.repositories["ada/open"].private
    hub.repositories["ada/open"].files.clear()
    assert "Add --public" in error_of(capsys, "push", "saved", "ada/open")
    assert not hub.repositories["ada/open"].files


def test_a_damaged_checkpoint_is_not_pushed(hub, capsys):
    os.truncate("saved/model.safetensors", 1000)
    assert "cut short" in error_of(capsys, "push", "saved", "ada/damaged")
    assert "ada/damaged" not in hub.repositories


def test_a_model_and_a_trainer_push_privately_and_with_code(hub, model):
    def without_code():
        loaded = AFAForTimeSeriesPrediction.from_pretrained("saved")
        del loaded.config.auto_map
        return loaded

    without_code().push_to_hub("ada/by-model")
    AFATrainer(without_code(), TrainingArguments("run", hub_model_id="ada/by-trainer", use_cpu=True)).push_to_hub()
    for name in ("ada/by-model", "ada/by-trainer"):
        assert hub.repositories[name].private
        assert {"README.md", "modeling_forecast.py"} <= set(hub.repositories[name].files)
        assert_same_forecasts(AutoModelForTimeSeriesPrediction.from_pretrained(name), model)
    without_code().push_to_hub("ada/open-by-model", private=False)
    assert not hub.repositories["ada/open-by-model"].private


def short_training(model, folder, **settings):
    windows = [{"past_values": READINGS[0, i : i + 24], "future_values": READINGS[0, i + 24 : i + 28]} for i in (0, 9)]
    steps = {"max_steps": 2, "eval_strategy": "steps", "eval_steps": 1, "save_steps": 1}
    arguments = TrainingArguments(folder, use_cpu=True, metric_for_best_model="loss", **steps, **settings)
    untrained = copy.deepcopy(model)
    del untrained.config.auto_map
    return AFATrainer(untrained, arguments, train_dataset=windows, eval_dataset=windows)


@pytest.mark.parametrize(
    ("name", "learning_rate", "during"), [("better", 1e-3, False), ("worse", 30, False), ("worse-as-it-goes", 30, True)]
)
def test_after_fit_the_published_weights_go_up_under_the_folders_name(hub, model, name, learning_rate, during):
    trainer = short_training(model, name, learning_rate=learning_rate, push_to_hub=during)
    best = fit(trainer, "a run")
    assert torch.equal(best(READINGS).quantiles, model(READINGS).quantiles) == (name != "better")
    published = {file.name: file.read_bytes() for file in Path(name).iterdir()}
    if not during:
        trainer.push_to_hub(blocking=False).result()

    assert "ada/in-progress" not in hub.repositories
    repository = hub.repositories[f"ada/{name}"]
    assert repository.private
    assert repository.files["model.safetensors"] == published["model.safetensors"]
    assert "`validation_loss_before`" in repository.files["README.md"].decode()
    assert {file.name: file.read_bytes() for file in Path(name).iterdir()} == published
    torch.testing.assert_close(trainer.model.state_dict(), load(published["model.safetensors"]), rtol=0, atol=0)


def test_a_checkpoint_pushed_during_training_has_its_code(hub, model):
    short_training(model, "midway", push_to_hub=True).train()
    files = hub.repositories["ada/midway"].files
    assert "auto_map" in json.loads(files["config.json"])
    assert {file.name for file in Path("saved").glob("*.py")} <= set(files)


def test_so_has_one_that_the_stock_trainer_pushes(hub, model):
    windows = short_training(model, "unused").train_dataset
    arguments = TrainingArguments("stock", use_cpu=True, max_steps=1, save_steps=1, push_to_hub=True)
    Trainer(AFAForTimeSeriesPrediction.from_pretrained("saved"), arguments, train_dataset=windows).train()
    assert {"config.json", *(file.name for file in Path("saved").glob("*.py"))} <= set(
        hub.repositories["ada/stock"].files
    )


def test_the_command_pushes_to_a_branch(hub, model, capsys):
    assert main(["push", "saved", "ada/branched", "--revision", "trial"]) == 0
    assert capsys.readouterr().out == f"{hub.url}/ada/branched/tree/trial\n"
    assert not hub.repositories["ada/branched"].files
    assert_same_forecasts(AFAPipeline.from_pretrained("ada/branched", revision="trial").model, model)
    with pytest.raises(ValueError, match="no such revision"):
        AFAPipeline.from_pretrained("ada/branched", revision="absent")


def test_an_adapter_loads_by_name_unless_it_is_a_pickle(hub, model):
    adapted = get_peft_model(AFAForTimeSeriesPrediction.from_pretrained("saved"), LoraConfig(target_modules=["v_proj"]))
    for name, is_safe in (("safe", True), ("pickled", False)):
        adapted.save_pretrained(name, safe_serialization=is_safe)
        hub.repositories[f"ada/{name}"] = Repository(
            True, {file.name: file.read_bytes() for file in Path(name).iterdir()}
        )
    assert_same_forecasts(AutoModelForTimeSeriesPrediction.from_pretrained("ada/safe"), model)
    with pytest.raises(ValueError, match="is a pickle"):
        AutoModelForTimeSeriesPrediction.from_pretrained("ada/pickled")


def test_the_cards_run_as_printed_without_this_package(hub):
    publish(AFAForStateEstimation(AFAConfig(num_input_channels=2)), Path("estimator"))
    cards = []
    for folder in ("saved", "estimator"):
        assert main(["push", folder, f"ada/{folder}"]) == 0
        cards += [Path(folder, "README.md").read_text(), hub.repositories[f"ada/{folder}"].files["README.md"].decode()]
    snippets = [last_snippet(card) for card in cards]
    bare = subprocess.run(
        [sys.executable, "-c", WITHOUT_THE_PACKAGE], input=json.dumps(snippets), capture_output=True, text=True
    )
    assert bare.returncode == 0, bare.stderr
    about_kernels = [line for line in bare.stderr.splitlines() if "kernel" in line and not line.endswith(".py")]
    assert all("has no C++ source" in line for line in about_kernels), about_kernels

    expected = []
    for snippet in snippets:
        torch.manual_seed(0)
        exec(snippet, {"print": expected.append})
    for result, with_package in zip(json.loads(bare.stdout), expected, strict=True):
        torch.testing.assert_close(torch.tensor(result), with_package, rtol=0, atol=1e-4)


def test_evaluate_takes_a_dataset_and_a_model_from_the_hub(hub, capsys):
    readings = pd.DataFrame({"timestamp": range(40), "target": np.sin(np.arange(40))})
    readings.to_csv("readings.csv", index=False)
    hub.repositories["ada/readings"] = Repository(True, {"train.csv": Path("readings.csv").read_bytes()})
    assert main(["push", "saved", "ada/judged"]) == 0

    def scores(source, checkpoint):
        capsys.readouterr()
        assert main(["evaluate", source, "--model", checkpoint, "--horizon", "3"]) == 0
        return capsys.readouterr().out

    assert scores("ada/readings", "ada/judged") == scores("readings.csv", "saved")
    assert "doesn't exist on the Hub" in error_of(capsys, "evaluate", "ada/absent", "--model", "saved")


def test_each_refusal_of_the_hub_names_its_cure(hub, capsys, monkeypatch):
    hub.repositories["ada/empty"] = Repository(private=True)
    assert "no repository ada/absent" in error_of(capsys, "forecast", "-", "--model", "ada/absent")
    assert "has no config.json" in error_of(capsys, "forecast", "-", "--model", "ada/empty")
    assert "no right" in error_of(capsys, "push", "saved", "grace/model")
    assert "not a Hub id" in error_of(capsys, "push", "saved", "ada/two words")

    monkeypatch.setenv("HF_TOKEN", "a-wrong-token")
    for command in (["push", "saved", "ada/new"], ["forecast", "-", "--model", "ada/empty"]):
        message = error_of(capsys, *command)
        assert "wrong or expired" in message
        assert "a-wrong-token" not in message
    monkeypatch.delenv("HF_TOKEN")
    assert "hf auth login" in error_of(capsys, "push", "saved", "ada/new")


def test_last_of_all_the_hub_goes_away(hub, model, capsys):
    assert main(["push", "saved", "ada/cached"]) == 0
    AFAPipeline.from_pretrained("ada/cached")
    hub.close()
    for command in (["push", "saved", "ada/new"], ["forecast", "-", "--model", "ada/new"]):
        assert f"{hub.url} cannot be reached" in error_of(capsys, *command)
    assert_same_forecasts(AFAPipeline.from_pretrained("ada/cached", local_files_only=True).model, model)
