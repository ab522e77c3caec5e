"""What damage to a history costs a forecast, with and without cleaning, and what cleaning costs in time.

python -m benchmarks.forecasting.cleaning DATA [--model M] [--split validation] [--slow]

The series and origins are those of `peers.py`: hourly and finer sets a day ahead, or with `--slow` the daily and slower
ones. Each loss and time is over that of the undamaged history without cleaning, as a geometric mean over the sets.
"""

import logging
import re
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.stats import gmean

from afa_hf import AFAPipeline, pretrained_path
from afa_hf.metrics.scores import DECILES
from benchmarks.common import argument_parser, print_table
from benchmarks.forecasting.peers import Problem, load_set, pose, score

LONGEST_HISTORY = 20_000
# Outages and stuck stretches cover a tenth of the history, in runs of this many readings.
RUN_LENGTHS = (12, 72)

Damage = Callable[[Problem, np.random.Generator], pd.DataFrame]


def with_spikes(problem: Problem, rng: np.random.Generator, where: np.ndarray, signs: tuple = (-1, 1)) -> pd.DataFrame:
    """Of 5 to 10 standard deviations."""
    sizes = rng.uniform(5, 10, len(where)) * rng.choice(signs, len(where)) * np.nanstd(problem.grid())
    return problem.past.assign(target=problem.past["target"] + sizes * where)


def in_runs(length: int, rng: np.random.Generator) -> np.ndarray:
    inside = np.zeros(length, bool)
    for start in rng.integers(1, length, 1 + round(0.1 * length / np.mean(RUN_LENGTHS))):
        inside[start : start + min(rng.integers(*RUN_LENGTHS), length // 4)] = True
    return inside


def spikes(problem: Problem, rng: np.random.Generator, signs: tuple = (-1, 1)) -> pd.DataFrame:
    return with_spikes(problem, rng, rng.random(len(problem.past)) < 0.03, signs)


def gaps(problem: Problem, rng: np.random.Generator) -> pd.DataFrame:
    return problem.past[rng.random(len(problem.past)) >= 0.4]


def stuck(problem: Problem, rng: np.random.Generator) -> pd.DataFrame:
    return problem.past.assign(target=problem.past["target"].mask(in_runs(len(problem.past), rng)).ffill())


def from_the_end(problem: Problem) -> np.ndarray:
    return np.arange(len(problem.past))[::-1]


DAMAGES: dict[str, Damage] = {
    "none": lambda problem, rng: problem.past,
    "spikes": spikes,
    "upward spikes": lambda problem, rng: spikes(problem, rng, signs=(1,)),
    "gaps": gaps,
    "both": lambda problem, rng: gaps(problem._replace(past=spikes(problem, rng)), rng),
    "outages": lambda problem, rng: problem.past[~in_runs(len(problem.past), rng)],
    "stuck": stuck,
    "one of the last three": lambda problem, rng: with_spikes(problem, rng, from_the_end(problem) == rng.integers(3)),
    "all of the last three": lambda problem, rng: with_spikes(problem, rng, from_the_end(problem) < 3),
}


def run(pipeline: AFAPipeline, problems: list[Problem], damage: Damage, clean: bool | None) -> dict[str, float]:
    pasts = [damage(problem, np.random.default_rng(seed)) for seed, problem in enumerate(problems)]
    past = pd.concat([rows[["timestamp", "target"]].assign(id=id) for id, rows in enumerate(pasts)])
    future = pd.concat([problem.future[["timestamp"]].assign(id=id) for id, problem in enumerate(problems)])
    start = time.process_time()
    result = pipeline.predict_df(past, future, id_column="id", quantile_levels=DECILES, clean=clean)
    return score(problems, result[list(map(str, DECILES))].to_numpy(), time.process_time() - start)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default=pretrained_path(), help="a checkpoint (default: the shipped one)")
    parser.add_argument("--sets", default="", help="only the sets whose names match this pattern")
    parser.add_argument("--damages", default="", help="only the damages whose names match this pattern")
    parser.add_argument("--origins", type=int, default=16, help="for each set")
    parser.add_argument("--slow", action="store_true", help="the daily and slower sets")
    args = parser.parse_args()
    logging.getLogger("afa_hf").setLevel(logging.ERROR)

    pipeline, rows = AFAPipeline.from_pretrained(args.model), []
    damages = [name for name in DAMAGES if name == "none" or re.search(args.damages, name)]
    for path in sorted((args.data / ("unseen" if args.split == "test" else "corpus")).glob("*.parquet")):
        if not re.search(args.sets, path.stem):
            continue
        series, step = load_set(path)
        if (step >= 1) != args.slow:
            continue
        problems = [
            one._replace(past=one.past.tail(LONGEST_HISTORY)) for one in pose(series, step, args.split, args.origins)
        ]
        if not rows:
            run(pipeline, problems[:1], spikes, True)  # the kernels are built on first use
        results = {
            (name, clean): run(pipeline, problems, DAMAGES[name], clean) for name in damages for clean in (False, None)
        }
        base = results["none", False]
        for (name, clean), own in results.items():
            ratios = {measure: own[measure] / base[measure] for measure in ("loss", "first steps", "CPU")}
            labels = {"set": path.stem, "damage": name, "cleaned": "no" if clean is False else "by default"}
            rows.append(labels | ratios | {"worst set": ratios["loss"], "coverage": own["coverage"]})

    table = pd.DataFrame(rows)
    print("The quantile loss of each set, cleaned by default:")
    by_set = table[table["cleaned"] != "no"].pivot(index="set", columns="damage", values="loss")
    print_table(by_set[damages].reset_index())
    means = {"loss": gmean, "first steps": gmean, "worst set": "max", "coverage": "mean", "CPU": gmean}
    print_table(table.groupby(["damage", "cleaned"], sort=False).agg(means).reset_index())


if __name__ == "__main__":
    main()
