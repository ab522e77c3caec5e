import json
import shutil
import subprocess
import sys

import pytest
import torch

from afa_hf import AFAForDenoising, AFAForTimeSeriesPrediction, pretrained_path
from afa_hf.errors import InputError
from afa_hf.hub.architectures import DENOISER, architecture_of
from afa_hf.hub.plain_models import load_for_inference


@pytest.mark.parametrize("name", ["afa-tiny", "afa-small", "afa-base"])
def test_a_plain_forecaster_gives_the_tensors_of_its_transformers_class(name):
    plain, full = (
        load(pretrained_path(name)) for load in (load_for_inference, AFAForTimeSeriesPrediction.from_pretrained)
    )
    assert not isinstance(plain, AFAForTimeSeriesPrediction)
    inputs = {"past_values": torch.randn(2, 300, 2, dtype=torch.float64).cumsum(1), "season_length": 24}
    assert torch.equal(plain(**inputs).quantiles, full(**inputs).quantiles)


def test_a_plain_filter_gives_the_tensors_of_its_transformers_class():
    plain, full = (
        load(pretrained_path("afa-filter")) for load in (load_for_inference, AFAForDenoising.from_pretrained)
    )
    assert not isinstance(plain, AFAForDenoising)
    assert architecture_of(plain) is DENOISER
    inputs = {"past_values": torch.randn(2, 300, 2).cumsum(1), "season_length": 24}
    torch.testing.assert_close(plain.smooth(**inputs), dict(full.smooth(**inputs)), rtol=0, atol=0)


def test_a_plain_forecast_imports_neither_transformers_nor_the_compiler():
    program = f"""
import sys, afa_command, torch
from afa_hf.hub.plain_models import load_for_inference
load_for_inference({pretrained_path()!r})(torch.randn(1, 50, 1))
load_for_inference({pretrained_path("afa-filter")!r}).smooth(past_values=torch.randn(1, 50, 1))
print(sorted({{"transformers", "huggingface_hub", "scipy", "torch._dynamo"}} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "[]\n"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "Upgrade afa_hf"),
        ({"num_hidden_layers": 9}, "lacks weights"),
        ({"dropout": "x"}, "dropout"),
    ],
)
def test_a_faulty_checkpoint_gets_the_same_refusal_as_elsewhere(tmp_path, change, message):
    config = shutil.copytree(pretrained_path("afa-tiny"), tmp_path / "model") / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | change))
    with pytest.raises(InputError, match=message):
        load_for_inference(str(config.parent))
