"""Tests that talk to a stand-in Hub. Run as `python online_checks.py SCRATCH_FOLDER`, before any client is imported."""
# ruff: noqa: E402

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
from transformers import AutoModelForTimeSeriesPrediction, TrainingArguments

from afa_hf import AFAConfig, AFAForStateEstimation, AFAForTimeSeriesPrediction, AFAPipeline, AFATrainer
from afa_hf.cli.main import main
from afa_hf.hub.output_folder import publish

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
        copy = AFAForTimeSeriesPrediction.from_pretrained("saved")
        del copy.config.auto_map
        return copy

    without_code().push_to_hub("ada/by-model")
    AFATrainer(without_code(), TrainingArguments("run", hub_model_id="ada/by-trainer", use_cpu=True)).push_to_hub()
    for name in ("ada/by-model", "ada/by-trainer"):
        assert hub.repositories[name].private
        assert {"README.md", "modeling_forecast.py"} <= set(hub.repositories[name].files)
        assert_same_forecasts(AutoModelForTimeSeriesPrediction.from_pretrained(name), model)
    without_code().push_to_hub("ada/open-by-model", private=False)
    assert not hub.repositories["ada/open-by-model"].private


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
    assert "kernel" not in bare.stderr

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
