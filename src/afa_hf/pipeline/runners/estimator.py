"""The state estimators' runner, which fits one to each group that has none. Shapes: T rows, C targets."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from afa_hf.data.notes import first_few, note
from afa_hf.data.outliers import Expectation, find_outliers, refined
from afa_hf.data.results import BAND, ESTIMATES, EXPECTED, IS_OUTLIER, Estimate
from afa_hf.data.series import Group, Series
from afa_hf.data.time.durations import describe_seconds
from afa_hf.errors import InputError
from afa_hf.estimation.fit_report import report_fit
from afa_hf.estimation.fitting import MIN_READINGS, fit_estimator
from afa_hf.hub.checkpoints import load_strict
from afa_hf.hub.estimator_folders import find_estimators, save_folders
from afa_hf.hub.output_folder import publish
from afa_hf.model import AFAForStateEstimation
from afa_hf.model.modeling_estimation import ESTIMATOR_TYPES
from afa_hf.pipeline.device_choice import DeviceLike, choose_device
from afa_hf.pipeline.options import FilterOptions
from afa_hf.pipeline.path import by_group
from afa_hf.pipeline.runners.batching import Example, cut_windows, run_examples
from afa_hf.pipeline.runners.denoiser import expect_readings
from afa_hf.transforms.base import Request

# A longer series is cut into windows that run side by side. Each sees this many readings beyond its own rows.
LONGEST_WHOLE, WINDOW, MARGIN = 8192, 2048, 512
# Rows times the entries of a state's covariance, in one call of the model.
BATCH_ENTRIES = 2**22
# To judge the readings, the smoother runs this many times, each with another share of them hidden.
FOLDS = 5
SMOOTHED = ("smoothed", "smoothed_std")


class EstimatorRunner:
    """The targets of a group observe one state. `given` is one estimator for all, the name of saved ones, or None."""

    def __init__(self, groups: Sequence[Group], given: Any, options: FilterOptions, device: DeviceLike) -> None:
        """Refuses now whatever would fail after the first of what may be many slow fits."""
        self.options, self.device = options, device
        self.folders = dict(zip(groups, save_folders(groups, options.save_to, options.overwrite), strict=True))
        self.models = dict.fromkeys(groups, given)
        if given is None:
            _check_fittable(groups, options)
            return
        if isinstance(given, str | Path):
            names = find_estimators(groups, given, revision=options.revision)
            loaded = {name: load_strict(AFAForStateEstimation, name, revision=options.revision) for name in set(names)}
            self.models = {group: loaded[name] for group, name in zip(groups, names, strict=True)}
        for group, model in self.models.items():
            _check_compatible(model, group)

    def requests(self, group: Group) -> list[Request]:
        model = self.models[group]
        centres = np.broadcast_to((model and model.config.channel_loc) or 0.0, len(group.targets)).tolist()
        return [Request(target, group, None, centre) for target, centre in zip(group.targets, centres, strict=True)]

    def __call__(self, requests: Sequence[Request]) -> list[Estimate]:
        estimates = []
        for together in by_group(requests):
            group, plain = together[0].group, Group(tuple(request.series for request in together))
            inputs = _inputs(plain)
            model = self.models[group] or self._fit(group, inputs)
            note(f"{group.label}: {_describe_model(model)}")
            if (folder := self.folders[group]) is not None:
                publish(model, folder, report_fit(model, group.target_names, inputs))
            results = _estimate(model.to(choose_device(model, self.device)), plain, self.options.band)
            for channel, series in enumerate(plain.targets):
                estimates.append(Estimate(series, {name: result[:, channel] for name, result in results.items()}))
        return estimates

    def _fit(self, group: Group, inputs: dict[str, np.ndarray]) -> AFAForStateEstimation:
        note(f"Fitting an estimator to {group.label}.")
        return fit_estimator(
            *(array[None] for array in inputs.values()),
            attention_type=self.options.attention_type,
            adaptive_noise=self.options.adaptive_noise,
            target_names=group.target_names,
            time_unit=_time_unit(group),
        )


def _time_unit(group: Group) -> str:
    """Physical systems know no calendar, so dates always count in seconds."""
    return "seconds" if group.clock.calendar else "number"


def _inputs(group: Group) -> dict[str, np.ndarray]:
    bars = [np.full_like(one.values, np.nan) if one.variances is None else one.variances for one in group.targets]
    return {"past_values": group.stack(), "past_times": group.targets[0].elapsed, "past_variances": np.stack(bars, 1)}


def _check_fittable(groups: Sequence[Group], options: FilterOptions) -> None:
    if options.attention_type not in (None, *ESTIMATOR_TYPES):
        raise InputError(f"An estimator's attention_type is one of {ESTIMATOR_TYPES}, not {options.attention_type!r}.")
    if options.adaptive_noise and options.attention_type == "radial_tangential":
        raise InputError("A radial-tangential estimator cannot adapt its noise. Drop one of the two settings.")
    if short := [group.label for group in groups if (~np.isnan(group.stack())).sum(0).min() < MIN_READINGS]:
        raise InputError(
            f"Fitting an estimator takes at least {MIN_READINGS} readings, which is more than there are of "
            f"{first_few(short)}. Leave such series out, or use an estimator that was fitted to similar data."
        )
    if len(groups) > 3:
        note(f"Fitting {len(groups):,} estimators. If the series are alike, save one and reuse it for all.")


def _check_compatible(model: AFAForStateEstimation, group: Group) -> None:
    config, names = model.config, group.target_names
    if config.time_unit not in (None, _time_unit(group)):
        fitted, given = ("dates", "plain numbers")[:: 1 if config.time_unit == "seconds" else -1]
        raise InputError(f"This estimator was fitted to times that are {fitted}, but these are {given}. Fit a new one.")
    is_reordered = names != config.target_names and sorted(names) == sorted(config.target_names or ())
    if config.num_input_channels not in (1, len(names)) or is_reordered:
        expected = config.target_names or f"{config.num_input_channels} targets"
        raise InputError(f"This estimator reads {expected} together, not {names}. Name its targets, in that order.")


def _describe_model(model: AFAForStateEstimation) -> str:
    learned = model.describe()
    length = describe_seconds if model.config.time_unit == "seconds" else "{:.4g}".format
    modes = []
    for period, decay_time in zip(learned["period"], learned["decay_time"], strict=True):
        # What fades long before it has turned once is no cycle.
        kind = f"a cycle of {length(period)}" if period < 4 * math.pi * decay_time else "a level"
        is_lasting = decay_time > 1e4 * model.config.time_step
        modes.append(f"{kind} that {'lasts' if is_lasting else f'fades in {length(decay_time)}'}")

    def each(name: str, style: str) -> str:
        return " and ".join(format(value, style) for value in learned[name])

    return (
        f"{'; '.join(modes)}. Reading noise {each('reading_noise', '.3g')}, process noise "
        f"{each('process_noise', '.3g')} in {length(model.config.time_step)}, outliers {each('outlier_share', '.1%')}."
        + (" Both noises adapt from there." if model.config.adaptive_noise else "")
    )


def _estimate(model: AFAForStateEstimation, group: Group, band: float | None) -> dict[str, np.ndarray]:
    """Each of the result's columns, (T, C)."""
    inputs = _inputs(group)
    values, variances = inputs["past_values"], inputs["past_variances"]
    names = (*ESTIMATES, "reading_noise") if model.config.adaptive_noise else ESTIMATES

    def call(**batch: Any) -> dict[str, Any]:
        return {**model(**batch, return_loss=False, return_dict=True, output_attentions=False), **model.smooth(**batch)}

    (results,) = _run(model, call, inputs, [values], names)
    noise = results.pop("reading_noise", np.array(model.describe()["reading_noise"]))
    # A row without an error bar gets the usual one.
    bars = np.where(np.isnan(variances), pd.DataFrame(variances).median().fillna(0.0).to_numpy(), variances)
    signal, signal_std = _cross_validate(model, inputs, np.stack(list(map(_without_suspects, group.targets)), axis=1))
    raw = map(Expectation, signal.T, np.sqrt(signal_std**2 + noise**2 + bars).T)
    expectations = list(map(refined, group.targets, raw))
    is_outlier = np.stack(list(map(find_outliers, values.T, expectations, results["smoothed"].T)), axis=1)
    if band:
        reach = ndtri((1 + band) / 2) * np.sqrt(results["smoothed_std"] ** 2 + noise**2 + bars)
        results |= zip(BAND, (results["smoothed"] - reach, results["smoothed"] + reach), strict=True)
    return results | {EXPECTED: np.stack([each.value for each in expectations], axis=1), IS_OUTLIER: is_outlier}


