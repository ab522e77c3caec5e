"""Checks of the tensors that every model takes."""

import torch
from torch import Tensor

from .precision import as_float64


def observed_only(name: str, values: Tensor, mask: Tensor | None) -> Tensor:
    """`values` in float64, with NaN wherever it is masked or not finite."""
    values = as_float64(values)
    observed = values.isfinite()
    if mask is not None:
        observed &= expect_shape(f"{name}_observed_mask", mask, values.shape).to(observed)
    return values.masked_fill(~observed, torch.nan)


def expect_shape(name: str, tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {tuple(shape)}, but has {tuple(tensor.shape)}.")
    return tensor
