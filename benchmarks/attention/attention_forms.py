"""Time of an `AFAAttention` layer's forward and backward pass in each form, as ratios to the causal isotropic layer.

python -m benchmarks.attention.attention_forms [--threads N] [--paths kernel plain]

Width 96, 4 heads, float32, uneven times, the layer's initial dynamics. On one thread it takes CPU time; on more it
takes wall time and needs an idle machine.
"""

import argparse
import os
from collections.abc import Callable

import torch

from afa_hf import AFAAttention
from benchmarks.attention.attention_speed import best_times
from benchmarks.common import print_table

WIDTH, HEADS = 96, 4
FORMS = {
    "isotropic": {},
    "norm": {"attention_type": "radial_tangential_norm"},
    "exact": {"attention_type": "radial_tangential"},
    "non_causal": {"causal": False},
}
# (examples, tokens): a training batch of 4,096 tokens, and one example
CASES = [(examples, length) for length in (128, 256, 512, 1024, 2048) for examples in (4096 // length, 1)]
LONG = {"kernel": (8192, 81_920), "plain": (2048, 20_480)}


def step(form: str, examples: int, length: int, decay_time: float | None = None) -> Callable[[], None]:
    torch.manual_seed(0)
    layer = AFAAttention(WIDTH, HEADS, **FORMS[form])
    if decay_time:
        layer.dynamics.log_decay.data.fill_(1 / decay_time).log_()
    hidden = torch.randn(examples, length, WIDTH, requires_grad=True)
    upstream, times = torch.randn_like(hidden), torch.empty(examples, length).double().exponential_().cumsum(1)
    return lambda: torch.autograd.grad(layer(hidden, times)[0], [hidden, *layer.parameters()], upstream)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--paths", nargs="+", choices=LONG, default=list(LONG))
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    for path in args.paths:
        os.environ["AFA_KERNEL"] = str(int(path == "kernel"))
        rows = []
        for examples, length in CASES:
            best = best_times({form: step(form, examples, length) for form in FORMS}, 8 if path == "kernel" else 3)
            ratios = {form: best[form] / best["isotropic"] for form in list(FORMS)[1:]}
            rows.append({"examples": examples, "tokens": length, "isotropic_ms": 1000 * best["isotropic"]} | ratios)
        print(f"{path}: time over the isotropic layer's")
        print_table(rows)

        short, long = LONG[path]
        for form in FORMS:
            best = best_times({str(length): step(form, 1, length, decay_time=16) for length in (short, long)}, 2)
            print(
                f"{form}, decay time 16: {long:,} tokens take {best[str(long)] / best[str(short)]:.1f} times {short:,}"
            )
