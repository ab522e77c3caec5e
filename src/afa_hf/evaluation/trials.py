"""Chooses the origins of a backtest, and gives each nothing but its past. Shapes: H horizon, C targets."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from afa_hf.data.quantities.kinds import TOTAL, UNDECLARED, Declared
from afa_hf.data.quantities.running_totals import find_faults, lost_at_resets
from afa_hf.data.series import Series, ShorterThanStep, horizon_steps, redetect
from afa_hf.data.time.clocks import ScheduleClock
from afa_hf.data.time.durations import DurationLike
from afa_hf.errors import InputError
from afa_hf.evaluation.provenance import TrainingRecord
from afa_hf.model import AFAConfig
from afa_hf.pipeline.planning import Request
from afa_hf.transforms.covariates.records import Covariate

# Origins lie in the last part of a series, so that each has a history to speak of.
LATEST_SHARE = 0.4
TOO_SPARSE = "the readings until then were further apart than the horizon or the season"
NO_READINGS = "no reading followed within the horizon"


@dataclass(frozen=True, eq=False)
class Trial:
    """One forecast to make, and what happened next."""

    request: Request
    targets: np.ndarray  # (H, C)
    future_instants: np.ndarray | None = None  # (H,)


class TrialPlanner:
    """Plans up to `origins` trials in a series, after the readings that `config` records as trained on.

    Attributes:
        dropped: how many of the chosen origins gave no trial, for each reason.
        num_unrecorded: how many trials lie in series of which `config` has no record. Nothing says that the model was
            not trained on them.
    """

    def __init__(
        self,
        config: AFAConfig,
        horizon: DurationLike,
        origins: int,
        season: DurationLike | None = None,
        declared: Declared = UNDECLARED,
    ) -> None:
        if origins < 1:
            raise InputError(f"The number of origins must be at least 1, not {origins}.")
        self.horizon, self.origins, self.season, self.declared = horizon, origins, season, declared
        self.record, self.num_known = TrainingRecord(config.trained_until), config.num_future_covariates
        self.trained_seasons = {config.time_unit: config.season_length} if config.time_unit else None
        self.dropped: Counter[str] = Counter()
        self.num_unrecorded = 0

    def plan(self, series: Series, covariates: tuple[Covariate, ...] = ()) -> list[Trial]:
        # In order of instants, since a wall clock puts some later readings before earlier ones in autumn.
        rows = np.flatnonzero(series.observed)
        series = series.take(rows[np.argsort(series.instants[rows], kind="stable")])
        if len(rows) < 3:
            return []
        rows_seen = self._rows_seen(series)
        origins = self._choose_origins(series, max(rows_seen)).tolist()
        trials = [trial for origin in origins if (trial := self._trial(series, origin, covariates))]
        self.num_unrecorded += 0 if all(rows_seen) and self.record.is_complete else len(trials)
        return trials

    def _choose_origins(self, series: Series, rows_seen: int) -> np.ndarray:
        """Each origin as its number of rows of history. Too long a horizon is scored on the readings there are."""
        times, reach = np.maximum.accumulate(series.times), self._reach(series)
        first = max(2, int((1 - LATEST_SHARE) * len(times)), rows_seen)
        last = int(np.searchsorted(times, times[-1] - reach + series.spacing, side="right"))
        candidates = np.arange(first, min(max(first, last) + 1, len(times)))
        candidates = candidates[times[candidates] > times[candidates - 1]]
        if len(candidates) > self.origins:  # spend none just before a gap
            candidates = candidates[times[candidates] - times[candidates - 1] <= reach]
        if len(candidates) <= self.origins:
            return candidates
        # Golden-ratio steps back from the latest origin spread evenly, and cannot lock onto one phase of the season.
        steps_back = (np.arange(self.origins) * 0.6180339887 % 1 * len(candidates)).astype(int)
        return candidates[np.unique(len(candidates) - 1 - steps_back)]

    def _trial(self, series: Series, origin: int, records: tuple[Covariate, ...]) -> Trial | None:
        """The clock, spacing, season and kind are found anew, so that later readings have no say in them."""
        try:
            history = redetect(
                series.head(origin), season=self.season, default_seasons=self.trained_seasons, declared=self.declared
            )
            end = history.times[-1] + self._reach(history)
        except ShorterThanStep:
            self.dropped[TOO_SPARSE] += 1
            return None
        later = series.take(slice(origin, None))
        times = later.times if history.clock == series.clock else history.clock.read(later.instants)
        future = np.flatnonzero(times <= end)
        if not len(future):
            self.dropped[NO_READINGS] += 1
            return None
        covariates = later.covariates[future, : self.num_known] if self.num_known else None
        targets = _without_resets(history, times[future], later.values[future])
        return Trial(Request(history, times[future], covariates, records), targets, later.instants[future])

    def _reach(self, series: Series) -> float:
        """From the last reading to the end of the horizon."""
        steps = horizon_steps(series, self.horizon)
        if not isinstance(series.clock, ScheduleClock):
            return (steps + 0.499) * series.spacing
        last = series.clock.following(series.last_instant, series.spacing, steps)[-1:]
        return series.clock.read(last).item() - series.times[-1] + 0.499 * series.spacing

    def _rows_seen(self, series: Series) -> list[int]:
        """For each target that has readings, the rows up to its last one that the model was trained on."""
        forms = [series] if series.is_plain else [series, series.plain()]  # training may have been given either
        counts = []
        for target in filter(series.has_values, range(len(series.target_names))):
            seen = np.concatenate([self._instants_seen(form, target) for form in forms])
            counts.append(int(series.instants.searchsorted(seen.max(), side="right")) if len(seen) else 0)
        return counts

    def _instants_seen(self, series: Series, target: int) -> np.ndarray:
        instants, values = (x[series.target_rows[target]] for x in (series.instants, series.values[:, target]))
        return instants[self.record.seen(instants, values)]


def _without_resets(history: Series, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The later `values` (H, C), with each running total going on from its last reading, as its forecast does."""
    values = values.copy()
    for target, quantity in enumerate(history.quantities):
        if quantity.kind == TOTAL and (rows := ~np.isnan(values[:, target])).any():
            past_times, past = history.readings(target)
            whole = np.append(past, values[rows, target])
            lost = lost_at_resets(np.append(past_times, times[rows]), whole, find_faults(whole))
            values[rows, target] += lost[len(past) :] - lost[len(past) - 1]
    return values
