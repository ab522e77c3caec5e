"""The pretrained filter's runner. Shapes: T rows."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from afa_hf.data.profile import Profile
from afa_hf.data.results import BAND, ESTIMATES, SIGNALS, Estimate
from afa_hf.data.series import Series
from afa_hf.pipeline.runners.batching import Example, Window, cut_windows, run_examples
from afa_hf.transforms.base import Request

# Rows in one call of the model. A longer series is cut into windows of this size.
BATCH_ROWS = 2**16
MARGIN_READINGS = 3072
# A reading this many times `reading_scale` from the smoothed signal has been dismissed as an outlier.
DISMISSED = 5.0
TWO_SIDED = ("smoothed", "smoothed_std", "reading_scale", "reading_dof")


class _Job(NamedTuple):
    """A series, the values (T,) that the model is given of it, and the outputs (T,) to fill in."""

    series: Series
    values: np.ndarray
    outputs: dict[str, np.ndarray]
    is_folded: bool = False  # the model reads the rows in order of their phase in the season


def run_denoiser(model: Any, requests: Sequence[Request], band: float | None = None) -> list[Estimate]:
    """Every series needs a reading. `band` is the share of new readings that a band should hold, if one is wanted."""
    # Before the first reading the model's causal estimate is 0, which thus stands for the median.
    medians = [np.nanmedian(request.series.values) for request in requests]
    jobs = []
    for request, median in zip(requests, medians, strict=True):
        values = request.series.values - median
        jobs.append(_Job(request.series, values, {name: values.copy() for name in {*ESTIMATES, *TWO_SIDED}}))
    _run(model, jobs)
    _run(model, folded := [_two_sided(job)._replace(is_folded=True) for job in jobs if _needs_folding(job)])
    _run(model, list(_without_outliers(folded + [job for job in jobs if not _needs_folding(job)])))

    estimates = []
    for median, (series, _, outputs, _) in zip(medians, jobs, strict=True):
        columns = {name: outputs[name] + median * (name in SIGNALS) for name in ESTIMATES}
        if band:
            reach = outputs["reading_scale"] * _t_quantile(outputs["reading_dof"], (1 + band) / 2)
            columns |= zip(BAND, (columns["smoothed"] - reach, columns["smoothed"] + reach), strict=True)
        estimates.append(Estimate(series, columns))
        outputs.clear()
    return estimates


def offered_cycles(profile: Profile) -> tuple[float, float]:
    """A season and a longer cycle, 0 for none. The filter ignores one that does not help, so no evidence is needed."""
    calendar = [cycle for cycle in profile.clock.calendar if cycle >= 2 * profile.reading_step]
    season = profile.season or 0.0
    if calendar and not profile.is_season_given and season in (0.0, *calendar[:2]):
        season = calendar[0]
    # Plain numbers may count hours or days, so for them the longer cycle is seven seasons.
    return season, next((cycle for cycle in calendar or [7 * season] if season and cycle > 1.5 * season), 0.0)


def _two_sided(job: _Job) -> _Job:
    return job._replace(outputs={name: job.outputs[name] for name in TWO_SIDED})


def _needs_folding(job: _Job) -> bool:
    """A cycle that is shorter than the gaps, such as a star's, is smooth only from one phase to the next."""
    return job.series.profile.season != job.series.profile.seasonal_lag and 3 * len(job.values) <= BATCH_ROWS


def _without_outliers(jobs: list[_Job]) -> Iterator[_Job]:
    """A dismissed reading still pulls a little at the rows around it, so its series is smoothed again without it.

    That doubles the time, which a series of many windows is spared.
    """
    for job in jobs:
        distance, observed = np.abs(job.values - job.outputs["smoothed"]), ~np.isnan(job.values)
        dismissed = distance > DISMISSED * job.outputs["reading_scale"]
        # One that a neighbour bears out may be part of a real burst, and keeps what say it has.
        jumps = np.abs(np.diff(job.values[observed], prepend=np.inf, append=np.inf))
        dismissed[observed] &= np.minimum(jumps[:-1], jumps[1:]) > distance[observed] / 4
        if len(job.values) <= BATCH_ROWS and 0 < dismissed.sum() < observed.sum() / 2:
            yield _two_sided(job)._replace(values=np.where(dismissed, np.nan, job.values))


def _run(model: Any, jobs: list[_Job]) -> None:
    def smooth(**inputs: Any) -> dict[str, Any]:
        return {name: x[..., 0] for name, x in model.smooth(**inputs, output_attentions=False).items()}

    run_examples(model, smooth, [example for job in jobs for example in _examples(job)])


def _examples(job: _Job) -> Iterator[Example]:
    series, values, outputs, is_folded = job
    cycles = offered_cycles(series.profile)
    pieces = [(one, series.times[one.rows]) for one in cut_windows(~np.isnan(values), BATCH_ROWS, MARGIN_READINGS)]
    if is_folded:  # three turns, so that the middle one has neighbours at both ends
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
