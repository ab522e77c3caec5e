"""Users' checkpoints must keep their meaning. If this fails, mend the code or add a format; do not freeze anew."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModel, AutoModelForTimeSeriesPrediction

from afa_hf import AFAConfig, AFAModel


@pytest.mark.parametrize(
    ("name", "auto_class"),
    [
        ("AFAModel", AutoModel),
        ("AFAForTimeSeriesPrediction", AutoModelForTimeSeriesPrediction),
        ("AFAForStateEstimation", AutoModel),
    ],
)
def test_a_format_1_checkpoint_gives_the_outputs_it_was_saved_with(name, auto_class):
    folder = Path(__file__).with_name("format_1") / name
    model, report = auto_class.from_pretrained(folder, output_loading_info=True)
    assert (type(model).__name__, model.config.format_version) == (name, 1)
    assert not any(report.values())

    outputs, expected = model(**load_file(folder / "inputs.safetensors")), load_file(folder / "outputs.safetensors")
    torch.testing.assert_close({key: outputs[key] for key in expected}, expected, rtol=1e-4, atol=1e-4)


def test_a_config_that_names_no_class_builds_the_backbone():
    assert type(AutoModel.from_config(AFAConfig(num_hidden_layers=1))) is AFAModel
