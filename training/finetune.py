"""Fine-tune a forecaster with Trainer: the steps of `afa train`, laid out to be copied and changed.

python training/finetune.py readings.csv runs/tuned --horizon 24
accelerate launch --config_file configs/accelerate/multi_gpu.yaml training/finetune.py ...
"""

import argparse

from transformers import EarlyStoppingCallback, TrainingArguments, set_seed

from afa_hf import AFAForTimeSeriesPrediction, AFATrainer, pretrained_path, read_table
from afa_hf.data.columns import find_columns
from afa_hf.data.corpus import to_dataset
from afa_hf.data.series import split_series
from afa_hf.errors import InputError
from afa_hf.training.fit import FINE_TUNING_RATE, fit, identify_run, make_windows
from afa_hf.training.processes import prefers_cpu
from afa_hf.training.run import load_run
from afa_hf.training.setup import build_model

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("file")
parser.add_argument("output")
parser.add_argument("--horizon", type=int, required=True, help="in steps")
parser.add_argument("--model", help="the checkpoint to start from (default: afa-base)")
parser.add_argument("--config", action="append", default=[], help="YAML settings, as for `afa train`")
parser.add_argument("--max-steps", type=int)
existing = parser.add_mutually_exclusive_group()
existing.add_argument("--resume", action="store_true", help="continue an interrupted run of the same command")
existing.add_argument("--overwrite", action="store_true", help="replace what an earlier run left in the output")
args = parser.parse_args()
run = load_run(args.config, max_steps=args.max_steps)
set_seed(run.seed)

table = read_table(args.file)
series = split_series(table, find_columns(table))
base = AFAForTimeSeriesPrediction.from_pretrained(args.model or pretrained_path())
model = build_model(series, args.horizon, num_future_covariates=0, split=run.split, settings=run.model, base=base)
training, validation = make_windows(to_dataset(series), model.config, run)

arguments = TrainingArguments(
    args.output,
    max_steps=run.max_steps,
    gradient_accumulation_steps=run.gradient_accumulation_steps,
    per_device_eval_batch_size=64,
    learning_rate=run.learning_rate or FINE_TUNING_RATE,
    weight_decay=run.weight_decay,
    eval_strategy="steps",
    eval_steps=run.eval_steps,
    save_steps=run.eval_steps,
    save_total_limit=2,
    load_best_model_at_end=True,
    use_cpu=prefers_cpu(),
    seed=run.seed,
)
arguments.per_device_train_batch_size = run.device_batch_size(arguments.world_size)
trainer = AFATrainer(
    model, arguments, train_dataset=training, eval_dataset=validation, callbacks=[EarlyStoppingCallback(run.patience)]
)
try:
    fit(trainer, identify_run(run, model.config, series, base), resume=args.resume, overwrite=args.overwrite)
except InputError as error:
    raise SystemExit(error.message) from None
trainer.accelerator.end_training()
