"""Wrote the estimator beside this file, with inputs and the outputs that it must always give. Never rerun it."""

from pathlib import Path

import torch
from safetensors.torch import save_file

from afa_hf import AFAConfig, AFAForStateEstimation

if __name__ == "__main__":
    torch.manual_seed(0)
    settings = {"num_input_channels": 2, "num_modes": 2, "channel_scale": [1, 2], "min_reading_noise": [0.2, 0]}
    model = AFAForStateEstimation(AFAConfig(adaptive_noise=True, **settings))
    for parameter in model.eval().parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)

    # A jump in noise each way, with gaps, a spike, a shift and error bars.
    times = (0.5 + torch.rand(1, 90, dtype=torch.float64)).cumsum(1)
    noise = torch.where((times[..., None] > 30) ^ torch.tensor([False, True]), 3, 0.1)
    values = (times / 5).sin()[..., None] + noise * torch.randn(1, 90, 2) + 40 * (times[..., None] > 70)
    values[:, 20] += 8
    values[:, 3::7, 0] = values[:, 50:55] = torch.nan
    inputs = {"past_values": values, "past_times": times, "past_variances": 0.01 * torch.rand(1, 90, 2)}

    folder = Path(__file__).with_name("adaptive_noise")
    model.save_pretrained(folder)
    save_file(inputs, folder / "inputs.safetensors")
    outputs = {**model(**inputs), **model.smooth(**inputs)}
    save_file({name: x.detach().contiguous() for name, x in outputs.items()}, folder / "outputs.safetensors")
