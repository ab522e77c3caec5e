"""Series as a `datasets.Dataset`, the form that training draws its windows from.

Each row is one series, in order of time: `times` (T,), `target` (C, T), `covariates` (F, T) and `season`, where 0 is
none. Only `target` is required, and it may be (T,). A model that reads the whole history also takes `cycles`: the
season to cut its windows by, and then further cycles. One with a refiner takes the times of `month_starts`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from datasets import Dataset

from afa_hf.errors import InputError
from afa_hf.pipeline.runners.forecaster import month_starts, offered_cycles
from afa_hf.training.series import TrainingSeries

ALL_MONTHS = 1200


@dataclass(frozen=True)
class CorpusSeries:
    """The rows of one series that hold a reading."""

    times: np.ndarray  # (T,)
    values: np.ndarray  # (T, C)
    covariates: np.ndarray  # (T, F)
    season: float | None  # None leaves it to the model's config
    cycles: list[float] | None = None
    month_starts: np.ndarray | None = None


def to_dataset(series: Sequence[TrainingSeries]) -> Dataset:
    """A dataset for `make_windows`. Each row is a series: "times", "target", "covariates", and its calendar."""

    def nested(arrays: list[np.ndarray]) -> pa.Array:
        return pa.array([list(array.T) for array in arrays], pa.large_list(pa.large_list(pa.float64())))

    table = pa.table(
        {
            "times": pa.array([one.times for one in series], pa.large_list(pa.float64())),
            "target": nested([one.values for one in series]),
            "covariates": nested([one.covariates for one in series]),
            "season": [float(one.season or 0) for one in series],
            "cycles": [offered_cycles(one.profile, _span(one.times[one.observed])) for one in series],
            "month_starts": [_all_months(one) for one in series],
        }
    )
    # A fingerprint only names cache files, and computing one would hash every reading.
    return Dataset(table, fingerprint="afa-series")


def read_records(dataset: Dataset, index: int, together: bool) -> list[CorpusSeries]:
    """A row's channels as one record if `together`, else as one each. Only this row is read from disk."""
    if "target" not in dataset.column_names:
        raise InputError(
            f"The dataset needs a column 'target' with each series' values; it has {dataset.column_names}."
        )
    row = dataset.with_format("arrow")[index]
    values = _columns(row["target"][0])
    length = len(values)
    times = _columns(row["times"][0])[:, 0] if "times" in row.column_names else np.arange(length, dtype=float)
    has_covariates = "covariates" in row.column_names and len(row["covariates"][0])
    covariates = _columns(row["covariates"][0]) if has_covariates else np.empty((length, 0))
    if not len(times) == len(covariates) == length or not (np.diff(times) >= 0).all():
        raise InputError(f"Series {index} needs times in order, and one time and covariate row for each value.")
    season, cycles = (row[name][0].as_py() if name in row.column_names else None for name in ("season", "cycles"))
    months = _columns(row["month_starts"][0])[:, 0] if "month_starts" in row.column_names else None

    records = []
    for channels in [values] if together else np.hsplit(values, values.shape[1]):
        observed = np.isfinite(channels).any(axis=1)
        rows = slice(None) if observed.all() else observed
        records.append(CorpusSeries(times[rows], channels[rows], covariates[rows], season, cycles, months))
    return records


def _all_months(series: TrainingSeries) -> np.ndarray:
    read = [one for one in series.group.targets if not np.isnan(one.values).all()]
    return month_starts(read[0], series.times[-1], ALL_MONTHS) if read else np.full(1, np.nan)


def _span(times: np.ndarray) -> float:
    return times[-1] - times[0] if len(times) else 0.0


def _columns(cell: pa.Scalar) -> np.ndarray:
    """A list, or a list of equally long lists, as (T, columns) with NaN for nulls."""
    entries = cell.values
    lists = [entry.values for entry in entries] if pa.types.is_nested(entries.type) else [entries]
    return np.stack([entry.to_numpy(zero_copy_only=False) for entry in lists], axis=1, dtype=np.float64)
