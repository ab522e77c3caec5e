"""How the time and memory of `predict_df` grow with the number of series and of rows.

    python -m benchmarks.speed.scaling [--model M] [--shrink 10]

Each case runs in a fresh process on one thread. Time is CPU time, so other work on the machine matters little.
Memory is the rise of the peak resident size over the size just before the call. It needs Linux.
"""

import argparse
import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

# (series, rows in each): tenfold more series, then tenfold more rows
COMPARISONS = {"series": [(1_000, 500), (10_000, 500)], "rows": [(100, 10_000), (100, 100_000)]}
HORIZON = 24


def hourly_table(num_series: int, length: int) -> pd.DataFrame:
    """Random walks, every other one with a daily cycle, in order of time as a logger would write them."""
    walks = np.random.default_rng(0).normal(size=(length, num_series)).cumsum(axis=0)
    walks[:, ::2] += 10 * np.sin(2 * np.pi * np.arange(length) / 24)[:, None]
    times = pd.date_range("2010-01-01", periods=length, freq="h").repeat(num_series)
    return pd.DataFrame({"id": np.tile(np.arange(num_series), length), "timestamp": times, "target": walks.ravel()})


def resident_megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(model: str | None, num_series: int, length: int) -> tuple[float, float, float]:
    """CPU seconds in all, CPU seconds in the network, and megabytes."""
    import torch

    from afa_hf import AFAPipeline, pretrained_path

    torch.set_num_threads(1)
    pipeline = AFAPipeline.from_pretrained(model or pretrained_path(), device="cpu")
    pipeline.predict_df(hourly_table(2, 100), id_column="id")  # warm up
    df = hourly_table(num_series, length)

    marks: list[float] = []
    # From the embedding to the head, which leaves out the model's own scaling and windowing.
    pipeline.model.model.embedding.register_forward_pre_hook(lambda *_: marks.append(-time.process_time()))
    pipeline.model.head.register_forward_hook(lambda *_: marks.append(time.process_time()))
    Path("/proc/self/clear_refs").write_text("5")  # forget this process's peak so far
    before, start = resident_megabytes("VmRSS"), time.process_time()
    pipeline.predict_df(df, id_column="id", prediction_length=HORIZON)
    return time.process_time() - start, sum(marks), resident_megabytes("VmHWM") - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", help="a checkpoint (default: the shipped afa-base)")
    parser.add_argument("--shrink", type=int, default=1, help="divide the number of series by this, for a quick run")
    args = parser.parse_args()

    print("| series | rows | CPU seconds | in the network | megabytes |\n| --- | --- | --- | --- | --- |")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for grown, cases in COMPARISONS.items():
            costs = []
            for num_series, length in cases:
                num_series = max(1, num_series // args.shrink)
                seconds, network, megabytes = pool.submit(measure, args.model, num_series, length).result()
                costs.append(np.array([seconds, megabytes]))
                size = f"{num_series:,} | {num_series * length:,}"
                print(f"| {size} | {seconds:.2f} | {network / seconds:.0%} | {megabytes:.0f} |", flush=True)
            slower, larger = costs[1] / costs[0]
            print(f"| **10 times the {grown}** | | **{slower:.1f} times** | | **{larger:.1f} times** |", flush=True)


if __name__ == "__main__":
    main()
