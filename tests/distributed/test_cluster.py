"""On one real cluster of two worker processes, which all these tests share."""

import copy
import io
import logging
import os
import signal
import socket
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
import torch
from distributed import Client

from afa_hf import AFAForDenoising, AFAPipeline, pretrained_path
from afa_hf.cli.main import main
from afa_hf.distributed import cluster as dask_cluster
from afa_hf.errors import InputError
from afa_hf.pipeline.jobs import ForecastJob


@pytest.fixture(scope="module")
def client():
    with dask_cluster.local_cluster(2, "2GB") as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_files(df, folder="readings", count=3):
    """In order of rows, so that every series spans the files."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number, rows in enumerate(np.array_split(np.arange(len(df)), count)):
        df.iloc[rows].to_parquet(f"{folder}/part.{number + 8}.parquet", index=False)
    return Path(folder).absolute()


@pytest.fixture
def both(client, assert_same, monkeypatch):
    """Run a command on the folder "readings" and on `df` as a single file, and compare."""
    monkeypatch.setattr("afa_hf.distributed.parquet_folders.PIECE_ROWS", 100)

    def check(df, command, *flags, at_folder=None):
        df.to_parquet("single.parquet", index=False)
        assert main([command, "single.parquet", *flags, "--output", "expected.parquet"]) == 0
        flags = [*flags, "--scheduler", client.scheduler.address, *(["--at", at_folder] if at_folder else [])]
        assert main([command, "readings", *flags, "--output", "result"]) == 0
        assert_same(pd.read_parquet("result"), expected := pd.read_parquet("expected.parquet"))
        return expected

    return check


def test_only_this_machine_can_reach_the_cluster(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    listening = [each.laddr for process in processes for each in process.net_connections() if each.status == "LISTEN"]
    assert len(processes) == 3
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert list(client.nthreads().values()) == [1, 1]


def test_series_that_span_files(client, pipeline, readings, assert_same):
    df = readings("mzakbcde", zone="Europe/Berlin").sample(frac=1, random_state=0)
    df["shift"] = pd.Categorical(np.where(df.timestamp.dt.hour < 8, "night", "day"))
    frame = dd.read_parquet(write_files(df.astype({"item_id": "category"}), count=4))
    options = {"prediction_length": 6, "mean": True, "past_covariates": "shift"}
    assert_same(pipeline.predict_df(frame, **options), pipeline.predict_df(frame.compute(), **options))
    at = frame[["item_id", "timestamp"]].assign(timestamp=frame.timestamp + pd.Timedelta("30min")).partitions[:2]
    assert_same(pipeline.filter_df(frame, at), pipeline.filter_df(frame.compute(), at))
    assert set(client.run(lambda: __import__("torch").get_num_threads()).values()) == {1}


def test_empty_partitions_with_categories_of_their_own(client, pipeline, readings, assert_same):
    df = readings().sort_values("item_id", kind="stable", ignore_index=True).assign(side=lambda df: df.item_id)
    frame = dd.from_pandas(df, 6).astype({"item_id": "category", "side": "category"})
    frame = frame[frame.item_id.isin(["a", "z"])]
    expected = pipeline.predict_df(df[df.item_id.isin(["a", "z"])], past_covariates="side")
    result = pipeline.predict_df(frame, past_covariates="side").compute()
    assert result.item_id.dtype == "category"
    assert_same(result.astype({"item_id": expected.item_id.dtype}), expected)


@pytest.mark.parametrize("method", ["predict_df", "filter_df"])
def test_each_worker_loads_a_model_from_the_callers_memory_once(client, pipeline, readings, assert_same, method):
    log = Path("loads").absolute()

    class Witness:
        def __reduce__(self):
            def record():
                with log.open("a") as file:
                    print(os.getpid(), file=file)

            return record, ()

    is_filter = method == "filter_df"
    model = AFAForDenoising.from_pretrained(pretrained_path("afa-filter")) if is_filter else pipeline.model
    model = copy.deepcopy(model)
    with torch.no_grad():  # so that no file holds these weights
        for weight in model.parameters():
            weight *= 0.9
    model.witness = Witness()
    call, df = getattr(AFAPipeline(model=model), method), readings(range(12), length=40)
    for _ in range(2):
        assert_same(call(dd.from_pandas(df, 8)), call(df))
    assert sorted(map(int, log.read_text().split())) == sorted(client.run(os.getpid).values())


def test_notes_warnings_and_errors_reach_the_caller(client, pipeline, readings, caplog):
    df = readings()
    frame = dd.from_pandas(df.assign(target=df.target.mask(df.item_id == "k")), 5)
    with caplog.at_level(logging.INFO, "afa_hf"):
        pipeline.predict_df(frame).compute()
    said = {record.message: record.levelno for record in caplog.records if record.name == "afa_hf"}
    assert said["No observations, and so no forecast, of 'target' in series 'k'."] == logging.WARNING
    assert said["Column 'item_id' tells 5 series apart; id_column= names another."] == logging.INFO
    with pytest.raises(InputError, match="The horizon is shorter than one step"):
        pipeline.predict_df(frame, prediction_length="1min").compute()


def test_warnings_reach_a_client_that_was_made_after_the_call(client, pipeline, readings, monkeypatch):
    monkeypatch.setattr("afa_hf.distributed.runs.listen", lambda: None)
    with pytest.warns(UserWarning, match="constant value"):
        pipeline.predict_df(dd.from_pandas(readings("a").assign(target=1.5), 2)).compute()


def test_a_series_too_large_for_a_worker_is_refused_by_name(client, pipeline, readings, monkeypatch):
    monkeypatch.setattr(ForecastJob, "bytes_per_reading", 2 * 10**7)
    with pytest.raises(InputError, match=r"Series 'm' has \d+ readings.*a worker has 2\.0 GB"):
        pipeline.predict_df(dd.from_pandas(readings(), 3)).compute()


def test_the_forecast_command(both, readings, capsys):
    df = readings(range(5), start="2024-10-25").rename(columns={"item_id": "store", "timestamp": "when"})
    df.loc[5, "target"], df.loc[9, "target"], df["other"] = -7, 99, df.target.mask(df.index == 300, -999)
    write_files(df)
    flags = ["--target", "target", "--na-value=-7", "--timezone", "Europe/Berlin", "--mean", "--horizon", "5"]
    assert both(df, "forecast", *flags).store.iloc[0] == "0"
    assert capsys.readouterr().err.count(" 99 in 1 cell(s) of 'target'. To keep a true reading") == 2


def test_the_filter_command_with_hive_keys_and_two_ids(both, readings):
    df = readings(["7/a", "7/b c", "12/a"], length=60)
    df[["store", "item"]] = df.pop("item_id").str.split("/", expand=True)
    df = df.astype({"store": int}).sort_values(["store", "item"], kind="stable")
    df["date"], df["time"] = df.timestamp.dt.date, df.pop("timestamp").dt.strftime("%H:%M")
    df.to_parquet("readings", partition_cols=["store", "item", "date"], index=False)
    expected = both(df, "filter", "--id", "store", "--id", "item", "--band", "0.8", "--freq", "2h")
    assert list(expected["store/item"].unique()) == ["7/a", "7/b c", "12/a"]


@pytest.mark.parametrize("first", [0, 1_700_000_000])
def test_times_that_are_numbers_or_unix_times(both, readings, first):
    df = readings(range(2), length=40)
    df["timestamp"] = first + 60 * df.timestamp.rank(method="dense").astype(int)
    write_files(df)
    assert both(df, "forecast").timestamp.dtype.kind == ("M" if first else "i")


@pytest.mark.parametrize("at_folder", [None, "at"])
def test_future_times_in_a_file_or_a_folder(both, readings, at_folder):
    df = readings(range(3)).rename(columns={"item_id": "store"})
    write_files(df)
    at = pd.DataFrame({"store": [2, 0, 2], "day": ["2024-04-03", "2024-04-02", "2024-04-02"]})
    at.to_csv("at.csv", index=False)
    write_files(at, "at")
    assert list(both(df, "forecast", "--at", "at.csv", at_folder=at_folder).store) == ["0", "2", "2"]


def test_standard_output_and_a_failure_that_leaves_the_old_result(client, pipeline, readings, assert_same, capsys):
    df = readings("ab")
    command = ["forecast", str(write_files(df)), "--scheduler", client.scheduler.address]
    assert main(command) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out)).astype({"timestamp": "datetime64[us]"})
    assert_same(printed, pipeline.predict_df(df))
    assert main([*command, "--output", "result"]) == 0
    before = {path: path.read_bytes() for path in Path("result").iterdir()}

    assert main([*command, "--output", "result", "--horizon", "1min"]) == 1
    assert "afa: error: The horizon is shorter than one step" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["readings", "result"]
    assert {path: path.read_bytes() for path in Path("result").iterdir()} == before


def test_a_file_that_only_a_worker_finds_damaged(client, readings, capsys, monkeypatch):
    monkeypatch.setattr("afa_hf.distributed.parquet_folders.PIECE_ROWS", 70)
    path = write_files(readings(), count=5) / "part.9.parquet"  # whose footer is sound, and which no sample reads
    path.write_bytes(b"PAR1" + bytes(500) + path.read_bytes()[504:])
    assert main(["forecast", "readings", "--scheduler", client.scheduler.address]) == 1
    said = capsys.readouterr().err
    assert "Running" in said
    assert f"afa: error: {path} cannot be read as Parquet" in said


def test_a_worker_is_killed_midway(client, pipeline, readings, assert_same):
    log, killed = Path("passes").absolute(), Path("killed").absolute()

    def die_once_at_a_workers_second_group(*_):
        with log.open("a") as file:
            print(os.getpid(), file=file)
        if log.read_text().split().count(str(os.getpid())) == 2:
            try:
                killed.mkdir()
            except FileExistsError:
                return
            (killed / str(os.getpid())).write_text(log.read_text())
            os.kill(os.getpid(), signal.SIGKILL)

    doomed = AFAPipeline(model=copy.deepcopy(pipeline.model))
    doomed.model.register_forward_pre_hook(die_once_at_a_workers_second_group)
    df, workers = readings(range(20), length=60), set(client.run(os.getpid).values())
    result = doomed.predict_df(dd.read_parquet(write_files(df, count=10)))
    assert_same(result, pipeline.predict_df(df))

    (victim,) = killed.iterdir()
    assert int(victim.name) in workers
    assert not psutil.pid_exists(int(victim.name))
    # It died inside a group, with an earlier result in its memory, and both had to be computed again.
    assert len(log.read_text().split()) >= result.npartitions + 2
    client.wait_for_workers(2, timeout=300)  # it is replaced


def test_by_default_the_command_starts_a_cluster_and_stops_it(pipeline, readings, assert_same, capsys):
    df = readings("a").drop(columns="item_id")
    write_files(df)
    assert main(["forecast", "readings", "--output", "result.parquet"]) == 0
    assert_same(pd.read_parquet("result.parquet"), pipeline.predict_df(df))
    assert f"Running {len(df)} rows on 1 Dask worker(s)" in capsys.readouterr().err  # one series needs no more


def test_an_unreachable_scheduler(readings, capsys, monkeypatch):
    monkeypatch.setattr(dask_cluster, "CONNECT_SECONDS", 0.3)
    write_files(readings())
    with socket.socket() as reserved:  # bound but not listening, so that nothing else can be there
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert main(["forecast", "readings", "--scheduler", address, "--output", "result"]) == 1
    assert f"afa: error: Cannot reach a Dask scheduler at {address}" in capsys.readouterr().err
    assert os.listdir() == ["readings"]
