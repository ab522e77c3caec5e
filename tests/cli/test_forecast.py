import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from afa_hf.cli.main import main
from afa_hf.model import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.pipeline.afa_pipeline import AFAPipeline

COMMAND = ["forecast", "well.csv", "--model", "model"]


@pytest.fixture(autouse=True)
def well(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    AFAForTimeSeriesPrediction(AFAConfig(**sizes, prediction_length=4, target_names=["head"])).save_pretrained("model")
    df = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=60), "head": np.sin(np.arange(60)), "rain": 0.5})
    df.to_csv("well.csv", index=False)
    return df


def test_the_default_is_the_checkpoints_horizon_and_target_on_standard_output(well, capsys):
    assert main(COMMAND) == 0
    printed = capsys.readouterr()
    expected = AFAPipeline.from_pretrained("model").predict_df(well).rename(columns={"date": "timestamp"})
    assert len(expected) == 4
    result = pd.read_csv(io.StringIO(printed.out), parse_dates=["timestamp"]).astype({"timestamp": "datetime64[us]"})
    pd.testing.assert_frame_equal(result, expected)
    assert "spacing 1 day" in printed.err


def test_every_option_together(well, capsys):
    well.assign(head=well["head"].clip(0.25)).to_csv("well.csv", index=False)
    options = "--horizon 1D --freq 12h --quantiles 0.05,0.25 0.95 --lower-bound .25 --output f.parquet --plot f.png"
    assert main([*COMMAND, *options.split()]) == 0
    result = pd.read_parquet("f.parquet")
    assert list(result) == ["timestamp", "target_name", "predictions", "0.05", "0.25", "0.95"]
    assert list(result.timestamp) == [pd.Timestamp("2024-02-29 12:00"), pd.Timestamp("2024-03-01")]
    assert result["0.05"].min() == 0.25
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")
    assert not capsys.readouterr().out


def test_chosen_times(capsys):
    Path("at.csv").write_text("when\n2024-04-15\n2024-03-02\n")
    assert main([*COMMAND, "--at", "at.csv"]) == 0
    assert list(pd.read_csv(io.StringIO(capsys.readouterr().out)).timestamp) == ["2024-03-02", "2024-04-15"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--horizon soon", "Cannot read 'soon' as the horizon"),
        ("--model typo", "no folder typo"),
        ("--quantiles 0.999", "cannot give 0.999"),
        ("--covariates rain", "--past-covariates"),
        ("--output well.csv", "overwrite the input"),
        ("--plot nowhere/f.png", "does not exist"),
    ],
)
def test_mistakes_get_one_clear_message(options, message, capsys):
    assert main([*COMMAND, *options.split()]) == 1
    printed = capsys.readouterr()
    assert message in printed.err
    assert not printed.out


def test_bad_input_is_refused_before_torch_loads():
    arguments = [*COMMAND, "--horizon", "1e9"]
    script = f"import sys; from afa_command import main; main({arguments}); print('torch' in sys.modules)"
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "limit of 200,000" in finished.stderr
    assert finished.stdout == "False\n"


@pytest.mark.parametrize(
    ("names", "chosen"),
    [(["HEAD", "temp"], ["HEAD"]), (["flow", "temp"], ["flow", "temp"]), (["head", "target"], ["target"])],
)
def test_the_command_and_predict_df_choose_the_same_targets(well, names, chosen, capsys):
    table = well.set_axis(["date", *names], axis=1)
    table.to_csv("well.csv", index=False)
    assert main(COMMAND) == 0
    assert list(pd.read_csv(io.StringIO(capsys.readouterr().out)).target_name.unique()) == chosen
    assert list(AFAPipeline.from_pretrained("model").predict_df(table).target_name.unique()) == chosen


@pytest.mark.parametrize(("flags", "cleans"), [([], True), (["--no-clean"], False), (["--clean"], True)])
@pytest.mark.parametrize("command", ["forecast", "evaluate"])
def test_a_wild_reading_is_set_aside_unless_that_is_declined(well, capsys, command, flags, cleans):
    well.assign(head=well["head"].mask(well.index == 20, 500)).to_csv("well.csv", index=False)
    assert main([command, *COMMAND[1:], *flags]) == 0
    assert ("Set aside" in capsys.readouterr().err) == cleans
