"""Keeps digits where the mathematics needs them: away from autocast, and off devices that have no float64.

On such a device, times, scaling and phases are computed on the CPU, and only their results reach the network.
On every other device, the moves here do nothing.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

WITHOUT_FLOAT64 = ("mps",)


def full_precision(device: torch.device) -> AbstractContextManager:
    is_autocast = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_autocast else nullcontext()


def has_float64(device: torch.device) -> bool:
    return device.type not in WITHOUT_FLOAT64


def float64_device(device: torch.device) -> torch.device:
    """Where the float64 work of a model on `device` is done."""
    return device if has_float64(device) else torch.device("cpu")


def as_float64(tensor: Tensor) -> Tensor:
    return tensor.to(float64_device(tensor.device)).double()


def for_network(value: Any, device: torch.device, leave: tuple[str, ...] = ()) -> Any:
    """Bring a result of float64 work to `device`: a tensor, or a dataclass of them but for its fields in `leave`."""
    if has_float64(device):
        return value
    if isinstance(value, Tensor):
        return (value.float() if value.dtype == torch.float64 else value).to(device)
    if is_dataclass(value) and not isinstance(value, type):
        moved = {name: for_network(field, device) for name, field in vars(value).items() if name not in leave}
        return replace(value, **moved)
    return value
