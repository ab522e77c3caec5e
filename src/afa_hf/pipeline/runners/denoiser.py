"""The pretrained filter's runner. Shapes: T rows."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from afa_hf.data.outliers import Expectation, find_outliers, lone_outliers, misleads, refined
from afa_hf.data.profile import Profile
from afa_hf.data.results import BAND, ESTIMATES, EXPECTED, IS_OUTLIER, SIGNALS, Estimate
from afa_hf.data.series import Series
from afa_hf.model.denoiser.denoising import ClassicalFilter
from afa_hf.pipeline.runners.batching import Example, Window, cut_windows, run_examples
from afa_hf.transforms.base import Request

# Rows in one call of the model. A longer series is cut into windows of this size.
BATCH_ROWS = 2**16
MARGIN_READINGS = 3072
CAUSAL = ("filtered", "filtered_std", "anomaly_score")
TWO_SIDED = ("smoothed", "smoothed_std", "reading_scale", "reading_dof")


@dataclass(frozen=True, eq=False)
class _Job:
    """A series as the model is given it, and the outputs (T,) to fill in."""

    series: Series
    outputs: dict[str, np.ndarray]
    is_folded: bool = False  # the model reads the rows in order of their phase in the season


def run_denoiser(model: Any, requests: Sequence[Request], band: float | None = None) -> list[Estimate]:
    """Every series needs a reading. `band` is the share of new readings that a band should hold, if one is wanted."""
    # Before the first reading the model's causal estimate is 0, which thus stands for the median.
    medians = [np.nanmedian(request.series.values) for request in requests]
    series = [
        replace(one.series, values=one.series.values - median) for one, median in zip(requests, medians, strict=True)
    ]
    expectations = list(map(refined, series, expect_readings(series)))
    outputs = _estimate(model, series, expectations)
    verdicts = _judge(series, expectations, [own["smoothed"] for own in outputs])

    estimates = []
    for request, median, own, (expected, is_outlier) in zip(requests, medians, outputs, verdicts, strict=True):
        columns = {name: own[name] + median * (name in SIGNALS) for name in ESTIMATES}
        if band:
            reach = own["reading_scale"] * _t_quantile(own["reading_dof"], (1 + band) / 2)
            columns |= zip(BAND, (columns["smoothed"] - reach, columns["smoothed"] + reach), strict=True)
        estimates.append(Estimate(request.series, columns | {EXPECTED: expected + median, IS_OUTLIER: is_outlier}))
        own.clear()
    return estimates


def expect_readings(series: Sequence[Series]) -> list[Expectation]:
    """By the filter's classical estimates alone, at a tenth of its cost. Every series needs a reading."""
    model = ClassicalFilter()
    jobs = [_Job(one, _columns(one, ("expected", "expected_std")), _needs_folding(one)) for one in series]
    _run(model, model, jobs)
    return [Expectation(*job.outputs.values()) for job in jobs]


def offered_cycles(profile: Profile) -> tuple[float, float]:
    """A season and a longer cycle, 0 for none. The filter ignores one that does not help, so no evidence is needed."""
    calendar = [cycle for cycle in profile.clock.calendar if cycle >= 2 * profile.reading_step]
    season = profile.season or 0.0
    if calendar and not profile.is_season_given and season in (0.0, *calendar[:2]):
        season = calendar[0]
    # Plain numbers may count hours or days, so for them the longer cycle is seven seasons.
    return season, next((cycle for cycle in calendar or [7 * season] if season and cycle > 1.5 * season), 0.0)


def _estimate(model: Any, series: Sequence[Series], expectations: Sequence[Expectation]) -> list[dict[str, np.ndarray]]:
    """A lone outlier would still pull a little at the rows around it, so a series is smoothed without any.

    The causal outputs may not know that, and so take half a pass of their own. A series of many windows is spared it.
    """
    whole, causal, outputs = [], [], []
    for one, expectation in zip(series, expectations, strict=True):
        dismissed = lone_outliers(one.values, expectation) & (len(one.values) <= BATCH_ROWS)
        earlier, around = _columns(one, CAUSAL), _columns(one, TWO_SIDED)
        outputs.append(earlier | around)
        if dismissed.any() or _needs_folding(one):
            causal.append(_Job(one, earlier))
            whole.append(_Job(one.without(dismissed), around, _needs_folding(one)))
        else:
            whole.append(_Job(one, earlier | around))
    _run(model, partial(model.smooth, output_attentions=False), whole)
    _run(model, partial(model.smooth, output_attentions=False, causal_only=True), causal)
    return outputs


def _judge(
    series: Sequence[Series], expectations: Sequence[Expectation], smoothed: Sequence[np.ndarray]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each series, the expected readings (T,) and which are outliers."""
    outliers = list(map(find_outliers, (one.values for one in series), expectations, smoothed))
    verdicts = [(expectation.value, found) for expectation, found in zip(expectations, outliers, strict=True)]
    misled = [i for i, one in enumerate(series) if misleads(one.values, expectations[i], outliers[i])]
    for i, raw in zip(misled, expect_readings([series[i].without(outliers[i]) for i in misled]), strict=True):
        expectation = refined(series[i], raw)
        verdicts[i] = expectation.value, find_outliers(series[i].values, expectation, smoothed[i])
    return verdicts


def _columns(series: Series, names: Iterable[str]) -> dict[str, np.ndarray]:
    return {name: np.empty(len(series.values)) for name in names}


def _needs_folding(series: Series) -> bool:
    """A cycle that is shorter than the gaps, such as a star's, is smooth only from one phase to the next."""
    return series.profile.season != series.profile.seasonal_lag and 3 * len(series.values) <= BATCH_ROWS


def _run(model: Any, smooth: Callable[..., Mapping[str, Any]], jobs: list[_Job]) -> None:
    def call(**inputs: Any) -> dict[str, Any]:
        return {name: x[..., 0] for name, x in smooth(**inputs).items()}

    run_examples(model, call, [example for job in jobs for example in _examples(job)])


def _examples(job: _Job) -> Iterator[Example]:
    series, values, outputs = job.series, job.series.values, job.outputs
    cycles = offered_cycles(series.profile)
    pieces = [(one, series.times[one.rows]) for one in cut_windows(~np.isnan(values), BATCH_ROWS, MARGIN_READINGS)]
    if job.is_folded:  # three turns, so that the middle one has neighbours at both ends
        phases, count = series.times % cycles[0], len(values)
        turns = (np.sort(phases) + cycles[0] * np.arange(3)[:, None]).ravel()
        pieces, cycles = [(Window(np.tile(phases.argsort(), 3), slice(count, 2 * count)), turns)], (0.0, 0.0)
    for window, times in pieces:
        rows, length = window.rows, len(window.rows)
        inputs = {
            "past_values": values[rows, None],
            "past_times": times,
            "past_variances": np.full((length, 1), np.nan)
            if series.variances is None
            else series.variances[rows, None],
            "season_length": cycles,
        }
        yield Example(inputs, length / BATCH_ROWS, (length.bit_length(), length), partial(window.fill, outputs))


def _t_quantile(dof: np.ndarray, level: float) -> np.ndarray:
    """Interpolated in 1 / dof, in which it is smooth, because the exact one is slow for a million rows."""
    from scipy.special import stdtrit

    inverses = np.linspace(0.01, 0.5, 200)
    return np.interp(1 / dof, inverses, stdtrit(1 / inverses, level))
