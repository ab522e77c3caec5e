"""Tell the user what was found in a table's series."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from afa_hf.data.notes import first_few, in_series, note, warn
from afa_hf.data.quantities.kinds import Declared, Quantity, report_quantities
from afa_hf.data.time.clocks import ScheduleClock, to_timestamps

if TYPE_CHECKING:
    from afa_hf.data.series import Series


def report_series(found: list[Series], declared: Declared) -> None:
    _report_repeats(found)
    _report_timing(found)
    _report_schedules(found)
    ordinary = Quantity()
    targets = (
        (series.label(target), quantity, series.readings(target)[1])
        for series in found
        for target, quantity in enumerate(series.quantities)
        if quantity != ordinary
    )
    report_quantities(targets, declared)


def _report_schedules(found: list[Series]) -> None:
    clocks = [(series, series.clock) for series in found if isinstance(series.clock, ScheduleClock)]
    # Only the first few are shown, so only they need describing.
    shown = [f"{clock.describe_schedule(series.spacing)}{in_series(series.id)}" for series, clock in clocks[:3]]
    if shown:
        schedules = first_few(shown + [""] * (len(clocks) - len(shown)))
        note(f"Read only at certain times, which a forecast keeps to (--freq gives a plain grid): {schedules}.")


def _report_repeats(found: list[Series]) -> None:
    repeats, readings, example = 0, 0, ""
    for series in found:
        # Rows that share a time but fill different targets repeat nothing.
        for rows in series.target_rows:
            instants = series.instants[rows]
            if series.clock.zone is not None:  # rows follow the wall clock, which may turn back
                instants = np.sort(instants, kind="stable")
            repeated = instants[1:][instants[1:] == instants[:-1]]
            repeats, readings = repeats + len(repeated), readings + len(instants)
            if len(repeated) and not example:
                example = f"{to_timestamps(repeated[:1], series.clock.zone)[0]}{in_series(series.id)}"
    message = f"Repeated timestamps ({repeats:,}, first at {example}) count as several readings of one instant."
    if repeats > readings / 3:
        warn(f"{message} If the rows belong to different series, name the column that tells them apart with --id.")
    elif repeats:
        note(message)


def _report_timing(found: list[Series]) -> None:
    timings = Counter(
        f"spacing {series.clock.describe(series.spacing)} and "
        + (f"a season of {series.clock.describe(series.season)}" if series.season else "no season")
        for series in found
    )
    if len(found) == 1:
        note(f"Using {next(iter(timings))}.")
    else:
        common = timings.most_common(3)
        rest = len(found) - sum(count for _, count in common)
        parts = [f"{timing} for {count:,} series" for timing, count in common]
        note(f"Using {'; '.join(parts)}{f'; and others for {rest:,} more' if rest else ''}.")
