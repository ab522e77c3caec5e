"""Every fast path against the float64 reference, in values and all gradients."""

import os
import shutil
from pathlib import Path

import pytest
import torch

from afa_hf import Dynamics, afa_attention
from afa_hf.model.attention import functional
from afa_hf.model.attention.backends import blockwise, fused, segments, tiles
from afa_hf.model.attention.functional import dispatch_attention
from afa_hf.model.attention.pairs import Pairs
from afa_hf.model.native_library import NativeLibrary

CASES = {
    "one token": {"length": 1},
    "awkward length": {"length": 63},
    "several tiles": {"length": 211, "decay": [0, 1e-9, 0.02]},
    "every head decays": {"length": 211, "decay": [0.5, 1, 5]},
    "huge gap": {"length": 130, "gap": 1e5, "decay": [0.01, 0.3, 5]},
    "huge gap, no decay": {"length": 130, "gap": 1e5, "decay": [0, 0, 1e-7]},
    "large sharpness": {"length": 111, "sharpness": [1, 20, 100]},
    "a variance for each key": {"length": 70, "key_var": torch.linspace(0.1, 9, 420).view(2, 3, 70)},
    "a clock for each head": {"length": 70, "clocks": True},
    "heads that are split": {"length": 211, "decay": [1e-3, 1, 5]},
    "decay in float32": {"length": 211, "decay": [0.3, 0.4, 0.5], "process_var": [1, 2, 2]},
    "process noise that dwarfs the rest": {"length": 130, "decay": [0, 1e-3, 0.01], "process_var": [1e4, 1e3, 1e2]},
    "small sharpness": {"length": 70, "decay": [0, 0.05, 0.2], "sharpness": [0.01, 0.1, 0.5]},
    "a width between whole vectors": {"length": 81, "modes": 12},
    "no mask": {"length": 97, "masked": False},
}
PATHS = {
    "kernel": {},
    "plain": {},
    "large tiles": {},
    "large gaussian tiles": {"weighting": "gaussian"},
    "both ways": {"causal": False},
    "gaussian": {"weighting": "gaussian"},
}


