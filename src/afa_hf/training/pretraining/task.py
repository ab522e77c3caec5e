"""What the pretraining loop needs to know of a model: its batches, its loss and its schedule."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from afa_hf.training.pretraining.muon import Muon


class Run(Protocol):
    """The settings that every recipe has."""

    @property
    def steps(self) -> int: ...
    @property
    def save_steps(self) -> int: ...
    @property
    def validation_steps(self) -> int: ...
    @property
    def weight_decay(self) -> float: ...

    def rate(self, step: int) -> float:
        """The learning rate."""

    def history(self, step: int) -> dict[str, Any]:
        """The settings that shaped the first `step` steps."""


class Shard(NamedTuple):
    """One process among `total`. They take turns at the examples of a step."""

    rank: int = 0
    total: int = 1


class PretrainingTask(nn.Module, ABC):
    """A model with its loss. The batches of `pool_steps` steps are prepared together, and follow from the seed."""

    model: Any
    run: Run
    pool_steps: int
    batch_size: int  # the fewest examples in a step

    @abstractmethod
    def prepare(self, steps: range, shard: Shard) -> list[Any]:
        """The shard's batch for each of the `steps`, which lie in one pool."""

    @abstractmethod
    def forward(self, batch: Any) -> Tensor:
        """The batch's part of its step's loss. The parts of all shards add up to the whole."""

    @abstractmethod
    def validate(self) -> dict[str, float]:
        """Scores on real series that no batch holds. Empty if the run has none."""

    @abstractmethod
    def matrices(self) -> set[Tensor]:
        """The weights that Muon trains."""

    def starts_cycle(self, step: int) -> bool:
        """Whether the optimisers begin anew here."""
        return step == 0

    def constrain(self) -> None:
        """Called after each update."""

    def finish(self) -> None:
        """Called before the finished model is saved."""

    def make_optimizers(self) -> list[torch.optim.Optimizer]:
        """Muon for the hidden matrices, and AdamW without weight decay for the rest."""
        matrices, weights = self.matrices(), list(self.model.parameters())
        return [
            Muon([p for p in weights if p in matrices], self.run.rate(0), self.run.weight_decay),
            torch.optim.AdamW([p for p in weights if p not in matrices], betas=(0.9, 0.98), weight_decay=0, fused=True),
        ]

    def update(self, optimizers: list[torch.optim.Optimizer], step: int) -> None:
        """Apply the gradients, and clear them."""
        nn.utils.clip_grad_norm_(self.model.parameters(), 1.0, error_if_nonfinite=True)
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = self.run.rate(step)
            optimizer.step()
            optimizer.zero_grad()
        self.constrain()
