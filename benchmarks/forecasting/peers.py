"""Any checkpoints beside Chronos-2, on the same histories, with the CPU time of each.

pip install chronos-forecasting
OMP_NUM_THREADS=1 python -m benchmarks.forecasting.peers DATA [--model M ...] [--split validation] [--damaged]

Hourly and finer series are forecast a day ahead, and slower ones as `HORIZONS` says. The test split is `unseen/`. The
validation split is the last 15% of each series in `corpus/`, which pretraining leaves alone.

Our models get the rows before each origin, through `predict_df`. Chronos-2 gets the latest 2,048 steps of the same
history on an even grid, with NaN in the gaps. Its answers and their CPU time are cached; `--refresh` times it again.
"""

import functools
import hashlib
import logging
import re
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.stats import gmean

from afa_hf import AFAPipeline, pretrained_path
from afa_hf.metrics.scores import DECILES
from benchmarks.common import argument_parser, print_table

PEER, PEER_CONTEXT = "amazon/chronos-2", 2048
# By the step in days: the horizon in steps, and the lag whose differences scale a series' errors.
HORIZONS = {1: (28, 7), 7: (13, 1), 30.44: (12, 12), 91.31: (8, 4), 365.24: (6, 1)}
FIRST_ORIGIN = {"validation": 0.85, "test": 0.5}  # as a share of the series


class Problem(NamedTuple):
    past: pd.DataFrame  # "timestamp", "target", and "place" on the even grid, where the origin is 0
    future: pd.DataFrame
    horizon: int
    scale: float

    def grid(self) -> np.ndarray:
        rows = self.past[self.past["place"] > -PEER_CONTEXT]
        grid = np.full(1 - rows["place"].min(), np.nan, np.float32)
        grid[rows["place"] - 1] = rows["target"]
        return grid


def load_set(path: Path) -> tuple[list[pd.DataFrame], float]:
    """The series of the step that has most readings, each with its rows' places on a grid; and that step in days."""
    by_step: dict[float, list[pd.DataFrame]] = {}
    table = pd.read_parquet(path).dropna().drop_duplicates(["id", "timestamp"]).sort_values("timestamp")
    for _, rows in table.groupby("id", observed=True):
        if len(rows) < 20:
            continue
        elapsed = rows["timestamp"] - rows["timestamp"].iloc[0]
        days = elapsed / pd.Timedelta(days=1) if elapsed.dtype.kind == "m" else elapsed * 365.24
        step = days.diff().median()
        step = min(HORIZONS, key=lambda known: abs(known - step)) if step >= 1 else 1 / round(1 / step)
        rows = rows[["timestamp", "target"]].assign(place=(days / step).round().astype(int))
        by_step.setdefault(step, []).append(rows.astype({"target": float}))
    step = max(by_step, key=lambda step: sum(map(len, by_step[step])))
    return by_step[step], step


def pose(series: list[pd.DataFrame], step: float, split: str, count: int) -> list[Problem]:
    """Up to `count` random origins. A larger count keeps those of a smaller one."""
    horizon, lag = HORIZONS.get(step, 2 * (round(1 / step),))
    rng, problems = np.random.default_rng(0), {}
    for _ in range(20 * count):
        rows = series[index := rng.integers(len(series))]
        row = rng.integers(int(FIRST_ORIGIN[split] * len(rows)), len(rows))
        rows = rows.assign(place=rows["place"] - rows["place"].iloc[row])
        problem = Problem(rows.iloc[: row + 1], rows[rows["place"].between(1, horizon)], horizon, np.nan)
        scale = pd.Series(problem.grid(), dtype=float).diff(lag).abs().mean()
        if scale > 0 and len(problem.future) > horizon / 4:
            problems[index, row] = problem._replace(scale=scale)
        if len(problems) == count:
            break
    return list(problems.values())


def damaged(problem: Problem, seed: int) -> Problem:
    """40% of the history missing at random, and spikes of 5 to 10 standard deviations on 3% of it."""
    rng, past = np.random.default_rng(seed), problem.past
    sizes = rng.uniform(5, 10, len(past)) * rng.choice([-1, 1], len(past)) * np.nanstd(problem.grid())
    past = past.assign(target=past["target"] + sizes * (rng.random(len(past)) < 0.03))
    return problem._replace(past=past[rng.random(len(past)) >= 0.4])


def forecast(pipeline: AFAPipeline, problems: list[Problem]) -> tuple[np.ndarray, float]:
    """The deciles of all future rows, and the CPU seconds."""
    past = pd.concat([each.past[["timestamp", "target"]].assign(id=id) for id, each in enumerate(problems)])
    future = pd.concat([each.future[["timestamp"]].assign(id=id) for id, each in enumerate(problems)])
    start = time.process_time()
    result = pipeline.predict_df(past, future, id_column="id", quantile_levels=DECILES)
    return result[list(map(str, DECILES))].to_numpy(), time.process_time() - start


@functools.cache
def load_peer():
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained(PEER, device_map="cpu")


