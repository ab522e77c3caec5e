"""Wrote the tiny forecasters beside this file, with inputs and the outputs that they must give. Never rerun it."""

from pathlib import Path

import torch
from safetensors.torch import save_file

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction

NETWORK = {"hidden_size": 4, "intermediate_size": 4, "num_attention_heads": 2, "num_hidden_layers": 1}
SETTINGS = {
    "whole_history": {"whole_history": True, "context_length": 100},
    "sparse_channels": {"sparse_channels": True, "channel_mixing": True, "num_input_channels": 2}
    | {"channel_loc": [5, 4], "channel_scale": [2, 1], "time_step": 4},
}

if __name__ == "__main__":
    for name, settings in SETTINGS.items():
        torch.manual_seed(0)
        model = AFAForTimeSeriesPrediction(AFAConfig(**NETWORK, **settings, prediction_length=30)).eval()
        for parameter in model.requires_grad_(False).parameters():
            parameter += 0.1 * torch.randn_like(parameter)

        # Three cycles and a late shift; and in the second example, a season shorter than the gaps.
        times = (0.5 + torch.rand(2, 400, dtype=torch.float64)).cumsum(1)
        signal = times.sin() + (times / 7).sin() + (times / 20).cos() + 9 * (times > 385)
        values = (5 + signal[..., None] + 0.3 * torch.randn(2, 400, 2)).float()
        values[:, 3::7, 0] = torch.nan
        inputs = {"past_values": values, "past_times": times, "season_length": torch.tensor([2 * torch.pi, 0.37])}
        inputs["cycle_lengths"] = torch.tensor([14 * torch.pi, 40 * torch.pi])

        folder = Path(__file__).with_name(name)
        model.save_pretrained(folder)
        save_file(inputs, folder / "inputs.safetensors")
        save_file({key: x.clone().contiguous() for key, x in model(**inputs).items()}, folder / "outputs.safetensors")
