"""An untuned model on four sets of unevenly timed series, over the best naive rule for each set.

python -m benchmarks.forecasting.irregular DATA [--model M] [--split validation]

Each series' last fifth, at most 24 readings, is forecast at its own times; a series of over 200 readings from four such
origins. Its MAE is divided by its past's mean absolute deviation from the median, and capped at 10. With
`--split validation` those readings are dropped first.

The variable stars have periods shorter than their gaps, so no naive rule suits them. They also get the astronomers'
usual method: the best period of a Lomb-Scargle periodogram, and a few harmonics fitted to it.
"""

import logging

import numpy as np
import pandas as pd
from scipy.signal import lombscargle
from scipy.stats import gmean

from afa_hf import AFAPipeline, pretrained_path
from benchmarks.common import argument_parser, print_table

SETS = ("sfbay", "labs", "animal_tracks", "rrlyrae")
RULES = {"last": lambda past: past[-1], "median of ten": lambda past: np.median(past[-10:]), "median": np.median}

# RR Lyrae stars pulse with periods between these, in days.
STAR_PERIODS, STAR_HARMONICS, STAR_CANDIDATES = (0.2, 1.2), 3, 10


def periodogram_forecast(times: np.ndarray, values: np.ndarray, future_times: np.ndarray) -> np.ndarray:
    """Of the periodogram's highest peaks, the one whose harmonics fit best. The daily aliases make the first unsure."""
    times, future_times, mean = times - times[-1], future_times - times[-1], values.mean()
    step = 2 * np.pi / (5 * np.ptp(times))
    grid = np.arange(2 * np.pi / STAR_PERIODS[1], 2 * np.pi / STAR_PERIODS[0], step)
    power = lombscargle(times, values - mean, grid)
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    highest = grid[peaks[np.argsort(power[peaks])[-STAR_CANDIDATES:]]]
    frequencies = (highest[:, None] + step * np.linspace(-1, 1, 21)).ravel()

    def waves(at: np.ndarray) -> np.ndarray:
        angles = frequencies[:, None, None] * at[:, None] * np.arange(1, STAR_HARMONICS + 1)
        return np.concatenate([np.ones_like(angles[..., :1]), np.cos(angles), np.sin(angles)], -1)

    design = waves(times)
    ridge = 0.1 * np.eye(design.shape[-1])  # keeps the curve in bounds at phases without readings
    weights = np.linalg.solve(design.mT @ design + ridge, design.mT @ (values - mean)[:, None])
    best = np.square((design @ weights)[..., 0] + mean - values).sum(1).argmin()
    return mean + (waves(future_times)[best] @ weights[best])[:, 0]


def origins(count: int) -> tuple[list[int], int]:
    """How many readings precede each forecast, and how many each forecasts."""
    horizon = max(1, min(24, count // 5))
    return [count - back * horizon for back in range(4 if count > 200 else 1, 0, -1)], horizon


def score_set(pipeline: AFAPipeline, table: pd.DataFrame, split: str, stride: int, periodogram: bool) -> dict:
    table = table.dropna(subset="target").sort_values(["id", "timestamp"], kind="stable", ignore_index=True)
    values, pasts, futures = table["target"].to_numpy(float), [], []
    for rows in list(table.groupby("id", observed=True).indices.values())[::stride]:
        rows = rows if split == "test" else rows[: origins(len(rows))[0][0]]
        starts, horizon = origins(len(rows))
        for start in starts:
            if np.ptp(values[rows[:start]]) > 0:
                pasts.append(rows[:start])
                futures.append(rows[start : start + horizon])

    def joined(parts: list[np.ndarray]) -> pd.DataFrame:
        ids = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        return table.loc[np.concatenate(parts), ["timestamp", "target"]].assign(id=ids)

    future = joined(futures)
    truth, ids = future.pop("target").to_numpy(float), future["id"].to_numpy()
    result = pipeline.predict_df(joined(pasts), future, id_column="id")
    scales = np.array([np.abs(values[rows] - np.median(values[rows])).mean() for rows in pasts])

    def error(forecast: np.ndarray) -> float:
        return (np.bincount(ids, np.abs(forecast - truth)) / np.bincount(ids) / scales).clip(max=10).mean()

    naive = {name: error(np.array([rule(values[rows]) for rows in pasts])[ids]) for name, rule in RULES.items()}
    best = min(naive, key=naive.get)
    inside = (result["0.1"].to_numpy() <= truth) & (truth <= result["0.9"].to_numpy())
    ratio = error(result["predictions"].to_numpy()) / naive[best]
    scores = {"best rule": best, "ratio": ratio, "coverage": inside.mean()}
    if periodogram:
        times, pairs = table["timestamp"].to_numpy(float), zip(pasts, futures, strict=True)
        curves = [periodogram_forecast(times[past], values[past], times[later]) for past, later in pairs]
        scores["periodogram's ratio"] = error(np.concatenate(curves)) / naive[best]
    return scores


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default=pretrained_path(), help="a checkpoint (default: the shipped one)")
    parser.add_argument("--no-periodogram", action="store_true", help="skip the stars' slow baseline")
    args = parser.parse_args()
    logging.getLogger("afa_hf").setLevel(logging.ERROR)
    pipeline, rows = AFAPipeline.from_pretrained(args.model), []
    for name in SETS:
        table = pd.read_parquet(args.data / f"irregular/{name}.parquet")
        stride = 1 if args.split == "test" else max(1, table["id"].nunique() // 400)
        periodogram = name == "rrlyrae" and not args.no_periodogram
        rows.append({"set": name} | score_set(pipeline, table, args.split, stride, periodogram))
    print_table([*rows, {"set": "geometric mean", "ratio": gmean([row["ratio"] for row in rows])}])
