"""Fit one long record with gaps and outliers, far from zero, and filter it, as `afa filter --fit` does."""

import argparse
import resource
import time
from dataclasses import replace

import numpy as np
import pandas as pd

from afa_hf import AFAPipeline
from afa_hf.training.simulators import OSCILLATOR, Simulation
from benchmarks.filtering import filters_classical as classical

# One channel of the oscillator, so half of its state is hidden.
SYSTEM = replace(OSCILLATOR, readout=np.eye(1, 2))
LEVEL, OUTLIER_SHARE, OUTLIER_DEVIATION = 1e6, 0.02, 10.0
# The reference filters this many readings at most.
SCORED = 20_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lengths", nargs="*", type=int, default=[5000, 1_000_000])
    pipeline = AFAPipeline.from_pretrained("afa-filter")
    for length in parser.parse_args().lengths:
        rng = np.random.default_rng(0)
        run = SYSTEM.simulate(1, length, rng).with_outliers(OUTLIER_SHARE, OUTLIER_DEVIATION, rng)
        readings = np.where(rng.random(run.readings.shape) < 0.1, np.nan, run.readings)
        table = pd.DataFrame({"time": run.times[0], "value": LEVEL + readings[0, :, 0]})

        start = time.process_time()
        estimate = pipeline.filter_df(table, timestamp_column="time", fit=True)
        seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{length:,} rows: {seconds:.1f} s, peak memory {peak:.2f} GiB")

        head = Simulation(*(x[:, :SCORED] for x in (run.times, run.signal, readings, run.is_outlier)))
        reference = classical.kalman(SYSTEM, head, OUTLIER_DEVIATION**2 * head.is_outlier)
        for name in ("filtered", "smoothed"):
            errors = estimate[name].to_numpy()[:SCORED] - LEVEL - head.signal[0, :, 0]
            ratio = np.mean(errors**2) / np.mean((reference[name] - head.signal) ** 2)
            covered = np.mean(np.abs(errors) < 1.645 * estimate.columns[f"{name}_std"][:SCORED])
            print(f"  {name}: {ratio:.3f} times Kalman's squared error, {covered:.1%} in the 90% band", flush=True)


if __name__ == "__main__":
    main()
