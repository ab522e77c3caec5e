"""Combine the rows of each step into one: `aggregate`. Steps are numbered alike whichever rows are at hand."""

from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.data.limits import MAX_ROWS, check_dates, check_limit
from afa_hf.data.notes import note
from afa_hf.data.reading.names import match_columns
from afa_hf.data.rows import holds_categories, read_instants, read_numbers
from afa_hf.data.time.clocks import INSTANT, as_numbers, from_wall, to_timestamps, to_wall
from afa_hf.data.time.durations import DAY, HOUR, DurationLike, parse_duration
from afa_hf.errors import InputError

COUNT, AS_READINGS = "count", "none"
WAYS = ("sum", "mean", COUNT, "min", "max", "last", AS_READINGS)
_DEFAULT_STEPS = {"1 day": DAY, "1 hour": HOUR, "1 minute": 60, "1 second": 1}
_FEWEST_STEPS = 14  # that a default step must give
_MONDAY = np.datetime64("2001-01-01", "us")


@dataclass(frozen=True)
class Aggregation:
    how: str
    freq: DurationLike | None = None
    edges: np.ndarray | None = field(default=None, compare=False)  # of a larger table, from `step_edges`

    def __post_init__(self) -> None:
        if self.how not in WAYS:
            raise InputError(f"aggregate is one of {', '.join(WAYS)}, not {self.how!r}.")

    @classmethod
    def of(cls, how: str | None, freq: DurationLike | None) -> "Aggregation | None":
        return None if how is None else cls(how, freq)

    @property
    def adds_up(self) -> bool:
        return self.how in ("sum", COUNT)


def with_counts(table: Any, target: Any) -> tuple[Any, list[str]]:
    """A pandas or Dask table whose targets add up to counts: of their filled cells or, with none named, of the rows."""
    if not target or (target in (COUNT, [COUNT], (COUNT,)) and COUNT not in table.columns):
        return table.assign(**{COUNT: 1.0}), [COUNT]
    names, table = match_columns(table, target), table.copy()
    for name in names:
        table[name] = (~table[name].isna()).astype("float64").where(~table[name].isna())
    return table, names


