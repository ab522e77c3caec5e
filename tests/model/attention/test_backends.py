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
from afa_hf.model.attention.learned_dynamics import NOISE_FIELDS
from afa_hf.model.attention.pairs import Pairs
from afa_hf.model.attention.radial_tangential import radial_tangential_attention, radial_tangential_norm_attention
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
TOLERANCES = {torch.float64: 1e-7, torch.float32: 2e-4}
PATHS = {
    "kernel": {"dtypes": [torch.float32]},
    "plain": {},
    "large tiles": {},
    "large gaussian tiles": {"weighting": "gaussian"},
    "kernel both ways": {"causal": False, "dtypes": [torch.float32]},
    "large tiles both ways": {"causal": False},
    # These estimates can be 1e27 times the values, which float32 cannot follow in the reference either.
    "large gaussian tiles both ways": {"causal": False, "weighting": "gaussian", "dtypes": [torch.float64]},
}
FORMS = ("isotropic", "norm", "exact")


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


def attend(form, inputs, pairs, weighting, backend):
    """`inputs` are the three vectors, the dynamics, the step, and the four variances across the state."""
    dynamics, step = Dynamics(*inputs[3:10]), inputs[10]
    if form == "isotropic":
        return dispatch_attention(*inputs[:3], pairs, dynamics, weighting, backend)
    if form == "norm":
        return radial_tangential_norm_attention(*inputs[:3], pairs, dynamics, step, weighting, backend)[0]
    tangential = dynamics._replace(**dict(zip(NOISE_FIELDS, inputs[11:], strict=True)))
    return radial_tangential_attention(*inputs[:3], pairs, dynamics, tangential, step, weighting, backend=backend)[0]


@pytest.fixture
def take_path(monkeypatch):
    """Choose a path, with tiles so small that short sequences need several. Returns the backends that then ran."""

    def take(path):
        if "kernel" in path and not shutil.which("c++"):
            pytest.skip("no C++ compiler")
        monkeypatch.setenv("AFA_KERNEL", str(int("kernel" in path)))
        assert (fused.load_kernel(torch.ones(1)) is not None) == ("kernel" in path)
        monkeypatch.setattr(segments, "MAX_ROWS", 80)
        monkeypatch.setattr(segments, "MIN_FLOAT32_ROWS", 20)
        monkeypatch.setattr(blockwise, "LONG_SEQUENCE", 100)
        monkeypatch.setattr(tiles, "TILE_PAIRS", 1)
        monkeypatch.setattr("afa_hf.model.attention.pairs.CPU_PAIRS", 20_000)
        monkeypatch.setattr(functional, "is_accelerator", lambda _: "large" in path)
        ran = set()
        for name in ("fused_attention", "blockwise_attention", "large_tile_attention"):
            backend = getattr(functional, name)
            monkeypatch.setattr(functional, name, lambda *args, name=name, run=backend: ran.add(name) or run(*args))
        return ran

    return take


@pytest.fixture(scope="module")
def references():
    return {}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("form", FORMS)
def test_blockwise_matches_the_reference(random_dynamics, take_path, references, form, case, path):
    ran = take_path(path)
    vectors, times, dynamics, mask = draw(random_dynamics, **CASES[case])
    causal, weighting = PATHS[path].get("causal", True), PATHS[path].get("weighting", "robust")
    mask[:, 0] |= not causal  # long before the first key, a missing reading's estimate would overflow
    across = [1.5 * getattr(dynamics, name) for name in NOISE_FIELDS]
    tensors = (*vectors, *dynamics, torch.tensor([0.25, 0.5, 0.875]), *across)
    upstream = torch.randn_like(vectors[0])

    def results(dtype, backend):
        inputs = [x.to(dtype).clone().requires_grad_() for x in tensors]
        output = attend(form, inputs, Pairs(times, mask, causal), weighting, backend)
        return output.detach(), *torch.autograd.grad(output, inputs, upstream.to(dtype), materialize_grads=True)

    problem = (form, case, causal, weighting)
    expected = references[problem] = references.get(problem) or results(torch.float64, "reference")
    names = ("output", "query", "key", "value", *Dynamics._fields, "step", *NOISE_FIELDS)
    has_gap = "gap" in CASES[case]
    for dtype in PATHS[path].get("dtypes", TOLERANCES):
        # These two gradients sum terms that are multiplied by the times or their squares, and that nearly cancel.
        slack = {
            "frequencies": 100 if has_gap else 5 if "dwarfs" in case and not causal else 1,
            "decay": 100 if has_gap and dtype == torch.float64 and form != "isotropic" else 1,
        }
        for name, wanted, found in zip(names, expected, results(dtype, "blockwise"), strict=True):
            error = ((found - wanted).abs().max() / (wanted.abs().max() + 0.1)).item()
            assert error <= slack.get(name, 1) * TOLERANCES[dtype], (name, dtype)
    backends = {"kernel": "fused_attention", "plain": "blockwise_attention", "large": "large_tile_attention"}
    assert backends[path.split()[0]] in ran or case == "one token"


@pytest.mark.parametrize("path", ["kernel", "plain", "large tiles", "kernel both ways", "large tiles both ways"])
@pytest.mark.parametrize("form", FORMS)
def test_a_far_key_that_outweighs_the_near_ones_is_not_skipped(random_dynamics, take_path, form, path):
    """Keys of very different lengths and variances, where a fixed number of decay times would be too short a reach."""
    take_path(path)
    fields = {"key_var": torch.logspace(-6, 6, 1200).flip(0).view(200, 2, 3).permute(1, 2, 0)}
    vectors, times, dynamics, mask = draw(random_dynamics, 200, decay=[0.3, 0.3, 0.3], sharpness=[0.6, 1, 3], **fields)
    vectors[1] *= torch.logspace(3, -9, 200)[:, None]
    vectors[0, :, :, 7] = vectors[1, :, :, 9] = vectors[2, :, :, 11] = 0
    mask[:, 0] = True
    tensors = (*vectors, *dynamics, torch.full((3,), 0.5), *(getattr(dynamics, name) for name in NOISE_FIELDS))
    pairs = Pairs(times, mask, PATHS[path].get("causal", True))
    expected = attend(form, [x.float() for x in tensors], pairs, "robust", "reference")
    found = attend(form, [x.float() for x in tensors], pairs, "robust", "blockwise")
    assert ((found - expected).norm(dim=-1) <= 1e-3 * (expected.norm(dim=-1) + 0.1)).all()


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


def test_keys_merged_into_their_mean_change_only_the_rounding(random_dynamics, take_path):
    """With little process noise, the far keys together hold most of the weight."""
    take_path("kernel")
    vectors, times, dynamics, mask = draw(random_dynamics, 600, (0.07, 0.2, 1), process_var=[0.01] * 3)
    expected = afa_attention(*vectors, times, dynamics, key_mask=mask, backend="reference")
    found = afa_attention(*vectors.float(), times, dynamics, key_mask=mask, backend="blockwise")
    torch.testing.assert_close(found.double(), expected, rtol=0, atol=3e-6)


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
    kernel, call = fused.KERNEL.load(), fused._Call.run
    if kernel is None:
        pytest.skip("no kernel")

    def call_and_spoil(self, *tensors):
        call(self, *tensors)
        dict(zip(fused.TENSORS, tensors, strict=False)).get(tensor, torch.ones(1)).data.mul_(1.01)

    monkeypatch.setattr(fused._Call, "run", call_and_spoil)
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
