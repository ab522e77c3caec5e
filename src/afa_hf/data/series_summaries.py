"""What was found in each series, as plain values: the rows of `afa inspect` and of the app's first table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from afa_hf.data.quantities.kinds import Quantity
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import ScheduleClock

FIELDS = ("id", "target", "observations", "first_time", "last_time", "first_value", "last_value", "spacing", "season")
# Present only where they apply.
FINDINGS = ("kind", "lower_bound", "upper_bound", "schedule")


def summarize(series: Series) -> Iterator[dict[str, Any]]:
    """A row for each target."""
    timestamps = series.timestamps
    spacing = series.clock.describe(series.spacing)
    season = series.clock.describe(series.season) if series.season else None
    for index, (target, values) in enumerate(zip(series.target_names, series.values.T, strict=True)):
        observed = np.flatnonzero(~np.isnan(values))
        ends: list[Any] = [None] * 4
        if len(observed):
            rows = observed[[0, -1]]
            ends = [*map(_for_json, timestamps[rows]), *values[rows].tolist()]
        basics = (_for_json(series.id), target, len(observed), *ends, spacing, season)
        yield dict(zip(FIELDS, basics, strict=True)) | _findings(series, index)


def _findings(series: Series, target: int) -> dict[str, Any]:
    own, ordinary = series.quantity(target)._asdict(), Quantity()._asdict()
    found = {name: own[name] for name in FINDINGS if own.get(name) != ordinary.get(name)}
    if isinstance(series.clock, ScheduleClock):
        found["schedule"] = series.clock.describe_schedule(series.spacing)
    return found


def _for_json(value: Any) -> Any:
    """The value as JSON can hold it."""
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return value.item() if hasattr(value, "item") else value
