"""Filter a table: add the times asked for, send each series along the path, and label the estimates."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns
from afa_hf.data.limits import MAX_ROWS, check_dates, check_limit
from afa_hf.data.notes import first_few, in_series, note, warn
from afa_hf.data.panel import Panel, read_panel
from afa_hf.data.profile import ProfileOptions
from afa_hf.data.quantities.kinds import GIVEN, LEVEL, TOTAL
from afa_hf.data.regular_times import regular_instants
from afa_hf.data.results import Estimate, result_table
from afa_hf.data.series import Group, Series
from afa_hf.data.series_notes import report_kinds
from afa_hf.data.time.durations import parse_duration
from afa_hf.errors import NoResultError
from afa_hf.hub.architectures import DENOISER, architecture_of
from afa_hf.pipeline.device_choice import DeviceLike
from afa_hf.pipeline.filter_choice import FilterChoice
from afa_hf.pipeline.options import FilterOptions
from afa_hf.pipeline.path import answer_requests
from afa_hf.pipeline.runners.denoiser import offered_cycles, run_denoiser
from afa_hf.transforms.base import Context, Request

CLOCK_UNITS = ("number", "seconds", "months", "business_days")


class FilterResult(NamedTuple):
    table: pd.DataFrame
    estimates: list[Estimate]  # for plots: at every row, also where the table has only a grid


def filter_table(
    choice: FilterChoice, table: pd.DataFrame, columns: Columns, at: pd.DataFrame | None, device: DeviceLike
) -> FilterResult:
    """`device` is for state estimators, which may not exist yet. A denoiser runs where it is."""
    model, options = choice.model, choice.options
    panel = read_panel(table, columns, _profile_options(model, options), options.codes, times=at)
    groups, grids = _with_asked_rows(panel, options)
    if options.joint:
        groups = [_without_totals(group) for group in groups]
    report_kinds(target for group in groups for target in group.targets)

    runner: Any
    if architecture_of(model) is DENOISER:
        runner = partial(run_denoiser, model, band=options.band)
        requests = [Request(target, group) for group in groups for target in group.targets if target.has_readings]
        _report_cycles([request.series for request in requests])
    else:
        from afa_hf.pipeline.runners.estimator import EstimatorRunner  # which needs Transformers and SciPy

        if not options.joint:
            groups = [replace(group, targets=(one,)) for group in groups for one in group.targets if one.has_readings]
        runner = EstimatorRunner(groups, model, options, device)
        requests = [request for group in groups for request in runner.requests(group)]

    context = Context(reads_together=options.joint, band=options.band)
    answers = zip(requests, answer_requests(requests, runner, context), strict=True)
    estimates = [_labelled(request.series, answer, grids.get(request.series.id)) for request, answer in answers]
    if not len(result := result_table(panel, estimates)):
        raise NoResultError("No time of the grid falls between the first and the last row. Choose a shorter freq.")
    return FilterResult(result, estimates)


def _profile_options(model: Any, options: FilterOptions) -> ProfileOptions:
    """`freq` is only the grid to report, so it has no say."""
    if architecture_of(model) is DENOISER:
        trained = dict.fromkeys(CLOCK_UNITS, model.config.season_length) if model.config.season_length else {}
        return ProfileOptions(options.season, None, options.declared, trained)
    if options.season is not None:
        warn("The season has no effect here: a state estimator finds its own cycles.")
    return ProfileOptions("none", None, options.declared)


def _with_asked_rows(panel: Panel, options: FilterOptions) -> tuple[list[Group], dict[Any, np.ndarray]]:
    """The groups that have readings, with an empty row at each time asked for; and by id any grid to report alone."""
    step = None if options.freq is None else parse_duration(options.freq, "freq")
    if panel.asked and (strangers := panel.asked.other_ids(group.id for group in panel.groups)):
        warn(f"No readings, and so no estimate, for series {first_few(strangers)}.")
    empty = [one.label for one in (panel.groups if options.joint else panel.targets) if not one.has_readings]
    warning = f"No readings, and so no estimate, of {first_few(empty)}."
    if not any(group.has_readings for group in panel.groups):
        raise NoResultError(f"There is nothing to filter: no readings of {first_few(empty)}.", warning)
    if empty:
        warn(warning)

    groups, grids, added = [], {}, 0
    for group in (group for group in panel.groups if group.has_readings):
        own = group.targets[0].instants
        asked = panel.asked.instants_of(group.id) if panel.asked else own[:0]
        if step:
            grids[group.id] = asked = np.union1d(asked, regular_instants(own, group.clock.zone, step))
        if len(asked):
            added += len(np.setdiff1d(asked, own))
            check_limit(added, MAX_ROWS, "further times", "Ask for fewer, or split the table.")
            check_dates(np.union1d(own, asked), in_series(group.id))
            group = replace(group, targets=tuple(target.with_rows_at(asked) for target in group.targets))
        groups.append(group)
    return groups, grids


def _without_totals(group: Group) -> Group:
    """Among targets that observe one state, one that only grows is a coordinate of something that moves."""

    def as_level(series: Series) -> Series:
        if series.profile.evidence.get("kind") == GIVEN:
            return series
        quantity = series.profile.quantity._replace(kind=LEVEL, is_smooth=False, rival=None)
        return replace(series, profile=replace(series.profile, quantity=quantity))

    targets = (as_level(one) if one.profile.quantity.kind == TOTAL else one for one in group.targets)
    return replace(group, targets=tuple(targets)) if len(group.targets) > 1 else group


def _labelled(series: Series, answer: Estimate, grid: np.ndarray | None) -> Estimate:
    if not all(np.isfinite(column).all() for column in answer.columns.values()):
        raise FloatingPointError(f"The estimate of {series.label} is not finite. Check the size of its values.")
    scores = np.where(np.isnan(series.values), np.nan, answer.columns["anomaly_score"])
    # Of rows that share a time, the last has seen the others.
    reported = slice(None) if grid is None else series.instants.searchsorted(grid, "right") - 1
    return Estimate(series, answer.columns | {"anomaly_score": scores}, reported)


def _report_cycles(series: Sequence[Series]) -> None:
    def describe(one: Series) -> str:
        span = np.ptp(one.times[one.reading_rows])
        seen = [one.profile.clock.describe(cycle) for cycle in offered_cycles(one.profile) if 0 < cycle < span]
        return f"cycles of {' and '.join(seen)}" if seen else "no cycle"

    counts = Counter(map(describe, series)).most_common()
    parts = [text if len(series) == 1 else f"{text} for {count:,} series" for text, count in counts]
    note(f"Using the pretrained filter, which is offered {first_few(parts)}.")