def draw(random_dynamics, length, decay=(0, 0.05, 5), gap=1.0, clocks=False, masked=True, modes=5, **fields):
    torch.manual_seed(length)
    steps = 2 * torch.rand(2, length, dtype=torch.float64)
    steps[0, length // 2], steps[1, length // 3] = gap, 0
    times = 1.7e9 + steps.cumsum(1)
    mask = torch.rand(2, length) > (0.3 if masked else -1)
    mask[1, : length // 2] &= not masked  # rows that see no key
    dynamics = random_dynamics(decay, modes, **{"sharpness": [1, 2, 3]} | fields)
    times = times[:, None] * torch.tensor([[1], [2], [0.5]]) if clocks else times
    return torch.randn(3, 2, 3, length, 2 * modes).double(), times, dynamics, mask


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("path", PATHS)
def test_blockwise_matches_the_reference(random_dynamics, monkeypatch, case, path):
    if path == "kernel" and not shutil.which("c++"):
        pytest.skip("no C++ compiler")
    monkeypatch.setenv("AFA_KERNEL", str(int(path == "kernel")))
    assert (fused.load_kernel(torch.ones(1)) is not None) == (path == "kernel")
    monkeypatch.setattr(segments, "MAX_ROWS", 80)
    monkeypatch.setattr(segments, "MIN_FLOAT32_ROWS", 20)
    monkeypatch.setattr(blockwise, "LONG_SEQUENCE", 100)
    monkeypatch.setattr(tiles, "TILE_PAIRS", 1)
    monkeypatch.setattr("afa_hf.model.attention.pairs.CPU_PAIRS", 10_000 if "large" in path else 30_000)
    monkeypatch.setattr(functional, "is_accelerator", lambda _: "large" in path)
    vectors, times, dynamics, mask = draw(random_dynamics, **CASES[case])
    causal, weighting = PATHS[path].get("causal", True), PATHS[path].get("weighting", "robust")
    # A missing reading long before every key has an estimate that grows without bound, so it cannot be compared.
    compared = torch.ones_like(mask) if causal else mask
    upstream = torch.randn_like(vectors[0]) * compared[:, None, :, None]

    def results(dtype, backend):
        inputs = [x.to(dtype).clone().requires_grad_() for x in (*vectors, *dynamics)]
        pairs = Pairs(times, mask | ~compared, causal)
        output = dispatch_attention(*inputs[:3], pairs, Dynamics(*inputs[3:]), weighting, backend)
        return output, *torch.autograd.grad(output, inputs, upstream.to(dtype))

    names = ("output", "query", "key", "value", *Dynamics._fields)
    expected = results(torch.float64, "reference")
    for dtype, tolerance in ((torch.float64, 1e-7), (torch.float32, 2e-4)):
        for name, wanted, found in zip(names, expected, results(dtype, "blockwise"), strict=True):
            # A frequency's gradient sums terms that are each multiplied by their time, and that nearly cancel.
            cancellation = 100 if "gap" in CASES[case] else 5 if "dwarfs" in case and not causal else 1
            slack = cancellation if name == "frequencies" else 1
            assert (found - wanted).abs().max() <= slack * tolerance * (wanted.abs().max() + 0.1), (name, dtype)


@pytest.mark.parametrize("backend", ["reference", "blockwise", "auto"])
@pytest.mark.parametrize("kernel", ["0", "1"])
def test_padding_may_hold_anything(random_dynamics, monkeypatch, backend, kernel):
    monkeypatch.setenv("AFA_KERNEL", kernel)
    vectors, times, dynamics, mask = draw(random_dynamics, 40)
    query, key, value = vectors.float()
    expected = afa_attention(query, key, value, times, dynamics, key_mask=mask, backend="reference")
    key, value = (x.masked_fill(~mask[:, None, :, None], torch.nan) for x in (key, value))
    for padding in (0.0, torch.nan, 1e18):
        padded = times.masked_fill(~mask, padding)
        output = afa_attention(query, key, value, padded, dynamics, key_mask=mask, backend=backend)
        assert output.isfinite().all()
        torch.testing.assert_close(output.transpose(1, 2)[mask], expected.transpose(1, 2)[mask], atol=1e-4, rtol=0)
        assert not output[1, :, :20].any()


def test_a_query_never_sees_a_later_time_when_times_are_out_of_order(random_dynamics):
    vectors, _, dynamics, _ = draw(random_dynamics, 3)
    output = afa_attention(*vectors.float(), torch.tensor([[5.0, 1, 2]] * 2), dynamics, backend="blockwise")
    torch.testing.assert_close(output[:, :, 1], vectors[2, :, :, 1].float())


def test_without_a_compiler_the_plain_path_runs(random_dynamics, monkeypatch, tmp_path):
    monkeypatch.setenv("CXX", str(tmp_path / "no-compiler"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(fused, "KERNEL", NativeLibrary("kernel", fused.SOURCES, fused.check_kernel))
    vectors, times, dynamics, _ = draw(random_dynamics, 5)
    assert fused.load_kernel(vectors.float()) is None
    expected = afa_attention(*vectors, times, dynamics, backend="reference").float()
    torch.testing.assert_close(afa_attention(*vectors.float(), times, dynamics), expected)


def test_clang_builds_a_kernel_that_passes_its_check(monkeypatch, tmp_path, caplog):
    installed = [path for folder in os.get_exec_path() for path in sorted(Path(folder).glob("clang++*"))]
    if not installed:
        pytest.skip("no Clang")
    monkeypatch.setenv("CXX", str(installed[0]))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("AFA_KERNEL", raising=False)
    assert NativeLibrary("kernel", fused.SOURCES, fused.check_kernel).load() is not None, caplog.text


@pytest.mark.parametrize("tensor", ["output", "d_key", "d_parameters"])
def test_the_kernels_check_notices_a_wrong_result(monkeypatch, tensor):
    kernel, call = fused.KERNEL.load(), fused._call
    if kernel is None:
        pytest.skip("no kernel")

    def call_and_spoil(kernel, *tensors):
        call(kernel, *tensors)
        dict(zip(fused.TENSORS, tensors, strict=False)).get(tensor, torch.ones(1)).data.mul_(1.01)

    monkeypatch.setattr(fused, "_call", call_and_spoil)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    with pytest.raises(ArithmeticError, match="differ"):
        fused.check_kernel(kernel)


def test_half_precision_is_kept(random_dynamics):
    vectors, times, dynamics, _ = draw(random_dynamics, 5)
    assert afa_attention(*vectors.bfloat16(), times, dynamics).dtype == torch.bfloat16


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"backend": "flash"}, "Unknown backend"),
        ({"weighting": "huber"}, "Unknown weighting"),
        ({"times": torch.zeros(5)}, r"times must have shape \(2, 5\)"),
        ({"key_mask": torch.ones(2, 4)}, r"key_mask must have shape \(2, 5\)"),
        ({"value": torch.ones(2, 3, 5, 8)}, "share one shape"),
        ({"dynamics": Dynamics(*torch.ones(7, 3))}, r"frequencies must have shape \(3, 5\)"),
    ],
)
def test_bad_arguments_are_named(random_dynamics, change, message):
    (query, key, value), times, dynamics, _ = draw(random_dynamics, 5)
    with pytest.raises(ValueError, match=message):
        afa_attention(**{"query": query, "key": key, "value": value, "times": times, "dynamics": dynamics} | change)
