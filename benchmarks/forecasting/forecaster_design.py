"""Short runs of afa-base's recipe, with a part left out or changed, scored on the validation part of the corpus.

OMP_NUM_THREADS=1 python -m benchmarks.forecasting.forecaster_design DATA --variants afa-base "no refiner" [--steps 600]
OMP_NUM_THREADS=1 python -m benchmarks.forecasting.forecaster_design DATA --variants afa-base rotary "no attention" \
    --from-scratch --seeds 0 1

Under one seed, all variants see the same batches in the same order.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import pandas as pd
import torch
import yaml

from afa_hf import AFAAttention
from afa_hf.training.pretraining import PretrainingRun
from afa_hf.training.pretraining.forecaster_run import ForecasterTask
from afa_hf.training.pretraining.loop import train_side_by_side
from afa_hf.training.pretraining.real_series import RealSeries
from benchmarks.common import print_table

RECIPE = Path(__file__).parents[2] / "configs/pretrain/afa-base.yaml"


def hide(**changes):
    """An edit of a model, after which its refiner gets each named input changed by a function."""

    def change_inputs(_, arguments):
        *others, inputs = arguments
        return *others, replace(inputs, **{name: change(getattr(inputs, name)) for name, change in changes.items()})

    return lambda model: model.head.refiner.register_forward_pre_hook(change_inputs)


def zero(columns):
    return lambda tensor: tensor.index_fill(-1, torch.arange(tensor.shape[-1])[columns], 0)


def silence_attention(model):
    for module in model.modules():
        if isinstance(module, AFAAttention):
            module.register_forward_hook(lambda _, __, output: (0 * output[0], output[1]))


# Each variant's changes to the model's config and to the run, and an edit of the model.
VARIANTS = {
    "afa-base": {},
    "no refiner": {"model": {"refiner_size": 0}},
    "no analogs": {"edit": hide(has_analog=torch.zeros_like)},
    "no regressions": {"edit": hide(is_available=zero(slice(-4, -2)), forecast_features=zero(slice(3)))},
    "no single readings": {"edit": hide(reading_features=torch.zeros_like, is_available=zero(slice(-4)))},
    "narrower refiner": {"model": {"refiner_size": 128}},
    "deeper": {"model": {"num_hidden_layers": 7}},
    "half the rate": {"rate": 0.5},
    "double the rate": {"rate": 2},
    "rotary": {"model": {"attention_type": "rotary"}},
    "no attention": {"edit": silence_attention},
}


def build(run: PretrainingRun, real: RealSeries, model=(), rate=1, edit=lambda model: None) -> ForecasterTask:
    task = ForecasterTask(replace(run, model=run.model | dict(model), learning_rate=rate * run.learning_rate), real)
    edit(task.model)
    return task


def train_together(run: PretrainingRun, real: RealSeries, names: list[str], folder: Path | None) -> pd.DataFrame:
    source, tasks = build(run, real), {name: build(run, real, **VARIANTS[name]) for name in names}
    seconds, rows = dict(zip(names, train_side_by_side(list(tasks.values()), source), strict=True)), {}
    for name, task in tasks.items():
        with torch.no_grad():
            scores = source.validation_set.summarise(task.model)
        rows[name] = scores | {"seconds": seconds[name], "parameters": task.model.num_parameters()}
        if folder:
            task.model.save_pretrained(folder / f"{name} {run.seed}")
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the data folder, as benchmarks/README.md lays it out")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=["afa-base", "no refiner"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--steps", type=int, default=512)
    parser.add_argument("--from-scratch", action="store_true", help="start from random weights, not afa-small's")
    parser.add_argument("--save", type=Path, help="a folder for the models; one with an edit is saved without it")
    args = parser.parse_args()
    torch.set_flush_denormal(True)

    recipe = PretrainingRun(**yaml.safe_load(RECIPE.read_text())).as_of(0)
    recipe = replace(recipe, steps=args.steps, decay_steps=args.steps // 2, archetype_share=0.0)
    recipe = replace(recipe, start_from=None, learning_rate=0.003) if args.from_scratch else recipe
    real = RealSeries(args.data / "corpus", recipe.corpus)
    for seed in args.seeds:
        table = train_together(replace(recipe, seed=seed), real, args.variants, args.save)
        print(f"\nSeed {seed}: the scaled quantile loss on each kind of history, and the 80% band's coverage")
        print_table(table.reset_index(names="variant"))
