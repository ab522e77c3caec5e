import json

import pytest
import torch

import afa_hf.model
from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, AFAPipeline
from afa_hf.errors import InputError
from afa_hf.hub.architectures import ARCHITECTURES, FORECASTER
from afa_hf.hub.checkpoints import read_table_settings
from afa_hf.model.checkpoint_io import AUTO_MAPS


def test_a_local_checkpoint_loads_from_a_subfolder(tmp_path):
    model = AFAForTimeSeriesPrediction(AFAConfig(num_hidden_layers=1, prediction_length=7))
    model.save_pretrained(tmp_path / "runs" / "best")
    loaded = AFAPipeline.from_pretrained(tmp_path, subfolder="runs/best").model
    torch.testing.assert_close(loaded.state_dict(), model.state_dict())
    for options in ({}, {"subfolder": "runs"}):
        with pytest.raises(InputError, match="is not a checkpoint"):
            AFAPipeline.from_pretrained(tmp_path, **options)

    AFAConfig(prediction_length=99).save_pretrained(tmp_path)
    assert read_table_settings(str(tmp_path), subfolder="runs/best").prediction_length == 7


def test_every_model_class_has_its_entries():
    classes = {name for name in afa_hf.model.__all__ if name.startswith("AFAFor")}
    assert classes <= ARCHITECTURES.keys() & AUTO_MAPS.keys()


@pytest.mark.parametrize("name", sorted(ARCHITECTURES.keys() - {FORECASTER.class_name}))
def test_a_filter_is_no_forecaster(tmp_path, name):
    (tmp_path / "config.json").write_text(json.dumps({"model_type": "afa", "architectures": [name]}))
    with pytest.raises(InputError, match=f"is a {ARCHITECTURES[name].noun}, not a forecaster. Give it to `afa filter"):
        read_table_settings(str(tmp_path))
