"""Trains a forecaster on series, keeps the weights that validate best, calibrates its bands, and saves them."""

import copy
import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from datasets import Dataset, IterableDataset
from safetensors.torch import load_model
from torch.utils.data import DataLoader
from tqdm.auto import tqdm
from transformers import (
    EarlyStoppingCallback,
    PrinterCallback,
    TrainerCallback,
    TrainerState,
    TrainingArguments,
    set_seed,
)
from transformers.trainer import TRAINER_STATE_NAME

from afa_hf.data.notes import note, warn
from afa_hf.hub.card import TrainingReport
from afa_hf.hub.output_folder import PROGRESS, last_save, open_progress, publish
from afa_hf.model import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.training.calibration import calibrate_bands
from afa_hf.training.corpus import to_dataset
from afa_hf.training.holdout import report_holdout
from afa_hf.training.processes import on_main_process, trains_on_cpu
from afa_hf.training.run import TrainingRun
from afa_hf.training.series import TrainingSeries
from afa_hf.training.setup import build_model
from afa_hf.training.stale_marks import UNKNOWN_READINGS, drop_stale_marks, has_marks
from afa_hf.training.streaming import WindowStream
from afa_hf.training.trainer import AFATrainer
from afa_hf.training.windows import Windows

VALIDATION_WINDOWS = 256
SCRATCH_RATE, NEW_BRANCH_RATE, FINE_TUNING_RATE = 3e-3, 2e-3, 3e-4


def train_forecaster(
    series: Sequence[TrainingSeries],
    horizon: int,
    folder: Path,
    run: TrainingRun,
    *,
    base: AFAForTimeSeriesPrediction | None = None,
    num_future_covariates: int = 0,
    resume: bool = False,
    overwrite: bool = False,
    device: str | None = None,
) -> AFAForTimeSeriesPrediction:
    """Train from scratch, or from `base`. The first `num_future_covariates` covariates are known ahead.

    `device` is "cpu" or a kind of accelerator such as "cuda", of which each process takes its own. By default it is
    the accelerator if there is one with float64. `base` is only copied from, so load it on the CPU.
    """
    set_seed(run.seed)
    model = build_model(series, horizon, num_future_covariates, run.split, run.model, base)
    training, validation = make_windows(to_dataset(series), model.config, run)
    rate = run.learning_rate or _default_rate(model, base)
    trainer = AFATrainer(
        model,
        training_arguments(run, folder, rate, device),
        train_dataset=training,
        eval_dataset=validation,
        callbacks=[EarlyStoppingCallback(run.patience), _ProgressBar()],
    )
    trainer.remove_callback(PrinterCallback)
    run_id = identify_run(run, model.config, series, base)
    settings = run.model_dump(include={"validation", "holdout", "augment"}) | {"fine_tuned": base is not None}
    return fit(trainer, run_id, resume=resume, overwrite=overwrite, series=series, settings=settings)


def _default_rate(model: AFAForTimeSeriesPrediction, base: AFAForTimeSeriesPrediction | None) -> float:
    """A branch for covariates or channel mixing that `base` lacks starts from nothing, and needs long steps too."""
    if base is None:
        return SCRATCH_RATE
    return FINE_TUNING_RATE if model.state_dict().keys() <= base.state_dict().keys() else NEW_BRANCH_RATE


def fit(
    trainer: AFATrainer,
    run_id: str,
    *,
    resume: bool = False,
    overwrite: bool = False,
    series: Sequence[TrainingSeries] = (),
    settings: dict[str, Any] | None = None,
) -> AFAForTimeSeriesPrediction:
    """Run a `trainer` that saves whenever it validates, and publish its best weights in its `output_dir`.

    A forecaster's bands are first calibrated on the trainer's `eval_dataset`.
    Killed at any moment, it resumes to the same weights, provided that the `run_id` is the same.
    The model card reports the trainer's settings, any further `settings`, and scores on the holdout of `series`.
    Afterwards the trainer holds the published weights, and `trainer.push_to_hub()` uploads them with that card.
    """
    folder = Path(str(trainer.args.output_dir))
    # Training wraps the trainer's model, and may shard it.
    model: Any = copy.deepcopy(trainer.model)
    drop_stale_marks(model, trainer.train_dataset)
    if not on_main_process(open_progress, folder, run_id, resume=resume, overwrite=overwrite):
        note(f"The run in {folder} had already finished.")
        load_model(model, folder / "model.safetensors")
        trainer.adopt_published(model, folder)
        return model.eval()

    state = _train_to_the_end(trainer, folder)
    start_loss = next(entry["eval_loss"] for entry in state.log_history if "eval_loss" in entry)
    if state.best_metric is not None and state.best_metric < start_loss:
        load_model(model, folder / PROGRESS / f"checkpoint-{state.best_global_step}" / "model.safetensors")
        note(
            f"Validation loss fell from {start_loss:.4f} to {state.best_metric:.4f}, at step {state.best_global_step}."
        )
    else:
        warn(f"Training did not improve on the validation loss of {start_loss:.4f}, so the starting weights are kept.")
    settings = {**(settings or {}), "band_factor": _calibrate(model, trainer)}
    settings = _settings(trainer.args, state) | {"validation_loss_before": start_loss, **settings}
    on_main_process(lambda: publish(model, folder, _report(model, series, settings)))
    trainer.adopt_published(model, folder)
    return model.eval()


