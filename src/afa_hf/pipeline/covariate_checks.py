"""Check that a forecast has the covariates that it needs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns, match_column
from afa_hf.data.notes import first_few, warn
from afa_hf.errors import InputError
from afa_hf.pipeline.future_times import Futures
from afa_hf.transforms.covariates.encoding import make_covariate

_CURE = (
    "Give them beside the times to forecast (--at, or future_df), "
    "or in rows with an empty target at the end of the table."
)


def trained_covariates(config: Any, df: pd.DataFrame, columns: Columns) -> tuple[str, ...]:
    """The columns that a model which was trained with covariates reads, in its order."""
    given = list(columns.covariates)
    if not config.covariate_names:
        if len(given) != config.num_past_covariates:
            raise InputError(f"This model takes {config.num_past_covariates} covariates. Name them, in its order.")
        return columns.covariates
    try:
        needed = tuple(match_column(df, name) for name in config.covariate_names)
    except InputError as error:
        raise InputError(f"This model needs the covariates {config.covariate_names}. {error.message}") from None
    if unknown := [name for name in given if name not in needed]:
        raise InputError(
            f"This model takes the covariates {config.covariate_names}, so it cannot use {unknown}. "
            "Leave them out, or train a model that does with `afa train --covariates`."
        )
    return needed


def missing_futures(futures: Futures, is_read_by_model: bool) -> Iterator[str]:
    """An error for each covariate that should be known ahead and is not. Warns of those that are known in part."""
    for position, covariate in enumerate(next(iter(futures)).covariates):
        if covariate.role != "known ahead":
            continue
        if is_read_by_model and not _reaches_model(futures, position, covariate.name):
            yield f"This model needs the future values of {covariate.name!r}. {_CURE}"
        elif not is_read_by_model and not _reaches_horizon(futures, position):
            instead = "If they are not known, name the column in --past-covariates instead."
            yield f"There are no future values of {covariate.name!r}. {_CURE} {instead}"


def _reaches_model(futures: Futures, position: int, name: str) -> bool:
    values = [
        group.covariates[position].with_profile(group.targets[0].profile).values_at(group.clock.read(instants))
        for group, instants in futures.items()
    ]
    missing = np.isnan(np.concatenate(values))
    if missing.any() and not missing.all():
        warn(f"{name!r} is unknown at {missing.sum():,} of {len(missing):,} future times, and is ignored there.")
    return not missing.all()


def _reaches_horizon(futures: Futures, position: int) -> bool:
    is_given, cut_short = False, []
    for group, future in futures.items():
        instants = make_covariate(group.covariates[position]).instants
        is_given |= bool(len(instants)) and (instants[-1] > group.last_instant[0] or instants[-1] >= future[-1])
        # A value holds for its own step, as a day's temperature does for that day's hours.
        if len(instants) < 2 or instants[-1] + (instants[-1] - instants[-2]) <= future[-1]:
            cut_short.append(group.covariates[position].label)
        else:
            is_given = True
    if cut_short and is_given:
        warn(f"The values of {first_few(cut_short)} end before the horizon does, so the rest is forecast too.")
    return is_given
