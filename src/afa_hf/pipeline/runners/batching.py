"""Run any model on many examples, in batches of bounded memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from afa_hf.model.precision import float64_device

BATCH_SIZE = 64


class Example(NamedTuple):
    """One row of a batch."""

    inputs: Mapping[str, Any]  # numbers or arrays, which are padded with NaN along their first axis
    share: float  # of a full batch. Padding makes every row cost as much as the largest
    order: tuple[float, ...]  # like goes with like, to waste little on padding. A batch agrees in the first entry
    receive: Callable[[dict[str, np.ndarray]], None]  # is given this row of each output


class Window(NamedTuple):
    rows: np.ndarray  # of a series, in order
    own: slice  # the part of `rows` that this window answers for; the rest are readings on either side

    def fill(self, columns: Mapping[str, np.ndarray], outputs: Mapping[str, np.ndarray]) -> None:
        for name, column in columns.items():
            column[self.rows[self.own]] = outputs[name][self.own]


def run_examples(model: Any, call: Callable[..., Mapping[str, torch.Tensor]], examples: Sequence[Example]) -> None:
    """`call` takes a batch of the examples' inputs to `model`."""
    was_training, device = model.training, float64_device(model.device)
    try:
        if was_training:
            model.eval()
        for batch in _batches(sorted(examples, key=lambda example: example.order)):
            with torch.inference_mode():
                arrays = {name: _padded([example.inputs[name] for example in batch]) for name in batch[0].inputs}
                outputs = call(**{name: torch.from_numpy(array).to(device) for name, array in arrays.items()})
                arrays = {name: tensor.cpu().numpy() for name, tensor in outputs.items()}
            for row, example in enumerate(batch):
                example.receive({name: array[row] for name, array in arrays.items()})
    finally:
        if was_training:
            model.train()


def cut_windows(has_reading: np.ndarray, size: int, margin: int) -> Iterator[Window]:
    """Windows of up to `size` rows, each with the `margin` nearest readings on either side, however far away."""
    readings = np.flatnonzero(has_reading)
    for own in np.array_split(np.arange(len(has_reading)), -(-len(has_reading) // size)):
        first, after = readings.searchsorted([own[0], own[-1] + 1])
        before = readings[max(0, first - margin) : first]
        rows = np.concatenate([before, own, readings[after : after + margin]])
        yield Window(rows, slice(len(before), len(before) + len(own)))


def _batches(examples: Sequence[Example]) -> Iterator[list[Example]]:
    batch: list[Example] = []
    largest = 0.0
    for example in examples:
        largest = max(largest, example.share)
        if batch and ((len(batch) + 1) * largest > 1 + 1e-9 or example.order[0] != batch[0].order[0]):
            yield batch
            batch, largest = [], example.share
        batch.append(example)
    if batch:
        yield batch


def _padded(arrays: Sequence[Any]) -> np.ndarray:
    if not isinstance(arrays[0], np.ndarray):
        return np.array(arrays, dtype=np.float64)
    stacked = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), np.nan)
    for row, array in zip(stacked, arrays, strict=True):
        row[: len(array)] = array
    return stacked
