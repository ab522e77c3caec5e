"""Correct a model's answer by what relatives say. The model itself reads each series alone. Shapes: H times."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from afa_hf.data.series import Series
from afa_hf.transforms.base import Context, Request, Transform
from afa_hf.transforms.covariates.encoding import Covariate, make_covariate
from afa_hf.transforms.distributions import QuantileKnots
from afa_hf.transforms.related.filling import Filling, error_scores
from afa_hf.transforms.related.findings import Finding, report_helpers
from afa_hf.transforms.related.inference import MIN_READINGS, Inference, infer
from afa_hf.transforms.related.relatives import Relative, find_relatives, with_delays

MAX_STEPS_CAUGHT_UP = 2048


class RelatedEffect(Transform[QuantileKnots]):
    """For a forecast: relatives that run further than the target, or that lead it, have seen some of its future.

    Up to their end they correct the forecast. Beyond it the target is forecast again, as if it had been read so far.
    """

    def __init__(self, request: Request, relatives: Sequence[Relative], covariates: Sequence[Covariate]) -> None:
        assert request.future is not None
        known, future, step = request.series.observed(), request.future, request.series.profile.reading_step
        last, end = known.times[-1], min(max(one.times[-1] + one.step / 4 for one in relatives), future.max())
        steps = last + step * np.arange(1, 1 + min(int((end - last) / step), MAX_STEPS_CAUGHT_UP))
        # With the steps between the times asked, across which a relative's true change would look like a spike.
        times = future[(future > last) & (future <= end)]
        times = np.union1d(times, steps[~np.isin(np.arange(1, 1 + len(steps)), np.rint((times - last) / step))])
        target = _continued(known, times, np.full(len(times), np.nan))
        self.found = next(infer(target, len(known.times) + np.arange(len(times)), relatives, covariates), None)
        self.finding = Finding.of(known.label, [self.found] if self.found else [])
        self.future, self.caught_up = future, None
        self.onward: QuantileKnots | None = None
        if self.found:
            self.times = target.times[self.found.rows]
            if (is_later := future > self.times[-1]).any():
                estimates = self.found.alone + self.found.effects.sum(axis=0)
                self.caught_up = replace(
                    request, series=_continued(known, self.times, estimates), future=future[is_later]
                )

    @classmethod
    def fit_all(cls, requests: Sequence[Request], context: Context) -> list[Transform | None]:
        fitted = super().fit_all(requests, context)
        if behind := [one for one in fitted if isinstance(one, cls) and one.caught_up]:
            assert context.forecast is not None
            for one, answer in zip(behind, context.forecast([one.caught_up for one in behind]), strict=True):  # type: ignore[misc]
                one.onward = answer
        return fitted

    @classmethod
    def fit(cls, request: Request, context: Context) -> Transform | None:
        series, group = request.series, request.group
        if request.future is None:
            return Filling.fit(request, context)
        if group.family is None or context.forecast is None or context.reads_together:
            return None
        if len(times := series.times[series.reading_rows]) < MIN_READINGS or request.future.max() <= times[-1]:
            return None
        relatives = find_relatives(group.family, series, as_rates=True)
        ahead = [one for one in (*with_delays(relatives, series), *relatives) if one.times[-1] > times[-1]]
        if not ahead:
            return None
        # What covariates explain has been taken out of the target, but not out of its relatives.
        known = [make_covariate(one) for one in group.covariates if one.role == "known ahead"]
        return cls(request, ahead, [one for one in known if one.values.size and context.learns_covariates])

    def apply(self, request: Request) -> Request:
        return request

    def invert(self, answer: QuantileKnots) -> QuantileKnots:
        if (found := self.found) is None:
            return answer
        knots, (low, median, high) = answer.knots.copy(), answer.quantiles([0.1, 0.5, 0.9]).T
        offsets, shifts = knots - median[:, None], np.zeros(len(median))
        places = self.times.searchsorted(self.future).clip(max=len(self.times) - 1)
        if (seen := self.times[places] == self.future).any():
            own = found.take(places[seen])
            shifts[seen], _, weight = own.combined(median[seen], (high - low)[seen] / 2)
            added = np.sqrt(1 - weight) * own.reach * error_scores(answer.levels)[:, None]
            offsets[seen] = np.sign(error_scores(answer.levels)) * np.hypot(weight[:, None] * offsets[seen], added.T)
        if self.onward is not None:
            # The readings that were made up are only as sure as the variance that they explain.
            later, left, onward = self.future > self.times[-1], found.left[-1], self.onward.quantiles([0.5])
            shifts[later] = (1 - left) * (onward[:, 0] - median[later])
            variances = left * offsets[later] ** 2 + (1 - left) * (self.onward.knots - onward) ** 2
            offsets[later] = np.sign(offsets[later]) * np.sqrt(variances)
        knots = np.sort((median + shifts)[:, None] + offsets, axis=1)
        return replace(answer, knots=knots, effects=_shared_out(found, places, shifts))

    @classmethod
    def report(cls, findings: Sequence[Finding]) -> None:
        report_helpers(findings, "On held-out stretches of the history, series that run further or lead")


def _continued(series: Series, times: np.ndarray, values: np.ndarray) -> Series:
    """With further rows. Only their times need be exact, so their instants go by the clock's mean pace."""
    pace = (series.instants[-1] - series.instants[0]) / (np.ptp(series.times) or 1)
    instants = np.append(series.instants, series.instants[-1] + (times - series.times[-1]) * pace)
    times, values = np.append(series.times, times), np.append(series.values, values)
    return replace(series, instants=instants, times=times, values=values, variances=None)


def _shared_out(found: Inference, places: np.ndarray, shifts: np.ndarray) -> dict[str, np.ndarray]:
    """Each source keeps its own effect at the nearest row, and takes a share of what that leaves of the `shifts`."""
    parts = found.effects[:, places] * (1 - found.left[places]) * (shifts != 0)
    sizes = np.abs(found.effects).sum(axis=1, keepdims=True)
    parts += (shifts - parts.sum(axis=0)) * sizes / (sizes.sum() or 1)
    effects: dict[str, np.ndarray] = {}
    for name, part in zip(found.names, parts, strict=True):
        effects[name] = effects.get(name, 0) + part
    return {name: part for name, part in effects.items() if part.any()}
