"""Scores a forecaster on the ends of the real series, which its batches leave alone."""

from collections import defaultdict

import numpy as np
import pandas as pd
import torch

from afa_hf.metrics.scores import DECILES
from afa_hf.model import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.model.quantiles import interpolate_quantiles, pinball_loss
from afa_hf.training.collation import collate_windows
from afa_hf.training.pretraining.forecaster_batches import Batch, prepare_batch
from afa_hf.training.pretraining.loop import to_device
from afa_hf.training.pretraining.real_series import RealSeries
from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.disturbances import lose_readings, put_in_spikes
from afa_hf.training.synthetic.long_examples import Example

BATCH_SIZE = 32
FIRST_STEPS = 3


class ValidationSet:
    """Each history three times: as it is, with half of its readings lost, and with spikes as well."""

    def __init__(self, config: AFAConfig, real: RealSeries, size: int) -> None:
        self.parts: list[tuple[str, str, Batch, torch.Tensor]] = []
        for name in real.sets:
            dice = Dice(np.random.PCG64(0))
            clean = real.draw_held_out(dice, name, size)
            steps = "fine" if clean and np.median([each["cycle_lengths"][0] for each in clean]) > 1 else "slow"
            uneven = [lose_readings(dice, each, 0.5) for each in clean[: (size + 3) // 4]]
            damaged = [put_in_spikes(dice, each, 0.03, (5, 10)) for each in uneven]
            for kind, examples in ((steps, clean), ("uneven", uneven), ("damaged", damaged)):
                for start in range(0, len(examples), BATCH_SIZE):
                    chosen = slice(start, start + BATCH_SIZE)
                    scales = torch.tensor([_error_scale(each) for each in clean[: len(examples)][chosen]])
                    self.parts.append((kind, name, prepare_batch(config, collate_windows(examples[chosen])), scales))

    def score(self, model: AFAForTimeSeriesPrediction) -> pd.DataFrame:
        """For each kind of history and table: the scaled quantile loss, that of the first steps, and the coverage."""
        rows = defaultdict(list)
        for kind, name, batch, scales in self.parts:
            tokens, targets = to_device(batch, model.device)
            quantiles = tokens.scaler.decode(model.head(model.model.encode(tokens).last_hidden_state, tokens))
            deciles = interpolate_quantiles(quantiles, model.config.quantile_levels, DECILES)
            targets = tokens.scaler.decode(targets)
            losses = pinball_loss(deciles, targets, DECILES) / scales.to(targets.device)[:, None]
            is_inside = (deciles[..., 0] <= targets) & (targets <= deciles[..., -1])
            first = losses.masked_fill(tokens.positions[1] > FIRST_STEPS + 0.5, torch.nan)
            rows[kind, name].append(torch.stack([losses, first, is_inside], -1)[~targets.isnan()])
        means = {key: torch.cat(parts).nanmean(0).tolist() for key, parts in rows.items()}
        return pd.DataFrame(means, ["loss", "first_steps", "coverage"]).T

    def summarise(self, model: AFAForTimeSeriesPrediction) -> dict[str, float]:
        """Geometric means over the tables. "fine" is hourly or finer, and "slow" is daily or slower."""
        if not self.parts:
            return {}
        scores = self.score(model)
        logs, clean = np.log(scores[["loss", "first_steps"]]), ~scores.index.isin(["uneven", "damaged"], level=0)
        summary = np.exp(logs["loss"].groupby(level=0).mean()).to_dict()
        summary["first_steps"] = np.exp(logs["first_steps"][clean].mean())
        summary["coverage"] = scores["coverage"][clean].mean()
        return {name: float(value) for name, value in summary.items()}


def _error_scale(example: Example) -> float:
    """The mean absolute change over a season, or over one reading where that is larger."""
    values = example["past_values"][-1500:, 0]
    lags = (1, int(np.clip(example["season_length"], 1, len(values) // 2)))
    return max(float(np.abs(values[lag:] - values[:-lag]).mean()) for lag in lags)
