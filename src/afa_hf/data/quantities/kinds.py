"""Decide what kind of quantity a target is and where its bounds are, and give its form as an ordinary level."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from afa_hf.data.contest import compete
from afa_hf.data.notes import first_few
from afa_hf.data.quantities.angles import angle_score, unwrap
from afa_hf.data.quantities.bounds import BOUND, weigh_ceiling, weigh_floor
from afa_hf.data.quantities.running_totals import (
    AT_A_LEVEL,
    ON_SCHEDULE,
    grows_smoothly,
    rise_per_step,
    total_score,
    weigh_resets,
)
from afa_hf.data.reading.names import names_a_percentage
from afa_hf.data.time.spacing import RECENT_READINGS, typical_step
from afa_hf.errors import InputError

LEVEL, TOTAL, ANGLE = KINDS = ("level", "total", "angle")
GIVEN = "given"
OTHER_TARGETS = ""  # the key for the targets that a mapping does not name

Kinds = str | Mapping[str, str] | None
Limits = float | Mapping[str, float] | None


class Quantity(NamedTuple):
    kind: str = LEVEL
    lower_bound: float = -math.inf
    upper_bound: float = math.inf
    is_smooth: bool = False  # of a total: it is better forecast as a level that is kept from falling
    reset: tuple[float, float] | None = None  # of a total: the level at which it starts again, and that from which
    rival: str | None = None  # the other kind, if the call was close
    doubt: float = 0.0  # the chance that the rival is right
    evidence: tuple[tuple[str, str], ...] = ()  # for the profile's

    @property
    def is_modelled_by_rate(self) -> bool:
        return self.kind == TOTAL and not self.is_smooth

    def clip(self, values: np.ndarray) -> np.ndarray:
        if self.lower_bound == -math.inf and self.upper_bound == math.inf:
            return values
        return values.clip(self.lower_bound, self.upper_bound)


@dataclass(frozen=True)
class Declared:
    """What the user says of every target, or by name of some. None is left to detection; infinity is no bound."""

    kind: Kinds = None
    lower_bound: Limits = None
    upper_bound: Limits = None

    def __post_init__(self) -> None:
        for name in (OTHER_TARGETS, *self._names()):
            self.of(name).check()

    def of(self, name: str) -> "Declaration":
        def own(given: Any) -> Any:
            return given.get(name, given.get(OTHER_TARGETS)) if isinstance(given, Mapping) else given

        return Declaration(own(self.kind), own(self.lower_bound), own(self.upper_bound))

    def check_names(self, targets: Collection[str]) -> None:
        if unknown := [name for name in self._names() if name not in (OTHER_TARGETS, *targets)]:
            known = first_few(list(map(repr, targets)), 8)
            raise InputError(f"A kind or a bound is given for {unknown[0]!r}, which is no target. Name one of {known}.")

    def _names(self) -> list[str]:
        return [name for given in vars(self).values() if isinstance(given, Mapping) for name in given]


class Declaration(NamedTuple):
    """Of one target."""

    kind: str | None
    lower_bound: float | None
    upper_bound: float | None

    def check(self) -> None:
        if self.kind not in (None, *KINDS):
            raise InputError(f"Unknown kind {self.kind!r}. Choose from {', '.join(KINDS)}, or give none to detect it.")
        for side, bound, none in (("lower", self.lower_bound, "-inf"), ("upper", self.upper_bound, "inf")):
            if isinstance(bound, str | list | tuple):
                raise InputError(f"The {side} bound must be a number, or float({none!r}) for none, not {bound!r}.")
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
    given = declared.of(name)
    lower = -math.inf if given.lower_bound is None else given.lower_bound
    upper = math.inf if given.upper_bound is None else given.upper_bound
    evidence = {field: GIVEN for field, value in zip(given._fields, given, strict=True) if value is not None}
    if not len(values):
        return Quantity(LEVEL, lower, upper, evidence=tuple(evidence.items()))

    least, most = float(values.min()), float(values.max())
    kind, reset, rival, doubt = given.kind or LEVEL, None, None, 0.0
    # A bound that is found gives way to one that was declared.
    floor = weigh_floor(values, least) if given.lower_bound is None and least < most and least <= upper else None
    is_free = given.upper_bound is None and least < most and most >= lower
    ceiling = weigh_ceiling(name, values, least, most) if is_free else None
    if given.kind is None:
        angle = angle_score(name, values, least, most)
        # An angle that keeps turning would pass for a total, and so would a battery that has charged and stays full.
        is_full = ceiling and ceiling.winner == BOUND and names_a_percentage(name)
        total = None if is_full or (angle and angle > 0) else total_score(name, instants, values)
        scores = {LEVEL: 0.0, ANGLE: angle, TOTAL: total}
        verdict = compete({kind: score for kind, score in scores.items() if score is not None})
        kind = verdict.winner
        if verdict.runner_up:
            evidence["kind"] = verdict.describe()
        if verdict.is_close:
            rival, doubt = verdict.runner_up, verdict.doubt
    if TOTAL in (kind, rival) and (resets := weigh_resets(instants, values)):
        verdict, levels = resets
        evidence["resets"] = verdict.describe()
        if verdict.winner == AT_A_LEVEL:
            reset = levels
        elif verdict.winner == ON_SCHEDULE and given.kind is None:  # "energy today" is a level with a season
            kind, rival, doubt, evidence["kind"] = LEVEL, None, 0.0, evidence.pop("resets")

    if kind == LEVEL and floor and floor.winner == BOUND:
        lower, evidence["lower_bound"] = 0.0, floor.describe()
    if kind == LEVEL and ceiling and ceiling.winner == BOUND:
        upper, evidence["upper_bound"] = most, ceiling.describe()
    is_smooth = TOTAL in (kind, rival) and grows_smoothly(instants, values)
    return Quantity(kind, lower, upper, is_smooth, reset, rival, doubt, tuple(evidence.items()))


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
