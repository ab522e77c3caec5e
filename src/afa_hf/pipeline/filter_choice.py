"""Decide what filters a table: the pretrained filter, a saved or given model, or an estimator fitted on the spot."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from afa_hf.errors import InputError
from afa_hf.hub.checkpoints import load_quietly, load_strict
from afa_hf.hub.estimator_folders import find_denoiser, read_targets
from afa_hf.hub.pretrained import pretrained_path
from afa_hf.model import AFAForDenoising, AFAForStateEstimation
from afa_hf.pipeline.device_choice import DeviceLike, choose_device
from afa_hf.pipeline.options import FilterOptions

Filter = AFAForDenoising | AFAForStateEstimation | str | Path | None


class FilterChoice(NamedTuple):
    model: Filter  # a denoiser, an estimator, the name of saved estimators, or None to fit them
    options: FilterOptions  # joint if the estimator is
    trained_targets: list[str] | None


def choose_filter(held: Any, given: Filter, options: FilterOptions, device: DeviceLike = None) -> FilterChoice:
    """`held` is the pipeline's own model, if there is one, and `given` is what the user has named.

    A denoiser other than `held` is put on `device`.
    """
    model = _choose_model(held, given, options, device)
    trained_targets, is_joint = _fitted_targets(model, options.revision)
    return FilterChoice(model, replace(options, joint=options.joint or is_joint), trained_targets)


@cache
def shipped_filter(device: DeviceLike) -> AFAForDenoising:
    """afa-filter, loaded once in a process for each device. It is no part of a pipeline, which thus pickles small."""
    model = load_quietly(AFAForDenoising, pretrained_path("afa-filter"))
    return model.to(choose_device(model, device))


def _choose_model(held: Any, given: Filter, options: FilterOptions, device: DeviceLike) -> Filter:
    fit, joint, revision = options.fit, options.joint, options.revision
    # Settings that only a fit can use.
    fit_options = bool(options.attention_type or options.adaptive_noise or options.save_to)
    if not isinstance(given, Filter):
        raise InputError(f"estimator must be a state estimator or a denoiser, or name one, not {type(given).__name__}.")
    if given is None and isinstance(held, AFAForStateEstimation) and not fit:
        given = held
    if given is None and (fit or fit_options or joint):
        return None
    if given is None:
        return held if isinstance(held, AFAForDenoising) else shipped_filter(device)

    if fit or fit_options:
        raise InputError(
            "--fit, an attention type, adaptive noise and a folder to save in are for fitting. Drop them, or the model."
        )
    if isinstance(given, str | Path) and (checkpoint := find_denoiser(given, revision=revision)):
        given = load_strict(AFAForDenoising, checkpoint, revision=revision)
    if joint and isinstance(given, AFAForDenoising):
        raise InputError("A pretrained filter reads each target on its own. Drop --joint, or the model to fit one.")
    if isinstance(given, AFAForDenoising) and given is not held:
        given.to(choose_device(given, device))
    return given


def _fitted_targets(chosen: Filter, revision: str | None) -> tuple[list[str] | None, bool]:
    """The targets that an estimator was fitted to, if that is known, and whether it reads several jointly."""
    if isinstance(chosen, str | Path):
        return read_targets(chosen, revision=revision)
    if isinstance(chosen, AFAForStateEstimation):
        return chosen.config.target_names, chosen.config.num_input_channels > 1
    return None, False
