"""The SQLite file: kills, a full disk, a second writer, and what earlier releases wrote."""

import gzip
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from afa_hf import AFAMonitor

needs_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and limits on a file's size")
FIXTURE = Path(__file__).with_name("format_1")
AFA = "import sys; from afa_hf.cli.main import main; sys.exit(main())"

# Each child sends the whole input again, and is killed a little later in its work than the one before.
KILLER = """
import os, signal, sys, time
import pandas as pd, torch
from afa_hf import AFAMonitor
torch.set_num_threads(1)
table, model, kills = pd.read_parquet("input.parquet"), AFAMonitor().model, 0
AFAMonitor(model).update(table[:40])
while True:
    news, tell = os.pipe()
    if not (child := os.fork()):
        monitor = AFAMonitor(model, "state.db")
        for first in range(0, len(table), 20):
            if len(monitor.update(table[first : first + 20]).readings):
                os.write(tell, b".")
        os._exit(0)
    os.close(tell)
    os.read(news, 1)
    time.sleep(0.007 * kills)
    os.kill(child, signal.SIGKILL)
    if (status := os.waitpid(child, 0)[1]) != signal.SIGKILL:
        sys.exit(status or print(kills))
    kills += 1
"""


@pytest.fixture
def spiky(hourly, daily):
    values = daily(600)
    values[[250, 400, 550]] += [12, -15, 40]
    return hourly(values)


@needs_posix
def test_after_kills_at_any_moment_no_incident_is_lost_or_doubled(model, spiky, tmp_path):
    spiky.to_parquet(tmp_path / "input.parquet")
    done = subprocess.run([sys.executable, "-c", KILLER], cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) >= 4
    expected = AFAMonitor(model).update(spiky).incidents
    assert len(expected) == 3
    pd.testing.assert_frame_equal(AFAMonitor(model, tmp_path / "state.db").incidents(), expected, rtol=1e-5)


@needs_posix
def test_a_write_that_the_disk_refuses_keeps_nothing_and_can_be_repeated(model, spiky, tmp_path):
    import resource

    monitor = AFAMonitor(model, state := tmp_path / "state.db")
    monitor.update(spiky[:20])
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (state.stat().st_size, limits[1]))
    try:
        with pytest.raises(OSError, match=r"disk is full.*send it again"):
            monitor.update(spiky[20:].assign(other=spiky["target"]), target=["target", "other"])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert monitor.incidents().empty
    update, expected = monitor.update(spiky), AFAMonitor(model).update(spiky)
    pd.testing.assert_frame_equal(update.readings, expected.readings[20:].reset_index(drop=True), rtol=1e-5)
    pd.testing.assert_frame_equal(monitor.incidents(), expected.incidents, rtol=1e-5)


def test_a_second_writer_is_refused_while_the_first_lives_but_may_read(model, spiky, tmp_path):
    command = [sys.executable, "-c", AFA, "watch", "-", "--state", str(state := tmp_path / "state.db")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as first:
        first.stdin.write(spiky[:300].to_csv(index=False))
        first.stdin.flush()
        assert '"spike"' in first.stdout.readline()  # while its input is still open
        second = AFAMonitor(model, state)
        assert second.incidents()["kind"].tolist() == ["spike"]
        with pytest.raises(ValueError, match=f"in use by another monitor, in process {first.pid}"):
            second.update(spiky)
        first.communicate()
    assert first.returncode == 0
    assert len(second.update(spiky).readings) == 300


def test_two_monitors_of_one_process_cannot_both_write(model, spiky, tmp_path):
    first, second = (AFAMonitor(model, tmp_path / "state.db") for _ in range(2))
    first.update(spiky[:10])
    second.update(spiky[10:20])
    with pytest.raises(ValueError, match="Another monitor has written"):
        first.update(spiky[20:30])


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 2", "Upgrade afa_hf"),
        ("PRAGMA application_id = 7", "another program's database"),
        ("UPDATE sensors SET about = '{}'", "damaged"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_and_left_alone(model, spiky, tmp_path, statement, message):
    with AFAMonitor(model, state := tmp_path / "state.db") as monitor:
        monitor.update(spiky[:10])
    with closing(sqlite3.connect(state, isolation_level=None)) as db:
        db.execute(statement)
    before = state.read_bytes()
    with pytest.raises(ValueError, match=message):
        AFAMonitor(model, state)
    assert state.read_bytes() == before


def test_the_file_stops_growing(model, hourly, daily, tmp_path):
    table, monitor, sizes = hourly(daily(8000)), AFAMonitor(model, state := tmp_path / "state.db"), []
    for first in range(0, 8000, 800):
        monitor.update(table[first : first + 800])
        sizes.append(state.stat().st_size)
    assert sizes[-1] == sizes[1]


def test_format_1_opens_with_its_incidents_and_goes_on(model, tmp_path):
    """The file has a snapshot, a journal and an open incident. The other two hold what came next, and of it."""
    (state := tmp_path / "state.db").write_bytes(gzip.decompress((FIXTURE / "state.db.gz").read_bytes()))
    monitor, later = AFAMonitor(model, state), pd.read_csv(FIXTURE / "readings.csv", parse_dates=["timestamp"])
    assert monitor.incidents()["kind"].tolist() == ["spike", "shift"]
    assert monitor.incidents()["end"].isna().tolist() == [False, True]
    update = monitor.update(later[["site", "timestamp", "observed"]].rename(columns={"observed": "flow"}))
    for name in ("expected", "lower", "upper", "filtered"):
        np.testing.assert_allclose(update.readings[name], later[name], rtol=1e-3)
    stored = pd.read_csv(FIXTURE / "incidents.csv", parse_dates=["start", "detected", "end"])
    for name in ("site", "kind", "start", "detected", "end"):
        assert monitor.incidents()[name].tolist() == stored[name].tolist()
