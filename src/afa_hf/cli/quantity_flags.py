"""The flags that say what the targets measure, and whether to believe every reading."""

import argparse
import math
from collections.abc import Callable
from functools import partial, wraps
from typing import Any


def add_quantity_flags(parser: argparse.ArgumentParser, *, bounds: bool = True) -> None:
    about = "Detected for each target unless given. Write COLUMN=VALUE for one target, and repeat the flag for others."
    add = partial(parser.add_argument_group("quantity", about).add_argument, action=_ByTarget)
    add("--kind", type=_for_target(kind), metavar="KIND", help="level, total (a running one) or angle (in degrees)")
    if bounds:
        add("--lower-bound", type=_for_target(lower_bound), metavar="X", help="a floor, as 0 for counts, or 'none'")
        add(
            "--upper-bound", type=_for_target(upper_bound), metavar="X", help="a ceiling, as 100 for a share, or 'none'"
        )


def add_cleaning_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--clean",
        action=argparse.BooleanOptionalAction,
        help="set spikes and stuck readings aside and fill short gaps first (default: where a history needs it)",
    )


def kind(text: str) -> str:
    if text not in ("level", "total", "angle"):
        raise argparse.ArgumentTypeError(f"invalid choice: {text!r} (choose from level, total, angle)")
    return text


def lower_bound(text: str) -> float:
    return -math.inf if text.lower() == "none" else float(text)


def upper_bound(text: str) -> float:
    return math.inf if text.lower() == "none" else float(text)


def _for_target(convert: Callable[[str], Any]) -> Callable[[str], tuple[str, Any]]:
    @wraps(convert)  # argparse names the function when it refuses a value
    def read(text: str) -> tuple[str, Any]:
        name, _, value = text.rpartition("=")
        return name, convert(value)

    return read


class _ByTarget(argparse.Action):
    """Gathers a mapping as `Declared` takes it, in which the empty name stands for all other targets."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, (getattr(namespace, self.dest) or {}) | dict([values]))
