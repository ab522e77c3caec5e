"""Fine-tune a forecaster in a plain Accelerate loop, laid out to be copied and changed. It keeps the last weights.

python training/accelerate_loop.py readings.csv runs/tuned --horizon 24
accelerate launch --config_file configs/accelerate/multi_gpu.yaml training/accelerate_loop.py ...
"""

import argparse
import copy
import json
import shutil
from contextlib import nullcontext
from pathlib import Path

import torch
from accelerate import Accelerator
from accelerate.utils import set_seed
from torch import nn
from torch.utils.data import DataLoader, Subset

from afa_hf import AFAForTimeSeriesPrediction, pretrained_path, read_table
from afa_hf.data.columns import find_columns
from afa_hf.data.corpus import to_dataset
from afa_hf.data.series import split_series
from afa_hf.errors import InputError
from afa_hf.hub.output_folder import PROGRESS, last_save, open_progress, publish
from afa_hf.training.calibration import calibrate_bands
from afa_hf.training.collation import collate_windows
from afa_hf.training.fit import FINE_TUNING_RATE, identify_run, make_windows
from afa_hf.training.processes import on_main_process, prefers_cpu
from afa_hf.training.run import load_run
from afa_hf.training.setup import build_model

STEP_FILE = "step.json"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("output", type=Path)
    parser.add_argument("--horizon", type=int, required=True, help="in steps")
    parser.add_argument("--model", help="the checkpoint to start from (default: afa-base)")
    parser.add_argument("--config", action="append", default=[], help="YAML settings, as for `afa train`")
    parser.add_argument("--max-steps", type=int)
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="continue an interrupted run of the same command")
    existing.add_argument("--overwrite", action="store_true", help="replace what an earlier run left in the output")
    return parser.parse_args()


def train(accelerator: Accelerator, args: argparse.Namespace) -> None:
    run = load_run(args.config, max_steps=args.max_steps)
    batch_size = run.device_batch_size(accelerator.num_processes)
    set_seed(run.seed)
    table = read_table(args.file)
    series = split_series(table, find_columns(table))
    base = AFAForTimeSeriesPrediction.from_pretrained(args.model or pretrained_path())
    plain = build_model(series, args.horizon, num_future_covariates=0, split=run.split, settings=run.model, base=base)
    training, validation = make_windows(to_dataset(series), plain.config, run)

    run_id = "loop-" + identify_run(run, plain.config, series, base)
    if not on_main_process(open_progress, args.output, run_id, resume=args.resume, overwrite=args.overwrite):
        accelerator.print(f"The run in {args.output} had already finished.")
        return

    model = copy.deepcopy(plain)  # `prepare` wraps its model, and may shard it
    model, optimizer = accelerator.prepare(model, make_optimizer(model, run.weight_decay))
    start = 0
    if last := on_main_process(last_save, args.output, STEP_FILE):
        accelerator.load_state(str(last))
        start = json.loads((last / STEP_FILE).read_text())["step"]

    # Windows are drawn at random already. With a generator of its own, the loader leaves dropout's draws alone.
    remaining = Subset(training, range(start * run.batch_size, len(training)))
    loader = DataLoader(remaining, batch_size, collate_fn=collate_windows, generator=torch.Generator())
    batches = iter(accelerator.prepare(loader))
    validation_batches = accelerator.prepare(DataLoader(validation, 64, collate_fn=collate_windows))
    for step in range(start + 1, run.max_steps + 1):
        for group in optimizer.param_groups:
            group["lr"] = (run.learning_rate or FINE_TUNING_RATE) * (1 - (step - 1) / run.max_steps)
        backpropagate(accelerator, model, [next(batches) for _ in range(run.gradient_accumulation_steps)])
        accelerator.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        if step % run.eval_steps == 0 or step == run.max_steps:
            accelerator.print(f"step {step}: validation loss {validate(accelerator, model, validation_batches):.4f}")
            save = args.output / PROGRESS / f"checkpoint-{step}"
            accelerator.save_state(str(save))
            on_main_process(complete_save, save, step)

    weights = accelerator.get_state_dict(model)
    on_main_process(plain.load_state_dict, weights)
    on_main_process(calibrate_bands, plain, DataLoader(validation, 64, collate_fn=collate_windows))
    on_main_process(publish, plain, args.output)


def make_optimizer(model: nn.Module, weight_decay: float) -> torch.optim.Optimizer:
    """Weight decay would pull the dynamics' rates and variances towards 1, so only the projections get it."""
    matrices = {module.weight for module in model.modules() if isinstance(module, nn.Linear)}
    return torch.optim.AdamW(
        [
            {"params": [p for p in model.parameters() if p in matrices], "weight_decay": weight_decay},
            {"params": [p for p in model.parameters() if p not in matrices], "weight_decay": 0.0},
        ]
    )


def backpropagate(accelerator: Accelerator, model: nn.Module, batches: list[dict[str, torch.Tensor]]) -> None:
    """Leave the gradient of the mean loss over all the targets that the processes' `batches` hold between them."""
    model.train()
    tallies = []
    for batch in batches:
        with nullcontext() if batch is batches[-1] else accelerator.no_sync(model):
            output = model(**batch)
            accelerator.backward(output.loss_sums.sum())
        tallies.append(tally(output))
    total, count = accelerator.reduce(torch.cat(tallies).sum(0), "sum")
    if not total.isfinite():
        raise FloatingPointError(f"The training loss became {total}. Lower the learning rate.")
    # The processes' gradients have been averaged, not summed.
    factor = accelerator.num_processes / max(count.item(), 1)
    for parameter in model.parameters():
        parameter.grad *= factor


@torch.no_grad()
def validate(accelerator: Accelerator, model: nn.Module, batches: DataLoader) -> float:
    """`gather_for_metrics` drops the repeats that fill up the last batch of each process."""
    model.eval()
    total, count = torch.cat([accelerator.gather_for_metrics(tally(model(**batch))) for batch in batches]).sum(0)
    return (total / count.clamp(min=1)).item()


def tally(output) -> torch.Tensor:
    """Each window's summed loss and number of targets, (windows, 2)."""
    return torch.stack([output.loss_sums.detach(), output.num_targets], 1)


def complete_save(save: Path, step: int) -> None:
    (save / STEP_FILE).write_text(json.dumps({"step": step}))
    for older in set(save.parent.glob("checkpoint-*")) - {save}:
        shutil.rmtree(older)


if __name__ == "__main__":
    accelerator = Accelerator(cpu=prefers_cpu())
    try:
        train(accelerator, parse_arguments())
    except InputError as error:
        raise SystemExit(error.message) from None
    accelerator.end_training()
