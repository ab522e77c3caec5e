"""What the benchmark scripts share: arguments, data sets and printing."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from afa_hf import AFAForTimeSeriesPrediction
from afa_hf.metrics.scores import DECILES
from afa_hf.model.quantiles import interpolate_quantiles
from afa_hf.training.augmentation import add_spikes, drop_readings
from afa_hf.training.collation import collate_windows

# ETTh1's standard split: the rows at which each part ends.
ETT_ENDS = {"train": 8640, "validation": 11520, "test": 14400}
ETT_CONTEXT = 512


def argument_parser(description: str, needs_data: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    count = None if needs_data else "?"
    parser.add_argument("data", type=Path, nargs=count, help="the data folder, as benchmarks/README.md lays it out")
    parser.add_argument("--split", choices=["validation", "test"], default="test", help="tune on validation only")
    return parser


def print_table(rows: list[dict] | pd.DataFrame) -> None:
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format, na_rep=""), flush=True)


def deciles(model: AFAForTimeSeriesPrediction, examples: list[dict], batch_size: int = 128) -> list[np.ndarray]:
    """The deciles (H, C, 9) for each example, which holds the model's arguments without a batch axis."""
    order = np.argsort([len(example["past_values"]) for example in examples], kind="stable")
    results: list = [None] * len(examples)
    for start in range(0, len(order), batch_size):
        chosen = order[start : start + batch_size]
        with torch.inference_mode():
            quantiles = model(**collate_windows([examples[index] for index in chosen]), return_loss=False).quantiles
        quantiles = interpolate_quantiles(quantiles, model.config.quantile_levels, DECILES).numpy()
        for index, forecast in zip(chosen, quantiles, strict=True):
            results[index] = forecast[: len(examples[index]["future_values"])]
    return results


def load_etth1(data: Path) -> np.ndarray:
    """(14400, 7), z-scored with the training rows."""
    values = pd.read_csv(data / "regular/ETTh1.csv", index_col=0).to_numpy()[: ETT_ENDS["test"]]
    training = values[: ETT_ENDS["train"]]
    return (values - training.mean(axis=0)) / training.std(axis=0)


def etth1_windows(values: np.ndarray, split: str, horizon: int, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The contexts (windows, 512, 7) and targets (windows, horizon, 7) of every `stride`th origin."""
    start = ETT_ENDS["train" if split == "validation" else "validation"]
    rows = values[start - ETT_CONTEXT : ETT_ENDS[split]]
    windows = np.lib.stride_tricks.sliding_window_view(rows, ETT_CONTEXT + horizon, axis=0)[::stride].swapaxes(1, 2)
    return windows[:, :ETT_CONTEXT], windows[:, ETT_CONTEXT:]


def contaminate(contexts: np.ndarray) -> np.ndarray:
    """Half of the readings missing, and spikes of 5 to 10 deviations on 5%. Every model gets the same damage."""
    rng = np.random.default_rng(0)
    return np.stack([drop_readings(add_spikes(context, 0.05, (5, 10), rng), 0.5, rng) for context in contexts])


def in_batches(forecast: Callable[[torch.Tensor], torch.Tensor], contexts: np.ndarray, size: int = 16) -> np.ndarray:
    with torch.inference_mode():
        return np.concatenate([forecast(torch.tensor(contexts[i : i + size])) for i in range(0, len(contexts), size)])
