import io
import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file

from afa_hf import AFAConfig, AFATrainer
from afa_hf.cli.main import main

TINY = "model: {hidden_size: 16, num_attention_heads: 2, num_hidden_layers: 1}\nbatch_size: 8\neval_steps: 2\n"
TRAIN = ["train", "well.csv", "--horizon", "6", "--from", "scratch", "--config", "tiny.yaml", "--target", "head"]


@pytest.fixture(autouse=True)
def well(tmp_path, monkeypatch):
    """300 readings about 15 days apart, with a long gap, that follow the year and a pump."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    days = np.delete(rng.integers(12, 19, 310).cumsum(), range(100, 110))
    pump = rng.integers(2, size=300)
    head = 5000 + np.sin(2 * np.pi * days / 365.25) - pump + rng.normal(0, 0.05, 300)
    table = pd.DataFrame({"date": pd.Timestamp("2000-01-01") + pd.to_timedelta(days, "D"), "head": head, "pump": pump})
    table.to_csv("well.csv", index=False)
    Path("tiny.yaml").write_text(TINY)
    return table


def output_of(capsys, *command):
    capsys.readouterr()
    assert main(command) == 0
    return capsys.readouterr().out


def error_of(capsys, *command):
    assert main(command) == 1
    return capsys.readouterr().err


def test_a_trained_folder_is_all_that_forecasting_and_backtesting_need(well, capsys):
    assert output_of(capsys, *TRAIN, "--output", "model", "--max-steps", "6") == ""
    assert {"config.json", "model.safetensors"} <= {path.name for path in Path("model").iterdir()}
    assert not Path("model/in-progress").exists()
    assert AFAConfig.from_pretrained("model").season_length == pytest.approx(365.25 * 86400, rel=1e-3)

    forecast = pd.read_csv(io.StringIO(output_of(capsys, "forecast", "well.csv", "--model", "model")))
    assert forecast["target_name"].tolist() == ["head"] * 6
    assert forecast["predictions"].between(4997, 5002).all()

    report = json.loads(output_of(capsys, "evaluate", "well.csv", "--model", "model", "--json"))
    assert [row["method"] for row in report["scores"]] == ["afa", "naive", "seasonal_naive"]
    well[:260].rename(columns={"head": "renamed"}).to_csv("seen.csv", index=False)
    assert "not trained on" in error_of(capsys, "evaluate", "seen.csv", "--model", "model", "--target", "renamed")


def test_a_known_covariate_is_learned(capsys):
    Path("tiny.yaml").write_text(TINY.replace("eval_steps: 2", "eval_steps: 50\nlearning_rate: 0.01"))
    output_of(capsys, *TRAIN, "--covariates", "pump", "--output", "model", "--max-steps", "100")
    afa, _, seasonal = json.loads(output_of(capsys, "evaluate", "well.csv", "--model", "model", "--json"))["scores"]
    assert afa["mae"] < 0.6 * seasonal["mae"]


def test_by_default_training_starts_from_the_shipped_checkpoint(capsys):
    output_of(
        capsys, *TRAIN[:4], "--target", "head", "--past-covariates", "pump", "--output", "tuned", "--max-steps", "1"
    )
    config = AFAConfig.from_pretrained("tuned")
    assert (config.hidden_size, config.covariate_names, config.num_future_covariates) == (96, ["pump"], 0)
    assert "--from scratch" in error_of(capsys, *TRAIN[:4], "--config", "tiny.yaml", "--output", "other")


def test_training_stops_when_validation_stops_improving(capsys):
    Path("tiny.yaml").write_text(TINY + "learning_rate: 1e-30\npatience: 1")
    assert main([*TRAIN, "--output", "model", "--max-steps", "500"]) == 0
    printed = capsys.readouterr().err
    assert " 4/500" in printed
    assert "starting weights are kept" in printed


def test_an_interrupted_run_resumes_to_the_same_weights_and_nothing_is_overwritten(monkeypatch, capsys):
    command, step = [*TRAIN, "--max-steps", "8", "--output"], AFATrainer.training_step
    output_of(capsys, *command, "unbroken")
    assert "--overwrite" in error_of(capsys, *command, "unbroken")

    def interrupt(self, *args):
        if self.state.global_step == 5:
            raise KeyboardInterrupt
        return step(self, *args)

    with monkeypatch.context() as patch:
        patch.setattr(AFATrainer, "training_step", interrupt)
        assert main([*command, "broken"]) == 130
    assert "--resume" in error_of(capsys, *command, "broken")
    assert "other data or settings" in error_of(capsys, *command, "broken", "--resume", "--seed", "1")
    output_of(capsys, *command, "broken", "--resume")
    torch.testing.assert_close(
        *(load_file(f"{name}/model.safetensors") for name in ("broken", "unbroken")), rtol=0, atol=0
    )


def test_too_short_a_file_is_refused(well, capsys):
    well[:4].to_csv("well.csv", index=False)
    assert "too few readings" in error_of(capsys, *TRAIN, "--output", "model")
    assert not Path("model").exists()


def test_the_example_script_saves_a_checkpoint(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["finetune.py", "well.csv", "tuned", "--horizon", "5", "--max-steps", "1"])
    runpy.run_path(str(Path(__file__).parents[2] / "training/finetune.py"))
    assert AFAConfig.from_pretrained("tuned").prediction_length == 5
