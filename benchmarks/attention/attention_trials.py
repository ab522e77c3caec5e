"""AFA against rotary attention, and against variants of itself, pretrained at equal size and steps.

python -m benchmarks.attention.attention_trials DATA --split validation

Under one seed all variants see the same batches in the same order.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import torch

from afa_hf import AFAForTimeSeriesPrediction
from afa_hf.model.quantiles import pinball_loss
from afa_hf.training.augmentation import add_spikes
from afa_hf.training.collation import collate_windows
from afa_hf.training.pretraining.forecaster_run import ForecasterTask, PretrainingRun
from afa_hf.training.pretraining.loop import train_side_by_side
from afa_hf.training.synthetic import draw_example
from benchmarks.attention.attention_variants import SIZE, VARIANTS
from benchmarks.common import argument_parser, print_table
from benchmarks.forecasting import zero_shot

HELD_OUT_SEED, HELD_OUT = 10_000, 1200


def train_together(names: list[str], run: PretrainingRun) -> tuple[dict[str, AFAForTimeSeriesPrediction], dict]:
    """The trained models, and the CPU seconds that each took."""
    tasks = {name: ForecasterTask(run) for name in names}
    for name, task in tasks.items():
        torch.manual_seed(run.seed)
        task.model = VARIANTS[name]()
    seconds = train_side_by_side(list(tasks.values()), ForecasterTask(run))
    return {name: task.model for name, task in tasks.items()}, dict(zip(names, seconds, strict=True))


def held_out_sets() -> dict[str, list[dict]]:
    """Unseen synthetic series. The contaminated ones are the regular ones with spikes on 5% of their context."""
    examples = sorted((draw_example((HELD_OUT_SEED, i)) for i in range(HELD_OUT)), key=lambda e: len(e["past_times"]))
    sets: dict[str, list[dict]] = {"regular": [], "uneven": []}
    for example in examples:
        if len(example["past_times"]) >= 12 and example["past_values"].std() > 0:
            sets["regular" if (np.diff(example["past_times"]) == 1).all() else "uneven"].append(example)
    rng = np.random.default_rng(0)
    spiked = [add_spikes(example["past_values"], 0.05, (5, 10), rng) for example in sets["regular"]]
    return sets | {"contaminated": [e | {"past_values": x} for e, x in zip(sets["regular"], spiked, strict=True)]}


@torch.inference_mode()
def synthetic_loss(model: AFAForTimeSeriesPrediction, examples: list[dict]) -> float:
    """The geometric mean over series of the pinball loss. Ratios of it do not depend on any series' unit."""
    losses = []
    for start in range(0, len(examples), 64):
        batch = collate_windows(examples[start : start + 64])
        quantiles, targets = model(**batch, return_loss=False).quantiles, batch["future_values"]
        losses.append(pinball_loss(quantiles, targets, model.config.quantile_levels).sum((1, 2)))
    return torch.cat(losses).log().mean().exp().item()


def score(model: AFAForTimeSeriesPrediction, synthetic: dict[str, list[dict]], data: Path, split: str) -> dict:
    return {name: synthetic_loss(model, examples) for name, examples in synthetic.items()} | {
        "M3, Tourism": zero_shot.competitions(model, split)[-1]["mase_ratio"],
        "M4 hourly": zero_shot.m4_hourly(model, data, split)["mase"],
        "irregular": zero_shot.irregular(model, data, split)[-1]["mae_ratio"],
        "ETTh1": zero_shot.etth1(model, data, split, 96, stride=47)["mse"],
        "ETTh1 damaged": zero_shot.etth1(model, data, split, 96, stride=47, damaged=True)["mse"],
    }


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS), help="the first is the base")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--steps", type=int, default=400)
    args = parser.parse_args()
    torch.set_flush_denormal(True)
    synthetic, ratios = held_out_sets(), []
    for seed in args.seeds:
        run = PretrainingRun(args.steps, decay_steps=args.steps // 2, model=SIZE, seed=seed, batch_size=32)
        models, seconds = train_together(args.variants, run)
        table = pd.DataFrame({name: score(model, synthetic, args.data, args.split) for name, model in models.items()}).T
        table["seconds"] = pd.Series(seconds)
        print(f"\nSeed {seed}")
        print_table(table.assign(parameters=[model.num_parameters() for model in models.values()]).reset_index())
        ratios.append(table / table.iloc[0])
    by_variant = pd.concat(ratios).groupby(level=0, sort=False)
    for title, table in (("Mean", by_variant.mean()), ("Standard deviation", by_variant.std())):
        print(f"\n{title} over seeds of the ratio to {args.variants[0]}")
        print_table(table.reset_index())
