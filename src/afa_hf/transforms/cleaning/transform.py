"""Clean a history for the forecaster, where it needs that."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from afa_hf.data.notes import first_few, note
from afa_hf.data.profile import GIVEN
from afa_hf.data.quantities.kinds import LEVEL, Declared, detect_quantity
from afa_hf.data.series import Series
from afa_hf.data.time.durations import count_of
from afa_hf.transforms.base import Context, Request, Transform
from afa_hf.transforms.bounds import within
from afa_hf.transforms.cleaning.repair import Damage, find_damage, repair
from afa_hf.transforms.distributions import QuantileKnots


class Finding(NamedTuple):
    label: str
    set_aside: int
    filled: int


class Cleaning(Transform[QuantileKnots]):
    """It comes last, so that what covariates explain is no longer there to be taken for a fault."""

    def __init__(self, request: Request, damage: Damage) -> None:
        self.series, self.as_read, self.damage = request.series, _as_read(request), damage
        self.finding = Finding(self.series.label, int(damage.is_faulty.sum()), len(damage.filled.values))

    @classmethod
    def fit_all(cls, requests: Sequence[Request], context: Context) -> list[Transform | None]:
        if context.expect is None or context.clean not in (None, True):
            return [None] * len(requests)
        is_forced = bool(context.clean)
        damages = [_test(request, is_forced) for request in requests]
        repair([damage for damage in damages if damage], context.expect, is_forced)
        return [
            cls(request, damage) if damage and (damage.is_faulty.any() or damage.filled.has_readings) else None
            for request, damage in zip(requests, damages, strict=True)
        ]

    def apply(self, request: Request) -> Request:
        return replace(request, series=self.damage.repaired())

    def invert(self, answer: QuantileKnots) -> QuantileKnots:
        set_aside = np.zeros(len(self.series.values), bool)
        set_aside[self.series.reading_rows] = self.damage.is_faulty
        answer = replace(answer, series=self.series.without(set_aside), set_aside=set_aside)
        if self.series is not self.as_read:  # these are not the units in which the series has bounds
            return answer
        # The faults may have hidden a floor or a ceiling, such as the zero of a solar panel's nights.
        profile, kept = self.series.profile, answer.series.observed()
        lower, upper = (
            getattr(profile.quantity, bound) if profile.evidence.get(bound) == GIVEN else None
            for bound in ("lower_bound", "upper_bound")
        )
        found = detect_quantity(kept.name, kept.instants, kept.values, Declared(LEVEL, lower, upper))
        return within(answer, found.lower_bound, found.upper_bound)

    @classmethod
    def report(cls, findings: Sequence[Finding]) -> None:
        findings = list({one.label: one for one in findings}.values())  # of a backtest's histories, the latest
        if counts := [f"{one.set_aside:,} of {one.label}" for one in findings if one.set_aside]:
            total = count_of(sum(one.set_aside for one in findings), "reading")
            note(f"Set aside {total} as faulty before forecasting (--no-clean overrides): {first_few(counts)}.")
        if counts := [f"{one.filled:,} of {one.label}" for one in findings if one.filled]:
            note(f"Filled in missing steps before forecasting (--no-clean overrides): {first_few(counts)}.")


def _as_read(request: Request) -> Series:
    return next(target for target in request.group.targets if target.name == request.series.name)


def _test(request: Request, is_forced: bool) -> Damage | None:
    """A total's glitches have been dealt with, and an angle may swing to any value."""
    if (as_read := _as_read(request)).profile.quantity.kind != LEVEL:
        return None
    return find_damage(request.series.observed(), as_read.values[request.series.reading_rows], is_forced)
