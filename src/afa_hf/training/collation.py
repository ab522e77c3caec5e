"""Stacks examples of unequal length into a batch."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch


def collate_windows(examples: Sequence[Mapping[str, Any]]) -> dict[str, torch.Tensor]:
    """Pad every axis with NaN, which the model reads as absent, and keep float64 for large times and levels."""
    batch = {}
    for name in examples[0]:
        arrays = [np.asarray(example[name], dtype=np.float64) for example in examples]
        stacked = np.full((len(arrays), *map(max, zip(*(array.shape for array in arrays), strict=True))), np.nan)
        for row, array in enumerate(arrays):
            stacked[row, ...][tuple(map(slice, array.shape))] = array
        batch[name] = torch.from_numpy(stacked)
    # Padding in a mask must read as false.
    return {name: tensor == 1 if name.endswith("_mask") else tensor for name, tensor in batch.items()}