def forecast_by_peer(problems: list[Problem], cache: Path, refresh: bool) -> tuple[np.ndarray, float]:
    grids, horizon = [problem.grid() for problem in problems], problems[0].horizon
    files = [cache / f"{hashlib.sha256(grid.tobytes()).hexdigest()[:24]}-{horizon}.npz" for grid in grids]
    if wanted := [index for index, file in enumerate(files) if refresh or not file.exists()]:
        cache.mkdir(parents=True, exist_ok=True)
        peer, contexts = load_peer(), [torch.from_numpy(grids[index]) for index in wanted]
        start = time.process_time()
        answers, _ = peer.predict_quantiles(contexts, horizon, list(DECILES), batch_size=16)
        seconds = (time.process_time() - start) / len(wanted)
        for index, answer in zip(wanted, answers, strict=True):
            np.savez(partial := cache / "partial.npz", deciles=answer[0].numpy(), seconds=seconds)
            partial.replace(files[index])
    stored = [dict(np.load(file)) for file in files]
    deciles = [one["deciles"][problem.future["place"] - 1] for one, problem in zip(stored, problems, strict=True)]
    return np.concatenate(deciles), sum(float(one["seconds"]) for one in stored)


def forecast_together(past: pd.DataFrame, future: pd.DataFrame, levels: list[float]) -> np.ndarray:
    """(columns of `future`, H, levels) by the peer's multivariate mode, from wide tables on one even grid."""
    before = past[past.index < future.index[0]].iloc[-PEER_CONTEXT:].astype("float32")
    known = past.loc[past.index.intersection(future.index)].drop(columns=list(future)).astype("float32")
    if len(known):
        inputs = {
            "target": before[list(future)].to_numpy().T,
            "past_covariates": {name: before[name].to_numpy() for name in known},
            "future_covariates": {name: known[name].to_numpy() for name in known},
        }
    else:
        inputs = {"target": before[[*future, *known]].to_numpy().T}
    return load_peer().predict_quantiles([inputs], len(future), levels)[0][0][: future.shape[1]].numpy()


def score(problems: list[Problem], deciles: np.ndarray, seconds: float) -> dict[str, float]:
    future = pd.concat([problem.future.assign(scale=problem.scale) for problem in problems])
    errors = future["target"].to_numpy()[:, None] - deciles
    losses = (errors * (np.array(DECILES) - (errors < 0))).mean(1) / future["scale"]
    return {
        "loss": losses.mean(),
        "first steps": losses[future["place"] <= 3].mean(),
        "MAE": (np.abs(errors[:, DECILES.index(0.5)]) / future["scale"]).mean(),
        "coverage": ((errors[:, 0] >= 0) & (errors[:, -1] <= 0)).mean(),
        "CPU": seconds,
    }


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """Geometric means over the sets, but for the mean coverage."""
    means = {name: "mean" if "coverage" in name else gmean for name in results.select_dtypes("number")}
    groups = pd.concat([results, results.assign(steps="all")]).groupby(["steps", "model"], sort=False)
    return groups.agg(means | {"set": "count"}).rename(columns={"set": "sets"}).reset_index()


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--model", nargs="+", default=[pretrained_path()], help="one or more checkpoints")
    parser.add_argument("--sets", default="", help="only the sets whose names match this pattern")
    parser.add_argument("--origins", type=int, default=32, help="for each set")
    parser.add_argument("--damaged", action="store_true", help="lose 40%% of each history, and put spikes on 3%%")
    parser.add_argument("--cache", type=Path, default=Path("runs/peers"), help="the folder of Chronos-2's answers")
    parser.add_argument("--refresh", action="store_true", help="run Chronos-2 even where its answer is cached")
    parser.add_argument("--output", type=Path, help="a CSV file for the result of each set")
    args = parser.parse_args()
    logging.getLogger("afa_hf").setLevel(logging.ERROR)

    pipelines, rows = {Path(name).name: AFAPipeline.from_pretrained(name) for name in args.model}, []
    for path in sorted((args.data / ("unseen" if args.split == "test" else "corpus")).glob("*.parquet")):
        if not re.search(args.sets, path.stem):
            continue
        series, step = load_set(path)
        problems = pose(series, step, args.split, args.origins)
        problems = [damaged(problem, seed) for seed, problem in enumerate(problems)] if args.damaged else problems
        peer = score(problems, *forecast_by_peer(problems, args.cache, args.refresh))
        for name, pipeline in pipelines.items():
            own = score(problems, *forecast(pipeline, problems))
            labels = {"steps": "hourly or finer" if step < 1 else "daily or slower", "set": path.stem, "model": name}
            coverages = {"coverage": own.pop("coverage"), "peer's coverage": peer["coverage"]}
            rows.append(labels | {measure: own[measure] / peer[measure] for measure in own} | coverages)
    results = pd.DataFrame(rows).sort_values("steps", ascending=False, kind="stable")
    print("Each figure but the coverage of the 80% band is over Chronos-2's. The first steps' loss is that of three.")
    print_table(results)
    print_table(summarise(results))
    if args.output:
        results.to_csv(args.output, index=False, float_format="%.4g")
