import io
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from afa_hf import pretrained_path
from afa_hf.cli.main import COMMANDS, build_parser, main
from afa_hf.data import writing
from afa_hf.model import AFAConfig, AFAForStateEstimation, AFAForTimeSeriesPrediction


@pytest.fixture(autouse=True)
def towns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = AFAConfig(hidden_size=16, intermediate_size=16, num_hidden_layers=1, num_attention_heads=2)
    AFAForTimeSeriesPrediction(config).save_pretrained("model")
    AFAForStateEstimation(AFAConfig()).save_pretrained("estimator")
    towns = {"city": ["Bern"] * 20 + ["Łódź"] * 20, "time": [*range(20)] * 2, "źródło": np.sin(np.arange(40)), "x": "a"}
    pd.DataFrame(towns).to_csv("towns.csv", index=False)


@pytest.mark.parametrize(
    "command", ["forecast --model model", "filter --model estimator", "evaluate --model model --horizon 2", "inspect"]
)
def test_output_is_utf8_whatever_the_locale(command, monkeypatch):
    streams = {name: io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True) for name in ("stdout", "stderr")}
    for name, stream in streams.items():
        monkeypatch.setattr(sys, name, stream)
    assert main([*command.split(), "towns.csv"]) == 0
    printed, notes = (stream.buffer.getvalue().decode("utf-8") for stream in streams.values())
    assert "źródło" in printed
    assert "źródło" in notes
    assert "Łódź" in printed or command.startswith("evaluate")


def test_a_fault_of_ours_is_not_blamed_on_the_user(monkeypatch, capsys):
    monkeypatch.setattr("afa_hf.data.panel.read_panel", lambda *_, **__: np.ones(2) + np.ones(3))
    assert main(["inspect", "towns.csv"]) == 70
    printed = capsys.readouterr().err
    assert "afa: internal error: ValueError: operands" in printed
    assert "Traceback" not in printed


@pytest.mark.parametrize("command", ["--debug inspect absent.csv", "inspect absent.csv --debug"])
def test_debug_shows_the_traceback(command, capsys):
    assert main(command.split()) == 1
    assert "Traceback" in capsys.readouterr().err


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_the_shared_flags(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    text = capsys.readouterr().out
    assert "--debug" in text
    assert ("--device" in text and "--revision" in text) or not ("--model" in text or "--from" in text)


@pytest.mark.parametrize("command", ["forecast --model model", "filter --model estimator"])
def test_a_damaged_checkpoint_is_the_users_to_mend(command, tmp_path, capsys):
    (tmp_path / command.split()[-1] / "model.safetensors").write_bytes(b"cut short")
    assert main([*command.split(), "towns.csv"]) == 1
    assert "afa: error: Cannot load" in capsys.readouterr().err


@pytest.mark.parametrize(
    "command",
    ["forecast --model", "evaluate --horizon 2 --model", "filter --model", "train --horizon 2 --output out --from"],
)
def test_the_revision_reaches_every_download(command, tmp_path, monkeypatch):
    folder = tmp_path / ("estimator" if command.startswith("filter") else "model")
    revisions = []

    def download_config(name, revision=None, **_):
        revisions.append(revision)
        return folder / "config.json"

    def load_strict(model_class, name, revision=None, **_):
        if name == "owner/name":
            revisions.append(revision)
        return model_class.from_pretrained(folder if name == "owner/name" else name)

    monkeypatch.setattr("afa_hf.hub.download.download_config", download_config)
    monkeypatch.setattr("afa_hf.pipeline.afa_pipeline.load_strict", load_strict)
    monkeypatch.setattr("afa_hf.hub.plain_models.load_strict", load_strict)
    monkeypatch.setattr("afa_hf.pipeline.runners.estimator.load_strict", load_strict)
    monkeypatch.setattr("afa_hf.training.fit.train_forecaster", lambda *_, **__: None)
    assert main([*command.split(), "owner/name", "towns.csv", "--revision", "v2"]) == 0
    assert len(revisions) >= 2
    assert set(revisions) == {"v2"}


def test_a_watch_loads_the_revision_and_stays_on_the_cpu(monkeypatch, capsys):
    asked = []

    def load_strict(model_class, name, revision=None, **_):
        asked.append((name, revision))
        return model_class.from_pretrained(folder)

    folder = Path(pretrained_path("afa-filter"))
    monkeypatch.setattr("afa_hf.hub.download.download_config", lambda *_, **__: folder / "config.json")
    monkeypatch.setattr("afa_hf.hub.plain_models.load_strict", load_strict)
    assert main(["watch", "towns.csv", "--model", "owner/name", "--revision", "v2", "--device", "cuda"]) == 0
    assert asked == [("owner/name", "v2")]
    assert "--device has no effect" in capsys.readouterr().err


def test_training_loads_its_base_on_the_cpu_beside_a_gpu(monkeypatch):
    seen = {}
    monkeypatch.setattr("afa_hf.pipeline.device_choice._accelerator", lambda: torch.device("meta"))
    monkeypatch.setattr("afa_hf.training.processes.leave_process_group", lambda: None)
    monkeypatch.setattr("afa_hf.training.fit.train_forecaster", lambda *_, **options: seen.update(options))
    assert main(["train", "towns.csv", "--from", "model", "--horizon", "2", "--output", "out", "--device", "meta"]) == 0
    assert (seen["base"].device.type, seen["device"]) == ("cpu", "meta")


def test_being_terminated_leaves_no_unfinished_file(monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(writing._WRITERS, ".csv", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert main(["forecast", "towns.csv", "--model", "model", "--output", "out.csv"]) == 128 + signal.SIGTERM
    assert "afa: terminated" in capsys.readouterr().err
    assert not [*tmp_path.glob(".afa-*"), *tmp_path.glob("out.csv")]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
