"""The learned baselines of `filters.py`: softmax attention, and the paper's AFA layer with nothing around it.

Each maps standardised readings (B, T, C) and their times (B, T), in typical steps, to the next readings (B, T - 1, C).
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from afa_hf import Dynamics, afa_attention
from afa_hf.model.attention.dynamics import phases, rotate
from afa_hf.training.simulators import Simulation

BATCH, STEPS = 32, 250


class SoftmaxAttention(nn.Module):
    """A causal Transformer with additive positions. Each token also sees the time to the next reading."""

    learning_rate = 0.005

    def __init__(self, channels: int, length: int, layers: int, width: int = 32) -> None:
        super().__init__()
        self.embed, self.read = nn.Linear(channels + 1, width), nn.Linear(width, channels)
        angles = torch.arange(length)[:, None] * torch.logspace(0, -2, width // 2)
        self.positions = nn.Parameter(0.5 * torch.cat([angles.sin(), angles.cos()], 1))
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 2, width, dropout=0, batch_first=True, norm_first=True)
            for _ in range(layers)
        )

    def tokens(self, readings: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """The embedded readings and their causal mask."""
        tokens = self.embed(torch.cat([readings[:, :-1], times.diff()[..., None].float() - 1], -1))
        return tokens + self.positions[:-1], nn.Transformer.generate_square_subsequent_mask(tokens.shape[1])

    def forward(self, readings: Tensor, times: Tensor) -> Tensor:
        hidden, mask = self.tokens(readings, times)
        for layer in self.layers:
            hidden = layer(hidden, mask, is_causal=True)
        return self.read(hidden)


class PaperLayer(nn.Module):
    """A linear map into the eigenbasis, tied passes that start from the readings, prediction, and a linear map back."""

    learning_rate = 0.05

    def __init__(self, channels: int, passes: int = 3) -> None:
        super().__init__()
        self.passes, self.embed, self.read = passes, nn.Linear(channels, 2), nn.Linear(2, channels)
        for linear in (self.embed, self.read):
            nn.init.eye_(linear.weight)
            nn.init.zeros_(linear.bias)
        # decay, process_var, key_var, query_var, residual_scale, sharpness
        self.logs = nn.Parameter(torch.tensor([[0.01], [0.1], [1.0], [0.1], [10.0], [4.0]]).log())
        self.frequency, self.step_logit = nn.Parameter(torch.full((1, 1), 0.1)), nn.Parameter(torch.ones(()))

    def dynamics(self) -> Dynamics:
        decay, *others = self.logs.exp()
        return Dynamics(decay, 0.1 * self.frequency, *others)

    def carry(self, states: Tensor, lags: Tensor) -> Tensor:
        """`states` (B, T, 2) after `lags` (B, T)."""
        dynamics = self.dynamics()
        turned = rotate(states[:, None], phases(lags[:, None], dynamics.frequencies, states.dtype))[:, 0]
        return turned * (-dynamics.decay * lags[..., None].float()).exp()

    def forward(self, readings: Tensor, times: Tensor) -> Tensor:
        estimate = tokens = self.embed(readings)[:, None]
        for _ in range(self.passes):
            average = afa_attention(estimate, tokens, tokens, times, self.dynamics())
            estimate = estimate.lerp(average, self.step_logit.sigmoid())
        return self.read(self.carry(estimate[:, 0, :-1], times.diff()))


def standardise(run: Simulation, like: Simulation) -> tuple[Tensor, Tensor]:
    return torch.tensor(run.readings / like.readings.std()).float(), torch.tensor(
        run.times / np.diff(like.times).mean()
    )


def train(model: nn.Module, run: Simulation, steps: int = STEPS) -> Iterator[int]:
    """Predict the next reading, with a loss that is quadratic up to a typical large change. Yields before each step."""
    readings, times = standardise(run, run)
    knee = readings.diff(dim=1).abs().quantile(0.75).item()
    optimiser = torch.optim.Adam(model.parameters(), model.learning_rate, betas=(0.9, 0.95))
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, steps)
    for step in range(steps):
        yield step
        batch = torch.randperm(len(readings))[:BATCH]
        optimiser.zero_grad()
        nn.functional.huber_loss(model(readings[batch], times[batch]), readings[batch, 1:], delta=knee).backward()
        optimiser.step()
        schedule.step()


def train_and_predict(model: nn.Module, training: Simulation, test: Simulation) -> dict:
    list(train(model, training))
    with torch.no_grad():
        predicted = model(*standardise(test, training)).numpy() * training.readings.std()
    return {"predicted": np.pad(predicted, ((0, 0), (1, 0), (0, 0)))}
