"""Keep a wrong guess from deciding a forecast: cover both sides of a close call, and check what comes out.

Shapes: H times, Q levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from afa_hf.data.contest import CLOSE_CALL
from afa_hf.data.notes import first_few, warn
from afa_hf.data.quantities.angles import nearest_turn
from afa_hf.data.quantities.kinds import ANGLE, LEVEL, TOTAL
from afa_hf.transforms.angles import Angle
from afa_hf.transforms.base import Context, Request, Transform
from afa_hf.transforms.distributions import Distribution
from afa_hf.transforms.totals import RunningTotal

# A rival with this chance could fill both tails of the 80% band, so the band covers all of the rival's.
FULL_DOUBT = 0.2
# A median may pass the history's range by this many times that range, and by as much again in each of its spans.
PLAUSIBLE_RANGES = 3


@dataclass
class SecondOpinion(Transform[Distribution]):
    """It comes before the transforms that act on guesses, and so sees what they have made of the forecast."""

    request: Request
    context: Context
    rival: Distribution | None = None

    @classmethod
    def fit_all(cls, requests: Sequence[Request], context: Context) -> list[Transform | None]:
        if context.forecast is None:
            return [None] * len(requests)
        fitted = [cls(request, context) if request.series.has_readings else None for request in requests]
        if close := [one for one in fitted if one and one.request.series.profile.quantity.rival]:
            asked = [_read_as(one.request, kind=one.request.series.profile.quantity.rival) for one in close]
            for one, rival in zip(close, _forecast(asked, context), strict=True):
                one.rival = rival
        return [*fitted]

    def apply(self, request: Request) -> Request:
        return request

    def invert(self, answer: Distribution) -> Distribution:
        series, quantity = self.request.series, self.request.series.profile.quantity
        if quantity.kind != ANGLE and not self._is_plausible(answer):
            self.finding = series.label
            # A total stays one, so that its sums keep their meaning.
            return _forecast([_read_as(self.request, is_smooth=quantity.kind == TOTAL)], self.context)[0]
        if self.rival is None:
            return answer
        passed_on: dict[str, Any] = {
            name: getattr(answer, name) for name in ("covariate_share", "effects", "set_aside")
        }
        share = min((quantity.doubt - CLOSE_CALL) / (FULL_DOUBT - CLOSE_CALL), 1.0)
        return _Covering(answer, self.rival, share, ANGLE in (quantity.kind, quantity.rival), **passed_on)

    @classmethod
    def report(cls, findings: Sequence[str]) -> None:
        warn(
            "The forecast left all that the history makes plausible, so the readings are forecast as they stand, "
            f"without covariates: {first_few(findings)}. Check the latest readings."
        )

    def _is_plausible(self, answer: Distribution) -> bool:
        series, future = self.request.series, self.request.future
        times, values = series.times[series.reading_rows], series.values[series.reading_rows]
        least, most, span = values.min(), values.max(), times[-1] - times[0]
        if future is None or least == most or not span:
            return True
        slack = PLAUSIBLE_RANGES * (most - least) * (1 + (future - times[-1]).clip(min=0) / span)
        median = answer.quantiles([0.5])[:, 0]
        return not ((median < least - slack) | (median > most + slack)).any()


def _read_as(request: Request, **changes: Any) -> Request:
    profile = request.series.profile
    quantity = profile.quantity._replace(**changes)
    series = replace(request.series, profile=replace(profile, quantity=quantity))
    return replace(request, series=series)


def _forecast(requests: Sequence[Request], context: Context) -> list[Distribution]:
    """With no transform but that of each series' kind. Each gets a group of its own, so that none are mixed."""
    assert context.forecast is not None
    fitted: list[Transform | None] = []
    asked: list[Request] = []
    places = []
    for request in requests:
        kind = request.series.profile.quantity.kind
        transform = None if kind == LEVEL else (Angle if kind == ANGLE else RunningTotal).fit(request, context)
        own, group = transform.apply(request) if transform else request, replace(request.group)
        for target in group.targets if context.reads_together else [request.series]:
            if target.name == own.series.name:
                places.append(len(asked))
            asked.append(replace(own, series=own.series if target.name == own.series.name else target, group=group))
        fitted.append(transform)
    answers = context.forecast(asked)
    return [one.invert(answers[at]) if one else answers[at] for one, at in zip(fitted, places, strict=True)]


@dataclass(frozen=True, eq=False)
class _Covering(Distribution):
    """The winner's forecast, with its band stretched a `share` of the way to cover the rival's."""

    winner: Distribution
    rival: Distribution
    share: float
    on_circle: bool

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        (own, median), (other, other_median) = (
            np.split(one.quantiles([*levels, 0.5]), [-1], axis=1) for one in (self.winner, self.rival)
        )
        if self.on_circle:
            other = other + nearest_turn(other_median, median) - other_median
        side = np.sign(np.array(levels) - 0.5)
        return self._bounded(own + self.share * side * (side * (other - own)).clip(min=0))

    def mean(self) -> np.ndarray:
        return self.winner.clipped(*self.bounds).mean()

    def sample_paths(self) -> np.ndarray:
        return self._bounded(self.winner.sample_paths())
