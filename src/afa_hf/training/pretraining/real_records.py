"""Stretches of real series for the denoiser. Their signal is unknown, so only hidden and later readings are targets."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from afa_hf.data.time.durations import DAY, WEEK, YEAR
from afa_hf.errors import InputError
from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.noisy_records import NoisyRecord


@dataclass(frozen=True)
class RealRecords:
    """Files of real series, each a list of (seconds, values), and how often to draw from each."""

    files: list[list[tuple[np.ndarray, np.ndarray]]]
    weights: list[float]

    @classmethod
    def read(cls, folder: Path, weights: dict[str, float]) -> "RealRecords":
        """`folder` holds `<name>.parquet` for each name, with the columns id, timestamp and target."""
        files = []
        for name in weights:
            if not (path := folder / f"{name}.parquet").is_file():
                raise InputError(f"The run trains on {path}, which does not exist. Name the folder that holds it.")
            table = pd.read_parquet(path).dropna()
            table["seconds"] = (table.timestamp - table.timestamp.min()).dt.total_seconds()
            groups = table.groupby("id", observed=True)
            files.append([(rows.seconds.to_numpy(), rows.target.to_numpy(float)) for _, rows in groups])
        return cls(files, list(weights.values()))

    def draw(self, dice: Dice, length: int) -> NoisyRecord | None:
        """A stretch, perhaps thinned, averaged or turned over; None if the series drawn is too short or flat."""
        file = self.files[dice.pick(dict(enumerate(self.weights)))]
        seconds, values = file[dice.integers(len(file))]
        stride = max(1, min(dice.pick({1: 12, 2: 2, 3: 1, 7: 0.5, 24: 0.5}), len(values) // length))
        if len(values) < length:
            return None
        start = dice.integers(len(values) - stride * length + 1)
        seconds, values = (x[start : start + stride * length].reshape(length, stride) for x in (seconds, values))
        seconds, values = seconds[:, 0] - seconds[0, 0], values.mean(1) if dice.chance(0.5) else values[:, 0]
        if np.count_nonzero(np.diff(values)) < length / 20:
            return None
        values = values * dice.pick({1: 5, -1: 1})
        if dice.chance(0.15):
            values = values + np.abs(np.diff(values)).mean() * dice.log_uniform(0.2, 2) * dice.shocks(length)
        step = np.median(np.diff(seconds))
        cycles = [cycle for cycle in (DAY, WEEK, YEAR) if cycle >= 2 * step and dice.chance(0.97)]
        season, long_cycle, *_ = (*cycles, 0, 0)
        unknown = np.full(length, np.nan)
        return NoisyRecord(seconds, (season, long_cycle), values, unknown, unknown, unknown)
