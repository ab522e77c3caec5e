"""Cut a table into series, each on its own clock and with its own spacing and season.

Shapes: T rows, C targets, F covariates.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns
from afa_hf.data.limits import MAX_HORIZON, MAX_ROWS, check_dates, check_limit
from afa_hf.data.notes import in_series
from afa_hf.data.quantities.kinds import LEVEL, UNDECLARED, Declared, Quantity, detect_quantity
from afa_hf.data.quantities.plain_form import plain_rows, values_at
from afa_hf.data.reading.missing import mark_missing
from afa_hf.data.rows import group_rows, read_instants, read_numbers
from afa_hf.data.series_notes import report_series
from afa_hf.data.time.clocks import Clock, ScheduleClock, SecondClock, to_timestamps
from afa_hf.data.time.cycles import Timing
from afa_hf.data.time.durations import DAY, Duration, DurationLike, parse_duration
from afa_hf.data.time.seasons import History, detect_seasons
from afa_hf.data.time.spacing import RECENT_READINGS, find_clock, typical_step
from afa_hf.data.time.spectra import Signal
from afa_hf.errors import InputError, NoResultError

# One step to a season is the forecasting competitions' way of saying that there is none.
NO_SEASON = Duration(1, "steps")


class ShorterThanStep(InputError):
    """A horizon or a season is shorter than the spacing of the readings."""


@dataclass(frozen=True, eq=False)
class Series:
    """The rows of one id in order of time. `times`, `spacing` and `season` are in the unit of `clock`."""

    id: Hashable
    target_names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    instants: np.ndarray  # (T,), see `clocks`
    times: np.ndarray  # (T,)
    values: np.ndarray  # (T, C), NaN where missing
    covariates: np.ndarray  # (T, F), NaN where missing
    clock: Clock
    spacing: float
    season: float | None
    quantities: tuple[Quantity, ...] = ()  # for each target; none means levels without bounds
    is_season_given: bool = False

    @property
    def timestamps(self) -> pd.Index:
        """The time of each row as the user would write it."""
        return to_timestamps(self.instants, self.clock.zone)

    @property
    def observed(self) -> np.ndarray:
        """Whether each row has a value for any target, (T,)."""
        return ~np.isnan(self.values).all(axis=1)

    @cached_property
    def target_rows(self) -> list[np.ndarray | slice]:
        """For each target, the rows at which it has a value: a slice, which is free to apply, if that is all."""
        missing = np.isnan(self.values)
        if not np.count_nonzero(missing):
            return [slice(None)] * missing.shape[1]
        return [np.flatnonzero(~column) for column in missing.T]

    def has_values(self, target: int) -> bool:
        return len(self.times[self.target_rows[target]]) > 0

    @property
    def last_instant(self) -> np.ndarray:
        """That of the last observation, (1,)."""
        return np.concatenate([self.instants[rows] for rows in self.target_rows]).max(keepdims=True)

    @property
    def is_plain(self) -> bool:
        return all(quantity.kind == LEVEL for quantity in self.quantities)

    def quantity(self, target: int) -> Quantity:
        return self.quantities[target] if self.quantities else Quantity()

    def label(self, target: int) -> str:
        return f"{self.target_names[target]!r}{in_series(self.id)}"

    def readings(self, target: int) -> tuple[np.ndarray, np.ndarray]:
        """A target's times and values in the order that they were taken, with none missing."""
        series = self._as_taken()
        rows = series.target_rows[target]
        return series.times[rows], series.values[rows, target]

    def timing(self, targets: slice = slice(None)) -> Timing:
        """What decides the cycles that a model is offered for `targets`: the readings of the fullest of them."""
        counts = {
            target: len(self.times[self.target_rows[target]]) for target in range(len(self.target_names))[targets]
        }
        target = max(counts, key=counts.__getitem__)
        rows = self.target_rows[target]
        signal = Signal(self.times[rows], self.values[rows, target], self.spacing)
        return Timing(signal, self.clock, self.season, self.is_season_given)

    def plain(self) -> "Series":
        """The series as a model is given it: angles unwrapped, and running totals as their rise in each step."""
        if self.is_plain:
            return self
        series = self._as_taken()
        times, values = plain_rows(series.times, series.values, self.quantities, self.spacing)
        if not any(quantity.is_modelled_by_rate for quantity in self.quantities):
            return replace(series, values=values, quantities=())
        first = series.instants[0]
        elapsed = np.interp(times, series.times, (series.instants - first).astype(np.float64))
        instants = first + (elapsed.round().astype("timedelta64[us]") if first.dtype.kind == "M" else elapsed)
        covariates = values_at(times, series.times, series.covariates)
        return replace(series, instants=instants, times=times, values=values, covariates=covariates, quantities=())

    def _as_taken(self) -> "Series":
        """In order of instants. Time stands still in the hour that a wall clock repeats."""
        if self.clock.zone is None:
            return self
        series = self.take(np.argsort(self.instants, kind="stable"))
        return replace(series, times=np.maximum.accumulate(series.times))

    def head(self, n: int) -> "Series":
        """The first `n` rows, with the clock, spacing and season of the whole."""
        return self.take(slice(n))

    def take(self, rows: slice | np.ndarray) -> "Series":
        return replace(
            self,
            instants=self.instants[rows],
            times=self.times[rows],
            values=self.values[rows],
            covariates=self.covariates[rows],
        )


