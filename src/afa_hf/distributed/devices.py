"""Share a machine's GPUs out among its workers, which would otherwise all take the first."""

import functools
import os
from typing import Any

import torch


def own_device(device: Any) -> Any:
    """`device` with this worker's number, if it names only a kind of which there are several, as "cuda" does."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if accelerator is None or str(device) != accelerator.type or (count := torch.accelerator.device_count()) < 2:
        return device
    try:
        from distributed import get_worker

        address = get_worker().address
    except (ImportError, ValueError):  # Dask's threads, with no cluster
        return device
    return f"{device}:{_rank_on_machine(address) % count}"


@functools.cache
def _rank_on_machine(address: str) -> int:
    """Among the workers that see the same GPUs. One that was given its own, as by dask-cuda, is the first of one."""
    from distributed import get_client
    from distributed.comm import get_address_host

    visible = get_client().run(os.getenv, "CUDA_VISIBLE_DEVICES", on_error="ignore")
    own = get_address_host(address), os.getenv("CUDA_VISIBLE_DEVICES")
    return sum(other < address and (get_address_host(other), gpus) == own for other, gpus in visible.items())
