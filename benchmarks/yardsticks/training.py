"""Trains the networks. Each maps readings (B, T, 1) to a mean and a variance (B, T, 1), and never looks ahead."""

import math
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn

BATCH, STRETCH = 16, 128
# The first rows of a stretch are not scored: they have too little history.
WARM_UP = 16
MAX_HELD_OUT, CHECK_EVERY = 64, 100


def latest_readings(readings: Tensor, count: int) -> Tensor:
    """(B, T, count): each reading, after those before it. Zeros stand in for readings before the first."""
    return nn.functional.pad(readings[..., 0], (count - 1, 0)).unfold(1, count, 1)


def train(network: nn.Module, readings: np.ndarray, targets: np.ndarray, steps: int) -> None:
    """Maximise the likelihood of `targets` (B, T, 1), and keep the weights that do best on held-out records."""
    pairs = torch.tensor(np.concatenate([readings, targets], -1)).float()
    held_out, pairs = pairs.tensor_split([min(MAX_HELD_OUT, math.ceil(len(pairs) / 8))])
    stretches = pairs.unfold(1, STRETCH, 1).mT  # (B, starts, STRETCH, 2)
    optimiser = torch.optim.Adam(network.parameters(), network.learning_rate, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, steps)
    checkpoints = []
    for step in range(steps):
        records, starts = (torch.randint(size, (BATCH,)) for size in stretches.shape[:2])
        optimiser.zero_grad()
        _loss(network, stretches[records, starts]).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        if (steps - 1 - step) % CHECK_EVERY == 0:
            with torch.no_grad():
                checkpoints.append((_loss(network, held_out).item(), deepcopy(network.state_dict())))
    network.load_state_dict(min(checkpoints, key=lambda checkpoint: checkpoint[0])[1])


def learn_to_filter(
    network: nn.Module, readings: np.ndarray, signal: np.ndarray, new_readings: np.ndarray, steps: int
) -> dict[str, np.ndarray]:
    """Train on the true `signal` behind `readings`, and filter `new_readings`."""
    scale = readings.std()
    train(network, readings / scale, signal / scale, steps)
    mean, variance = _run(network, new_readings / scale)
    return {"filtered": scale * mean, "filtered_std": scale * np.sqrt(variance)}


def learn_to_predict(
    network: nn.Module, readings: np.ndarray, new_readings: np.ndarray, steps: int
) -> dict[str, np.ndarray]:
    """Train on `readings` alone, each the target of the one before, and predict `new_readings`."""
    scale = readings.std()
    train(network, readings[:, :-1] / scale, readings[:, 1:] / scale, steps)
    mean, _ = _run(network, new_readings[:, :-1] / scale)
    return {"predicted": np.pad(scale * mean, ((0, 0), (1, 0), (0, 0)))}


def _loss(network: nn.Module, pairs: Tensor) -> Tensor:
    readings, targets = pairs.chunk(2, -1)
    mean, variance = network(readings)
    return ((mean - targets).square() / variance + variance.log())[:, WARM_UP:].mean()


def _run(network: nn.Module, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with torch.no_grad():
        mean, variance = network(torch.tensor(readings).float())
    return mean.double().numpy(), variance.double().numpy()
