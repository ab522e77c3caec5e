"""How a series has moved over its latest readings: its slopes, the size of its steps, and how often it rests.

Shapes: R series, T readings in order of time, NaN where absent.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .profiles import fast_asinh

# The number of readings over which each slope and each mean step fades to 1/e.
MEMORIES = (1.2, 5.0, 25.0)
NUM_SLOPES = len(MEMORIES)
NUM_STATISTICS = 4 * NUM_SLOPES + 5
READINGS_USED = 128


@dataclass(frozen=True)
class LatestBehaviour:
    slopes: Tensor  # (R, NUM_SLOPES) for each step
    statistics: Tensor  # (R, NUM_STATISTICS) at about unit size
    landmarks: Tensor  # (R, 3) the least, the median and the greatest reading


def latest_behaviour(readings: Tensor, positions: Tensor, series_error: Tensor) -> LatestBehaviour:
    least, greatest = (sign * (sign * readings).nan_to_num(torch.inf).amin(1).nan_to_num(0, 0, 0) for sign in (1, -1))
    landmarks = torch.stack([least, readings.nanmedian(1).values.nan_to_num(0.0), greatest], 1)
    at_ends = [_closeness(readings - end[:, None]).nanmean(1).nan_to_num(0.0) for end in (least, greatest)]

    rows = (~readings.isnan()).to(torch.uint8).argsort(dim=1, stable=True)[:, -READINGS_USED:]
    values, times = (pad(x.gather(1, rows), (2, 0), value=torch.nan)[:, None] for x in (readings, positions))
    times = times.nan_to_num(0.0).clamp(min=-1e6).to(values.dtype)
    age = torch.arange(values.shape[-1] - 1, -1, -1, dtype=values.dtype, device=values.device)
    fading = (-age / values.new_tensor(MEMORIES)[:, None]).clamp(min=-40).exp()  # (NUM_SLOPES, T)

    def mean(x: Tensor) -> Tensor:
        weights = fading[:, -x.shape[-1] :] * ~x.isnan()
        return (weights * x.nan_to_num(0.0)).sum(-1, keepdim=True) / (weights.sum(-1, keepdim=True) + 1e-6)

    times = times.masked_fill(values.isnan(), torch.nan)
    times = times - mean(times)
    slopes = (mean(times * (values - values[..., -1:])) / (mean(times.square()) + 0.01))[..., 0]
    steps, error = values.diff(), series_error[:, 0]
    step_size, bend_size = (mean(x.abs())[..., 0] + 0.002 * error for x in (steps, steps.diff()))
    statistics = [
        fast_asinh(2 * slopes / step_size[:, -1:]),
        (step_size / error).log() / 2,
        (bend_size / step_size).log(),
        2 * mean(_closeness(steps))[..., 0],
        2 * torch.stack(at_ends, 1),
        fast_asinh((values[:, 0, -1:].nan_to_num(0.0) - landmarks) / error),
    ]
    return LatestBehaviour(slopes, torch.cat(statistics, 1), landmarks)


def _closeness(differences: Tensor) -> Tensor:
    """1 for equal readings and 0 for different ones, with no sharp edge for rounding to fall on."""
    return 1 / (1 + (differences / 1e-3).square())