class Steps:
    """Days are those of the local calendar, weeks start on Monday, and longer steps in January."""

    def __init__(self, freq: DurationLike, are_dates: bool, zone: tzinfo | None) -> None:
        self.freq = step = parse_duration(freq, "freq")
        if are_dates == (step.unit == "steps"):
            cure = "with a unit, such as 1D" if are_dates else "as a plain number, as the times are"
            raise InputError(f"Cannot aggregate over steps of {freq!r}. Give --freq {cure}.")
        self.length = round(step.amount * (1e6 if step.unit == "seconds" else 1))
        if step.unit != "steps" and (not self.length or (step.unit != "seconds" and self.length != step.amount)):
            raise InputError(f"Cannot aggregate over steps of {freq!r}. Give --freq as a whole number of its unit.")
        # An hour keeps its length when the clocks change.
        is_short = step.unit == "seconds" and step.amount <= HOUR
        self.zone = None if is_short else zone
        self.origin = from_wall(np.array([_MONDAY]), zone if is_short else None)[0]

    def numbers(self, instants: np.ndarray) -> np.ndarray:
        if self.freq.unit == "steps":
            return np.floor(instants / self.freq.amount + 1e-9).astype(np.int64)
        wall = to_wall(instants, self.zone)
        if self.freq.unit == "months":
            return wall.astype("datetime64[M]").astype(np.int64) // self.length
        if self.freq.unit == "business_days":  # a weekend belongs to its Friday
            weeks, weekdays = np.divmod((wall - _MONDAY) // np.timedelta64(1, "D"), 7)
            return (5 * weeks + np.minimum(weekdays, 4)) // self.length
        return (wall - self.origin) // np.timedelta64(self.length, "us")

    def starts(self, numbers: np.ndarray) -> np.ndarray:
        if self.freq.unit == "steps":
            return numbers * (self.length if self.length == self.freq.amount else self.freq.amount)
        if self.freq.unit == "months":
            wall = (numbers * self.length).astype("datetime64[M]")
        elif self.freq.unit == "business_days":
            wall = np.busday_offset(_MONDAY.astype("datetime64[D]"), numbers * self.length)
        else:
            wall = self.origin + numbers * np.timedelta64(self.length, "us")
        return from_wall(wall.astype(INSTANT), self.zone)

    def labels(self, numbers: np.ndarray) -> np.ndarray:
        if not self.freq.at_month_end:
            return self.starts(numbers)
        return from_wall(to_wall(self.starts(numbers + 1), self.zone) - np.timedelta64(1, "D"), self.zone)


def step_edges(instants: np.ndarray, steps: Steps) -> np.ndarray:
    """The first and last instant in each step, in order: all that the parts of a table need to know of each other."""
    instants = np.sort(instants[np.isfinite(instants)])
    changes = np.flatnonzero(np.diff(steps.numbers(instants)))
    return np.unique(np.concatenate([instants[:1], instants[changes], instants[changes + 1], instants[-1:]]))


def aggregate_rows(
    table: pd.DataFrame, time: str, id: str | None, targets: list[str], covariates: list[str], way: Aggregation
) -> pd.DataFrame:
    """A row for each id and step. Covariates give their mean, or their last category.

    Sums and counts are zero in an empty step, from a series' first row up to the table's last.
    """
    instants, zone = read_instants(table[time])
    values = read_numbers(table, targets)
    is_dated = np.isfinite(instants)
    is_read = is_dated & ~np.isnan(values).all(axis=1)
    if not is_read.any():
        return table
    freq = way.freq or _default_step(instants[is_read])
    steps = Steps(freq, instants.dtype.kind == "M", zone)
    edges = step_edges(instants[is_read] if way.edges is None else way.edges, steps)
    check_dates(edges, "")
    first, last = _whole_steps(edges, steps, zone) if way.adds_up else steps.numbers(edges[[0, -1]])

    rows = np.flatnonzero(is_dated)
    rows = rows[np.argsort(instants[rows], kind="stable")]
    codes, ids = (np.zeros(len(table), int), [None]) if id is None else pd.factorize(table[id], use_na_sentinel=False)
    keys = [codes[rows], steps.numbers(instants[rows])]
    result = pd.DataFrame(values[rows], columns=targets).groupby(keys).agg("sum" if way.adds_up else way.how)
    if way.adds_up:
        starts = pd.Series(keys[1]).groupby(keys[0]).min().clip(first, last + 1)
        lengths = (last + 1 - starts).to_numpy()
        check_limit(lengths.sum(), MAX_ROWS, "steps to aggregate over", "Give a longer --freq.")
        numbers = np.concatenate([np.arange(start, last + 1) for start in starts])
        result = result.reindex(pd.MultiIndex.from_arrays([starts.index.repeat(lengths), numbers]), fill_value=0.0)
    for name in covariates:
        is_coded = holds_categories(table[name])
        cells = table[name].iloc[rows] if is_coded else pd.Series(read_numbers(table, [name])[rows, 0])
        combined = cells.rename(name).groupby(keys).agg("last" if is_coded else "mean")
        result = pd.concat([result, combined], axis="columns").sort_index()

    note(f"Took the {way.how} of the rows in each step of {freq}{'' if way.freq else '; --freq names another'}.")
    series, numbers = (result.index.get_level_values(level).to_numpy(np.int64) for level in (0, 1))
    result = result.reset_index(drop=True)
    result[time] = to_timestamps(steps.labels(numbers), zone)
    if id is not None:
        result[id] = pd.Index(ids).take(series)
    return result


def _default_step(instants: np.ndarray) -> str:
    if instants.dtype.kind != "M":
        raise InputError("The times are plain numbers, so aggregate needs the length of a step. Give it with --freq.")
    times = np.unique(as_numbers(instants))
    span, is_dates_only = np.ptp(times), np.diff(times).min(initial=DAY) >= DAY - HOUR
    fitting = (name for name, length in _DEFAULT_STEPS.items() if is_dates_only or span >= _FEWEST_STEPS * length)
    return next(fitting, "1 second")


def _whole_steps(edges: np.ndarray, steps: Steps, zone: tzinfo | None) -> tuple[int, int]:
    """The first and last step, but for one that the export cuts short, whose sum would pass for a slump."""
    numbers = steps.numbers(edges)
    filled, times = np.unique(numbers), as_numbers(edges)
    ends = [int(filled[0]), int(filled[-1])]
    if len(filled) < 4:
        return ends[0], ends[1]
    # How long each step waits for its first row, and how long before its end the last comes.
    waits = times[numbers.searchsorted(filled)] - as_numbers(steps.starts(filled))
    rests = as_numbers(steps.starts(filled + 1)) - times[numbers.searchsorted(filled, "right") - 1]
    slack = 0.02 * np.ptp(as_numbers(steps.starts(filled[0] + np.arange(2))))  # less than this matters little
    for end, (own, others) in enumerate(((waits[0], waits[1:-1]), (rests[-1], rests[1:-1]))):
        if own > 2 * others.max() - np.median(others) + slack:
            start = to_timestamps(steps.starts(np.array([ends[end]])), zone)[0]
            note(f"Left out the step that starts at {start}, of which the table holds only a part.")
            ends[end] += -1 if end else 1
    return ends[0], ends[1]
