"""Keep a released name at its import path, after its code has moved to a package that this path may not import."""

import importlib
from collections.abc import Callable
from typing import Any


def moved(name: str, module: str) -> Callable[[str], Any]:
    """A `__getattr__` for the old module, which fetches `name` from `module` when it is asked for."""

    def fetch(asked: str) -> Any:
        if asked != name:
            raise AttributeError(asked)
        return getattr(importlib.import_module(module), name)

    return fetch
