"""Time and memory of AFA's forward and backward pass, as ratios to PyTorch's fused causal attention.

python -m benchmarks.attention.attention_speed [--threads N]

4 heads, float32, uneven times. On one thread it takes CPU time; on more it takes wall time and needs an idle machine.
"""

import argparse
import multiprocessing
import os
import resource
import time
from collections.abc import Callable

import torch
from torch.nn.functional import scaled_dot_product_attention

from afa_hf import Dynamics, afa_attention
from benchmarks.common import print_table

HEADS = 4
DECAYS = {"slow": torch.full((HEADS,), 1e-4), "fast": 1 / torch.tensor([8.0, 16, 32, 64])}
# (examples, tokens, width of a head, decay, repeats): first at the sizes of our models, then one long example
CASES = [(32, length, width, "slow", 8) for width in (24, 32) for length in (16, 64, 128, 256)]
CASES += [(1, length, width, "slow", 40) for width in (24, 64) for length in (128, 256)]
CASES += [(1, length, width, "slow", 5) for width in (24, 64) for length in (1024, 4096)]
CASES += [(1, 16_384, 64, "fast", 1)]


def step(length: int, decay: str, path: str, examples: int = 1, width: int = 64) -> Callable[[], None]:
    torch.manual_seed(0)
    vectors = [torch.randn(examples, HEADS, length, width, requires_grad=True) for _ in range(3)]
    upstream, times = torch.randn_like(vectors[0]), torch.empty(examples, length).double().exponential_().cumsum(1)
    ones = torch.ones(HEADS)
    fields = (DECAYS[decay], torch.randn(HEADS, width // 2), 4 * DECAYS[decay], ones, ones, width * ones, 4 * ones)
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
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    best = dict.fromkeys(runs, float("inf"))
    for _ in range(repeats):
        for name, run in runs.items():
            start = clock()
            run()
            best[name] = min(best[name], clock() - start)
    return best


def peak_megabytes(length: int, path: str) -> float:
    """How far one step raises a fresh process's peak, inputs and gradients included."""
    step(128, "fast", path)()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    step(length, "fast", path)()
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024  # Linux counts in kilobytes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--threads", type=int, default=1)
    torch.set_num_threads(parser.parse_args().threads)
    rows = []
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for length in (16_384, 65_536):
            rows.append(
                {"tokens": length} | {path: pool.apply(peak_megabytes, (length, path)) for path in ("kernel", "plain")}
            )
    print("Peak megabytes")
    print_table(rows)

    rows = []
    for examples, length, width, decay, repeats in CASES:
        runs = {path: step(length, decay, path, examples, width) for path in ("sdpa", "kernel", "plain")}
        best = best_times(runs, repeats)
        ratios = {path: best[path] / best["sdpa"] for path in ("kernel", "plain")}
        case = {"examples": examples, "tokens": length, "width": width, "decay": decay}
        rows.append(case | {"sdpa_seconds": best["sdpa"]} | ratios)
    print(f"Time over fused attention's, on {torch.get_num_threads()} threads")
    print_table(rows)

    for path in ("kernel", "plain"):
        best = best_times({str(length): step(length, "fast", path) for length in (16_384, 163_840)}, 2)
        print(f"{path}: ten times the tokens take {best['163840'] / best['16384']:.1f} times as long")
