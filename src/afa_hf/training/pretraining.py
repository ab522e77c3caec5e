"""Pretraining on synthetic series. Every batch follows from the seed and the step, so a resumed run is the same run."""

import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from afa_hf.model import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.model.inputs import gather_inputs
from afa_hf.model.modeling_forecast import scaled_targets
from afa_hf.model.quantiles import pinball_loss
from afa_hf.training.muon import Muon
from afa_hf.training.output_folder import publish
from afa_hf.training.synthetic_batches import synthetic_batches

STATE_FILE = "state.pt"


@dataclass(frozen=True)
class PretrainingRun:
    """The learning rate warms up, holds, and falls to zero over the last `decay_steps`."""

    steps: int
    decay_steps: int
    model: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    batch_size: int = 64
    learning_rate: float = 3e-3
    weight_decay: float = 0.02
    warmup_steps: int = 50
    save_steps: int = 200

    def rate(self, step: int) -> float:
        return self.learning_rate * min((step + 1) / self.warmup_steps, 1, (self.steps - step) / self.decay_steps)


def pretrain(run: PretrainingRun, folder: Path) -> AFAForTimeSeriesPrediction:
    """Train, or carry on from the state in `folder`, and save the finished model there."""
    torch.manual_seed(run.seed)
    model = AFAForTimeSeriesPrediction(AFAConfig(**run.model)).train()
    optimizers = _optimizers(model, run)
    folder.mkdir(parents=True, exist_ok=True)
    start = _restore(folder / STATE_FILE, run, model, optimizers)

    progress = tqdm(range(start, run.steps), initial=start, total=run.steps, mininterval=10)
    for step in progress:
        total = 0.0
        for batch in synthetic_batches(run.seed, step, run.batch_size):
            objective, loss = _losses(model, batch)
            (objective / run.batch_size).backward()
            total += loss.item() / run.batch_size
        nn.utils.clip_grad_norm_(model.parameters(), 1.0, error_if_nonfinite=True)
        for optimizer in optimizers:
            for group in optimizer.param_groups:
                group["lr"] = run.rate(step)
            optimizer.step()
            optimizer.zero_grad()
        progress.set_postfix(pinball=f"{total:.3f}", refresh=False)
        if (step + 1) % run.save_steps == 0:
            _save(folder / STATE_FILE, step + 1, run, model, optimizers)
    publish(model, folder)
    return model.eval()


def _losses(model: AFAForTimeSeriesPrediction, batch: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """The objective and the plain pinball loss, each summed over the examples.

    The objective divides each error by the width that the model itself forecast, so that predictable series count as
    much as noisy ones. The width does not depend on the target, so the true quantiles still minimise it. Taking the
    logarithm of each series' loss has the same aim, but rewards bands that are too narrow.
    """
    inputs = gather_inputs(
        model.config,
        batch["past_values"],
        past_times=batch["past_times"],
        future_times=batch["future_times"],
        season_length=batch["season_length"],
    )
    tokens = model.model.tokenize(inputs)
    quantiles = model.head(model.model.encode(tokens).last_hidden_state, tokens)
    targets = scaled_targets(batch["future_values"], tokens).float()
    losses = pinball_loss(quantiles, targets, model.config.quantile_levels)
    losses = losses / (~targets.isnan()).sum(1, keepdim=True).clamp(min=1)
    width = quantiles.detach().std(-1)
    width = (width + width.mean(1, keepdim=True)) / 2
    return (losses / (width + 0.03)).sum(), losses.sum()


def _optimizers(model: AFAForTimeSeriesPrediction, run: PretrainingRun) -> list[torch.optim.Optimizer]:
    """Muon for the backbone's matrices, and AdamW without weight decay for the rest."""
    matrices = {module.weight for module in model.model.modules() if isinstance(module, nn.Linear)}
    return [
        Muon([p for p in model.parameters() if p in matrices], run.learning_rate, run.weight_decay),
        torch.optim.AdamW(
            [p for p in model.parameters() if p not in matrices], betas=(0.9, 0.98), weight_decay=0, fused=True
        ),
    ]


def _history(run: PretrainingRun, step: int) -> dict[str, Any]:
    """What shaped the first `step` steps. A run may be made longer or shorter until its decay begins."""
    free = {"save_steps", "steps", "decay_steps"} if step <= run.steps - run.decay_steps else {"save_steps"}
    return {name: value for name, value in asdict(run).items() if name not in free}


def _save(
    path: Path, step: int, run: PretrainingRun, model: nn.Module, optimizers: list[torch.optim.Optimizer]
) -> None:
    state = {
        "step": step,
        "history": _history(run, step),
        "model": model.state_dict(),
        "optimizers": [optimizer.state_dict() for optimizer in optimizers],
        "random": torch.get_rng_state(),
    }
    partial = path.with_suffix(".partial")
    torch.save(state, partial)
    os.replace(partial, path)


def _restore(path: Path, run: PretrainingRun, model: nn.Module, optimizers: list[torch.optim.Optimizer]) -> int:
    """The number of steps already done."""
    if not path.exists():
        return 0
    state = torch.load(path, weights_only=True)
    if state["history"] != _history(run, state["step"]):
        raise ValueError(f"{path} belongs to a run with other settings. Restore them, or choose another folder.")
    model.load_state_dict(state["model"])
    for optimizer, saved in zip(optimizers, state["optimizers"], strict=True):
        optimizer.load_state_dict(saved)
    torch.set_rng_state(state["random"])
    return state["step"]
