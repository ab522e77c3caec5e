"""A stored denoiser must keep its meaning, and its tokens are part of that. If this fails, add a format."""

from pathlib import Path

import torch
import yaml
from safetensors.torch import load_file
from transformers import AutoModel

from afa_hf import AFAForDenoising, pretrained_path


def test_a_format_2_denoiser_gives_the_outputs_it_was_saved_with():
    folder = Path(__file__).with_name("format_2") / "AFAForDenoising"
    model, report = AutoModel.from_pretrained(folder, output_loading_info=True)
    assert (type(model), model.config.format_version, any(report.values())) == (AFAForDenoising, 2, False)
    outputs = model.smooth(**load_file(folder / "inputs.safetensors"))
    torch.testing.assert_close(dict(outputs), load_file(folder / "outputs.safetensors"), rtol=1e-4, atol=1e-4)


def test_the_shipped_denoiser_is_small_and_matches_its_recipe():
    recipe = yaml.safe_load((Path(__file__).parents[2] / "configs/pretrain/afa-filter.yaml").read_text())
    model = AutoModel.from_pretrained(pretrained_path("afa-filter"))
    assert model.config.to_dict().items() >= recipe["model"].items()
    assert model.num_parameters() < 500_000
