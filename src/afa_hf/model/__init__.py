"""The mathematics and the model classes.

This code travels with checkpoints, flattened by `remote_code`. So its file names are unique, and it imports only
torch, transformers and its own modules, in the form `from .path.module import name`.

The networks need only torch. Transformers takes seconds to import, so the classes that wrap them load on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .auto_classes import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if not name.startswith(("AFA", "Dynamics", "afa_attention", "__all__")):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.auto_classes"), name)
