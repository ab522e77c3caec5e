"""The model assumes no device. The meta device stands in for a GPU: it checks where tensors are, not their values."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from afa_hf.model import precision
from afa_hf.model.attention.layer import ATTENTION_TYPES

SETTINGS = {"num_hidden_layers": 1, "num_past_covariates": 1, "num_future_covariates": 1, "channel_mixing": True}
REFINED = {"whole_history": True, "refiner_size": 8}


class StrictDevice(TorchDispatchMode):
    """Makes the meta device refuse what a GPU refuses. What is copied from it reads as ones."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if (
            operation is torch.ops.aten._to_copy.default
            and args[0].is_meta
            and kwargs.get("device") == torch.device("cpu")
        ):
            return torch.ones(args[0].shape, dtype=kwargs.get("dtype", args[0].dtype))
        devices = {x.device for x in tree_leaves((args, kwargs)) if torch.is_tensor(x) and x.ndim}
        assert len(devices) < 2, f"{operation} mixes devices"
        result = operation(*args, **kwargs)
        for x in filter(torch.is_tensor, tree_leaves(result)):
            assert precision.has_float64(x.device) or x.dtype not in (torch.float64, torch.complex128), operation
        return result


@pytest.fixture
def batch():
    torch.manual_seed(0)
    times = 1.7e9 + torch.rand(2, 14, dtype=torch.float64).cumsum(1)
    values, covariates = torch.randn(2, 14, 2, dtype=torch.float64), torch.randn(2, 14, 1)
    parts = {"times": times, "values": values, "covariates": covariates, "observed_mask": values < 1}
    past = {f"past_{name}": part[:, :10] for name, part in parts.items()}
    return past | {f"future_{name}": part[:, 10:] for name, part in parts.items()} | {"season_length": torch.ones(2)}


@pytest.mark.parametrize("design", [{}, REFINED], ids=["one season", "refiner"])
def test_nothing_is_made_on_the_default_device(random_model, batch, design):
    model = random_model(**SETTINGS, **design)
    batch |= {"cycle_lengths": torch.tensor([1.0, 3]), "month_starts": batch["past_times"][:, ::4]}
    expected = model(**batch)
    with torch.device("meta"):
        output, paths = model(**batch), model.generate(**batch, num_samples=2).sequences
    torch.testing.assert_close(dict(output), dict(expected), rtol=0, atol=0)
    assert paths.isfinite().all()


@pytest.mark.parametrize("attention_type", ATTENTION_TYPES)
def test_the_network_runs_on_the_meta_device(random_model, attention_type):
    """The readings decide how many tokens there are, so this starts from the tokens."""
    network = random_model(attention_type=attention_type, num_hidden_layers=1).model.to("meta")
    with StrictDevice():
        output = network(inputs_embeds=torch.empty(2, 3, 16, device="meta")).last_hidden_state
    assert (output.device.type, output.shape) == ("meta", (2, 3, 16))


@pytest.mark.parametrize("attention_type", ATTENTION_TYPES)
def test_a_device_without_float64_leaves_that_work_to_the_cpu(random_model, batch, monkeypatch, attention_type):
    monkeypatch.setattr(precision, "WITHOUT_FLOAT64", ("meta",))
    model = random_model(attention_type=attention_type, **SETTINGS)
    expected = model(**batch)
    model.to("meta")
    with StrictDevice():
        output = model(**batch)
        if attention_type == "isotropic":
            output.loss.backward()
            assert all(parameter.grad.is_meta for parameter in model.parameters())
            narrow = {name: tensor.float().to("meta") for name, tensor in batch.items()}
            assert model.generate(**narrow, num_samples=3).sequences.shape == (2, 3, 4, 2)
    assert output.loss.is_meta
    assert (output.quantiles.device.type, output.quantiles.dtype) == ("cpu", torch.float64)
    torch.testing.assert_close((output.loc, output.scale), (expected.loc, expected.scale), rtol=0, atol=0)


def test_a_refiner_works_without_float64(random_model, batch, monkeypatch):
    monkeypatch.setattr(precision, "WITHOUT_FLOAT64", ("meta",))
    model = random_model(**SETTINGS, **REFINED).to("meta")
    with StrictDevice():
        model(**batch).loss.backward()
    assert all(parameter.grad.is_meta for parameter in model.parameters())


def test_a_cache_works_without_float64(random_model, monkeypatch):
    monkeypatch.setattr(precision, "WITHOUT_FLOAT64", ("meta",))
    network, tokens = random_model(num_hidden_layers=1).model.to("meta"), torch.empty(1, 2, 16, device="meta")
    with StrictDevice():
        cache = network(inputs_embeds=tokens, use_cache=True).cache
        assert network(inputs_embeds=tokens, cache=cache).cache.get_seq_length() == 4
