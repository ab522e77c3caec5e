"""A series with too few readings to show its cycles borrows the history of its relatives.

Each relative is fitted to the newcomer's readings by a level and a scale. Their weighted mean is the past that the
newcomer would have had, and the model forecasts from that. How to fit and to weigh them, whether it helps, and how wide
the band must be is learned by treating each relative in turn as new, at earlier times.

Shapes: N readings, H times ahead, D relatives, O earlier times, C series treated as new.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from afa_hf.data.quantities.kinds import LEVEL
from afa_hf.data.series import Group, Series
from afa_hf.transforms.base import Context, Request, Transform
from afa_hf.transforms.covariates.effects import MIN_PAIRS
from afa_hf.transforms.covariates.transform import CovariateEffect
from afa_hf.transforms.distributions import Distribution, QuantileKnots
from afa_hf.transforms.related.filling import error_scores
from afa_hf.transforms.related.findings import Finding, main_helpers, report_helpers
from afa_hf.transforms.related.inference import MIN_READINGS
from afa_hf.transforms.related.relatives import Relative

MAX_ELDERS, MAX_SEARCHED, EARLIER_TIMES = 16, 256, 12
MAX_READINGS, MAX_TIMES, MAX_HISTORY = 48, 24, 4096  # that are fitted, checked and borrowed
MIN_GAIN, OTHER_QUANTITY = 0.1, 2.0


class Way(NamedTuple):
    """Of fitting relatives to a few readings."""

    is_proportional: bool  # swings grow with the level. If not, they are as large in the newcomer as in its relatives
    firmness: float  # how many readings that expectation is worth
    sharpness: float  # how much more the relatives count that fit best

    def fit(self, readings: np.ndarray, others: np.ndarray, sizes: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Weights, offsets and slopes (3, O, C, D) for `readings` (O, C, N) and `others` (O, D, N) of `sizes` (D,)."""
        level, levels = readings.mean(axis=2)[..., None], others.mean(axis=2)[:, None]
        own, theirs = readings - level, others - levels.swapaxes(1, 2)
        products, squares = own @ theirs.swapaxes(1, 2), (theirs**2).sum(axis=2)[:, None]
        # A relative that rests at zero says nothing of the ratio, so both levels are lifted a little.
        expected = level / (levels + 0.02 * sizes) if self.is_proportional else np.ones(1)
        prior = self.firmness * sizes**2
        slopes = np.maximum((products + prior * expected) / (squares + prior), 0)
        misfits = ((own**2).sum(axis=2)[..., None] - 2 * slopes * products + slopes**2 * squares).clip(0)
        misfits = misfits / (misfits.mean(axis=2, keepdims=True) + 1e-300) + 0.05
        weights = allowed * misfits**-self.sharpness
        if self.is_proportional:  # and one that is far below its usual level would be scaled up by chance
            weights = weights * np.minimum(levels / sizes + 1e-3, 1) ** 2
        return np.array([weights / weights.sum(axis=2, keepdims=True), level - slopes * levels, slopes])


WAYS = [Way(*way) for way in product((True, False), (0.1, 3.0), (0.0, 2.0))]


