"""Decide what filters a table: the pretrained filter, a saved or given model, or an estimator fitted on the spot."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from afa_hf.errors import InputError
from afa_hf.hub.architectures import DENOISER, ESTIMATOR, FORECASTER, architecture_of
from afa_hf.hub.estimator_folders import find_denoiser, read_targets
from afa_hf.hub.plain_models import load_for_inference
from afa_hf.hub.pretrained import pretrained_path
from afa_hf.pipeline.device_choice import DeviceLike, choose_device
from afa_hf.pipeline.options import FilterOptions


class FilterChoice(NamedTuple):
    model: Any  # a denoiser, an estimator, the name of saved estimators, or None to fit them
    options: FilterOptions  # joint if the estimator is
    trained_targets: list[str] | None = None


def choose_filter(held: Any, given: Any, options: FilterOptions, device: DeviceLike = None) -> FilterChoice:
    """`held` is the pipeline's own model, if any, and `given` is the user's. Any other denoiser goes on `device`."""
    if not isinstance(given, str | Path | None) and architecture_of(given) is FORECASTER:
        raise InputError(f"estimator must be a state estimator or a denoiser, or name one, not {type(given).__name__}.")
    must_fit = options.fit or options.attention_type or options.adaptive_noise or options.save_to
    if given is None and architecture_of(held) is ESTIMATOR and not options.fit:
        given = held
    if given is None and (must_fit or options.joint):
        return FilterChoice(None, options)
    if given is None:
        return FilterChoice(held if architecture_of(held) is DENOISER else shipped_filter(device), options)
    if must_fit:
        raise InputError(
            "--fit, an attention type, adaptive noise and a folder to save in are for fitting. Drop them, or the model."
        )

    if isinstance(given, str | Path) and (checkpoint := find_denoiser(given, revision=options.revision)):
        given = load_for_inference(checkpoint, revision=options.revision)
    if architecture_of(given) is DENOISER:
        if options.joint:
            raise InputError("A pretrained filter reads each target on its own. Drop --joint, or the model to fit one.")
        return FilterChoice(given if given is held else given.to(choose_device(given, device)), options)
    if isinstance(given, str | Path):
        targets, is_joint = read_targets(given, revision=options.revision)
    else:
        targets, is_joint = given.config.target_names, given.config.num_input_channels > 1
    return FilterChoice(given, replace(options, joint=options.joint or is_joint), targets)


@cache
def shipped_filter(device: DeviceLike) -> Any:
    """afa-filter, loaded once in a process for each device. It is no part of a pipeline, which thus pickles small."""
    model = load_for_inference(pretrained_path("afa-filter"))
    return model.to(choose_device(model, device))
