"""Training on ETTh1: every attention type beside transformers' PatchTST, on clean and on damaged contexts.

python -m benchmarks.forecasting.etth1 DATA

Every model gets the same windows, augmentation, optimiser and processor time on one thread, and the learning rate
falls to zero as that time runs out. PatchTST cannot take gaps, so its contexts are interpolated.
"""

import tempfile
import time

import numpy as np
import pandas as pd
import torch
from datasets import Dataset
from transformers import (
    PatchTSTConfig,
    PatchTSTForPrediction,
    PrinterCallback,
    TrainerCallback,
    TrainingArguments,
    set_seed,
)

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, AFATrainer, pretrained_path
from afa_hf.metrics.scores import mean_squared_error
from afa_hf.training.collation import collate_windows
from afa_hf.training.windows import Split, Windows
from benchmarks.common import (
    ETT_CONTEXT,
    ETT_ENDS,
    argument_parser,
    contaminate,
    etth1_windows,
    in_batches,
    load_etth1,
    print_table,
)

HORIZON, BATCH_SIZE, MAX_STEPS = 96, 32, 20_000
# Learning rates. AFA's are the defaults of `afa train`; PatchTST's is the best of three on the validation rows.
MODELS = {
    "isotropic": 3e-3,
    "radial_tangential": 3e-3,
    "radial_tangential_norm": 3e-3,
    "rotary": 3e-3,
    "patchtst": 3e-3,
    "afa-tiny": 3e-4,
}


class TimeBudget(TrainerCallback):
    def __init__(self, seconds: float) -> None:
        self.seconds, self.start = seconds, time.process_time()

    def rate(self, step: int) -> float:
        return min((step + 1) / 30, max(1 - (time.process_time() - self.start) / self.seconds, 0))

    def on_step_end(self, args, state, control, **kwargs) -> None:
        control.should_training_stop = self.rate(state.global_step) == 0


def build(name: str) -> torch.nn.Module:
    if name == "afa-tiny":
        return AFAForTimeSeriesPrediction.from_pretrained(
            pretrained_path(name), season_length=24, prediction_length=HORIZON
        )
    if name != "patchtst":
        return AFAForTimeSeriesPrediction(AFAConfig(attention_type=name, season_length=24, prediction_length=HORIZON))
    # Small enough to converge in the time. Without pooling, the head reads every patch.
    shape = {"d_model": 16, "num_attention_heads": 4, "ffn_dim": 128, "num_hidden_layers": 3, "pooling_type": None}
    patches = {"context_length": ETT_CONTEXT, "prediction_length": HORIZON, "patch_length": 16, "patch_stride": 16}
    return PatchTSTForPrediction(PatchTSTConfig(**shape, **patches, num_input_channels=1, loss="mse"))


def interpolate(context: np.ndarray) -> np.ndarray:
    """A context (T, 1) with gaps filled linearly, and extended back to 512 steps with its mean."""
    steps = np.arange(ETT_CONTEXT - len(context), ETT_CONTEXT)
    observed = np.isfinite(context[:, 0])
    if not observed.any():
        return np.zeros((ETT_CONTEXT, 1))
    known = context[observed, 0]
    return np.interp(np.arange(ETT_CONTEXT), steps[observed], known, left=known.mean())[:, None]


def collate_for_patchtst(windows: list[dict]) -> dict[str, torch.Tensor]:
    filled = [
        {"past_values": interpolate(one["past_values"]), "future_values": one["future_values"]} for one in windows
    ]
    return {name: tensor.float() for name, tensor in collate_windows(filled).items()}


def train(name: str, values: np.ndarray, seed: int, seconds: float, rate: float) -> tuple[torch.nn.Module, int]:
    set_seed(seed)
    model = build(name)
    dataset = Dataset.from_dict({"target": values[: ETT_ENDS["validation"]].T})
    windows = Windows(
        dataset,
        "train",
        size=MAX_STEPS * BATCH_SIZE,
        context_length=ETT_CONTEXT,
        horizon=HORIZON,
        split=Split(0.25, 0),
        seed=seed,
    )
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "per_device_train_batch_size": BATCH_SIZE,
            "learning_rate": rate,
            "weight_decay": 0.01,
            "adam_beta2": 0.98,
        }
        quiet = {"save_strategy": "no", "logging_strategy": "no", "disable_tqdm": True, "use_cpu": True}
        args = TrainingArguments(folder, max_steps=MAX_STEPS, seed=seed, **settings, **quiet)
        trainer = AFATrainer(model, args, collate_for_patchtst if name == "patchtst" else None, train_dataset=windows)
        trainer.remove_callback(PrinterCallback)
        trainer.create_optimizer()
        budget = TimeBudget(seconds)
        trainer.lr_scheduler = torch.optim.lr_scheduler.LambdaLR(trainer.optimizer, budget.rate)
        trainer.add_callback(budget)
        trainer.train()
    return model.eval(), trainer.state.global_step


def score(model: torch.nn.Module, contexts: np.ndarray, targets: np.ndarray) -> float:
    contexts, targets = (windows.swapaxes(1, 2).reshape(-1, windows.shape[1], 1) for windows in (contexts, targets))
    if isinstance(model, PatchTSTForPrediction):
        contexts = np.stack([interpolate(context) for context in contexts]).astype(np.float32)
    return mean_squared_error(in_batches(lambda batch: model(batch).prediction_outputs, contexts, 128), targets)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--seconds", type=float, default=60, help="processor time for each training run")
    parser.add_argument("--learning-rate", type=float, help="instead of each model's own")
    parser.add_argument("--stride", type=int, default=1, help="score every nth window")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)

    values = load_etth1(args.data)
    contexts, targets = etth1_windows(values, args.split, HORIZON, args.stride)
    damaged = contaminate(contexts)
    rows = []
    for name in args.models:
        for seed in args.seeds:
            model, steps = train(name, values, seed, args.seconds, args.learning_rate or MODELS[name])
            errors = {"clean": score(model, contexts, targets), "damaged": score(model, damaged, targets)}
            rows.append({"model": name, "seed": seed, "parameters": model.num_parameters(), "steps": steps, **errors})
            print(rows[-1], flush=True)
    summary = {"steps": "mean", "clean": ["mean", "std"], "damaged": ["mean", "std"]}
    print_table(pd.DataFrame(rows).groupby("model", sort=False).agg(summary).reset_index())
