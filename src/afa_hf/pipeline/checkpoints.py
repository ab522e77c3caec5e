"""Find a checkpoint and learn what it expects of a table, without the wait for torch."""

import json
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from afa_hf.pretrained import CHECKPOINTS


@dataclass(frozen=True)
class TableSettings:
    """The fields of `AFAConfig` that bear on how a table is read."""

    prediction_length: int = 24
    target_names: list[str] | None = None
    covariate_names: list[str] | None = None
    num_past_covariates: int = 0
    num_future_covariates: int = 0
    time_unit: str | None = None
    season_length: float | None = None


def locate_checkpoint(name: str | Path) -> str:
    """`name` as `from_pretrained` takes it: a folder, the folder of a shipped checkpoint, or a Hub id."""
    path = Path(name).expanduser()
    if (path / "config.json").is_file():
        return str(path)
    if path.exists():
        raise ValueError(f"{name} is not a checkpoint. Name the folder that holds config.json and model.safetensors.")
    if (CHECKPOINTS / path / "config.json").is_file():
        return str(CHECKPOINTS / path)
    owner, _, repository = str(name).partition("/")
    if isinstance(name, Path) or not repository or "/" in repository or owner in ("", "~") or Path(owner).exists():
        raise ValueError(f"There is no folder {name}. Name one that `afa train` wrote, or a Hub id as owner/name.")
    return str(name)


def read_table_settings(checkpoint: str, **hub_options: Any) -> TableSettings:
    """The settings of a located checkpoint. Refuses any other family of model."""
    path = Path(checkpoint) / "config.json"
    if not path.is_file():
        from huggingface_hub import hf_hub_download

        try:
            path = Path(hf_hub_download(checkpoint, "config.json", **hub_options))
        except (OSError, ValueError) as error:
            reason = str(error).strip().splitlines()[0]
            raise ValueError(f"There is no folder {checkpoint}, nor could the Hub supply it: {reason}") from error
    try:
        config = json.loads(path.read_text("utf-8"))
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). Save or download the checkpoint again.") from None
    if not isinstance(config, dict) or config.get("model_type") != "afa":
        raise ValueError(f"{checkpoint} is not an AFA checkpoint. Name one whose config.json has model_type 'afa'.")
    return TableSettings(**{field.name: config[field.name] for field in fields(TableSettings) if field.name in config})
