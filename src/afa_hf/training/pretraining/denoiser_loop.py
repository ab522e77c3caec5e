"""Pretraining of the denoiser. Every batch follows from the seed and the step, so a resumed run is the same run."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

from afa_hf.data.writing import atomic_path
from afa_hf.errors import InputError
from afa_hf.hub.output_folder import publish
from afa_hf.model import AFAConfig
from afa_hf.model.denoiser.denoiser_loss import denoising_loss
from afa_hf.model.layers import ZeroLinear
from afa_hf.model.modeling_denoising import LONGEST_MEMORY, AFAForDenoising
from afa_hf.training.pretraining.denoiser_batches import POOL_STEPS, DenoiserBatch, draw_pool
from afa_hf.training.pretraining.muon import Muon
from afa_hf.training.pretraining.real_records import RealRecords
from afa_hf.training.synthetic.dice import Dice

STATE_FILE = "state.pt"


@dataclass(frozen=True)
class DenoiserRun:
    """The learning rate warms up, holds, and falls to zero over the last `decay_steps`.

    Attributes:
        rows: in a step.
        shapes: the length of a record, that of the pieces which the network sees of it, and a weight.
        real_files: the weight of each file of real series. From step `real_from` on, up to `real_share` of the records
            come from them.
        bf16: multiply matrices in bfloat16, which is faster only on a processor that has instructions for it.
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

    def rate(self, step: int) -> float:
        return self.learning_rate * min((step + 1) / self.warmup_steps, 1, (self.steps - step) / self.decay_steps)

    def pool(self, index: int, real: RealRecords | None = None) -> list[DenoiserBatch]:
        weights = {(length, piece): weight for length, piece, weight in self.shapes}
        length, piece = Dice(np.random.PCG64((self.seed, index, 1))).pick(weights)
        real = real if index * POOL_STEPS >= self.real_from else None
        return draw_pool((self.seed, index), self.rows, length, piece, real, self.real_share)

    def history(self, step: int) -> dict[str, Any]:
        """What shaped the first `step` steps. A run may be made longer or shorter until its decay begins."""
        free = {"save_steps"}
        if step <= self.steps - self.decay_steps:
            free |= {"steps", "decay_steps"}
        if step <= self.real_from or not self.real_files:
            free |= {"real_files", "real_from", "real_share"}
        return {name: value for name, value in asdict(self).items() if name not in free}


class DenoiserTraining:
    """A model with its optimisers: Muon for the hidden matrices, and AdamW without weight decay for the rest."""

    def __init__(self, model: AFAForDenoising, run: DenoiserRun) -> None:
        self.model, self.run = model.train(), run
        matrices = {m.weight for m in model.modules() if isinstance(m, nn.Linear) and not isinstance(m, ZeroLinear)}
        others = [p for p in model.parameters() if p not in matrices]
        self.optimizers = [
            Muon([p for p in model.parameters() if p in matrices], run.learning_rate, run.weight_decay),
            torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=0, fused=True),
        ]

    def learn(self, batch: DenoiserBatch, step: int) -> float:
        with torch.autocast("cpu", enabled=self.run.bf16):
            estimates = self.model.network(batch.tokens)
        loss = denoising_loss(estimates, *batch)
        loss.backward()
        nn.utils.clip_grad_norm_(self.model.parameters(), 1.0, error_if_nonfinite=True)
        for optimizer in self.optimizers:
            optimizer.param_groups[0]["lr"] = self.run.rate(step)
            optimizer.step()
            optimizer.zero_grad()
        for name, parameter in self.model.named_parameters():
            if name.endswith("log_decay"):
                parameter.data.clamp_(min=-math.log(LONGEST_MEMORY))
        return loss.item()

    def save(self, path: Path, step: int) -> None:
        parts = [part.state_dict() for part in (self.model, *self.optimizers)]
        state = {"step": step, "history": self.run.history(step), "parts": parts, "random": torch.get_rng_state()}
        with atomic_path(path) as partial:
            torch.save(state, partial)

    def restore(self, path: Path) -> int:
        """The number of steps already done."""
        state = torch.load(path, weights_only=True)
        if state["history"] != self.run.history(state["step"]):
            raise InputError(f"{path} is the state of another run. Restore its settings, or choose another folder.")
        for part, saved in zip((self.model, *self.optimizers), state["parts"], strict=True):
            part.load_state_dict(saved)
        torch.set_rng_state(state["random"])
        return state["step"]


def pretrain_denoiser(run: DenoiserRun, folder: Path, corpus: Path | None = None) -> AFAForDenoising:
    """Train, or carry on from the state in `folder`, and save the finished model there."""
    if run.real_files and corpus is None:
        raise InputError(f"This run also trains on {list(run.real_files)}. Name the folder that holds them.")
    real = RealRecords.read(corpus, run.real_files) if corpus and run.real_files else None
    torch.manual_seed(run.seed)
    training = DenoiserTraining(AFAForDenoising(AFAConfig(**run.model)), run)
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / STATE_FILE
    start = training.restore(path) if path.exists() else 0

    progress = tqdm(range(start, run.steps), initial=start, total=run.steps, mininterval=10)
    for step in progress:
        index, turn = divmod(step, POOL_STEPS)
        if turn == 0 or step == start:
            pool = run.pool(index, real)
        progress.set_postfix(loss=f"{training.learn(pool[turn], step):.3f}", refresh=False)
        if (step + 1) % run.save_steps == 0 or step + 1 == run.steps:
            training.save(path, step + 1)
    publish(training.model, folder)
    return training.model.eval()