def _calibrate(model: AFAForTimeSeriesPrediction, trainer: AFATrainer) -> float:
    """Every process reads all the validation windows, and so finds the same factor."""
    windows: Any = trainer.eval_dataset
    if not isinstance(model, AFAForTimeSeriesPrediction) or isinstance(windows, dict):
        return 1.0
    # With a generator of its own, the loader leaves the caller's random state alone.
    batches = DataLoader(windows, 64, collate_fn=trainer.data_collator, generator=torch.Generator())
    if (factor := calibrate_bands(model, batches)) != 1:
        note(f"Scaled the bands by {factor:.2f}, to suit the validation readings.")
    return factor


def _report(
    model: AFAForTimeSeriesPrediction, series: Sequence[TrainingSeries], settings: dict[str, Any]
) -> TrainingReport:
    if not has_marks(model.config):
        return TrainingReport(settings, scores_note="It is not known which readings were held out, so none is scored.")
    report = report_holdout(model, [one.group for one in series], settings)
    if report.scores and UNKNOWN_READINGS in (model.config.trained_until or ()):
        caveat = "The starting checkpoint does not record what it was trained on, and may have seen these readings."
        return replace(report, scores_note=f"{report.scores_note} {caveat}")
    return report


def _train_to_the_end(trainer: AFATrainer, folder: Path) -> TrainerState:
    save = on_main_process(last_save, folder, TRAINER_STATE_NAME)
    if save is not None:
        state: Any = TrainerState.load_from_json(str(save / TRAINER_STATE_NAME))
        # `Trainer` would carry on past an early stop.
        if state.stateful_callbacks["TrainerControl"]["args"]["should_training_stop"]:
            return state
    trainer.args.output_dir = str(folder / PROGRESS)
    trainer.args.eval_on_start = save is None
    trainer.args.restore_callback_states_from_checkpoint = True
    try:
        trainer.train(resume_from_checkpoint=save and str(save))
    finally:
        trainer.args.output_dir = str(folder)
    return trainer.state


def _settings(args: TrainingArguments, state: TrainerState) -> dict[str, Any]:
    return {
        "steps": state.global_step,
        "batch_size": args.train_batch_size * args.gradient_accumulation_steps * args.world_size,
        **{name: getattr(args, name) for name in ("learning_rate", "weight_decay", "seed")},
        "validation_loss_best": state.best_metric,
    }


def identify_run(
    run: TrainingRun, config: AFAConfig, series: Sequence[TrainingSeries], base: torch.nn.Module | None
) -> str:
    """A hash of all that decides a run's weights. How a step is split does not, so a resumed run may change it."""
    settings = [run.model_dump(exclude={"gradient_accumulation_steps"}), config.to_dict()]
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for one in series:
        for array in (one.times, one.values, one.covariates):
            digest.update(array.tobytes())
        digest.update(str(one.season).encode())
    for weight in base.parameters() if base is not None else ():
        digest.update(weight.detach().float().cpu().numpy().tobytes())
    return digest.hexdigest()


def make_windows(
    dataset: Dataset | IterableDataset, config: AFAConfig, run: TrainingRun
) -> tuple[Windows | WindowStream, Windows]:
    """The training and validation datasets of a run. A window is a stretch of history and the readings after it."""
    shared: dict[str, Any] = {
        "context_length": config.context_length,
        "horizon": config.prediction_length,
        "together": config.channel_mixing,
        "num_future_covariates": config.num_future_covariates,
        "split": run.split,
        "augment": run.augment,
        "seed": run.seed,
        "whole_history": config.whole_history,
    }
    if isinstance(dataset, IterableDataset):
        stream = WindowStream(dataset, **shared)
        return stream, stream.validation(VALIDATION_WINDOWS)
    return (
        Windows(dataset, "train", size=run.max_steps * run.batch_size, **shared),
        Windows(dataset, "validation", size=VALIDATION_WINDOWS, **shared),
    )


def training_arguments(
    run: TrainingRun, folder: Path, learning_rate: float, device: str | None = None
) -> TrainingArguments:
    """The `TrainingArguments` of a run that saves in `folder` whenever it validates, as `fit` requires."""
    use_cpu = trains_on_cpu(device)
    interval = min(run.eval_steps, run.max_steps)
    arguments = TrainingArguments(
        output_dir=str(folder),
        max_steps=run.max_steps,
        gradient_accumulation_steps=run.gradient_accumulation_steps,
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
        prediction_loss_only=True,
        disable_tqdm=True,
        use_cpu=use_cpu,
        dataloader_pin_memory=not use_cpu,
        ddp_find_unused_parameters=False,
        seed=run.seed,
    )
    arguments.per_device_train_batch_size = run.device_batch_size(arguments.world_size)
    return arguments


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
