"""Carry a model from the caller to the workers, each of which loads it once and needs no access to its files."""

import copy
import hashlib
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import torch

MODELS_KEPT = 4  # in a worker, the most recently used

_loaded: dict[str, Any] = {}
_lock = threading.Lock()


class Shipment:
    """The call `load(*arguments)`, pickled now and made at most once in each process."""

    def __init__(self, load: Callable[..., Any], *arguments: Any) -> None:
        self.payload = cloudpickle.dumps((load, *map(_on_cpu, arguments)))
        self.key = hashlib.sha256(self.payload).hexdigest()

    def open(self) -> Any:
        with _lock:
            if self.key in _loaded:
                contents = _loaded.pop(self.key)
            else:
                load, *arguments = cloudpickle.loads(self.payload)
                contents = load(*arguments)
            _loaded[self.key] = contents
            if len(_loaded) > MODELS_KEPT:
                del _loaded[next(iter(_loaded))]
            return contents


class FolderCopy:
    """A temporary folder with the `files` that `read_checkpoints` gave. It lasts as long as this object."""

    def __init__(self, files: dict[str, bytes]) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="afa-")
        self.path = Path(self._folder.name)
        for name, contents in files.items():
            (self.path / name).parent.mkdir(exist_ok=True)
            (self.path / name).write_bytes(contents)


def read_checkpoints(folder: Path) -> dict[str, bytes]:
    """The configs and weights in the folder's subfolders, by relative path."""
    paths = sorted([*folder.glob("*/config.json"), *folder.glob("*/*.safetensors")])
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _on_cpu(argument: Any) -> Any:
    """A worker may lack the caller's device."""
    if isinstance(argument, torch.nn.Module) and any(not weight.is_cpu for weight in argument.parameters()):
        return copy.deepcopy(argument).cpu()
    return argument
