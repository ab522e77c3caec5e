import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import transformers

import afa_hf
from afa_hf import AFAPipeline, pretrained_path, read_table
from afa_hf.cli.main import main
from afa_hf.errors import InputError, in_python

WAVES = np.sin(np.arange(40) / 3 + np.arange(3)[:, None])


@pytest.fixture(scope="module")
def default():
    return transformers.pipeline("time-series-forecasting")


def test_the_task_alone_gives_the_shipped_forecaster(default):
    pd.testing.assert_frame_equal(default(WAVES[0]), AFAPipeline.from_pretrained(pretrained_path())(WAVES[0]))


@pytest.mark.parametrize(
    "batch",
    [
        [WAVES[0], WAVES[1, :25], WAVES[2, :9]],
        [WAVES[0].tolist(), [None, *WAVES[1, :25]]],
        [torch.tensor(WAVES[0], requires_grad=True), torch.tensor(WAVES[1, :25])],
        np.array([WAVES[0], WAVES[1, :25]], dtype=object),
        [pd.Series(wave, pd.date_range("2025-01-01", periods=40)) for wave in WAVES],
        WAVES,
        torch.tensor(WAVES),
    ],
    ids=["arrays", "lists", "tensors", "objects", "pandas", "2-D", "2-D tensor"],
)
def test_each_entry_of_a_batch_is_a_series(default, batch):
    together = default(batch, prediction_length=2)
    assert together["item_id"].unique().tolist() == list(range(len(batch)))
    for number, entry in enumerate(batch):
        own = together[together["item_id"] == number].drop(columns="item_id").reset_index(drop=True)
        pd.testing.assert_frame_equal(own, default(entry, prediction_length=2), atol=1e-4)


def test_channels_come_last_and_a_column_is_one_series(default, caplog):
    assert default(WAVES.T[None], prediction_length=1)["target_name"].tolist() == ["target_0", "target_1", "target_2"]
    pd.testing.assert_frame_equal(default(WAVES[0][:, None]), default(WAVES[0]))
    default(WAVES.T, prediction_length=1)
    assert "40 series of 3 readings" in caplog.text


@pytest.mark.parametrize("batch", [["a", "b"], [[1, 2], 3], [[[1], [2, 3]]], [WAVES, WAVES[0]], WAVES[None, None], []])
def test_other_sequences_are_refused(default, batch):
    with pytest.raises(InputError):
        default(batch)


@pytest.mark.parametrize(
    ("written", "reworded"),
    [
        ("Set a finer step with --freq.", "Set a finer step with freq=."),
        ("Pass --kind level to add, or --kind total (in Python, kind=).", "Pass kind='level' to add, or kind='total'."),
        ("Name a part, as in --holidays DE-BB.", "Name a part, as in holidays='DE-BB'."),
        ("Pass --na-value 'v=--id'; or not.", "Pass read_table(na_values=['v=--id']); or not."),
        ("Give it one with --timezone.", "Give it one with read_table(timezone=...)."),
        ("No column 'a --id'. Use `afa train --covariates`.", "No column 'a --id'. Use `afa train --covariates`."),
    ],
)
def test_flags_become_arguments(written, reworded):
    assert str(InputError(written)) == reworded


def test_every_argument_that_a_message_names_exists():
    package, named = Path(afa_hf.__file__).parent, set()
    for path in (path for name in ("data", "pipeline", "transforms") for path in package.glob(f"{name}/**/*.py")):
        texts = (node.value for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Constant))
        for text in (in_python(text) for text in texts if isinstance(text, str) and "--" in text):
            assert not re.search("--[a-z]", re.sub("`.*?`", "", text)), text
            named |= set(re.findall(r"(\w+)=", text))
    functions = AFAPipeline.predict_df, AFAPipeline.filter_df, read_table
    assert len(named) > 15
    assert named <= {name for function in functions for name in function.__kwdefaults__}


def test_python_names_the_argument_and_the_command_its_flag(tmp_path, capsys):
    (path := tmp_path / "dates.csv").write_text("date,y\n01/02/2024,1\n03/05/2024,2\n04/11/2024,3\n")
    with pytest.raises(InputError, match=r"read_table\(day_first=True\)"):
        read_table(path)
    assert main(["inspect", str(path)]) == 1
    assert "--day-first or --month-first" in capsys.readouterr().err
