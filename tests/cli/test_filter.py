import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from afa_hf.cli.main import main
from afa_hf.model import AFAConfig, AFAForStateEstimation, AFAForTimeSeriesPrediction


@pytest.fixture(autouse=True)
def level(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    level = 50 + 0.02 * np.arange(30)
    head = level + np.random.default_rng(0).normal(0, 0.3, 30)
    head[17] += 20
    df = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=30), "head": head, "bar": 0.2})
    df.to_csv("well.csv", index=False)
    return level


def test_fit_save_plot_and_reuse(level, capsys, monkeypatch):
    monkeypatch.setattr("afa_hf.estimation.mode_search.TRIAL_STEPS", 4)
    monkeypatch.setattr("afa_hf.estimation.mode_search.FULL_STEPS", 8)
    assert main(["filter", "well.csv", "--error", "bar", "--save", "fit", "--plot", "well.png"]) == 0
    printed = capsys.readouterr()
    result = pd.read_csv(io.StringIO(printed.out))
    assert (
        ",".join(result) == "timestamp,target_name,observed,filtered,filtered_std,smoothed,smoothed_std,anomaly_score"
        ",expected,is_outlier"
    )
    assert np.abs(result["smoothed"] - level).max() < 0.35
    assert list(np.flatnonzero(result["anomaly_score"] > 4)) == [17]
    assert "Reading noise" in printed.err
    assert Path("well.png").read_bytes().startswith(b"\x89PNG")

    Path("at.csv").write_text("date\n2024-03-01\n2024-03-02\n")
    assert (
        main(["filter", "well.csv", "--error", "bar", "--model", "fit", "--at", "at.csv", "--output", "again.parquet"])
        == 0
    )
    again = pd.read_parquet("again.parquet")
    assert len(again) == 32
    np.testing.assert_allclose(again["filtered"][:30], result["filtered"])


def test_the_pretrained_filter_is_the_default(level, capsys):
    assert main(["filter", "well.csv", "--target", "head", "--freq", "12h", "--band", "0.8", "--plot", "well.png"]) == 0
    printed = capsys.readouterr()
    result = pd.read_csv(io.StringIO(printed.out))
    assert "Using the pretrained filter" in printed.err
    assert np.abs(result["smoothed"][::2] - level).max() < 0.5
    assert result["anomaly_score"].idxmax() == 2 * 17
    assert 0.4 < (result["reading_upper"] - result["reading_lower"]).median() < 1.2
    assert main(["filter", "well.csv", "--target", "head", "--model", "afa-filter", "--fit"]) == 1
    assert "are for fitting" in capsys.readouterr().err


def test_each_command_refuses_the_others_model(capsys):
    AFAForStateEstimation(AFAConfig()).save_pretrained("estimator")
    AFAForTimeSeriesPrediction(AFAConfig(hidden_size=8, num_hidden_layers=1)).save_pretrained("forecaster")
    assert main(["filter", "well.csv", "--model", "forecaster"]) == 1
    assert "is a forecaster, not a state estimator" in capsys.readouterr().err
    assert main(["forecast", "well.csv", "--model", "estimator"]) == 1
    assert "is a state estimator, not a forecaster" in capsys.readouterr().err
