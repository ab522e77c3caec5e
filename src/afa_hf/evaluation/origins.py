"""Trials at the cutoffs that a user chooses, and at the times that their `freq` and `sum_over` ask about."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.data.notes import first_few, warn
from afa_hf.data.panel import AskedTimes, Panel
from afa_hf.data.series import Group, horizon_steps
from afa_hf.data.time.clocks import to_timestamps
from afa_hf.errors import InputError
from afa_hf.evaluation.trials import Trial, TrialPlanner
from afa_hf.pipeline.future_times import whole_periods
from afa_hf.pipeline.options import ForecastOptions

OUTSIDE = "the cutoff has fewer than two readings before it, or none after it"
TRAINED_ON = "the model was trained on readings after the cutoff"


def read_cutoffs(cutoffs: Any, panel: Panel) -> np.ndarray:
    """As sorted instants. A time without a zone is in the table's."""
    given = list(cutoffs) if pd.api.types.is_list_like(cutoffs) else [cutoffs]
    like, instants = next(panel.targets), []
    for cutoff in given:  # one at a time, since each may be written in its own way
        try:
            table = pd.DataFrame({panel.columns.time: [cutoff if like.instants.dtype.kind == "M" else float(cutoff)]})
            instants.append(AskedTimes(table, replace(panel.columns, id=None), like.instants, like.zone).instants)
        except (ValueError, TypeError):
            instants.append(np.array([np.nan]))
        if not np.isfinite(instants[-1]).all():
            example = to_timestamps(like.instants[-1:], like.zone)[0]
            raise InputError(f"Cannot read the cutoff {cutoff!r}. Write it like the table's times, such as {example}.")
    if not instants:
        raise InputError("The list of cutoffs is empty. Give one or more times, or leave it out.")
    return np.unique(np.concatenate(instants))


class OriginPlanner(TrialPlanner):
    """Each trial asks what `predict_df` would answer. `cutoffs` are sorted instants, and replace `origins`."""

    def __init__(self, config: Any, origins: int, options: ForecastOptions, cutoffs: np.ndarray | None = None) -> None:
        super().__init__(config, origins, options)
        self.options, self.cutoffs = options, cutoffs

    def on_grid(self, trial: Trial) -> Trial:
        """Totals need every step of their periods, and a coarse `freq` asks for only some of the readings."""
        if self.options.period is None and self.options.freq is None:
            return trial
        grid = self._grid(trial.history)
        is_asked = np.isin(trial.instants, grid)
        if self.options.period is not None:
            targets = np.full((len(grid), trial.targets.shape[1]), np.nan)
            targets[grid.searchsorted(trial.instants[is_asked])] = trial.targets[is_asked]
            return replace(trial, instants=grid, targets=targets)
        if 2 * is_asked.sum() < min(len(grid), len(is_asked)):  # uneven readings stand in for the steps between them
            return trial
        return replace(trial, instants=trial.instants[is_asked], targets=trial.targets[is_asked])

    def origin_of(self, trial: Trial) -> np.ndarray:
        """(1,): the cutoff if they were chosen, and else the time of the last reading."""
        last = trial.history.last_instant
        return last if self.cutoffs is None else self.cutoffs[self.cutoffs.searchsorted(last)]

    def report_unused(self, trials: list[Trial]) -> None:
        if self.cutoffs is not None and trials:
            unused = np.setdiff1d(self.cutoffs, np.concatenate(list(map(self.origin_of, trials))))
            if times := list(map(str, to_timestamps(unused, trials[0].history.targets[0].zone))):
                warn(f"No series gives a forecast of its own at the cutoff {first_few(times)}.")

    def _grid(self, history: Group) -> np.ndarray:
        steps, last = horizon_steps(history, self.horizon), history.last_instant
        if self.options.period is None:
            return history.clock.following(last, history.spacing, steps)
        return whole_periods(history, last, steps, self.options.period)

    def _reach(self, group: Group) -> float:
        if self.options.period is None:
            return super()._reach(group)
        return group.clock.read(self._grid(group)[-1:]).item() - group.targets[0].times[-1] + 0.499 * group.spacing

    def _choose_origins(self, group: Group, rows_seen: int) -> np.ndarray:
        if self.cutoffs is None:
            return super()._choose_origins(group, rows_seen)
        instants = group.targets[0].instants
        rows = instants.searchsorted(self.cutoffs, side="right")
        is_inside = (rows >= 2) & (rows < len(instants))
        self.dropped.update([OUTSIDE] * int(np.sum(~is_inside)))
        self.dropped.update([TRAINED_ON] * int(np.sum(is_inside & (rows < rows_seen))))
        return np.unique(rows[is_inside & (rows >= rows_seen)])
