"""Leave out a reading that dwarfs the others, as after a lost decimal point, in a history of any kind and length."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from afa_hf.data.notes import first_few, warn
from afa_hf.data.outliers import is_intermittent
from afa_hf.transforms.base import Context, Request, Transform
from afa_hf.transforms.cleaning.damage import MAX_PROMOTION
from afa_hf.transforms.distributions import Distribution

MIN_OTHERS = 5


@dataclass
class WildReading(Transform[Distribution]):
    """It comes before the guesses act, so that neither side of a close call reads it."""

    is_wild: np.ndarray  # (rows,)
    finding: str = ""

    @classmethod
    def fit(cls, request: Request, context: Context) -> "WildReading | None":
        # A covariate may explain the reading, which `Cleaning` can tell.
        if context.expect is None or context.clean is False or request.group.covariates:
            return None
        series = request.series
        readings = series.values[series.reading_rows]
        largest = np.abs(readings).argmax()
        others = np.delete(readings, largest)
        size, reach = abs(readings[largest]), MAX_PROMOTION * np.abs(others).max(initial=0)
        if not 0 < reach < size or len(others) < MIN_OTHERS:
            return None
        # Rain has a long tail, and a few small counts do not show how large a series gets.
        has_room = is_intermittent(readings, series.profile.season) or len(np.unique(others)) < MIN_OTHERS
        if has_room and size <= MAX_PROMOTION * reach:
            return None
        return cls(series.values == readings[largest], f"{readings[largest]:g} in {series.label}")

    def apply(self, request: Request) -> Request:
        return replace(request, series=request.series.without(self.is_wild))

    def invert(self, answer: Distribution) -> Distribution:
        return replace(answer, set_aside=self.is_wild if answer.set_aside is None else self.is_wild | answer.set_aside)

    @classmethod
    def report(cls, findings: Sequence[str]) -> None:
        warn(
            "Set aside as faulty, being many times as large as any other reading (--no-clean overrides): "
            f"{first_few(list(dict.fromkeys(findings)))}."
        )
