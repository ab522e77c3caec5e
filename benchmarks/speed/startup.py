"""How long a small `afa forecast` takes, beside importing what it cannot do without.

python -m benchmarks.speed.startup [--repeats N]

The two take turns, each in a fresh process. Times are medians.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd


def seconds(arguments: list[str]) -> tuple[float, float]:
    """Of the clock, and of the CPU."""
    start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-c", *arguments], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - start, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    hours = pd.date_range("2024-01-01", periods=500, freq="h")
    load = np.random.default_rng(0).normal(np.sin(2 * np.pi * hours.hour / 24), 0.2)
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame({"time": hours, "load": load}).to_csv(path := Path(folder, "load.csv"), index=False)
        commands = [["import torch, pandas"], ["import afa_command; exit(afa_command.main())", "forecast", str(path)]]
        imports, forecast = np.median([[seconds(command) for command in commands] for _ in range(repeats)], axis=0)
    for name, floor, own in zip(("clock", "CPU"), imports, forecast, strict=True):
        print(f"{name}: import torch, pandas {floor:.2f} s; afa forecast {own:.2f} s; ratio {own / floor:.2f}")
