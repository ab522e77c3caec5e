"""Time and memory of `afa forecast` or `afa filter` on a folder of Parquet files, with two workers of 2 GB each.

python -m benchmarks.speed.many_machines SCRATCH --millions 10 100
python -m benchmarks.speed.many_machines SCRATCH --millions 1 10 --command filter

Each series is hourly, with a daily cycle, and 2% of its readings are missing. Each file holds a million rows: a
stretch of time for all the series, as a logger would write it. So every series spans every file, and all rows are
shuffled. The data and the result are written under SCRATCH, and deleted.

Each size gets a new cluster, warmed up on a small folder. CPU time is summed over this process, which also holds the
scheduler, and the workers. Peak memory is each worker's largest resident size as the kernel recorded it. The result's
rows are counted, and some of its series are compared with the pipeline's result in memory.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
from distributed import Client

from afa_hf import AFAPipeline, pretrained_path
from afa_hf.cli.main import main as afa
from afa_hf.distributed.cluster import local_cluster

FILE_ROWS, HORIZON, CHECKED_SERIES = 1_000_000, 24, 20


def generate(folder: Path, rows: int, length: int) -> pa.Array:
    """Returns the ids."""
    folder.mkdir()
    rng, count = np.random.default_rng(0), rows // length
    ids = pa.array([f"sensor-{number:07}" for number in rng.permutation(count)])
    level, size, phase = rng.normal(20, 3, count), rng.uniform(0.5, 3, count), rng.uniform(0, 2 * np.pi, count)
    for number, hours in enumerate(np.array_split(np.arange(length), max(2, rows // FILE_ROWS))):
        walk = level + rng.normal(0, 0.05, (len(hours), count)).cumsum(axis=0)
        values = walk + size * np.sin(2 * np.pi * hours[:, None] / 24 + phase) + rng.normal(0, 0.3, walk.shape)
        level, values[rng.random(walk.shape) < 0.02] = walk[-1], np.nan
        columns = {
            "item_id": ids.take(np.tile(np.arange(count), len(hours))),
            "timestamp": np.datetime64("2024-01-01", "us") + hours.repeat(count) * np.timedelta64(1, "h"),
            "target": values.ravel(),
        }
        pq.write_table(pa.table(columns), folder / f"{number:04}.parquet")
    return ids


def run(args: argparse.Namespace, client: Client, source: Path, output: Path) -> None:
    if args.python:
        with client.as_current():
            apply(args.command, dd.read_parquet(source)).to_parquet(output, write_index=False)
        return
    horizon = ["--horizon", str(HORIZON)] if args.command == "forecast" else []
    if afa([args.command, str(source), *horizon, "--scheduler", client.scheduler.address, "--output", str(output)]):
        sys.exit(1)


def apply(command: str, table: pd.DataFrame | dd.DataFrame) -> pd.DataFrame | dd.DataFrame:
    pipeline = AFAPipeline.from_pretrained(pretrained_path())
    return pipeline.predict_df(table, prediction_length=HORIZON) if command == "forecast" else pipeline.filter_df(table)


def cpu_seconds() -> float:
    """With that of any worker that has died."""
    own = psutil.Process()
    return sum(sum(process.cpu_times()[:4]) for process in (own, *own.children(recursive=True)))


def peak_gigabytes() -> float:
    """Linux's `getrusage` would count the memory of the process that started this one."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def largest_difference(command: str, source: Path, output: Path, ids: pa.Array) -> float:
    chosen = pyarrow.dataset.field("item_id").isin(ids[:: max(1, len(ids) // CHECKED_SERIES)])
    expected = apply(command, pyarrow.dataset.dataset(source).to_table(filter=chosen).to_pandas())
    found = pyarrow.dataset.dataset(output).to_table(filter=chosen).to_pandas()
    expected, found = (each.set_index(["item_id", "timestamp", "target_name"]) for each in (expected, found))
    assert sorted(found.index) == sorted(expected.index)
    return (found - expected).abs().max(axis=None)


def measure(args: argparse.Namespace, rows: int, scratch: Path) -> dict:
    generate(scratch / "small", 8000, 1000)
    ids = generate(scratch / "readings", rows, args.length)
    with local_cluster(2, args.memory_limit) as cluster, Client(cluster) as client:
        run(args, client, scratch / "small", scratch / "warm")
        before, cpu, wall = client.run(os.getpid), cpu_seconds(), time.perf_counter()
        run(args, client, scratch / "readings", scratch / "result")
        cpu, wall = cpu_seconds() - cpu, time.perf_counter() - wall
        restarts = len(set(before.values()) - set(client.run(os.getpid).values()))
        peaks = client.run(peak_gigabytes).values()
    written = pyarrow.dataset.dataset(scratch / "result").count_rows()
    assert written == (len(ids) * HORIZON if args.command == "forecast" else rows)
    return {
        "rows": f"{rows:,}",
        "rows written": f"{written:,}",
        "wall s": round(wall),
        "CPU s": round(cpu),
        "CPU s a million": round(cpu / rows * 1e6, 2),
        "workers' peak GB": " and ".join(f"{peak:.2f}" for peak in peaks),
        "workers restarted": restarts,
        "caller's peak GB": round(peak_gigabytes(), 2),
        "largest difference": f"{largest_difference(args.command, scratch / 'readings', scratch / 'result', ids):.1e}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scratch", type=Path, help="a folder with 50 MB free for each million rows")
    parser.add_argument("--millions", nargs="+", type=float, default=[10, 100], help="of rows")
    parser.add_argument("--length", type=int, default=10_000, help="the rows of each series")
    parser.add_argument("--command", choices=["forecast", "filter"], default="forecast")
    parser.add_argument("--python", action="store_true", help="use the pipeline and Dask's own Parquet functions")
    parser.add_argument("--memory-limit", default="2GB", help="of each worker")
    args = parser.parse_args()
    for millions in args.millions:
        with tempfile.TemporaryDirectory(dir=args.scratch) as scratch:
            print(pd.Series(measure(args, round(millions * 1e6), Path(scratch))).to_string(), end="\n\n", flush=True)
