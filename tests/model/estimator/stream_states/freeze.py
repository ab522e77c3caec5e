"""Wrote a stream's state beside this file, with the next readings and the outputs that they must always give.

Its arguments were the state's format and one of the frozen checkpoints. Never rerun it.
"""

import sys
from pathlib import Path

import torch
from safetensors.torch import save_file

from afa_hf import AFAForStateEstimation

if __name__ == "__main__":
    version, checkpoint = sys.argv[1:]
    torch.manual_seed(0)
    model = AFAForStateEstimation.from_pretrained(checkpoint)
    times = (0.5 + torch.rand(2, 40, dtype=torch.float64)).cumsum(1)
    values = torch.randn(2, 40, model.config.num_input_channels, dtype=torch.float64)
    values[0, 15:] *= 5
    values[1, 28:] += 60  # so that the state is saved within a streak of outliers

    _, state = model.step(values[:, :30], times[:, :30])
    state.save(Path(__file__).with_name(f"state_{version}.safetensors"))
    rest = {"values": values[:, 30:], "times": times[:, 30:]}
    rest |= model.step(**rest, state=state)[0]
    save_file(
        {name: x.contiguous() for name, x in rest.items()}, Path(__file__).with_name(f"rest_{version}.safetensors")
    )