@dataclass
class Newcomer(Transform[Distribution]):
    """It comes before `SecondOpinion`, for which a few readings would make any cycle implausible."""

    request: Request
    borrowed: Request  # on the relatives' clock
    reach: np.ndarray  # (H,) of 80% of the errors that come from knowing so little
    shares: dict[str, float]  # of each relative in the borrowed history
    finding: Finding
    answer: QuantileKnots | None = None

    @classmethod
    def fit_all(cls, requests: Sequence[Request], context: Context) -> list[Transform | None]:
        if context.forecast is None or context.reads_together or not context.learns_covariates:
            return [None] * len(requests)
        fitted = super().fit_all(requests, context)
        if new := [one for one in fitted if isinstance(one, cls)]:
            holidays = CovariateEffect.fit_all(asked := [one.borrowed for one in new], context)
            answers = context.forecast(
                [own.apply(one) if own else one for own, one in zip(holidays, asked, strict=True)]
            )
            for one, own, answer in zip(new, holidays, answers, strict=True):
                one.answer = own.invert(answer) if own else answer
        return fitted

    @classmethod
    def fit(cls, request: Request, context: Context) -> "Newcomer | None":
        if request.future is None or request.group.family is None or not (elders := _elders(request)):
            return None
        series, lead = request.series.observed(), elders[0]
        own, future = series.with_profile(lead.profile), _on_clock_of(lead, series, request.future)
        relatives = [Relative.on_clock_of(lead, one, request.group.family.name_of(one, series)) for one in elders]
        times, readings = own.times[-MAX_READINGS:], own.values[-MAX_READINGS:]
        sizes = np.array([one.values[-MAX_HISTORY:].std() for one in relatives])
        if not (check := _check(relatives, sizes, times, readings, future, lead)):
            return None
        way, gain, reach = check
        others = np.array([one.at(times)[0] for one in relatives])
        weights, offsets, slopes = way.fit(readings[None, None], others[None], sizes, np.ones(1))[:, 0, 0]

        values, distances = np.array([one.at(lead.times[-MAX_HISTORY:]) for one in relatives]).swapaxes(0, 1)
        present = weights[:, None] * np.isfinite(distances) + 1e-300
        past = (present * (offsets[:, None] + slopes[:, None] * values)).sum(axis=0) / present.sum(axis=0)
        history = replace(lead.take(slice(-MAX_HISTORY, None)).as_level(past), variances=None)
        history = history.without(present.sum(axis=0) < 0.5)
        if len(own.times) >= MIN_READINGS:  # they show its own short cycles and noise
            history = _with_own_readings(history, own)
        if not history.has_readings:
            return None
        shares = {one.name: weight for one, weight in zip(relatives, weights.tolist(), strict=True)}
        borrowed = Request(history, Group((history,)), future)
        finding = Finding(series.label, main_helpers(shares), gain)
        return cls(request, borrowed, reach * (weights @ (slopes * sizes)), shares, finding)

    def apply(self, request: Request) -> Request:
        return request

    def invert(self, answer: Distribution) -> Distribution:
        if self.answer is None or self.request.future is None:
            return answer
        borrowed, past = self.answer, self.borrowed.series.observed()
        median, scores = borrowed.quantiles([0.5]), error_scores(borrowed.levels)
        offsets = borrowed.knots - median
        # Where the relatives run further, the borrowed history holds the answer.
        is_seen = (borrowed.times <= past.times[-1]) & (self.request.future > self.request.series.observed().times[-1])
        median[is_seen, 0], offsets[is_seen] = np.interp(borrowed.times[is_seen], past.times, past.values), 0
        offsets = np.sign(scores) * np.hypot(offsets, self.reach[:, None] * scores)
        shift = median[:, 0] - answer.quantiles([0.5])[:, 0]
        effects = {name: share * shift for name, share in self.shares.items()}
        forecast = QuantileKnots(self.request.series, self.request.future, median + offsets, borrowed.levels)
        never_negative = min(past.values.min(), np.nanmin(self.request.series.values)) >= 0
        return replace(forecast, effects=effects, bounds=(0 if never_negative else -np.inf, np.inf))

    @classmethod
    def report(cls, findings: Sequence[Finding]) -> None:
        report_helpers(findings, "New series borrow their relatives' history. Tried on those, that typically")


def _elders(request: Request) -> list[Series]:
    """The relatives that were read with the series, and know a cycle or a trend that it has been too short to see."""
    series, family = request.series, request.group.family
    if family is None or series.profile.quantity.kind != LEVEL:
        return []
    instants = series.instants[series.reading_rows]
    if 3 * len(instants) > family.most_rows or (request.group.covariates and len(instants) > MIN_PAIRS):
        return []
    elders = []
    for member in family.around(series, MAX_SEARCHED):
        known, profile = family.readings_of(member), member.profile
        if len(known.times) < max(3 * len(instants), MIN_READINGS) or profile.quantity.kind != LEVEL:
            continue
        first, last = profile.clock.read(instants[[0, -1]])
        cycles = [2 * (profile.seasonal_lag or 0), MIN_READINGS * profile.reading_step]
        if profile.clock.calendar and 2 * (year := profile.clock.calendar[-1]) < np.ptp(known.times):
            cycles += [year] if profile.reading_step >= 0.9 * profile.clock.calendar[0] else []
        is_current = known.times[0] < first and known.times[-1] >= last - profile.reading_step
        if is_current and last - first < max(cycles) and np.ptp(known.values[-MAX_HISTORY:]):
            elders.append(known)
        if len(elders) == MAX_ELDERS:
            break
    return sorted(elders, key=lambda one: (one.profile.season is None, -one.instants[-1].astype(np.float64)))


