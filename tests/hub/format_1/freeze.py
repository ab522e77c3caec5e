"""Writes a tiny checkpoint of each named model class, with inputs and the outputs that it must always give.

    python tests/hub/format_1/freeze.py AFAModel AFAForTimeSeriesPrediction AFAForStateEstimation

Once a format is released its checkpoints must never be written again: a new format gets a new folder.
"""

import sys
from pathlib import Path

import torch
from safetensors.torch import save_file

import afa_hf

NETWORK = {"intermediate_size": 4, "num_attention_heads": 2, "num_hidden_layers": 1, "prediction_length": 5}
BRANCHES = {"channel_mixing": True, "num_past_covariates": 1, "num_future_covariates": 1}
SETTINGS = {
    "AFAModel": {**NETWORK, "hidden_size": 4},
    "AFAForTimeSeriesPrediction": {**NETWORK, **BRANCHES, "hidden_size": 8, "season_length": 7},
    "AFAForStateEstimation": {"num_input_channels": 2, "num_modes": 2, "channel_loc": [5, 4], "channel_scale": [2, 1]},
}


@torch.no_grad()
def freeze(name):
    torch.manual_seed(0)
    model = getattr(afa_hf, name)(afa_hf.AFAConfig(**SETTINGS[name])).eval()
    for parameter in model.parameters():  # so that no weight is one that a fresh model would have
        parameter += 0.1 * torch.randn_like(parameter)

    times = (0.5 + torch.rand(1, 30, dtype=torch.float64)).cumsum(1)
    inputs = {"past_values": 5 + times[..., None].sin() + 0.3 * torch.randn(1, 30, 2), "past_times": times}
    inputs["past_values"][:, 3::7, 0] = torch.nan
    if model.config.num_past_covariates:
        inputs |= {"past_covariates": torch.randn(1, 30, 1), "future_covariates": torch.randn(1, 5, 1)}

    folder = Path(__file__).with_name(name)
    model.save_pretrained(folder)
    save_file(inputs, folder / "inputs.safetensors")
    outputs = {key: x.clone(memory_format=torch.contiguous_format) for key, x in model(**inputs).items()}
    save_file({key: x for key, x in outputs.items() if key != "loss"}, folder / "outputs.safetensors")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        freeze(name)
