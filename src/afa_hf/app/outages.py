"""Stretches for which a file has no rows at all, and so no empty cells to show them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns
from afa_hf.data.panel import Panel
from afa_hf.data.series import Group
from afa_hf.data.time.clocks import to_timestamps


class Outage(NamedTuple):
    group: Group
    instants: np.ndarray  # of the steps that have no row


def find_outages(panel: Panel, most_steps: int) -> list[Outage] | None:
    """None if more steps than `most_steps` are missing."""
    outages = []
    for group in panel.groups:
        for start, end, steps in _gaps(group):
            if (most_steps := most_steps - steps) < 0:
                return None
            # Closed hours and weekends are no steps, and are skipped here.
            due = group.clock.following(start, group.spacing, steps)
            if len(due := due[group.clock.read(due) < end - group.spacing / 2]):
                outages.append(Outage(group, due))
    return outages


def times_to_fill(outages: list[Outage], columns: Columns) -> pd.DataFrame | None:
    """As `filter_df` takes them in `at`."""
    if not outages:
        return None
    times = to_timestamps(np.concatenate([one.instants for one in outages]), outages[0].group.targets[0].zone)
    ids = [one.group.id for one in outages for _ in one.instants]
    return pd.DataFrame({columns.time: times} | ({} if columns.id is None else {columns.id: ids}))


def _gaps(group: Group) -> Iterator[tuple[np.ndarray, float, int]]:
    instants = np.unique(np.concatenate([one.instants for one in group.targets]))
    if len(instants) < 3 or not group.has_readings:
        return
    times = group.clock.read(instants)
    lengths = np.diff(times)
    # Uneven readings have long steps all the time, and those are no outage.
    is_even = np.mean(np.abs(lengths / group.spacing - np.rint(lengths / group.spacing)) < 0.1) > 0.9
    longest = 1.5 * group.spacing if is_even else 4 * np.quantile(lengths, 0.9, method="lower")
    for row in np.flatnonzero(lengths > longest):
        yield instants[row : row + 1], times[row + 1], int(lengths[row] / group.spacing)
