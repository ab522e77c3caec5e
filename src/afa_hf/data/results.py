"""What a job gives for one series, and the one table in which results are laid out. Plots are made from these too."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns
from afa_hf.data.panel import Panel
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import to_timestamps
from afa_hf.errors import InputError

ESTIMATES = ("filtered", "filtered_std", "smoothed", "smoothed_std", "anomaly_score")
EXPECTED, IS_OUTLIER = "expected", "is_outlier"
# The columns that are values of the series, and so follow its transforms. The band lies around "smoothed".
SIGNALS, BAND = ("filtered", "smoothed", EXPECTED), ("reading_lower", "reading_upper")


@dataclass(frozen=True, eq=False)
class Forecast:
    """At H instants and Q levels."""

    series: Series
    instants: np.ndarray  # (H,)
    median: np.ndarray  # (H,)
    levels: tuple[float, ...]
    quantiles: np.ndarray  # (H, Q)
    mean: np.ndarray | None = None  # (H,)
    period: float | None = None  # on the series' clock, if each row is the total of a period that starts at its instant
    covariate_share: np.ndarray | None = None  # (H,) what covariates that differ from their recent mean add
    set_aside: np.ndarray | None = None  # (rows of the series,) true for the readings that cleaning left out
    chances: Mapping[str, np.ndarray] = field(default_factory=dict)  # (H,) of passing each limit, by column
    parts: Mapping[str, np.ndarray] = field(default_factory=dict)  # (H,) that add up to the median, by column
    samples: np.ndarray | None = None  # (H, samples), which the table then shows in place of all else

    def table_rows(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The columns are Chronos-2's."""
        if self.samples is not None:
            numbers = np.arange(self.samples.shape[1])
            columns = {"sample": numbers.repeat(len(self.instants)), "value": self.samples.T.ravel()}
            return np.tile(self.instants, len(numbers)), columns
        centres = {"predictions": self.median} | ({} if self.mean is None else {"mean": self.mean})
        quantiles = dict(zip(map(str, self.levels), self.quantiles.T, strict=True))
        return self.instants, {**centres, **quantiles, **self.chances, **self.parts}


@dataclass(frozen=True, eq=False)
class Estimate:
    """`columns` holds the `ESTIMATES`, perhaps the `BAND`, then `EXPECTED` and `IS_OUTLIER`, at each row."""

    series: Series
    columns: dict[str, np.ndarray]
    reported: np.ndarray | slice = field(default_factory=lambda: slice(None))  # the rows that the table shows

    def with_signals(self, signals: dict[str, np.ndarray]) -> "Estimate":
        """The band moves with "smoothed"."""
        shift = signals["smoothed"] - self.columns["smoothed"]
        band = {name: self.columns[name] + shift for name in BAND if name in self.columns}
        return replace(self, columns=self.columns | signals | band)

    def clipped(self, lower: float, upper: float) -> "Estimate":
        bounded = {name: x.clip(lower, upper) for name, x in self.columns.items() if name in (*SIGNALS, *BAND)}
        return replace(self, columns=self.columns | bounded)

    def table_rows(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        columns = {"observed": self.series.values} | self.columns
        return self.series.instants[self.reported], {name: x[self.reported] for name, x in columns.items()}


def result_table(panel: Panel, results: Sequence[Forecast | Estimate], time_name: str | None = None) -> pd.DataFrame:
    """One row for each series, target and time, in that order."""
    instants, columns = zip(*(result.table_rows() for result in results), strict=True)
    lengths, series = [len(own) for own in instants], [result.series for result in results]
    return labelled_table(
        panel.columns,
        id_table(panel, [one.id for one in series]).iloc[np.arange(len(series)).repeat(lengths)],
        (time_name or panel.columns.time, to_timestamps(np.concatenate(instants), series[0].zone)),
        pd.Index([str(one.name) for one in series]).repeat(lengths),
        [(name, np.concatenate([own[name] for own in columns])) for name in columns[0]],
    )


def id_table(panel: Panel, ids: Sequence[Hashable]) -> pd.DataFrame:
    """A row for each of `ids`, with the user's own id columns."""
    columns, table = panel.columns, pd.DataFrame(index=range(len(ids)))
    if columns.id_parts:
        table = panel.labels.loc[list(ids), list(columns.id_parts)].reset_index(drop=True)
    if columns.id is not None and not columns.is_id_hidden:
        table.insert(0, columns.id, pd.Series(ids, dtype=panel.id_dtype))
    return table


def labelled_table(
    roles: Columns,
    ids: pd.DataFrame,
    times: tuple[str, pd.Index],
    names: pd.Index,
    values: Sequence[tuple[str, np.ndarray]],
) -> pd.DataFrame:
    """Where a joined id is shown, its parts come last, so that no other column moves."""
    labels = list(ids.reset_index(drop=True).items())
    count = len(labels) if roles.is_id_hidden else 1
    columns = [*labels[:count], times, ("target_name", names), *values, *labels[count:]]
    if len(dict(columns)) < len(columns):
        raise InputError(f"The result would have the columns {[name for name, _ in columns]}. Rename the repeated one.")
    return pd.DataFrame(dict(columns), copy=False)
