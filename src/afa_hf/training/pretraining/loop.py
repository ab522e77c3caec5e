"""Pretraining on synthetic series. Every batch follows from the seed and the step, so a resumed run is the same run."""

import pickle
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm import tqdm

from afa_hf.data.writing import atomic_path
from afa_hf.errors import InputError
from afa_hf.hub.output_folder import publish
from afa_hf.hub.pretrained import pretrained_path
from afa_hf.model import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.model.forecaster.timeline import SLOTS
from afa_hf.model.quantiles import pinball_loss
from afa_hf.training.pretraining.growth import grow_from
from afa_hf.training.pretraining.muon import Muon
from afa_hf.training.pretraining.real_series import RealSeries
from afa_hf.training.pretraining.synthetic_batches import POOL_STEPS, Batch, SyntheticSteps

STATE_FILE = "state.pt"
ROUGHNESS_PRICE = 0.03
_LATER_FIELDS = (
    *("archetype_share", "earlier_cycles", "start_from", "corpus", "corpus_share"),
    *("width_floor", "bfloat16", "passes"),
)


@dataclass(frozen=True)
class PretrainingRun:
    """The learning rate warms up, holds, and falls to zero over the last `decay_steps`.

    While it falls, `archetype_share` of the series are archetypes. What a model sees last sets its expectations.

    To train a finished run further, move its `steps`, `decay_steps` and `archetype_share` to the end of
    `earlier_cycles` and set new ones. The rate then warms up again. `steps` always counts from the start of the run.

    Attributes:
        start_from: a shipped checkpoint, no larger than `model`, whose weights the run begins with.
        corpus, corpus_share: the real tables to mix in, each with its weight, and their share of all series.
        width_floor: bands narrower than this, in deviations, earn a series no further weight in the loss.
        passes: how often each batch is trained on. Preparing one costs nearly as much as a step.
        band_factor: widens the finished model's bands, since real series surprise more than generated ones.
        bfloat16: multiply matrices in bfloat16, which is several times faster on a CPU that has it.
    """

    steps: int
    decay_steps: int
    model: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    batch_size: int = 64
    learning_rate: float = 3e-3
    weight_decay: float = 0.02
    warmup_steps: int = 50
    save_steps: int = 200
    archetype_share: float = 0.0
    earlier_cycles: list[dict[str, Any]] = field(default_factory=list)
    start_from: str | None = None
    corpus: dict[str, float] = field(default_factory=dict)
    corpus_share: float = 0.0
    width_floor: float = 0.03
    bfloat16: bool = False
    passes: int = 1
    band_factor: float = 1.0

    def as_of(self, step: int) -> "PretrainingRun":
        """The run without the cycles that begin after `step`."""
        for index, cycle in enumerate(self.earlier_cycles):
            if step < cycle["steps"]:
                return replace(self, **{"archetype_share": 0.0, **cycle}, earlier_cycles=self.earlier_cycles[:index])
        return self

    def share(self, step: int) -> float:
        run = self.as_of(step)
        return run.archetype_share if step >= run.steps - run.decay_steps else 0.0

    def rate(self, step: int) -> float:
        run = self.as_of(step)
        start = run.earlier_cycles[-1]["steps"] if run.earlier_cycles else 0
        return run.learning_rate * min((step - start + 1) / run.warmup_steps, 1, (run.steps - step) / run.decay_steps)


def pretrain(
    run: PretrainingRun, folder: Path, prefetch: bool = False, corpus: Path | None = None
) -> AFAForTimeSeriesPrediction:
    """Train, or carry on from the state in `folder`, and save the finished model there.

    With `prefetch` a second process prepares the batches, which is a third of the work. The result is the same.
    `corpus` is the folder of the run's real tables, if it has any.
    """
    torch.manual_seed(run.seed)
    model = AFAForTimeSeriesPrediction(AFAConfig(**run.model)).train()
    if run.start_from:
        grow_from(AFAForTimeSeriesPrediction.from_pretrained(pretrained_path(run.start_from)), model)
    optimizers = make_optimizers(model, run)
    folder.mkdir(parents=True, exist_ok=True)
    start = _restore(folder / STATE_FILE, run, model, optimizers)

    real = RealSeries(corpus or Path(), run.corpus) if run.corpus else None
    loader = DataLoader(
        SyntheticSteps(model.config, run.seed, run.batch_size, run.share, real, run.corpus_share, run.passes),
        batch_size=None,
        sampler=range(start, run.steps),
        # One message is cheaper than shared memory for each of many small tensors.
        collate_fn=pickle.dumps if prefetch else list,
        num_workers=int(prefetch),
        prefetch_factor=2 * POOL_STEPS if prefetch else None,
        generator=torch.Generator(),  # or the loader would draw from the global one, whose state is saved
    )
    progress = tqdm(loader, initial=start, total=run.steps, mininterval=10)
    for step, batches in enumerate(map(pickle.loads, progress) if prefetch else progress, start):
        loss = take_step(model, optimizers, batches, run.rate(step), run.width_floor, run.bfloat16)
        progress.set_postfix(pinball=f"{loss:.3f}", refresh=False)
        if (step + 1) % run.save_steps == 0 or step + 1 == run.steps:
            _save(folder / STATE_FILE, step + 1, run, model, optimizers)
    model.head.widen_bands(run.band_factor)
    publish(model, folder)
    return model.eval()


