"""What the commands make of a folder before any cluster starts, and how they write a result that comes in parts."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from afa_hf.cli.main import main
from afa_hf.data.writing import write_table
from afa_hf.distributed import parquet_folders, part_folders
from afa_hf.distributed.cells import TimeFormat
from afa_hf.distributed.folder_tables import read_folder
from afa_hf.errors import InputError


@pytest.fixture(autouse=True)
def df(tmp_path, monkeypatch, readings):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("afa_hf.distributed.cluster.LocalCluster", lambda **_: pytest.fail("a cluster started"))
    Path("in").mkdir()
    (df := readings()).to_parquet("in/a.parquet")
    return df


def refusal(command, capsys):
    assert main(command.split()) == 1
    return capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("forecast in --plot x.png", "--plot cannot be used"),
        ("filter in --save models", "--save cannot be used"),
        ("filter in --sheet one", "--sheet cannot be used"),
        ("forecast in --covariates mine/notes.csv", "must be columns of its files"),
        ("forecast in --target absent", "There is no column 'absent'"),
        ("forecast mine", "holds no Parquet files"),
        ("forecast mine/notes.csv --scheduler nowhere", "--scheduler is for Parquet files"),
        ("forecast - --scheduler nowhere", "standard input"),
        ("forecast typo --scheduler nowhere", "There is no file or folder typo"),
        ("forecast in --output in", "would overwrite or join the input"),
        ("forecast in --output link/result.parquet", "would overwrite or join the input"),
        ("forecast in --output .", "would overwrite or join the input"),
        ("filter in --output mine", "holds 'notes.csv', which is not a result of ours"),
        ("filter in --output absent/result", "does not exist"),
        ("filter in --output result.xlsx", "Cannot tell which format"),
    ],
)
def test_flags_that_cannot_apply(command, message, capsys):
    Path("mine").mkdir()
    Path("mine/notes.csv").write_text("a,b\n")
    Path("link").symlink_to("in")
    assert message in refusal(command, capsys)
    assert sorted(map(str, Path().glob("*/*"))) == ["in/a.parquet", "link/a.parquet", "mine/notes.csv"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda df: os.remove("in/a.parquet"), "holds no Parquet files"),
        (lambda df: df[:0].to_parquet("in/a.parquet"), "have no rows"),
        (lambda df: df.assign(more=1).to_parquet("in/b.parquet"), "b.parquet has the columns"),
        (lambda df: df.assign(target="x").to_parquet("in/b.parquet"), "Column 'target' holds large_string in"),
        (lambda df: df.assign(timestamp=df.timestamp.dt.tz_localize("UTC")).to_parquet("in/b.parquet"), "tz=UTC"),
        (lambda df: Path("in/b.parquet").write_bytes(df.to_parquet()[:-99]), "b.parquet cannot be read as Parquet"),
        (lambda df: os.mkdir("in/_delta_log"), "is a Delta table"),
        (lambda df: os.mkdir("_delta_log"), "is a Delta table"),  # of which "in" is a partition
        (lambda df: os.mkdir("in/.hoodie"), "is a Hudi table"),
        (lambda df: os.mkdir("in/metadata") or Path("in/metadata/v2.metadata.json").touch(), "is an Iceberg table"),
    ],
)
def test_folders_that_are_no_table(df, spoil, message, capsys):
    spoil(df)
    assert message in refusal("forecast in", capsys)


def test_a_missing_extra(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert 'pip install ".[dask]"' in refusal("filter in", capsys)


@pytest.mark.parametrize("size", [7, 64, 1000])
def test_pieces_hold_every_row_once_whatever_wrote_the_files(df, monkeypatch, caplog, size):
    monkeypatch.setattr(parquet_folders, "PIECE_ROWS", size)
    df = df.assign(target=df.target.round())
    Path("in/a.parquet").rename("in/_old.parquet")
    Path("in/notes.txt").write_text("")
    df[:200].astype({"item_id": "category"}).to_parquet("in/9.parquet", row_group_size=30)
    df[200:210].astype({"target": "int32"}).iloc[np.arange(10), ::-1].to_parquet("in/10")
    df[210:].assign(timestamp=df.timestamp.dt.as_unit("ms")).to_parquet("in/11.parquet")
    folder = parquet_folders.open_folder("in")
    pieces = [parquet_folders.read_piece(spans, folder.schema) for spans in folder.pieces]
    pd.testing.assert_frame_equal(pa.concat_tables(pieces).to_pandas(), df)
    assert max(map(len, pieces)) <= 1.5 * size + 1
    assert len(pieces) <= len(df) / size + 3
    assert "leaves out notes.txt" in caplog.text


def write(df, output, parts=3):
    with part_folders.staged_parts(output) as staged:
        for number, rows in enumerate(np.array_split(np.arange(len(df)), parts)):
            df.iloc[rows].to_parquet(staged / f"{number}.parquet", index=False)


@pytest.mark.parametrize("suffix", [".csv", ".json", ".jsonl", ".parquet"])
def test_parts_make_the_same_file_as_the_whole(df, monkeypatch, suffix):
    monkeypatch.setattr(part_folders, "ROWS_WRITTEN_AT_ONCE", 1)
    df = df.replace("a", "=1+1")
    write(df, f"parts{suffix}")
    write_table(df, f"whole{suffix}")
    if suffix == ".parquet":
        pd.testing.assert_frame_equal(pd.read_parquet("parts.parquet"), df)
    else:
        assert Path(f"parts{suffix}").read_text() == Path(f"whole{suffix}").read_text()
    assert suffix != ".json" or len(json.loads(Path("parts.json").read_text())) == len(df)


def test_a_folder_is_replaced_only_while_all_in_it_is_ours(df):
    write(df, "out")
    write(df[:9], "out", parts=1)
    assert len(pd.read_parquet("out")) == 9
    df.to_parquet("out/theirs.parquet")
    with pytest.raises(InputError, match="left alone"):
        write(df, "out")
    assert sorted(os.listdir("out")) == ["0.parquet", "_afa_parts.json", "theirs.parquet"]
    assert sorted(os.listdir()) == ["in", "out"]


def test_the_times_of_spark_and_hive_are_in_utc():
    times = pd.date_range("2024-03-31", periods=4, freq="h", tz="UTC")
    pd.DataFrame({"time": times.tz_localize(None), "v": 1.5}).to_parquet(
        "in/a.parquet", use_deprecated_int96_timestamps=True
    )
    options = {"time": None, "id": None, "na_values": [], "ignore_absent": False}
    table = read_folder(parquet_folders.open_folder("in"), time_format=TimeFormat(timezone="Europe/Berlin"), **options)
    assert table.sample["time"].tolist() == times.tolist()
