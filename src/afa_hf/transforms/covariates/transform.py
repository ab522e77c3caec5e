"""Take out the effect of covariates that the model was not trained on, and put it back. Shapes: H times,
G covariates.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from afa_hf.data.profile import Profile, with_seasons
from afa_hf.data.quantities.bounds import find_floor
from afa_hf.data.series import Group, Series
from afa_hf.data.time.spacing import RECENT_READINGS, typical_step
from afa_hf.transforms.base import Context, Request, Transform
from afa_hf.transforms.covariates.effects import EffectModel, Record
from afa_hf.transforms.covariates.encoding import Covariate, make_covariate
from afa_hf.transforms.covariates.findings import Finding, report_findings
from afa_hf.transforms.covariates.holiday_calendar import holiday_covariate
from afa_hf.transforms.distributions import QuantileKnots, normal_scores

# Of a covariate whose future is unknown: the paths that are tried, and the most steps in each.
NUM_PATHS, MAX_PATH_STEPS = 32, 2000


class CovariateEffect(Transform[QuantileKnots]):
    """It changes nothing unless the covariates help on the series' own history."""

    def __init__(self, series: Series, covariates: Sequence[Covariate], future: np.ndarray, context: Context) -> None:
        self.series, self.future, self.context = series, future, context
        self.fitted = EffectModel(series, covariates, future)
        far_off = self.fitted.far_off(future) if self.fitted.regression else []
        if far_off and (rest := [each for each in covariates if each.name not in far_off]):
            self.fitted = EffectModel(series, rest, future)
        elif far_off:
            self.fitted.regression = None
        self.finding = Finding.of(series.label, self.fitted, far_off)

    @classmethod
    def fit(cls, request: Request, context: Context) -> "CovariateEffect | None":
        series, future, group = request.series, request.future, request.group
        given = group.covariates if context.learns_covariates else ()
        covariates = [make_covariate(covariate.as_of(group.last_instant[0])) for covariate in given]
        if future is not None and context.holidays is not None:
            covariates.append(holiday_covariate(context.holidays, series, future))
        covariates = [covariate for covariate in covariates if covariate.values.size]
        return cls(series, covariates, future, context) if covariates and future is not None else None

    def apply(self, request: Request) -> Request:
        fitted = self.fitted
        if fitted.regression is None:
            return request
        values = np.full(len(self.series.values), np.nan)
        effect = fitted.effects[:, : len(fitted.readings)].sum(axis=0)
        values[fitted.reading_rows] = fitted.regression.power.apply(fitted.readings) - effect
        rest = self.series.as_level(values)
        if rest.profile.season is None and not rest.profile.is_season_given:  # a strong effect may have hidden it
            rest = _with_season(rest)
        return replace(request, series=rest)

    def invert(self, answer: QuantileKnots) -> QuantileKnots:
        fitted = self.fitted
        if (regression := fitted.regression) is None:
            return answer
        effects, effect_std = self._future_effects()
        median, scores, undo = answer.quantiles([0.5]), normal_scores(answer.levels), regression.power.undo
        spread = np.hypot(regression.error_inflation * (answer.knots - median), effect_std[:, None] * scores)
        usual = fitted.effects[:, : len(fitted.readings)][:, -max(4 * len(effect_std), 28) :].mean(axis=1)
        knots = undo(median + effects.sum(axis=0)[:, None] + np.sign(scores) * spread)
        named = dict(answer.effects)  # of relatives, on the same scale
        for each, part in zip(fitted.covariates, effects - usual[:, None], strict=True):
            named[each.name] = named.get(each.name, 0) + part
        parts = np.array(list(named.values()))
        parts = regression.power.undo_parts(median[:, 0] + effects.sum(axis=0) - parts.sum(axis=0), parts)
        named = dict(zip(named, parts, strict=True))
        share = np.sum([named[each.name] for each in fitted.covariates], axis=0)
        return replace(answer, series=self.series, knots=knots, covariate_share=share, effects=named)

    @classmethod
    def report(cls, findings: Sequence[Finding]) -> None:
        report_findings(findings)

    def _future_effects(self) -> tuple[np.ndarray, np.ndarray]:
        """The effects (G, H), and their sum's deviation (H,), which comes from forecasting those that end early."""
        fitted, paths = self.fitted, {}
        assert fitted.regression is not None
        for index, (covariate, (times, values)) in enumerate(zip(fitted.covariates, fitted.records, strict=True)):
            step, reach = typical_step(times[-RECENT_READINGS:]), self.future.max() - times[-1]
            # A value that is known ahead holds for its step, as a day's temperature does for that day's hours.
            ends_early = reach > step * covariate.is_known_ahead
            if covariate.kind == "number" and fitted.regression.own_gains[index] and ends_early:
                profile = Profile(self.series.profile.clock, step, step)
                past = Series(None, covariate.name, covariate.instants, values, profile=profile, times=times)
                paths[index] = self._continue(_with_season(past), reach, shift=index)
        if not paths:
            return fitted.effects[:, len(fitted.readings) :], np.zeros(len(self.future))
        tried = ({index: own[path] for index, own in paths.items()} for path in range(NUM_PATHS))
        effects = np.array([fitted.future_effects(replaced) for replaced in tried])
        return effects.mean(axis=0), effects.sum(axis=1).std(axis=0)

    def _continue(self, covariate: Series, reach: float, shift: int) -> list[Record]:
        """The covariate's readings, with each of several sampled futures. Each `shift` gives other paths."""
        assert self.context.forecast is not None
        step, values = max(covariate.profile.spacing, reach / MAX_PATH_STEPS), covariate.values
        future = covariate.times[-1] + step * np.arange(1, math.ceil(reach / step - 1e-6) + 1)
        (forecast,) = self.context.forecast([Request(covariate, Group((covariate,)), future)])
        samples = forecast.clipped(find_floor(values, values.min()), math.inf).sample_paths()
        # The second half mirrors the first, and pairs keep the mean steady.
        half = samples.shape[1] // 2
        chosen = (np.arange(NUM_PATHS // 2) + shift * (NUM_PATHS // 2 + 1)) % half
        times = np.append(covariate.times, future)
        return [(times, np.append(values, samples[:, path])) for path in (*chosen, *(chosen + half))]


def _with_season(series: Series) -> Series:
    """For a series that the table did not hold. It stays on its clock, on which the future's times are."""
    (found,) = with_seasons([(series.readings(), series.profile)], {})
    return replace(series, profile=replace(found, clock=series.profile.clock))
