"""Stretches of real series for the denoiser. Their signal is unknown, so only hidden and later readings are targets."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from afa_hf.data.time.durations import DAY, WEEK, YEAR
from afa_hf.training.pretraining.real_tables import TRAINING_SHARE, read_series
from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.noisy_records import NoisyRecord

Readings = tuple[np.ndarray, np.ndarray]  # seconds and values


@dataclass(frozen=True)
class RealRecords:
    """Files of real series, and how often to draw from each."""

    files: list[list[Readings]]
    weights: list[float]

    @classmethod
    def read(cls, folder: Path, weights: dict[str, float]) -> tuple["RealRecords", "RealRecords"]:
        """The part of each series that is for training, and the part that is for validation."""
        training: list[list[Readings]] = [[] for _ in weights]
        validation: list[list[Readings]] = [[] for _ in weights]
        for index, name in enumerate(weights):
            for series in read_series(folder, name):
                seconds, values = (series.index - series.index[0]).total_seconds().to_numpy(), series.to_numpy()
                end = int(TRAINING_SHARE * len(values))
                training[index].append((seconds[:end], values[:end]))
                validation[index].append((seconds[end:], values[end:]))
        return cls(training, list(weights.values())), cls(validation, list(weights.values()))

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
