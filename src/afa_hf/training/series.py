"""Turn a table into the series that a forecaster is trained on."""

import math
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from afa_hf.data.columns import Columns
from afa_hf.data.notes import warn
from afa_hf.data.quantities.kinds import Declared
from afa_hf.data.reading.names import match_columns, similar_columns
from afa_hf.data.series import Series, split_series
from afa_hf.data.time.durations import DurationLike
from afa_hf.errors import InputError
from afa_hf.hub.checkpoints import TableSettings


def training_series(
    table: pd.DataFrame,
    columns: Columns,
    base: TableSettings,
    *,
    past_covariates: Sequence[str] | None = None,
    season: DurationLike | None = None,
    kind: str | None = None,
) -> tuple[list[Series], int]:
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

    declared = Declared(kind, -math.inf, math.inf)  # bounds apply to results, not to training
    found = split_series(table, replace(columns, covariates=(*known, *past_only)), season=season, declared=declared)
    found = [series.plain() for series in found if series.observed.any()]
    if not found:
        raise InputError(f"There is nothing to train on: {', '.join(columns.targets)} has no values.")
    if inherited and keeps_all:
        # The file may spell them differently, and the weights go by name.
        found = [replace(series, covariate_names=tuple(inherited)) for series in found]
    return found, len(known)
