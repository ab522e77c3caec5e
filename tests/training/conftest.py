import numpy as np
import pandas as pd
import pytest
import torch

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    """The working folder, with a small checkpoint `base`, `readings.csv` and the settings `run.yaml`."""
    folder = tmp_path_factory.mktemp("workspace")
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2, "num_hidden_layers": 1}
    AFAForTimeSeriesPrediction(AFAConfig(**sizes, context_length=16)).save_pretrained(folder / "base")
    level = np.sin(np.arange(70)) + np.random.default_rng(0).normal(0, 0.1, 70)
    table = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=70), "level": level})
    table.to_csv(folder / "readings.csv", index=False)
    (folder / "run.yaml").write_text("{max_steps: 3, eval_steps: 2, batch_size: 4, learning_rate: 0.01}")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        yield folder
