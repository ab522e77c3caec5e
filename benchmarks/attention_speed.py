"""Time and memory of AFA's forward and backward pass, as ratios to PyTorch's fused causal attention.

python benchmarks/attention_speed.py

One example, 4 heads of width 64, float32, uneven times. Run it on an idle machine.
"""

import argparse
import multiprocessing
import os
import resource
import time
from collections.abc import Callable

import torch
from common import print_table
from torch.nn.functional import scaled_dot_product_attention

from afa_hf import Dynamics, afa_attention

HEADS, WIDTH = 4, 64
DECAYS = {"slow": torch.full((HEADS,), 1e-4), "fast": 1 / torch.tensor([8.0, 16, 32, 64])}


def step(length: int, decay: str, path: str) -> Callable[[], None]:
    torch.manual_seed(0)
    vectors = [torch.randn(1, HEADS, length, WIDTH, requires_grad=True) for _ in range(3)]
    upstream, times = torch.randn_like(vectors[0]), torch.empty(1, length).double().exponential_().cumsum(1)
    ones = torch.ones(HEADS)
    fields = (DECAYS[decay], torch.randn(HEADS, WIDTH // 2), 4 * DECAYS[decay], ones, ones, WIDTH * ones, 4 * ones)
    dynamics = Dynamics(*(field.clone().requires_grad_() for field in fields))

    def run() -> None:
        if path == "sdpa":
            torch.autograd.grad(scaled_dot_product_attention(*vectors, is_causal=True), vectors, upstream)
        else:
            os.environ["AFA_KERNEL"] = str(int(path == "kernel"))
            output = afa_attention(*vectors, times, dynamics, backend="blockwise")
            torch.autograd.grad(output, (*vectors, *dynamics), upstream)

    return run


def best_times(runs: dict[str, Callable[[], None]], repeats: int) -> dict[str, float]:
    """Taking turns lets a slow spell of the machine hit every contender alike."""
    best = dict.fromkeys(runs, float("inf"))
    for _ in range(repeats):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def peak_megabytes(length: int, path: str) -> float:
    """How far one step raises a fresh process's peak, inputs and gradients included."""
    step(128, "fast", path)()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    step(length, "fast", path)()
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024  # Linux counts in kilobytes


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter).parse_args()
    rows = []
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for length in (16_384, 65_536):
            rows.append(
                {"tokens": length} | {path: pool.apply(peak_megabytes, (length, path)) for path in ("kernel", "plain")}
            )
    print("Peak megabytes")
    print_table(rows)

    rows = []
    for length, decay, repeats in ((256, "slow", 20), (1024, "slow", 10), (4096, "slow", 4), (16_384, "fast", 2)):
        best = best_times({path: step(length, decay, path) for path in ("sdpa", "kernel", "plain")}, repeats)
        ratios = {path: best[path] / best["sdpa"] for path in ("kernel", "plain")}
        rows.append({"tokens": length, "decay": decay, "sdpa_seconds": best["sdpa"]} | ratios)
    print(f"Time over fused attention's, on {torch.get_num_threads()} threads")
    print_table(rows)

    for path in ("kernel", "plain"):
        best = best_times(
            {str(length): step(length, "fast", path) for length in (16_384, 163_840)}, 2 if path == "kernel" else 1
        )
        print(f"{path}: ten times the tokens take {best['163840'] / best['16384']:.1f} times as long")