def split_series(
    df: pd.DataFrame,
    columns: Columns,
    *,
    season: DurationLike | None = None,
    freq: DurationLike | None = None,
    default_seasons: Mapping[str, float | None] | None = None,
    declared: Declared = UNDECLARED,
) -> list[Series]:
    """One series for each id, in order of first appearance. Nothing about a series depends on the others.

    `season` is a duration, a number of steps, "none", or None to detect it. `freq` replaces the detected spacing.
    `default_seasons` gives, by clock unit, a season to use instead of detecting one. `declared` overrides the
    kind and the bounds that are detected for each target.
    """
    check_limit(len(df), MAX_ROWS, "rows", "Keep the latest rows of each series, or split the table.")
    given_freq = None if freq is None else parse_duration(freq, "freq")
    given_season = parse_season(season)
    instants, zone = read_instants(df[columns.time])
    order, groups = group_rows(None if columns.id is None else df[columns.id], instants)
    if not len(order):
        raise NoResultError(f"The table has no rows with a time in column {columns.time!r}.")
    instants = instants[order]
    df = mark_missing(df, [*columns.targets, *columns.covariates], columns.id)
    values, covariates = (read_numbers(df, names)[order] for names in (columns.targets, columns.covariates))

    found, steps = [], []
    for id, rows in groups.items():
        check_dates(instants[rows], in_series(id))
        series = _on_its_clock(id, columns, instants[rows], values[rows], covariates[rows], zone, given_freq, declared)
        found.append(series)
        steps.append(typical_step(series.times[series.observed][-RECENT_READINGS:]) if given_freq else series.spacing)
    found = _with_seasons(found, steps, given_season, default_seasons or {})
    report_series(found, declared)
    return found


def redetect(
    series: Series,
    *,
    season: DurationLike | None = None,
    default_seasons: Mapping[str, float | None] | None = None,
    declared: Declared = UNDECLARED,
) -> Series:
    """Part of a series, as `split_series` would have found it had there been no other rows."""
    clock, spacing = find_clock(series.instants[series.observed], series.clock.zone, None)
    times = series.times if clock == series.clock else clock.read(series.instants)
    quantities = _quantities(series.target_names, series.instants, series.values, declared)
    series = replace(series, clock=clock, spacing=spacing, times=times, quantities=quantities)
    return _with_seasons([series], [spacing], parse_season(season), default_seasons or {})[0]


def horizon_steps(series: Series, horizon: DurationLike) -> int:
    """How many steps of `series` a horizon such as 24, "24" or "2 days" covers, to the nearest step."""
    return count_steps(series, parse_duration(horizon, "horizon"))