def _without_suspects(series: Series) -> np.ndarray:
    """An estimator believes its first readings, however wild, and would blame the next if it saw them."""
    if not series.has_readings:
        return series.values
    expectation = refined(series, *expect_readings([series]))
    return series.without(find_outliers(series.values, expectation, expectation.value)).values


def _cross_validate(model: AFAForStateEstimation, inputs: dict[str, np.ndarray], values: np.ndarray) -> np.ndarray:
    """(2, T, C) the smoothed signal and its standard deviation at each reading, from a run in which it is hidden."""
    # Targets take turns, so that the others at the same time still have their say.
    folds = ((~np.isnan(values)).cumsum(axis=0) + np.arange(values.shape[1])) % FOLDS
    versions = [np.where(folds == fold, np.nan, values) for fold in range(FOLDS)]
    runs = _run(model, model.smooth, inputs, versions, SMOOTHED)
    # An empty row follows a reading of its own fold, so it takes the run that hides the farthest readings.
    chosen = np.where(np.isnan(values), (folds + 3) % FOLDS, folds)
    return np.stack([np.choose(chosen, [run[name] for run in runs]) for name in SMOOTHED])


def _run(
    model: AFAForStateEstimation,
    call: Callable[..., Mapping[str, Any]],
    inputs: dict[str, np.ndarray],
    versions: Sequence[np.ndarray],
    names: Sequence[str],
) -> list[dict[str, np.ndarray]]:
    """The named outputs (T, C) of `call`, for each of the `versions` of the values."""
    values, results = inputs["past_values"], [{name: np.empty_like(one) for name in names} for one in versions]
    examples, share_of_row = [], max(16, (2 * model.config.num_modes) ** 2) / BATCH_ENTRIES
    size = LONGEST_WHOLE if len(values) <= LONGEST_WHOLE else WINDOW
    for window in cut_windows(~np.isnan(values).all(axis=1), size, MARGIN):
        for version, result in zip(versions, results, strict=True):
            own = {name: array[window.rows] for name, array in (inputs | {"past_values": version}).items()}
            examples.append(Example(own, len(window.rows) * share_of_row, (0,), partial(window.fill, result)))
    run_examples(model, call, examples)
    return results
