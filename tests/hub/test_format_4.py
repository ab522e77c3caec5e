"""Users' checkpoints must keep their meaning. If this fails, mend the code or add a format; do not freeze anew."""

from pathlib import Path

import torch
from safetensors.torch import load_file
from transformers import AutoModelForTimeSeriesPrediction


def test_a_format_4_forecaster_gives_the_outputs_it_was_saved_with():
    folder = Path(__file__).with_name("format_4") / "refiner"
    model, report = AutoModelForTimeSeriesPrediction.from_pretrained(folder, output_loading_info=True)
    assert model.config.format_version == 4
    assert not any(report.values())

    outputs, expected = model(**load_file(folder / "inputs.safetensors")), load_file(folder / "outputs.safetensors")
    torch.testing.assert_close({key: outputs[key] for key in expected}, expected, rtol=1e-4, atol=1e-4)
