"""Decide what kind of quantity a target is, give its form as an ordinary level, and say what was found."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from afa_hf.data.notes import first_few, note
from afa_hf.data.quantities.angles import is_angle, unwrap
from afa_hf.data.quantities.bounds import find_ceiling, find_floor
from afa_hf.data.quantities.running_totals import find_faults, grows_smoothly, is_running_total, rise_per_step
from afa_hf.data.time.spacing import RECENT_READINGS, typical_step
from afa_hf.errors import InputError

LEVEL, TOTAL, ANGLE = KINDS = ("level", "total", "angle")


class Quantity(NamedTuple):
    kind: str = LEVEL
    lower_bound: float = -math.inf
    upper_bound: float = math.inf
    is_smooth: bool = False  # of a total: it is better forecast as a level that is kept from falling

    @property
    def is_modelled_by_rate(self) -> bool:
        return self.kind == TOTAL and not self.is_smooth

    def clip(self, values: np.ndarray) -> np.ndarray:
        if self.lower_bound == -math.inf and self.upper_bound == math.inf:
            return values
        return values.clip(self.lower_bound, self.upper_bound)


@dataclass(frozen=True)
class Declared:
    """What the user says of every target. None is left to detection, and an infinite bound is no bound."""

    kind: str | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in (None, *KINDS):
            raise InputError(f"Unknown kind {self.kind!r}. Choose from {', '.join(KINDS)}, or give none to detect it.")
        if self.lower_bound is not None and not self.lower_bound < math.inf:
            raise InputError(f"The lower bound must be a finite number, or -inf for none, not {self.lower_bound}.")
        if self.upper_bound is not None and not self.upper_bound > -math.inf:
            raise InputError(f"The upper bound must be a finite number, or inf for none, not {self.upper_bound}.")
        if self.lower_bound is not None and self.upper_bound is not None and self.lower_bound > self.upper_bound:
            raise InputError(
                f"The lower bound ({self.lower_bound:g}) is above the upper bound ({self.upper_bound:g}). Swap them."
            )


UNDECLARED = Declared()


def detect_quantity(name: str, instants: np.ndarray, values: np.ndarray, declared: Declared) -> Quantity:
    """From one target's `values` (T,) in order of `instants`, none missing."""
    lower = -math.inf if declared.lower_bound is None else declared.lower_bound
    upper = math.inf if declared.upper_bound is None else declared.upper_bound
    if not len(values):
        return Quantity(LEVEL, lower, upper)

    least, most = float(values.min()), float(values.max())
    kind = declared.kind
    if kind is None and is_angle(name, values, least, most):
        kind = ANGLE
    elif kind is None:
        kind = TOTAL if least >= 0 and is_running_total(instants, values) else LEVEL
    if kind == LEVEL and least < most:
        # A bound that was found gives way to one that was declared.
        if declared.lower_bound is None and least <= upper:
            lower = find_floor(values, least)
        if declared.upper_bound is None and most >= lower:
            upper = find_ceiling(values, least, most)
    return Quantity(kind, lower, upper, kind == TOTAL and grows_smoothly(instants, values))


def plain_form(
    times: np.ndarray, values: np.ndarray, quantity: Quantity, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """An angle is unwrapped, and a total becomes its rise in each step. Returns the times and values that are known."""
    if quantity.is_modelled_by_rate:
        ends, rises = rise_per_step(times, values, step_of_total(times, spacing))
        return ends[~np.isnan(rises)], rises[~np.isnan(rises)]
    return times, unwrap(values) if quantity.kind == ANGLE else values


def step_of_total(times: np.ndarray, spacing: float) -> float:
    """The step in which a total that was read at `times` is modelled: the series' own, or the total's if longer."""
    return max(spacing, typical_step(times[-RECENT_READINGS:])) if times[-1] > times[0] else spacing


def report_quantities(targets: Iterable[tuple[str, Quantity, np.ndarray]], declared: Declared) -> None:
    """One note for each kind of finding, from each target's label, quantity and values."""
    findings = defaultdict(list)
    for label, quantity, values in targets:
        if quantity.kind == TOTAL and declared.kind is None:
            findings["Taken as a running total, which does not fall (--kind level overrides)"].append(label)
        if quantity.kind == TOTAL:
            faults = find_faults(values)
            if count := faults.is_reset.sum():
                findings["Resets and roll-overs are not counted as consumption"].append(f"{count:,} of {label}")
            if count := faults.is_glitch.sum():
                findings["Readings that leave a total and return are not counted"].append(f"{count:,} of {label}")
        if quantity.kind == ANGLE and declared.kind is None:
            findings["Taken as an angle, which wraps at 360 degrees (--kind level overrides)"].append(label)
        if quantity.lower_bound > -math.inf and declared.lower_bound is None:
            findings["Kept non-negative, having rested at 0 (--lower-bound overrides)"].append(label)
        if quantity.upper_bound < math.inf and declared.upper_bound is None:
            finding = "Kept from rising above the ceiling at which it has rested (--upper-bound overrides)"
            findings[finding].append(f"{label} at {quantity.upper_bound:.12g}")
    for finding, labels in findings.items():
        note(f"{finding}: {first_few(labels)}.")
