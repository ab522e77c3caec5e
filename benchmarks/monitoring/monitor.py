"""How well `AFAMonitor` finds incidents with its default settings, and what it costs.

OMP_NUM_THREADS=1 python -m benchmarks.monitoring.monitor DATA [--split validation] [--tasks ...]

nab, microsoft  NAB's standard score on labelled series. With `--baselines`, also that of river's HalfSpaceTrees and of
                a rolling z-score, each at the one limit that suits it best on those same series
faults          faults of each kind put into real series, and the 99% band on those series without them
healthy         incidents on generated series with no fault
speed           1,000 sensors, one reading each per update, with a store, after two lengths of history
"""

import logging
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from afa_hf import AFAMonitor
from benchmarks.common import argument_parser, print_table
from benchmarks.monitoring.monitor_cases import (
    faulty_series,
    healthy_series,
    microsoft_windows,
    nab_score,
    nab_windows,
    real_series,
)

Record = tuple[np.ndarray, np.ndarray]  # times and values
QUIET_READINGS = 100  # after a baseline's alarm, since it has no notion of an incident
GRACE = 24  # readings after a fault in which it may still be found
WARM_UP = 200  # readings


def watch(records: Sequence[Record]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The readings and the incidents. The id is the record's place."""
    parts = [pd.DataFrame({"id": id, "timestamp": t, "target": y}) for id, (t, y) in enumerate(records)]
    update = AFAMonitor().update(pd.concat(parts, ignore_index=True), id_column="id")
    return update.readings, update.incidents


def z_scores(values: np.ndarray) -> np.ndarray:
    earlier = pd.Series(values).rolling(1000, min_periods=50)
    return np.nan_to_num(np.abs(values - earlier.mean().shift()) / earlier.std().shift().clip(lower=1e-12))


def half_space_trees(values: np.ndarray) -> np.ndarray:
    from river.anomaly import HalfSpaceTrees

    # It needs its features within known limits, and is given those of the whole series.
    level = (values - values.min()) / (np.ptp(values) or 1.0)
    trees, scores = HalfSpaceTrees(seed=0), []
    for now, before in zip(level.tolist(), np.roll(level, 1).tolist(), strict=True):
        scores.append(trees.score_one(features := {"level": now, "change": (1 + now - before) / 2}))
        trees.learn_one(features)
    return np.array(scores)


def alarms_above(scores: np.ndarray, limit: float) -> np.ndarray:
    alarms, last = np.zeros(len(scores), bool), -np.inf
    for row in np.flatnonzero(scores > limit):
        alarms[row], last = row - last > QUIET_READINGS, row
    return alarms


def labelled(table: pd.DataFrame, windows: dict[str, list[tuple[int, int]]], baselines: bool) -> list[dict]:
    series = {id: (own["timestamp"].to_numpy(), own["target"].to_numpy(float)) for id, own in table.groupby("id")}
    incidents, alarms = watch(list(series.values()))[1], {}
    for place, (id, (times, _)) in enumerate(series.items()):
        detected = incidents.loc[incidents["id"] == place, "detected"].to_numpy()
        alarms[id] = np.isin(np.arange(len(times)), times.searchsorted(detected))
    rows = [{"detector": "AFAMonitor"} | nab_score(alarms, windows)]
    for name, detector in (("rolling z-score", z_scores), ("HalfSpaceTrees", half_space_trees)) if baselines else ():
        scores = {id: detector(values) for id, (_, values) in series.items()}
        limits = np.quantile(np.concatenate(list(scores.values())), 1 - np.geomspace(1e-4, 0.05, 30))
        tried = (nab_score({id: alarms_above(own, limit) for id, own in scores.items()}, windows) for limit in limits)
        rows.append({"detector": name} | max(tried, key=lambda row: row["score"]))
    return rows


def faults(data: Path, split: str) -> pd.DataFrame:
    """A fault is found by the first incident that is detected during it, and judged by that one's last kind."""
    cases, rows = list(faulty_series(data, split)), []
    incidents = watch([(case.times, case.values) for case in cases])[1]
    for id, case in enumerate(cases):
        own = incidents[incidents["id"] == id]
        delays = case.times.searchsorted(own["detected"].to_numpy()) - case.first
        hits = np.flatnonzero((delays >= 0) & (delays <= case.last - case.first + GRACE))
        is_right = len(hits) > 0 and own["kind"].iloc[hits[0]] == case.kind
        found = {"found": len(hits) > 0, "right kind": is_right, "delay": delays[hits[0]] if len(hits) else np.nan}
        rows += [{"kind": kind, "incidents": len(hits) or np.nan} | found for kind in (case.kind, "all")]
    how = {"kind": "size", "found": "mean", "right kind": "mean", "delay": "median", "incidents": "mean"}
    return pd.DataFrame(rows).groupby("kind").agg(how).rename(columns={"kind": "cases"}).reset_index()


def band(data: Path, split: str) -> list[dict]:
    readings, incidents = watch(list(real_series(data, split)))
    later = readings[readings.groupby("id").cumcount() >= WARM_UP]
    held = later["observed"].between(later["lower"], later["upper"]).groupby(later["id"]).mean()
    spread = {"99% band holds": held.mean(), "least": held.min(), "most": held.max()}
    return [{"series": len(held)} | spread | {"real readings per incident": len(readings) / len(incidents)}]


def healthy(split: str) -> list[dict]:
    names, times, values = zip(*healthy_series(split), strict=True)
    readings, incidents = watch(list(zip(times, values, strict=True)))
    counts = incidents["id"].map(names.__getitem__).value_counts().to_dict()
    return [{"readings": len(readings), "per incident": len(readings) / max(len(incidents), 1), "incidents": counts}]


def speed(sensors: int, histories: Sequence[int], updates: int = 256) -> list[dict]:
    """The timed updates span one review of the profiles and several snapshots. The time is by the wall clock."""
    rng, rows, done = np.random.default_rng(0), [], 0
    phases, ids = rng.uniform(0, 2 * np.pi, sensors), np.array([f"sensor {number}" for number in range(sensors)])

    def readings(steps: np.ndarray) -> pd.DataFrame:
        values = 5 * np.sin(steps[:, None] * np.pi / 12 + phases) + rng.normal(size=(len(steps), sensors))
        times = np.datetime64("2024-01-01", "us") + steps.repeat(sensors) * np.timedelta64(1, "h")
        return pd.DataFrame({"id": np.tile(ids, len(steps)), "timestamp": times, "target": values.ravel()})

    with tempfile.TemporaryDirectory() as folder, AFAMonitor(state=(state := Path(folder, "state.db"))) as monitor:
        for history in histories:
            for first in range(done, history, 512):
                monitor.update(readings(np.arange(first, min(first + 512, history))), id_column="id")
            tables, done = [readings(np.array([step])) for step in range(history, history + updates)], history + updates
            start = time.perf_counter()
            for table in tables:
                monitor.update(table, id_column="id")
            rate, size = sensors * updates / (time.perf_counter() - start), state.stat().st_size / sensors / 1000
            rows.append({"history": history, "readings a second": rate, "kB a sensor": size})
    return rows


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--tasks", nargs="+", default=["nab", "microsoft", "faults", "healthy", "speed"])
    parser.add_argument("--baselines", action="store_true")
    parser.add_argument("--sensors", type=int, default=1000)
    parser.add_argument("--histories", type=int, nargs="+", default=[300, 3000], help="in readings of each sensor")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    tasks = {
        "nab": lambda: [labelled(*nab_windows(args.data), args.baselines)],
        "microsoft": lambda: [labelled(*microsoft_windows(args.data), args.baselines)],
        "faults": lambda: [faults(args.data, args.split), band(args.data, args.split)],
        "healthy": lambda: [healthy(args.split)],
        "speed": lambda: [speed(args.sensors, args.histories)],
    }
    for task in args.tasks:
        print(f"\n{task}")
        for table in tasks[task]():
            print_table(table)
