"""Where a training step's time goes: AFA beside its rotary control, and the share spent drawing windows.

python -m benchmarks.speed.training_speed

afa-tiny's size, batches of 32, context 512, horizon 96. It takes CPU time on one thread.
"""

import os

import numpy as np
import torch
from datasets import Dataset

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, pretrained_path
from afa_hf.training.collation import collate_windows
from afa_hf.training.windows import Windows
from benchmarks.attention.attention_speed import best_times
from benchmarks.common import print_table

torch.set_num_threads(1)
dataset = Dataset.from_dict({"target": np.random.default_rng(0).normal(size=(7, 10_000)).cumsum(1)})
windows = Windows(dataset, "train", size=32, context_length=512, horizon=96)
batch = collate_windows(list(windows))


def training_step(attention_type: str, kernel: bool = True):
    config = AFAConfig.from_pretrained(pretrained_path("afa-tiny"), attention_type=attention_type, season_length=24)
    model = AFAForTimeSeriesPrediction(config).train()
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)

    def run() -> None:
        os.environ["AFA_KERNEL"] = str(int(kernel))
        model(**batch).loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    return run


runs = {"rotary": training_step("rotary"), "AFA": training_step("isotropic")}
runs |= {"AFA without the kernel": training_step("isotropic", False), "data": lambda: collate_windows(list(windows))}
best = best_times(runs, 15)
print_table(
    [{"part": name, "seconds": seconds, "over_rotary": seconds / best["rotary"]} for name, seconds in best.items()]
)
print(f"Drawing windows takes {best['data'] / (best['data'] + best['AFA']):.1%} of a step.")
