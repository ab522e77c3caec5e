"""Tell the user what was found in a table's series: in notes, and in the rows of `afa inspect` and the app."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from afa_hf.data.notes import first_few, in_series, note, warn
from afa_hf.data.panel import Panel
from afa_hf.data.profile import Profile
from afa_hf.data.quantities.kinds import Declared, Quantity, report_quantities
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import ScheduleClock, to_timestamps

FIELDS = ("id", "target", "observations", "first_time", "last_time", "first_value", "last_value", "spacing", "season")
# Present only where they apply.
FINDINGS = ("kind", "lower_bound", "upper_bound", "schedule")


def report_panel(panel: Panel, declared: Declared) -> None:
    _report_repeats(panel)
    _report_timing(panel)
    _report_schedules(panel)
    report_kinds(panel.targets, declared)


def report_kinds(targets: Iterable[Series], declared: Declared) -> None:
    unusual = (series for series in targets if series.profile.quantity != Quantity())
    report_quantities(((one.label, one.profile.quantity, one.readings().values) for one in unusual), declared)


def _report_schedules(panel: Panel) -> None:
    clocks = [(group, group.clock) for group in panel.groups if isinstance(group.clock, ScheduleClock)]
    # Only the first few are shown, so only they need describing.
    shown = [f"{clock.describe_schedule(group.spacing)}{in_series(group.id)}" for group, clock in clocks[:3]]
    if shown:
        schedules = first_few(shown + [""] * (len(clocks) - len(shown)))
        note(f"Read only at certain times, which a forecast keeps to (--freq gives a plain grid): {schedules}.")


def _report_repeats(panel: Panel) -> None:
    repeats, readings, example = 0, 0, ""
    for series in panel.targets:
        instants = series.instants[series.reading_rows]
        repeated = instants[1:][instants[1:] == instants[:-1]]
        repeats, readings = repeats + len(repeated), readings + len(instants)
        if len(repeated) and not example:
            example = f"{to_timestamps(repeated[:1], series.zone)[0]}{in_series(series.id)}"
    message = f"Repeated timestamps ({repeats:,}, first at {example}) count as several readings of one instant."
    if repeats > readings / 3:
        warn(f"{message} If the rows belong to different series, name the column that tells them apart with --id.")
    elif repeats:
        note(message)


def _report_timing(panel: Panel) -> None:
    def describe(profile: Profile) -> str:
        season = f"a season of {profile.clock.describe(profile.season)}" if profile.season else "no season"
        return f"spacing {profile.clock.describe(profile.spacing)} and {season}"

    # The targets of an id count once where they agree.
    timings = Counter(
        text for group in panel.groups for text in dict.fromkeys(describe(one.profile) for one in group.targets)
    )
    if timings.total() == 1:
        note(f"Using {next(iter(timings))}.")
    else:
        common = timings.most_common(3)
        rest = timings.total() - sum(count for _, count in common)
        parts = [f"{timing} for {count:,} series" for timing, count in common]
        note(f"Using {'; '.join(parts)}{f'; and others for {rest:,} more' if rest else ''}.")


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