def take_step(
    model: AFAForTimeSeriesPrediction,
    optimizers: list[torch.optim.Optimizer],
    batches: list[Batch],
    rate: float,
    width_floor: float = PretrainingRun.width_floor,
    bfloat16: bool = False,
) -> float:
    """Update the weights once, and return the mean pinball loss."""
    size, total = sum(len(batch.targets) for batch in batches), 0.0
    for batch in batches:
        objective, loss = _losses(model, batch, width_floor, bfloat16)
        (objective / size).backward()
        total += loss.item() / size
    nn.utils.clip_grad_norm_(model.parameters(), 1.0, error_if_nonfinite=True)
    for optimizer in optimizers:
        for group in optimizer.param_groups:
            group["lr"] = rate
        optimizer.step()
        optimizer.zero_grad()
    return total


def _losses(
    model: AFAForTimeSeriesPrediction, batch: Batch, width_floor: float, bfloat16: bool
) -> tuple[Tensor, Tensor]:
    """The objective and the plain pinball loss, each summed over the examples.

    The objective divides each error by the width that the model itself forecast, so that predictable series count as
    much as noisy ones. The width does not depend on the target, so the true quantiles still minimise it. Taking the
    logarithm of each series' loss has the same aim, but rewards bands that are too narrow.
    """
    tokens, targets = batch
    with torch.autocast("cpu", enabled=bfloat16):
        quantiles = model.head(model.model.encode(tokens).last_hidden_state, tokens)
    losses = pinball_loss(quantiles, targets, model.config.quantile_levels)
    counts = (~targets.isnan()).sum(1, keepdim=True).clamp(min=1)
    losses = losses / counts
    width = quantiles.detach()
    width = ((width - width.mean(-1, keepdim=True)).square().sum(-1) / (width.shape[-1] - 1)).sqrt()  # `std` is slow
    width = (width + width.mean(1, keepdim=True)) / 2
    objective = losses
    if model.config.whole_history:
        median = quantiles[..., model.config.quantile_levels.index(0.5)]
        objective = losses + _roughness(median, batch) / counts
    return (objective / (width + width_floor)).sum(), losses.sum()


def _roughness(median: Tensor, batch: Batch) -> Tensor:
    """A small price (R, H) on each move between nearby times, and more across the border of a window.

    The pinball loss is nearly blind to jitter that is small beside the band, though anyone who plots it sees it.
    """
    is_near = batch.tokens.positions[1].diff() <= 2
    crosses = (batch.tokens.windows.queries.cell[..., 0] // SLOTS).diff() != 0
    # Windows of few steps belong to short series, whose every move may be a trend or a season.
    prices = ROUGHNESS_PRICE * is_near * (1 + 3 * crosses) * (batch.tokens.timeline.steps_per_window > 12)
    return nn.functional.pad(prices * median.diff().abs(), (1, 0))


def make_optimizers(model: AFAForTimeSeriesPrediction, run: PretrainingRun) -> list[torch.optim.Optimizer]:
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
    run = run.as_of(step - 1)
    free = {"save_steps", "band_factor"}
    if step <= run.steps - run.decay_steps:
        free |= {"steps", "decay_steps", "archetype_share"}
    # A state saved before a field existed lacks it, so a field that is not in use must leave no trace.
    free |= {name for name in _LATER_FIELDS if getattr(run, name) == getattr(PretrainingRun(0, 0), name)}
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
    with atomic_path(path) as partial:
        torch.save(state, partial)


def _restore(path: Path, run: PretrainingRun, model: nn.Module, optimizers: list[torch.optim.Optimizer]) -> int:
    """The number of steps already done."""
    if not path.exists():
        return 0
    state = torch.load(path, weights_only=True)
    if state["history"] != _history(run, state["step"]):
        raise InputError(f"{path} belongs to a run with other settings. Restore them, or choose another folder.")
    model.load_state_dict(state["model"])
    for optimizer, saved in zip(optimizers, state["optimizers"], strict=True):
        optimizer.load_state_dict(saved)
    torch.set_rng_state(state["random"])
    return state["step"]
