"""Reads a `datasets` dataset, from a folder or the Hub, as one flat table."""

from pathlib import Path
from typing import Any

import pandas as pd

from afa_hf.data.layouts import as_table
from afa_hf.data.limits import MAX_ROWS, check_limit
from afa_hf.data.notes import note
from afa_hf.errors import InputError

_FILE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".json", ".jsonl", ".parquet", ".xlsx", ".gz", ".bz2", ".xz", ".zip"}


def names_a_dataset(name: str) -> bool:
    """Whether `name` is a folder or reads as a Hub id. A mistyped file name must not be sent to the Hub."""
    path = Path(name).expanduser()
    if path.exists():
        return path.is_dir()
    is_hub_id = len(path.parts) == 2 and not path.is_absolute() and not name.startswith(".")
    return is_hub_id and not path.parent.exists() and path.suffix.lower() not in _FILE_SUFFIXES


def read_dataset(
    name: str,
    *,
    subset: str | None = None,
    split: str | None = None,
    id_column: str | None = None,
    freq: str | None = None,
) -> tuple[pd.DataFrame, str | None]:
    """One row for each reading, and the id column if that is known. `freq` is for rows that give only a start."""
    dataset = _choose_split(_load(name, subset), name, split)
    check_limit(len(dataset), MAX_ROWS, "rows", "Choose a smaller subset or split.")
    return as_table(dataset, id_column, freq)


def _load(name: str, subset: str | None) -> Any:
    import datasets
    from datasets.exceptions import DatasetsError

    from afa_hf.hub.hub_errors import explain_hub_errors

    folder = Path(name).expanduser()
    try:
        if any((folder / marker).is_file() for marker in ("state.json", "dataset_dict.json")):
            if subset is not None:
                raise InputError("a folder from save_to_disk has no subsets. Leave --subset out.")
            return datasets.load_from_disk(str(folder))
        if folder.is_dir():
            return datasets.load_dataset(str(folder.resolve()), subset)
        with explain_hub_errors(name, "there is no such file or folder, nor could the Hub supply it"):
            return datasets.load_dataset(name, subset)
    except (DatasetsError, OSError, RuntimeError, ValueError) as error:
        reason = str(error).partition("\nExample of usage")[0].replace("\n", " ").rstrip(".")
        raise InputError(f"Cannot read the dataset {name}: {reason}. {_cure(error)}".rstrip()) from error


def _cure(error: Exception) -> str:
    if isinstance(error, ConnectionError):
        return "If you meant a file, check its name. If not, check the connection, HF_ENDPOINT and HF_HUB_OFFLINE."
    if isinstance(error, FileNotFoundError):
        return "Check the name, and for a private dataset log in with `hf auth login`."
    return "Choose one with --subset." if "Config" in str(error) else ""


def _choose_split(dataset: Any, name: str, split: str | None) -> Any:
    if not isinstance(dataset, dict):
        if split is not None:
            raise InputError(f"The dataset {name} has no splits. Leave --split out.")
        return dataset
    if split is None and len(dataset) == 1:
        return next(iter(dataset.values()))
    if (split or "test") not in dataset:
        raise InputError(f"The dataset {name} has the splits {', '.join(dataset)}. Choose one with --split.")
    if split is None:
        note("Using the split 'test'; --split chooses another.")
    return dataset[split or "test"]