def count_steps(series: Series, horizon: Duration) -> int:
    if horizon.unit == "steps" and not horizon.amount.is_integer():
        raise InputError(f"The horizon must be a whole number of steps or a duration, not {horizon.amount:g}.")
    steps = series.clock.measure(horizon, series.spacing) / series.spacing
    if isinstance(series.clock, ScheduleClock) and horizon.unit != "steps" and steps > 0.5:
        steps = series.clock.steps_within(
            series.last_instant, series.spacing, series.clock.measure(horizon, series.spacing)
        )
    check_horizon(steps)
    if steps <= 0.5:
        raise ShorterThanStep(
            f"The horizon is shorter than one step ({series.clock.describe(series.spacing)}){in_series(series.id)}. "
            "Ask for a longer one, or set a finer step with --freq."
        )
    return round(steps)


def check_horizon(steps: float) -> None:
    check_limit(steps - 1e-6, MAX_HORIZON, "steps of horizon", "Ask for fewer, or average the data to a coarser step.")


def parse_season(season: DurationLike | None) -> Duration | None:
    if season is None:
        return None
    return NO_SEASON if str(season).strip().lower() in ("none", "0") else parse_duration(season, "season")


def _on_its_clock(
    id: Hashable,
    columns: Columns,
    instants: np.ndarray,
    values: np.ndarray,
    covariates: np.ndarray,
    zone: tzinfo | None,
    freq: Duration | None,
    declared: Declared,
) -> Series:
    # An empty row and an absent row must come to the same thing, so only readings set the clock.
    missing = np.isnan(values)
    clock, spacing = find_clock(instants[~missing.all(axis=1)] if np.count_nonzero(missing) else instants, zone, freq)
    rows = (instants, clock.read(instants), values, covariates)
    quantities = _quantities(columns.targets, instants, values, declared)
    return Series(id, columns.targets, columns.covariates, *rows, clock, spacing, None, quantities)


def _quantities(
    names: Sequence[str], instants: np.ndarray, values: np.ndarray, declared: Declared
) -> tuple[Quantity, ...]:
    return tuple(detect_quantity(name, instants, values[:, target], declared) for target, name in enumerate(names))


def _with_seasons(
    found: list[Series], steps: list[float], given: Duration | None, defaults: Mapping[str, float | None]
) -> list[Series]:
    """`steps` are those of the readings, which a `freq` may make differ from the series' spacing."""
    local = [_on_wall_clock(series) for series in found]
    if given is None:
        unknown = [
            (one.plain(), step) for one, step in zip(local, steps, strict=True) if one.clock.unit not in defaults
        ]
        detected = iter(detect_seasons([History(one.times, one.values, step, one.clock) for one, step in unknown]))
        seasons = [
            (defaults[one.clock.unit] or None) if one.clock.unit in defaults else next(detected) for one in found
        ]
    else:
        seasons = [_measure_season(series, step, given) for series, step in zip(found, steps, strict=True)]
    # People keep their days and weeks by the wall clock. Tides and machines do not.
    return [
        replace(
            on_wall if season is not None and season % DAY == 0 else _in_order(series),
            season=season,
            is_season_given=given is not None,
        )
        for series, on_wall, season in zip(found, local, seasons, strict=True)
    ]


def _measure_season(series: Series, step: float, given: Duration) -> float | None:
    if given == NO_SEASON:
        return None
    season = series.clock.measure(given, series.spacing)
    if season < 0.999 * min(step, series.spacing):
        raise ShorterThanStep(
            f"The season is shorter than one step ({series.clock.describe(step)}){in_series(series.id)}. "
            "Give a longer season, or 'none'."
        )
    return season


def _on_wall_clock(series: Series) -> Series:
    clock = series.clock
    if isinstance(clock, SecondClock) and clock.zone is not None:
        clock = replace(clock, reads_wall=True)
        return _in_order(replace(series, clock=clock, times=clock.read(series.instants)))
    return series


def _in_order(series: Series) -> Series:
    """The wall clock runs through one hour twice in autumn."""
    if not np.count_nonzero(series.times[1:] < series.times[:-1]):
        return series
    return series.take(np.argsort(series.times, kind="stable"))
