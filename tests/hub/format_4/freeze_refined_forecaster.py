"""Wrote the tiny forecaster beside this file, with inputs and the outputs that it must give. Never rerun it."""

from pathlib import Path

import torch
from safetensors.torch import save_file

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction

NETWORK = {"hidden_size": 4, "intermediate_size": 4, "num_attention_heads": 2, "num_hidden_layers": 1}

if __name__ == "__main__":
    torch.manual_seed(0)
    config = AFAConfig(**NETWORK, whole_history=True, refiner_size=8, context_length=300, prediction_length=40)
    model = AFAForTimeSeriesPrediction(config).eval()
    for parameter in model.requires_grad_(False).parameters():
        parameter += 0.1 * torch.randn_like(parameter)

    # Days with a week, a year and a peak at each month's start; and in the second example, uneven times.
    times = torch.arange(500, dtype=torch.float64).repeat(2, 1)
    times[1] += 0.4 * torch.rand(500)
    starts = torch.tensor([0, *[31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31] * 2]).cumsum(0).double()
    signal = (times * 2 * torch.pi / 7).sin() + (times / 58).cos() + 3 * torch.isin(times.floor(), starts)
    values = (5 + signal[..., None] + 0.3 * torch.randn(2, 500, 1)).float()
    values[1, 3::11] = torch.nan
    inputs = {"past_values": values, "past_times": times, "season_length": torch.tensor([7.0, 7.0])}
    inputs |= {"cycle_lengths": torch.tensor([1, 7, 365.2425]), "month_starts": starts.repeat(2, 1)}

    folder = Path(__file__).with_name("refiner")
    model.save_pretrained(folder)
    save_file(inputs, folder / "inputs.safetensors")
    save_file({key: x.clone().contiguous() for key, x in model(**inputs).items()}, folder / "outputs.safetensors")
