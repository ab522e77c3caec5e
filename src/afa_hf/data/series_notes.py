"""Tell the user what was found in a table's series: in notes, and in the rows of `afa inspect` and the app."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from afa_hf.data.notes import first_few, in_series, note, warn
from afa_hf.data.panel import Panel
from afa_hf.data.profile import Profile
from afa_hf.data.quantities.kinds import ANGLE, GIVEN, LEVEL, TOTAL, Quantity
from afa_hf.data.quantities.running_totals import find_faults
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import ScheduleClock, to_timestamps

FIELDS = ("id", "target", "observations", "first_time", "last_time", "first_value", "last_value", "spacing", "season")
# Present only where they apply.
FINDINGS = ("kind", "lower_bound", "upper_bound", "schedule")
_KINDS = {LEVEL: "a level", TOTAL: "a running total", ANGLE: "an angle in degrees"}


def report_panel(panel: Panel) -> None:
    _report_repeats(panel)
    _report_timing(panel)
    _report_schedules(panel)
    report_kinds(panel.targets)


def report_kinds(targets: Iterable[Series]) -> None:
    """One warning for all the guesses that change the results, and a note for each kind of lesser finding."""
    guesses, findings = defaultdict(list), defaultdict(list)
    for series in targets:
        quantity, evidence = series.profile.quantity, series.profile.evidence
        if guess := _guess(series.profile):
            guesses[guess].append(series.label)
        if quantity.kind == TOTAL:
            faults = find_faults(series.readings().values)
            if count := faults.is_reset.sum():
                findings["Resets and roll-overs are not counted as consumption"].append(f"{count:,} of {series.label}")
            if count := faults.is_glitch.sum():
                findings["Readings that leave a total and return are not counted"].append(
                    f"{count:,} of {series.label}"
                )
        if quantity.lower_bound > -math.inf and evidence.get("lower_bound") != GIVEN:
            findings["Kept non-negative, having rested at 0 (--lower-bound overrides)"].append(series.label)
    if guesses:
        listed = [f"{first_few(labels)} as {guess}" for guess, labels in guesses.items()]
        rest = f"; and {len(listed) - 6:,} other guesses" if len(listed) > 6 else ""
        warn(f"Guessed from the readings (--kind and --upper-bound override): {'; '.join(listed[:6])}{rest}.")
    for finding, labels in findings.items():
        note(f"{finding}: {first_few(labels)}.")


def _guess(profile: Profile) -> str | None:
    """What a series has been taken as, unless that is a plain level or what the user said."""
    quantity, evidence = profile.quantity, profile.evidence
    if quantity.rival:
        return f"{_KINDS[quantity.kind]}, but only just ahead of {_KINDS[quantity.rival]}"
    if quantity.kind == TOTAL and quantity.reset:
        return f"a running total that starts again at {quantity.reset[0]:.4g}"
    if quantity.kind != LEVEL and evidence.get("kind") != GIVEN:
        return _KINDS[quantity.kind]
    if quantity.upper_bound < math.inf and evidence.get("upper_bound") != GIVEN:
        return f"never above {quantity.upper_bound:.12g}"
    return None


def explain(series: Series) -> list[str]:
    """The evidence for each guess that had a rival."""
    return [
        f"{decision.replace('_', ' ')}: {why}" for decision, why in series.profile.quantity.evidence if why != GIVEN
    ]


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
