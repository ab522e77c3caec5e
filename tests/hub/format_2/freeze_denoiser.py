"""Wrote the tiny denoiser beside this file, with inputs and the outputs that it must always give. Never rerun it."""

from pathlib import Path

import torch
from safetensors.torch import save_file

from afa_hf import AFAConfig, AFAForDenoising

if __name__ == "__main__":
    torch.manual_seed(0)
    model = AFAForDenoising(AFAConfig(hidden_size=4, intermediate_size=4, num_hidden_layers=3, num_attention_heads=2))
    for parameter in model.eval().parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)

    # Long enough for two blocks of the filter bank, with gaps, spikes, a shift and error bars.
    times = (0.5 + torch.rand(1, 530, dtype=torch.float64)).cumsum(1)
    values = (5 + times.sin() + 0.3 * torch.randn(1, 530) + 4 * (times > 300)).float()[..., None]
    values[:, 20::45] += 8
    values[:, 3::7] = values[:, 100:115] = torch.nan
    inputs = {"past_values": values, "past_times": times, "past_variances": 0.1 * torch.rand(1, 530, 1)}
    inputs["season_length"] = torch.tensor([2 * torch.pi])

    folder = Path(__file__).with_name("AFAForDenoising")
    model.save_pretrained(folder)
    save_file(inputs, folder / "inputs.safetensors")
    save_file({name: x.contiguous() for name, x in model.smooth(**inputs).items()}, folder / "outputs.safetensors")
