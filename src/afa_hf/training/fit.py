"""Trains a forecaster on series, keeps the weights that validate best, and saves them."""

import copy
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from datasets import Dataset
from tqdm.auto import tqdm
from transformers import EarlyStoppingCallback, PrinterCallback, TrainerCallback, TrainingArguments, set_seed

from afa_hf.data.corpus import to_dataset
from afa_hf.data.notes import note, warn
from afa_hf.data.series import Series
from afa_hf.data.windows import Windows
from afa_hf.model import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.training.output_folder import PROGRESS, open_progress, publish
from afa_hf.training.run import TrainingRun
from afa_hf.training.setup import build_model
from afa_hf.training.trainer import AFATrainer

VALIDATION_WINDOWS = 256
SCRATCH_RATE, FINE_TUNING_RATE = 3e-3, 3e-4


def train_forecaster(
    series: Sequence[Series],
    horizon: int,
    folder: Path,
    run: TrainingRun,
    *,
    base: AFAForTimeSeriesPrediction | None = None,
    num_future_covariates: int = 0,
    resume: bool = False,
) -> AFAForTimeSeriesPrediction:
    """Train from scratch, or from `base`. The first `num_future_covariates` covariates are known ahead."""
    set_seed(run.seed)
    model = build_model(series, horizon, num_future_covariates, run.split, run.model, base)
    training, validation = make_windows(to_dataset(series), model.config, run)
    description = {"run": run.model_dump(), "config": model.config.to_dict(), "data": _digest(series)}
    last_save = open_progress(folder, description, resume=resume)

    rate = run.learning_rate or (SCRATCH_RATE if base is None else FINE_TUNING_RATE)
    trainer = AFATrainer(
        model, training_arguments(run, folder / PROGRESS, rate), train_dataset=training, eval_dataset=validation
    )
    trainer.remove_callback(PrinterCallback)
    start_weights, start_loss = copy.deepcopy(model.state_dict()), trainer.evaluate()["eval_loss"]
    trainer.add_callback(EarlyStoppingCallback(run.patience))
    trainer.add_callback(_ProgressBar())
    trainer.train(resume_from_checkpoint=str(last_save) if last_save else None)

    state = trainer.state
    if state.best_metric is not None and state.best_metric < start_loss:
        note(
            f"Validation loss fell from {start_loss:.4f} to {state.best_metric:.4f}, at step {state.best_global_step}."
        )
    else:
        model.load_state_dict(start_weights)
        warn(f"Training did not improve on the validation loss of {start_loss:.4f}, so the starting weights are kept.")
    publish(model, folder)
    return model.eval()


def make_windows(dataset: Dataset, config: AFAConfig, run: TrainingRun) -> tuple[Windows, Windows]:
    """The training and validation windows of a run."""
    shared: dict[str, Any] = {
        "context_length": config.context_length,
        "horizon": config.prediction_length,
        "together": config.channel_mixing,
        "num_future_covariates": config.num_future_covariates,
        "split": run.split,
        "augment": run.augment,
        "seed": run.seed,
    }
    return (
        Windows(dataset, "train", size=run.max_steps * run.batch_size, **shared),
        Windows(dataset, "validation", size=VALIDATION_WINDOWS, **shared),
    )


def training_arguments(run: TrainingRun, folder: Path, learning_rate: float) -> TrainingArguments:
    interval = min(run.eval_steps, run.max_steps)
    return TrainingArguments(
        output_dir=str(folder),
        max_steps=run.max_steps,
        per_device_train_batch_size=run.batch_size,
        per_device_eval_batch_size=64,
        learning_rate=learning_rate,
        warmup_steps=min(30, run.max_steps // 10),
        adam_beta2=0.98,
        weight_decay=run.weight_decay,
        eval_strategy="steps",
        eval_steps=interval,
        save_steps=interval,
        logging_steps=interval,
        save_total_limit=2,
        load_best_model_at_end=True,
        restore_callback_states_from_checkpoint=True,
        prediction_loss_only=True,
        disable_tqdm=True,
        # Times need float64, which Apple's GPUs lack.
        use_cpu=not torch.cuda.is_available(),
        dataloader_pin_memory=torch.cuda.is_available(),
        seed=run.seed,
    )


class _ProgressBar(TrainerCallback):
    """One bar on standard error. Trainer's own also prints its logs to standard output, where results go."""

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.bar = tqdm(
            desc="Training", total=state.max_steps, initial=state.global_step, disable=not state.is_world_process_zero
        )

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.bar.update(state.global_step - self.bar.n)

    def on_evaluate(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.bar.set_postfix(validation=f"{kwargs['metrics']['eval_loss']:.4f}")

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.bar.close()


def _digest(series: Sequence[Series]) -> str:
    digest = hashlib.sha256()
    for one in series:
        for array in (one.times, one.values, one.covariates):
            digest.update(array.tobytes())
    return digest.hexdigest()
