"""Say which extra to install when an adapter's library is missing."""

from collections.abc import Iterator
from contextlib import contextmanager

from afa_hf.errors import InputError


class MissingExtraError(InputError, ImportError):
    """An optional library is not installed. Code that guards an import with `except ImportError` catches it too."""


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Surrounds the imports of the library that `extra` installs."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"This needs the extra {extra!r} ({error}). "
            f'Install it with: pip install ".[{extra}]" in the folder of afa-hf.'
        ) from error
