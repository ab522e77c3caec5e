"""Trains the networks. Each maps readings (B, T, 1) to a mean and a variance (B, T, 1), and never looks ahead."""

import numpy as np
import torch
from torch import Tensor, nn

BATCH, CROP = 16, 128


def latest_readings(readings: Tensor, count: int) -> Tensor:
    """(B, T, count): each reading, after those before it. Zeros stand in for readings before the first."""
    return nn.functional.pad(readings[..., 0], (count - 1, 0)).unfold(1, count, 1)


def train(network: nn.Module, readings: np.ndarray, targets: np.ndarray, steps: int, warm_up: int = 16) -> None:
    """Maximise the likelihood of `targets` (B, T, 1) on random stretches, but for their first `warm_up` rows."""
    pairs = torch.tensor(np.concatenate([readings, targets], -1)).float()
    stretches = pairs.unfold(1, CROP, 1).mT  # (B, starts, CROP, 2)
    optimiser = torch.optim.Adam(network.parameters(), network.learning_rate, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, steps)
    for _ in range(steps):
        records, starts = (torch.randint(size, (BATCH,)) for size in stretches.shape[:2])
        inputs, wanted = stretches[records, starts].chunk(2, -1)
        mean, variance = network(inputs)
        optimiser.zero_grad()
        ((mean - wanted).square() / variance + variance.log())[:, warm_up:].mean().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()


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


def _run(network: nn.Module, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with torch.no_grad():
        mean, variance = network(torch.tensor(readings).float())
    return mean.double().numpy(), variance.double().numpy()
