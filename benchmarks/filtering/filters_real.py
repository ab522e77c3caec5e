"""Fit the estimator to the first part of some real records, and predict each later reading from those before it."""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import torch

from afa_hf import read_table
from afa_hf.data.columns import Columns
from afa_hf.data.panel import read_panel
from afa_hf.data.profile import ProfileOptions
from afa_hf.estimation.fitting import fit_estimator
from benchmarks.common import print_table

FITTED_SHARE, DAY = 0.7, 86400
FILES = {
    "irregular/groundwater_nb1/head_nb1.csv": Columns("date", ("head",)),
    "irregular/macho/lc_1.3444.614.B.mjd": Columns("MJD", ("Mag",), errors=("Err",)),
    "irregular/nab_traffic/TravelTime_387.csv": Columns("timestamp", ("value",)),
    "gappy/machine_temperature_system_failure.csv": Columns("timestamp", ("value",)),
}


def score(path: Path, columns: Columns, adaptive_noise: bool) -> dict:
    (series,) = read_panel(read_table(path, time=columns.time), columns, ProfileOptions("none")).targets
    days = series.elapsed / (DAY if series.profile.clock.calendar else 1)
    bars = np.full_like(days, np.nan) if series.variances is None else series.variances
    values, times, variances = (torch.tensor(x[None]) for x in (series.values[:, None], days, bars[:, None]))
    split = int(FITTED_SHARE * len(days))
    start = time.process_time()
    model = fit_estimator(values[:, :split], times[:, :split], variances[:, :split], adaptive_noise=adaptive_noise)
    seconds = time.process_time() - start

    with torch.no_grad():
        output = model(values, None, times, variances, return_loss=False)
    recurrent, _ = model.step(values, times, variances=variances)
    in_band = (output.anomaly_score.ravel() < 1.645).double()
    last_value_error = np.abs(np.diff(series.values[split - 1 :])).mean()
    learned = model.describe()
    modes = zip(learned["period"], learned["decay_time"], strict=True)
    return {
        "file": path.name,
        "readings": len(days),
        "fit seconds": seconds,
        "form": model.config.attention_type,
        "cycles in days": " ".join(f"{period:.4g}" for period, decay in modes if period < 4 * math.pi * decay),
        "in 90% band, fitted": in_band[:split].mean().item(),
        "later": in_band[split:].mean().item(),
        **{
            f"MAE over last value's, {name}": (each.predicted - values)[0, split:].abs().mean().item()
            / last_value_error
            for name, each in (("forward", output), ("step", recurrent))
        },
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder, as benchmarks/README.md lays it out")
    parser.add_argument("--adaptive-noise", action="store_true", help="let the noise change along each record")
    args = parser.parse_args()
    fit_estimator(np.arange(12.0)[None, :, None] % 5, attention_type="isotropic")  # loads the kernels
    print_table([score(args.data / name, columns, args.adaptive_noise) for name, columns in FILES.items()])


if __name__ == "__main__":
    main()
