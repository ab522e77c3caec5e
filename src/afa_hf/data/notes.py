"""How the library tells its user what it found or assumed. The command prints both kinds to standard error."""

import logging

logger = logging.getLogger("afa_hf")


def note(message: str) -> None:
    """Report a finding that needs no action, such as the detected season."""
    logger.info(message)


def warn(message: str) -> None:
    """Report something that may make the result wrong, and name the cure."""
    logger.warning(message)
