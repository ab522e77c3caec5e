"""The pretraining loop of every model, on one CPU or on whatever `accelerate launch` gives it.

Every step's examples follow from the seed and the step, and the processes share them. So a resumed run is the same
run, and the number of processes changes the result only by rounding.
"""

import pickle
import time
from collections.abc import Iterator, Sequence
from dataclasses import is_dataclass, replace
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from afa_hf.errors import InputError
from afa_hf.hub.output_folder import publish
from afa_hf.training.pretraining.saved_state import STATE_FILE, Curve, restore_state, save_state
from afa_hf.training.pretraining.task import PretrainingTask, Shard
from afa_hf.training.processes import on_main_process, prefers_cpu


def train(task: PretrainingTask, folder: Path, workers: int = 0, first_step: int = 0) -> None:
    """Train from `first_step`, or carry on from the state in `folder`, and save the finished model there.

    `workers` further processes prepare the batches, with the same result.
    """
    accelerator, run = Accelerator(cpu=prefers_cpu()), task.run
    shard = Shard(accelerator.process_index, accelerator.num_processes)
    if shard.total > task.batch_size:
        raise InputError(f"A step has {task.batch_size} examples, too few for {shard.total} processes. Use fewer.")
    shared = accelerator.prepare_model(task.train())
    optimizers, curve = task.make_optimizers(), Curve()
    if (folder / STATE_FILE).exists():
        first_step, curve = restore_state(folder, task, optimizers)
    started = time.process_time() - 3600 * (curve[-1]["cpu_hours"] if curve else 0)

    batches = step_batches(task, first_step, shard, workers)
    hidden = not accelerator.is_main_process
    progress, losses = tqdm(batches, initial=first_step, total=run.steps, mininterval=10, disable=hidden), []
    for step, batch in enumerate(progress, first_step):
        if task.starts_cycle(step):
            optimizers = task.make_optimizers()
        # The processes' gradients are averaged, and their losses are parts of a sum.
        loss = shard.total * shared(to_device(batch, accelerator.device))
        accelerator.backward(loss)
        task.update(optimizers, step)
        losses.append(loss.detach())

        done = step + 1
        is_validated = done % run.validation_steps == 0 or done == run.steps
        if is_validated:
            mean_loss, losses = accelerator.reduce(torch.stack(losses).mean(), "mean").item(), []
            scores = on_main_process(_validate, task)
            hours = (time.process_time() - started) / 3600
            curve.append({"step": done, "cpu_hours": hours, "training_loss": mean_loss} | scores)
            progress.set_postfix(curve[-1], refresh=False)
        if is_validated or done % run.save_steps == 0:
            on_main_process(save_state, folder, done, task, optimizers, curve)
    task.finish()
    on_main_process(publish, task.model.eval(), folder)


def train_side_by_side(tasks: Sequence[PretrainingTask], source: PretrainingTask) -> list[float]:
    """Train the `tasks` in memory on the batches of `source`, to compare them. Returns each one's CPU seconds."""
    optimizers, seconds = [task.train().make_optimizers() for task in tasks], [0.0] * len(tasks)
    for step, batch in enumerate(step_batches(source, 0, Shard())):
        for index, task in enumerate(tasks):
            start = time.process_time()
            task(batch).backward()
            task.update(optimizers[index], step)
            seconds[index] += time.process_time() - start
    for task in tasks:
        task.eval()
    return seconds


def step_batches(task: PretrainingTask, first_step: int, shard: Shard, workers: int = 0) -> Iterator[Any]:
    """The shard's batch for each step from `first_step` on."""
    pools = _Pools(task, first_step, shard)
    loader = DataLoader(
        pools,
        batch_size=None,
        # One message is cheaper than shared memory for each of many small tensors.
        collate_fn=pickle.dumps if workers else list,
        num_workers=workers,
        prefetch_factor=1 if workers else None,
        generator=torch.Generator(),  # or the loader would draw from the global one, whose state is saved
    )
    for pool in map(pickle.loads, loader) if workers else loader:
        while pool:
            yield pool.pop(0)


class _Pools(Dataset):
    def __init__(self, task: PretrainingTask, first_step: int, shard: Shard) -> None:
        self.task, self.shard, size, end = task, shard, task.pool_steps, task.run.steps
        starts = range(first_step - first_step % size, end, size) if first_step < end else ()
        self.steps = [range(max(start, first_step), min(start + size, end)) for start in starts]

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: int) -> list[Any]:
        return self.task.prepare(self.steps[index], self.shard)


@torch.no_grad()
def _validate(task: PretrainingTask) -> dict[str, float]:
    scores = task.eval().validate()
    task.train()
    return scores


def to_device(value: Any, device: torch.device) -> Any:
    """Move the tensors in nested lists, named tuples and dataclasses."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, list):
        return [to_device(part, device) for part in value]
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(to_device(part, device) for part in value)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{name: to_device(field, device) for name, field in vars(value).items()})
    return value
