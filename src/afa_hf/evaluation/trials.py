"""Chooses the origins of a backtest, and gives each nothing but its past. Shapes: H horizon, C targets."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from afa_hf.data.panel import with_profiles
from afa_hf.data.profile import ShorterThanStep
from afa_hf.data.quantities.kinds import TOTAL
from afa_hf.data.quantities.running_totals import find_faults, lost_at_resets
from afa_hf.data.series import Group, Series, horizon_steps
from afa_hf.data.time.clocks import ScheduleClock
from afa_hf.errors import InputError
from afa_hf.evaluation.provenance import TrainingRecord
from afa_hf.model import AFAConfig
from afa_hf.pipeline.forecasting import profile_options
from afa_hf.pipeline.options import ForecastOptions
from afa_hf.pipeline.path import plain_targets

# Origins lie in the last part of a series, so that each has a history to speak of.
LATEST_SHARE = 0.4
TOO_SPARSE = "the readings until then were further apart than the horizon or the season"
NO_READINGS = "no reading followed within the horizon"


@dataclass(frozen=True, eq=False)
class Trial:
    """One forecast to make, and what happened next."""

    history: Group
    instants: np.ndarray  # (H,)
    targets: np.ndarray  # (H, C)


class TrialPlanner:
    """Plans up to `origins` trials in a series, after the readings that `config` records as trained on.

    Attributes:
        dropped: how many of the chosen origins gave no trial, for each reason.
        num_unrecorded: how many trials lie in series of which `config` has no record. Nothing says that the model was
            not trained on them.
    """

    def __init__(self, config: AFAConfig, origins: int, options: ForecastOptions) -> None:
        if not isinstance(origins, (int, float, np.number)):
            raise InputError(f"origins is a count, not {origins!r:.60}. To choose the times, give `cutoffs`.")
        if origins < 1:
            raise InputError(f"The number of origins must be at least 1, not {origins}.")
        self.horizon = config.prediction_length if options.horizon is None else options.horizon
        self.origins, self.profiling = origins, profile_options(config, options)
        self.record = TrainingRecord(config.trained_until)
        self.dropped: Counter[str] = Counter()
        self.num_unrecorded = 0

    def plan(self, group: Group) -> list[Trial]:
        """The group's targets share their rows."""
        rows = np.flatnonzero(~np.isnan(group.stack()).all(axis=1))
        if len(rows) < 3:
            return []
        group = group.take(rows)
        rows_seen = self._rows_seen(group)
        origins = self._choose_origins(group, max(rows_seen)).tolist()
        pasts = [_until(group, origin) for origin in origins]
        # The profiles are decided anew, so that later readings have no say in them. Only a given season can fail.
        pasts = with_profiles(pasts, self.profiling) if self.profiling.season is None else pasts
        trials = [trial for past in pasts if (trial := self._trial(group, past))]
        self.num_unrecorded += 0 if all(rows_seen) and self.record.is_complete else len(trials)
        return trials

    def _choose_origins(self, group: Group, rows_seen: int) -> np.ndarray:
        """Each origin as its number of rows of history. Too long a horizon is scored on the readings there are."""
        times, reach = group.targets[0].times, self._reach(group)
        first = max(2, int((1 - LATEST_SHARE) * len(times)), rows_seen)
        last = int(np.searchsorted(times, times[-1] - reach + group.spacing, side="right"))
        candidates = np.arange(first, min(max(first, last) + 1, len(times)))
        candidates = candidates[times[candidates] > times[candidates - 1]]
        if len(candidates) > self.origins:  # spend none just before a gap
            candidates = candidates[times[candidates] - times[candidates - 1] <= reach]
        if len(candidates) <= self.origins:
            return candidates
        # Golden-ratio steps back from the latest origin spread evenly, and cannot lock onto one phase of the season.
        steps_back = (np.arange(self.origins) * 0.6180339887 % 1 * len(candidates)).astype(int)
        return candidates[np.unique(len(candidates) - 1 - steps_back)]

    def _trial(self, group: Group, past: Group) -> Trial | None:
        instants, origin = group.targets[0].instants, len(past.targets[0].instants)
        try:
            history = past if self.profiling.season is None else with_profiles([past], self.profiling)[0]
            end = history.targets[0].times[-1] + self._reach(history)
        except ShorterThanStep:
            self.dropped[TOO_SPARSE] += 1
            return None
        times = (
            group.targets[0].times[origin:] if history.clock == group.clock else history.clock.read(instants[origin:])
        )
        if not len(future := origin + np.flatnonzero(times <= end)):
            self.dropped[NO_READINGS] += 1
            return None
        targets = map(_without_resets, history.targets, group.take(future).targets)
        return Trial(history, instants[future], np.stack(list(targets), axis=1))

    def _reach(self, group: Group) -> float:
        """From the last reading to the end of the horizon."""
        steps, clock, spacing = horizon_steps(group, self.horizon), group.clock, group.spacing
        if not isinstance(clock, ScheduleClock):
            return (steps + 0.499) * spacing
        last = clock.following(group.last_instant, spacing, steps)[-1:]
        return clock.read(last).item() - group.targets[0].times[-1] + 0.499 * spacing

    def _rows_seen(self, group: Group) -> list[int]:
        """For each target that has readings, the rows up to its last one that the model was trained on."""
        counts = []
        for target, plain in zip(group.targets, plain_targets(group), strict=True):
            forms = [form.observed() for form in {target, plain}]  # training may have been given either
            seen = np.concatenate([form.instants[self.record.seen(form.instants, form.values)] for form in forms])
            if target.has_readings:
                counts.append(int(target.instants.searchsorted(seen.max(), side="right")) if len(seen) else 0)
        return counts


def _until(group: Group, origin: int) -> Group:
    last = group.targets[0].instants[origin - 1]
    covariates, family = tuple(one.as_of(last) for one in group.covariates), group.family and group.family.as_of(last)
    return replace(group.take(slice(origin)), covariates=covariates, family=family)


def _without_resets(history: Series, later: Series) -> np.ndarray:
    """The `later` values (H,), with a running total going on from its last reading, as its forecast does."""
    if history.profile.quantity.kind != TOTAL or history.profile.quantity.reset or not later.has_readings:
        return later.values
    past, known, values = history.observed(), later.observed(), later.values.copy()
    times, whole = np.append(past.times, past.profile.clock.read(known.instants)), np.append(past.values, known.values)
    lost = lost_at_resets(times, whole, find_faults(whole))
    values[later.reading_rows] += lost[len(past.values) :] - lost[len(past.values) - 1]
    return values
