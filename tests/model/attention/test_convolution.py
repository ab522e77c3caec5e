import pytest
import torch

from afa_hf import Dynamics, afa_attention
from afa_hf.model.attention import functional
from afa_hf.model.attention.backends import convolution
from afa_hf.model.attention.backends.convolution import convolutional_attention, even_step
from afa_hf.model.attention.pairs import Pairs


@pytest.mark.parametrize("weighting", ["robust", "gaussian"])
@pytest.mark.parametrize("length", [1, 16, 37])
def test_outputs_and_gradients_match_the_reference(random_dynamics, monkeypatch, weighting, length):
    monkeypatch.setattr(convolution, "BLOCK_PAIRS", 1)
    torch.manual_seed(0)
    dynamics = Dynamics(*(field.requires_grad_() for field in random_dynamics([0.0, 0.03, 5.0], 2)))
    vectors = [torch.randn(2, 3, length, 4, dtype=torch.float64, requires_grad=True) for _ in range(3)]
    times, upstream = 100 + 0.5 * torch.arange(length).double().expand(2, -1), torch.randn_like(vectors[0])
    outputs = (
        convolutional_attention(*vectors, 0.5, dynamics, weighting),
        afa_attention(*vectors, times, dynamics, backend="reference", weighting=weighting),
    )
    torch.testing.assert_close(*([x, *torch.autograd.grad(x, (*vectors, *dynamics), upstream)] for x in outputs))


def test_it_applies_only_to_causal_even_unmasked_tokens_of_one_noise(random_dynamics):
    dynamics, times = random_dynamics([0.1], 2), 0.5 * torch.arange(6).double() + torch.tensor([[0], [7]])
    assert even_step(Pairs(times, None, True), dynamics) == 0.5
    assert even_step(Pairs(times, None, True), dynamics._replace(key_var=torch.ones(2, 1, 6))) is None
    others = [(times, None, False), (times, times > 0, True), (times**2, None, True), (times[:, :1], None, True)]
    for arguments in (*others, (0 * times, None, True), (times * torch.tensor([[1], [2]]), None, True)):
        assert even_step(Pairs(*arguments), dynamics) is None


def test_it_takes_the_place_of_the_reference_on_even_times(random_dynamics, monkeypatch):
    vectors, dynamics = torch.randn(3, 2, 2, 9, 4).double(), random_dynamics([0.0, 0.3], 2)
    times = torch.arange(9).expand(2, -1)
    expected = afa_attention(*vectors, times, dynamics, backend="reference")
    one_at_a_time = torch.vmap(lambda *x: afa_attention(*(each[None] for each in x), dynamics)[0])
    torch.testing.assert_close(one_at_a_time(*vectors, times), expected)
    monkeypatch.setattr(functional, "isotropic_attention", None)
    torch.testing.assert_close(afa_attention(*vectors, times, dynamics), expected)
