"""The error that tells the user's mistakes from faults in this package."""


class InputError(ValueError):
    """A file, table, argument or checkpoint cannot be used. The message names the cause and the cure."""
