"""How the library tells its user what it found or assumed. The command prints both kinds to standard error."""

import logging
from collections.abc import Hashable, Sequence

logger = logging.getLogger("afa_hf")


def note(message: str) -> None:
    """Report a finding that needs no action, such as the detected season."""
    logger.info(message)


def warn(message: str) -> None:
    """Report something that may make the result wrong, and name the cure."""
    logger.warning(message)


def in_series(id: Hashable) -> str:
    """The words that place a message in a series, if the table has ids."""
    return "" if id is None else f" in series {id!r}"


def first_few(names: Sequence[str], shown: int = 3) -> str:
    return ", ".join(names[:shown]) + (f" and {len(names) - shown:,} more" if len(names) > shown else "")
