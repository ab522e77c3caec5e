"""How the library tells its user what it found or assumed. The command prints both kinds to standard error."""

import logging
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from afa_hf.errors import in_python

logger = logging.getLogger("afa_hf")

Message = tuple[int, str]  # a level of `logging`, and the text
_collected: ContextVar[list[Message] | None] = ContextVar("collected", default=None)


def note(message: str) -> None:
    """Report a finding that needs no action, such as the detected season."""
    say(logging.INFO, message)


def warn(message: str) -> None:
    """Report something that may make the result wrong, and name the cure."""
    say(logging.WARNING, message)


def say(level: int, message: str) -> None:
    if (collected := _collected.get()) is None:
        logger.log(level, in_python(message), extra={"with_flags": message})
    else:
        collected.append((level, message))


@contextmanager
def collect_notes() -> Iterator[list[Message]]:
    """Gather this thread's notes and warnings in a list, instead of logging them."""
    collected: list[Message] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def in_series(id: Hashable) -> str:
    """The words that place a message in a series, if the table has ids."""
    return "" if id is None else f" in series {id!r}"


def first_few(names: Sequence[str], shown: int = 3) -> str:
    return ", ".join(names[:shown]) + (f" and {len(names) - shown:,} more" if len(names) > shown else "")
