"""Turn a table into the series that a forecaster is trained on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns
from afa_hf.data.notes import warn
from afa_hf.data.panel import read_panel
from afa_hf.data.profile import ProfileOptions
from afa_hf.data.quantities.kinds import UNDECLARED, Declared, Kinds
from afa_hf.data.reading.missing import CodeRules, Codes
from afa_hf.data.reading.names import match_columns, similar_columns
from afa_hf.data.series import Group, on_shared_rows
from afa_hf.data.series_notes import report_panel
from afa_hf.data.time.clocks import to_timestamps
from afa_hf.data.time.durations import DurationLike
from afa_hf.errors import InputError
from afa_hf.hub.checkpoints import TableSettings
from afa_hf.pipeline.path import plain_targets


class TrainingSeries:
    """The series of one id side by side: `values` (T, targets) and `covariates` (T, covariates) at `times` (T,)."""

    def __init__(self, group: Group) -> None:
        self.group = group = replace(group, targets=tuple(on_shared_rows(group.targets)))
        first = group.targets[0]
        self.id, self.instants, self.times, self.profile = group.id, first.instants, first.times, first.profile
        self.clock, self.spacing, self.season = group.clock, group.spacing, first.profile.seasonal_lag
        self.target_names, self.covariate_names = (
            tuple(one.name for one in own) for own in (group.targets, group.covariates)
        )
        self.values = group.stack()
        self.observed = ~np.isnan(self.values).all(axis=1)
        self.covariates = np.empty((len(self.times), len(group.covariates)))
        for column, covariate in zip(self.covariates.T, group.covariates, strict=True):
            column[:] = covariate.with_profile(self.profile).values_at(self.times)

    @property
    def timestamps(self) -> pd.Index:
        return to_timestamps(self.instants, self.clock.zone)

    @property
    def last_instant(self) -> np.ndarray:
        return self.group.last_instant

    def head(self, n: int) -> "TrainingSeries":
        """The first `n` rows, with the profile of the whole."""
        return TrainingSeries(self.group.take(slice(n)))


def split_series(
    df: pd.DataFrame,
    columns: Columns,
    *,
    season: DurationLike | None = None,
    freq: DurationLike | None = None,
    default_seasons: Mapping[str, float | None] | None = None,
    declared: Declared = UNDECLARED,
    keep_values: Codes = (),
) -> list[TrainingSeries]:
    """One series for each id, in order of first appearance. Nothing about a series depends on the others.

    `season` is a duration, a number of steps, "none", or None to detect it. `freq` replaces the detected spacing.
    `default_seasons` gives, by clock unit, a season to use instead of detecting one. `declared` overrides the
    kind and the bounds that are detected for each target. `keep_values` is as in `read_table`.
    """
    options = ProfileOptions(season, freq, declared, default_seasons or {}, together=True)
    panel = read_panel(df, columns, options, CodeRules(keep_values), categories=False)
    report_panel(panel)
    return [TrainingSeries(group) for group in panel.groups]


def training_series(
    table: pd.DataFrame,
    columns: Columns,
    base: TableSettings,
    *,
    past_covariates: Sequence[str] | None = None,
    season: DurationLike | None = None,
    kind: Kinds = None,
    keep_values: Codes = (),
) -> tuple[list[TrainingSeries], int]:
    """The series in the plain form that forecasts use, and how many of their first covariates are known ahead.

    `past_covariates` are those of `columns.covariates` that are not. None means that the user named no covariates,
    so those in `columns` come from the checkpoint `base` and keep the roles that they had there.
    """
    inherited = (base.covariate_names or []) if past_covariates is None else []
    keeps_all = len(columns.covariates) == len(inherited)
    if inherited and not keeps_all:
        warn(f"Not all of the checkpoint's covariates {inherited} are here, so what it learned of them is dropped.")
    if past_covariates is None:
        past_covariates = [name for name in inherited[base.num_future_covariates :] if similar_columns(table, name)]
    past_only = [name for name in match_columns(table, past_covariates) if name in columns.covariates]
    known = [name for name in columns.covariates if name not in past_only]

    columns.check_aggregation()
    declared = Declared(kind, -math.inf, math.inf)  # bounds apply to results, not to training
    columns = replace(columns, covariates=(*known, *past_only))
    # The file may spell the checkpoint's covariates differently, and the weights go by name.
    names = inherited if inherited and keeps_all else columns.covariates
    found = []
    for series in split_series(table, columns, season=season, declared=declared, keep_values=keep_values):
        if series.observed.any():
            covariates = (replace(one, name=name) for one, name in zip(series.group.covariates, names, strict=True))
            found.append(TrainingSeries(Group(tuple(plain_targets(series.group)), tuple(covariates))))
    if not found:
        raise InputError(f"There is nothing to train on: {', '.join(columns.targets)} has no values.")
    return found, len(known)
