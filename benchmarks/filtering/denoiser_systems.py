"""The pretrained filter on simulated systems: squared error over the true Kalman filter's or smoother's.

The filter reads one channel at a time, so the reference is given both ways: reading that channel, and reading all.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

from afa_hf import AFAPipeline
from afa_hf.training.simulators import OSCILLATOR, RANDOM_WALK, VELOCITY, LinearSDE, Simulation
from benchmarks.common import print_table
from benchmarks.filtering import filters_classical as classical

RECORDS, LENGTH, BURN_IN = 12, 1000, 10
SYSTEMS = {
    "oscillator": OSCILLATOR,
    "uneven": OSCILLATOR,
    "outliers": OSCILLATOR,
    "walk": RANDOM_WALK,
    "velocity": VELOCITY,
}


def run_filter(pipeline: AFAPipeline, run: Simulation) -> dict[str, np.ndarray]:
    records, length, channels = run.readings.shape
    targets = {f"channel {index}": run.readings[..., index].ravel() for index in range(channels)}
    table = pd.DataFrame({"id": np.arange(records).repeat(length), "timestamp": run.times.ravel(), **targets})
    result = pipeline.filter_df(table, id_column="id", target=list(targets))
    names = ("filtered", "filtered_std", "smoothed", "smoothed_std")
    return {name: result[name].to_numpy().reshape(records, channels, length).mT for name in names}


def kalman_by_channel(system: LinearSDE, run: Simulation, extra_var: np.ndarray | float) -> dict[str, np.ndarray]:
    parts = [
        classical.kalman(
            replace(system, readout=row[None]), replace(run, readings=run.readings[..., [index]]), extra_var
        )
        for index, row in enumerate(system.readout)
    ]
    return {name: np.concatenate([part[name] for part in parts], -1) for name in ("filtered", "smoothed")}


def score_system(pipeline: AFAPipeline, name: str, rng: np.random.Generator) -> dict:
    system, extra_var = SYSTEMS[name], 0.0
    run = system.simulate(RECORDS, LENGTH, rng, uneven=name == "uneven")
    if name == "outliers":
        run = run.with_outliers(0.1, 10.0, rng)
        extra_var = 100.0 * run.is_outlier  # the reference is told which they are
    ours, row = run_filter(pipeline, run), {"system": name}
    references = {
        "one channel": kalman_by_channel(system, run, extra_var),
        "all": classical.kalman(system, run, extra_var),
    }
    for kind in ("smoothed", "filtered"):
        errors = (ours[kind] - run.signal)[:, BURN_IN:]
        for label, reference in references.items():
            row[f"{kind}, {label}"] = np.mean(errors**2) / np.mean((reference[kind] - run.signal)[:, BURN_IN:] ** 2)
        row[f"{kind} in 90% band"] = np.mean(np.abs(errors) < 1.645 * ours[f"{kind}_std"][:, BURN_IN:])
    return row


def score_drive(pipeline: AFAPipeline, rng: np.random.Generator) -> dict:
    """A car at 12 m/s on a winding road: 400 fixes 1 to 4 s apart, with 5 m of noise and 2% jumps of 150 m."""
    times = rng.integers(1, 5, (RECORDS, 400)).cumsum(1)
    seconds, (start, slow, fast) = np.arange(times.max() + 1), rng.uniform(0, 2 * np.pi, (3, RECORDS, 1))
    heading = start + 0.9 * np.sin(seconds / 90 + slow) + 0.5 * np.sin(seconds / 37 + fast)
    path = np.take_along_axis(12 * np.exp(1j * heading).cumsum(1), times, 1)
    signal = np.stack([path.real, path.imag], -1)
    run = Simulation(times, signal, rng.normal(signal, 5)).with_outliers(0.02, 150.0, rng)
    tracks = {"readings": run.readings, "smoothed": run_filter(pipeline, run)["smoothed"]}
    return {f"median metres, {name}": np.median(np.linalg.norm(x - signal, axis=-1)) for name, x in tracks.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="afa-filter")
    parser.add_argument("--seed", type=int, default=0, help="settings were chosen on seed 100")
    args = parser.parse_args()
    pipeline, rng = AFAPipeline.from_pretrained(args.model), np.random.default_rng(args.seed)
    print_table([score_system(pipeline, name, rng) for name in SYSTEMS])
    print_table([score_drive(pipeline, rng)])


if __name__ == "__main__":
    main()
