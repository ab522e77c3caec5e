"""Where estimators are kept: one is a checkpoint folder, and several are a folder of them, named for their records."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from afa_hf.data.sensor_records import SensorRecord
from afa_hf.errors import InputError
from afa_hf.hub.checkpoints import is_estimator, locate_checkpoint, read_config


def save_folders(records: Sequence[SensorRecord], folder: Path | None, overwrite: bool) -> list[Path | None]:
    """Where to save each record's estimator. Refuses now whatever would fail after the fit."""
    if folder is None:
        return [None] * len(records)
    from afa_hf.hub.output_folder import check_output_folder

    if len(records) > 1 and (folder / "config.json").exists():
        raise InputError(f"{folder} holds a single checkpoint, but there are several to save. Choose another folder.")
    folders = [folder] if len(records) == 1 else [folder / _folder_name(record) for record in records]
    for each in folders:
        check_output_folder(each, resume=False, overwrite=overwrite)
    return [*folders]


def find_estimators(records: Sequence[SensorRecord], name: str | Path, **hub_options: Any) -> list[str]:
    """The checkpoint for each record."""
    if not _collection(name):
        return [_read_estimator(name, **hub_options)[0]] * len(records)
    folders = [Path(name).expanduser() / _folder_name(record) for record in records]
    for record, folder in zip(records, folders, strict=True):
        if not folder.is_dir():
            raise InputError(f"{name} has no estimator for {record.name}. Name one of its folders, or fit anew.")
    return [_read_estimator(folder)[0] for folder in folders]


def read_targets(name: str | Path, **hub_options: Any) -> tuple[list[str] | None, bool]:
    """The targets that a saved estimator was fitted to, if there is just one, and whether it reads several jointly."""
    collection = _collection(name)
    config = _read_estimator(collection[0] if collection else name, **hub_options)[1]
    return None if collection else config.get("target_names"), config.get("num_input_channels", 1) > 1


def _collection(name: str | Path) -> list[Path]:
    folder = Path(name).expanduser()
    return [] if (folder / "config.json").exists() else sorted(path.parent for path in folder.glob("*/config.json"))


def _read_estimator(name: str | Path, **hub_options: Any) -> tuple[str, dict[str, Any]]:
    checkpoint = locate_checkpoint(name)
    config = read_config(checkpoint, **hub_options)
    if not is_estimator(config):
        raise InputError(
            f"{name} is a forecaster, not a state estimator. Name a folder that `afa filter --save` wrote, "
            "or name none to fit one."
        )
    return checkpoint, config


def _folder_name(record: SensorRecord) -> str:
    parts = [*([] if record.id is None else [record.id]), *record.target_names]
    # Quoted, so that no name can point out of the folder.
    return "+".join(quote(str(part), safe="").replace(".", "%2E") for part in parts)
