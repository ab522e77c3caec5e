"""The recipe of the denoiser's pretraining, and its task for the loop."""

import math
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from afa_hf.errors import InputError
from afa_hf.model import AFAConfig
from afa_hf.model.denoiser.denoiser_loss import denoising_loss
from afa_hf.model.layers import ZeroLinear
from afa_hf.model.modeling_denoising import LONGEST_MEMORY, AFAForDenoising
from afa_hf.training.pretraining.denoiser_batches import (
    POOL_STEPS,
    DenoiserBatch,
    draw_pool,
    draw_validation,
    map_tensors,
)
from afa_hf.training.pretraining.loop import to_device, train
from afa_hf.training.pretraining.real_records import RealRecords
from afa_hf.training.pretraining.saved_state import STATE_FILE
from afa_hf.training.pretraining.task import PretrainingTask, Shard
from afa_hf.training.synthetic.dice import Dice

__all__ = ["STATE_FILE", "DenoiserRun", "pretrain_denoiser"]


@dataclass(frozen=True)
class DenoiserRun:
    """The learning rate warms up, holds, and falls to zero over the last `decay_steps`.

    Attributes:
        rows: in a step.
        shapes: the length of a record, that of the pieces which the network sees of it, and a weight.
        real_files: the weight of each file of real series. From step `real_from` on, up to `real_share` of the records
            come from them.
        bf16: multiply matrices in bfloat16, which is faster only on a processor that has instructions for it.
        validation_steps: how often the loss is measured on the ends of the real series.
    """

    steps: int
    decay_steps: int
    model: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    rows: int = 8192
    shapes: list[list[int]] = field(default_factory=lambda: [[256, 256, 1]])
    real_files: dict[str, float] = field(default_factory=dict)
    real_from: int = 0
    real_share: float = 0.5
    learning_rate: float = 7e-3
    weight_decay: float = 0.02
    warmup_steps: int = 30
    save_steps: int = 240
    bf16: bool = False
    validation_steps: int = 480

    def rate(self, step: int) -> float:
        return self.learning_rate * min((step + 1) / self.warmup_steps, 1, (self.steps - step) / self.decay_steps)

    def pool(self, index: int, real: RealRecords | None = None) -> list[DenoiserBatch]:
        weights = {(length, piece): weight for length, piece, weight in self.shapes}
        length, piece = Dice(np.random.PCG64((self.seed, index, 1))).pick(weights)
        real = real if index * POOL_STEPS >= self.real_from else None
        return draw_pool((self.seed, index), self.rows, length, piece, real, self.real_share)

    def history(self, step: int) -> dict[str, Any]:
        """What shaped the first `step` steps. A run may be made longer or shorter until its decay begins."""
        free = {"save_steps", "validation_steps"}
        if step <= self.steps - self.decay_steps:
            free |= {"steps", "decay_steps"}
        if step <= self.real_from or not self.real_files:
            free |= {"real_files", "real_from", "real_share"}
        return {name: value for name, value in asdict(self).items() if name not in free}


class DenoiserTask(PretrainingTask):
    model: AFAForDenoising
    run: DenoiserRun
    pool_steps = POOL_STEPS

    def __init__(self, run: DenoiserRun, corpus: Path | None = None) -> None:
        super().__init__()
        if run.real_files and corpus is None:
            raise InputError(f"This run also trains on {list(run.real_files)}. Name the folder that holds them.")
        self.real = self.held_out = None
        if corpus and run.real_files:
            self.real, self.held_out = RealRecords.read(corpus, run.real_files)
        torch.manual_seed(run.seed)
        self.model, self.run = AFAForDenoising(AFAConfig(**run.model)), run
        self.batch_size = min(run.rows // piece for _, piece, _ in run.shapes)

    def prepare(self, steps: range, shard: Shard) -> list[tuple[DenoiserBatch, int]]:
        """The shard's pieces, and how many the whole step has."""
        pool = self.run.pool(steps.start // POOL_STEPS, self.real)
        return [
            (map_tensors(lambda field: field[shard.rank :: shard.total], batch), len(batch.tokens.times))
            for batch in (pool[step % POOL_STEPS] for step in steps)
        ]

    def forward(self, batch: tuple[DenoiserBatch, int]) -> Tensor:
        (tokens, targets), pieces = batch
        with torch.autocast(self.model.device.type, torch.bfloat16, enabled=self.run.bf16):
            estimates = self.model.network(tokens)
        return denoising_loss(estimates, tokens, targets) * len(tokens.times) / pieces

    @cached_property
    def validation_batch(self) -> DenoiserBatch | None:
        return None if self.held_out is None else to_device(draw_validation(self.held_out), self.model.device)

    def validate(self) -> dict[str, float]:
        if (batch := self.validation_batch) is None:
            return {}
        return {"real": denoising_loss(self.model.network(batch.tokens), *batch).item()}

    def matrices(self) -> set[Tensor]:
        layers = (module for module in self.model.modules() if isinstance(module, nn.Linear))
        return {layer.weight for layer in layers if not isinstance(layer, ZeroLinear)}

    def constrain(self) -> None:
        for name, parameter in self.model.named_parameters():
            if name.endswith("log_decay"):
                parameter.data.clamp_(min=-math.log(LONGEST_MEMORY))


def pretrain_denoiser(run: DenoiserRun, folder: Path, corpus: Path | None = None, prefetch: int = 0) -> AFAForDenoising:
    """Train, or carry on from the state in `folder`, and save the finished model there.

    `prefetch` further processes prepare the batches, with the same result.
    """
    task = DenoiserTask(run, corpus)
    train(task, folder, prefetch)
    return task.model
