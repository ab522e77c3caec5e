"""The entry point of `afa`. Each command imports its heavy dependencies only when it runs."""

import argparse
import importlib
import io
import logging
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from afa_hf.data.notes import logger
from afa_hf.errors import InputError

COMMANDS = ("forecast", "filter", "watch", "train", "evaluate", "inspect", "push", "app")
BAD_INPUT, INTERNAL_ERROR, INTERRUPTED, PIPE_CLOSED = 1, 70, 130, 141  # exit codes


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="afa", description="Forecasts with honest uncertainty, straight from a file of timestamped measurements."
    )
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in COMMANDS:
        importlib.import_module(f"afa_hf.cli.{command}").register(subparsers)
    # With no default, a command's parser leaves alone a --debug that came before the command's name.
    for each in (parser, *subparsers.choices.values()):
        each.add_argument("--debug", action="store_true", default=argparse.SUPPRESS, help="show an error's traceback")
    return parser


class _NoteFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        message = getattr(record, "with_flags", None) or record.getMessage()
        message += f"\n{self.formatException(record.exc_info)}" if record.exc_info else ""  # a fault in the app
        return f"{'warning' if record.levelno >= logging.WARNING else 'note'}: {message}"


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


class _Terminated(KeyboardInterrupt):
    """Carries the number of the signal."""


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Treat `kill` and a closed terminal like Ctrl-C, so that unfinished files are removed. A second one kills."""

    def unwind(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        raise _Terminated(number)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if is_main and hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]  # nohup's choice stands
    for number in numbers:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _write_utf8() -> None:
    """Redirected streams take the locale's encoding, which on Windows cannot hold most of the world's names."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def _explain(error: BaseException) -> tuple[str, int]:
    """What to tell the user, and the exit code."""
    match error:
        case _Terminated():
            return "terminated", 128 + error.args[0]
        case KeyboardInterrupt():
            return "interrupted", INTERRUPTED
        case InputError():
            return f"error: {error.message}", BAD_INPUT
        case OSError() | FloatingPointError():
            return f"error: {error}", BAD_INPUT
        case MemoryError():
            return "error: There is not enough memory. Try fewer series or rows at a time.", BAD_INPUT
    advice = "This is a fault in afa_hf. Please report it, with the traceback that --debug shows."
    return f"internal error: {type(error).__name__}: {error}\n{advice}", INTERNAL_ERROR


def main(argv: Sequence[str] | None = None) -> int:
    _write_utf8()
    args = build_parser().parse_args(argv)
    try:
        with _unwinding_on_signals(), _notes_on_stderr():
            args.run(args)
    except BrokenPipeError:
        # The reader left, as `head` does. Keep the interpreter's last flush from complaining too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except (Exception, KeyboardInterrupt) as error:
        if "debug" in args:
            traceback.print_exc()
        message, exit_code = _explain(error)
        print(f"afa: {message}", file=sys.stderr)
        return exit_code
    return 0
