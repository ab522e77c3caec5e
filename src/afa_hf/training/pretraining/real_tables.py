"""The tables of real series that pretraining reads, and the part of each series that it may learn from."""

from pathlib import Path

import pandas as pd

from afa_hf.errors import InputError

# The rest of each series is left for validation.
TRAINING_SHARE = 0.85
MIN_READINGS = 24


def read_series(folder: Path, name: str) -> list[pd.Series]:
    """The series of `<name>.parquet`, a table of `id`, `timestamp` and `target`, each in order and indexed by time."""
    if not (path := folder / f"{name}.parquet").is_file():
        raise InputError(f"This run trains on {path}, which does not exist. Name the folder with --corpus.")
    table = pd.read_parquet(path)
    if not {"id", "timestamp", "target"} <= set(table) or table["timestamp"].dtype.kind != "M":
        raise InputError(f"{path} needs the columns id, timestamp (of dates) and target, but has {list(table)}.")
    table = table.dropna().drop_duplicates(["id", "timestamp"]).sort_values("timestamp", kind="stable")
    groups = table.set_index("timestamp").groupby("id", observed=True)["target"]
    if not (found := [values.astype(float) for _, values in groups if len(values) >= MIN_READINGS]):
        raise InputError(f"No series in {path} has the {MIN_READINGS} readings needed. Leave it out of the recipe.")
    return found
