"""Attention off the CPU. The meta device stands in for a GPU to count its work, and the CPU to check its values."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from afa_hf import AFAAttention
from afa_hf.model import precision
from afa_hf.model.attention import functional, pairs
from afa_hf.model.attention.averages import Average
from afa_hf.model.attention.backends import large_tiles
from afa_hf.model.attention.cache import AFACache


class Counter(TorchDispatchMode):
    """Counts launches, and waits for the host. What the host reads is zero: no key has decayed, the dearest case."""

    launches = waits = largest = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if operation is torch.ops.aten._local_scalar_dense.default and args[0].is_meta:
            self.waits += 1
            return 0
        if operation is torch.ops.aten._to_copy.default and kwargs.get("device", args[0].device) != args[0].device:
            self.waits += 1
            return torch.zeros(args[0].shape, dtype=kwargs.get("dtype", args[0].dtype), device=kwargs["device"])
        result = operation(*args, **kwargs)
        self.launches += not operation.is_view
        self.largest = max([self.largest, *(x.numel() for x in tree_leaves(result) if torch.is_tensor(x))])
        return result


@pytest.fixture
def count(monkeypatch):
    monkeypatch.setattr(functional, "_has_data", lambda _: True)

    def forward_and_backward(length, output_attentions=False, **settings):
        layer, hidden = AFAAttention(128, 4, **settings).to("meta"), torch.empty(1, length, 128, device="meta")
        with Counter() as counter:
            layer(hidden, output_attentions=output_attentions)[0].sum().backward()
        return counter

    return forward_and_backward


def test_the_reference_runs_while_it_fits(count):
    found, reference = count(2048), count(2048, output_attentions=True)
    assert (found.launches, found.waits) == (reference.launches, 0)


@pytest.mark.parametrize(("without_float64", "most_waits"), [((), 1), (("meta",), 12)])
def test_large_tiles_are_few_and_do_not_wait_for_the_host(count, monkeypatch, without_float64, most_waits):
    monkeypatch.setattr(precision, "WITHOUT_FLOAT64", without_float64)
    reference, three_tiles, six_tiles = count(2048), count(4096), count(6144)
    assert reference.launches < three_tiles.launches < 4 * reference.launches
    assert three_tiles.launches < six_tiles.launches
    assert three_tiles.waits == six_tiles.waits <= most_waits
    assert six_tiles.largest <= pairs.ACCELERATOR_PAIRS


@pytest.mark.parametrize(
    ("length", "settings"),
    [
        (2048, {"causal": False}),
        (2048, {"attention_type": "radial_tangential"}),
        (512, {"attention_type": "tensor"}),
        (256, {"attention_type": "separable"}),
    ],
)
def test_the_other_forms_are_not_cut_into_pieces_sized_for_a_cpu(count, length, settings):
    found = count(length, **settings)
    assert found.launches == count(8, **settings).launches
    assert found.waits == 0


@pytest.fixture
def planned_tiles(monkeypatch):
    """Run large tiles, of 10 by 10 pairs for 2 examples and 2 heads, on the CPU, and record their keys and queries."""
    monkeypatch.setattr(functional, "is_accelerator", lambda _: True)
    monkeypatch.setattr(pairs, "CPU_PAIRS", 400)
    found, plan = [], large_tiles._plan_tiles
    monkeypatch.setattr(large_tiles, "_plan_tiles", lambda *args: [found.append(x) or x for x in plan(*args)])
    return found


@pytest.mark.parametrize("average", Average)
@pytest.mark.parametrize("causal", [True, False])
def test_large_tiles_leave_out_far_keys_whatever_the_order_and_the_padding(
    random_dynamics, planned_tiles, causal, average
):
    torch.manual_seed(0)
    dynamics, mask = random_dynamics([4, 8], 3, sharpness=[1, 2]), torch.rand(2, 80) > 0.3
    mask[1, :30] = False
    jitter = torch.rand(2, 80).double() * (torch.arange(80) < 50 if average is Average.TANGENTIAL else 1)
    times = (torch.arange(80) + 4 * jitter).masked_fill(~mask, 1e6 if causal else torch.nan)
    query, key, value = torch.randn(3, 2, 2, 80, 6).double()
    key, value = (x.masked_fill(~mask[:, None, :, None], torch.nan) for x in (key, value))
    arguments = (query, key, value, pairs.Pairs(times, mask, causal), dynamics, "robust")
    expected = functional.dispatch_attention(*arguments, "reference", average)
    torch.testing.assert_close(functional.dispatch_attention(*arguments, "auto", average), expected)
    assert planned_tiles[-1][0].start > 20


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"causal": False},
        {"attention_type": "radial_tangential"},
        {"attention_type": "radial_tangential_norm"},
        {"attention_type": "radial_tangential_norm", "causal": False},
    ],
)
def test_large_tiles_take_linear_time_once_heads_decay(planned_tiles, settings):
    torch.manual_seed(0)
    layer, counts = AFAAttention(4, 2, **settings), []
    layer.dynamics.log_decay.data.fill_(1)
    for length in (100, 400):
        planned_tiles.clear()
        layer(torch.randn(2, length, 4))
        counts.append(sum((keys.stop - keys.start) * (rows.stop - rows.start) for keys, rows in planned_tiles))
    assert 0 < counts[1] <= 5 * counts[0]


@pytest.mark.parametrize("attention_type", ["isotropic", "radial_tangential", "radial_tangential_norm"])
def test_large_tiles_continue_from_a_cache(planned_tiles, attention_type):
    torch.manual_seed(0)
    layer, hidden, cache = AFAAttention(8, 2, attention_type=attention_type), torch.randn(2, 40, 8), AFACache()
    streamed = torch.cat([layer(part, cache=cache)[0] for part in hidden.split(25, 1)], 1)
    torch.testing.assert_close(streamed, layer(hidden, output_attentions=True)[0])
    assert planned_tiles


def test_lags_keep_their_digits_without_float64(monkeypatch):
    times = torch.tensor([[0, 1e7, 1e7 + 0.01, 1e7 + 0.49, 1e7 + 0.51]], dtype=torch.float64)
    expected = pairs.Pairs(times, None, causal=True).lags
    monkeypatch.setattr(pairs, "has_float64", lambda _: False)
    torch.testing.assert_close(pairs.Pairs(times, None, causal=True).lags, expected.float(), atol=1e-7, rtol=1e-6)
