import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction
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


def test_a_checkpoints_covariates_are_kept_if_the_file_has_them(well, capsys):
    sizes = {"hidden_size": 8, "num_attention_heads": 2, "num_hidden_layers": 1}
    covariates = {"covariate_names": ["Rain", "pump"], "num_past_covariates": 2, "num_future_covariates": 1}
    scaling = {"covariate_loc": [3, 4], "covariate_scale": [5, 6]}
    AFAForTimeSeriesPrediction(AFAConfig(**sizes, **covariates, **scaling)).save_pretrained("base")
    well.assign(rain=well.index % 5).to_csv("wet.csv", index=False)
    flags = ["--from", "./base", "--horizon", "6", "--max-steps", "1", "--output"]

    output_of(capsys, "train", "wet.csv", *flags, "kept")
    assert (covariates | scaling | {"target_names": ["head"]}).items() <= vars(
        AFAConfig.from_pretrained("kept")
    ).items()
    assert main(["train", "well.csv", "--target", "head", *flags, "dropped"]) == 0
    assert "what it learned of them is dropped" in capsys.readouterr().err
    assert "another --output" in error_of(capsys, "train", "wet.csv", *flags, "base", "--overwrite")


def test_training_stops_when_validation_stops_improving(capsys):
    Path("tiny.yaml").write_text(TINY + "learning_rate: 1e-30\npatience: 1")
    assert main([*TRAIN, "--output", "model", "--max-steps", "500"]) == 0
    printed = capsys.readouterr().err
    assert " 4/500" in printed
    assert "starting weights are kept" in printed


def test_too_short_a_file_is_refused(well, capsys):
    well[:4].to_csv("well.csv", index=False)
    assert "too few readings" in error_of(capsys, *TRAIN, "--output", "model")
    assert not Path("model").exists()


@pytest.mark.parametrize("share", [0.5, 1.5])  # the weights do not fit, or the optimiser's state does not
def test_a_checkpoint_that_cannot_be_written_is_no_internal_error(capsys, share):
    resource = pytest.importorskip("resource")
    output_of(capsys, *TRAIN, "--output", "whole", "--max-steps", "1")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * Path("whole/model.safetensors").stat().st_size), limits[1]))
    try:
        message = error_of(capsys, *TRAIN, "--output", "model", "--max-steps", "1")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "Cannot write the checkpoint in model" in message
