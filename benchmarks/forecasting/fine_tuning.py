"""What fine-tuning gains on real sets: `afa train` with its defaults, beside the stock `Trainer` and LoRA.

python -m benchmarks.forecasting.fine_tuning DATA RESULTS.csv [--model M] [--split validation]

Every method starts from the same model and draws the same windows. It is scored by a `backtest` on the latest tenth of
each series, which `afa train` holds out; with `--split validation` the latest fifth is dropped before all else. The
loss is the mean over series of the weighted quantile loss, divided by that of the starting model on the same readings.

Each result is added to RESULTS.csv as it comes, and a later run does only what that file lacks.
"""

import copy
import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from peft import LoraConfig, get_peft_model
from transformers import PrinterCallback, Trainer, TrainingArguments, set_seed

from afa_hf import AFAForTimeSeriesPrediction, AFAPipeline, backtest, pretrained_path, read_table
from afa_hf.cli.main import main as afa
from afa_hf.data.columns import find_columns
from afa_hf.data.writing import write_table
from afa_hf.hub.checkpoints import TableSettings
from afa_hf.training.collation import collate_windows
from afa_hf.training.corpus import to_dataset
from afa_hf.training.fit import FINE_TUNING_RATE, make_windows
from afa_hf.training.run import TrainingRun
from afa_hf.training.series import training_series
from afa_hf.training.setup import build_model
from benchmarks.common import argument_parser, print_table

# No shipped model was trained on these. Each has its horizon, and they are in order of size.
SETS = {
    "published/uci_air_quality_d.parquet": 7,
    "published/nn5_weekly.parquet": 8,
    "published/bizitobs_l2c_h.parquet": 24,
    "published/tourism_quarterly.parquet": 4,
    "regular/vic_electricity.csv": 48,
    "published/hospital.parquet": 6,
    "published/nn5.parquet": 28,
    "published/tourism_monthly.parquet": 12,
    "regular/ETTh1.csv": 24,
    "published/m4_hourly.parquet": 48,
}
METHODS = ("afa train", "Trainer", "LoRA")
LORA_RATE, FORECASTS, MAX_SCORED_SERIES = 1e-3, 400, 200


def load(path: Path, split: str) -> pd.DataFrame:
    if path.suffix == ".parquet":
        table = pd.read_parquet(path).astype({"id": str})
    else:
        wide = read_table(path)
        wide = wide.set_index(wide.columns[0]).rename_axis("timestamp")
        wide = wide[["Demand"]] if "Demand" in wide else wide
        table = wide.melt(var_name="id", value_name="target", ignore_index=False).reset_index()
    series = table.groupby("id")
    return table[series.cumcount() < series["id"].transform("size") * (0.8 if split == "validation" else 1)]


def by_command(table: pd.DataFrame, horizon: int, start: str, steps: int) -> AFAForTimeSeriesPrediction:
    with tempfile.TemporaryDirectory() as folder:
        table.to_parquet(file := f"{folder}/table.parquet")
        flags = ["--id", "id", "--horizon", str(horizon), "--from", start, "--max-steps", str(steps)]
        if code := afa(["train", file, *flags, "--output", f"{folder}/model"]):
            raise SystemExit(code)
        return AFAForTimeSeriesPrediction.from_pretrained(f"{folder}/model")


def by_trainer(
    table: pd.DataFrame, horizon: int, base: AFAForTimeSeriesPrediction, steps: int, lora: bool
) -> AFAForTimeSeriesPrediction:
    """With the batch and learning rate of `afa train`, or LoRA's usual rate. The last weights are kept."""
    run = TrainingRun(max_steps=steps)
    set_seed(run.seed)
    series, _ = training_series(table, find_columns(table, id="id"), TableSettings())
    model = build_model(series, horizon, 0, run.split, {}, base)
    windows, _ = make_windows(to_dataset(series), model.config, run)
    if lora:
        model = get_peft_model(model, LoraConfig(r=8, target_modules="all-linear", modules_to_save=["dynamics"]))
    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(
            folder,
            max_steps=steps,
            per_device_train_batch_size=run.batch_size,
            learning_rate=LORA_RATE if lora else FINE_TUNING_RATE,
            save_strategy="no",
            disable_tqdm=True,
        )
        trainer = Trainer(model, arguments, collate_windows, windows)
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    return (model.merge_and_unload() if lora else model).eval()


def score(model: AFAForTimeSeriesPrediction, table: pd.DataFrame, horizon: int) -> tuple[float, float, int]:
    """The loss, the coverage and the number of readings."""
    ids = table["id"].unique()
    ids = ids[:: -(-len(ids) // MAX_SCORED_SERIES)]
    options = {"id_column": "id", "prediction_length": horizon, "origins": min(100, -(-FORECASTS // len(ids)))}
    scores = backtest(model, table[table["id"].isin(ids)], by="series", **options).query("method == 'afa'")
    coverage = np.average(scores["coverage_80"], weights=scores["readings"])
    return scores["weighted_quantile_loss"].mean(), coverage, scores["readings"].sum()


def compare(
    tuned: AFAForTimeSeriesPrediction, base: AFAForTimeSeriesPrediction, table: pd.DataFrame, horizon: int
) -> dict:
    base = copy.deepcopy(base)
    base.config.trained_until = tuned.config.trained_until  # so that its origins are the same
    (loss, coverage, count), (before, coverage_before, same) = (score(one, table, horizon) for one in (tuned, base))
    assert count == same
    return {"scored": count, "loss_ratio": loss / before, "coverage_before": coverage_before, "coverage": coverage}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("results", type=Path, help="a CSV file to add to")
    parser.add_argument("--model", default=pretrained_path(), help="the checkpoint to start from")
    parser.add_argument("--sets", nargs="+", choices=[Path(name).stem for name in SETS])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--max-steps", type=int, default=TrainingRun().max_steps)
    args = parser.parse_args()
    logging.disable(logging.WARNING)

    base = AFAPipeline.from_pretrained(args.model, device="cpu").model
    settings = {"model": Path(args.model).name, "split": args.split, "max_steps": args.max_steps}
    rows = pd.read_csv(args.results).to_dict("records") if args.results.exists() else []
    for name, horizon in SETS.items():
        for method in args.methods if Path(name).stem in (args.sets or [Path(name).stem]) else ():
            task = settings | {"set": Path(name).stem, "method": method}
            if any(task.items() <= row.items() for row in rows):
                continue
            table, start = load(args.data / name, args.split), time.process_time()
            if method == "afa train":
                tuned = by_command(table, horizon, args.model, args.max_steps)
            else:
                tuned = by_trainer(table, horizon, base, args.max_steps, lora=method == "LoRA")
            task |= {"readings": len(table), "cpu_seconds": round(time.process_time() - start)}
            rows.append(task | compare(tuned, base, table, horizon))
            write_table(pd.DataFrame(rows), args.results)

    results = pd.DataFrame([row for row in rows if settings.items() <= row.items()]).drop(columns=list(settings))
    print_table(results)
    summary = results.groupby("method").agg({"set": "size", "loss_ratio": ["mean", "max"], "coverage": ["min", "max"]})
    print_table(summary.set_axis(summary.columns.map(" ".join), axis="columns").reset_index())


if __name__ == "__main__":
    main()
