"""Choose the device that a model runs on."""

from typing import Any

import torch

from afa_hf.data.notes import warn
from afa_hf.errors import InputError
from afa_hf.hub.architectures import ESTIMATOR, FORECASTER, architecture_of
from afa_hf.model.precision import has_float64

DeviceLike = int | str | torch.device | None
CPU = torch.device("cpu")


def choose_device(model: Any, asked: DeviceLike) -> torch.device:
    """The device that was `asked` for, unless it cannot hold the model.

    By default a model that has been moved stays where it is, and a forecaster takes a GPU that has float64. A
    filter stays on the CPU, since its work is a long chain of small steps.
    """
    is_estimator, is_filter = architecture_of(model) is ESTIMATOR, architecture_of(model) is not FORECASTER
    accelerator = _accelerator()
    if asked is not None:
        device = _parse_device(asked, accelerator)
    elif model.device != CPU or is_filter or accelerator is None or not has_float64(accelerator):
        device = model.device
    else:
        device = accelerator
    if is_estimator and not has_float64(device):
        warn(f"A state estimator computes in float64, which {device.type} lacks, so it runs on the CPU.")
        return CPU
    return device


def _accelerator() -> torch.device | None:
    return torch.accelerator.current_accelerator(check_available=True)


def _parse_device(asked: int | str | torch.device, accelerator: torch.device | None) -> torch.device:
    if isinstance(asked, int) or (isinstance(asked, str) and asked.removeprefix("-").isdecimal()):
        # As in Transformers: a number is that of a GPU, and means the CPU if it is negative or there is none.
        if int(asked) < 0 or accelerator is None:
            return CPU
        asked = f"{accelerator.type}:{asked}"
    available = ["cpu"]
    if accelerator is not None:
        available += [accelerator.type, *(f"{accelerator.type}:{i}" for i in range(torch.accelerator.device_count()))]
    if str(asked) not in (*available, "cpu:0"):
        raise InputError(f"There is no device {str(asked)!r} here. Choose from: {', '.join(available)}.")
    return torch.device(asked)
