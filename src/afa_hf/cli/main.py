"""The entry point of `afa`. Each command imports its heavy dependencies only when it runs."""

import argparse
import importlib
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from afa_hf.data.notes import logger

COMMANDS = ("forecast", "filter", "train", "evaluate", "inspect", "push")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="afa", description="Forecasts with honest uncertainty, straight from a file of timestamped measurements."
    )
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in COMMANDS:
        importlib.import_module(f"afa_hf.cli.{command}").register(subparsers)
    return parser


class _NoteFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"{'warning' if record.levelno >= logging.WARNING else 'note'}: {record.getMessage()}"


class _SayOnce(logging.Filter):
    """A command and the library function that it calls may both look at a table, and notice the same thing."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        is_new = record.getMessage() not in self.said
        self.said.add(record.getMessage())
        return is_new


@contextmanager
def _notes_on_stderr() -> Iterator[None]:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_NoteFormatter())
    handler.addFilter(_SayOnce())
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    try:
        with _notes_on_stderr():
            args.run(args)
    except BrokenPipeError:
        # The reader left, as `head` does. Keep the interpreter's last flush from complaining too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, FloatingPointError) as error:
        print(f"afa: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("afa: interrupted", file=sys.stderr)
        return 130
    return 0
