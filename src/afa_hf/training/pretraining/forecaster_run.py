"""The recipe of a forecaster's pretraining, and its task for the loop."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from afa_hf.errors import InputError
from afa_hf.hub.checkpoints import locate_checkpoint
from afa_hf.model import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.training.pretraining.forecaster_batches import POOL_STEPS, Batch, Mix, draw_pool, prepare_step
from afa_hf.training.pretraining.forecaster_loss import forecasting_loss
from afa_hf.training.pretraining.forecaster_validation import ValidationSet
from afa_hf.training.pretraining.growth import grow_from
from afa_hf.training.pretraining.loop import train
from afa_hf.training.pretraining.real_series import RealSeries
from afa_hf.training.pretraining.task import PretrainingTask, Shard

_LATER_FIELDS = (
    *("archetype_share", "earlier_cycles", "start_from", "corpus", "corpus_share"),
    *("width_floor", "bfloat16", "passes", "damage_share", "drill_share"),
)


@dataclass(frozen=True)
class PretrainingRun:
    """The learning rate warms up, holds, and falls to zero over the last `decay_steps`.

    While it falls, `archetype_share` of the series are archetypes. What a model sees last sets its expectations.

    To train a finished run further, move its `steps`, `decay_steps`, `archetype_share` and any other setting that is to
    change to the end of `earlier_cycles`, and set new ones. A cycle takes over nothing but the weights. `steps` always
    counts from the start of the run.

    Attributes:
        start_from: a shipped checkpoint, no larger than `model`, whose weights the run begins with.
        corpus, corpus_share: the real tables to mix in, each with its weight, and their share of all series.
        damage_share: the share of the histories that get spikes, gaps or a stuck sensor.
        drill_share: the share of all series that `synthetic/drills.py` makes, for a model with `whole_history`.
        width_floor: bands narrower than this, in deviations, earn a series no further weight in the loss.
        passes: how often each batch is trained on. Preparing one costs nearly as much as a step.
        band_factor: widens the finished model's bands, since real series surprise more than generated ones.
        bfloat16: multiply matrices in bfloat16, which is several times faster on a processor that has it.
        validation_steps, validation_size: how often the ends of the real series are forecast, and from how many
            origins in each table.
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
    damage_share: float = 0.0
    drill_share: float = 0.0
    validation_steps: int = 1000
    validation_size: int = 64

    def __post_init__(self) -> None:
        if self.earlier_cycles and self.steps <= self.cycle_start:
            raise InputError(
                f"`steps` is {self.steps}, but the earlier cycles already end at step {self.cycle_start}. "
                "Count `steps` from the start of the run."
            )

    @property
    def cycle_start(self) -> int:
        """The first step of the last cycle."""
        return self.earlier_cycles[-1]["steps"] if self.earlier_cycles else 0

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
        warmed = (step - run.cycle_start + 1) / run.warmup_steps
        return run.learning_rate * min(warmed, 1, (run.steps - step) / run.decay_steps)

    def history(self, step: int) -> dict[str, Any]:
        """What shaped the first `step` steps. A run may be made longer or shorter until its decay begins."""
        run = self.as_of(step - 1)
        free = {"save_steps", "band_factor", "validation_steps", "validation_size"}
        if step <= run.steps - run.decay_steps:
            free |= {"steps", "decay_steps", "archetype_share"}
        # A state saved before a field existed lacks it, so a field that is not in use must leave no trace.
        free |= {name for name in _LATER_FIELDS if getattr(run, name) == getattr(PretrainingRun(0, 0), name)}
        return {name: value for name, value in asdict(run).items() if name not in free}


class ForecasterTask(PretrainingTask):
    model: AFAForTimeSeriesPrediction
    run: PretrainingRun

    def __init__(self, run: PretrainingRun, real: RealSeries | None = None) -> None:
        super().__init__()
        torch.manual_seed(run.seed)
        self.model = AFAForTimeSeriesPrediction(AFAConfig(**run.model))
        if run.start_from:
            grow_from(AFAForTimeSeriesPrediction.from_pretrained(locate_checkpoint(run.start_from)), self.model)
        self.run, self.real, self.batch_size, self.pool_steps = run, real, run.batch_size, run.passes * POOL_STEPS

    def prepare(self, steps: range, shard: Shard) -> list[list[Batch]]:
        pool, config = steps.start // self.pool_steps, self.model.config
        run = self.run.as_of(first := pool * self.pool_steps)
        shares = run.corpus_share, run.damage_share, run.drill_share
        mix = Mix(config.whole_history, run.share(first), self.real, run.corpus, *shares)
        examples = draw_pool((run.seed, pool), self.batch_size, mix, config.max_windows)
        turns = {turn: prepare_step(config, examples[turn], shard) for turn in {step % POOL_STEPS for step in steps}}
        return [turns[step % POOL_STEPS] for step in steps]

    def forward(self, batch: list[Batch]) -> Tensor:
        with torch.autocast(self.model.device.type, torch.bfloat16, enabled=self.run.bfloat16):
            losses = [forecasting_loss(self.model, part, self.run.width_floor) for part in batch]
        return torch.stack(losses).sum() / self.batch_size

    @cached_property
    def validation_set(self) -> ValidationSet | None:
        return None if self.real is None else ValidationSet(self.model.config, self.real, self.run.validation_size)

    def validate(self) -> dict[str, float]:
        return self.validation_set.summarise(self.model) if self.validation_set else {}

    def matrices(self) -> set[Tensor]:
        """Those of the backbone, and the hidden ones of the refiner."""
        refiner = self.model.head.refiner or nn.Identity()
        hidden = [module for module in refiner.modules() if type(module) is nn.Linear]
        return {module.weight for module in (*self.model.model.modules(), *hidden) if isinstance(module, nn.Linear)}

    def starts_cycle(self, step: int) -> bool:
        return step == self.run.as_of(step).cycle_start

    def finish(self) -> None:
        self.model.head.widen_bands(self.run.band_factor)


def pretrain(
    run: PretrainingRun,
    folder: Path,
    prefetch: int = False,
    corpus: Path | None = None,
    last_cycle_from: str | Path | None = None,
) -> AFAForTimeSeriesPrediction:
    """Train, or carry on from the state in `folder`, and save the finished model there.

    Args:
        prefetch: how many further processes prepare the batches. The result is the same.
        corpus: the folder of the run's real tables, if it has any.
        last_cycle_from: the checkpoint that the run's earlier cycles gave. Only the last cycle is then run.
    """
    task = ForecasterTask(run, RealSeries(corpus or Path(), run.corpus) if run.corpus else None)
    if last_cycle_from is not None:
        if not run.earlier_cycles:
            raise InputError("This run has one cycle. Move it to earlier_cycles, and set the steps of a new one.")
        earlier = AFAForTimeSeriesPrediction.from_pretrained(locate_checkpoint(last_cycle_from))
        try:
            task.model.load_state_dict(earlier.state_dict())
        except RuntimeError:
            raise InputError(f"{last_cycle_from} has another shape than the run's model. Name its own.") from None
    train(task, folder, int(prefetch), 0 if last_cycle_from is None else run.cycle_start)
    return task.model
