"""What was found in each series, as plain values: the rows of `afa inspect` and of the app's first table."""

from typing import Any

from afa_hf.data.quantities.kinds import Quantity
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import ScheduleClock, to_timestamps

FIELDS = ("id", "target", "observations", "first_time", "last_time", "first_value", "last_value", "spacing", "season")
# Present only where they apply.
FINDINGS = ("kind", "lower_bound", "upper_bound", "schedule")


def summarize(series: Series) -> dict[str, Any]:
    profile, (*_, instants, values, zone) = series.profile, series.readings()
    clock, ends = profile.clock, [None] * 4
    if len(values):
        ends = [*map(_for_json, to_timestamps(instants[[0, -1]], zone)), *values[[0, -1]].tolist()]
    timing = clock.describe(profile.spacing), clock.describe(profile.season) if profile.season else None
    summary = dict(zip(FIELDS, (_for_json(series.id), series.name, len(values), *ends, *timing), strict=True))
    own, ordinary = profile.quantity._asdict(), Quantity()._asdict()
    summary |= {name: own[name] for name in FINDINGS if own.get(name) != ordinary.get(name)}
    if isinstance(clock, ScheduleClock):
        summary["schedule"] = clock.describe_schedule(profile.spacing)
    return summary


def _for_json(value: Any) -> Any:
    """The value as JSON can hold it."""
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return value.item() if hasattr(value, "item") else value
