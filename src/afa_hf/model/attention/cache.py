"""The keys, values and times of the tokens that a model has already read."""

import torch
from torch import Tensor

from ..precision import as_float64


class AFACache:
    """Grows by the new tokens of each call. Keys and values are kept unrotated, so times need no common origin."""

    def __init__(self) -> None:
        # By layer: keys and values (B, heads, N, 2D), times (B, heads, N) and the key mask (B, 1, N).
        self.layers: dict[int, tuple[Tensor, ...]] = {}

    def get_seq_length(self, layer_idx: int = 0) -> int:
        return self.layers[layer_idx][0].shape[2] if layer_idx in self.layers else 0

    def update(
        self, layer_idx: int, key: Tensor, value: Tensor, times: Tensor, key_mask: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Append new tokens to a layer, and return the keys, values, times and key mask of all its tokens."""
        times = as_float64(times[:, None] if times.ndim == 2 else times).expand(key.shape[:3])
        is_key = torch.ones_like(key[:, :1, :, 0], dtype=torch.bool) if key_mask is None else key_mask.bool()[:, None]
        entries: tuple[Tensor, ...] = (key, value, times, is_key)
        if layer_idx in self.layers:
            if len(key) != len(self.layers[layer_idx][0]):
                raise ValueError("A cache serves one batch of examples. Start another for a batch of another size.")
            entries = tuple(torch.cat(pair, 2) for pair in zip(self.layers[layer_idx], entries, strict=True))
        key, value, times, is_key = self.layers[layer_idx] = entries
        return key, value, times, is_key[:, 0]