def _check(
    relatives: Sequence[Relative],
    sizes: np.ndarray,
    times: np.ndarray,
    readings: np.ndarray,
    future: np.ndarray,
    lead: Series,
) -> tuple[Way, float, np.ndarray] | None:
    """The best way, its gain over the naive rules, and the reach (H,) of its errors in units of a series' swings."""
    step, season = lead.profile.reading_step, lead.profile.seasonal_lag
    ahead = np.unique(future[np.linspace(0, len(future) - 1, MAX_TIMES).astype(int)])
    cycle = season or step
    first = max(1, np.ceil((ahead[-1] - lead.times[-1]) / cycle))
    count = (times[0] - lead.times[-MAX_HISTORY:][0]) // cycle - first + 1
    if count < 1:
        return None
    lags = cycle * (first + np.unique(np.linspace(0, min(count - 1, 60 * step // cycle + 24), EARLIER_TIMES).round()))
    asked = np.append(times, ahead) - lags[:, None]
    values, distances = (
        np.array([one.at(asked.ravel()) for one in relatives]).reshape(-1, 2, *asked.shape).swapaxes(0, 1)
    )
    values, is_read = values.swapaxes(0, 1), np.isfinite(distances).swapaxes(0, 1)  # (O, D, N + H)
    seen, later = values[..., : len(times)], values[..., len(times) :]
    is_whole = is_read.mean(axis=2) > 0.8
    allowed = (is_whole[:, None] & ~np.eye(len(relatives), dtype=bool)) + 1e-300
    is_scored = is_whole & (is_whole.sum(axis=1, keepdims=True) > 1)
    ways = [way for way in WAYS if not way.is_proportional or min(values.min(), readings.min()) >= 0]
    # A series that dwarfs all its relatives may be another quantity, as a voltage among currents is.
    if not is_scored.any() or np.abs(readings).min() > OTHER_QUANTITY * np.abs(values).max():
        return _check_alone(ways[0], relatives, sizes, times, readings, len(future)) if season else None

    def errors(way: Way) -> tuple[np.ndarray, np.ndarray]:
        weights, offsets, slopes = way.fit(seen, seen, sizes, allowed)
        estimates = (weights * offsets).sum(axis=2)[..., None] + (weights * slopes) @ later
        return np.abs(estimates - later)[is_scored], ((weights * slopes) @ sizes)[is_scored]

    def loss(errors: np.ndarray) -> float:
        return float(np.mean(errors / np.broadcast_to(sizes, is_scored.shape)[is_scored][:, None]))

    rules = [seen[..., -1:], seen.mean(axis=2, keepdims=True)]
    if season and times[-1] - times[0] >= season - step:
        rules.append(seen[..., times.searchsorted(ahead - season * np.ceil((ahead - times[-1]) / season) - step / 2)])
    naive = min(loss(np.abs(rule - later)[is_scored]) for rule in rules)
    way, (misses, scales) = min(((way, errors(way)) for way in ways), key=lambda pair: loss(pair[1][0]))
    if (gain := 1 - loss(misses) / (naive + 1e-300)) < MIN_GAIN:
        return None
    reach = np.interp(future, ahead, np.quantile(misses / (scales[:, None] + 1e-300), 0.8, axis=0))
    # With more readings the model's own band holds more of this doubt.
    return way, gain, reach if len(times) < MIN_READINGS else reach / 2


def _check_alone(
    way: Way, relatives: Sequence[Relative], sizes: np.ndarray, times: np.ndarray, readings: np.ndarray, count: int
) -> tuple[Way, float, np.ndarray] | None:
    """No relative can stand in for the series. They must then explain its readings, and the band is wide."""
    others = np.array([one.at(times)[0] for one in relatives])
    weights, offsets, slopes = way.fit(readings[None, None], others[None], sizes, np.ones(1))[:, 0, 0]
    misfit = np.abs(weights @ (offsets[:, None] + slopes[:, None] * others) - readings).mean()
    gain = 1 - (misfit + 1e-300) / (np.abs(readings - readings.mean()).mean() + 1e-300)
    return (way, gain, np.full(count, 0.6)) if len(readings) > 2 and gain > 0.4 else None


def _on_clock_of(lead: Series, series: Series, times: np.ndarray) -> np.ndarray:
    """A few readings may not show the clock that they were taken on, such as that of working days."""
    clock, spacing = series.profile.clock, series.profile.spacing
    steps = max(1, int(np.ceil((times.max() - series.times[-1]) / spacing)) + 1)
    instants = np.append(series.instants, clock.following(series.instants[-1:], spacing, steps))
    return np.interp(times, clock.read(instants), lead.profile.clock.read(instants))


def _with_own_readings(history: Series, own: Series) -> Series:
    parts = history.take(history.times < own.times[0]), own, history.take(history.times > own.times[-1])
    instants, times, values = map(np.concatenate, zip(*((x.instants, x.times, x.values) for x in parts), strict=True))
    return replace(history, instants=instants, times=times, values=values)
