"""Users' checkpoints must keep their meaning. If this fails, mend the code or add a format; do not freeze anew."""

from pathlib import Path

import torch
from safetensors.torch import load_file

from afa_hf import AFAForStateEstimation


def test_a_format_3_estimator_gives_the_outputs_it_was_saved_with():
    folder = Path(__file__).with_name("format_3") / "adaptive_noise"
    model, report = AFAForStateEstimation.from_pretrained(folder, output_loading_info=True)
    assert (model.config.format_version, any(report.values())) == (3, False)

    inputs, expected = load_file(folder / "inputs.safetensors"), load_file(folder / "outputs.safetensors")
    outputs = {**model(**inputs), **model.smooth(**inputs)}
    torch.testing.assert_close({key: outputs[key] for key in expected}, expected, rtol=1e-4, atol=1e-4)
