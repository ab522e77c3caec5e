import numpy as np
import pandas as pd
import pytest
import torch

from afa_hf.model import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.pipeline.afa_pipeline import AFAPipeline


@pytest.fixture(scope="session")
def make_pipeline():
    def make(**settings):
        torch.manual_seed(0)
        sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
        model = AFAForTimeSeriesPrediction(AFAConfig(**sizes, prediction_length=5, **settings))
        with torch.no_grad():  # branches that start at zero would hide their inputs
            for parameter in model.parameters():
                parameter += 0.1 * torch.randn_like(parameter)
        return AFAPipeline(model=model)

    return make


@pytest.fixture(scope="session")
def pipeline(make_pipeline):
    return make_pipeline()


@pytest.fixture(scope="session")
def hourly():
    def make(length=100, seed=0, start="2024-01-01", zone=None):
        values = (
            10 + 3 * np.sin(2 * np.pi * np.arange(length) / 24) + np.random.default_rng(seed).normal(0, 0.3, length)
        )
        return pd.DataFrame(
            {"timestamp": pd.date_range(start, periods=length, freq="h", tz=zone, unit="us"), "target": values}
        )

    return make
