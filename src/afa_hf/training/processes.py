"""What the processes of one run must agree on. A lone process is a group of one."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from accelerate import PartialState
from accelerate.utils import broadcast_object_list

from afa_hf.errors import InputError
from afa_hf.model.precision import has_float64

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def prefers_cpu() -> bool:
    """True without a GPU, or with one that would leave much of each step to the CPU anyway.

    Processes on the CPU must say so to Accelerate, or each trains on its own.
    """
    device = torch.accelerator.current_accelerator(check_available=True)
    return device is None or not has_float64(device)


def trains_on_cpu(device: str | None) -> bool:
    """Whether to train on the CPU, given a user's choice of device. Otherwise each process takes its own GPU."""
    if device is None:
        return prefers_cpu()
    if device == "cpu":
        return True
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    kind, _, index = device.partition(":")
    if accelerator is None or kind != accelerator.type:
        choices = "cpu" if accelerator is None else f"cpu or {accelerator.type}"
        raise InputError(f"There is no device {device!r} to train on here. Choose {choices}.")
    if index not in ("", "0"):
        raise InputError(
            f"Training gives each process its own GPU, so it cannot take {device!r}. Choose {kind}, and pick the "
            "GPUs with CUDA_VISIBLE_DEVICES or `accelerate launch --gpu_ids`."
        )
    return False


def on_main_process(action: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
    """Wait for all processes, run `action` in the first, and give them all its result or its refusal."""
    state = PartialState()
    state.wait_for_everyone()
    outcome: list[Any] = [None]
    if state.is_main_process:
        try:
            outcome = [action(*args, **kwargs)]
        except (ValueError, OSError) as refusal:
            outcome = [refusal]
    broadcast_object_list(outcome)
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]


def leave_process_group() -> None:
    PartialState().destroy_process_group()
