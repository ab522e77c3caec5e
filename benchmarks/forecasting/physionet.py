"""PhysioNet 2012: from the first 24 hours of an intensive-care stay, predict every later reading of its 41 variables.

python -m benchmarks.forecasting.physionet DATA [--attention-types isotropic rotary] [--split validation]

The model is trained as `afa train --from scratch --config configs/train/sparse_channels.yaml` would, on the training
stays. Errors follow t-PatchGNN: each variable is scaled to its range over the training and validation stays, and errors
are averaged within each variable, then over the variables.
"""

import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri

from afa_hf.data.columns import Columns
from afa_hf.hub.checkpoints import TableSettings
from afa_hf.model.quantiles import values_at_scores
from afa_hf.training.collation import collate_windows
from afa_hf.training.fit import train_forecaster
from afa_hf.training.run import load_run
from afa_hf.training.series import training_series
from benchmarks.common import argument_parser, print_table

SEEN_HOURS, HORIZON = 24, 36
RECIPE = Path(__file__).parents[2] / "configs/train/sparse_channels.yaml"


def stays(wide: pd.DataFrame) -> list[dict[str, np.ndarray]]:
    """Each stay that has readings on both sides of the 24th hour, in the model's argument names."""
    times, values, found = wide.index.get_level_values("timestamp").to_numpy(float), wide.to_numpy(float), []
    for rows in wide.groupby(level="record", observed=True).indices.values():
        past, future = rows[times[rows] < SEEN_HOURS], rows[times[rows] >= SEEN_HOURS]
        if len(past) and len(future):
            found.append({"past_values": values[past], "past_times": times[past]})
            found[-1] |= {"future_values": values[future], "future_times": times[future]}
    return sorted(found, key=lambda stay: len(stay["future_times"]))


@torch.inference_mode()
def forecasts(model, examples: list[dict]) -> dict[str, np.ndarray]:
    """The median and the mean at every later time, (times, variables)."""
    scores, parts = torch.from_numpy(ndtri((np.arange(16) + 0.5) / 16)), []
    for first in range(0, len(examples), 32):
        batch = collate_windows(examples[first : first + 32])
        output, rows = model(**batch, return_loss=False), ~batch["future_times"].isnan()
        mean = values_at_scores(output.quantiles[rows], model.config.quantile_levels, scores).mean(-1)
        parts.append(torch.stack([output.prediction_outputs[rows], mean]))
    return dict(zip(("median", "mean"), torch.cat(parts, 1).numpy(), strict=True))


def last_values(examples: list[dict], fallback: pd.Series) -> np.ndarray:
    latest = [pd.DataFrame(stay["past_values"]).ffill().to_numpy()[-1] for stay in examples]
    latest = np.where(np.isnan(latest), fallback.to_numpy(), latest)
    return latest.repeat([len(stay["future_times"]) for stay in examples], axis=0)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--attention-types", nargs="+", default=["isotropic", "rotary"])
    parser.add_argument("--max-steps", type=int)
    args = parser.parse_args()
    logging.getLogger("afa_hf").setLevel(logging.ERROR)

    table = pd.read_parquet(args.data / "irregular/physionet2012.parquet")
    wide = table.pivot_table("target", ["split", "record", "timestamp"], "variable", observed=True).rename(columns=str)
    known = wide.drop(index="test", level="split")
    ranges = (known.max() - known.min()).replace(0, 1).to_numpy()
    examples = stays(wide.loc["test" if args.split == "test" else "val"])
    truth = np.concatenate([stay["future_values"] for stay in examples])

    def report(name: str, forecast: np.ndarray, **more: float) -> None:
        errors = pd.DataFrame((forecast - truth) / ranges)
        scores = {"MSE (1e-3)": 1e3 * (errors**2).mean().mean(), "MAE (1e-2)": 1e2 * errors.abs().mean().mean()}
        print_table([{"method": name, **scores, **more}])

    report("last value", last_values(examples, wide.loc["train"].mean()))
    columns = Columns("timestamp", tuple(wide.columns), "record")
    series, _ = training_series(wide.loc["train"].reset_index(), columns, TableSettings(), season="none", kind="level")
    for attention_type in args.attention_types:
        run, start = load_run([RECIPE], max_steps=args.max_steps), time.process_time()
        run.model["attention_type"] = attention_type
        with tempfile.TemporaryDirectory() as folder:
            model = train_forecaster(series, HORIZON, Path(folder), run)
        minutes = (time.process_time() - start) / 60
        for name, forecast in forecasts(model, examples).items():
            report(f"{attention_type}, {name}", forecast, minutes=minutes)
