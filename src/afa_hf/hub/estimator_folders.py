"""Where estimators are kept: one is a checkpoint folder, and several are a folder of them, named for their series."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from afa_hf.data.series import Group
from afa_hf.errors import InputError
from afa_hf.hub.architectures import DENOISER, ESTIMATOR, architecture_in
from afa_hf.hub.checkpoints import locate_checkpoint, read_config
from afa_hf.hub.output_folder import PROGRESS, check_output_folder

# File systems allow 255 characters in a name, but Windows by default only 260 in a whole path.
MAX_NAME_LENGTH = 100
# The devices of Windows, and the folder that a finished run removes.
_RESERVED = re.compile(rf"con|prn|aux|nul|com\d|lpt\d|{PROGRESS}", re.IGNORECASE)


def save_folders(groups: Sequence[Group], folder: Path | None, overwrite: bool) -> list[Path | None]:
    """Where to save each group's estimator. Refuses now whatever would fail after the fit."""
    if folder is None:
        return [None] * len(groups)
    if len(groups) > 1 and (folder / "config.json").exists():
        raise InputError(f"{folder} holds a single checkpoint, but there are several to save. Choose another folder.")
    folders = [folder]
    if len(groups) > 1:
        folders = [folder / name for name in _names_to_save(groups, _subfolders(folder))]
    for each in folders:
        check_output_folder(each, resume=False, overwrite=overwrite)
    return [*folders]


def find_estimators(groups: Sequence[Group], name: str | Path, **hub_options: Any) -> list[str]:
    """The checkpoint for each group."""
    if not _collection(name, **hub_options):
        return [_read_estimator(name, **hub_options)[0]] * len(groups)
    folder = Path(name).expanduser()
    existing, checkpoints = _subfolders(folder), []
    for group in groups:
        if (saved := _saved_name(group, existing)) is None:
            raise InputError(f"{name} has no estimator for {group.label}. Name one of its folders, or fit anew.")
        checkpoints.append(_read_estimator(folder / saved)[0])
    return checkpoints


def find_denoiser(name: str | Path, **hub_options: Any) -> str | None:
    """The checkpoint that `name` stands for, if it holds a pretrained filter."""
    if _collection(name, **hub_options):
        return None
    checkpoint = locate_checkpoint(name)
    return checkpoint if architecture_in(read_config(checkpoint, **hub_options)) is DENOISER else None


def read_targets(name: str | Path, **hub_options: Any) -> tuple[list[str] | None, bool]:
    """The targets that a saved estimator was fitted to, if there is just one, and whether it reads several jointly."""
    collection = _collection(name, **hub_options)
    config = _read_estimator(collection[0] if collection else name, **hub_options)[1]
    return None if collection else config.get("target_names"), config.get("num_input_channels", 1) > 1


def _collection(name: str | Path, **hub_options: Any) -> list[Path]:
    """The checkpoints in the folder `name`, if it stands for several."""
    folder = Path(name).expanduser()
    is_single = hub_options.get("subfolder") or (folder / "config.json").exists()
    return [] if is_single else sorted(path.parent for path in folder.glob("*/config.json"))


def _read_estimator(name: str | Path, **hub_options: Any) -> tuple[str, dict[str, Any]]:
    checkpoint = locate_checkpoint(name)
    config = read_config(checkpoint, **hub_options)
    if (found := architecture_in(config)) is not ESTIMATOR:
        raise InputError(
            f"{name} is a {found.noun}, not a state estimator. Name a folder that `afa filter --save` wrote, "
            "or name none to use the pretrained filter."
        )
    return checkpoint, config


def _subfolders(folder: Path) -> set[str]:
    """Names are compared as listed, because asking the file system for "a" may find "A"."""
    return {path.name for path in folder.glob("*/")}


def _saved_name(group: Group, existing: set[str]) -> str | None:
    plain = _plain_name(group)
    return next((name for name in (_hashed_name(plain), plain) if name in existing), None)


def _names_to_save(groups: Sequence[Group], existing: set[str]) -> list[str]:
    """A name for each group that every file system accepts and tells apart from the rest."""
    plain_names = [_plain_name(group) for group in groups]
    if repeated := [name for name, count in Counter(plain_names).items() if count > 1]:
        raise InputError(f"Two series would share the folder {repeated[0]}. Give them ids that differ as text.")
    spellings = Counter(name.lower() for name in {*plain_names, *existing})

    def portable(name: str) -> str:
        is_safe = 0 < len(name) <= MAX_NAME_LENGTH and spellings[name.lower()] == 1 and not _RESERVED.fullmatch(name)
        return name if is_safe else _hashed_name(name)

    return [_saved_name(group, existing) or portable(name) for group, name in zip(groups, plain_names, strict=True)]


def _plain_name(group: Group) -> str:
    parts = [*([] if group.id is None else [group.id]), *group.target_names]
    # Quoted into ASCII, so that no name can point out of the folder or be changed by Unicode normalisation.
    return "+".join(quote(str(part), safe="").replace(".", "%2E") for part in parts)


def _hashed_name(plain: str) -> str:
    # No plain name holds "=".
    return f"{plain[:40]}={hashlib.sha256(plain.encode()).hexdigest()[:16]}"
