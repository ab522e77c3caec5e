import hashlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from safetensors.torch import load_file

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, pretrained_path


@pytest.mark.parametrize("name", ["afa-tiny", "afa-small", "afa-base"])
def test_a_shipped_forecaster_is_small_and_matches_its_recipe(name):
    recipe = yaml.safe_load((Path(__file__).parents[2] / f"configs/pretrain/{name}.yaml").read_text())
    assert AFAConfig.from_pretrained(pretrained_path(name)).to_dict().items() >= recipe["model"].items()
    assert sum(weight.numel() for weight in load_file(f"{pretrained_path(name)}/model.safetensors").values()) < 1.5e6


def test_the_default_is_afa_small_and_the_released_weights_never_change():
    assert pretrained_path() == pretrained_path("afa-base")
    for name, digest in (("afa-tiny", "44283c300d5e1178"), ("afa-small", "bc4b6d113f00b6a5")):
        assert hashlib.sha256(Path(pretrained_path(name), "model.safetensors").read_bytes()).hexdigest()[:16] == digest
    with pytest.raises(ValueError, match=r"Choose from: .*afa-small, afa-tiny"):
        pretrained_path("afa-huge")


def test_it_forecasts_uneven_noisy_cycles_with_honest_bands():
    rng = np.random.default_rng(0)
    times = torch.tensor(rng.gamma(4, 0.25, (40, 424)).cumsum(1))
    signal = torch.sin(2 * torch.pi * times / 24)[..., None]
    values = signal + torch.tensor(rng.normal(0, 0.3, signal.shape))
    model = AFAForTimeSeriesPrediction.from_pretrained(pretrained_path())
    output = model(values[:, :400], past_times=times[:, :400], future_times=times[:, 400:], season_length=24)
    assert (output.prediction_outputs - signal[:, 400:]).abs().mean() < 0.1
    lower, upper = (output.quantiles[..., model.config.quantile_levels.index(level)] for level in (0.1, 0.9))
    assert 0.72 < ((lower < values[:, 400:]) & (values[:, 400:] < upper)).double().mean() < 0.88


def test_importing_the_package_is_enough_for_the_auto_classes_and_the_pipeline():
    script = (
        "import afa_hf, transformers\n"
        "forecast = transformers.pipeline('time-series-forecasting', model=afa_hf.pretrained_path())\n"
        "print(len(forecast([1.0, 2, 3, 4], prediction_length=5)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "5\n"
