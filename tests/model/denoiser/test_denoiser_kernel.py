"""The C++ kernel against the plain PyTorch that it stands in for."""

import pytest
import torch
from torch import nn

from afa_hf import AFAForDenoising, pretrained_path
from afa_hf.model.denoiser import denoising
from afa_hf.model.denoiser.denoiser_inputs import scale_records
from afa_hf.model.denoiser.denoiser_kernel import KERNEL, dense, native_side
from afa_hf.model.denoiser.reading_tokens import reference_sides
from afa_hf.model.layers import FeedForward


@pytest.fixture(scope="module")
def kernel():
    return KERNEL.load() or pytest.skip("The kernel is not available.")


@pytest.fixture(scope="module")
def shipped():
    return AFAForDenoising.from_pretrained(pretrained_path("afa-filter"))


def damaged_waves(length, missing=0.2):
    """At even, uneven and repeated times; the last has error bars."""
    torch.manual_seed(length)
    steps = torch.stack([torch.ones(length), 2 * torch.rand(length), (torch.rand(length) < 0.8).float()])
    times = steps.double().cumsum(1)
    noise, spikes, gaps, variances = torch.rand(4, 3, length, 1).double()
    values = 5 * (times[..., None] * torch.pi / 6).sin() + noise + 30 * (spikes < 0.02) + 9 * (times[..., None] > 90)
    variances[:2] = 0
    values = values.masked_fill(gaps < missing, torch.nan)
    return {"past_values": values, "past_times": times, "past_variances": variances, "season_length": 12.0}


# Around the ends of the filters' blocks, with hardly a reading, and with none.
@pytest.mark.parametrize(("length", "missing"), [(1, 0), (2, 0), (5, 0.5), (40, 1), (300, 0.95), (513, 0), (1300, 0.2)])
def test_tokens_match(kernel, length, missing):
    records, _ = scale_records(**damaged_waves(length, missing))
    for two_sided, expected in zip((False, True), reference_sides(records), strict=True):
        for found, wanted in zip(native_side(kernel, records, two_sided), expected, strict=True):
            # Across the shift a profile's float32 variance cancels: a last bit moves the reference itself by 1e-3.
            errors = (found - wanted).abs() / (wanted.abs() + 1)
            assert errors.max() < 4e-3
            assert errors.mean() < 2e-6


@pytest.mark.parametrize("causal_only", [False, True])
def test_the_shipped_filter_gives_the_same_in_groups_with_the_kernel(kernel, shipped, causal_only, monkeypatch):
    given = damaged_waves(600) | {"causal_only": causal_only}
    monkeypatch.setattr(denoising, "ROWS_PER_THREAD", 1)
    found = shipped.smooth(**given)
    monkeypatch.setenv("AFA_KERNEL", "0")
    torch.testing.assert_close(dict(found), dict(shipped.smooth(**given)), rtol=1e-4, atol=1e-4)


def test_the_consensus_alone_matches(kernel, monkeypatch):
    found = denoising.ClassicalFilter()(**damaged_waves(200))
    monkeypatch.setenv("AFA_KERNEL", "0")
    torch.testing.assert_close(found, denoising.ClassicalFilter()(**damaged_waves(200)), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("inputs", "hidden", "outputs"), [(1, 1, 1), (7, 33, 5), (64, 128, 64)])
def test_dense_layers_match_float64(kernel, inputs, hidden, outputs):
    torch.manual_seed(0)
    norm, network = nn.LayerNorm(inputs), FeedForward(inputs, hidden, outputs)
    rows, residual = 9 * torch.randn(2, 31, inputs), torch.randn(2, 31, outputs)
    with torch.no_grad():
        norm.weight.normal_(0, 8)
        found = dense(rows, norm, network, residual)
        expected = residual + network.double()(norm.double()(rows.double()))
    torch.testing.assert_close(found.double(), expected, rtol=1e-5, atol=1e-5)


def test_a_hook_or_an_adapter_is_not_passed_over(kernel):
    network, rows = FeedForward(4, 8, 4), torch.randn(3, 4)
    with torch.no_grad():
        with network.down_proj.register_forward_hook(lambda module, inputs, output: 0 * output):
            assert not dense(rows, layer=network).any()
        network.down_proj = nn.Sequential(network.down_proj, nn.Softplus())
        assert torch.equal(dense(rows, layer=network), network(rows))


def test_gradients_are_the_same_with_checkpointing():
    model, gradients = AFAForDenoising.from_pretrained(pretrained_path("afa-filter")).train(), []
    for _ in range(2):
        loss = model(**damaged_waves(40)).loss
        gradients.append(torch.autograd.grad(loss, model.network.causal.layers[0].mlp.up_proj.weight))
        model.gradient_checkpointing_enable()
    assert model.network.causal.layers[0].gradient_checkpointing
    torch.testing.assert_close(*gradients)
