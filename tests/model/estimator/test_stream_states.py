"""Users' saved streams must keep their meaning. If this fails, mend the code or add a format; do not freeze anew."""

from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file

from afa_hf import AFAForStateEstimation

STATES, CHECKPOINTS = Path(__file__).with_name("stream_states"), Path(__file__).parents[2] / "hub"


@pytest.mark.parametrize(
    ("version", "checkpoint"), [(1, "format_1/AFAForStateEstimation"), (2, "format_3/adaptive_noise")]
)
def test_a_stored_state_goes_on_as_it_did_and_is_saved_in_its_own_format(version, checkpoint, tmp_path):
    model, stored = (
        AFAForStateEstimation.from_pretrained(CHECKPOINTS / checkpoint),
        STATES / f"state_{version}.safetensors",
    )
    expected = load_file(STATES / f"rest_{version}.safetensors")
    output, state = model.step(expected.pop("values"), expected.pop("times"), model.load_state(stored))
    torch.testing.assert_close(dict(output), expected, rtol=1e-6, atol=1e-6)

    state.save(tmp_path / "state")
    with safe_open(tmp_path / "state", "pt") as saved, safe_open(stored, "pt") as frozen:
        assert saved.metadata() == frozen.metadata() == {"format": "afa-stream-state", "format_version": str(version)}
        assert saved.keys() == frozen.keys()
