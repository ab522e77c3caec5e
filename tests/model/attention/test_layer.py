import pytest
import torch

from afa_hf import AFAAttention, AFAConfig, AFAModel
from afa_hf.model.attention import pairs
from afa_hf.model.attention.layer import ATTENTION_TYPES

every_type = pytest.mark.parametrize("attention_type", ATTENTION_TYPES)


def tokens(length=12):
    torch.manual_seed(0)
    mask = torch.ones(2, length, dtype=torch.bool)
    mask[0, 3] = mask[1, 0] = False
    return torch.randn(2, length, 16), 1.7e9 + torch.rand(2, length, dtype=torch.float64).cumsum(1), mask


@every_type
def test_neither_later_nor_masked_tokens_reach_a_query(attention_type):
    hidden, times, mask = tokens()
    layer = AFAAttention(16, 2, attention_type=attention_type)
    changed = hidden.clone()
    changed[:, 8:], changed[0, 3] = 9, -9
    before, after = (layer(x, times, mask)[0] for x in (hidden, changed))
    torch.testing.assert_close(after[:, 4:8], before[:, 4:8])
    assert not torch.allclose(after[:, 8:], before[:, 8:])


@every_type
def test_the_output_is_the_same_in_chunks_and_with_weights(attention_type, monkeypatch):
    hidden, times, mask = tokens()
    layer = AFAAttention(16, 2, attention_type=attention_type)
    expected, weights = layer(hidden, times, mask, output_attentions=True)
    torch.testing.assert_close(weights[0].sum(-1), torch.ones(2, 12))
    assert not weights.triu(1).any()
    monkeypatch.setattr(pairs, "CPU_PAIRS", 250)
    output, no_weights = layer(hidden, times, mask)
    assert no_weights is None
    torch.testing.assert_close(output, expected)
    gradients = (torch.autograd.grad(x.square().sum(), list(layer.parameters())) for x in (output, expected))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-3)


def test_a_layer_that_is_not_causal_sees_later_tokens():
    hidden, times, _ = tokens()
    _, weights = AFAAttention(16, 2, causal=False)(hidden, times, output_attentions=True)
    assert (weights > 0).all()


@every_type
@pytest.mark.parametrize("timed", [True, False])
def test_cached_tokens_give_what_one_pass_gives(attention_type, timed):
    hidden, times, mask = tokens()
    model = AFAModel(AFAConfig(hidden_size=16, num_attention_heads=2, attention_type=attention_type)).eval()

    def run(rows, **options):
        given = times[:, rows] if timed else None
        return model(inputs_embeds=hidden[:, rows], times=given, key_mask=mask[:, rows], **options)

    first = run(slice(7), use_cache=True)
    parts = [first, run(slice(7, 8), cache=first.cache), run(slice(8, None), cache=first.cache)]
    assert first.cache.get_seq_length() == 12
    streamed = torch.cat([part.last_hidden_state for part in parts], 1)
    torch.testing.assert_close(streamed, run(slice(None)).last_hidden_state, atol=1e-4, rtol=0)


def test_readings_refuse_a_cache():
    with pytest.raises(ValueError, match="inputs_embeds"):
        AFAModel(AFAConfig())(torch.ones(1, 5, 1), use_cache=True)


def test_a_width_that_cannot_hold_complex_modes_is_refused():
    with pytest.raises(ValueError, match="multiple of twice"):
        AFAAttention(12, 4)
