import io
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from afa_hf.cli.main import main
from afa_hf.monitor.feed import GrowingFile


@pytest.fixture
def pump(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flow = 20 + 5 * np.sin(np.arange(500) * np.pi / 12) + np.random.default_rng(0).normal(0, 0.3, 500)
    flow[[250, 400]] += [15, -20]
    return pd.DataFrame({"time": pd.date_range("2024-01-01", periods=500, freq="h"), "flow": flow.round(3)})


def starts(capsys):
    return sorted({json.loads(line)["start"][:13] for line in capsys.readouterr().out.splitlines()})


def test_a_file_gives_json_lines_tables_and_a_plot(pump, capsys):
    pump.to_csv("pump.csv", index=False)
    assert main(["watch", "pump.csv", "--output", "r.parquet", "--incidents", "i.csv", "--plot", "p.svg"]) == 0
    assert starts(capsys) == ["2024-01-11T10", "2024-01-17T16"]
    assert np.flatnonzero(pd.read_parquet("r.parquet")["alarm"]).tolist() == [250, 400]
    assert pd.read_csv("i.csv")["kind"].tolist() == ["spike", "spike"]
    assert "spike" in Path("p.svg").read_text()


def test_run_again_on_a_growing_file_it_handles_only_the_new_rows(pump, capsys):
    text, command = pump.to_csv(index=False), ["watch", "pump.csv", "--state", "pump.db", "--output", "r.csv"]
    half_a_line = text.index("2024-01-14 03") + 21
    for length, expected in ((half_a_line, ["2024-01-11T10"]), (None, ["2024-01-17T16"]), (None, [])):
        Path("pump.csv").write_text(text[:length])
        assert main(command) == 0
        assert starts(capsys) == expected
    assert pd.read_csv("r.csv")["observed"].tolist() == pump["flow"].tolist()


@pytest.mark.parametrize("form", ["csv", "json"])
def test_standard_input_with_a_broken_line(pump, capsys, monkeypatch, form):
    text = pump.to_csv(index=False) if form == "csv" else pump.to_json(orient="records", lines=True, date_format="iso")
    lines = text.splitlines(keepends=True)
    lines[100] = '{"time": ,,, oops\n'
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO("".join(lines).encode())))
    assert main(["watch", "-"]) == 0
    assert starts(capsys) == ["2024-01-11T10", "2024-01-17T16"]


@pytest.mark.skipif(sys.platform == "win32", reason="an open file cannot be renamed")
@pytest.mark.parametrize("is_renamed", [True, False], ids=["renamed", "cut short"])
def test_following_loses_no_row_of_a_rotated_file(pump, is_renamed):
    path = Path("pump.csv")
    pump[:100].to_csv(path, index=False)
    tables = GrowingFile(str(path), lambda text: pd.read_csv(io.BytesIO(text)), None, True).tables(follow=True)
    seen = [next(tables)]
    pump[100:130].to_csv(path, index=False, header=False, mode="a")
    seen += [] if is_renamed else [next(tables)]
    if is_renamed:
        path.rename("pump.csv.1")
    pump[130:150].to_csv(path, index=False)
    seen += [next(tables) for _ in range(3)]
    assert pd.concat(seen)["flow"].tolist() == pump["flow"][:150].tolist()


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--state pump.csv", "different files"), ("--sensitivity -1", "positive"), ("--model afa-small", "filter")],
)
def test_bad_flags_are_explained(pump, capsys, flags, message):
    pump.to_csv("pump.csv", index=False)
    assert main(["watch", "pump.csv", *flags.split()]) == 1
    assert message in capsys.readouterr().err
