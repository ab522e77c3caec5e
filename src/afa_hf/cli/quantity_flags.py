"""The flags that say what the targets measure, and whether to believe every reading."""

import argparse
import math


def add_quantity_flags(parser: argparse.ArgumentParser, *, bounds: bool = True) -> None:
    add = parser.add_argument_group("quantity", "Detected for each target unless given.").add_argument
    add("--kind", choices=("level", "total", "angle"), help="a plain level, a running total, or an angle in degrees")
    if bounds:
        add("--lower-bound", type=lower_bound, metavar="X", help="a floor, as 0 for counts, or 'none'")
        add("--upper-bound", type=upper_bound, metavar="X", help="a ceiling, as 100 for a percentage, or 'none'")


def add_cleaning_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--clean",
        action=argparse.BooleanOptionalAction,
        help="set spikes and stuck readings aside and fill short gaps first (default: where a history needs it)",
    )


def lower_bound(text: str) -> float:
    return -math.inf if text.lower() == "none" else float(text)


def upper_bound(text: str) -> float:
    return math.inf if text.lower() == "none" else float(text)
