import numpy as np
import pandas as pd
import pytest
import torch

from afa_hf import AFAConfig, AFAPipeline
from afa_hf.cli.main import main
from afa_hf.model.forecaster.inputs import gather_inputs
from afa_hf.model.forecaster.sparse_profiles import FADING
from afa_hf.model.forecaster.tokens import tokenize

SPARSE = {"channel_mixing": True, "sparse_channels": True, "num_input_channels": 2}
SCALING = {"channel_loc": [10, 0], "channel_scale": [100, 1]}


def test_the_profiles_are_the_latest_reading_and_means_that_fade_by_the_reading():
    config = AFAConfig(**SPARSE, **SCALING)
    values = torch.full((1, 70, 2), torch.nan, dtype=torch.float64)
    values[0, [3, 30, 31, 60], 0], values[0, -1, 1] = torch.tensor([30.0, -10, 50, 20]).double(), 0
    tokens = tokenize(gather_inputs(config, values, prediction_length=1), config, torch.float64)
    readings = tokens.readings[0][~tokens.readings[0].isnan()].numpy()
    np.testing.assert_allclose(readings, [0.2, -0.2, 0.4, 0.1], atol=0.005)

    last, alternatives = tokens.profiles.last[0, -1, 0], tokens.profiles.alternatives[0, -1, 0]
    expected = [np.average(readings, weights=np.exp(-rate * np.arange(4)[::-1])) for rate in FADING]
    np.testing.assert_allclose([last, *(last + alternatives[:-1])], expected, atol=1e-5)


def test_one_reading_or_none_gives_a_band_and_batch_mates_do_not_matter(random_model):
    model, values = random_model(**SPARSE, **SCALING), torch.randn(2, 40, 2, dtype=torch.float64)
    values[0, 1:, 0] = values[0, :, 1] = torch.nan
    together, alone = model(values).quantiles, model(values[:1]).quantiles
    assert (alone.diff() > 0).all()
    torch.testing.assert_close(together[:1], alone, atol=1e-3, rtol=1e-4)
    with pytest.raises(ValueError, match="reads 2 channels"):
        model(values[..., :1])


def test_training_learns_what_is_usual_for_each_variable(tmp_path, monkeypatch):
    """`noisy` is noise around 100 and `steady` keeps its own level, which one reading of each cannot show."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.repeat(range(60), 30), "hours": rng.exponential(size=(60, 30)).cumsum(1).ravel()})
    table["noisy"], table["steady"] = rng.normal(100, 10, 1800), np.repeat(rng.normal(5, 1, 60), 30)
    table[["noisy", "steady"]] = table[["noisy", "steady"]].mask(rng.random((1800, 2)) < 0.6)
    table.to_parquet("charts.parquet")
    sizes = "hidden_size: 16, intermediate_size: 16, num_attention_heads: 2, num_hidden_layers: 1"
    (tmp_path / "run.yaml").write_text(
        f"model: {{channel_mixing: true, sparse_channels: true, {sizes}}}\naugment: false\nlearning_rate: 0.02"
    )
    command = "train charts.parquet --time hours --id id --horizon 8 --from scratch --config run.yaml --max-steps 80"
    assert main([*command.split(), "--season", "none", "--output", "model"]) == 0

    pipeline, new = (
        AFAPipeline.from_pretrained("model"),
        pd.DataFrame({"hours": [0, 1], "noisy": [118, None], "steady": [None, 6.5]}),
    )
    medians = (
        pipeline.predict_df(new, prediction_length=3, timestamp_column="hours")
        .groupby("target_name")["predictions"]
        .mean()
    )
    assert abs(medians["noisy"] - 100) < 9
    assert abs(medians["steady"] - 6.5) < 0.4
    with pytest.raises(ValueError, match="in that order"):
        pipeline.predict_df(new, timestamp_column="hours", target=["steady", "noisy"])
