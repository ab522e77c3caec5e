import pytest
import torch

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, Dynamics


@pytest.fixture(scope="session")
def random_dynamics():
    def draw(decay, modes, **fields):
        heads = len(decay)
        positive = {name: 0.2 + torch.rand(heads) for name in Dynamics._fields[2:]}
        values = {"decay": decay, "frequencies": torch.randn(heads, modes)} | positive | fields
        # Values that float32 holds exactly, so that both precisions get the same problem.
        return Dynamics(**{name: torch.as_tensor(value).float().double() for name, value in values.items()})

    return draw


@pytest.fixture(scope="session")
def random_model():
    """A small forecaster whose every weight is random, the branches that start at zero included."""

    def build(seed=0, **settings):
        torch.manual_seed(seed)
        sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "prediction_length": 6}
        model = AFAForTimeSeriesPrediction(AFAConfig(**sizes | settings))
        with torch.no_grad():
            for parameter in model.parameters():
                parameter += 0.05 * torch.randn_like(parameter)
        return model.eval()

    return build
