"""Fine-tune a forecaster with Trainer: the steps of `afa train`, laid out to be copied and changed.

python training/finetune.py readings.csv runs/tuned --horizon 24
"""

import argparse

from transformers import EarlyStoppingCallback, TrainingArguments

from afa_hf import AFAForTimeSeriesPrediction, AFATrainer, pretrained_path, read_table
from afa_hf.data.columns import find_columns
from afa_hf.data.corpus import to_dataset
from afa_hf.data.series import split_series
from afa_hf.training.fit import make_windows
from afa_hf.training.run import TrainingRun
from afa_hf.training.setup import build_model

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("file")
parser.add_argument("output")
parser.add_argument("--horizon", type=int, required=True, help="in steps")
parser.add_argument("--model", help="the checkpoint to start from (default: afa-tiny)")
parser.add_argument("--max-steps", type=int, default=300)
args = parser.parse_args()
run = TrainingRun(max_steps=args.max_steps)

table = read_table(args.file)
series = split_series(table, find_columns(table))
base = AFAForTimeSeriesPrediction.from_pretrained(args.model or pretrained_path())
model = build_model(series, args.horizon, num_future_covariates=0, split=run.split, settings={}, base=base)
training, validation = make_windows(to_dataset(series), model.config, run)

interval = min(run.eval_steps, run.max_steps)
trainer = AFATrainer(
    model,
    TrainingArguments(
        args.output,
        max_steps=run.max_steps,
        per_device_train_batch_size=run.batch_size,
        per_device_eval_batch_size=64,
        learning_rate=3e-4,
        eval_strategy="steps",
        eval_steps=interval,
        save_steps=interval,
        save_total_limit=1,
        load_best_model_at_end=True,
    ),
    train_dataset=training,
    eval_dataset=validation,
    callbacks=[EarlyStoppingCallback(run.patience)],
)
trainer.train()
trainer.save_model()
