"""The error that tells the user's mistakes from faults in this package."""


class InputError(ValueError):
    """A file, table, argument or checkpoint cannot be used. The message names the cause and the cure."""


class NoResultError(InputError):
    """No series of a table has a result. If the table is part of a larger one, that deserves only the `warning`."""

    def __init__(self, message: str, warning: str | None = None) -> None:
        super().__init__(message)
        self.warning = warning
