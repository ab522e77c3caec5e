"""The `afa` executable. It stands outside the package so that the package can tell that the command is importing it."""

from afa_hf.cli.main import main

__all__ = ["main"]
