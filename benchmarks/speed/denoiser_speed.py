"""Time `filter_df` with the pretrained filter on one thread: hourly series with a daily cycle, gaps and spikes."""

import argparse
import resource
import time

import numpy as np
import pandas as pd
import torch

from afa_hf import AFAPipeline


def make_table(series: int, length: int) -> pd.DataFrame:
    rng, shape = np.random.default_rng(0), (series, length)
    values = rng.normal(0, 0.3, shape).cumsum(1) + 3 * np.sin(np.arange(length) * np.pi / 12) + rng.normal(size=shape)
    values += 20 * (rng.random(shape) < 0.02)
    values[rng.random(shape) < 0.1] = np.nan
    times = np.tile(pd.date_range("1900", periods=length, freq="h"), series)
    return pd.DataFrame({"id": np.arange(series).repeat(length), "timestamp": times, "target": values.ravel()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", type=int)
    parser.add_argument("length", type=int)
    parser.add_argument("--model", default="afa-filter")
    args = parser.parse_args()
    torch.set_num_threads(1)
    pipeline, table = AFAPipeline.from_pretrained(args.model), make_table(args.series, args.length)
    pipeline.filter_df(make_table(1, 200), id_column="id")  # the kernel is compiled on first use
    start = time.process_time()
    pipeline.filter_df(table, id_column="id")
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{args.series:,} series of {args.length:,} rows: {seconds:.1f} CPU seconds, peak memory {peak:.2f} GiB")


if __name__ == "__main__":
    main()
