"""Forecasting problems cut from real, evenly spaced series, to mix into pretraining."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from afa_hf.errors import InputError
from afa_hf.training.synthetic.calendar_series import MAX_HORIZON, Calendar, thinned_times
from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.long_examples import Example, calendar_example

# The rest of each series is left for validation.
TRAINING_SHARE = 0.85
MONTHLY = 12 / 365.2425
# The rates, in readings a day, to which a series may be averaged.
COARSER_RATES = (288, 144, 96, 48, 24, 8, 4, 1, 1 / 7)


class RealSeries:
    """`weights` names Parquet tables of `id`, `timestamp` and `target` in `folder`, and how often each is drawn."""

    def __init__(self, folder: Path, weights: Mapping[str, float]) -> None:
        self.weights = dict(weights)
        self.sets = {name: _read(folder / f"{name}.parquet") for name in weights}

    def draw(self, seed: Sequence[int]) -> Example:
        """The same `seed` always gives the same example, in the form of `draw_long_example`."""
        dice = Dice(np.random.PCG64([*seed, 2]))
        while True:
            found = self.sets[dice.pick(self.weights)]
            by_rate = found[dice.integers(len(found))]
            rates = list(by_rate)
            day = rates[0] if dice.chance(0.65) else rates[dice.integers(len(rates))]
            record = by_rate[day]
            longest = 24 if day == MONTHLY else min(60 + 30 * day, MAX_HORIZON)
            horizon = round(min(dice.log_uniform(max(8, day / 8), longest), len(record) / 3))
            origin = int(dice.integers(len(record) // 4, len(record) - horizon))
            length = min(origin + 1, round(dice.log_uniform(30 + 4 * day, 3000 + 1200 * day)))
            calendar = Calendar(day, 7 * day, thinned_times(length, horizon, day))
            times = calendar.times
            values = dice.pick({1: 6, -1: 1}) * record[origin + times.astype(int)]
            past = np.flatnonzero((times <= 0) & ~np.isnan(values))
            if len(past) > 4:
                return calendar_example(dice, calendar, values, past)


def _read(path: Path) -> list[dict[float, np.ndarray]]:
    """For each series, its training part on an even grid by readings a day: first its own rate, then coarser ones."""
    if not path.is_file():
        raise InputError(
            f"This run trains on {path}, which does not exist. Name the folder that holds it with --corpus."
        )
    found = []
    for _, rows in pd.read_parquet(path).groupby("id", observed=True):
        days = ((rows["timestamp"] - rows["timestamp"].min()) / pd.Timedelta(days=1)).to_numpy()
        step = np.median(np.diff(np.unique(days)))
        rate = MONTHLY if step > 27 else float(f"{1 / step:.6g}")
        places = np.rint(days * rate).astype(int)
        record = np.full(places.max() + 1, np.nan)
        record[places] = rows["target"]
        record = record[: int(TRAINING_SHARE * len(record))]
        by_rate = {rate: record}
        for coarser in COARSER_RATES:
            factor = round(rate / coarser)
            if factor > 1 and np.isclose(factor * coarser, rate) and len(record) >= 60 * factor:
                by_rate[coarser] = record[: len(record) // factor * factor].reshape(-1, factor).mean(1)
        if len(record) >= 36:
            found.append(by_rate)
    return found
