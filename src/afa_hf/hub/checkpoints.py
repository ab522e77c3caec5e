"""Find a checkpoint and learn what it expects of a table, without the wait for torch."""

import json
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from afa_hf.errors import InputError
from afa_hf.hub.architectures import FORECASTER, architecture_in
from afa_hf.hub.pretrained import CHECKPOINTS


@dataclass(frozen=True)
class TableSettings:
    """The fields of `AFAConfig` that bear on how a table is read."""

    prediction_length: int = 24
    channel_mixing: bool = False
    target_names: list[str] | None = None
    covariate_names: list[str] | None = None
    num_past_covariates: int = 0
    num_future_covariates: int = 0
    time_unit: str | None = None
    season_length: float | None = None


def is_onnx_file(name: str | Path | None) -> bool:
    path = Path(name or "").expanduser()
    return path.suffix.lower() == ".onnx" and path.is_file()


def locate_checkpoint(name: str | Path) -> str:
    """`name` as `from_pretrained` takes it: a folder, the folder of a shipped checkpoint, or a Hub id."""
    path = Path(name).expanduser()
    if path.is_dir():  # `read_config` looks inside, where a `subfolder` may hold the checkpoint
        return str(path)
    if path.exists():
        raise _not_a_checkpoint(name)
    if (CHECKPOINTS / path / "config.json").is_file():
        return str(CHECKPOINTS / path)
    owner, _, repository = str(name).partition("/")
    if isinstance(name, Path) or not repository or "/" in repository or owner in ("", "~") or Path(owner).exists():
        raise InputError(f"There is no folder {name}. Name one that `afa train` wrote, or a Hub id as owner/name.")
    return str(name)


def read_table_settings(checkpoint: str, **hub_options: Any) -> TableSettings:
    """The settings of a located forecaster."""
    config = read_config(checkpoint, **hub_options)
    if (found := architecture_in(config)) is not FORECASTER:
        raise InputError(
            f"{checkpoint} is a {found.noun}, not a forecaster. Give it to `{found.command} --model`, "
            "or name a checkpoint that `afa train` wrote."
        )
    return TableSettings(**{field.name: config[field.name] for field in fields(TableSettings) if field.name in config})


def read_config(checkpoint: str, **hub_options: Any) -> dict[str, Any]:
    """The config.json of a located checkpoint. Refuses any other family of model."""
    path = Path(checkpoint, hub_options.get("subfolder") or "", "config.json")
    if not path.is_file():
        if Path(checkpoint).is_dir():
            raise _not_a_checkpoint(path.parent)
        from afa_hf.hub.download import download_config

        path = download_config(checkpoint, **hub_options)
    try:
        config = json.loads(path.read_text("utf-8"))
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}). Save or download the checkpoint again.") from None
    if not isinstance(config, dict) or config.get("model_type") != "afa":
        raise InputError(f"{checkpoint} is not an AFA checkpoint. Name one whose config.json has model_type 'afa'.")
    return config


def load_strict(model_class: Any, checkpoint: str, **kwargs: Any) -> Any:
    """Load a located checkpoint into `model_class`, in float32 by default. Refuses one that lacks any weight."""
    from transformers.utils.logging import set_tqdm_hook

    # Reading a few megabytes needs no progress bar.
    hook = set_tqdm_hook(lambda make_bar, args, options: make_bar(*args, **{**options, "disable": True}))
    try:
        model, report = model_class.from_pretrained(
            checkpoint, use_safetensors=True, output_loading_info=True, **{"dtype": "float32", **kwargs}
        )
    except RuntimeError as error:
        raise InputError(f"Cannot load the checkpoint {checkpoint}: {error}") from error
    except ValueError as error:  # the model's code cannot import `InputError`
        raise InputError(str(error)) from error
    finally:
        set_tqdm_hook(hook)
    if report["missing_keys"]:
        raise InputError(
            f"The checkpoint {checkpoint} lacks weights such as {min(report['missing_keys'])}, so its "
            f"answers would be random. Use one saved from {model_class.__name__}."
        )
    return model


def _not_a_checkpoint(name: str | Path) -> InputError:
    return InputError(f"{name} is not a checkpoint. Name the folder that holds config.json and model.safetensors.")
